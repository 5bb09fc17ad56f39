"""Solves with an inverse factor ``F``: the corrected seminormal equations,

    x ← x + F Fᴴ Aᴴ (b − A x).

Each step shrinks the error by the loss of orthogonality ``‖(A F)ᴴA F − I‖``. The factor of a sketch
has lost too much for that, and preconditions a Krylov method instead.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from .._matrices.base import Matrix, normal_residual, residual
from .._matrices.change import Change
from .._matrices.stacked import WithDamping
from .._support.caching import cached_property
from .._support.linalg import Array, fill_zeros, largest, log_product, nonzero, norms, probes
from .._support.results import CheckFailed
from .base import DOUBLE_RTOL, Correction, Factor, Goal, Start
from .columns import append_columns, delete_columns
from .estimate import Sensitivity, rounding_level
from .inverse_factor import InverseFactor
from .iteration import as_correction, useful_guess
from .maps import Core, Outer, Product, hermitian
from .product_form import ProductForm
from .qr import damped_factor, factor_by_qr
from .rank_rule import noise_level
from .refinement import settle
from .sketch import Sketched
from .truncation import JUMP, Kept, apply_rank_rule
from .update import update
from .verification import (
    MAX_CANDIDATE_ENTRIES,
    MAX_NONORTHOGONALITY,
    departure,
    verified,
    verify_null_space,
)
from .whitened import DISTORTION, iterate_adjoint, iterate_forward

# A new factor has a loss of orthogonality below this many times ε κ² √rank. The root is there
# because probes measure the Frobenius norm.
FRESH = 30
# A sum of m like-signed terms, as in Aᴴb, loses √m times this share of ε.
SUM_SHARE = 1 / 20
# A loss of orthogonality below this needs no attention, where eight digits do.
HARMLESS = 1e-8
# How often a change and its solve apply the factor.
APPLICATIONS = 12


@dataclass(frozen=True, eq=False)
class SquareRoot(Factor):
    """A verified inverse factor of the matrix, or of its ``sketch``."""

    factor: InverseFactor  # only what is null to rounding error is left out of it
    sketch: Sketched | None = None
    is_dense: bool = False  # whether it is small enough to be written out
    # Row edits can shrink the scales, against which the null space was accurate and refinement
    # stops. Finding them costs a pass, so it waits for the first solve that needs them.
    rows_edited: bool = False
    by_svd: Kept | None = None  # if the rank rule has been applied to the letter
    # Follows a change that has spoilt the updated factor, where a new one would be dear.
    rescue: Callable[[SquareRoot, Change], Factor] | None = None

    def follow(self, change: Change) -> Factor:
        rcond = self.settings.rcond
        if self.sketch is None:
            rows_edited = self.rows_edited or change.edits_rows
            try:
                factor = _followed(self.factor, change, rcond)
                result = replace(self, matrix=change.after, factor=factor, rows_edited=rows_edited)
                if self.rescue and not change.edit:  # the rank rule may fail after a dense update
                    result.find_rank()
            except (CheckFailed, np.linalg.LinAlgError):
                if self.rescue is None:
                    raise
                return self.rescue(self, change)
            return result
        sketch, small = self.sketch.follow(change)
        try:
            factor = _followed(self.factor, small, rcond)
        except CheckFailed:
            factor = factor_by_qr(sketch.small, rcond)
        return replace(self, matrix=change.after, factor=factor, sketch=sketch)

    def damped(self, damp: Array | float) -> Factor:
        matrix, rcond = WithDamping(self.matrix, damp), self.settings.rcond
        if self.sketch:
            sketch = self.sketch.damped(matrix)
            factor = factor_by_qr(sketch.small, rcond)
            return replace(self, matrix=matrix, factor=factor, sketch=sketch)
        if not self.is_dense:
            return super().damped(damp)
        factor = damped_factor(matrix, self.factor, rcond)
        return replace(self, matrix=matrix, factor=factor, rows_edited=False)

    @property
    def update_cost(self) -> float:
        return 0.0 if self.sketch else APPLICATIONS * self.factor.F.cost + self.factor.N.cost

    @cached_property
    def kept(self) -> Kept:
        matrix, factor = self.matrix, self.factor
        if self.sketch:
            return self.sketch.kept(matrix, factor, self.settings)
        if self.rows_edited and (factor.nullity or factor.nonorthogonality > HARMLESS):
            factor = verify_null_space(matrix, factor.rescaled(matrix.scales), noise_level(matrix))
        return self.by_svd or apply_rank_rule(matrix, factor, self.settings)

    @property
    def rank(self) -> int:
        return self.kept.factor.rank

    @property
    def has_gap(self) -> bool:
        return self.kept.has_gap

    @property
    def scales(self) -> Array:
        return self.kept.factor.scales

    @property
    def loss(self) -> float:
        loss = self.kept.factor.nonorthogonality
        return loss if loss <= MAX_NONORTHOGONALITY else np.inf

    @property
    def _is_deficient(self) -> bool:
        return self.rank < self.matrix.shape[1]

    @property
    def null_space(self) -> ProductForm | None:
        return None if self.by_svd else self.kept.factor.N

    def null_part(self, X: Array) -> Array:
        for _ in range(2):  # once leaves the rounding of the entries for huge columns
            X = X - self.kept.onto_row_space(X)
        return X

    def _project(self, X: Array) -> Array:
        """A zero column has no scale against which its null vector could be accurate."""
        if not self._is_deficient:
            return X
        is_live = (self.matrix.scales > 0)[:, None]
        return self.kept.project(X * is_live) * is_live

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        """The bounds that the factor carries through its updates."""
        factor, matrix, null_scale = self.kept.factor, self.matrix, 0.0
        if self._is_deficient and self.rank:
            z = self.null_part(probes(matrix.shape[1], 1))
            size, steady = nonzero(norms(z)), self.kept.steady
            if steady:
                z, null_scale = steady.project_out(z), JUMP**2 / self._tight.norm
            null_scale += largest(norms(matrix.scales[:, None] * z) / size)
        error = max(matrix.roundoff, factor.null_residual, self.settings.mismatch)
        return Sensitivity(
            rounding_level(matrix, error), factor.norm, factor.scaled_norm, null_scale
        )

    @cached_property
    def _tight(self) -> InverseFactor:
        return self.kept.factor.with_estimated_norms()

    def sharpened(self, sensitivity: Sensitivity) -> Sensitivity:
        return sensitivity._replace(norm=self._tight.norm, scaled_norm=self._tight.scaled_norm)

    def correction(self, B: Matrix, X: Array | None, goal: Goal) -> Correction:
        factor, matrix = self.kept.factor, self.matrix
        if self.loss == np.inf:
            return self._iterated(B.dense(), X, goal)
        start = goal.start if X is None else None
        start = start or Start(0.0 if X is None else X, *normal_residual(matrix, X, B))
        Y = factor.F.rmatmat(start.gradient)
        result, size = self._project(start.X + factor.F.matmat(Y)), norms(Y)
        goal.report(result)
        missed = self.loss * size
        if X is None:
            summed = norms(start.gradient / fill_zeros(factor.scales)[:, None])
            summed *= SUM_SHARE * sqrt(matrix.shape[0]) * matrix.roundoff
            missed += start.doubt + factor.scaled_norm * summed
            size = np.maximum(size, missed)
        contraction = missed / nonzero(size)
        return Correction(
            result, factor.norm * size, contraction, start.residual, self._sensitivity
        )

    def _iterated(self, B: Array, X: Array | None, goal: Goal) -> Correction:
        start, known = X, self.sharpened(self._sensitivity)
        if X is None and (N := self.null_space) is not None:
            start = useful_guess(self.matrix, B, goal.guess, N)
        report = goal.report
        if goal.is_watched:
            goal = goal._replace(report=lambda X: report(self._project(X)))
        found = iterate_forward(self.matrix, self._tight, self.settings, B, start, goal)
        found = found._replace(X=self._project(found.X))
        return as_correction(found, X, known, known.norm * DISTORTION * found.gradient)

    def adjoint_correction(self, C: Matrix, Y: Array | None, goal: Goal) -> Correction:
        matrix, given = self.matrix, C.dense()
        consistent, left = self._project(given), np.zeros(given.shape[1])
        if self._is_deficient:
            left = norms(self.null_part(given * (matrix.scales > 0)[:, None]))
        if self.loss == np.inf:
            known = self.sharpened(self._sensitivity)
            lost = known.norm * left
            found = iterate_adjoint(matrix, self._tight, self.settings, consistent, Y, goal, lost)
            return as_correction(
                found._replace(residual=left), Y, known, DISTORTION * found.gradient
            )
        step = matrix.matmat(Outer(self.kept.factor.F)(residual(matrix, Y, consistent, True)))
        matrix.count(step.shape[1] * (Y is None))
        goal.report(result := step if Y is None else Y + step)
        return Correction(result, norms(step), self.loss, left, self._sensitivity)

    @cached_property
    def _fresh_loss(self) -> float:
        """The loss of orthogonality that a new factor of the present matrix could have."""
        factor = self.kept.factor.rescaled(self.matrix.scales).with_estimated_norms()
        return FRESH * self.matrix.roundoff * max(factor.scaled_norm, 1) ** 2 * sqrt(self.rank)

    @property
    def is_fresh(self) -> bool:
        factor = self.kept.factor
        if self.sketch or not factor.inherited:
            return True
        loss = max(factor.inherited, factor.nonorthogonality)
        perfect = min(FRESH * self.matrix.roundoff * self.rank, DOUBLE_RTOL)
        return loss <= perfect or loss <= self._fresh_loss

    def logdet(self) -> float:
        factor, n = self.kept.factor, self.matrix.shape[1]
        if self.sketch:
            return np.nan
        if np.isnan(factor.logdet) and not self._is_deficient and n * n <= MAX_CANDIDATE_ENTRIES:
            d = fill_zeros(factor.scales)[:, None]
            return -2 * float(np.linalg.slogdet(d * factor.F.dense())[1] - log_product(d))
        return -2 * factor.logdet

    @property
    def inverse_factor(self) -> Core:
        return Product(hermitian(self.matrix.shape[1], self._project), self.kept.factor.F)

    @cached_property
    def _has_accurate_products(self) -> bool:
        """Projecting ``F`` off a null space that has turned puts that error in ``F`` and ``Fᴴ``."""
        eps, _, _, null_scale = self._sensitivity
        loss = self.loss + (2 * eps * null_scale * self._tight.norm if null_scale else 0.0)
        return loss <= DOUBLE_RTOL or loss <= self._fresh_loss

    def whiten(self, C: Array) -> Array | None:
        if not self._has_accurate_products:
            return None
        Y = self.inverse_factor.rmatmat(C)
        if self.loss > HARMLESS:  # (I + E)^(−1/2) ≈ I − E / 2 squares the loss E
            Y = Y + departure(self.matrix, self.kept.factor.F, Y) / 2
        return Y

    def gram(self, C: Array) -> Array | None:
        if self.loss == np.inf:
            return None
        F, C = self.kept.factor.F, self._project(C)
        first = F.rmatmat(C)

        def improve(X: Array) -> tuple[Array, Array, Array]:
            Y = F.rmatmat(C + normal_residual(self.matrix, X)[0])
            return X + F.matmat(Y), norms(Y), self.matrix.roundoff / self.loss * norms(first)

        X = F.matmat(first)
        return self._project(X if self._has_accurate_products else settle(improve, X))


def _followed(old: InverseFactor, change: Change, rcond: float) -> InverseFactor:
    after, eps = change.after, change.after.roundoff
    if change.new_columns > 0:
        factor, candidates = append_columns(old, *change.products, after.scales, eps)
    elif change.new_columns and change.edit:
        factor, candidates = delete_columns(old, change.edit.indices, eps)
        factor = factor.rescaled(after.scales) if change.is_adjoint else factor
    else:
        scales = change.scales(old.scales)
        factor, candidates = update(old, change.V, *change.products, scales, eps)
    factor = verified(after, factor, candidates, rcond)
    return replace(factor, inherited=max(factor.inherited, old.nonorthogonality))
