"""What a bundle can be turned into. Each export works from the bundle alone."""
