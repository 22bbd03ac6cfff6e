"""Score a model against runs, by replaying it through the runtime."""
