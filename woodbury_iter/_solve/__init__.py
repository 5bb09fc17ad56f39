"""Solvers for one fixed matrix: refinement on a root, and restarted Krylov methods."""
