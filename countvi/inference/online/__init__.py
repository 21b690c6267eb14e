"""The default method in real time."""
