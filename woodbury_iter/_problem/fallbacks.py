"""The ways to apply one matrix's pseudoinverse, cheapest first.

Each is tried only if those before it raise `CheckFailed`:

1. the parent's factorisation, updated;
2. the backend's own, afresh;
3. QR by row blocks, or a sketch of an operator, if the shorter side is small enough;
4. the SVD of that QR's triangle, or of the whole matrix if it has few enough entries;
5. the Krylov method alone.

Later updates start from one of the first three.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._matrices.base import Matrix
from .._matrices.proxies import Flipped
from .._matrices.real_form import NATIVE, RealForm
from .._matrices.updated import LowRank, plus
from .._methods.balanced.solve import Iterative
from .._methods.factorization import Change, Factorization
from .._methods.pseudoinverse import Pseudoinverse, Settings
from .._methods.square_root.qr import factor_by_qr
from .._methods.square_root.sketched import factor_sketch
from .._methods.square_root.truncation import invert_by_svd
from .._methods.wide import Wide
from .._support.linalg import Map
from .._support.results import CheckFailed, logger

Prepare: TypeAlias = Callable[[Matrix, Settings], Factorization]
Fold: TypeAlias = Callable[[Matrix], tuple[Matrix, tuple[LowRank, ...]]]

UPDATED, AFRESH, DENSE, SVD, ITERATION = range(5)
# Limits of the dense methods: about a minute of QR, and a dense copy of 256 MB.
DENSE_SIDE, DENSE_FLOPS, DENSE_ENTRIES = 5000, 2e12, 2**25


def fold_all(matrix: Matrix) -> tuple[Matrix, tuple[LowRank, ...]]:
    return matrix, ()


@dataclass(frozen=True)
class Backend:
    """How to factorise a matrix afresh."""

    name: str
    settings: Settings
    prepare: Prepare
    # Splits a matrix into what ``prepare`` can take in and what must stay an update. None if
    # the preconditioner came from the user, so that starting afresh would throw it away.
    fold: Fold | None = fold_all
    direct: bool = True  # whether ``prepare`` gives an accurate inverse factor
    flips: bool = True  # whether to work on the adjoint of a wide matrix
    distributed: bool = False  # whether Dask inputs may stay on the workers
    form: RealForm = NATIVE
    note: str = ""  # for a repr
    passed: str = ""  # the preconditioner, if the user chose it
    solve: Map | None = None  # a user's own (AᴴA)⁺, for the paper's form


class Pending(NamedTuple):
    """A parent's factorisation, and the change that leads from it to the matrix."""

    factorization: Factorization
    change: Change
    stands_in: bool  # for the backend's own, which failed


class Fallbacks:
    """Builds each way at most once, when it is first needed. None marks one that has failed."""

    def __init__(
        self, matrix: Matrix, backend: Backend, pending: Pending | None, changed: bool
    ) -> None:
        self.matrix, self.backend, self._pending = matrix, backend, pending
        self._factorizations: dict[int, Factorization | None] = {}
        self._inverses: dict[int, Pseudoinverse | None] = {}
        # A user's own preconditioner serves only the matrix that it came with, and its updates.
        self._stand_ins = {
            UPDATED: bool(pending and pending.stands_in),
            AFRESH: changed and backend.fold is None,
        }
        self.causes: list[str] = []

    def stands_in(self, way: int) -> bool:
        """Tell whether a way does without the backend's own factor or preconditioner."""
        return self._stand_ins.get(way, True)

    def best(self) -> tuple[int, Factorization] | None:
        """Return what updates start from: the first factorisation not known to have failed."""
        for way in UPDATED, AFRESH, DENSE:
            factorization = self._factorization(way)
            if factorization and (way not in self._inverses or self._inverses[way]):
                return way, factorization
        return None

    def __iter__(self) -> Iterator[tuple[int, Pseudoinverse]]:
        """Yield each way that has a pseudoinverse. The last always does."""
        for way in range(ITERATION + 1):
            if way not in self._inverses:
                try:
                    self._inverses[way] = self._invert(way)
                except (CheckFailed, np.linalg.LinAlgError) as cause:
                    self._inverses[way] = self._failed(cause)
            if inverse := self._inverses[way]:
                yield way, inverse

    def _failed(self, cause: Exception) -> Any:
        logger.info("trying the next method, because %s", cause)
        self.causes.append(str(cause))

    def _factorization(self, way: int) -> Factorization | None:
        pending = self._pending  # read first: another thread may finish the job, and clear it
        if way not in self._factorizations:
            built: Factorization | None
            try:
                if way == UPDATED:
                    built = pending.factorization.updated(pending.change) if pending else None
                else:
                    built = self._afresh() if way == AFRESH else self._dense()
            except (CheckFailed, np.linalg.LinAlgError) as cause:
                built = self._failed(cause)
            self._factorizations[way], self._pending = built, None
        return self._factorizations[way]

    def _invert(self, way: int) -> Pseudoinverse | None:
        if way == ITERATION:
            return Iterative(self.matrix, self.backend.settings)
        if way == SVD:
            return self._by_svd()
        factorization = self._factorization(way)
        return factorization.pseudoinverse() if factorization else None

    def _prepare(self, matrix: Matrix, prepare: Prepare, flips: bool) -> Factorization:
        if not (flips and matrix.shape[0] < matrix.shape[1]):
            return prepare(matrix, self.backend.settings)
        tall = Flipped(matrix)
        return Wide(tall, prepare(tall, self.backend.settings))

    def _afresh(self) -> Factorization:
        backend = self.backend
        matrix, rest = backend.fold(self.matrix) if backend.fold else (self.matrix, ())
        result = self._prepare(matrix, backend.prepare, backend.flips)
        for term in rest:
            before, matrix = matrix, plus(matrix, term)
            result = result.updated(Change.of_update(before, matrix, term, result.flipped))
        return result

    @property
    def _is_small(self) -> bool:
        short, long = sorted(self.matrix.shape)
        return short <= DENSE_SIDE and long * short**2 <= DENSE_FLOPS

    def _dense(self) -> Factorization | None:
        if self.backend.prepare is factor_by_qr or not self._is_small:
            return None
        prepare: Prepare = factor_by_qr if self.matrix.explicit else factor_sketch
        return self._prepare(self.matrix, prepare, flips=True)

    def _by_svd(self) -> Pseudoinverse | None:
        m, n = self.matrix.shape
        streams = self.matrix.explicit and m > n and self._is_small
        if not streams and m * n > DENSE_ENTRIES:
            return None
        return invert_by_svd(self.matrix, self.backend.settings)
