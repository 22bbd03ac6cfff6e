"""The stages joined into the three jobs: build, export and validate."""
