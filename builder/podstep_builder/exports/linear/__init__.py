"""A model as a linear system: matrices for control design, and a subcircuit for SPICE."""
