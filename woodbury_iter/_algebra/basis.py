"""Tall matrices kept as a core and a chain of low-rank stages.

Inverse square roots and null-space bases both change by *splicing*: a few directions are
rotated out, and a few explicit columns are put in. A splice of q directions costs O(n q)
to store and to apply, whatever the core is.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._linalg import Array, adjoint, norms

# What the interpreter spends on a stage, counted in matrix entries.
STAGE_OVERHEAD = 2**12
# Each further projection gains 16 digits; this many span every ratio of scales that is safe.
MAX_PROJECTIONS = 12


class Core(Protocol):
    """A linear map on blocks, with its adjoint."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def apply(self, Y: Array) -> Array: ...

    def apply_adjoint(self, X: Array) -> Array: ...


@dataclass(frozen=True)
class Stored:
    """A dense or sparse core."""

    entries: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape

    def apply(self, Y: Array) -> Array:
        if len(Y) == 1 and isinstance(self.entries, np.ndarray):
            return self.entries * Y  # matmul takes a slow path for an inner dimension of 1
        return self.entries @ Y

    def apply_adjoint(self, X: Array) -> Array:
        return (self.entries.T @ X.conj()).conj()


class Reflector:
    """The Householder QR ``W = Q R``, with ``[Q, Q⊥] = I − Y T Yᴴ`` in compact form.

    With ``whole``, ``Q`` is the identity and ``R = W``.
    """

    def __init__(self, W: Array, whole: bool = False) -> None:
        self.size, self.width = len(W), len(W) if whole else min(W.shape)
        q = self.width
        if q == self.size or q == 0:  # Q⊥ is empty or everything, so any basis will do
            self.Y, self.T, self.R = np.zeros((self.size, 0)), np.zeros((0, 0)), W[:q]
            return
        packed, tau = np.linalg.qr(W, mode="raw")
        packed, identity = packed.T, np.eye(q)
        upper = ~np.tri(q, k=-1, dtype=bool)
        self.R = packed[:q] * upper
        np.copyto(packed[:q], identity, where=upper)
        self.Y = packed
        overlap = (adjoint(packed) @ packed) * (upper - identity)
        self.T = np.linalg.inv(identity + tau[:, None] * overlap) * tau

    def leading(self) -> Array:
        """Return ``Q``."""
        if self.T.size == 0:
            return np.eye(self.size, self.width)
        return np.eye(self.size, self.width) - self.Y @ (self.T @ adjoint(self.Y[: self.width]))

    def complement(self, Z: Array) -> Array:
        """Return ``Q⊥ Z``."""
        padded = np.concatenate([np.zeros((self.width, Z.shape[1])), Z])
        return padded - self.Y @ (self.T @ (adjoint(self.Y[self.width :]) @ Z))

    def complement_adjoint(self, Z: Array) -> Array:
        """Return ``Q⊥ᴴ Z``."""
        return Z[self.width :] - self.Y[self.width :] @ (adjoint(self.T) @ (adjoint(self.Y) @ Z))


@dataclass(frozen=True)
class _Stage:
    """``B ↦ [L B Q⊥, X]``, where the sparse ``L`` and the reflector may be missing."""

    X: Array
    reflector: Reflector | None = None
    L: Any = None

    @property
    def cost(self) -> int:
        return STAGE_OVERHEAD + self.X.size + (2 * self.reflector.Y.size if self.reflector else 0)


class Basis:
    """An n×k matrix that is applied, not stored."""

    def __init__(self, core: Core, stages: tuple[_Stage, ...] = (), k: int | None = None) -> None:
        self.core, self.stages = core, stages
        n = len(stages[-1].X) if stages else core.shape[0]
        self.shape = (n, core.shape[1] if k is None else k)
        self.cost = sum(stage.cost for stage in stages)

    @classmethod
    def of(cls, entries: Any) -> Basis:
        return cls(Stored(entries))

    def apply(self, Y: Array) -> Array:
        tails = []
        for stage in reversed(self.stages):
            cut = len(Y) - stage.X.shape[1]
            tails.append(Y[cut:])
            Y = stage.reflector.complement(Y[:cut]) if stage.reflector else Y[:cut]
        X = self.core.apply(Y)
        for stage in self.stages:
            X = (X if stage.L is None else stage.L @ X) + stage.X @ tails.pop()
        return X

    def apply_adjoint(self, X: Array) -> Array:
        tails = []
        for stage in reversed(self.stages):
            tails.append(adjoint(stage.X) @ X)
            X = X if stage.L is None else stage.L.T @ X
        Y = self.core.apply_adjoint(X)
        for stage in self.stages:
            head = stage.reflector.complement_adjoint(Y) if stage.reflector else Y
            Y = np.concatenate([head, tails.pop()])
        return Y

    def dense(self) -> Array:
        return self.apply(np.eye(self.shape[1]))

    def splice(self, out: Reflector | None = None, X: Array | None = None) -> Basis:
        """Return ``[B Q⊥, X]``: without the directions ``Q`` of ``out``, and with ``X``."""
        X = np.zeros((self.shape[0], 0)) if X is None else X
        kept = self.shape[1] - (out.width if out else 0)
        if kept == self.shape[1] and X.shape[1] == 0:
            return self
        return self._with(_Stage(X, out), kept + X.shape[1]) if kept else Basis.of(X)

    def select(self, L: Any) -> Basis:
        """Return ``L B`` for a real sparse ``L``."""
        return self._with(_Stage(np.zeros((L.shape[0], 0)), L=L), self.shape[1])

    def _with(self, stage: _Stage, k: int) -> Basis:
        chain = Basis(self.core, (*self.stages, stage), k)
        # Multiply the chain out once that is the cheaper way to apply it.
        return Basis.of(chain.dense()) if chain.shape[0] * k <= chain.cost else chain

    def project_out(self, X: Array) -> Array:
        """Return ``(I − B Bᴴ) X`` for orthonormal ``B``, repeating while it cancels."""
        if self.shape[1] == self.shape[0]:
            return np.zeros_like(X)
        for _ in range(MAX_PROJECTIONS if self.shape[1] else 0):
            coefficients = self.apply_adjoint(X)
            X = X - self.apply(coefficients)
            if (norms(coefficients) <= norms(X)).all():
                break
        return X


@dataclass(frozen=True)
class Projected:
    """``D⁻¹ (I − N Nᴴ) D F`` for orthonormal ``N``; ``d`` is the diagonal of ``D`` as a column."""

    F: Basis
    N: Basis
    d: Array | float = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.F.shape

    def apply(self, Y: Array) -> Array:
        return self.N.project_out(self.d * self.F.apply(Y)) / self.d

    def apply_adjoint(self, X: Array) -> Array:
        return self.F.apply_adjoint(self.d * self.N.project_out(X / self.d))
