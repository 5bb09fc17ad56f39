"""The ways to apply one matrix's pseudoinverse, cheapest first.

Each is tried only if those before it raise `CheckFailed`:

1. plain iteration, while a `Lease` lasts;
2. the parent's factorisation, updated;
3. the backend's own, afresh;
4. the same with its rank, if it had put off finding that;
5. plain iteration, for as long as the next would take;
6. QR by row blocks, or a sketch of an operator, if the shorter side is small enough;
7. the SVD of that QR's triangle, or of the whole matrix if it has few enough entries;
8. the Krylov method alone.

Later updates start from 2, 3 or 6.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._matrices.base import Matrix
from .._matrices.proxies import Flipped
from .._matrices.stacked import with_damping
from .._matrices.updated import plus
from .._methods.balanced.solve import Iterative
from .._methods.damped import Damped, refuse_long_side, short_side, suits_short_side
from .._methods.factorization import Factorization, Update
from .._methods.pseudoinverse import Empty, Pseudoinverse
from .._methods.rank_rule import is_definite
from .._methods.square_root.qr import factor_by_qr, factor_dense
from .._methods.square_root.sketched import factor_sketch
from .._methods.square_root.truncation import invert_by_svd
from .._methods.units import suits_iteration
from .._methods.wide import Wide
from .._support.linalg import Array
from .._support.results import CheckFailed, logger
from .backend import Backend, Prepare, is_wide
from .lease import Fixed, Lease, Rented, iteration_seconds

RENTED, UPDATED, AFRESH, THOROUGH, TRIAL, DENSE, SVD, ITERATION = range(8)
# Limits of the dense methods: about a minute of QR, and a dense copy of 256 MB.
DENSE_SIDE, DENSE_FLOPS, DENSE_ENTRIES = 5000, 2e12, 2**25
# Nominal seconds for m n² in a QR. One that takes less than the second figure needs no trial.
QR_SECONDS, QUICK = 8e-11, 0.5
# Iteration seldom succeeds where a direct method has failed. It gets this many seconds, or steps.
LAST_SECONDS, LAST_ITERATIONS = 2.0, 2000
# The longest factorisation that is started only because the rank was read.
RANK_SECONDS = 30.0


class Pending(NamedTuple):
    """How to get the factorisation from a parent's."""

    make: Callable[[], Factorization | None]
    stands_in: bool  # for the backend's own, which failed


# A change that has waited for a lease to end gets its `Pending` only when that is needed.
Plan: TypeAlias = Pending | Callable[[], Pending | None]


class Fallbacks:
    """Builds each way at most once, when it is first needed. None marks one that has failed."""

    def __init__(
        self,
        matrix: Matrix,
        backend: Backend,
        pending: Plan | None,
        changed: bool,
        damp: Array | float | None,
    ) -> None:
        self.plain, self.damp, self.backend, self._pending = matrix, damp, backend, pending
        self.matrix = matrix if damp is None else with_damping(matrix, damp)
        self._factorizations: dict[int, Factorization | None] = {}
        self._inverses: dict[int, Pseudoinverse | None] = {}
        # A user's own preconditioner serves only the matrix that it came with, and its updates.
        self._stand_ins = {RENTED: False, THOROUGH: False}
        self._stand_ins[AFRESH] = changed and backend.fold is None
        self._stand_ins[UPDATED] = isinstance(pending, Pending) and pending.stands_in
        self._put_off = False  # whether AFRESH has left the rank to THOROUGH
        self.causes: list[str] = []

    def learn_from(self, parent: Fallbacks) -> None:
        """A preconditioner that has failed, as on a large null space, is not tried again."""
        if not self.backend.direct and self.backend.fold and not parent._inverses.get(AFRESH, True):
            self._factorizations[AFRESH] = self._inverses[AFRESH] = None
            self.causes += parent.causes[:1]

    def stands_in(self, way: int) -> bool:
        """Tell whether a way does without the backend's own factor or preconditioner."""
        return self._stand_ins.get(way, True)

    @property
    def renting(self) -> bool:
        return self.backend.lease is not None and not self.backend.lease.over

    def best(self, afresh: bool = False) -> tuple[int, Factorization] | None:
        """Return what updates start from: the first factorisation not known to have failed."""
        if self.renting or 0 in self.matrix.shape:
            return None
        for way in (UPDATED, AFRESH, DENSE)[afresh:]:
            if way in self._factorizations and not self._factorizations[way]:
                continue
            if way == DENSE and self._inverse(TRIAL):
                break
            factorization = self._factorization(way)
            if factorization and (way not in self._inverses or self._inverses[way]):
                return way, factorization
        return None

    def _inverse(self, way: int) -> Pseudoinverse | None:
        if way not in self._inverses:
            try:
                self._inverses[way] = self._invert(way)
            except (CheckFailed, np.linalg.LinAlgError) as cause:
                self._inverses[way] = self._failed(cause)
        inverse = self._inverses[way]
        return (
            None
            if way < ITERATION and isinstance(inverse, Rented) and inverse.lease.over
            else inverse
        )

    def __iter__(self) -> Iterator[tuple[int, Pseudoinverse]]:
        """Yield each way that has a pseudoinverse. The last always does."""
        if 0 in self.matrix.shape:
            yield AFRESH, Empty(self.matrix, self.backend.settings)
        for way in range(RENTED if self.renting else UPDATED, ITERATION + 1):
            if inverse := self._inverse(way):
                yield way, inverse

    def rank(self) -> int | None:
        """Return the rank. That ends a lease, unless the factor would take too long."""
        if is_definite(self.matrix, self.backend.settings.rcond):
            return self.matrix.shape[1]
        return next(self.bought(), Iterative).rank

    def bought(self) -> Iterator[Pseudoinverse]:
        """Yield the pseudoinverses that are not provisional."""
        for way, inverse in self:
            if way == ITERATION or not inverse.provisional:
                yield inverse
            elif isinstance(inverse, Rented):
                if way == RENTED and not 0 < inverse.lease.price(RANK_SECONDS) <= RANK_SECONDS:
                    break
                inverse.lease.over = True

    def _failed(self, cause: Exception) -> Any:
        logger.info("trying the next method, because %s", cause)
        self.causes.append(str(cause))

    def _factorization(self, way: int) -> Factorization | None:
        pending = self._pending  # read first: another thread may finish the job, and clear it
        if way not in self._factorizations:
            built: Factorization | None
            try:
                if way == UPDATED:
                    pending = pending() if callable(pending) else pending
                    self._stand_ins[way] = bool(pending and pending.stands_in)
                    built = pending.make() if pending else None
                else:
                    built = self._dense() if way == DENSE else self._afresh(way == AFRESH)
            except (CheckFailed, np.linalg.LinAlgError) as cause:
                built = self._failed(cause)
            self._factorizations[way], self._pending = built, None
        return self._factorizations[way]

    def _invert(self, way: int) -> Pseudoinverse | None:
        matrix, backend = self.matrix, self.backend
        if way == RENTED:
            assert backend.lease
            if suits_iteration(matrix):
                return Rented(matrix, backend.settings, backend.lease)
            backend.lease.over = True
            return None
        if way == THOROUGH and not self._put_off:
            return None
        if way == TRIAL:
            seconds = QR_SECONDS * max(matrix.shape) * min(matrix.shape) ** 2
            worthwhile = self._has_dense and seconds > QUICK and suits_iteration(matrix)
            return Rented(matrix, backend.settings, Lease(Fixed(seconds))) if worthwhile else None
        if way == ITERATION:
            plain = Iterative(matrix, backend.settings)
            seconds = max(LAST_SECONDS, LAST_ITERATIONS * iteration_seconds(matrix))
            hopeless = backend.direct or backend.lease
            return Rented(matrix, backend.settings, Lease(Fixed(seconds))) if hopeless else plain
        if way == SVD:
            return self._by_svd()
        factorization = self._factorization(way)
        return factorization.pseudoinverse() if factorization else None

    def _prepare(
        self,
        matrix: Matrix,
        prepare: Prepare,
        flips: Callable[[Matrix], bool] | None,
        provisional: bool = False,
    ) -> Factorization:
        settings, damp = replace(self.backend.settings, provisional=provisional), self.damp
        flipped = bool(flips and suits_short_side(matrix, damp) and flips(matrix))
        if damp is not None:
            tall = with_damping(*(short_side(matrix, damp) if flipped else (matrix, damp)))
            if prepare is factor_dense and flips:
                refuse_long_side(tall)
            return Damped(matrix, damp, prepare(tall, settings), flipped)
        if not flipped:
            return prepare(matrix, settings)
        adjoint = Flipped(matrix)
        return Wide(adjoint, prepare(adjoint, settings))

    def _afresh(self, provisional: bool) -> Factorization:
        backend = self.backend
        matrix, rest = backend.fold(self.plain) if backend.fold else (self.plain, ())
        provisional &= self.damp is None
        result = self._prepare(matrix, backend.prepare, backend.flips, provisional)
        self._put_off |= result.provisional
        for term in rest:
            before, matrix = matrix, plus(matrix, term)
            result = result.updated(Update.by(before, matrix, term, result.flipped))
        return result

    @property
    def _is_small(self) -> bool:
        on_short_side = suits_short_side(self.plain, self.damp)
        short, long = sorted((self.plain if on_short_side else self.matrix).shape)
        return short <= DENSE_SIDE and long * short**2 <= DENSE_FLOPS

    @property
    def _has_dense(self) -> bool:
        return self.backend.prepare is not factor_dense and self._is_small

    def _dense(self) -> Factorization | None:
        if not self._has_dense:
            return None
        prepare: Prepare = factor_by_qr if self.matrix.explicit else factor_sketch
        return self._prepare(self.plain, prepare, is_wide)

    def _by_svd(self) -> Pseudoinverse | None:
        m, n = self.matrix.shape
        streams = self.matrix.explicit and m > n and n <= DENSE_SIDE and self._is_small
        if not streams and m * n > DENSE_ENTRIES:
            return None
        return invert_by_svd(self.matrix, self.backend.settings)
