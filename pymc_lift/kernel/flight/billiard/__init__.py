"""Motion in straight lines between bounces, with no force but gravity."""
