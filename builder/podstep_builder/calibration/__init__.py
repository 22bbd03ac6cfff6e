"""All that a bundle holds beside its stepper: ranges, bounds, noise and provenance."""
