"""Work that is a root of a sketch ``S A``, and so a preconditioner for ``A``.

A sketch updates exactly, ``S Â = S A + (S U) Vᴴ``, so the square-root form applies to the
small matrix and costs no product with ``A``.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import reduce
from math import sqrt
from typing import Protocol

import numpy as np

from .._algebra.rank import noise_level, verify_null_space
from .._linalg import Array, estimate_norm
from .._matrices.base import Matrix
from .._matrices.lazy import Surrogate
from .._matrices.stored import Dense
from .._matrices.updated import LowRank, plus
from .._solution import Unresolved
from .._solve.inverse import Inverse, Settings
from .base import Change
from .factored import Factored, factor_by_qr
from .truncation import apply_rank_rule, resettle

logger = logging.getLogger("woodbury_iter")

# A sketch is bad if it shrinks some direction this much more than a Gaussian one would.
TOLERATED_SHRINKAGE = 3


class Embedding(Protocol):
    """A random matrix ``S`` that is the same each time it is applied."""

    def apply(self, matrix: Matrix) -> Array:
        """Return ``S`` times the matrix."""


@dataclass(frozen=True)
class Sketched:
    matrix: Matrix
    embedding: Embedding
    small: Factored

    @classmethod
    def drawn(cls, matrix: Matrix, candidates: list[Embedding], settings: Settings) -> Sketched:
        """Sketch with each embedding in turn until one is good.

        The last is kept in any case: a bad sketch slows the iteration, but cannot mislead it.
        """
        parts, updates = matrix.split()
        for embedding in candidates:
            small: Matrix = Dense(reduce(np.add, map(embedding.apply, parts)))
            for term in updates:
                small = plus(small, LowRank(Dense(embedding.apply(term.U)), term.V))
            work = cls(matrix, embedding, factor_by_qr(Surrogate(small, matrix), settings))
            if embedding is candidates[-1] or work._is_good():
                break
            logger.info("the sketch distorts the matrix too much; drawing another")
        return work

    def _is_good(self) -> bool:
        A, F = self.matrix, self.small.root.F
        (size, n), rank = self.small.matrix.shape, F.shape[1]
        stretch = estimate_norm(
            lambda y: A.matmat(F.apply(y)), lambda u: F.apply_adjoint(A.rmatmat(u)), rank
        )
        gaussian = 1 - sqrt(min(n / size, 1))
        return stretch * gaussian <= TOLERATED_SHRINKAGE and self._null_space_holds()

    def _null_space_holds(self) -> bool:
        try:
            verify_null_space(self.matrix, self.small.root, noise_level(self.matrix))
        except Unresolved:
            return False
        return True

    @property
    def overgrown(self) -> bool:
        return False  # the root multiplies itself out, and S U grows no faster than U

    def updated(self, change: Change) -> Sketched:
        if change.U is None or change.reshapes_columns:
            raise Unresolved("an edit needs a new sketch")
        before, SU = self.small.matrix, Dense(self.embedding.apply(change.U))
        after = Surrogate(plus(before, LowRank(SU, Dense(change.V))), change.after)
        try:
            small = self.small.updated(Change(before, after, SU, change.V))
        except Unresolved:
            small = factor_by_qr(after, self.small.settings)
        return Sketched(change.after, self.embedding, small)

    def inverse(self) -> Inverse:
        root, settings = replace(self.small.root, defect=np.inf), self.small.settings
        if not self._null_space_holds():
            cutoff, none = noise_level(self.matrix), np.zeros((self.matrix.shape[1], 0))
            root = resettle(self.matrix, root, none, settings, cutoff).with_estimated_norms()
        return apply_rank_rule(self.matrix, root, settings)
