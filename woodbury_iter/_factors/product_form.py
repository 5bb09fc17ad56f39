"""Tall matrices kept as a core and a chain of low-rank factors.

Inverse factors and null-space bases both change by an *exchange*: a few directions are
rotated out, and a few columns are put in. An exchange of q directions costs O(n q)
to store and to apply, whatever the core is.
"""

from __future__ import annotations

from dataclasses import dataclass
from operator import attrgetter
from typing import Any, Protocol

import numpy as np

from .._matrices.base import Matrix, selector
from .._support.caching import Snapshot, cached_property
from .._support.linalg import Array, Map, adjoint, largest, norms

# What the interpreter spends on a factor, counted in matrix entries.
LOW_RANK_OVERHEAD = 2**14
# Entries in a dense core that is changed at once.
SMALL = 2**16
# Each further projection gains 16 digits; this many span every ratio of scales that is safe.
MAX_PROJECTIONS = 12


class Core(Protocol):
    """A linear map on blocks, with its adjoint."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def apply(self, Y: Array) -> Array: ...

    def apply_adjoint(self, X: Array) -> Array: ...


class Stored(Snapshot):
    """A dense or sparse core."""

    def __init__(self, entries: Any) -> None:
        self.entries = entries
        self.shape: tuple[int, int] = entries.shape

    def apply(self, Y: Array) -> Array:
        if len(Y) == 1 and isinstance(self.entries, np.ndarray):
            return self.entries * Y  # matmul takes a slow path for an inner dimension of 1
        return self.entries @ Y

    def apply_adjoint(self, X: Array) -> Array:
        return (self._transposed @ X.conj()).conj()

    @cached_property
    def _transposed(self) -> Any:
        return self.entries.T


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

    def apply(self, Z: Array) -> Array:
        """Return ``[Q, Q⊥] Z``."""
        return Z - self.Y @ (self.T @ (adjoint(self.Y) @ Z)) if self.T.size else Z

    def apply_adjoint(self, Z: Array) -> Array:
        return Z - self.Y @ (adjoint(self.T) @ (adjoint(self.Y) @ Z)) if self.T.size else Z


@dataclass(frozen=True)
class LowRankFactor:
    """``B ↦ [L B Q⊥, [L B Q, X] T]``, where the sparse ``L`` may be missing."""

    out: Reflector
    X: Array
    T: Array
    L: Stored | None = None

    @property
    def cost(self) -> int:
        return LOW_RANK_OVERHEAD + 2 * self.out.Y.size + self.X.size

    def split(self, Y: Array) -> tuple[Array, Array]:
        """Return the coefficients of ``B`` and those of ``X``."""
        kept, q = len(Y) - self.T.shape[1], self.out.width
        mixed = self.T @ Y[kept:]
        return self.out.apply(np.concatenate([mixed[:q], Y[:kept]])), mixed[q:]

    def join(self, Y: Array, tail: Array) -> Array:
        """Apply the adjoint of `split`."""
        Y, q = self.out.apply_adjoint(Y), self.out.width
        return np.concatenate([Y[q:], adjoint(self.T) @ np.concatenate([Y[:q], tail])])


class ProductForm:
    """An n×k matrix that is applied, not stored."""

    def __init__(
        self, core: Core, factors: tuple[LowRankFactor, ...] = (), k: int | None = None
    ) -> None:
        self.core, self.factors = core, factors
        n = len(factors[-1].X) if factors else core.shape[0]
        self.shape = (n, core.shape[1] if k is None else k)
        self.cost = sum(map(attrgetter("cost"), factors))

    @classmethod
    def of(cls, entries: Any) -> ProductForm:
        return cls(Stored(entries))

    def apply(self, Y: Array) -> Array:
        tails = []
        for factor in reversed(self.factors):
            Y, tail = factor.split(Y)
            tails.append(tail)
        X = self.core.apply(Y)
        for factor in self.factors:
            X, tail = X if factor.L is None else factor.L.apply(X), tails.pop()
            X = X + factor.X @ tail if len(tail) else X
        return X

    def apply_adjoint(self, X: Array, sizes: list[float] | None = None) -> Array:
        """Return ``Bᴴ X``, and add to ``sizes`` those of the intermediate results.

        A factor may take a huge direction out of the core, but not the rounding errors along it.
        """
        tails = []
        for factor in reversed(self.factors):
            tails.append(adjoint(factor.X) @ X)
            X = X if factor.L is None else factor.L.apply_adjoint(X)
        Y = self.core.apply_adjoint(X)
        for factor in self.factors:
            if sizes is not None:
                sizes.append(largest(norms(Y)))
            Y = factor.join(Y, tails.pop())
        return Y

    def dense(self) -> Array:
        return self.apply(np.eye(self.shape[1]))

    def exchange(self, out: Reflector | None = None, X: Array | None = None) -> ProductForm:
        """Return ``[B Q⊥, X]``: without the directions ``Q`` of ``out``, and with ``X``."""
        n, k = self.shape
        if out is None and X is not None and (B := self._small) is not None:
            return ProductForm.of(np.concatenate([B, X], axis=1))
        out, X = out or Reflector(np.zeros((k, 0))), np.zeros((n, 0)) if X is None else X
        q, p = out.width, X.shape[1]
        if q == p == 0:
            return self
        return self.mix(out, X, np.eye(q + p, p, -q)) if q < k else ProductForm.of(X)

    def mix(self, out: Reflector, X: Array, T: Array) -> ProductForm:
        """Return ``[B Q⊥, [B Q, X] T]``, without applying ``B``."""
        return self._with(LowRankFactor(out, X, T), self.shape[1] - out.width + T.shape[1])

    def select(self, source: Array) -> ProductForm:
        """Return the rows ``source``, where −1 stands for a row of zeros."""
        k, none = self.shape[1], np.zeros((len(source), 0))
        if k == 0:
            return ProductForm.of(none)
        if (B := self._small) is not None:
            return ProductForm.of(np.concatenate([B, np.zeros((1, k))])[source])
        L = Stored(selector(source, self.shape[0]))
        return self._with(LowRankFactor(Reflector(np.zeros((k, 0))), none, none[:0], L), k)

    @property
    def _small(self) -> Array | None:
        """The entries, if changing them at once is quicker than keeping a factor."""
        B = getattr(self.core, "entries", None)
        return B if isinstance(B, np.ndarray) and B.size <= SMALL and not self.factors else None

    def _with(self, factor: LowRankFactor, k: int) -> ProductForm:
        if (B := self._small) is not None:
            B, q = adjoint(factor.out.apply_adjoint(adjoint(B))), factor.out.width
            mixed = np.concatenate([B[:, :q], factor.X], axis=1) @ factor.T
            return ProductForm.of(np.concatenate([B[:, q:], mixed], axis=1))
        chain = ProductForm(self.core, (*self.factors, factor), k)
        # Multiply the chain out once that is the cheaper way to apply it.
        return ProductForm.of(chain.dense()) if chain.shape[0] * k <= chain.cost else chain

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

    F: ProductForm
    N: ProductForm
    d: Array | float = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.F.shape

    def apply(self, Y: Array) -> Array:
        return self.N.project_out(self.d * self.F.apply(Y)) / self.d

    def apply_adjoint(self, X: Array) -> Array:
        return self.F.apply_adjoint(self.d * self.N.project_out(X / self.d))


@dataclass(frozen=True)
class Outer:
    """``F Fᴴ``."""

    F: Core

    def __call__(self, C: Array) -> Array:
        return self.F.apply(self.F.apply_adjoint(C))


@dataclass(frozen=True)
class Product:
    """``A F``, with the two products that a Krylov method needs."""

    A: Matrix
    F: Core

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape[0], self.F.shape[1]

    def matmat(self, Y: Array) -> Array:
        return self.A.matmat(self.F.apply(Y))

    def rmatmat(self, R: Array) -> Array:
        return self.F.apply_adjoint(self.A.rmatmat(R))


@dataclass(frozen=True)
class Mapped:
    """A core given by its two products."""

    shape: tuple[int, int]
    forward: Map
    backward: Map

    def apply(self, Y: Array) -> Array:
        return self.forward(Y)

    def apply_adjoint(self, X: Array) -> Array:
        return self.backward(X)
