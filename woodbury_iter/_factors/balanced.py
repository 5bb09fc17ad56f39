"""The update of a preconditioner ``M ≈ (AᴴA)⁻¹`` that has no square root.

The paper's formula applied to an inexact ``M`` need not stay positive definite. Instead take
the paper's ``Z = M [V, AᴴU]``, make ``Â Z`` orthonormal, and with ``G = ÂᴴÂ`` put

    M̂ = Z Zᴴ + (I − Z ZᴴG) M (I − G Z Zᴴ).

This balancing preconditioner is positive definite whenever ``M`` is. It is exact on the span
of ``Z``, which holds the 2r outliers of the stale one, and equals ``G⁻¹`` if ``M`` was exact.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._matrices.base import Matrix
from .._support.linalg import Array, Map, adjoint, inner, nonzero, norms, qr_triangle

# Directions of the 2r×2r Gram matrix below this are repeats of others.
REPEATED = 1e-12
# A direction that the update shrinks more than this may be null. It is left to the
# Krylov method, because dividing by its size could drown the iterates in null vectors.
COLLAPSED = 1e-4
# The pairs have at most this many columns, or this many times n. As in limited-memory BFGS the
# oldest are dropped, which leaves the preconditioner positive definite.
MEMORY, MEMORY_PER_COLUMN = 1024, 4


@dataclass(frozen=True)
class Balanced:
    """``M``, followed by one pair ``(Z, G Z)`` for each update."""

    M: Map
    corrections: tuple[tuple[Array, Array], ...] = ()

    def __call__(self, C: Array) -> Array:
        exact = []
        for Z, GZ in reversed(self.corrections):
            exact.append(adjoint(Z) @ C)
            C = C - GZ @ exact[-1]
        X = self.M(C)
        for Z, GZ in self.corrections:
            X = X + Z @ (exact.pop() - adjoint(GZ) @ X)
        return X

    @property
    def width(self) -> int:
        return sum(Z.shape[1] for Z, _ in self.corrections)

    def updated(self, matrix: Matrix, X: Array, further: Array) -> Balanced:
        """Return the preconditioner for ``matrix``, given ``X = [V, AᴴU]``.

        It is also made exact on the ``further`` directions, which a singular ``M`` may not reach.
        """
        Z = self(X)
        size = nonzero(np.sqrt(np.abs(inner(X, Z))))
        squares, vectors = np.linalg.eigh(adjoint(X / size) @ (Z / size))
        distinct = squares > REPEATED
        Z = (Z / size) @ (vectors[:, distinct] / np.sqrt(squares[distinct]))  # ZᴴM⁻¹Z = I
        Z = np.hstack([Z, further / nonzero(norms(matrix.scales[:, None] * further))])
        AZ = matrix.matmat(Z)
        matrix.count(Z.shape[1])
        _, sigma, Th = np.linalg.svd(qr_triangle(AZ), full_matrices=False)
        T = adjoint(Th)[:, sigma > COLLAPSED] / sigma[sigma > COLLAPSED]
        # Thin blocks multiply vectors faster when stored by columns.
        correction = np.asfortranarray(Z @ T), np.asfortranarray(matrix.rmatmat(AZ @ T))
        corrections, room = [*self.corrections, correction], min(MEMORY, MEMORY_PER_COLUMN * len(X))
        while corrections[1:] and sum(Z.shape[1] for Z, _ in corrections) > room:
            del corrections[0]
        return Balanced(self.M, tuple(corrections))
