"""Meshes of runs: made from blocks of cells, measured and compared."""
