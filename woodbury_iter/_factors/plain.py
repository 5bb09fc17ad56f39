"""Plain iteration: conjugate gradients on ``AᴴA x = Aᴴb``, for as long as a budget allows.

This is CGLS without its vectors of length m. The paper's identity

    ÂᴴÂ = AᴴA + X Yᴴ,    X = [V, AᴴU],    Y = [ÂᴴU, V],

takes ``U`` out of the iteration too. Rounding in such a product is of the order of ``ε ‖A‖² ‖p‖``,
which would cost ε κ². So once the steps outweigh the residual, or the gradient has lost half of its
digits, they are subtracted from the residual itself and the gradient is computed afresh, as in van
der Vorst and Ye's residual replacement. All errors then stay at the ``ε ‖A‖ ‖r‖`` of CGLS. The
iterates lie in the range of ``Aᴴ``, so the limit has the least norm.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import log, sqrt

import numpy as np

from .._matrices.base import Matrix, residual
from .._matrices.cost import iteration_cost
from .._matrices.gram import GramOperator
from .._support.caching import cached_property
from .._support.linalg import (
    EPS,
    SAFE_MAX,
    SAFE_MIN,
    Array,
    dot,
    fill_zeros,
    largest,
    nonzero,
    norms,
    probes,
)
from .._support.progress import tracked
from .._support.results import CheckFailed
from .base import Correction, Factor, Goal, Settings
from .estimate import Sensitivity
from .iteration import useful_guess
from .rank_rule import damping_bounds, is_definite, suits_iteration

# The backward errors to reach, in roundoffs: just above the rounding in Aᴴr and in r.
GRADIENT_ERROR, RESIDUAL_ERROR = 16, 4
# The residual is replaced once ‖D Δx‖ is this many times ‖r‖.
REPLACE = 4
# The state is examined when the gradient has fallen by this factor, or after this many iterations.
LOOK_REDUCTION, LOOK_ITERATIONS = 10, 8
# The rate of convergence so far predicts the iterations that remain. The prediction is believed
# only to within this factor of the iterations done, which bounds the loss if it is wrong.
TRUST = 4


@dataclass(frozen=True)
class Budget:
    """How long to iterate. Costs are in the units of `Matrix.entries`."""

    is_cheaper: Callable[[float], bool]  # whether the next method costs less than the argument
    source: Matrix | None = None  # a stored matrix that is expected to serve
    solves: int = 1  # this many solves


def can_iterate(matrix: Matrix, settings: Settings) -> bool:
    """Tell whether the method applies. It can neither drop singular values nor scale columns."""
    in_range = SAFE_MIN**0.5 < largest(matrix.scales) < SAFE_MAX**0.5
    return in_range and not settings.truncates(matrix) and suits_iteration(matrix)


class _Run:
    """The iteration for one right-hand side, with ``x = base + dx`` and ``g = Aᴴ(r − A dx)``."""

    def __init__(self, inverse: PlainIteration, b: Array, guess: Array | None) -> None:
        self.A, self.d = inverse.matrix, fill_zeros(inverse.matrix.scales)[:, None]
        self.size, self.eps = largest(self.d), max(self.A.roundoff, inverse.settings.mismatch)
        self.base = np.zeros((self.A.shape[1], 1)) if guess is None else guess
        self.r = residual(self.A, guess, b)
        self._take_gradient()
        self.p = self.g.copy()
        self.count, self.squared_norm, self.squared_inverse = 0, 0.0, 0.0
        # The few steps from a guess show little of ‖A⁺‖.
        self.least_inverse = 0.0 if guess is None else damping_bounds(self.A)[0]
        self.history = [(0, self.gamma)]
        self.norms: list[tuple[float, float]] = []  # ‖r‖² and ‖g‖² after each step

    def _take_gradient(self) -> None:
        self.g = self.A.rmatmat(self.r)
        self.dx = np.zeros_like(self.g)
        self.gamma, self.rho = dot(self.g, self.g), dot(self.r, self.r)  # ‖g‖² and ‖r − A dx‖²
        self.half_digits = EPS * self.gamma

    @property
    def x(self) -> Array:
        return self.base + self.dx

    def step(self, gram: Callable[[Array], Array]) -> None:
        q = gram(self.p)
        curvature, length = dot(self.p, q), dot(self.p, self.p)
        if not curvature > 0:
            raise CheckFailed("conjugate gradients have broken down")
        alpha = self.gamma / curvature
        self.dx += alpha * self.p
        q *= alpha
        self.g -= q
        previous, self.gamma = self.gamma, dot(self.g, self.g)
        self.rho -= alpha * previous
        self.p *= self.gamma / previous
        self.p += self.g
        self.count += 1
        self.squared_norm = max(self.squared_norm, curvature / length)
        self.squared_inverse += length / curvature  # the trace of the inverse Lanczos matrix
        self.norms.append((max(self.rho, 0), self.gamma))
        self.A.count(1)

    def is_due(self) -> bool:
        count, gamma = self.history[-1]
        near = self.gamma <= (GRADIENT_ERROR * self.eps * self.size) ** 2 * self.rho
        return (
            near or self.gamma * LOOK_REDUCTION**2 < gamma or self.count >= count + LOOK_ITERATIONS
        )

    def replace_residual(self) -> None:
        """No step can remove the rounding that ``g`` gathers in the null space, but this does."""
        scaled = self.d * self.dx
        if dot(scaled, scaled) > REPLACE**2 * self.rho or self.gamma < self.half_digits:
            self.p -= self.g
            self.base, self.r = self.x, residual(self.A, self.dx, self.r)
            self._take_gradient()
            self.p += self.g

    def backward_error(self) -> float:
        """Return it with the columns scaled, as a multiple of its target."""
        gradient, scaled, r = self.g / self.d, self.d * self.x, sqrt(max(self.rho, 0))
        if self.gamma == 0 or r == 0:
            return 0.0
        consistent = r / (RESIDUAL_ERROR * sqrt(dot(scaled, scaled)) or EPS * r)
        return min(sqrt(dot(gradient, gradient)) / (GRADIENT_ERROR * r), consistent) / self.eps

    def unresolved(self, least_inverse: float) -> float:
        """Bound the error by the gradient, taking for ``‖A⁺‖`` at least what the steps have met."""
        inverse = max(sqrt(self.squared_inverse), least_inverse)
        return inverse * min(sqrt(max(self.rho, 0)), inverse * sqrt(self.gamma))

    def summary(self) -> tuple[float, float, float, float, list[tuple[float, float]]]:
        """Return ``‖A⁺‖`` and ``‖A‖`` as met, ``‖r‖``, the unresolved error, and the `norms`."""
        inverse = max(sqrt(self.squared_inverse), self.least_inverse)
        size, left = max(sqrt(self.squared_norm), self.size), sqrt(max(self.rho, 0))
        return inverse, size, left, self.unresolved(inverse), self.norms

    def remaining(self, backward_error: float) -> float:
        """Predict the iterations to come, from the rate over the second half of those done."""
        count, gamma = next(each for each in self.history[::-1] if 2 * each[0] <= self.count)
        rate = log(gamma / self.gamma) / 2 / (self.count - count)
        predicted = log(backward_error) / rate if rate > 0 else np.inf
        return min(max(predicted, self.count / TRUST), TRUST * self.count)


@dataclass(frozen=True, eq=False)
class PlainIteration(Factor):
    """``A⁺`` without a preconditioner. A solve fails its check once the next method is cheaper."""

    budget: Budget

    @property
    def uses_scales(self) -> bool:
        return False

    @cached_property
    def _gram(self) -> GramOperator:
        return GramOperator(self.matrix)

    def _iterate(self, run: _Run, goal: Goal, solves: int, accuracy: float = 1.0) -> None:
        """Stop at ``accuracy`` times the backward error that is otherwise the target."""
        # Only damping rules out a small singular value that the iterates have yet to meet.
        bound, each = damping_bounds(self.matrix)[0], iteration_cost(self.matrix)
        loose = self.settings.loosened(goal.rtol) if bound else 0.0
        uses = solves * (self.budget.solves if self._gram.stored is self.budget.source else 1)
        formed = uses * LOOK_ITERATIONS * each > self._gram.break_even
        gram, error = self._gram.product(formed), run.backward_error()
        for _ in tracked(range(self.settings.budget(self.matrix)), "iterations", counted=False):
            if error <= accuracy:
                return
            run.step(gram)
            if goal.is_watched:
                goal.report(run.x)
            if not run.is_due():
                continue
            run.replace_residual()
            if (error := run.backward_error()) <= accuracy:
                return
            if loose and run.unresolved(bound) <= loose / 2 * norms(run.x)[0]:
                run.least_inverse = bound
                return
            if run.squared_norm * run.squared_inverse * run.eps > 1:  # ε κ² leaves no digit
                raise CheckFailed("the matrix is too ill-conditioned for plain iteration")
            if run.count >= LOOK_ITERATIONS:
                cost = run.remaining(error) * each
                if self.budget.is_cheaper(solves * cost):
                    break
                if not formed and (formed := uses * cost > self._gram.break_even):
                    gram = self._gram.product(formed)
            run.history.append((run.count, run.gamma))
        raise CheckFailed("plain iteration converges too slowly")

    def converges(self, solves: int) -> bool:
        """Tell from the first third of the digits whether iteration pays for so many solves."""
        run = _Run(self, probes(self.matrix.shape[0], 1, seed=12), None)
        try:
            self._iterate(run, Goal(), solves, accuracy=run.eps ** (-2 / 3))
        except CheckFailed:
            return False
        return True

    def correction(self, B: Matrix, X: Array | None, goal: Goal) -> Correction:
        """One run is final, since it replaces its own residual."""
        b, (n, k), units = B.dense(), (self.matrix.shape[1], B.shape[1]), nonzero(B.scales)
        if X is None and is_definite(self.matrix, self.settings.rcond):
            # Only damping shows that a guess has no part in the null space.
            X = useful_guess(self.matrix, b, goal.guess)
        result, runs = np.zeros((n, k), np.result_type(b, self.matrix.dtype)), []
        for j, unit in enumerate(units.tolist()):

            def report(x: Array, j: int = j, unit: float = unit) -> None:
                result[:, j] = unit * x[:, 0]
                goal.report(result.copy())

            start = None if X is None else X[:, [j]] / unit
            run = _Run(self, np.ascontiguousarray(b[:, [j]]) / unit, start)
            self._iterate(run, goal._replace(report=report), k - j)
            result[:, j] = unit * run.x[:, 0]
            runs.append(run.summary())
        norm, size, left, unresolved, histories = zip(*runs, strict=True)
        iterations = max(map(len, histories))
        if goal.record and iterations:  # a column that has converged stays as it is
            padded = [
                each + (each[-1:] or [(0, 0)]) * (iterations - len(each)) for each in histories
            ]
            for r, g in np.sqrt(np.transpose(padded, (1, 2, 0))) * units:
                goal.record(r, g)
        known = Sensitivity.unscaled(REPLACE * run.eps, max(norm), max(size))
        return Correction(
            result, np.zeros(k), 0.0, units * left, known, units * unresolved, iterations
        )

    @cached_property
    def _adjoint(self) -> PlainIteration:
        return replace(self, matrix=self.matrix.adjoint())

    def adjoint_correction(self, C: Matrix, Y: Array | None, goal: Goal) -> Correction:
        return self._adjoint.correction(C, Y, goal)
