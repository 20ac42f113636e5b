"""Exact PyMC sampling under hard convex constraints and non-smooth priors."""
