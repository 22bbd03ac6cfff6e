"""Proper orthogonal decomposition, one run at a time."""
