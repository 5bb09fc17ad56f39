"""Sparse kernels: orderings, factorisations, selected inversion and multigrid."""
