"""Steppers that model dx/dt: operator inference, repeated along the model's own paths."""
