"""A regression that keeps the triangle of its weighted ``[1, X, Y]``, and no rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core import NOISE
from .._matrices.base import blocks
from .._matrices.passes import MIN_HEIGHT
from .._matrices.stored import Dense
from .._stream.triangles import ranked, with_constraints
from .._stream.window import Rows, Tree
from .._support.linalg import EPS, Array, norms
from ._data import Design, find_shift, rounded, rule_scales, shifted


class Running(NamedTuple):
    """The first rows decide on a shift, which spares a column such as a timestamp its digits."""

    tree: Tree
    shift: Array
    level: Array  # the shift of Y
    coarse: Array  # the mask of the columns that single precision has rounded

    @classmethod
    def of(cls, X: Design, Y: Array, weights: Array, intercept: bool) -> Running:
        n, level = X.matrix.shape[1], np.average(Y, axis=0, weights=weights) * intercept
        shift = find_shift(X.matrix, weights) if intercept else np.zeros(n)
        empty = cls(Tree.empty(intercept + n, Y.shape[1]), shift, level, np.zeros(n, bool))
        return empty.extended(X, Y, weights)

    def extended(self, design: Design, Y: Array, weights: Array) -> Running:
        X, tree, width = shifted(design.matrix, self.shift), self.tree, self.tree.shape[0]
        beside = Dense(Y - self.level), Dense(np.sqrt(weights)[:, None])
        for A, B, u in blocks(X, *beside, height=max(X.copy_height, MIN_HEIGHT)):
            ones = np.ones((A.shape[0], width - A.shape[1]))
            tree = tree.plus(Rows.of(u.dense() * np.hstack([ones, A.dense(), B.dense()]), width))
        return self._replace(tree=tree, coarse=self.coarse | rounded(design.matrix, design.single))

    def solve(self, ridge: float) -> tuple[Array, Array]:
        """Return the coefficients, a row for each column of ``Y``, and the intercepts."""
        whole, n = self.tree.total().data, len(self.shift)
        k = self.tree.shape[0] - n  # the columns of ones, 0 or 1
        T = np.asfortranarray(whole[k:, k:])  # below the ones, it is the triangle of centred data
        sizes, offsets = norms(whole[:, k : k + n]), np.abs(self.shift * whole[0, 0])
        if ridge:  # the rank is full, however coarsely the entries were rounded
            T = with_constraints(T, ridge**0.5 * np.eye(n))
        d = np.hypot(rule_scales(sizes, offsets, self.coarse & (not ridge)), ridge**0.5)
        coef = ranked(T, d, NOISE * EPS).inverse.solve()
        level = (whole[:k, k + n :] - whole[:k, k : k + n] @ coef) / whole[:k, :1]
        return coef.T, level.sum(axis=0) + self.level - self.shift @ coef
