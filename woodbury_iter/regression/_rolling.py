"""Rolling regression that only ever adds rows, so it cannot drift or remember an outlier.

Neighbouring windows share a core of rows. The triangular factor of the core of a span of
windows, with a few rows added, is that of either half of the span; halving ends at single
windows. With many columns it ends earlier: each window is then its span's core plus a few
rows, which is Woodbury's update. All spans of one length are handled as one batch.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._core import NOISE, kept
from .._matrices.inputs import as_count, as_flag
from .._stream.triangles import MARGIN
from .._support.linalg import EPS, Array, nonzero, qr_triangle
from .._support.progress import tracked
from ._data import Design, as_design, as_vector, rounded, rule_scales

# Entries in a batch of factors: 8 MB.
BATCH_ENTRIES = 2**20
# Woodbury's update beats further halving once it adds fewer rows than this share of the columns.
UPDATE_SHARE = 1 / 3
# Its error grows with the added rows' leverage, so larger ones go into the QR instead.
MAX_LEVERAGE = 30


@dataclass(frozen=True)
class RollingResult:
    """Row k belongs to the window of rows ``k·step : k·step + window``.

    Attributes
    ----------
    coef : (windows, n) ndarray
        The coefficients of each window, without the intercept.
    intercept : (windows,) ndarray
        Zeros if no intercept was fitted.

    Examples
    --------
    >>> from woodbury_iter.regression import rolling
    >>> result = rolling([[0], [1], [2], [3]], [1, 3, 4, 8], window=2, step=2)
    >>> result.coef[:, 0].round(12), result.intercept.round(12)
    (array([2., 4.]), array([ 1., -4.]))
    """

    coef: Array
    intercept: Array


def rolling(X: Any, y: Any, window: int, *, step: int = 1, intercept: bool = True) -> RollingResult:
    """Fit every full window of rows, each as accurately as `fit` would on its own.

    Parameters
    ----------
    X : (m, n) array_like, frame, memory map or sparse
        Real numbers, with the rows in order.
    y : (m,) array_like
        The response.
    window : int
        Rows in a window. Where they do not determine ``coef``, it has the least norm.
    step : int
        Rows from the start of one window to the next.
    intercept : bool
        Whether to fit one in each window.

    Returns
    -------
    RollingResult
        The fits of the ``(m − window) // step + 1`` windows.

    Examples
    --------
    >>> from woodbury_iter.regression import rolling
    >>> rolling([[0], [1], [2], [3]], [1, 3, 4, 8], window=2).coef[:, 0].round(12)
    array([2., 1., 4.])
    """
    design, window, step = as_design(X), as_count(window, "window"), as_count(step, "step")
    y = as_vector(y, "y", design.matrix.shape[0], design.index_)
    if window > len(y):
        raise ValueError(f"window must be at most the number of rows, {len(y)}, not {window}")
    windows = _Windows(design, y, window, step, as_flag(intercept, "intercept"))
    windows.solve()
    dtype = np.promote_types(design.matrix.dtype, y.dtype)
    return RollingResult(
        windows.coef.astype(dtype, copy=False), windows.level.astype(dtype, copy=False)
    )


def _solve_by_svd(R: Array, C: Array, d: Array) -> Array:
    """Return the least-norm solutions for a stack of triangles, whose scales ``d`` are columns."""
    U, sigma, Vh = np.linalg.svd(R / d.mT)
    keep = kept(sigma, NOISE * EPS)[..., None]
    X = Vh.mT @ (keep * (U.mT @ C) / np.where(keep, sigma[..., None], 1)) / d
    # Project on the row space, in the user's units; sorting keeps its small rows accurate.
    order = np.argsort(-d, axis=-2)
    Q = np.linalg.qr(np.take_along_axis(d * Vh.mT, order, axis=-2))[0] * keep.mT
    ordered = np.take_along_axis(X, order, axis=-2)
    full = keep.all(axis=-2, keepdims=True)
    np.put_along_axis(X, order, np.where(full, ordered, Q @ (Q.mT @ ordered)), axis=-2)
    return X


@dataclass(frozen=True)
class _Spans:
    """Spans: their first windows, and the factors of ``[1, X, y] − shift`` on their cores."""

    first: Array
    shift: Array
    R: Array

    def __getitem__(self, index: Any) -> "_Spans":
        return _Spans(self.first[index], self.shift[index], self.R[index])


class _Windows:
    def __init__(self, design: Design, y: Array, window: int, step: int, intercept: bool) -> None:
        X = design.matrix
        self.coarse = np.pad(rounded(X, design.single), (int(intercept), 0))
        self.X, self.y, self.window, self.step, self.ones = X, y, window, step, int(intercept)
        self.width = self.ones + X.shape[1] + 1
        count = (len(y) - window) // step + 1
        self.coef, self.level = np.empty((count, X.shape[1])), np.zeros(count)

    def _rows(self, index: Array, shift: Array | float = 0.0) -> Array:
        flat = index.ravel()
        block = np.ones((len(flat), self.width))
        block[:, self.ones : -1], block[:, -1] = self.X.rows(flat).dense(), self.y[flat]
        return block.reshape(*index.shape, self.width) - shift

    def _add_rows(self, spans: _Spans, start: Array, count: int) -> _Spans:
        """Add ``count`` rows from ``start`` on to each factor."""
        R, height = spans.R, max(BATCH_ENTRIES // (len(start) * self.width), 4 * self.width)
        for done in range(0, count, height):
            rows = self._rows(
                start[:, None] + np.arange(done, min(done + height, count)), spans.shift
            )
            R = qr_triangle(np.concatenate([R, rows], axis=1))
        return _Spans(spans.first, spans.shift, R)

    def solve(self) -> None:
        count, step, q = len(self.coef), self.step, self.width
        length = 1 << (min(count, self.window // (2 * step) + 1).bit_length() - 1)
        core = self.window - (length - 1) * step
        firsts = np.minimum(np.arange(0, count, length), count - length)
        batch = max(BATCH_ENTRIES // (q * (q + core)), 1)
        for first in tracked(np.split(firsts, np.arange(batch, len(firsts), batch)), "windows"):
            start = (first + length - 1) * step
            # Centre on values from the core, so that a timestamp loses no digits.
            sample = self._rows(start[:, None] + np.linspace(0, core - 1, 5).astype(int))
            shift = np.median(sample, axis=1, keepdims=True) * self.ones
            shift[..., : self.ones] = 0
            spans = _Spans(first, shift, np.zeros((len(first), q, q)))
            self._descend(self._add_rows(spans, start, core), length)

    def _descend(self, spans: _Spans, length: int) -> None:
        step, half = self.step, length // 2
        if (length - 1) * step <= UPDATE_SHARE * self.width:
            spans = spans[~self._finish_by_update(spans, length)]
        if len(spans.first) == 0:
            return
        if length == 1:
            return self._finish_by_svd(spans)
        left = self._add_rows(spans, (spans.first + half - 1) * step, half * step)
        right = self._add_rows(spans, spans.first * step + self.window, half * step)
        halves = [left, _Spans(right.first + half, right.shift, right.R)]
        if 2 * left.R.size <= BATCH_ENTRIES:
            halves = [
                _Spans(*map(np.concatenate, zip(*(vars(h).values() for h in halves), strict=True)))
            ]
        for each in halves:
            self._descend(each, half)

    def _scales(self, spans: _Spans) -> Array:
        sizes = np.hypot.reduce(spans.R[..., :-1], axis=1, keepdims=True)
        offsets = np.abs(spans.shift[..., :-1]) * np.sqrt(self.window)
        return nonzero(rule_scales(sizes, offsets, self.coarse))

    def _finish_by_update(self, spans: _Spans, length: int) -> Array:
        """Solve the spans whose core surely has full rank, and return their mask."""
        p, extra, d = self.width - 1, (length - 1) * self.step, self._scales(spans)
        R, cut = spans.R[:, :p, :p] / d, MARGIN * NOISE * EPS * np.sqrt(p)
        good = np.abs(R.diagonal(axis1=1, axis2=2)).min(axis=1) > cut
        R[~good] = np.eye(p)
        F = np.linalg.inv(R)
        good &= np.abs(F).max(axis=(1, 2)) * p * cut < 1
        F /= d.mT
        z = spans.R[:, None, :p, p]  # whitened solutions, one row for each window
        if extra:
            offsets = np.concatenate([np.arange(extra), self.window + np.arange(extra)])
            rows = self._rows(spans.first[:, None] * self.step + offsets, spans.shift)
            with np.errstate(over="ignore", invalid="ignore"):
                Y = rows[..., :p] @ F
                good &= np.einsum("bij,bij->bi", Y, Y).max(axis=1) <= MAX_LEVERAGE
            Y[~good] = 0
            z = z + self._woodbury(Y, rows[..., p] - (Y @ z.mT)[..., 0], length)
        solution = z @ F.mT
        self._store(spans[good], solution[good])
        return good

    def _woodbury(self, Y: Array, e: Array, length: int) -> Array:
        """Return ``Y_kᵀ (I + Y_k Y_kᵀ)⁻¹ e_k`` for the run of added rows of each window k."""
        extra = Y.shape[1] // 2
        runs = self.step * np.arange(length)[:, None] + np.arange(extra)
        tiles = sliding_window_view(Y @ Y.mT + np.eye(2 * extra), (extra, extra), axis=(1, 2))
        diagonal = np.moveaxis(tiles.diagonal(axis1=1, axis2=2), -1, 1)[:, :: self.step]
        weights = np.zeros((len(Y), length, 2 * extra))
        weights[:, np.arange(length)[:, None], runs] = np.linalg.solve(diagonal, e[:, runs, None])[
            ..., 0
        ]
        return weights @ Y

    def _finish_by_svd(self, spans: _Spans) -> None:
        """Apply the rank rule to single windows. Below the ones, ``R`` is that of centred data."""
        k, R, d = self.ones, spans.R, self._scales(spans)
        x = _solve_by_svd(R[:, k:-1, k:-1], R[:, k:-1, -1:], d[..., k:].mT)
        level = (R[:, :k, -1:] - R[:, :k, k:-1] @ x) / R[:, :k, :1]
        self._store(spans, np.concatenate([level, x], axis=1).mT)

    def _store(self, spans: _Spans, solution: Array) -> None:
        windows, coef = (
            spans.first[:, None] + np.arange(solution.shape[1]),
            solution[..., self.ones :],
        )
        self.coef[windows] = coef
        if self.ones:
            shift = spans.shift
            self.level[windows] = (
                solution[..., 0] + shift[..., -1] - (shift[..., 1:-1] * coef).sum(axis=-1)
            )
