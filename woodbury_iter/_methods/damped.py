"""Damping: least squares with the matrix ``[A; D]``, where ``D = diag(damp)``.

A tall problem is just that. A wide one is solved on its short side. With ``δ`` the largest
damping and ``B = δ A D⁻¹``, the solution for ``[b; c]`` is ``x = D⁻¹(c + δ z₁)``, where ``z`` is
the least-norm solution of ``[B, δI] z = b − A D⁻¹c``. The adjoint ``[Bᴴ; δI]`` is again a damped
matrix, and for a scalar ``damp`` it is that of ``Aᴴ``, which follows changes like any other.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._matrices.base import Matrix, selector
from .._matrices.proxies import Flipped
from .._matrices.stacked import Stacked, with_damping
from .._matrices.stored import Dense
from .._support.linalg import Array, largest, log_volume, nonzero, norms, panels
from .._support.results import CheckFailed
from .factorization import Change, Factorization, FewerColumns, NewColumns, Update
from .product_form import Core, Mapped
from .pseudoinverse import Answer, Goal, Pseudoinverse
from .rank_rule import is_definite

# Up to m columns can do without damping, at no harm to the problem. But its short side divides by
# theirs, and loses the square of the factor by which it falls short of the others'.
SHORTFALL = 30
# The most columns for which a wide matrix gets a dense factor on its long side instead.
LONG_SIDE = 5000


def inherited(damp: Array | float, columns: int, deleted: Array | None) -> Array | float:
    """Return the damping after an edit. Under a vector, a new column has none."""
    if not isinstance(damp, np.ndarray):
        return damp
    return np.pad(damp, (0, columns - len(damp))) if deleted is None else np.delete(damp, deleted)


def suits_short_side(matrix: Matrix, damp: Array | float | None) -> bool:
    if not isinstance(damp, np.ndarray):
        return True
    k = min(matrix.shape[0], len(damp) - 1)
    return bool(damp.all() and np.partition(damp, k)[k] / SHORTFALL <= damp.min())


def refuse_long_side(system: Matrix) -> None:
    """Stop a dense factor of a wide damped matrix, whose cost no backend has reckoned with."""
    if isinstance(system, Stacked) and system.shape[1] > max(system.m, LONG_SIDE):
        raise CheckFailed("damp is zero or tiny in some columns of a matrix too wide to factorise")


def _equalizer(damp: Array) -> sp.csr_array:
    """Return ``δ D⁻¹``."""
    return selector(np.arange(len(damp)), len(damp), damp.max() / damp)


def short_side(matrix: Matrix, damp: Array | float) -> tuple[Matrix, float]:
    """Return ``Bᴴ`` and ``δ``."""
    if isinstance(damp, np.ndarray):
        matrix = matrix.select(1, _equalizer(damp))
    return Flipped(matrix), float(np.max(damp))


def _on_short_side(change: Change, damp: Array) -> Change:
    """Turn a change of ``Aᴴ`` into that of ``Bᴴ``."""
    if isinstance(change, Update):
        if change.U is None:
            raise CheckFailed("a wide matrix with unequal damping needs a new factor")
        change = replace(change, U=change.U.select(0, _equalizer(damp)), known=None)
    elif isinstance(change, NewColumns):
        change = replace(change, C=change.C.select(0, _equalizer(damp)))
    before, after = (short_side(each.adjoint(), damp)[0] for each in (change.before, change.after))
    return replace(change, before=before, after=after)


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
        matrix = change.after.adjoint() if self.flipped else change.after
        if self.flipped and isinstance(self.damp, np.ndarray):
            delta = largest(self.damp)
            change = _on_short_side(change, self.damp).damped(delta, delta)
            return replace(self, matrix=matrix, inner=self.inner.updated(change))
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
        X = np.concatenate([answer.X, h - self.A.rmatmat(answer.X) / self.d])
        # The error of a zero solution is absolute, and so grows as δ shrinks.
        return answer._replace(X=X, error=answer.error if answer.X.any() else 0.0)

    def logdet(self) -> float:
        return self.tall.logdet() + 2 * float(log_volume(self.d) - self.m * np.log(self.delta))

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
        return Mapped((self.n, self.n), self._factor, self._factor_adjoint)

    def _factor(self, Y: Array) -> Array:
        return self._inverse_root(Y) / self.d

    def _factor_adjoint(self, X: Array) -> Array:
        return self._inverse_root(X / self.d)
