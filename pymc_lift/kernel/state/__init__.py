"""Where a chain is, and what every move reads there."""
