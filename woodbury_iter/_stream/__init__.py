"""Least squares over a stream of rows."""
