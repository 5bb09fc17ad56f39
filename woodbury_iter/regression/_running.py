"""A regression that keeps the triangle of its weighted ``[1, X, Y]``, and no rows."""

from __future__ import annotations

from copy import copy
from typing import Any

import numpy as np

from .._factors.rank_rule import ENTRY_ROUNDING, NOISE
from .._matrices.base import Matrix, blocks
from .._matrices.passes import MIN_HEIGHT
from .._stream.triangles import invert, with_constraints
from .._stream.window import Rows, Tree
from .._support.linalg import EPS, Array, norms
from ._data import COARSENESS, SHIFT_SHARE, SINGLE_SHIFT_SHARE, Design, find_shift, shifted


def scales_and_floor(
    sizes: Array, offsets: Array, coarse: Array, dtype: np.dtype[Any]
) -> tuple[Array, float]:
    """Return the rank rule's scales and floor, given the norms of shifted columns and their shifts.

    The cut for single precision is fewer machine epsilons, so a shift counts for more in the scale.
    """
    eps = float(np.finfo(dtype).eps)
    shares = np.where(coarse | (eps > EPS), SINGLE_SHIFT_SHARE, SHIFT_SHARE)
    scales = np.where(coarse, COARSENESS, 1) * (sizes + shares * offsets)
    return scales, ENTRY_ROUNDING * eps


class Running:
    """The first rows decide on a shift, which spares a column such as a timestamp its digits."""

    def __init__(self, X: Design, Y: Array, weights: Array, ridge: float, intercept: bool) -> None:
        if not weights.any():
            raise ValueError("weights must not all be zero: at least one row has to count")
        n, self.ridge, self.ones = X.matrix.shape[1], ridge, int(intercept)
        self.shift = find_shift(X.matrix, weights) if intercept else np.zeros(n)
        self.level = np.average(Y, axis=0, weights=weights) * intercept
        self.coarse = X.coarse
        self.dtypes = X.matrix.dtype, Y.dtype
        self.tree = Tree.empty(self.ones + n, Y.shape[1])
        self._add(X.matrix, Y, weights)

    def _add(self, X: Matrix, Y: Array, weights: Array) -> None:
        start = 0
        for (block,) in blocks(shifted(X, self.shift), height=max(X.copy_height, MIN_HEIGHT)):
            rows = slice(start, start := start + block.shape[0])
            ones = np.ones((block.shape[0], self.ones))
            joined = np.hstack([ones, block.dense(), Y[rows] - self.level])
            joined *= np.sqrt(weights[rows, None])
            self.tree = self.tree.plus(Rows.of(joined, self.ones + X.shape[1]))

    def extended(self, X: Design, Y: Array, weights: Array) -> Running:
        other = copy(self)
        other._add(X.matrix, Y, weights)
        other.dtypes = tuple(map(np.promote_types, self.dtypes, (X.matrix.dtype, Y.dtype)))  # type: ignore[assignment]
        return other

    def solve(self) -> tuple[Array, Array]:
        """Return the coefficients, a row for each column of ``Y``, and the intercepts."""
        whole, k, n = self.tree.total().data, self.ones, len(self.shift)
        T = np.asfortranarray(whole[k:, k:])  # below the ones, it is the triangle of centred data
        sizes, offsets = norms(whole[:, k : k + n]), np.abs(self.shift * whole[0, 0])
        if self.ridge:  # the rank is full, however coarsely the entries were rounded
            T = with_constraints(T, self.ridge**0.5 * np.eye(n))
            d, floor = np.hypot(sizes + SHIFT_SHARE * offsets, self.ridge**0.5), 0.0
        else:
            d, floor = scales_and_floor(sizes, offsets, self.coarse, self.dtypes[0])
        coef = invert(T, d, NOISE * EPS, floor)[0].solve()
        level = np.zeros(coef.shape[1])
        if k:
            level = (whole[0, 1 + n :] - whole[0, 1 : 1 + n] @ coef) / whole[0, 0]
            level += self.level - self.shift @ coef
        return coef.T.astype(np.result_type(*self.dtypes)), level
