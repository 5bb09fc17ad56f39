"""Sums and products in about three times the working precision, from doubles alone.

A vector is held as an *expansion*: an array whose rows add up to it.
"""

from __future__ import annotations

from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._support.linalg import Array, adjoint, split_sums
from .base import Matrix

# Entries in a block of rows, whose few temporary copies are to stay in the processor's cache.
BLOCK_ENTRIES = 2**16
COMPONENTS = 3
# A vector is cut into this many slices of this many bits, which hold all 53 of a double.
SLICES, SLICE_BITS = 4, 14


def added(*expansions: Array) -> Array:
    return split_sums(np.vstack(expansions), COMPONENTS)


def rounded(expansion: Array) -> Array:
    """Return the vector as a block of one column."""
    return np.asarray(reduce(np.add, expansion))[:, None]


def _slices(fractions: Array) -> Array:
    """Return columns of few bits each, which add up to the given numbers below 1."""
    units = 2.0 ** -(SLICE_BITS * np.arange(1, SLICES + 1))
    return np.diff(np.round(fractions[:, None] / units) * units, prepend=0)


def _real_product(S: sp.csr_array, x: Array) -> Array:
    """Cut ``S`` and ``x`` into slices whose products do not round (Ozaki and others, 2012).

    The exponents of ``x`` move into ``S``, so that each row is accurate beside its own terms.
    """
    fractions, exponents = np.frexp(x)
    powers, slices, ones = np.ldexp(1.0 * (x != 0), exponents), _slices(fractions), np.ones(len(x))

    def on_block(block: sp.csr_array) -> Array:
        def times(entries: Array, X: Array) -> Array:
            block.data = entries
            return np.asarray(block @ X).T

        rest, lengths, products = block.data * powers[block.indices], np.diff(block.indptr), []
        for _ in range(COMPONENTS):
            size = np.frexp(times(np.abs(rest), ones))[1]
            cut = np.repeat(np.ldexp(2.0, size + SLICE_BITS), lengths)
            high = (rest + cut) - cut
            products.append(times(high, slices))
            rest -= high
        return added(*products, times(rest, fractions))

    starts = S.indptr.searchsorted(np.arange(BLOCK_ENTRIES, S.nnz, BLOCK_ENTRIES))
    bounds = np.unique([0, *starts, S.shape[0]])
    return np.hstack([on_block(S[start:stop].copy()) for start, stop in pairwise(bounds)])


def product(S: sp.csr_array, expansion: Array) -> Array:
    if S.dtype.kind == "c":
        return added(product(S.real, expansion), product(S.imag, 1j * expansion))
    if expansion.dtype.kind == "c":
        return product(S, expansion.real) + 1j * product(S, expansion.imag)
    return added(*(_real_product(S, component) for component in expansion))


class Extended(NamedTuple):
    """A matrix as a sum of products of stored matrices, so that no entry has been rounded."""

    terms: list[list[sp.csr_array]]

    @classmethod
    def of(cls, matrix: Matrix) -> Extended:
        parts, updates = matrix.split()
        terms = [[part.sparse()] for part in parts]
        terms += [[term.U.sparse(), adjoint(term.V.sparse()).tocsr()] for term in updates]
        return cls(terms)

    def dense(self) -> Array:
        def formed(first: sp.csr_array, *rest: sp.csr_array) -> Array:
            return np.asarray(first @ formed(*rest) if rest else first.toarray())

        return np.asarray(sum(formed(*term) for term in self.terms))

    def adjoint(self) -> Extended:
        return Extended([[adjoint(S).tocsr() for S in reversed(term)] for term in self.terms])

    def without(self, U: Array) -> Extended:
        """Return ``(I − U Uᴴ) A``."""
        projection = [sp.csr_array(-U), sp.csr_array(adjoint(U))]
        return Extended(self.terms + [projection + term for term in self.terms])

    def times(self, X: Array) -> Array:
        """Return the product with a block of one column, as an expansion."""
        products = (reduce(lambda x, S: product(S, x), term[::-1], X.T) for term in self.terms)
        return added(*products)
