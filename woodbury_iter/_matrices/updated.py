"""A matrix plus low-rank terms, never formed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._support.caching import cached_property
from .._support.linalg import Array, adjoint, fill_zeros, norms, panels
from .base import Matrix, Rows, T, blocks
from .stored import Dense, Sparse

# Terms that BLAS may add in one go. A sum of 10,000 equal terms, as in centred dummies, is off
# by hundreds of roundoffs, which would hide that their sum is a null vector.
SUMMED_AT_ONCE = 256


def _careful_product(V: Array, X: Array) -> Array:
    """Return ``VᴴX`` from short partial sums, which are added pairwise."""
    runs, left = divmod(len(V), SUMMED_AT_ONCE)
    if runs * V.shape[1] * X.shape[1] > X.size + V.size:  # the partial sums would be too many
        return adjoint(V) @ X
    Vh = adjoint(V)
    Vs = Vh[:, left:].reshape(len(Vh), runs, SUMMED_AT_ONCE).swapaxes(0, 1)
    partial = Vs @ X[left:].reshape(runs, SUMMED_AT_ONCE, X.shape[1])
    return partial.transpose(1, 2, 0).copy().sum(axis=-1) + Vh[:, :left] @ X[:left]


class LowRank(Matrix):
    """``U Vᴴ``. ``slack`` adds to its scales, for data that was rounded at a larger size."""

    def __init__(self, U: Matrix, V: Matrix, slack: Array | float = 0.0) -> None:
        self.U, self.V, self.slack = U, V, slack
        self.shape = (U.shape[0], V.shape[0])
        self.dtype = np.promote_types(U.dtype, V.dtype)
        self.rank = U.shape[1]

    def matmat(self, X: Array) -> Array:
        if self.shape[1] < 4 * SUMMED_AT_ONCE or not isinstance(self.V, Dense):
            return self.U.matmat(self.V.rmatmat(X))
        return self.U.matmat(_careful_product(self.V.dense(), X))

    def rmatmat(self, Y: Array) -> Array:
        return self.V.matmat(self.U.rmatmat(Y))

    def rows(self, index: Rows) -> LowRank:
        return LowRank(self.U.rows(index), self.V)

    def select(self, axis: int, L: sp.csr_array) -> LowRank:
        if axis == 0:
            return LowRank(self.U.select(0, L), self.V)
        return LowRank(self.U, self.V.select(0, L))

    @property
    def entries(self) -> float:
        return self.U.entries + self.V.entries

    def adjoint(self) -> LowRank:
        return LowRank(self.V, self.U)

    def dense(self) -> Array:
        return self.U.matmat(adjoint(self.V.dense()))

    def sparse(self) -> sp.csr_array:
        return sp.csr_array(self.U.sparse() @ adjoint(self.V.sparse()))

    @cached_property
    def scales(self) -> Array:
        if isinstance(self.V, Sparse):
            return abs(self.V.array) @ self.U.scales + self.slack
        parts = blocks(self.V, height=self.V.copy_height)  # which stay in the cache
        return np.concatenate([abs(V.dense()) @ self.U.scales for (V,) in parts]) + self.slack

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.U, Sparse) and isinstance(self.V, Sparse)

    @property
    def size(self) -> float:
        """``Σₖ ‖uₖ‖ ‖vₖ‖``."""
        return float(self.U.scales @ self.V.scales)


def stack(terms: tuple[LowRank, ...], term: LowRank) -> tuple[LowRank, ...]:
    """Append a term, joining neighbours as a binary counter carries.

    A chain of k updates then has O(log k) terms, and each column is copied O(log k) times.
    """
    while terms and terms[-1].rank <= term.rank:
        U, V = _join(terms[-1].U, term.U), _join(terms[-1].V, term.V)
        if U is None or V is None:
            break
        terms, term = terms[:-1], LowRank(U, V, terms[-1].slack + term.slack)
    return (*terms, term)


def _join(left: Matrix, right: Matrix) -> Matrix | None:
    """Return ``[left, right]``, or None if they are stored in different ways."""
    if isinstance(left, Sparse) and isinstance(right, Sparse):
        return Sparse(sp.hstack([left.array.tocsc(), right.array.tocsc()], format="csc"))
    if isinstance(left, Dense) and isinstance(right, Dense):
        return Dense(np.hstack([left.dense(), right.dense()]))
    return None


def factors(terms: Sequence[LowRank], shape: tuple[int, int]) -> tuple[Array, Array]:
    """Return dense ``U`` and ``V`` for the sum of any number of terms."""
    U = np.hstack([np.zeros((shape[0], 0)), *(term.U.dense() for term in terms)])
    return U, np.hstack([np.zeros((shape[1], 0)), *(term.V.dense() for term in terms)])


class Sum(Matrix):
    """Parts with disjoint supports, plus low-rank updates. The first part leads a sweep."""

    def __init__(self, parts: Sequence[Matrix], updates: Sequence[LowRank] = ()) -> None:
        self.parts, self.updates = tuple(parts), tuple(updates)
        self.terms = (*parts, *updates)
        lead = parts[0]
        self.shape, self.roundoff, self.explicit = lead.shape, lead.roundoff, lead.explicit
        self.height, self.mapped = lead.height, lead.mapped
        self.dtype = reduce(np.promote_types, (term.dtype for term in self.terms))

    def _total(self, value: Callable[[Matrix], Any]) -> Any:
        return reduce(lambda total, term: total + value(term), self.terms[1:], value(self.terms[0]))

    def _each(self, change: Callable[[Any], Any]) -> Sum:
        return Sum([change(part) for part in self.parts], [change(term) for term in self.updates])

    def matmat(self, X: Array) -> Array:
        return self._total(lambda term: term.matmat(X))

    def rmatmat(self, Y: Array) -> Array:
        return self._total(lambda term: term.rmatmat(Y))

    def dense(self) -> Array:
        return self._total(lambda term: term.dense())

    def columns(self, index: Array) -> Array:
        return self._total(lambda term: term.columns(index))

    def sparse(self) -> sp.csr_array:
        return self._total(lambda term: term.sparse())

    def rows(self, index: Rows) -> Sum:
        return self._each(lambda term: term.rows(index))

    def select(self, axis: int, L: sp.csr_array) -> Sum:
        return self._each(lambda term: term.select(axis, L))

    @property
    def entries(self) -> float:
        return self._total(lambda term: term.entries)

    def adjoint(self) -> Sum:
        return self._each(lambda term: term.adjoint())

    def check_unchanged(self) -> None:
        self.parts[0].check_unchanged()

    def split(self) -> tuple[tuple[Matrix, ...], tuple[LowRank, ...]]:
        return self.parts, self.updates

    def sweep(self, task: Callable[..., T], combine: Callable[[T, T], T], *beside: Matrix) -> T:
        if type(self.parts[0]).sweep is Matrix.sweep:  # all rows are in one place
            return task(self, *beside)
        parts, terms = len(self.parts), len(self.terms)

        def reassembled(*local: Any) -> T:
            return task(Sum(local[:parts], local[parts:terms]), *local[terms:])

        return self.parts[0].sweep(reassembled, combine, *self.terms[1:], *beside)

    @cached_property
    def stored_scales(self) -> Array:
        return reduce(np.hypot, (part.scales for part in self.parts))

    @cached_property
    def scales(self) -> Array:
        return reduce(np.add, (term.scales for term in self.updates), self.stored_scales)


def plus(matrix: Matrix, term: LowRank) -> Sum:
    """Return ``matrix + term``."""
    parts, updates = matrix.split()
    total = Sum(parts, stack(updates, term))
    if parts[1:] and not updates:  # an edited matrix may know them without a pass
        total.stored_scales = matrix.scales
    return total


def exact_scales(matrix: Matrix) -> Array:
    """Return `Matrix.scales`, spending n products where those are only an estimate."""
    if matrix.explicit:
        return matrix.scales
    (parts, updates), n = matrix.split(), matrix.shape[1]
    stored = Sum(parts)
    sizes = [norms(stored.columns(index[0])) for index in panels(np.arange(n)[None])]
    return reduce(np.add, (term.scales for term in updates), np.concatenate(sizes))


def column_units(matrix: Matrix) -> Array:
    """Return powers of two, which round nothing, near the sizes of the matrix's own columns."""
    return np.ldexp(1.0, np.frexp(fill_zeros(Sum(*matrix.split()).scales))[1])


def split_sparse(matrix: Matrix) -> tuple[Matrix, tuple[LowRank, ...]]:
    """Split a matrix into what can be written out without spoiling its sparsity, and the rest.

    A term is kept apart if it has more entries than the stored parts have.
    """
    parts, updates = matrix.split()
    if not updates:
        return matrix, ()
    budget = sum(part.entries for part in parts) + sum(matrix.shape)
    light = [column_counts(term.U) @ column_counts(term.V) <= budget for term in updates]
    formed = [term for term, is_light in zip(updates, light, strict=True) if is_light]
    rest = tuple(term for term, is_light in zip(updates, light, strict=True) if not is_light)
    if not rest:
        return matrix, rest
    return (Sum(parts, formed) if formed or parts[1:] else parts[0]), rest


def column_counts(matrix: Matrix) -> Array:
    """Count the nonzeros in each column of a sparse matrix or a thin factor."""

    def task(local: Matrix) -> Array:
        if isinstance(local, Dense):
            return np.count_nonzero(local.dense(), axis=0).astype(float)
        S, counts = local.sparse(), np.zeros(local.shape[1])
        np.add.at(counts, S.indices if S.data.all() else S.indices[S.data != 0], 1.0)
        return counts

    return matrix.sweep(task, np.add)
