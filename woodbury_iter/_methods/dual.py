"""The dual form: least squares with ``[A; D]`` for a wide ``A`` and ``D = diag(damp)``.

With ``δ`` the largest damping and ``B = δ A D⁻¹``, the solution for ``[b; c]`` is
``x = D⁻¹(c + δ z₁)``, where ``z`` is the least-norm solution of ``[B, δI] z = b − A D⁻¹c``. The
adjoint ``[Bᴴ; δI]`` is again a damped matrix, with m columns.

A column with little or no damping, such as an intercept, would dominate ``B``. Such columns are
left out of it, and `Eliminated` finds their unknowns by block elimination.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._matrices.base import Matrix, selector
from .._matrices.proxies import Adjoint, Surrogate
from .._matrices.stacked import WithDamping
from .._matrices.stored import Dense
from .._support import memory
from .._support.linalg import EPS, Array, adjoint, largest, log_product, nonzero, norms, probes
from .._support.results import CheckFailed
from .componentwise import SAMPLE_MARGIN, rounding_errors
from .product_form import Core, Mapped
from .pseudoinverse import Answer, Goal, Pseudoinverse
from .refinement import NOISE_SLACK, Correction, refine
from .square_root.qr import factor_by_qr
from .square_root.verification import MAX_NONORTHOGONALITY, NORM_PROBES, norm_from

# The dual form loses the square of the factor by which a column's damping falls short of the
# others'. It loses once the factor by which a column dominates B. Beyond these, three or four
# digits, the column is eliminated.
SHORTFALL, DOMINANCE = 30, 1e4
# The most entries in the dense block of the eliminated columns: 256 MB.
ELIMINATED_ENTRIES = 2**25


class Dual(NamedTuple):
    """``B = A diag(weights)``. The weight of an eliminated column is 0, and None stands for 1.

    The form is for wide matrices only: it gives ``(AᴴA + D²)⁻¹`` with errors of ``ε / δ²``.
    """

    delta: float
    weights: Array | None

    @classmethod
    def of(cls, matrix: Matrix, damp: Array | float) -> Dual | None:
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

    def pseudoinverse(self, system: WithDamping, tall: Pseudoinverse) -> Pseudoinverse:
        """Return ``[A; D]⁺``, given the pseudoinverse of ``[Bᴴ; δI]``."""
        if self.weights is None or self.weights.all():
            return DualForm(system, tall)
        rest, n = self.weights > 0, len(self.weights)
        A = system.top.select(1, selector(np.arange(n), n, 1.0 * rest))
        inner = DualForm(WithDamping(A, np.where(rest, system.damp, self.delta)), tall)
        return Eliminated(system, inner, np.flatnonzero(~rest))


class DualForm(Pseudoinverse):
    """``[A; D]⁺``, where every column takes part in ``B``."""

    def __init__(self, system: WithDamping, tall: Pseudoinverse) -> None:
        self.A, self.tall, self.settings = system.top, tall, tall.settings
        self.d = system.damp[:, None]
        self.delta, (self.m, self.n) = largest(self.d), self.A.shape
        self.rank = self.n  # a left null vector that the dual matrix drops does not reach x

    @property
    def is_fresh(self) -> bool:
        """Once appended rows have made ``A`` tall, the dual matrix is the worse conditioned."""
        return self.m <= self.n and self.tall.is_fresh

    def solve(self, B: Matrix, goal: Goal) -> Answer:
        rhs = B.dense()
        base = rhs[self.m :] / self.d

        def unknowns(Z: Array) -> Array:
            return base + self.delta / self.d * Z[: self.n]

        b = rhs[: self.m] - self.A.matmat(base) if base.any() else rhs[: self.m]
        answer = self.tall.solve_adjoint(Dense(b), Goal(0.0, lambda Z: goal.report(unknowns(Z))))
        X = unknowns(answer.X)
        loss = largest(self.delta / self.d) * largest(norms(answer.X) / nonzero(norms(X)))
        return answer._replace(X=X, error=answer.error * loss)

    def solve_adjoint(self, C: Matrix, goal: Goal) -> Answer:
        h = C.dense() / self.d
        answer = self.tall.solve(Dense(np.pad(self.delta * h, ((0, self.m), (0, 0)))), Goal())
        X = np.concatenate([answer.X, h - self.A.rmatmat(answer.X) / self.d])
        share = largest(norms(answer.X) / nonzero(norms(X)))
        return answer._replace(X=X, error=answer.error * share)

    def logdet(self) -> float:
        """A direction that the dual matrix has dropped has the singular value ``δ``."""
        kept = self.tall.rank or 0  # without a rank there is no determinant either
        return self.tall.logdet() + 2 * float(log_product(self.d) - kept * np.log(self.delta))

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """The eigenpairs of ``(I + CᴴC)^(−1/2)``, for ``C = A D⁻¹``; other eigenvalues are 1."""
        memory.require(48 * self.m * self.n, "inverse_factor of a wide A", "use P.preconditioner")
        V, sigma, _ = np.linalg.svd(self.A.adjoint().dense() / self.d, full_matrices=False)
        return V, 1 / np.hypot(1, sigma)[:, None]

    def _inverse_root(self, Y: Array) -> Array:
        V, values = self._spectrum
        along = adjoint(V) @ Y
        rest = Y - V @ along
        rest -= V @ (adjoint(V) @ rest)  # C would magnify what rounding has left along V
        return rest + V @ (values * along)

    @property
    def inverse_factor(self) -> Core | None:
        if self.tall.inverse_factor is None:
            return None
        return Mapped((self.n, self.n), self._factor, self._factor_adjoint)

    def _factor(self, Y: Array) -> Array:
        return self._inverse_root(Y) / self.d

    def _factor_adjoint(self, X: Array) -> Array:
        return self._inverse_root(X / self.d)


class Eliminated(Pseudoinverse):
    """``[S, C]⁺``, given ``S⁺`` as the ``inner`` pseudoinverse; ``C`` holds the few ``columns``.

    With ``Y = S⁺C`` and the dense ``Z = C − S Y``, the unknowns of ``C`` are ``w = Z⁺b``, and the
    others are ``S⁺b − Y w``. In ``inner`` the columns of ``C`` have damping and nothing else.
    """

    def __init__(self, system: WithDamping, inner: DualForm, columns: Array) -> None:
        self.system, self.inner, self.columns = system, inner, columns
        self.settings, k = inner.settings, len(columns)
        C = system.columns(columns)
        self.W = -self._inner_solve(C).X  # [−Y; I], so that Z = system W
        self.W[columns, np.arange(k)] = 1
        settings = replace(self.settings, floor=self.settings.floor_for(system))
        # Only C can have null vectors. The rounding errors in Z could hide one, or pose as one.
        original = system.select(1, selector(columns, system.shape[1]))  # which has the scales
        alone = factor_by_qr(Surrogate(Dense(C), original), settings).pseudoinverse()
        Z = adjoint(alone.project(adjoint(system.matmat(self.W))))
        self.reduced = factor_by_qr(Surrogate(Dense(Z), original), settings).pseudoinverse()
        if self.reduced.rank != alone.rank or not self._overlap() <= MAX_NONORTHOGONALITY:
            raise CheckFailed("the damping is below the rounding errors of block elimination")
        self.nullity = k - int(alone.rank or 0)
        self.rank = system.shape[1] - self.nullity
        self.caveat = self.reduced.caveat

    def _overlap(self) -> float:
        """Measure how far ``Z`` is from orthogonal to ``S``. Refinement gains that in a step."""
        y = probes(self._own_factor.shape[1], NORM_PROBES)
        Z = self.system.matmat(self._own_factor @ y)
        return norm_from(self.system.matmat(self._inner_solve(Z).X))

    def _inner_solve(self, B: Array) -> Answer:
        B = B.copy()
        B[self.system.m + self.columns] = 0
        return self.inner.solve(Dense(B), Goal())

    def _others(self, X: Array) -> Array:
        X = X.copy()
        X[self.columns] = 0
        return X

    def _once(self, B: Array) -> Answer:
        first = self._inner_solve(B)
        second = self.reduced.solve(Dense(B - self.system.matmat(first.X)), Goal())
        X = first.X + self.W @ second.X
        error = first.error * norms(first.X) + second.error * norms(self.W @ second.X)
        return first._replace(X=X, error=largest(error / nonzero(norms(X))))

    def _once_adjoint(self, C: Array) -> Answer:
        first = self.inner.solve_adjoint(Dense(self._others(C)), Goal())
        second = self.reduced.solve_adjoint(Dense(adjoint(self.W) @ C), Goal())
        return first._replace(X=first.X + second.X, error=max(first.error, second.error))

    def _refined(self, once: Callable[[Array], Answer], A: Matrix, B: Array, goal: Goal) -> Answer:
        """Block elimination is not stable by itself, so refine the solution of ``A X = B``."""

        def correct(X: Array) -> Correction:
            step = once(B - A.matmat(X)).X
            goal.report(X + step)
            return Correction(X + step, norms(step), EPS * norms(X))

        first = once(B)
        X, remainder, steps = refine(correct, first.X, norms(first.X))
        if (norms(X) > NOISE_SLACK * norms(first.X)).any():
            raise CheckFailed("refinement of the block elimination diverges")
        error = first.error + largest(remainder / nonzero(norms(X)))
        return Answer(X, error, first.iterations + steps, first.exhausted)

    def solve(self, B: Matrix, goal: Goal) -> Answer:
        b = B.dense()
        answer = self._refined(self._once, self.system, b, goal)
        if not goal.estimated:
            return answer
        # The two blocks' estimates miss the cancellation in Z. So solve for the gradient that is
        # left, and for a sample of the rounding errors.
        X = answer.X
        R = b - self.system.matmat(X)
        in_rows, in_columns = rounding_errors(self.system, X, R, b)
        gradient = self.system.rmatmat(R) + in_columns
        sample = norms(self._once(in_rows + self._once_adjoint(gradient).X).X)
        error = SAMPLE_MARGIN * largest(sample / nonzero(norms(X)))
        return answer._replace(error=max(answer.error, error))

    def solve_adjoint(self, C: Matrix, goal: Goal) -> Answer:
        return self._refined(self._once_adjoint, self.system.adjoint(), C.dense(), goal)

    def logdet(self) -> float:
        placeholders = 2 * len(self.columns) * np.log(self.inner.delta)
        return float(self.inner.logdet() - placeholders + self.reduced.logdet())

    @property
    def is_fresh(self) -> bool:
        return self.inner.is_fresh

    @property
    def inverse_factor(self) -> Core | None:
        """The factor of ``Z``, times ``W``, takes the place of the inner factor's ``columns``."""
        if self.inner.inverse_factor is None:
            return None
        return Mapped((len(self.W), len(self.W) - self.nullity), self._factor, self._factor_adjoint)

    @cached_property
    def _own_factor(self) -> Array:
        F = self.reduced.inverse_factor
        assert F is not None
        return self.W @ F.apply(np.eye(F.shape[1]))

    def _factor(self, Y: Array) -> Array:
        split = len(self.W) - len(self.columns)
        padded = np.insert(Y[:split], self.columns - np.arange(len(self.columns)), 0, axis=0)
        return self._others(self.inner._factor(padded)) + self._own_factor @ Y[split:]

    def _factor_adjoint(self, X: Array) -> Array:
        Y = np.delete(self.inner._factor_adjoint(self._others(X)), self.columns, axis=0)
        return np.concatenate([Y, adjoint(self._own_factor) @ X])
