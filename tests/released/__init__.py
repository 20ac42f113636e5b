"""What programs and files of earlier releases rely on."""
