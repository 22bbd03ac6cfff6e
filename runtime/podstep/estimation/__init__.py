"""The observer: a state and parameters estimated from sensors."""
