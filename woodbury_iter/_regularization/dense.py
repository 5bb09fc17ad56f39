"""One generalised SVD: directions ``X`` with ``A X = U diag(c)`` and ``L X = V diag(s)``.

With ``β = Uᴴb``, each λ then costs O(n): ``x = X (c β / (c² + λ²s²))``.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from .._core import lstsq, noise_level
from .._matrices.base import Matrix, selector
from .._matrices.passes import triangle
from .._matrices.stored import Dense
from .._matrices.updated import LowRank, plus
from .._support.linalg import Array, adjoint, nonzero, norms
from .family import SPREAD, Family, Point, length, padded


def _compressed(A: Matrix, b: Array) -> tuple[Array, Array]:
    """Return ``QᴴA`` and ``Qᴴb`` for an orthonormal ``Q`` that spans both, in one pass."""
    m, n = A.shape
    if m <= n + 1:
        R = A.dense()
    else:
        widened = A.select(1, selector(np.r_[np.arange(n), -1], n))
        both = triangle(plus(widened, LowRank(Dense(b), Dense(np.eye(n + 1, 1, -n)))))
        R, b = both[:, :n], both[:, n:]
    return R * (norms(R) > noise_level(A) * A.scales), b  # an update may have cancelled a column


def _generalized_svd(A: Array, L: Array, scales: Array, noise: float) -> tuple[Array, Array, Array]:
    """Return ``U``, ``c`` and ``s`` by the CS decomposition of the ``Q`` of ``[A; L]``.

    Directions that ``A`` does not see are left out. ``L`` is square.
    """
    stack = np.vstack([A, L]) / nonzero(scales)
    Q, R, _ = scipy.linalg.qr(stack, mode="economic", pivoting=True)
    rank = np.count_nonzero(np.abs(R.diagonal()) > noise * len(R) ** 0.5)
    upper, lower = Q[: len(A), :rank], Q[len(A) :, :rank]
    U, c, Wh = scipy.linalg.svd(upper, full_matrices=False)
    W = adjoint(Wh)
    s = np.sqrt(np.maximum(1 - c**2, 0))
    # Cosines near 1 do not tell small sines apart, so those come from an SVD of their own.
    small = s < c
    _, s[small], Zh = scipy.linalg.svd(lower @ W[:, small], full_matrices=False)
    W[:, small] = W[:, small] @ adjoint(Zh)
    c[small] = np.sqrt(1 - s[small] ** 2)
    U[:, small] = upper @ W[:, small] / c[small]
    rounding = noise * norms(scipy.linalg.solve_triangular(R[:rank, :rank], W))
    s[small & (s <= rounding)] = 0
    seen = small | (c > rounding)
    return U[:, seen], c[seen], s[seen]


class Decomposed(Family):
    """A matrix that is read by row blocks, and whose triangular factor fits in memory."""

    def __init__(self, A: Matrix, L: Matrix | None, b: Array, method: str) -> None:
        super().__init__(A, L, b, method)
        self.dual = L is None and A.shape[0] < A.shape[1]
        if self.dual:  # an orthogonal change of the unknowns leaves both norms as they are
            self.R, self.rhs = adjoint(triangle(A.adjoint())), b
        else:
            self.R, self.rhs = _compressed(A, b)
        if L is None:
            U, c, Vh = scipy.linalg.svd(self.R, full_matrices=False)
            sizes = A.scales.max() if self.dual else norms(adjoint(Vh * A.scales))
            seen = c > noise_level(A) * sizes
            U, c, s = U[:, seen], c[seen], np.ones(seen.sum())
        else:
            self.T = triangle(L if L.explicit else Dense(L.dense()))
            scales = np.hypot(A.scales, self.balance * L.scales)
            noise = max(noise_level(A), noise_level(L))
            U, c, s = _generalized_svd(self.R, self.balance * self.T, scales, noise)
            s = s / self.balance
        beta = adjoint(U) @ self.rhs
        self.unseen = A.shape[0] - len(c)
        self.misfit = length(self.rhs - U @ beta) if self.unseen else 0.0
        # The directions that L does not see are fitted exactly at every λ.
        self.values, self.beta = c[s > 0] / s[s > 0], np.abs(beta[s > 0, 0])
        if len(self.values):
            self.span = self.values.min() / SPREAD, self.values.max()

    def at(self, damp: float) -> Point:
        radius = np.hypot(self.values, damp)
        removed = (damp / radius) ** 2  # one minus the filter factors
        penalty = self.beta * (self.values / radius) / radius
        size = length(penalty)
        decay = 2 * removed @ (penalty / (size or 1.0)) ** 2
        residual = np.hypot(self.misfit, length(removed * self.beta))
        return Point(residual, size, self.unseen + removed.sum(), decay)

    def solution(self, damp: float) -> Array:
        if self.dual:
            return super().solution(damp)
        if self.L is None:
            return lstsq(self.R, self.rhs, damp=damp).x
        return lstsq(np.vstack([self.R, damp * self.T]), padded(self.rhs, len(self.T))).x
