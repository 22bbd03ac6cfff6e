"""What was measured of a model, as a verdict, as JSON and as one HTML page."""
