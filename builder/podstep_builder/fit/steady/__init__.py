"""A model of a steady sweep: a regression from the parameters to the coefficients."""
