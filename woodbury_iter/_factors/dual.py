"""The dual form: least squares with ``[A; D]`` for a wide ``A`` and ``D = diag(damp)``.

With ``δ`` the largest damping and ``B = δ A D⁻¹``, the solution for ``[b; c]`` is
``x = D⁻¹(c + δ z₁)``, where ``z`` is the least-norm solution of ``[B, δI] z = b − A D⁻¹c``. The
adjoint ``[Bᴴ; δI]`` is again a damped matrix, with m columns.

A column with little or no damping, such as an intercept, would dominate ``B``. Such columns are
left out of it, and their unknowns are found by block elimination. For the stack ``[S, C]`` with
those columns in ``C``, put ``Y = S⁺C`` and ``Z = C − S Y``. The unknowns of ``C`` are then
``w = Z⁺b``, and the others are ``S⁺b − Y w``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._matrices.base import Matrix, residual, selector
from .._matrices.change import Change
from .._matrices.proxies import Adjoint, Surrogate
from .._matrices.stacked import WithDamping
from .._matrices.stored import Dense
from .._matrices.updated import LowRank
from .._support import memory
from .._support.caching import cached_property
from .._support.linalg import Array, adjoint, largest, log_product, norms, probes
from .._support.results import CheckFailed
from .base import Correction, Factor, Goal
from .estimate import Sensitivity
from .krylov import Iterate
from .maps import Core, Product, Stored, hermitian, over, transposed
from .product_form import ProductForm
from .qr import factor_by_qr
from .refinement import Answer, refine
from .truncation import Kept, apply_rank_rule
from .verification import MAX_NONORTHOGONALITY, NORM_PROBES, norm_from
from .wide import check_left_null_space

# The dual form loses the square of the factor by which a column's damping falls short of the
# others'. It loses once the factor by which a column dominates B. Beyond these, three or four
# digits, the column is eliminated.
SHORTFALL, DOMINANCE = 30, 1e4
# The most entries in the dense block of the eliminated columns: 256 MB.
ELIMINATED_ENTRIES = 2**25


class Weights(NamedTuple):
    """``B = A diag(weights)``. The weight of an eliminated column is 0, and None stands for 1.

    The form is for wide matrices only: it gives ``(AᴴA + D²)⁻¹`` with errors of ``ε / δ²``.
    """

    delta: float
    weights: Array | None

    @classmethod
    def of(cls, matrix: Matrix, damp: Array | float) -> Weights | None:
        """Return None if too many columns would have to be eliminated.

        Each column is compared with the one that ranks just after the first m.
        """
        m, n = matrix.shape
        d, k = np.broadcast_to(damp, n), min(m, n - 1)
        if m == 0 or (least := np.partition(d, k)[k]) == 0:
            return None
        light = d < least / SHORTFALL
        with np.errstate(over="ignore"):
            sizes = matrix.scales / np.where(light, np.inf, d)
            light |= sizes / DOMINANCE > max(-np.partition(-sizes, k)[k], 1.0)
        if light.all() or np.count_nonzero(light) * (m + n) > ELIMINATED_ENTRIES:
            return None
        if not (light.any() or isinstance(damp, np.ndarray)):
            return cls(damp, None)
        delta = largest(d[~light])
        return cls(delta, delta / np.where(light, np.inf, d))

    def weigh(self, matrix: Matrix, axis: int) -> Matrix:
        """Multiply the rows (axis 0) or columns (axis 1) of a matrix by the weights."""
        if self.weights is None:
            return matrix
        n = len(self.weights)
        return matrix.select(axis, selector(np.arange(n), n, self.weights))

    def tall(self, matrix: Matrix) -> Matrix:
        """Return ``Bᴴ``."""
        return Adjoint(self.weigh(matrix, 1))

    def follow(self, change: Change) -> Change:
        """Turn a change of ``A`` into that of ``Bᴴ``."""
        change = change.adjoint()
        if self.weights is None:
            return change
        if change.edits_rows:
            raise CheckFailed("a wide matrix with unequal damping needs a new factor")
        before, after = (self.tall(each.adjoint()) for each in (change.before, change.after))
        updates = tuple(LowRank(self.weigh(term.U, 0), term.V) for term in change.terms)
        return replace(change, before=before, after=after, updates=updates)


class _Eliminated(NamedTuple):
    """``W`` holds ``−Y`` above the identity, times an inverse factor of ``Z``."""

    W: Array
    image: Array  # the orthonormal [S, C] W
    null: Array  # an orthonormal basis of the null space, which lies in the columns of C
    logdet: float  # of ZᴴZ
    has_gap: bool = True


@dataclass(frozen=True, eq=False)
class Dual(Factor):
    """``[A; D]⁺``, given the ``tall`` factor of ``[Bᴴ; δI]``."""

    matrix: WithDamping
    weights: Weights
    tall: Factor
    is_adjoint = True

    def follow(self, change: Change) -> Dual:
        """Take a change of ``A`` itself, without the rows of damping."""
        (delta, weights), given = self.weights, self.matrix.damp
        damp = change.damping(delta if weights is None else given)
        now = Weights.of(change.after, damp)  # type: ignore[arg-type]
        if now is None or not np.array_equal(np.asarray(now.weights), np.asarray(weights)):
            raise CheckFailed("the dual form has to eliminate other columns")
        tall = self.tall.follow(self.weights.follow(change).damped(delta))
        return replace(self, matrix=WithDamping(change.after, damp), tall=tall)  # type: ignore[arg-type]

    @cached_property
    def _columns(self) -> Array:
        """The columns that are eliminated."""
        weights = self.weights.weights
        return np.zeros(0, int) if weights is None else np.flatnonzero(weights == 0)

    @cached_property
    def _rest(self) -> WithDamping:
        """``S``, in which the columns of ``C`` have the damping ``δ`` and nothing else."""
        check_left_null_space(self.weights.weigh(self.matrix.top, 1), self.tall)
        if not len(self._columns):
            return self.matrix
        n = self.matrix.shape[1]
        is_kept = ~np.isin(np.arange(n), self._columns)
        A = self.matrix.top.select(1, selector(np.arange(n), n, 1.0 * is_kept))
        return WithDamping(A, np.where(is_kept, self.matrix.damp, self.weights.delta))

    def _solve_rest(self, R: Array, goal: Goal) -> Answer:
        """Return ``S⁺R``. The dual unknowns are refined, since ``x`` alone could not be."""
        S, delta, n = self._rest, self.weights.delta, self.matrix.shape[1]
        A, d = S.top, S.damp[:, None]
        base = R[S.m :] / d
        base[self._columns] = 0

        def unknowns(Z: Array) -> Array:
            return base + delta / d * Z[:n]

        def measure(Z: Array, iterate: Iterate) -> tuple[Array, Array]:
            left = np.hypot(norms(iterate.p + delta * Z[n:]), delta * norms(Z[:n]))
            return left, norms(A.rmatmat(iterate.p))

        b = residual(A, base if base.any() else None, R[: S.m])
        inner = Goal(0.0, lambda Z: goal.report(unknowns(Z)), goal.is_watched, goal.record, measure)
        answer = refine(self.tall, Dense(b), inner, is_adjoint=True)
        return answer._replace(X=unknowns(answer.X))

    def _solve_rest_adjoint(self, C: Array) -> Answer:
        S = self._rest
        h = C / S.damp[:, None]
        h[self._columns] = 0
        padded = np.pad(self.weights.delta * h, ((0, S.m), (0, 0)))
        answer = refine(self.tall, Dense(padded), Goal())
        below = h - S.top.rmatmat(answer.X) / S.damp[:, None]
        return answer._replace(X=np.concatenate([answer.X, below]))

    @cached_property
    def _eliminated(self) -> _Eliminated:
        system, columns, (m, n) = self.matrix, self._columns, self._rest.shape
        if not len(columns):
            return _Eliminated(np.zeros((n, 0)), np.zeros((m, 0)), np.zeros((n, 0)), 0.0)
        C = system.columns(columns)
        W = -self._solve_rest(C, Goal()).X
        W[columns, np.arange(len(columns))] = 1
        settings = replace(self.settings, floor=self.settings.floor_for(system))
        original = system.select(1, selector(columns, n))  # which has the scales

        def factorize(block: Array) -> Kept:
            matrix = Surrogate(Dense(block), original)
            return apply_rank_rule(matrix, factor_by_qr(matrix, settings.rcond), settings)

        # Only C can have null vectors. The rounding errors in Z could hide one, or pose as one.
        alone = factorize(C)
        reduced = factorize(adjoint(alone.project(adjoint(system.matmat(W)))))
        W = W @ reduced.project(reduced.factor.F.dense())
        image = system.matmat(W)
        # Refinement gains as much in a step as Z is orthogonal to S.
        overlap = self._solve_rest(image @ probes(W.shape[1], NORM_PROBES), Goal()).X
        is_orthogonal = norm_from(system.matmat(overlap)) <= MAX_NONORTHOGONALITY
        if reduced.factor.rank != alone.factor.rank or not is_orthogonal:
            raise CheckFailed("the damping is below the rounding errors of block elimination")
        null = selector(columns, n).T @ alone.factor.N.dense()
        return _Eliminated(W, image, null, -2 * reduced.factor.logdet, reduced.has_gap)

    def _as_correction(self, X: Array, step: Array, left: Array, inner: Answer) -> Correction:
        """Block elimination is not stable by itself, so only a solve without it is final."""
        assert inner.last is not None
        loss = largest(self.weights.delta / self._rest.damp)
        size = norms(step) * bool(len(self._columns))
        unresolved = loss * (inner.remainder + inner.last.unresolved)
        known = self._widened(inner.last.sensitivity)
        iterations = None if inner.last.iterations is None else inner.iterations
        return Correction(X, size, float(X is step), left, known, unresolved, iterations)

    def _widened(self, tall: Sensitivity) -> Sensitivity:
        """The dual form is as sensitive as a wide matrix, and ``Z`` adds its own part."""
        (W, _, null, _, _), d = self._eliminated, self.matrix.scales[:, None]
        weights, size = self.weights.delta / self._rest.damp, largest(self.tall.scales)
        norm = largest(weights) * tall.norm + largest(norms(W))
        scaled_norm = max(size * tall.norm, 1.0) + largest(norms(d * W))
        return Sensitivity(tall.eps, norm, scaled_norm, size + largest(norms(d * null)))

    def sharpened(self, sensitivity: Sensitivity) -> Sensitivity:
        if self.tall.rank is None:
            return sensitivity
        return self._widened(self.tall.sharpened(sensitivity))

    def correction(self, B: Matrix, X: Array | None, goal: Goal) -> Correction:
        R, (W, image, *_) = residual(self.matrix, X, B.dense()), self._eliminated
        first = self._solve_rest(R, Goal() if W.size else goal)
        R = residual(self.matrix, first.X, R)
        along = adjoint(image) @ R
        step = first.X + W @ along
        result = step if X is None else X + step
        if W.size:
            goal.report(result)
        return self._as_correction(result, step, norms(R - image @ along), first)

    def adjoint_correction(self, C: Matrix, Y: Array | None, goal: Goal) -> Correction:
        R, (W, image, null, *_) = residual(self.matrix, Y, C.dense(), True), self._eliminated
        first = self._solve_rest_adjoint(R)
        step = first.X + image @ (adjoint(W) @ R)
        result = step if Y is None else Y + step
        return self._as_correction(result, step, norms(adjoint(null) @ R), first)

    @property
    def update_cost(self) -> float:
        return self.tall.update_cost

    @property
    def rank(self) -> int:
        """A left null vector that the dual matrix drops does not reach ``x``."""
        return self.matrix.shape[1] - self._eliminated.null.shape[1]

    @property
    def has_gap(self) -> bool:
        return self._eliminated.has_gap and self.tall.has_gap

    @property
    def null_space(self) -> ProductForm:
        return ProductForm.of(self._eliminated.null)

    @property
    def is_fresh(self) -> bool:
        """Once appended rows have made ``A`` tall, the dual matrix is the worse conditioned."""
        return self.matrix.m <= self.matrix.shape[1] and self.tall.is_fresh

    def logdet(self) -> float:
        """A direction that the dual matrix has dropped has the singular value ``δ``."""
        damp, delta = np.delete(self._rest.damp, self._columns), self.weights.delta
        kept = self.tall.find_rank() or 0  # without a rank there is no determinant either
        scaling = 2 * (log_product(damp) - kept * np.log(delta))
        return float(self.tall.logdet() + scaling + self._eliminated.logdet)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """The eigenpairs of ``(I + CᴴC)^(−1/2)``, for ``C = A D⁻¹``; other eigenvalues are 1."""
        A, d = self._rest.top, self._rest.damp[:, None]
        size = 48 * A.shape[0] * A.shape[1]
        memory.require(size, "inverse_factor of a wide A", "use P.preconditioner")
        V, sigma, _ = np.linalg.svd(A.adjoint().dense() / d, full_matrices=False)
        return V, 1 / np.hypot(1, sigma)[:, None]

    def _inverse_root(self, Y: Array) -> Array:
        V, values = self._spectrum
        along = adjoint(V) @ Y
        rest = Y - V @ along
        rest -= V @ (adjoint(V) @ rest)  # C would magnify what rounding has left along V
        return rest + V @ (values * along)

    @property
    def inverse_factor(self) -> Core | None:
        """``W`` takes the place of the eliminated columns in the factor of ``S``."""
        if self.tall.inverse_factor is None:
            return None
        n = self.matrix.shape[1]
        others = Stored(selector(np.delete(np.arange(n), self._columns), n))
        root = over(self._rest.damp), hermitian(n, self._inverse_root), transposed(others)
        return ProductForm(Product(transposed(others), others, *root)).exchange(
            X=self._eliminated.W
        )
