"""Runs of the full model, solved or read."""
