"""A POD basis of some of the runs, and its lift to the mesh."""
