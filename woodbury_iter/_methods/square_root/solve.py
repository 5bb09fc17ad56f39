"""Solves with an inverse factor: the corrected seminormal equations, or a Krylov method.

With ``A F`` orthonormal, the *whitened* gradient ``y = FᴴAᴴ(b − A x)`` measures the error:
``x* − x = F y``. Rounding puts noise of size ``ε (‖D x‖ + ‖D F‖ ‖r‖)`` into ``y``, which is
the column-scaled form of the promise's ``ε (κ + κ² ρ)``.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import sqrt
from typing import NamedTuple

import numpy as np

from ..._matrices.base import Matrix, normal_residual
from ..._support.linalg import Array, Map, fill_zeros, largest, log_product, nonzero, norms, probes
from ..krylov import Iterate, craig
from ..product_form import Core, Mapped, Product, ProductForm, Projected
from ..pseudoinverse import DOUBLE_RTOL, Answer, Goal, Pseudoinverse, Settings, Start, in_range
from ..refinement import Correction, refine, whitened_error
from ..restart import restart, useful_guess
from .factor import TIGHT_ENOUGH, InverseFactor
from .verification import MAX_CANDIDATE_ENTRIES, MAX_NONORTHOGONALITY

# A sketch stretches no vector by more than 2, so the whitened error is at most 4 ‖y‖.
DISTORTION = 4
# The bounds and measurements on a new factor put its loss of orthogonality below this many times
# ε κ² √rank. The root is there because probes measure the Frobenius norm.
FRESH = 30
# Rounding that is independent in n coordinates adds up to √n times this share of ε, and to at
# most this many ε. A sum of m like-signed terms, as in Aᴴb, loses √m times the third.
NOISE_SHARE, MAX_NOISE, SUM_SHARE = 1 / 10, 8.0, 1 / 20
# An unrefined solve with Aᴴ rounds in this many products.
ADJOINT_PRODUCTS = 4
# A bound on the relative error that nobody reads is not sharpened if it is below this.
HARMLESS = 1e-8


def rounding_level(matrix: Matrix, error: float) -> float:
    """Return the size of the errors in a product, given the relative ``error`` of one term."""
    return error * min(max(1.0, NOISE_SHARE * sqrt(matrix.shape[1])), MAX_NOISE)


class Step(NamedTuple):
    """The first step of refinement, with an answer if that is surely good enough."""

    X: Array
    size: Array  # ‖y‖
    answer: Answer | None = None


class Seminormal(Pseudoinverse):
    """``A⁺`` from an inverse factor of ``A``.

    The null space is normally projected out of every correction. If nonzero singular values
    were dropped, it is not quite null for ``A``: then ``truncation`` is that projection, and
    is applied to the result alone. A factor without a basis of the null space has its range in
    the row space already, and ``onto_row_space`` only serves the estimates.
    """

    def __init__(
        self,
        matrix: Matrix,
        factor: InverseFactor,
        settings: Settings,
        truncation: Map | None = None,
        onto_row_space: Map | None = None,
    ) -> None:
        self.matrix, self.settings, self.truncation = matrix, settings, truncation
        self.rank: int = factor.rank
        self.null_space, self.onto_row_space = factor.N, onto_row_space
        self.deficient = factor.rank < matrix.shape[1]
        if factor.nullity and not truncation:
            factor = replace(factor, F=ProductForm(Projected(factor.F, factor.N)))
        self.factor, self.F, self.d = factor, factor.F, factor.scales[:, None]
        self.refines = factor.nonorthogonality <= MAX_NONORTHOGONALITY
        self.eps = matrix.roundoff
        self.noise = rounding_level(matrix, max(self.eps, factor.null_residual, settings.mismatch))

    @cached_property
    def tight(self) -> InverseFactor:
        return self.factor.with_estimated_norms()

    @cached_property
    def _tilt(self) -> float:
        """The angle by which rounding may have turned the null space, and so the solution."""
        if not self.deficient or not self.rank:
            return 0.0
        z = probes(len(self.d), 1)
        z = z - self.project(z) if self.factor.nullity else z
        size = largest(norms(self.matrix.scales[:, None] * z) / nonzero(norms(z)))
        bound = self.noise * self.factor.norm * size
        return bound if bound <= HARMLESS else self.noise * self.tight.norm * size

    def _without_zero_columns(self, X: Array) -> Array:
        """A zero column has no scale against which its null vector could be accurate."""
        return X * (self.matrix.scales > 0)[:, None] if self.deficient else X

    def _is_as_new(self, nonorthogonality: float, harmless: float = DOUBLE_RTOL) -> bool:
        """Tell whether a new factor of the present matrix could have lost as much."""
        return nonorthogonality <= harmless or nonorthogonality <= self._fresh_loss

    @property
    def _has_accurate_products(self) -> bool:
        """Projecting ``F`` off a null space that has turned puts that error in ``F`` and ``Fᴴ``."""
        return self._is_as_new(self.factor.nonorthogonality + 2 * self._tilt)

    @cached_property
    def _fresh_loss(self) -> float:
        condition = self.factor.rescaled(self.matrix.scales).with_estimated_norms().scaled_norm
        return FRESH * self.eps * max(condition, 1) ** 2 * sqrt(self.rank)

    @property
    def is_fresh(self) -> bool:
        factor = self.factor
        if factor.sketched or not factor.inherited:
            return True
        in_logdet = min(FRESH * self.eps * self.rank, DOUBLE_RTOL)  # of a new, perfect factor
        return self._is_as_new(max(factor.inherited, factor.nonorthogonality), in_logdet)

    @property
    def inverse_factor(self) -> Core:
        return Mapped(self.F.shape, self._after_factor, self._before_adjoint)

    def _after_factor(self, Y: Array) -> Array:
        return self._finish(self.F.apply(Y))

    def _before_adjoint(self, X: Array) -> Array:
        return self.F.apply_adjoint(self._finish(X))

    def logdet(self) -> float:
        logdet, n = self.factor.logdet, self.rank
        if self.factor.sketched:
            return np.nan
        if np.isnan(logdet) and not self.deficient and n * n <= MAX_CANDIDATE_ENTRIES:
            d = fill_zeros(self.d)
            logdet = np.linalg.slogdet(d * self.F.dense())[1] - log_product(d)
        return -2 * float(logdet)

    def _precondition(self, C: Array) -> Array:
        return self.F.apply(self.F.apply_adjoint(C))

    def _finish(self, X: Array) -> Array:
        """``F`` may project too, but once leaves the rounding of a large part in the null space."""
        return (self.truncation or self.factor.N.project_out)(X)

    def first_step(self, start: Start, goal: Goal) -> Step:
        factor, Y = self.factor, self.F.apply_adjoint(start.gradient)
        X, size = start.X + self.F.apply(Y), norms(Y)
        if self.deficient or not self.refines:
            return Step(X, size)
        length, scaled = norms(X), norms(self.d * X)
        summed = SUM_SHARE * sqrt(self.matrix.shape[0]) * norms(start.gradient / self.d)
        error = factor.nonorthogonality * size + start.doubt + self.noise * scaled
        error += factor.scaled_norm * (self.noise * start.residual + self.eps * summed)
        relative = largest(error * factor.norm / nonzero(length))
        # Both in the user's units and in scaled ones, so that small coefficients count too.
        if relative <= goal.rtol and (error * factor.scaled_norm <= goal.rtol * scaled).all():
            goal.report(X)
            return Step(X, size, Answer(X, relative, 0))
        return Step(X, size)

    def solve(self, B: Matrix, goal: Goal) -> Answer:
        return self.solve_from(None, B, goal)

    def solve_from(self, start: Start | None, B: Matrix, goal: Goal) -> Answer:
        if not self.truncation:  # iterates that overshoot leave rounding in the null space
            answer = self._basic(B, goal, start)
            X = self._without_zero_columns(self._finish(answer.X))
            return answer._replace(X=X, error=answer.error + self._tilt)
        report = (lambda X: goal.report(self._finish(X))) if goal.watched else goal.report
        answer = self._basic(B, Goal(0.0, report, estimated=goal.estimated), start)
        X = self._without_zero_columns(self.truncation(answer.X))
        loss = largest(norms(answer.X) / nonzero(norms(X)))
        return answer._replace(X=X, error=answer.error * loss + self._tilt)

    def _basic(self, B: Matrix, goal: Goal, start: Start | None) -> Answer:
        return self._refine(B, goal, start) if self.refines else self._iterate(B.dense(), goal)

    def _refine(self, B: Matrix, goal: Goal, start: Start | None) -> Answer:
        """Repeat ``x ← x + F FᴴAᴴ(b − A x)``."""
        start = start or Start(0.0, *normal_residual(self.matrix, None, B))
        X, size, answer = self.first_step(start, goal)
        if answer:
            return answer
        goal.report(X)
        norm = scaled_norm = 0.0  # lower bounds on ‖F‖ and ‖D F‖, which the steps give for free
        scaled = residual = allowed = size
        loose = goal.rtol * (goal.rtol > self.settings.default_rtol) / (self.factor.norm or 1.0)

        def correct(X: Array) -> Correction:
            nonlocal norm, scaled_norm, scaled, residual, allowed
            gradient, residual = normal_residual(self.matrix, X, B)
            Y = self.F.apply_adjoint(gradient)
            step, size = self.F.apply(Y), norms(Y)
            X = X + step
            goal.report(X)
            norm = max(norm, largest(norms(step) / nonzero(size)))
            scaled_norm = max(scaled_norm, largest(norms(self.d * step) / nonzero(size)))
            scaled = norms(self.d * X)
            rounded = np.maximum(scaled, NOISE_SHARE * scaled_norm * residual)
            allowed = loose * norms(X)
            return Correction(X, size, np.maximum(self.eps * rounded, allowed))

        refined = refine(correct, X, size, self.factor.nonorthogonality)

        def estimate(factor: InverseFactor) -> float:
            noise = self.noise * (scaled + factor.scaled_norm * residual)
            error = whitened_error(refined, noise, allowed)
            return largest(factor.norm * error / nonzero(norms(refined.X)))

        factor = self.factor
        is_tight = (
            factor.norm <= TIGHT_ENOUGH * norm and factor.scaled_norm <= TIGHT_ENOUGH * scaled_norm
        )
        if self.deficient:  # projecting may have made the scaled norm larger, but not the norm
            is_tight, factor = False, replace(factor, scaled_norm=largest(self.d) * factor.norm)
        error = estimate(factor)
        if not (error <= max(goal.rtol, 0 if goal.estimated else HARMLESS) or is_tight):
            error = estimate(self.tight)
        return Answer(refined.X, error, refined.steps)

    def _iterate(self, B: Array, goal: Goal) -> Answer:
        def iterates_from(X: Array | None) -> Iterator[Iterate]:
            R = B if X is None else B - self.matrix.matmat(X)
            return self.settings.krylov(self.matrix, self._precondition, R)

        rule = _ForwardError(self.tight, self.eps, self.noise, goal.rtol)
        # A guess keeps its part in the null space, unless there is a basis to project off.
        has_basis = self.rank + self.factor.nullity == self.matrix.shape[1]
        start = useful_guess(self.matrix, B, goal.guess if has_basis else None, self.factor.N)
        return restart(iterates_from, rule, goal, self.settings.budget(self.matrix), start)

    def solve_adjoint(self, C: Matrix, goal: Goal) -> Answer:
        return in_range(self._solve_adjoint, C, goal, self.d)

    def _solve_adjoint(self, given: Array, goal: Goal) -> Answer:
        given = self._without_zero_columns(given)
        consistent = self._finish(given)
        if not self.deficient:
            return self._solve_consistent(consistent, 0.0, goal)
        norm, null = self.tight.norm, given
        answer = self._solve_consistent(consistent, norm * norms(given - consistent), goal)
        for _ in range(2):  # once leaves the rounding of the entries for huge columns
            null = null - (self.onto_row_space or self._finish)(null)
        # Rounding turns a null vector z by ε ‖F‖ ‖D z‖, which lets that much of it through.
        with np.errstate(over="ignore"):
            turn = self.noise * norms(norm * self.d * null)
            error = norm * largest(turn / nonzero(norms(answer.X)))
        return answer._replace(error=answer.error + error)

    def _solve_consistent(self, consistent: Array, lost: Array | float, goal: Goal) -> Answer:
        """``lost`` is the norm that the inconsistent part could have given the solution."""

        def residual(Y: Array | None) -> Array:
            return consistent if Y is None else consistent - self.matrix.rmatmat(Y)

        if not self.refines:
            rule = _AdjointError(self.tight, self.eps, self.noise, goal.rtol, lost)
            AF = Product(self.matrix, self.F)

            def iterates_from(Y: Array | None) -> Iterator[Iterate]:
                return craig(AF, None, self.F.apply_adjoint(residual(Y)))

            return restart(iterates_from, rule, goal, self.settings.budget(self.matrix))
        Y = self.matrix.matmat(self._precondition(consistent))
        goal.report(Y)
        error = (
            self.factor.nonorthogonality + ADJOINT_PRODUCTS * self.noise * self.factor.scaled_norm
        )
        if error <= goal.rtol and not self.deficient:
            return Answer(Y, error, 0)

        def correct(Y: Array) -> Correction:
            step = self.matrix.matmat(self._precondition(residual(Y)))
            Y = Y + step
            goal.report(Y)
            return Correction(Y, norms(step), self.eps * norms(Y))

        refined = refine(correct, Y, norms(Y), self.factor.nonorthogonality)
        length = norms(refined.X)
        noise = self.noise * self.tight.scaled_norm * (length + lost)
        error = largest(whitened_error(refined, noise) / nonzero(length))
        return Answer(refined.X, error, refined.steps)

    def once(self, B: Matrix) -> Answer:
        if not self.refines:
            return super().once(B)
        gradient = normal_residual(self.matrix, None, B)[0]
        return Answer(self._finish(self._precondition(gradient)), np.nan, 0)

    def once_adjoint(self, C: Matrix) -> Answer:
        if not self.refines:
            return super().once_adjoint(C)
        return Answer(self.matrix.matmat(self._precondition(self._finish(C.dense()))), np.nan, 0)

    def whiten(self, C: Matrix) -> Answer:
        if not (self.refines and self._has_accurate_products):
            return super().whiten(C)
        Y = self.F.apply_adjoint(self._finish(self._without_zero_columns(C.dense())))
        if self.factor.nonorthogonality > HARMLESS:  # (I + E)^(−1/2) ≈ I − E / 2 squares the loss E
            Y = (3 * Y + self.F.apply_adjoint(normal_residual(self.matrix, self.F.apply(Y))[0])) / 2
        return Answer(Y, np.nan, 0)

    def gram(self, C: Matrix) -> Answer:
        if not self.refines:
            return super().gram(C)
        rhs = self._finish(self._without_zero_columns(C.dense()))
        Y = self.F.apply_adjoint(rhs)
        X, size, steps = self.F.apply(Y), norms(Y), 0

        def correct(X: Array) -> Correction:
            Y = self.F.apply_adjoint(rhs + normal_residual(self.matrix, X)[0])
            return Correction(X + self.F.apply(Y), norms(Y), self.eps * size)

        if not self._has_accurate_products:
            X, _, steps = refine(correct, X, size, self.factor.nonorthogonality)
        return Answer(self._finish(X), np.nan, steps)


@dataclass(frozen=True)
class _ForwardError:
    """Stop once the whitened gradient guarantees ``rtol``, or is below the noise."""

    factor: InverseFactor
    eps: float
    noise: float
    rtol: float

    def _sizes(self, X: Array, iterate: Iterate) -> tuple[Array, Array]:
        scaled = norms(self.factor.scales[:, None] * X)
        return scaled, scaled + self.factor.scaled_norm * iterate.residual

    def converged(self, X: Array, iterate: Iterate) -> Array:
        factor, (scaled, rounded) = self.factor, self._sizes(X, iterate)
        allowed = np.minimum(norms(X) / (factor.norm or 1), scaled / (factor.scaled_norm or 1))
        target = np.maximum(self.eps / 2 * rounded, self.rtol / DISTORTION * allowed)
        return iterate.gradient <= target * (scaled > 0)  # zero would hide its relative error

    def error(self, X: Array, iterate: Iterate) -> Array:
        rounded = self._sizes(X, iterate)[1]
        return self.factor.norm * (DISTORTION * iterate.gradient + self.noise * rounded)


@dataclass(frozen=True)
class _AdjointError:
    """The same for ``Aᴴy = c``, whose whitened residual is the error in ``y``."""

    factor: InverseFactor
    eps: float
    noise: float
    rtol: float
    lost: Array | float

    def converged(self, X: Array, iterate: Iterate) -> Array:
        level = max(self.eps / 2 * self.factor.scaled_norm, self.rtol / DISTORTION)
        # Going on below the forward error makes the residual small too, which block elimination
        # relies on. A projection off a null space may leave too few digits for that.
        if not self.rtol and self.factor.rank == len(self.factor.scales):
            level = self.eps / 2
        return iterate.gradient <= level * norms(X) + self.eps / 2 * self.lost

    def error(self, X: Array, iterate: Iterate) -> Array:
        noise = self.noise * self.factor.scaled_norm * (norms(X) + self.lost)
        return DISTORTION * iterate.gradient + noise
