"""Damping: least squares with the matrix ``[A; D]``, where ``D = diag(damp)``.

A tall problem is just that. A wide one is solved on its short side. With ``δ`` the largest
damping and ``B = δ A D⁻¹``, the solution for ``[b; c]`` is ``x = D⁻¹(c + δ z₁)``, where ``z`` is
the least-norm solution of ``[B, δI] z = b − A D⁻¹c``. The adjoint ``[Bᴴ; δI]`` is again a damped
matrix, and for a scalar ``damp`` it is that of ``Aᴴ``, which follows changes like any other.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._matrices.base import Matrix, selector
from .._matrices.proxies import Flipped
from .._matrices.stacked import Stacked, with_damping
from .._matrices.stored import Dense
from .._support.linalg import Array, largest, log_volume, nonzero, norms, panels
from .._support.results import CheckFailed
from .factorization import Change, Factorization, FewerColumns
from .product_form import Core, Mapped
from .pseudoinverse import Answer, Goal, Pseudoinverse
from .rank_rule import is_definite


def inherited(damp: Array | float, columns: int, deleted: Array | None) -> Array | float:
    """Return the damping after an edit. Under a vector, a new column has none."""
    if not isinstance(damp, np.ndarray):
        return damp
    return np.pad(damp, (0, columns - len(damp))) if deleted is None else np.delete(damp, deleted)


def short_side(matrix: Matrix, damp: Array | float) -> tuple[Matrix, float]:
    """Return ``Bᴴ`` and ``δ``."""
    if isinstance(damp, np.ndarray):
        matrix = matrix.select(1, selector(np.arange(len(damp)), len(damp), damp.max() / damp))
    return Flipped(matrix), float(np.max(damp))


@dataclass(frozen=True)
class Damped(Factorization):
    """Takes changes to ``A``, for a factorisation of ``[A; D]`` or of its `short_side`."""

    matrix: Matrix
    damp: Array | float
    inner: Factorization
    flipped: bool = False

    @property
    def burden(self) -> float:
        return self.inner.burden

    def updated(self, change: Change) -> Damped:
        if self.flipped and isinstance(self.damp, np.ndarray):
            raise CheckFailed("a wide matrix with unequal damping needs a new factor")
        matrix = change.after.adjoint() if self.flipped else change.after
        deleted = change.columns if isinstance(change, FewerColumns) else None
        damp = inherited(self.damp, matrix.shape[1], deleted)
        return Damped(
            matrix, damp, self.inner.updated(change.damped(self.damp, damp)), self.flipped
        )

    def pseudoinverse(self, truncate: bool = True) -> Pseudoinverse:
        if not self.flipped:
            return self.inner.pseudoinverse(truncate)
        return ShortSide(with_damping(self.matrix, self.damp), self.inner.pseudoinverse(False))


class ShortSide(Pseudoinverse):
    """``[A; D]⁺``, given the pseudoinverse of ``[Bᴴ; δI]``."""

    def __init__(self, system: Stacked, tall: Pseudoinverse) -> None:
        self.A, self.tall, self.settings = system.top, tall, tall.settings
        self.d = system.bottom.scales[:, None]
        self.delta, (self.m, self.n) = largest(self.d), self.A.shape
        self.rank = self.n if is_definite(system, tall.settings.rcond) else tall.rank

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
        return answer._replace(X=np.concatenate([answer.X, h - self.A.rmatmat(answer.X) / self.d]))

    def logdet(self) -> float:
        return self.tall.logdet() + 2 * (log_volume(self.d) - self.m * np.log(self.delta))

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """``W`` and ``g`` in ``(I + CᴴC)^(−1/2) = I − CᴴW diag(g) WᴴC``, for ``C = A D⁻¹``."""
        units = panels(np.eye(self.m))
        G = np.hstack([self.A.matmat(self.A.rmatmat(E) / self.d / self.d) for E in units])
        squares, W = np.linalg.eigh(G)
        root = np.sqrt(1 + np.maximum(squares, 0))[:, None]
        return W, 1 / (root * (1 + root))

    def _inverse_root(self, Y: Array) -> Array:
        W, g = self._spectrum
        return Y - self.A.rmatmat(W @ (g * (W.conj().T @ self.A.matmat(Y / self.d)))) / self.d

    @property
    def inverse_factor(self) -> Core | None:
        if self.tall.inverse_factor is None:
            return None
        root, d = self._inverse_root, self.d
        return Mapped((self.n, self.n), lambda Y: root(Y) / d, lambda X: root(X / d))
