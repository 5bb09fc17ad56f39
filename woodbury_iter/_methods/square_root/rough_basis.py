"""The nearly null columns ``Z`` of a shifted inverse factor, made fit to project with.

A projection solves with ``ZᴴZ`` by conjugate gradients. As ``ZᴴS²Z ≈ I``, that is slow where the
diagonal shift ``S`` is uneven, which it is for columns of unequal size. The remedies are weights,
a dense whitener, and the dual basis ``P S² Z (ZᴴS²Z)⁻¹``. With ``P`` the projection onto the null
space, its Gram matrix is ``(ZᴴZ)⁻¹``. A second factorisation supplies ``P ≈ s² (AᴴA + s² I)⁻¹``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..._support.linalg import EPS, Array, Map, panels, probes
from ..._support.results import CheckFailed
from ..krylov import solve_by_cg
from ..product_form import Core, ProductForm, Stored

# A round of a projection gains half the digits.
ROUND_TOLERANCE = 1e-8
# Probes of the columns' lengths, and the factor by which their plain estimate may be off.
LENGTH_PROBES, LENGTH_DOUBT = 4, 8
# The most iterations for a solve with ZᴴS²Z, which takes about ten.
UNMIXING = 100


def gram_of(B: Core) -> Map:
    return lambda Y: B.apply_adjoint(B.apply(Y))


@dataclass(frozen=True)
class _Dual:
    """The dual basis of ``Z diag(w)``, given the projection ``P``."""

    Z: Core
    w: Array
    shift: Array
    P: Map

    @property
    def shape(self) -> tuple[int, int]:
        return self.Z.shape

    def _weigh(self, X: Array) -> Array:
        return self.shift * (self.shift * X)

    def _unmix(self, Y: Array) -> Array:
        """Solve with ``ZᴴS²Z``, which differs from the identity by the factor's rounding."""
        Z = self.Z
        return solve_by_cg(
            lambda Y: Z.apply_adjoint(self._weigh(Z.apply(Y))), Y, ROUND_TOLERANCE, UNMIXING
        )

    def apply(self, Y: Array) -> Array:
        return self.P(self._weigh(self.Z.apply(self._unmix(Y / self.w))))

    def apply_adjoint(self, X: Array) -> Array:
        return self._unmix(self.Z.apply_adjoint(self._weigh(self.P(X)))) / self.w


@dataclass(frozen=True)
class Rough:
    """``[K, Z W]``, with ``Z`` projected off the orthonormal null vectors ``K`` already known."""

    known: ProductForm
    Z: Core
    W: Core
    dual: Core | None = None

    @classmethod
    def of(cls, Z: Core, dual: Core | None = None) -> Rough:
        n, p = Z.shape
        return cls(ProductForm.of(np.zeros((n, 0))), Z, Stored(sp.eye_array(p, format="csr")), dual)

    @classmethod
    def weighted(cls, known: ProductForm, Z: Core) -> Rough:
        """Divide the columns by estimates of their lengths, exact if they are orthogonal."""
        n, p = Z.shape
        signs = np.sign(probes(p, LENGTH_PROBES, seed=9))
        seen = Z.apply_adjoint(np.hstack([probes(n, LENGTH_PROBES, seed=10), Z.apply(signs)]))
        plain = np.mean(np.abs(seen[:, :LENGTH_PROBES]) ** 2, axis=1)
        sharp = np.mean(seen[:, LENGTH_PROBES:].real * signs, axis=1)
        w = np.maximum(sharp, plain / LENGTH_DOUBT) ** -0.5
        return cls(known, Z, Stored(sp.diags_array(w, format="csr")))

    @property
    def shape(self) -> tuple[int, int]:
        return self.Z.shape[0], self.known.shape[1] + self.Z.shape[1]

    def apply(self, Y: Array) -> Array:
        k = self.known.shape[1]
        X = self.Z.apply(self.W.apply(Y[k:]))
        return X + self.known.apply(Y[:k] - self.known.apply_adjoint(X)) if k else X

    def apply_adjoint(self, X: Array) -> Array:
        head = self.known.apply_adjoint(X)
        X = X - self.known.apply(head) if len(head) else X
        return np.vstack([head, self.W.apply_adjoint(self.Z.apply_adjoint(X))])

    def converges_in(self, iterations: int) -> bool:
        """Tell whether a round takes at most this many ``iterations``."""
        probe, M = probes(self.shape[1], 1), gram_of(self.dual) if self.dual else None
        try:
            solve_by_cg(gram_of(self), probe, ROUND_TOLERANCE, iterations, M)
        except CheckFailed:
            return False
        return True

    def whitened(self) -> Rough:
        """Orthonormalise the columns by their dense Gram matrix."""
        k, p = self.known.shape[1], self.Z.shape[1]
        G = np.hstack([gram_of(self)(Y)[k:] for Y in panels(np.eye(k + p, p, -k), 256)])
        squares, vectors = np.linalg.eigh(G)
        W = self.W.apply(vectors / np.sqrt(np.maximum(squares, EPS * squares[-1])))
        return replace(self, W=Stored(W))

    def with_dual(self, shift: Array, P: Map) -> Rough:
        """Add the dual basis, given a rough projection ``P`` onto the null space."""
        dual = _Dual(self.Z, self.W.apply(np.ones((self.Z.shape[1], 1))), shift[:, None], P)
        return replace(self, dual=replace(Rough.of(dual), known=self.known))
