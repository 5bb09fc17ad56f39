"""A fit with fixed effects: regress what they leave of ``y`` on what they leave of ``X``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._core import Problem
from .._matrices.base import Matrix
from .._matrices.stored import Dense, Sparse
from .._matrices.updated import LowRank, plus
from .._sparse.projector import eliminated
from .._support import memory
from .._support.caching import cached_property
from .._support.linalg import EPS, Array, nonzero, norms, probes, qr_triangle
from ._data import Data, find_shift, shifted
from ._effects import Effects, dummies
from ._fitted import Fitted
from ._labels import Labels

# The rank rule counts a column at this many times its size, for the error of absorbing.
ROUGHNESS = 64
# Below this scaled singular value, absorbing goes on to the level of rounding, in so many rounds.
NEARLY_EXPLAINED, ROUNDS = 1e-3, 2
# A sparse X stays so if it has this many entries as a dense one, and the smaller factors have
# no more levels than this.
LARGE, FEW_LEVELS = 2**22, 200
# Null effects that add up to more than this show labels that are not connected.
UNCONNECTED = 1e-5


class Absorbed(Fitted):
    """``weighted`` holds the weighted rows of ``X``, less the effects."""

    effects: Effects

    def __init__(self, data: Data, prepare: Callable[[Matrix], Problem]) -> None:
        self.data, self.effects = data, Effects(data.factors, data.weights)
        (m, n), size = data.raw.shape, data.weighted.scales
        self.means, self.level = np.zeros(n), 0.0
        slack = data.slack + size * (ROUGHNESS if data.raw.dtype == float else 1)
        levels = sum(data.factors[k].size for k in self.effects.others)
        is_sparse = isinstance(data.X.split()[0][0], Sparse)
        if is_sparse and m * n > LARGE and levels <= FEW_LEVELS:
            first, term = self._sparse_columns()
            self.weighted, self.base = plus(first, term), prepare(first)
        else:
            self.weighted = self._dense_columns(slack)
            self.base = prepare(self.weighted)
            term = LowRank(Dense(np.zeros((m, 1))), Dense(np.zeros((n, 1))))  # only for the slack
        self.problem = self.base.updated(LowRank(term.U, term.V, slack), self.base.dtype)
        self.coef = self._solve(self.target)

    def _remove(self, V: Array) -> list[Array]:
        return self.effects.remove(V, EPS * norms(self.data.u[:, None] * V))

    def _dense_columns(self, slack: Array) -> Matrix:
        data, (m, n) = self.data, self.data.raw.shape
        what = f"X less the fixed effects, a dense {m}×{n} array,"
        memory.require(16 * m * (n + 1), what, "give the effects as sparse dummies in X")
        V = np.empty((m, n + 1), order="F")
        V[:, :n], V[:, n] = data.X.dense(), data.y
        floor = EPS * np.append(data.weighted.scales, norms((data.u * V[:, n])[:, None]))
        self.effects.remove(V, floor)
        for last in range(ROUNDS, -1, -1):
            X = V[:, :n] if (data.u == 1).all() else data.u[:, None] * V[:, :n]
            scaled = (qr_triangle(X) if n > 1 else norms(X)[None]) / nonzero(data.weighted.scales)
            if not last or (np.linalg.svd(scaled, compute_uv=False) > NEARLY_EXPLAINED).all():
                break
            self.effects.remove(V, EPS * np.append(norms(X), floor[n] / EPS), EPS)
        X[:, norms(X) <= data.threshold * slack] = 0
        self.target = V[:, n]
        return Dense(X, data.raw.dtype)

    def _sparse_columns(self) -> tuple[Matrix, LowRank]:
        """Eliminate the largest factor, which keeps sparsity, and the others by an update."""
        data, effects = self.data, self.effects
        first = dummies([data.factors[effects.first]], data.u)
        X = eliminated(first, data.weighted.sparse())[1]
        U = np.zeros((len(data.y), 1))
        if effects.others:
            rest = eliminated(first, dummies([data.factors[k] for k in effects.others], data.u))[
                1
            ].toarray()
            U, sigma, _ = np.linalg.svd(rest / nonzero(norms(rest)), full_matrices=False)
            U = U[:, sigma > EPS**0.5]
        target = data.y[:, None].astype(float)
        self._remove(target)
        self.target = target[:, 0]
        return Sparse(X, data.raw.dtype), LowRank(Dense(U), Dense(-(X.T @ U)))

    @property
    def counted(self) -> Array:
        return self.effects.counted

    def parameters(self, clusters: Sequence[Labels] = ()) -> int:
        return self.rank + self.effects.parameters(clusters)

    @cached_property
    def values(self) -> list[Array]:
        """Each level's effect for the shifted ``X``; NaN if it has no weight, and for code −1."""
        rest = self.data.y[:, None] - self.data.X.matmat(self.coef[:, None])
        pairs = zip(self._remove(rest), self.effects.totals, strict=True)
        return [np.append(np.where(total > 0, each[:, 0], np.nan), np.nan) for each, total in pairs]

    def effects_at(self, codes: Sequence[Array]) -> Array:
        return np.sum([each[at] for each, at in zip(self.values, codes, strict=True)], axis=0)

    @cached_property
    def _null_effects(self) -> list[Array]:
        """Random effects of order 1 that add up to zero in every row that counts."""
        drawn = [probes(each.size, 1, seed=20 + k) for k, each in enumerate(self.data.factors)]
        total = np.sum([z[at] for z, at in zip(drawn, self.effects.codes, strict=True)], axis=0)
        return [(z - found)[:, 0] for z, found in zip(drawn, self._remove(total), strict=True)]

    def identified_effects(self, codes: Sequence[Array]) -> Array:
        """As `effects_at`, but NaN for labels that no rows connect, whose sum is arbitrary."""
        moved = np.sum([z[at] for z, at in zip(self._null_effects, codes, strict=True)], axis=0)
        return np.where(np.abs(moved) < UNCONNECTED, self.effects_at(codes), np.nan)

    def predicted(self, rows: Array, other: Data) -> Array:
        codes = [each.codes[rows] for each in other.factors]
        return self.deviations(shifted(other.raw.rows(rows), self.data.shift)) + self.effects_at(
            codes
        )

    @cached_property
    def residuals(self) -> Array:
        data = self.data
        result = self.target - self.weighted.matmat(self.coef[:, None])[:, 0] / nonzero(data.u)
        if len(rows := np.flatnonzero(data.weights == 0)):
            result[rows] = data.y[rows] - self.predicted(rows, data)
        return result

    def _refit(self, data: Data) -> Absorbed:
        data, plan = replace(data, shift=find_shift(data.raw, data.weights)), self.base.plan
        dtype = np.promote_types(self.base.dtype, data.raw.dtype)
        return Absorbed(data, lambda X: Problem(X, plan, dtype, damp=data.damp))

    def without(self, rows: Array) -> Absorbed:
        return self._refit(self.data.without(rows))

    def extended(self, rows: Data) -> Absorbed:
        return self._refit(self.data.extended(rows))
