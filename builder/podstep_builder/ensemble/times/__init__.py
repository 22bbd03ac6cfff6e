"""The times at which runs were saved, and the one step that a stepper takes."""
