"""Dask arrays: row chunks that stay on the workers. Imported only when a Dask array is met.

A local ``U`` or ``b`` travels in the task graph, which survives the loss of a worker, as scattered
data does not. The settings of Dask and BLAS belong to the whole process, and are left alone.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise, product
from operator import add, attrgetter, methodcaller
from typing import Any, cast
from uuid import uuid4

import numpy as np
import scipy.sparse as sp
from dask.base import compute
from dask.delayed import delayed

from .._support.caching import cached_property
from .._support.linalg import Array, double, norms
from .base import Matrix, Rows, T
from .frames import check_chunk
from .inputs import as_block
from .stored import Dense, Sparse, selected_type
from .updated import LowRank

Prints = dict[tuple[str, int], Array]

# Results that one task of the reduction tree combines, which bounds a worker's memory.
FAN_IN = 8
# Two runs of a graph may differ by ε to this power, relatively: 1e-11 in double precision,
# which allows for sums taken in another order.
SAME_VALUES_POWER = 0.7
# Edits that nest in one task before a new task begins: far within Python's 1,000 frames.
MAX_NESTING = 16
# Columns below which a chunk gets a second fingerprint, since one could be near zero by chance.
NARROW = 8


def _later(function: Callable[..., Any], *arguments: Any) -> list[Any]:
    """Describe a call. Nested calls run as one task, so that only small results can travel."""
    return [function, *arguments]


@dataclass(frozen=True)
class _Result:
    """What a task returns, with the fingerprints of the chunks that the task read."""

    value: Any
    prints: Prints


def _evaluate(call: Any, prints: Prints) -> Any:
    if isinstance(call, list):
        call = call[0](*(_evaluate(argument, prints) for argument in call[1:]))
    if isinstance(call, _Result):
        prints.update(call.prints)
        return call.value
    return call


def _run(call: list[Any]) -> _Result:
    return _Result(_evaluate(call, prints := Prints()), prints)


_task = delayed(_run, pure=False)


class _Source:
    """A user's array, with a fingerprint of each chunk's first computed values.

    A graph may give other values each time that it runs, as seeded random choices can.
    """

    def __init__(self, name: str, dtype: np.dtype[Any], is_sparse: bool) -> None:
        self.name, self.token, self.prints = name, uuid4().hex, Prints()
        self.is_sparse, self.entries = is_sparse, 0.0  # which are counted when first needed
        self.tolerance = float(np.finfo(dtype).eps) ** SAME_VALUES_POWER

    @np.errstate(invalid="ignore", over="ignore")  # NaN is reported elsewhere
    def check(self, prints: Prints) -> None:
        for key in (key for key in prints if key[0] == self.token):
            first = self.prints.setdefault(key, prints[key])
            if (norms(prints[key] - first) > self.tolerance * norms(first)).any():
                raise ValueError(
                    f"{self.name} gave other values when its Dask graph ran again; "
                    f"call {self.name}.persist() first, and derive other arrays from the result"
                )


def _read(name: str, key: tuple[str, int], dtype: np.dtype[Any], *chunks: Any) -> _Result:
    """Return a block row, with fixed random combinations of its rows as the fingerprint."""
    for chunk in chunks:  # the type that Dask declares may be wrong
        check_chunk(chunk, name)
    piece = _joined(dtype, list(chunks))
    shape = piece.shape[0], 2 if piece.shape[1] < NARROW else 1
    with np.errstate(invalid="ignore", over="ignore"):
        return _Result(piece, {key: piece.rmatmat(np.random.default_rng(0).random(shape) - 0.5).T})


def _joined(dtype: np.dtype[Any], chunks: list[Any]) -> Matrix:
    """Turn the chunks of one block row into a matrix, in which masked entries are NaN."""
    chunks = [c.astype(dtype).filled(np.nan) if np.ma.is_masked(c) else c for c in chunks]
    if not any(map(sp.issparse, chunks)):
        return Dense(np.asarray(np.hstack(chunks) if chunks[1:] else chunks[0]), dtype)
    parts = [as_block(c if sp.issparse(c) else sp.csr_array(c), "A")[0].sparse() for c in chunks]
    joined = sp.hstack(parts, format="csr") if parts[1:] else parts[0]
    return Sparse(joined.astype(double(dtype), copy=False), dtype)


def _stacked(n: int, *parts: Matrix) -> Matrix:
    if len(parts) == 1:
        return parts[0]
    return Dense(np.vstack([np.zeros((0, n)), *(part.dense() for part in parts)]))


class Chunked(Matrix):
    """Delayed local matrices, of which number i holds rows ``bounds[i]:bounds[i + 1]``."""

    distributed = True

    def __init__(
        self,
        pieces: Sequence[Any],
        bounds: Array,
        n: int,
        dtype: np.dtype[Any],
        source: _Source,
        nesting: int = 0,
    ) -> None:
        self.pieces, self.bounds, self.dtype, self.source = list(pieces), bounds, dtype, source
        self.shape, self.nesting, self.sparse_chunks = (
            (int(bounds[-1]), n),
            nesting,
            source.is_sparse,
        )

    @classmethod
    def from_dask(cls, array: Any, dtype: np.dtype[Any], name: str) -> Chunked:
        source, rows = _Source(name, dtype, sp.issparse(array._meta)), enumerate(array.to_delayed())
        pieces = [_later(partial(_read, name, (source.token, i), dtype), *row) for i, row in rows]
        return cls(pieces, np.cumsum([0, *array.chunks[0]]), array.shape[1], dtype, source)

    def _values(self, tasks: Sequence[Any], *beside: Matrix) -> list[Any]:
        """Run tasks, and check that each chunk read still has its first fingerprint."""
        results = compute(*tasks)
        sharing_rows = [each.U if isinstance(each, LowRank) else each for each in beside]
        for matrix, result in product([self, *sharing_rows], results):
            if isinstance(matrix, Chunked):
                matrix.source.check(result.prints)
        return [result.value for result in results]

    def _cut(self, matrix: Matrix) -> list[Any]:
        """Return the rows of another matrix that go with each piece."""
        if isinstance(matrix, LowRank):
            return [_later(LowRank, U, matrix.V) for U in self._cut(matrix.U)]
        if not isinstance(matrix, Chunked):
            return [matrix.rows(slice(*span)) for span in pairwise(self.bounds)]
        is_aligned = np.array_equal(matrix.bounds, self.bounds)
        return matrix.pieces if is_aligned else [matrix._range(*s) for s in pairwise(self.bounds)]

    def _range(self, start: int, stop: int) -> Any:
        parts = [
            _later(methodcaller("rows", slice(max(start - a, 0), stop - a)), piece)
            for piece, (a, b) in zip(self.pieces, pairwise(self.bounds), strict=True)
            if a < stop and start < b
        ]
        return _later(_stacked, self.shape[1], *parts)

    def sweep(self, task: Callable[..., T], combine: Callable[[T, T], T], *beside: Matrix) -> T:
        rows = zip(self.pieces, *map(self._cut, beside), strict=True)
        results = [_task(_later(task, *local)) for local in rows]
        while len(results) > 1:
            groups = (results[i : i + FAN_IN] for i in range(0, len(results), FAN_IN))
            results = [_task(_later(lambda *parts: reduce(combine, parts), *g)) for g in groups]
        return cast(T, self._values(results, *beside)[0])

    def matmat(self, X: Array) -> Array:
        return self.sweep(lambda piece: piece.matmat(X), lambda a, b: np.vstack([a, b]))

    def rmatmat(self, Y: Array) -> Array:
        return self.sweep(lambda piece, y: piece.rmatmat(y.dense()), np.add, Dense(Y))

    @property
    def entries(self) -> float:
        """Edits change that of a sparse array too little to repay a pass."""
        if self.sparse_chunks and not self.source.entries:
            self.source.entries = self.sweep(attrgetter("entries"), add)
        return self.source.entries if self.sparse_chunks else super().entries

    @cached_property
    def scales(self) -> Array:
        return self.sweep(lambda piece: piece.scales, np.hypot)

    def rows(self, index: Rows) -> Matrix:
        wanted = np.arange(*index.indices(self.shape[0])) if isinstance(index, slice) else index
        owner = np.searchsorted(self.bounds, wanted, side="right") - 1
        local = {i: wanted[owner == i] - self.bounds[i] for i in np.unique(owner)}
        tasks = [_later(lambda A, at: A.rows(at).dense(), self.pieces[i], local[i]) for i in local]
        block = np.empty((len(wanted), self.shape[1]), double(self.dtype))
        for i, part in zip(local, self._values(list(map(_task, tasks))), strict=True):
            block[owner == i] = part
        return Dense(block)

    def select(self, axis: int, L: sp.csr_array) -> Chunked:
        if axis == 1:
            bounds, n, local = self.bounds, L.shape[0], [L] * len(self.pieces)
        else:  # edits keep rows in order, so each piece supplies one range of the result
            bounds, n = L.indptr.searchsorted(L.indices.searchsorted(self.bounds)), self.shape[1]
            bounds[-1] = L.shape[0]
            spans = zip(pairwise(bounds), pairwise(self.bounds), strict=True)
            local = [L[start:stop][:, a:b] for (start, stop), (a, b) in spans]
        changes = [methodcaller("select", axis, S) for S in local]
        return self._changed(changes, bounds, n, selected_type(self.dtype, L))

    def by_chunks(self, plan: Callable[[int, int], tuple[Any, int]], dtype: Any) -> Chunked:
        """``plan(start, stop)`` gives a function that edits a chunk, and the new height."""
        changes, heights = zip(*(plan(*span) for span in pairwise(self.bounds)), strict=True)
        return self._changed(changes, np.cumsum([0, *heights]), self.shape[1], dtype)

    def _changed(self, changes: Sequence[Any], bounds: Array, n: int, dtype: Any) -> Chunked:
        pieces = [_later(*pair) for pair in zip(changes, self.pieces, strict=True)]
        if not (nesting := (self.nesting + 1) % MAX_NESTING):
            pieces = list(map(_task, pieces))
        return Chunked(pieces, bounds, n, dtype, self.source, nesting)

    def adjoint(self) -> Matrix:
        """Return the adjoint of a wide matrix, which is no larger than its n×n factor."""
        return Dense(self.dense()).adjoint()
