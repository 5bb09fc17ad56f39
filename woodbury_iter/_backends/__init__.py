"""The backends, one to a file."""
