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
    ordered, is_full = np.take_along_axis(X, order, axis=-2), keep.all(axis=-2, keepdims=True)
    np.put_along_axis(X, order, np.where(is_full, ordered, Q @ (Q.mT @ ordered)), axis=-2)
    return X


def _woodbury(Y: Array, e: Array, step: int) -> Array:
    """Return ``Y_kᵀ (I + Y_k Y_kᵀ)⁻¹ e_k`` for the run of added rows of each window k."""
    extra = Y.shape[1] // 2
    runs = np.arange(0, extra + 1, step)[:, None] + np.arange(extra)
    tiles = sliding_window_view(Y @ Y.mT + np.eye(2 * extra), (extra, extra), axis=(1, 2))
    diagonal = np.moveaxis(tiles.diagonal(axis1=1, axis2=2), -1, 1)[:, ::step]
    solved, weights = (
        np.linalg.solve(diagonal, e[:, runs, None]),
        np.zeros((len(Y), len(runs), 2 * extra)),
    )
    weights[:, np.arange(len(runs))[:, None], runs] = solved[..., 0]
    return weights @ Y


class _Windows:
    """The fits of all windows. A batch of spans is their ``first`` windows, and the triangles ``R``
    of ``[1, X, y] − shift`` on their cores."""

    def __init__(self, design: Design, y: Array, window: int, step: int, intercept: bool) -> None:
        self.X, self.y, self.window, self.step = design.matrix, y, window, step
        self.ones, count = int(intercept), (len(y) - window) // step + 1
        self.coarse = np.pad(rounded(self.X, design.single), (self.ones, 0))
        self.width = q = len(self.coarse) + 1
        self.coef, self.level = np.empty((count, self.X.shape[1])), np.zeros(count)

        length = 1 << (min(count, window // (2 * step) + 1).bit_length() - 1)
        core = window - (length - 1) * step
        firsts = np.minimum(np.arange(0, count, length), count - length)
        batch = max(BATCH_ENTRIES // (q * (q + core)), 1)
        for first in tracked(np.split(firsts, np.arange(batch, len(firsts), batch)), "windows"):
            start = (first + length - 1) * step
            # Centre on values from the core, so that a timestamp loses no digits.
            sample = self._rows(start[:, None] + np.linspace(0, core - 1, 5).astype(int))
            shift = np.median(sample, axis=1, keepdims=True) * (np.arange(q) > 0) * self.ones
            R = self._with_rows(np.zeros((len(first), q, q)), shift, start, core)
            self._descend(first, shift, R, length)

    def _rows(self, index: Array) -> Array:
        block = np.ones((index.size, self.width))
        block[:, self.ones : -1] = self.X.rows(index.ravel()).dense()
        block[:, -1] = self.y[index.ravel()]
        return block.reshape(*index.shape, self.width)

    def _with_rows(self, R: Array, shift: Array, start: Array, count: int) -> Array:
        """Add ``count`` rows from ``start`` on to each triangle."""
        height = max(BATCH_ENTRIES // (len(start) * self.width), 4 * self.width)
        for done in range(0, count, height):
            rows = self._rows(start[:, None] + np.arange(done, min(done + height, count)))
            R = qr_triangle(np.concatenate([R, rows - shift], axis=1))
        return R

    def _descend(self, first: Array, shift: Array, R: Array, length: int) -> None:
        """Solve the spans of ``length`` windows that are ready for it, and halve the others."""
        step, half = self.step, length // 2
        if (length - 1) * step <= UPDATE_SHARE * self.width:
            left = ~self._finish_by_update(first, shift, R, (length - 1) * step)
            first, shift, R = first[left], shift[left], R[left]
        if length == 1:
            return self._finish_by_svd(first, shift, R)
        firsts, batch = np.append(first, first + half), max(BATCH_ENTRIES // self.width**2, 1)
        starts = np.append((first + half - 1) * step, first * step + self.window)
        for done in range(0, len(firsts), batch):
            halves = np.arange(done, min(done + batch, len(firsts)))
            whole = halves % len(first)
            cores = self._with_rows(R[whole], shift[whole], starts[halves], half * step)
            self._descend(firsts[halves], shift[whole], cores, half)

    def _scales(self, shift: Array, R: Array) -> Array:
        sizes = np.hypot.reduce(R[..., :-1], axis=1, keepdims=True)
        return nonzero(rule_scales(sizes, np.abs(shift[..., :-1]) * self.window**0.5, self.coarse))

    @np.errstate(over="ignore", invalid="ignore")  # in spans that are then passed over
    def _finish_by_update(self, first: Array, shift: Array, R: Array, extra: int) -> Array:
        """Solve the spans whose core surely has full rank, and return their mask."""
        p, d = self.width - 1, self._scales(shift, R)
        S, cut = R[:, :p, :p] / d, MARGIN * NOISE * EPS * np.sqrt(p)
        good = np.abs(S.diagonal(axis1=1, axis2=2)).min(axis=1) > cut
        S[~good] = np.eye(p)
        F = np.linalg.inv(S)
        good &= np.abs(F).max(axis=(1, 2)) * p * cut < 1
        F, z = F / d.mT, R[:, None, :p, p]  # z holds whitened solutions, a row for each window
        if extra:
            offsets = np.r_[:extra, self.window : self.window + extra]
            rows = self._rows(first[:, None] * self.step + offsets) - shift
            Y = rows[..., :p] @ F
            good &= np.einsum("bij,bij->bi", Y, Y).max(axis=1) <= MAX_LEVERAGE
            Y[~good] = 0
            z = z + _woodbury(Y, rows[..., p] - (Y @ z.mT)[..., 0], self.step)
        self._store(first[good], shift[good], (z @ F.mT)[good])
        return good

    def _finish_by_svd(self, first: Array, shift: Array, R: Array) -> None:
        """Apply the rank rule to single windows. Below the ones, ``R`` is that of centred data."""
        k, d = self.ones, self._scales(shift, R)
        x = _solve_by_svd(R[:, k:-1, k:-1], R[:, k:-1, -1:], d[..., k:].mT)
        level = (R[:, :k, -1:] - R[:, :k, k:-1] @ x) / R[:, :k, :1]
        self._store(first, shift, np.concatenate([level, x], axis=1).mT)

    def _store(self, first: Array, shift: Array, solution: Array) -> None:
        windows, coef = first[:, None] + np.arange(solution.shape[1]), solution[..., self.ones :]
        self.coef[windows] = coef
        if self.ones:
            moved = shift[..., -1] - (shift[..., 1:-1] * coef).sum(axis=-1)
            self.level[windows] = solution[..., 0] + moved
