"""A regression that keeps the triangle of its weighted ``[1, X, Y]``, and no rows."""

from __future__ import annotations

from copy import copy

import numpy as np

from .._core import NOISE
from .._matrices.base import blocks
from .._matrices.passes import MIN_HEIGHT
from .._stream.triangles import ranked, with_constraints
from .._stream.window import Rows, Tree
from .._support.linalg import EPS, Array, norms
from ._data import Design, find_shift, rounded, rule_scales, shifted


class Running:
    """The first rows decide on a shift, which spares a column such as a timestamp its digits."""

    def __init__(self, X: Design, Y: Array, weights: Array, ridge: float, intercept: bool) -> None:
        if not weights.any():
            raise ValueError("weights must not all be zero: at least one row has to count")
        n, self.ridge, self.ones = X.matrix.shape[1], ridge, int(intercept)
        self.shift = find_shift(X.matrix, weights) if intercept else np.zeros(n)
        self.level = np.average(Y, axis=0, weights=weights) * intercept
        self.coarse = np.zeros(n, bool)
        self.tree = Tree.empty(self.ones + n, Y.shape[1])
        self._add(X, Y, weights)

    def _add(self, design: Design, Y: Array, weights: Array) -> None:
        start, X = 0, design.matrix
        self.coarse = self.coarse | rounded(X, design.single)
        for (block,) in blocks(shifted(X, self.shift), height=max(X.copy_height, MIN_HEIGHT)):
            rows = slice(start, start := start + block.shape[0])
            ones = np.ones((block.shape[0], self.ones))
            joined = np.hstack([ones, block.dense(), Y[rows] - self.level])
            joined *= np.sqrt(weights[rows, None])
            self.tree = self.tree.plus(Rows.of(joined, self.ones + X.shape[1]))

    def extended(self, X: Design, Y: Array, weights: Array) -> Running:
        other = copy(self)
        other._add(X, Y, weights)
        return other

    def solve(self) -> tuple[Array, Array]:
        """Return the coefficients, a row for each column of ``Y``, and the intercepts."""
        whole, k, n = self.tree.total().data, self.ones, len(self.shift)
        T = np.asfortranarray(whole[k:, k:])  # below the ones, it is the triangle of centred data
        sizes, offsets = norms(whole[:, k : k + n]), np.abs(self.shift * whole[0, 0])
        if self.ridge:  # the rank is full, however coarsely the entries were rounded
            T = with_constraints(T, self.ridge**0.5 * np.eye(n))
        d = np.hypot(rule_scales(sizes, offsets, self.coarse & (not self.ridge)), self.ridge**0.5)
        coef = ranked(T, d, NOISE * EPS).inverse.solve()
        level = np.zeros(coef.shape[1])
        if k:
            level = (whole[0, 1 + n :] - whole[0, 1 : 1 + n] @ coef) / whole[0, 0]
            level += self.level - self.shift @ coef
        return coef.T, level
