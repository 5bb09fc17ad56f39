"""Solves without a factor or sketch: LSQR or LSMR, to a backward error of order ε.

Without a preconditioner the iterates stay in the range of ``Aᴴ``, so the limit has the least norm.
With one they do not, so the first solve looks for null vectors to project out.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._matrices.base import Matrix, normal_residual, residual
from .._matrices.change import Change
from .._matrices.stacked import WithDamping
from .._support.caching import cached_property
from .._support.linalg import EPS, Array, Map, fill_zeros, largest, nonzero, norms, probes
from .._support.results import CheckFailed, OutOfIterations
from .balanced import Balanced
from .base import Correction, Factor, Goal
from .estimate import Sensitivity
from .iteration import as_correction, run, useful_guess
from .krylov import Iterate, craig, lsqr
from .probing import RECOVERED, find_null_space, still_null, zero_columns
from .product_form import ProductForm
from .rank_rule import damping_bounds, hides_damping, is_definite, noise_level
from .refinement import NOISE_SLACK

# The backward error to reach, in roundoffs: just above the noise in Aᴴr. Going below it
# would let a singular problem start to resolve its null space.
BACKWARD_ERROR = 2
# With a loosened rtol, the backward error to reach as well, as a share of it.
LOOSE_SHARE = 1e-3
# The factor by which a heuristic estimate must clear its threshold.
ESTIMATE_MARGIN = 10
# An update that rescales a column by more than 1 / √ε cannot be balanced away.
MAX_RESCALING = 1e8
# How often a change and its solve apply the preconditioner.
APPLICATIONS = 60
# Each null vector costs three solves. Beyond this many, or a block of this many entries, it is
# cheaper not to precondition.
MIN_PROBES, PROBE_ENTRIES = 24, 2**15
# Damping that bounds the scaled condition number by this stands in for a search. The estimate
# takes that bound, and so may be ε times its square.
WELL_DAMPED = 1e4
# The rate of convergence is judged after this share of the iterations that are allowed.
FIRST_LOOK = 1 / 8


class _Found(NamedTuple):
    """The null space, and the ``‖A⁺‖`` and ``‖D A⁺‖`` that the search for it has met."""

    N: ProductForm
    norm: float = 0.0
    scaled_norm: float = 0.0


class BackwardError:
    """Stop when ``‖r‖ ≤ ε s ‖x‖`` or ``‖Aᴴr‖ ≤ ε s ‖r‖``, in scaled units if preconditioned.

    The rule learns ``s`` and the least singular value from the iterates that it sees. A loosened
    ``rtol`` counts only if that value was ``found`` before, since the iterates may meet it late.
    """

    def __init__(self, factor: Iterative, found: _Found, rtol: float = 0.0) -> None:
        matrix, settings = self.matrix, self.settings = factor.matrix, factor.settings
        self.is_scaled, self.found, self.length = factor.uses_scales, found, 0.0
        self.d = fill_zeros(matrix.scales)[:, None] if self.is_scaled else 1.0
        self.eps = BACKWARD_ERROR * max(settings.eps, matrix.roundoff)
        self.cut = max(settings.rcond, settings.floor_for(matrix))
        self.is_definite = is_definite(matrix, settings.rcond)
        self.rtol = settings.loosened(rtol) if found.norm else 0.0
        self.s = 1.0 if self.is_scaled else sum(term.size for term in matrix.split()[1])
        self.norm = self.scaled_norm = 0.0  # lower bounds on 1 / σ_min

    def gradient(self, iterate: Iterate) -> Array:
        if not self.is_scaled:
            return iterate.gradient
        return np.abs(iterate.weight) * norms(self.found.N.project_out(iterate.p) / self.d)

    def _learn(self, iterate: Iterate) -> None:
        self.norm = max(self.norm, largest(norms(iterate.d)))
        if self.is_scaled:
            self.scaled_norm = max(self.scaled_norm, largest(norms(self.d * iterate.d)))
        else:
            self.s, self.scaled_norm = max(self.s, largest(iterate.gain)), self.norm
        if self.scaled_norm * self.s * self.cut > 1:
            raise CheckFailed("a singular value is below rcond, and iteration cannot drop it")

    def forward(self, X: Array, iterate: Iterate) -> Array:
        self._learn(iterate)
        r, g = iterate.residual, self.gradient(iterate)
        length = np.maximum(norms(self.d * X if self.is_scaled else X), self.length)
        # Heavy damping makes the first gradient tiny, though the solution is not zero.
        reach = r * (length > 0) if self.is_definite else r

        def within(eps: float) -> Array:
            return (r <= eps * self.s * length) | (g <= eps * self.s * reach)

        if not self.rtol:
            return within(self.eps)
        is_close = self.unresolved(r, g) <= self.rtol / ESTIMATE_MARGIN * norms(X)
        return within(self.eps) | (within(self.rtol * LOOSE_SHARE) & is_close)

    def adjoint(self, Y: Array, iterate: Iterate) -> Array:
        """Stop when ``‖c − Aᴴy‖ ≤ ε s ‖y‖``."""
        self._learn(iterate)
        eps = max(self.eps, self.rtol * LOOSE_SHARE / max(self.sensitivity.scaled_norm, 1))
        return self.gradient(iterate) <= eps * norms(Y)

    @property
    def sensitivity(self) -> Sensitivity:
        eps, norm = max(self.eps, self.settings.mismatch), max(self.norm, self.found.norm)
        if not self.is_scaled:
            return Sensitivity.unscaled(eps, norm, self.s)
        N, null_scale = self.found.N, 0.0
        if N.shape[1]:  # a null vector found by iteration may be less null than rounding allows
            z = N.matmat(probes(N.shape[1], 1))
            sizes = norms(self.matrix.scales[:, None] * z), norms(self.matrix.matmat(z)) / eps
            null_scale = largest(np.maximum(*sizes) / norms(z))
        return Sensitivity(eps, norm, max(self.scaled_norm, self.found.scaled_norm), null_scale)

    def unresolved(self, residual: Array, gradient: Array) -> Array:
        norm = max(self.norm, self.found.norm)
        scaled_norm = max(self.scaled_norm, self.found.scaled_norm) if self.is_scaled else norm
        return norm * np.minimum(residual, scaled_norm * gradient)

    def verify(self, gradient: Array, size: Array) -> None:
        """Check the true gradient: with a wildly wrong ``M``, the recurrences can be fooled."""
        level = max(NOISE_SLACK * max(self.eps, self.settings.mismatch), self.rtol)
        allowed = level * self.matrix.scaled_norm_bound * size
        if not (norms(self.found.N.project_out(gradient) / self.d) <= allowed).all():
            raise CheckFailed("the preconditioned iteration stopped short of the solution")


@dataclass(frozen=True, eq=False)
class Iterative(Factor):
    """A preconditioner ``M ≈ (AᴴA)⁻¹`` that changes are balanced into, or none at all."""

    M: Balanced | None = None
    is_given: bool = False  # by the user, so that it may be singular and cannot be built again
    patience: int | None = None  # the iterations in which M should recover a random vector
    earlier: Factor | None = None  # of a like matrix, whose null vectors are tried first

    def follow(self, change: Change) -> Iterative:
        if self.M is None:
            return replace(self, matrix=change.after)
        if change.new_columns:
            raise CheckFailed("the preconditioner is for another number of columns")
        before, after = self.matrix.scales, change.after.scales
        growth = after[(before > 0) & (after > 0)] / before[(before > 0) & (after > 0)]
        if ((growth > MAX_RESCALING) | (growth < 1 / MAX_RESCALING)).any():
            raise CheckFailed("the preconditioner is for columns of very different sizes")
        V, d = change.V, fill_zeros(after)[:, None]
        further = V / d / d if self.is_given else V[:, :0]
        M = self.M.updated(change.after, np.hstack([V, change.products[0]]), further)
        return replace(self, matrix=change.after, M=M, earlier=self.earlier or self)

    def damped(self, damp: Array | float) -> Factor:
        if not self.is_given:
            return super().damped(damp)
        return replace(self, matrix=WithDamping(self.matrix, damp), earlier=None)

    @property
    def update_cost(self) -> float:
        return APPLICATIONS * 4 * self.M.width * self.matrix.shape[1] if self.M else 0.0

    @property
    def uses_scales(self) -> bool:
        return self.M is not None

    @property
    def null_space(self) -> ProductForm | None:
        return self._found.N if self.M else None

    @property
    def preconditioner(self) -> Map | None:
        if self.M is None or self.settings.gtol is not None:
            return self.M
        return partial(_off_null_space, self.M, self._found.N)

    @cached_property
    def _found(self) -> _Found:
        matrix, n = self.matrix, self.matrix.shape[1]
        norm, scaled_norm = damping_bounds(matrix)
        N = zero_columns(matrix) if self.M else ProductForm.of(np.zeros((n, 0)))
        if self.M is None:
            return _Found(N)
        if 0 < scaled_norm <= WELL_DAMPED and not self.patience:
            return _Found(N, norm, scaled_norm)
        rcond, most = (
            max(self.settings.cut, noise_level(matrix)),
            max(MIN_PROBES, PROBE_ENTRIES // n),
        )
        with suppress(CheckFailed, OutOfIterations):
            if self.earlier and (old := self.earlier.null_space) and 0 < old.shape[1] <= most:
                N = still_null(matrix, N, old.dense(), noise_level(matrix))
        rules: list[BackwardError] = []
        N = find_null_space(matrix, partial(self._recover, rules), N, rcond, most)
        # A good preconditioner ends a solve before its iterates show the least singular value.
        d = fill_zeros(matrix.scales)[:, None]
        z = _off_null_space(self.M, N, d * probes(n, 1))
        z = z / nonzero(norms(matrix.matmat(z)))
        met = [(rule.norm, rule.scaled_norm) for rule in rules if rule.found.N is N]
        return _Found(
            N, *np.max([*met, (largest(norms(z)), largest(norms(d * z)))], axis=0).tolist()
        )

    def _recover(self, rules: list[BackwardError], Z: Array, N: ProductForm) -> Array:
        """Solve ``A X = A Z`` off the null vectors ``N``, and keep the rule that has watched it."""
        assert self.M is not None
        matrix, rule, gradients = self.matrix, BackwardError(self, _Found(N)), []
        rule.length = largest(norms(rule.d * Z))
        rules.append(rule)

        def has_converged(X: Array, iterate: Iterate) -> Array:
            done = rule.forward(X, iterate) | (norms(rule.d * (X - Z)) <= RECOVERED)
            gradients.append(largest(iterate.gradient))
            share = (len(gradients) - 1) / (self.patience or np.inf)
            is_late = share >= FIRST_LOOK and gradients[-1] > RECOVERED**share * gradients[0]
            if is_late and not done.all():
                raise CheckFailed("the preconditioner is too far from the inverse of A.H @ A")
            return done

        iterates = lsqr(matrix, partial(_off_null_space, self.M, N), matrix.matmat(Z))
        return run(matrix, iterates, None, has_converged, Goal(), self.settings.budget(matrix)).X

    @cached_property
    def _probed_norm(self) -> float:
        """A random right-hand side has a share in every singular vector, so a solve meets all."""
        matrix, rule = self.matrix, BackwardError(self, self._found)
        iterates = lsqr(matrix, None, probes(matrix.shape[0], 1, seed=5))
        with suppress(OutOfIterations):
            run(matrix, iterates, None, rule.forward, Goal(), self.settings.budget(matrix))
        return rule.norm

    def correction(self, B: Matrix, X: Array | None, goal: Goal) -> Correction:
        matrix, b, found, start = self.matrix, B.dense(), self._found, X
        # Without a search for the null space, only damping shows that a guess has no part in it.
        if X is None and (self.M or is_definite(matrix, self.settings.rcond)):
            start = useful_guess(matrix, b, goal.guess, found.N)
        if not self.M and (goal.guess is not None or self.settings.loosened(goal.rtol)):
            found = _Found(found.N, damping_bounds(matrix)[0])  # few steps show little of σ
        rule = BackwardError(self, found, goal.rtol)
        iterates = self.settings.krylov(matrix, self.preconditioner, residual(matrix, start, b))
        budget = self.settings.budget(matrix)
        result = run(matrix, iterates, start, rule.forward, goal, budget, rule.gradient)
        # Singular values are to be expected whose squares are lost in rounding.
        may_overlook = rule.norm * rule.s * EPS**0.5 > 1 or hides_damping(matrix, rule.eps)
        if not self.M and may_overlook:
            rule.found = _Found(found.N, max(found.norm, self._probed_norm))
        unresolved = rule.unresolved(result.residual, result.gradient)
        if self.M:  # iterates that overshoot leave rounding errors in the null space
            result = result._replace(X=found.N.project_out(result.X) * (matrix.scales > 0)[:, None])
        if X is not None and self.M:
            gradient, size = normal_residual(matrix, result.X, B)
            rule.verify(gradient, size + norms(rule.d * result.X))
        elif X is not None and self.settings.may_truncate:
            unresolved = np.maximum(unresolved, _unseen(matrix, B, result.X, rule.sensitivity.eps))
        return as_correction(result, X, rule.sensitivity, unresolved)

    @cached_property
    def _adjoint(self) -> Iterative:
        return Iterative(
            self.matrix.adjoint(), replace(self.settings, may_truncate=False), self.name
        )

    def adjoint_correction(self, C: Matrix, Y: Array | None, goal: Goal) -> Correction:
        if not self.M:
            return self._adjoint.correction(C, Y, goal)
        matrix, rule = self.matrix, BackwardError(self, self._found, goal.rtol)
        given = C.dense() * (matrix.scales > 0)[:, None]
        c = self._found.N.project_out(given)
        c = c * (norms(c) > EPS * norms(given))  # of a null vector, only rounding is left
        iterates = craig(matrix, self.preconditioner, residual(matrix, Y, c, is_adjoint=True))
        budget = self.settings.budget(matrix)
        result = run(matrix, iterates, Y, rule.adjoint, goal, budget, rule.gradient)
        if Y is not None:
            rule.verify(residual(matrix, result.X, c, is_adjoint=True), norms(result.X))
        known, result = rule.sensitivity, result._replace(residual=norms(given - c))
        return as_correction(result, Y, known, known.scaled_norm * result.gradient)


def _off_null_space(M: Map, N: ProductForm, C: Array) -> Array:
    return N.project_out(M(N.project_out(C)))


def _unseen(matrix: Matrix, B: Matrix, X: Array, eps: float) -> Array:
    """Return a Jacobi step with its rounding: what unscaled iteration misses in small columns."""
    d, (gradient, left) = fill_zeros(matrix.scales)[:, None], normal_residual(matrix, X, B)
    with np.errstate(over="ignore"):
        return ESTIMATE_MARGIN * norms(gradient / d / d) + eps * (left + norms(d * X)) / d.min()
