"""Tall matrices kept as a core and a chain of low-rank factors.

Inverse factors and null-space bases both change by an *exchange*: a few directions are
rotated out, and a few columns are put in. An exchange of q directions costs O(n q)
to store and to apply, whatever the core is.
"""

from __future__ import annotations

from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from .._matrices.base import selector
from .._support.linalg import Array, adjoint, largest, norms
from .maps import Core, Product, Stored, hermitian, over

# What the interpreter spends on a factor, counted in matrix entries.
LOW_RANK_OVERHEAD = 2**14
# Entries in a dense core that is changed at once.
SMALL = 2**16
# Each further projection gains 16 digits; this many span every ratio of scales that is safe.
MAX_PROJECTIONS = 12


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

    def matmat(self, Z: Array) -> Array:
        """Return ``[Q, Q⊥] Z``."""
        return Z - self.Y @ (self.T @ (adjoint(self.Y) @ Z)) if self.T.size else Z

    def rmatmat(self, Z: Array) -> Array:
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
        return self.out.matmat(np.concatenate([mixed[:q], Y[:kept]])), mixed[q:]

    def join(self, Y: Array, tail: Array) -> Array:
        """Apply the adjoint of `split`."""
        Y, q = self.out.rmatmat(Y), self.out.width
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

    def matmat(self, Y: Array) -> Array:
        tails = []
        for factor in reversed(self.factors):
            Y, tail = factor.split(Y)
            tails.append(tail)
        X = self.core.matmat(Y)
        for factor in self.factors:
            X, tail = X if factor.L is None else factor.L.matmat(X), tails.pop()
            X = X + factor.X @ tail if len(tail) else X
        return X

    def rmatmat(self, X: Array, sizes: list[float] | None = None) -> Array:
        """Return ``Bᴴ X``, and add to ``sizes`` those of the intermediate results.

        A factor may take a huge direction out of the core, but not the rounding errors along it.
        """
        tails = []
        for factor in reversed(self.factors):
            tails.append(adjoint(factor.X) @ X)
            X = X if factor.L is None else factor.L.rmatmat(X)
        Y = self.core.rmatmat(X)
        for factor in self.factors:
            if sizes is not None:
                sizes.append(largest(norms(Y)))
            Y = factor.join(Y, tails.pop())
        return Y

    def dense(self) -> Array:
        return self.matmat(np.eye(self.shape[1]))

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
            B, q = adjoint(factor.out.rmatmat(adjoint(B))), factor.out.width
            mixed = np.concatenate([B[:, :q], factor.X], axis=1) @ factor.T
            return ProductForm.of(np.concatenate([B[:, q:], mixed], axis=1))
        chain = ProductForm(self.core, (*self.factors, factor), k)
        # Multiply the chain out once that is the cheaper way to apply it.
        return ProductForm.of(chain.dense()) if chain.shape[0] * k <= chain.cost else chain

    def projector(self, d: Array | None = None) -> Core:
        """Return ``I − B Bᴴ`` for orthonormal ``B``, or ``D⁻¹ (I − B Bᴴ) D`` for scales ``d``."""
        off = hermitian(self.shape[0], self.project_out)
        return off if d is None else Product(over(d), off, hermitian(len(d), d.__mul__))

    def project_out(self, X: Array) -> Array:
        """Return ``(I − B Bᴴ) X`` for orthonormal ``B``, repeating while it cancels."""
        if self.shape[1] == self.shape[0]:
            return np.zeros_like(X)
        for _ in range(MAX_PROJECTIONS if self.shape[1] else 0):
            coefficients = self.rmatmat(X)
            X = X - self.matmat(coefficients)
            if (norms(coefficients) <= norms(X)).all():
                break
        return X
