"""The algorithm of Güttel, Nakatsukasa, Webb and Bloor Riley, under the paper's names.

For ``Â = A + U Vᴴ``, with ``A`` and ``Â`` of full column rank,

    ÂᴴÂ = AᴴA + X Yᴴ,    X = [V, AᴴU],    Y = [ÂᴴU, V].

With ``Z = (AᴴA)⁻¹X``, ``Z₁`` its first r columns, and ``x0 = A⁺b``, Woodbury's identity gives

    w = x0 + Z₁ Uᴴb,    Â⁺b = w − Z (I + YᴴZ)⁻¹ Yᴴ w.

The paper prints a minus in ``w`` in its equation (3.1), and drops the transpose in ``Y``
in step 2 of its algorithm.

The formula needs nothing of a backend but ``solve_gram``, and its error grows like ε cond(A)² or
faster. It serves ``refine=False``; `square_root` and `balanced` recast it for the checked solves.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._matrices.base import Matrix
from .._support.linalg import Array, Map, adjoint
from .base import Correction, Factor, Goal
from .estimate import Sensitivity


class Woodbury:
    """The update, given ``solve(C) = (AᴴA)⁻¹C`` and the products ``AᴴU`` and ``UᴴU``."""

    def __init__(self, solve: Map, V: Array, AhU: Array, UhU: Array) -> None:
        r = V.shape[1]
        X = np.hstack([V, AhU])
        self.Y = np.hstack([AhU + V @ UhU, V])
        self.Z = solve(X)
        self.Z1 = self.Z[:, :r]
        self.capacitance = np.eye(2 * r) + adjoint(self.Y) @ self.Z

    def correct(self, w: Array) -> Array:
        """Return the paper's ``(I − M) w``, which is ``(ÂᴴÂ)⁻¹c`` for ``w = (AᴴA)⁻¹c``."""
        return w - self.Z @ np.linalg.solve(self.capacitance, adjoint(self.Y) @ w)

    def solution(self, x0: Array, Uhb: Array) -> Array:
        """Return ``Â⁺b``."""
        return self.correct(x0 + self.Z1 @ Uhb)


@dataclass(frozen=True, eq=False)
class PaperFormula(Factor):
    """The formula, applied once, on the inner solves of an iterative or a user's backend."""

    solve_base: Map  # A⁺
    solve_gram: Map  # (AᴴA)⁻¹
    U: Matrix | None = None
    form: Woodbury | None = None

    def correction(self, B: Matrix, X: Array | None, goal: Goal) -> Correction:
        b = B.dense()
        X = self.solve_base(b) if goal.start is None else np.asarray(goal.start.X)
        if self.U and self.form:
            X = self.form.solution(X, self.U.rmatmat(b))
        goal.report(X)
        return _unchecked(X)

    def adjoint_correction(self, C: Matrix, Y: Array | None, goal: Goal) -> Correction:
        W = self.solve_gram(C.dense())
        return _unchecked(self.matrix.matmat(self.form.correct(W) if self.form else W))

    @property
    def loss(self) -> float:
        """The formula is taken on trust."""
        return 0.0


def _unchecked(X: Array) -> Correction:
    return Correction(X, np.zeros(X.shape[1]), 0.0, np.nan, Sensitivity(np.nan, np.nan, np.nan))
