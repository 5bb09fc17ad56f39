"""The optional package cvxopt, whose wheels bundle CHOLMOD and AMD."""

from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._support.linalg import Array
from .sparsity import same_pattern

# Columns are sorted by length in steps of this, which leaves a mesh in its own order.
LONG_COLUMN = 64


def has_cholmod() -> bool:
    """Tell whether cvxopt imports. It can be installed, and yet lack a shared library."""
    try:
        return all(map(import_module, ("cvxopt", "cvxopt.cholmod")))
    except (ImportError, OSError):
        return False


class Layout:
    """The lower triangle of a Hermitian pattern as cvxopt holds it, in the order ``by_length``.

    cvxopt takes time quadratic in the length of a column to build its matrix. With long columns
    last, those of the lower triangle are short. Matrices within the pattern then only need values.
    """

    def __init__(self, pattern: sp.csr_array) -> None:
        from cvxopt import matrix, spmatrix

        self.by_length = np.argsort(np.diff(pattern.indptr) // LONG_COLUMN, kind="stable")
        self.position, n = np.argsort(self.by_length), pattern.shape[0]
        self.pattern, (entries, places) = pattern, self._lower(pattern)
        diagonal = self.position.astype(np.int64) * (n + 1)
        self.places = np.sort(np.append(places[places % (n + 1) > 0], diagonal))
        self.diagonal = self.places.searchsorted(diagonal)
        self.copies = entries, self.places.searchsorted(places)
        column, row = np.divmod(self.places, n)
        self.ones = spmatrix(1.0, matrix(row), matrix(column), (n, n))

    def _lower(self, G: sp.csr_array) -> tuple[Array, Array]:
        """Return the entries whose conjugates are in the triangle, and their places by columns."""
        j, i = np.repeat(self.position, np.diff(G.indptr)), self.position[G.indices]
        lower = np.flatnonzero(i >= j)
        return lower, j[lower].astype(np.int64) * G.shape[0] + i[lower]

    def filled(self, G: sp.csr_array, shift: Array) -> Any:
        """Return ``G + diag(shift)``."""
        from cvxopt import matrix

        entries, targets = self.copies
        if not same_pattern(G, self.pattern):
            entries, places = self._lower(G)
            targets = self.places.searchsorted(places)
        values = np.zeros(len(self.places), G.dtype)
        values[targets] = G.data[entries].conj()
        values[self.diagonal] = values[self.diagonal].real + shift
        S = self.ones * (1 + 0j if G.dtype.kind == "c" else 1.0)
        S.V = matrix(values)
        return S
