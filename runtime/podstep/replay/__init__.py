"""Runs and simulations: their arguments, their results, and the trust signal."""
