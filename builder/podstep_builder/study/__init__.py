"""What to build: the study and its settings."""
