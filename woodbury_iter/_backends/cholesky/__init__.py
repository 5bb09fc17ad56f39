"""Sparse Cholesky: the ordering and its cost, the engines, and the backend."""
