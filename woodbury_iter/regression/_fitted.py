"""One least-squares fit, with the intercept handled by centring as a rank-one update."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._matrices.base import Matrix, selector
from .._matrices.patch import Edit
from .._matrices.stored import Dense
from .._problem import promise
from .._problem.editing import centered
from .._problem.problem import Problem
from .._support.linalg import Array, norms
from ._data import Data, Design, find_shift, shifted, weigh

# Columns of G⁺ solved for at a time, which keeps the temporaries small.
GRAM_BATCH = 128


class Fitted:
    """A fit. ``base`` is the uncentred matrix, which edits change; ``problem`` is centred."""

    def __init__(self, data: Data, base: Problem) -> None:
        self.data, self.base, self.problem = data, base, base
        self.means, self.level = np.zeros(data.raw.shape[1]), 0.0
        if data.intercept or data.coarse.any():
            u = data.padded(data.u) * data.intercept
            self.problem, self.means = centered(base, u, data.slack)
        if data.intercept:
            self.level = float(np.average(data.y, weights=data.weights))
        self.target = data.y.astype(float) - self.level
        b = data.padded(data.u * self.target)[:, None]
        self.coef = promise.solve(self.problem, promise.FORWARD, Dense(b), promise.Request()).x[
            :, 0
        ]

    def deviations(self, X: Matrix) -> Array:
        """Return the predictions for shifted rows, less the mean of ``y``."""
        return X.matmat(self.coef[:, None])[:, 0] - self.means @ self.coef

    @cached_property
    def residuals(self) -> Array:
        return self.target - self.deviations(self.data.X)

    @cached_property
    def rank(self) -> int:
        return self.problem.find_rank()

    @cached_property
    def unidentified(self) -> Array:
        """The mask of the coefficients on which some null vector is not zero."""
        if self.rank == len(self.coef):
            return np.zeros(self.rank, bool)
        return norms(self.problem.null_vectors(3).T) > np.sqrt(self.problem.backend.settings.eps)

    def _edited(self, data: Data, edit: Edit, dtype: np.dtype[Any]) -> Fitted:
        if not data.shift_is_stale:
            return Fitted(data, self.base.edited(edit, dtype))
        data = replace(data, shift=find_shift(data.raw, data.weights))
        dtype = np.promote_types(self.base.dtype, dtype)
        return Fitted(data, Problem(data.matrix(), self.base.backend, dtype))

    def without(self, rows: Array) -> Fitted:
        """Refit without some distinct, ascending rows."""
        edit = Edit(0, self.data.offset + rows)
        return self._edited(self.data.without(rows), edit, self.base.dtype)

    def extended(self, X: Design, y: Array, weights: Array) -> Fitted:
        rows = weigh(shifted(X.matrix, self.data.shift), weights)
        edit = Edit(0, self.base.matrix.shape[0] + np.arange(len(y)), rows)
        return self._edited(self.data.extended(X, y, weights), edit, X.matrix.dtype)

    def gram_columns(self, columns: Array) -> Array:
        """Return columns of ``G⁺``, where ``G`` is the Gram matrix of the centred data."""
        G = np.empty((len(self.coef), len(columns)))
        for start in range(0, len(columns), GRAM_BATCH):
            batch = slice(start, start + GRAM_BATCH)
            G[:, batch] = self.problem.gram(selector(columns[batch], len(G)).T.toarray())
        return G

    def combine(self, T: sp.csr_array, W: Array) -> Array:
        """Return ``T X̃ W``, where ``X̃`` holds the weighted, centred rows."""
        product = self.data.weighted.select(0, T).matmat(W)
        product -= np.outer(T @ self.data.u, self.means @ W)
        return product

    def influence(self, T: sp.csr_array, columns: Array, G: Array | None) -> Array:
        """Return ``T X̃ G⁺[:, columns]``, from those columns ``G`` or else by a solve per row."""
        if G is not None:
            return self.combine(T, G)
        rows = self.data.weighted.select(0, T).dense() - np.outer(T @ self.data.u, self.means)
        return self.problem.gram(rows.T)[columns].T
