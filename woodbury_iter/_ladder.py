"""The ways to apply one matrix's pseudoinverse, cheapest first.

Each rung is tried only if those before it raise `Unresolved`:

1. the parent's work, updated;
2. the backend's own work, afresh;
3. QR by row blocks, or a sketch of an operator, if the shorter side is small enough;
4. the SVD of that QR's triangle, or of the whole matrix if it has few enough entries;
5. the Krylov method alone.

The first three yield *work*, which later updates start from, and then an *inverse*. Both are
cached by rung, as None if the rung has failed or does not apply.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ._linalg import Array
from ._matrices.base import Matrix
from ._matrices.lazy import Flipped
from ._matrices.updated import LowRank, plus
from ._preconditioners.sketch import Sketch
from ._solution import Unresolved
from ._solve.inverse import Inverse, Settings, Turned
from ._work.base import Change, Method, Work
from ._work.factored import factor_by_qr
from ._work.preconditioned import Plain
from ._work.truncation import invert_by_svd

logger = logging.getLogger("woodbury_iter")
T = TypeVar("T")

# Limits of the dense rungs: about a minute of QR, and a dense copy of 256 MB.
DENSE_SIDE, DENSE_FLOPS, DENSE_ENTRIES = 5000, 2e12, 2**25


class Oriented(NamedTuple):
    """Work on the matrix, or on its adjoint if ``flipped``."""

    work: Work
    flipped: bool
    stands_in: bool = False  # for the backend's own work, which has failed

    def view(self, matrix: Matrix) -> Matrix:
        return Flipped(matrix) if self.flipped else matrix

    def change(
        self, before: Matrix, after: Matrix, term: LowRank, known: tuple[Array, Array] | None = None
    ) -> Change:
        term = term.adjoint() if self.flipped else term
        return Change(self.view(before), self.view(after), term.U, term.V.dense(), known)

    def updated(self, change: Change) -> Oriented:
        return self._replace(work=self.work.updated(change))


class Ladder:
    """Builds each rung at most once, when it is first needed.

    ``pending`` is the parent's work, and the change that leads from it to ``matrix``.
    """

    def __init__(
        self, matrix: Matrix, method: Method, pending: tuple[Oriented, Change] | None
    ) -> None:
        self.matrix, self.method, self._pending = matrix, method, pending
        self._works: dict[str, Oriented | None] = {}
        self._inverses: dict[str, Inverse | None] = {}
        self.causes: list[str] = []  # why rungs have failed

    def _rungs_with_work(self) -> dict[str, Callable[[], Oriented | None]]:
        return {"updated": self._updated, "afresh": self._afresh, "dense": self._dense}

    @property
    def work(self) -> Oriented | None:
        """The work that updates start from: the first that is not known to have failed."""
        for rung, build in self._rungs_with_work().items():
            oriented = self._attempt(self._works, rung, build)
            self._pending = None  # let the parent's work go
            failed = rung in self._inverses and self._inverses[rung] is None
            if oriented and not failed:
                return oriented
        return None

    def inverses(self) -> Iterator[Inverse]:
        """Yield the pseudoinverse of each rung that has one. The last always does."""
        for rung, build in self._rungs_with_work().items():
            if inverse := self._attempt(self._inverses, rung, partial(self._invert, rung, build)):
                yield inverse
        if inverse := self._attempt(self._inverses, "svd", self._by_svd):
            yield inverse
        yield Plain(self.matrix, self.method.settings).inverse()

    @property
    def fell_back(self) -> bool:
        """Whether the backend's own work has been tried, and has failed."""
        return "afresh" in self._inverses and self._inverses["afresh"] is None

    def _invert(self, rung: str, build: Callable[[], Oriented | None]) -> Inverse | None:
        oriented = self._attempt(self._works, rung, build)
        if oriented is None:
            return None
        inverse = Turned(oriented.work.inverse()) if oriented.flipped else oriented.work.inverse()
        lost = self.method.fold is None and not getattr(oriented.work, "passed", False)
        inverse.stands_in = oriented.stands_in or lost
        return inverse

    def _prepare(
        self, matrix: Matrix, prepare: Callable[[Matrix, Settings], Work], flips: bool
    ) -> Oriented:
        flipped = flips and matrix.shape[0] < matrix.shape[1]
        tall = Flipped(matrix) if flipped else matrix
        return Oriented(prepare(tall, self.method.settings), flipped)

    def _updated(self) -> Oriented | None:
        pending = self._pending  # another thread may have finished the job, and cleared it
        return pending[0].updated(pending[1]) if pending else self._works.get("updated")

    def _afresh(self) -> Oriented:
        method = self.method
        matrix, rest = method.fold(self.matrix) if method.fold else (self.matrix, ())
        oriented = self._prepare(matrix, method.prepare, method.flips)
        for term in rest:
            before, matrix = matrix, plus(matrix, term)
            oriented = oriented.updated(oriented.change(before, matrix, term))
        return oriented

    @property
    def _is_small(self) -> bool:
        short, long = sorted(self.matrix.shape)
        return short <= DENSE_SIDE and long * short**2 <= DENSE_FLOPS

    def _dense(self) -> Oriented | None:
        if self.method.prepare is factor_by_qr or not self._is_small:
            return None
        prepare = factor_by_qr if self.matrix.explicit else Sketch()._prepare
        return self._prepare(self.matrix, prepare, flips=True)._replace(stands_in=True)

    def _by_svd(self) -> Inverse | None:
        m, n = self.matrix.shape
        streams = self.matrix.explicit and m > n and self._is_small
        if not streams and m * n > DENSE_ENTRIES:
            return None
        return invert_by_svd(self.matrix, self.method.settings)

    def _attempt(
        self, cache: dict[str, T | None], rung: str, build: Callable[[], T | None]
    ) -> T | None:
        if rung not in cache:
            try:
                cache[rung] = build()
            except (Unresolved, np.linalg.LinAlgError) as cause:
                logger.info("trying the next method, because %s", cause)
                self.causes.append(str(cause))
                cache[rung] = None
        return cache[rung]
