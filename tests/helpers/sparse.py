"""Sparse matrices with a known structure, and updates to go with them."""

import warnings

import numpy as np
import scipy.sparse as sp

from .reference import random


def gradient(side):
    """Return the differences along the edges of a square grid."""
    D = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    return sp.vstack([sp.kron(sp.eye_array(side), D), sp.kron(D, sp.eye_array(side))], "csr")


def update_for(rng, A, r, complex_=False):
    return tuple(random(rng, size, r, complex_=complex_) / np.sqrt(size) for size in A.shape)


def scattered(m, n, per_row):
    """Return a matrix with entries in random places, whose Cholesky factor fills in."""
    rng, count = np.random.default_rng(0), m * per_row
    places = np.arange(count) // per_row, rng.integers(n, size=count)
    return sp.csr_array((random(rng, count), places), shape=(m, n))


def two_way(m, *levels):
    """Return the dummies of two crossed factors."""
    rng = np.random.default_rng(0)
    dummies = [sp.eye_array(k, format="csr")[rng.integers(k, size=m)] for k in levels]
    return sp.hstack(dummies, "csr")


def legacy_matrix(A, layout="coo"):
    """Return a sparse matrix of the kind that SciPy is deprecating, or an array once it is gone."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return getattr(sp, f"{layout}_matrix", getattr(sp, f"{layout}_array"))(A)
