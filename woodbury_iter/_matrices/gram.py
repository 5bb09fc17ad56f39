"""Products with ``AᴴA`` that never touch the long factor of an update."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._support import threads
from .._support.caching import Snapshot, cached_property
from .._support.linalg import Array, Map, adjoint
from .base import Matrix
from .passes import cross_products
from .stacked import WithDamping
from .stored import Dense, Sparse
from .updated import Sum, factors, split_sparse

# Forming a sparse Gram matrix costs as much as this many entries of a product for each
# multiplication, as measured with SciPy on the public matrices.
SPARSE_PRODUCT = 8
# From this many entries on, a second thread makes the product about 1.5 times faster.
THREADED_ENTRIES = 9e5
# Sparse updates are written out once their dense factors would have this many times A's entries.
WRITE_OUT = 8


def _gram_product(A: Matrix, P: Array) -> Array:
    return A.rmatmat(A.matmat(P))


class GramOperator(Snapshot):
    """``ÂᴴÂ + D² = AᴴA + X Yᴴ + D²``, for a stored ``A``, its updates and the damping ``D``."""

    def __init__(self, matrix: Matrix) -> None:
        self.squares = None
        if isinstance(matrix, WithDamping):
            self.squares = matrix.damp[:, None] ** 2
            matrix = matrix.top
        parts, self.updates = matrix.split()
        self.stored = Sum(parts) if parts[1:] else parts[0]
        dense_entries = sum(term.rank for term in self.updates) * sum(matrix.shape)
        if isinstance(self.stored, Sparse) and dense_entries > WRITE_OUT * self.stored.entries:
            light, self.updates = split_sparse(matrix)
            self.stored = Sparse(light.sparse()) if light.split()[1] else self.stored

    @cached_property
    def _low_rank(self) -> tuple[Array, Array]:
        """``Xᴴ = [V, AᴴU]ᴴ``, and the small ``C`` with ``X Yᴴ = X C Xᴴ``."""
        U, V = factors(self.updates, self.stored.shape)
        AhU, UhU = cross_products(self.stored, Dense(U))
        identity = np.eye(len(UhU))
        C = np.block([[UhU, identity], [identity, 0 * identity]])
        return np.ascontiguousarray(adjoint(np.hstack([V, AhU]))), C

    def _complete(self, Q: Array, P: Array) -> Array:
        if self.updates:
            Xh, C = self._low_rank
            Q = Q + (Xh.T @ (C @ (Xh @ P)).conj()).conj()
        return Q if self.squares is None else Q + self.squares * P

    def _by_products(self, P: Array, threaded: bool) -> Array:
        """A large matrix is always taken in halves, so that threads do not change the rounding."""
        if not (isinstance(self.stored, Sparse) and self._is_large):
            return self._complete(_gram_product(self.stored, P), P)
        upper, lower = (partial(_gram_product, half, P) for half in self.stored.halves)
        return self._complete(np.add(*threads.both(upper, lower, threaded)), P)

    @property
    def _is_large(self) -> bool:
        return isinstance(self.stored, Sparse) and self.stored.entries >= THREADED_ENTRIES

    @cached_property
    def break_even(self) -> float:
        """The cost of iterations above which it pays to form ``AᴴA``, which may halve that cost."""
        if not isinstance(self.stored, Sparse):
            return np.inf
        return 0.0 if self.stored.has_gram else 2 * SPARSE_PRODUCT * self.stored.gram_products

    def product(self, formed: bool) -> Map:
        """Return the product; through the ``formed`` Gram matrix, if that is the quicker way."""
        G = self.stored.thin_gram if formed and isinstance(self.stored, Sparse) else None
        if G is not None:
            return lambda P: self._complete(G.matmat(P), P)
        return partial(self._by_products, threaded=self._is_large and threads.may_use_two())
