"""Sums and products in about three times the working precision, from doubles alone.

A vector is held as an *expansion*: an array whose rows add up to it (Shewchuk, 1997).
"""

from __future__ import annotations

from functools import partial, reduce
from itertools import pairwise
from operator import matmul
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._support.linalg import Array, adjoint, split_sums
from .base import BLOCK_ENTRIES, Matrix

COMPONENTS = 3
# Multiplication by this splits a double into halves whose products are exact (Dekker, 1971).
SPLITTER = 2.0**27 + 1


def _halves(x: Array) -> Array:
    spread = SPLITTER * x
    high = spread - (spread - x)
    return np.vstack([high, x - high])


def added(*expansions: Array) -> Array:
    return split_sums(np.vstack(expansions), COMPONENTS)


def rounded(expansion: Array) -> Array:
    """Return the vector as a block of one column."""
    return np.asarray(reduce(np.add, expansion))[:, None]


def _block_product(block: sp.csr_array, halves: Array) -> Array:
    m, entries = block.shape[0], _halves(block.data.real)
    if block.dtype.kind == "c":
        entries = np.vstack([entries, 1j * _halves(block.data.imag)])
    terms = entries[:, None] * halves[:, block.indices]
    row = np.repeat(np.arange(m), np.diff(block.indptr))
    by_row = partial(np.bincount, row, minlength=m)
    return split_sums(terms, COMPONENTS, lambda T: by_row(T.sum(axis=(0, 1))), lambda cut: cut[row])


def product(S: sp.csr_array, x: Array) -> Array:
    """Multiply an expansion by a matrix, in row blocks of about equally many entries."""
    starts = S.indptr.searchsorted(np.arange(BLOCK_ENTRIES, S.nnz, BLOCK_ENTRIES))
    bounds, halves = np.unique([0, *starts, S.shape[0]]), _halves(x)
    return np.hstack([_block_product(S[a:b], halves) for a, b in pairwise(bounds)])


class Extended(NamedTuple):
    """A matrix as a sum of products of stored matrices, so that no entry has been rounded."""

    terms: list[list[sp.csr_array]]

    @classmethod
    def of(cls, matrix: Matrix) -> Extended:
        parts, updates = matrix.split()
        terms = [[_stored(part)] for part in parts]
        terms += [[_stored(term.U), adjoint(_stored(term.V)).tocsr()] for term in updates]
        return cls(terms)

    def dense(self) -> Array:
        return np.asarray(sum(reduce(matmul, term).toarray() for term in self.terms))

    def adjoint(self) -> Extended:
        return Extended([[adjoint(S).tocsr() for S in reversed(term)] for term in self.terms])

    def times(self, X: Array) -> Array:
        """Return the product with a block of one column, as an expansion."""
        products = (reduce(lambda x, S: product(S, x), term[::-1], X.T) for term in self.terms)
        return added(*products)


def _stored(matrix: Matrix) -> sp.csr_array:
    return matrix.sparse() if matrix.explicit else sp.csr_array(matrix.dense())
