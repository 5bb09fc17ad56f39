"""A regression that keeps the triangle of its weighted ``[1, X, Y]``, and no rows."""

from __future__ import annotations

from copy import deepcopy

import numpy as np

from .._matrices.base import Matrix, blocks
from .._matrices.passes import MIN_HEIGHT
from .._methods.rank_rule import NOISE
from .._methods.triangles import Cascade, Conditioning, absorb, solve_triangle
from .._support.linalg import Array, norms
from ._data import COARSENESS, SHIFT_SHARE, Design, find_shift, shifted


class Running:
    """The first rows decide on a shift, which spares a column such as a timestamp its digits."""

    def __init__(self, X: Design, Y: Array, weights: Array, ridge: float, intercept: bool) -> None:
        if not weights.any():
            raise ValueError("weights must not all be zero: at least one row has to count")
        n, self.ridge, self.ones = X.matrix.shape[1], ridge, int(intercept)
        self.shift = find_shift(X.matrix, weights) if intercept else np.zeros(n)
        self.level = np.average(Y, axis=0, weights=weights) * intercept
        self.coarseness = np.where(X.coarse, COARSENESS, 1.0)
        self.dtypes = X.matrix.dtype, Y.dtype
        self.cascade = Cascade(self.ones + n + Y.shape[1])
        self._add(X.matrix, Y, weights)

    def _add(self, X: Matrix, Y: Array, weights: Array) -> None:
        start = 0
        for (block,) in blocks(shifted(X, self.shift), height=max(X.copy_height, MIN_HEIGHT)):
            rows = slice(start, start := start + block.shape[0])
            ones = np.ones((block.shape[0], self.ones))
            joined = np.hstack([ones, block.dense(), Y[rows] - self.level])
            self.cascade.add(np.sqrt(weights[rows, None]) * joined)

    def extended(self, X: Design, Y: Array, weights: Array) -> Running:
        other = deepcopy(self)
        other._add(X.matrix, Y, weights)
        other.dtypes = tuple(map(np.promote_types, self.dtypes, (X.matrix.dtype, Y.dtype)))  # type: ignore[assignment]
        return other

    def solve(self) -> tuple[Array, Array]:
        """Return the coefficients, a row for each column of ``Y``, and the intercepts."""
        whole, k, n = self.cascade.total(), self.ones, len(self.shift)
        T = np.asfortranarray(whole[k:, k:])  # below the ones, it is the triangle of centred data
        slack = SHIFT_SHARE * np.abs(self.shift * whole[0, 0])
        d = np.hypot(self.coarseness * (norms(whole[:, k : k + n]) + slack), self.ridge**0.5)
        if self.ridge:
            T = absorb(T, np.diag(self.ridge**0.5 * (np.arange(len(T)) < n)), triangular=True)
        rcond = NOISE * float(np.finfo(self.dtypes[0]).eps)
        coef = solve_triangle(T, d, rcond, Conditioning.of(T[:n, :n], d, rcond))[0]
        level = np.zeros(coef.shape[1])
        if k:
            level = (whole[0, 1 + n :] - whole[0, 1 : 1 + n] @ coef) / whole[0, 0]
            level += self.level - self.shift @ coef
        return coef.T.astype(np.result_type(*self.dtypes)), level
