"""The mesh, and the way between coefficients and values on it."""
