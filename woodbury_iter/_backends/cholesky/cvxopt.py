"""The optional package cvxopt, whose wheels bundle CHOLMOD and AMD."""

from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._support.linalg import Array

# Columns are sorted by length in steps of this, which leaves a mesh in its own order.
LONG_COLUMN = 64


def has_cholmod() -> bool:
    """Tell whether cvxopt imports. It can be installed, and yet lack a shared library."""
    try:
        return all(map(import_module, ("cvxopt", "cvxopt.cholmod")))
    except (ImportError, OSError):
        return False


def as_spmatrix(G: Any) -> tuple[Array, Any]:
    """Return an order, and the lower triangle of the Hermitian ``G`` in it.

    cvxopt takes time quadratic in the length of a column to build its matrix. With long
    columns last, those of the lower triangle are short.
    """
    from cvxopt import matrix, spmatrix

    order, entries = np.argsort(np.diff(G.indptr) // LONG_COLUMN, kind="stable"), G.tocoo()
    position = np.argsort(order)
    i, j = position[entries.row], position[entries.col]
    values = np.where(i == j, entries.data.real, entries.data)
    lower = sp.csc_array((values[i >= j], (i[i >= j], j[i >= j])), shape=G.shape).tocoo()
    row, column = (matrix(index.astype(np.int64)) for index in lower.coords)
    return order, spmatrix(matrix(lower.data), row, column, G.shape)
