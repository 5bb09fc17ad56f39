"""A dense model of a tiny problem, in decimal arithmetic with some hundreds of digits.

A complex entry is held as the real block [[re, −im], [im, re]], so that one real algorithm serves.
"""

from dataclasses import dataclass, replace
from decimal import Context, Decimal, localcontext
from functools import cached_property

import numpy as np

from .reference import H

# Normal equations square a condition number that graded columns and rows take to about 1e80.
DIGITS = Context(prec=200)
EPS, EPS32 = float(np.finfo(float).eps), float(np.finfo(np.float32).eps)
# A gap is clear if what is dropped lies this far below the rank threshold, and the rest this far
# above it. The manual allows ten; the column scales of an operator are themselves estimates.
BELOW, ABOVE = 10, 30

_decimals = np.frompyfunc(DIGITS.create_decimal_from_float, 1, 1)


def double(X):
    return np.asarray(X, np.result_type(X, float))


def norm(X):
    """Return the 2-norm of a vector or matrix, which may be empty."""
    return float(np.linalg.norm(double(X), 2)) if np.size(X) else 0.0


def _left_inverse(L):
    """Return ``(LᵀL)⁻¹Lᵀ`` by Gauss–Jordan elimination."""
    k = L.shape[1]
    T = np.hstack([L.T @ L, L.T])
    for j in range(k):
        row = T[j, j:] / T[j, j]
        T[:, j:] -= np.outer(T[:, j], row)
        T[j, j:] = row
    return T[:, k:]


@dataclass(frozen=True)
class Model:
    """``A + U Vᴴ`` with damping. ``entries`` is exact; the three terms only give its sizes."""

    entries: np.ndarray
    A: np.ndarray
    U: np.ndarray
    V: np.ndarray
    dtype: np.dtype
    operator: bool  # whether the library sees only products
    damp: float | np.ndarray = 0.0

    @classmethod
    def of(cls, A, dtype, operator=False):
        m, n = A.shape
        model = cls(None, double(A), np.zeros((m, 0)), np.zeros((n, 0)), np.dtype(dtype), operator)
        return replace(model, entries=model.exact(A))

    @property
    def width(self):
        return 2 if self.dtype.kind == "c" else 1

    def exact(self, X):
        X = double(X)
        if self.width == 2:
            X = np.kron(X.real, np.eye(2)) + np.kron(X.imag, [[0, -1], [1, 0]])
        return _decimals(X)

    def rounded(self, X):
        X = X[:, :: self.width].astype(float)
        return X[::2] + 1j * X[1::2] if self.width == 2 else X

    @cached_property
    def matrix(self):
        return self.rounded(self.entries)

    def updated(self, U, V):
        with localcontext(DIGITS):
            entries = self.entries + self.exact(U) @ self.exact(V).T
        return replace(self, entries=entries, U=np.hstack([self.U, U]), V=np.hstack([self.V, V]))

    def centered(self):
        ones = np.ones((len(self.A), 1))
        with localcontext(DIGITS):
            means = self.exact(ones).T @ self.entries / len(ones)
            entries = self.entries - self.exact(ones) @ means
        return replace(self.updated(ones, -H(self.rounded(means))), entries=entries)

    def as_held(self):
        """Return the model in which the means and the scaled rows are rounded to doubles."""
        with localcontext(DIGITS):
            entries = self.exact(self.A) + self.exact(self.U) @ self.exact(self.V).T
        return replace(self, entries=entries)

    def with_rows(self, L, new=0.0):
        """Return the model of ``L Â + new``, which is the form of every row edit."""
        new = np.broadcast_to(new, (len(L), self.A.shape[1]))
        with localcontext(DIGITS):
            entries = self.exact(L) @ self.entries + self.exact(new)
        return replace(self, entries=entries, A=L @ self.A + new, U=L @ self.U)

    def with_columns(self, R, new=0.0):
        """Return the model of ``Â R + new``, which is the form of every column edit."""
        new = np.broadcast_to(new, (len(self.A), R.shape[1]))
        with localcontext(DIGITS):
            entries = self.entries @ self.exact(R) + self.exact(new)
        moved = np.ndim(self.damp) and R.shape[0] != R.shape[1]
        damp = self.damp @ R if moved else self.damp
        return replace(self, entries=entries, A=self.A @ R + new, V=R.T @ self.V, damp=damp)


class Truth:
    """What the manual's rank rule makes of a model, with the damping as further rows."""

    def __init__(self, model):
        self.model, (self.m, self.n) = model, model.A.shape
        self.eps = float(np.finfo(model.dtype).eps)
        self.rtol = 1e-12 if self.eps == EPS else 1e-5
        damp = np.broadcast_to(double(model.damp), self.n)
        D = np.diag(damp)[damp > 0]
        self.system = np.vstack([model.matrix, D])
        sizes = np.linalg.norm(model.U, axis=0)
        self.s = norm(np.vstack([model.A, D])) + sizes @ np.linalg.norm(model.V, axis=0)
        scales = np.hypot(np.linalg.norm(model.A, axis=0) + abs(model.V) @ sizes, damp)
        self.scales = np.where(scales > 0, scales, 1.0)

        _, values, right = np.linalg.svd(self.system / self.scales, full_matrices=False)
        threshold = self._threshold(values.max(initial=1), definite=damp.all())
        self.rank = int((values > threshold).sum())
        self.least_scaled = values[: self.rank].min(initial=np.inf)
        with localcontext(DIGITS):
            self._invert(np.vstack([model.entries, model.exact(D)]), H(right[: self.rank]))
        self.clear_gap = BELOW * self.dropped < threshold < self.least_scaled / ABOVE
        # Damping near or below the threshold may be kept, as the dual form does, or dropped.
        weak = (damp > 0) & (damp < ABOVE * threshold * self.scales)
        self.clear_gap &= self.rank == self.n or not weak.any()
        self.pinv = model.rounded(self._pinv)
        self.kappa = self.s * norm(self.pinv)

    def _threshold(self, largest, definite):
        if self.eps == EPS32 and self.model.operator:
            return 32 * EPS32 * largest
        return 4 * EPS32 if self.eps == EPS32 and not definite else 32 * EPS * largest

    def _invert(self, M, Q):
        """Invert the projection of ``M`` on its kept range, given the kept right vectors ``Q``."""
        d = _decimals(np.repeat(self.scales, self.model.width))
        self.dropped = 0.0  # the norm of what the rule takes from the scaled matrix
        if self.rank == 0:
            self._pinv, self.dropped = np.full(M.T.shape, Decimal(0)), norm((M / d).astype(float))
        elif self.rank == self.n:
            self._pinv = _left_inverse(M)
        else:
            L = (M / d) @ self.model.exact(Q)
            inverse = _left_inverse(L)
            R = inverse @ M
            self._pinv = _left_inverse(R.T).T @ inverse
            self.dropped = norm(((M - L @ R) / d).astype(float))

    def solve(self, b, adjoint=False):
        """Return the least-norm solution for the stacked matrix, or for its adjoint."""
        pinv = self._pinv.T if adjoint else self._pinv
        column = self.model.exact(b[:, None])[:, :1]
        with localcontext(DIGITS):
            return self.model.rounded(pinv @ column)[:, 0]
