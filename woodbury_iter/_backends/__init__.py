"""The public backends, which only wrap a problem."""
