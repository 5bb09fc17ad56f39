"""A sketch ``S A``, whose inverse factor preconditions ``A``.

A sketch updates exactly, ``S Â = S A + (S U) Vᴴ``, so the square-root update applies to the
small matrix and costs no product with ``A``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial, reduce
from math import sqrt

import numpy as np

from .._matrices.base import Matrix
from .._matrices.change import Change
from .._matrices.proxies import Surrogate
from .._matrices.stacked import WithDamping
from .._matrices.stored import Dense
from .._matrices.updated import LowRank, plus
from .._support.linalg import EPS, estimate_norm, fill_zeros
from .._support.results import CheckFailed, logger
from .base import Settings
from .embeddings import Embedding, of_top
from .inverse_factor import InverseFactor
from .maps import Product
from .qr import factor_by_qr
from .rank_rule import ENTRY_ROUNDING, NOISE, kept, noise_level, weighed_scales
from .truncation import Kept, apply_rank_rule, null_vectors, reclassify
from .verification import verify_null_space

# A sketch is bad if it shrinks some direction this much more than a Gaussian one would.
TOLERATED_SHRINKAGE = 3
# An edit that shrinks a column by more than this would leave rounding errors above the rank rule's
# default cut, of 32 ε.
MAX_CANCELLATION = 16


@dataclass(frozen=True)
class Sketched:
    """An ``embedding``, and the ``small`` matrix that it makes of ``A``."""

    embedding: Embedding
    small: Matrix

    def follow(self, change: Change) -> tuple[Sketched, Change]:
        """Return the sketch of the changed matrix, and the change of the small one."""
        if change.edits_rows or change.new_columns:
            raise CheckFailed("an edit needs a new sketch")
        if (change.before.scales > MAX_CANCELLATION * change.after.scales).any():
            raise CheckFailed("the sketch has the rounding errors of much larger entries")
        term = LowRank(Dense(self.embedding(change.U)), Dense(change.V))
        after = _Small(plus(self.small, term), change.after)
        return replace(self, small=after), Change(self.small, after, term.rank, (term,))

    def damped(self, matrix: WithDamping) -> Sketched:
        """``[S A; diag(damp)]`` is a sketch of the damped matrix."""
        small = Dense(WithDamping(self.small, matrix.damp).dense())
        return Sketched(partial(of_top, self.embedding, matrix.m), _Small(small, matrix))

    def kept(self, matrix: Matrix, factor: InverseFactor, settings: Settings) -> Kept:
        """Apply the rank rule to the true matrix."""
        factor = replace(factor, nonorthogonality=np.inf)
        if not _null_space_holds(matrix, factor):
            X = null_vectors(factor)
            factor = reclassify(matrix, factor, X, settings, noise_level(matrix), 0.0)
            factor = factor.with_estimated_norms()
        result = apply_rank_rule(matrix, factor, settings)
        if matrix.explicit or settings.eps <= EPS or settings.rcond_given:
            return result
        return result._replace(has_gap=self._drops_only_rounding(matrix, result.factor, settings))

    def _drops_only_rounding(
        self, matrix: Matrix, factor: InverseFactor, settings: Settings
    ) -> bool:
        """Products in single precision hide singular values that the operator's columns have.

        The sketch was made of those columns, in double precision, and so still shows them.
        """
        if not (factor.nullity and settings.may_truncate):
            return True
        scales, floor = weighed_scales(matrix, NOISE * EPS, ENTRY_ROUNDING * settings.eps)
        sigma = np.linalg.svd(self.small.dense() / fill_zeros(scales), compute_uv=False)
        return bool(np.count_nonzero(kept(sigma, NOISE * EPS, floor)) <= factor.rank)


class _Small(Surrogate):
    def count(self, vectors: int) -> None:
        """Products with a sketch are not products with ``A``."""


def _null_space_holds(matrix: Matrix, factor: InverseFactor) -> bool:
    try:
        verify_null_space(matrix, factor, noise_level(matrix))
    except CheckFailed:
        return False
    return True


def _is_good(matrix: Matrix, small: Matrix, factor: InverseFactor) -> bool:
    AF, (size, n) = Product(matrix, factor.F), small.shape
    stretch = estimate_norm(AF.matmat, AF.rmatmat, factor.rank)
    gaussian = 1 - sqrt(min(n / size, 1))
    return stretch * gaussian <= TOLERATED_SHRINKAGE and _null_space_holds(matrix, factor)


def draw_sketch(
    matrix: Matrix, embeddings: list[Embedding], rcond: float
) -> tuple[Sketched, InverseFactor]:
    """Sketch with each embedding in turn until one is good, and factorise.

    The last is kept in any case: a bad sketch slows the iteration, but cannot mislead it.
    """
    parts, updates = matrix.split()
    for embedding in embeddings:
        small: Matrix = Dense(reduce(np.add, map(embedding, parts)))
        for term in updates:
            small = plus(small, LowRank(Dense(embedding(term.U)), term.V))
        small = _Small(small, matrix)
        factor = factor_by_qr(small, rcond)
        if embedding is embeddings[-1] or _is_good(matrix, small, factor):
            break
        logger.info("the sketch distorts the matrix too much; drawing another")
    return Sketched(embedding, small), factor
