"""Fit a stepper to trajectories."""
