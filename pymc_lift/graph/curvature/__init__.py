"""Affine forms and convex atoms, and the rules by which each operation composes them."""
