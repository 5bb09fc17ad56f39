"""The triangle of ``[A, b]``: an equivalent problem of size n + 1, with the same column norms.

Rows are only ever added to one, so nothing cancels.
"""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.linalg.blas import dnrm2
from scipy.linalg.lapack import dtrtrs

from .._support.linalg import EPS, TINY, Array, fill_zeros, largest, norms, power_method

# LAPACK's panel width for triangles of a few hundred columns.
TPQRT_PANEL = 16
# Blocks that one level of a cascade takes before it is added to the next, and the levels.
FAN_IN, LEVELS = 48, 3
# Entries that have faded below this are dropped before they reach the subnormal range.
FADED = 1e-290
# Roundoffs in a triangle, and the factor by which two power steps may understate a norm.
TRIANGLE_ERROR, MARGIN = 2, 4
# From this estimated error on, some direction may hold nothing but noise.
NOISY = 1e-2
# Up to this, a rough estimate of the error is not worth improving.
EASY = 1e-11
# A column may have faded away if its norm, and its part in the fit, are below these shares.
FAINT_NORM, FAINT_PART = 1e-8, 1e-11
# Roundoffs in the fit, and the factor by which a faded unknown may exceed the others.
FIT_ERROR, PLAUSIBLE = 32, 2


@cache
def routines(is_complex: bool) -> tuple[Any, Any]:
    return get_lapack_funcs(("tpqrt", "trtrs"), dtype=complex if is_complex else float)


def absorb(T: Array, rows: Array, triangular: bool = False) -> Array:
    """Return the triangle of ``[T; rows]``. It overwrites ``T`` if that is stored by columns."""
    tpqrt = routines("c" in (T.dtype.kind, rows.dtype.kind))[0]
    return tpqrt(len(rows) * triangular, min(TPQRT_PANEL, len(T)), T, rows, True)[0]


class Cascade:
    """A triangle that is summed in levels, so that rounding errors do not pile up with the rows."""

    def __init__(self, width: int) -> None:
        self.levels = [np.zeros((width, width), order="F") for _ in range(LEVELS)]
        self.counts = [0] * LEVELS

    def fade(self, factor: float) -> None:
        for T in self.levels if factor != 1 else ():
            T *= factor
            T[np.abs(T) < FADED] = 0

    def add(self, rows: Array) -> None:
        for level, T in enumerate(self.levels):
            self.levels[level], self.counts[level] = (
                absorb(T, rows, level > 0),
                self.counts[level] + 1,
            )
            if self.counts[level] < FAN_IN or level == LEVELS - 1:
                return
            rows, self.levels[level], self.counts[level] = self.levels[level], np.zeros_like(T), 0

    def total(self) -> Array:
        T = self.levels[0].copy(order="F")
        for upper, count in zip(self.levels[1:], self.counts[1:], strict=True):
            T = absorb(T, upper, triangular=True) if count else T
        return T


class Conditioning(NamedTuple):
    """Estimates of ``‖R⁻¹‖`` and ``‖D R⁻¹‖``, which stay bounds as rows are added."""

    norm: float
    scaled_norm: float
    scales: Array

    @classmethod
    def of(cls, R: Array, d: Array, rcond: float) -> Conditioning | None:
        """Return None if the rank is in doubt."""
        floor = MARGIN * rcond * len(R) ** 0.5
        if not (np.abs(R.diagonal()) > floor * d).all():
            return None
        S, trtrs = np.asfortranarray(R / d), routines(R.dtype.kind == "c")[1]

        def norm(w: Array) -> float:
            forward, backward = (lambda y: w * trtrs(S, y)[0]), lambda x: trtrs(S, w * x, 0, 2)[0]
            with np.errstate(over="ignore", invalid="ignore"):
                return power_method(forward, backward, len(S))[0]

        scaled = norm(np.ones((1, 1)))
        unit = float(d.min())  # 1 / d may overflow
        return cls(norm(unit / d[:, None]) / unit, scaled, d) if scaled * floor < 1 else None


def solve_by_svd(
    R: Array, C: Array, d: Array, rcond: float, noise: Array | float = 0.0
) -> tuple[Array, Array]:
    """Apply the rank rule to stacks of triangles, whose scales ``d`` are columns.

    Returns the solutions, and the scaled singular values with zeros for those dropped. A
    component that an error of ``noise`` in the gradient could have caused is left out.
    """
    U, sigma, Vh = np.linalg.svd(R / d.mT)
    kept, V = (sigma > rcond * np.maximum(sigma[..., :1], 1))[..., None], Vh.conj().mT
    divisor = np.where(kept, sigma[..., None], 1)
    Z = U.conj().mT @ C
    X = V @ (kept * (np.abs(Z) * divisor >= noise) * Z / divisor) / d
    # Project on the row space, in the user's units; sorting keeps its small rows accurate.
    order = np.argsort(-d, axis=-2)
    Q = np.linalg.qr(np.take_along_axis(d * V, order, axis=-2))[0] * kept.mT
    ordered = np.take_along_axis(X, order, axis=-2)
    full = kept.all(axis=-2, keepdims=True)
    np.put_along_axis(X, order, np.where(full, ordered, Q @ (Q.conj().mT @ ordered)), axis=-2)
    return X, sigma * kept[..., 0]


def _faded(Y: Array, d: Array, residual: Array) -> tuple[Array, Array]:
    """Find the columns so faint that rounding errors in the fit could swamp the solution.

    ``Y`` is the solution times ``d``. Returns also the size of its entries that are sound.
    """
    fit, d = norms(Y) + residual, d[:, None]
    faint = (np.abs(Y) <= FAINT_PART * fit) & (d < FAINT_NORM * d.max())
    size = norms(np.where(faint, 0, Y) / d)
    return (faint & (d * size <= FIT_ERROR * EPS * fit)).all(axis=1), size


def solve_if_easy(T: Array, norm: float, rcond: float) -> tuple[Array, float] | None:
    """Return the solution and its error for one real ``b``, if ``‖R⁻¹‖ ≤ norm`` makes it safe.

    This needs no column norms, which would double the cost of a small solve.
    """
    n = len(T) - 1
    R = T[:, :n]
    x, condition = dtrtrs(R, T[:n, n])[0], norm * dnrm2(R.ravel("F"))
    size = dnrm2(x) or TINY
    error = TRIANGLE_ERROR * EPS * condition * (1 + norm * abs(T.item(n, n)) / size)
    return (
        (x, error)
        if error <= EASY and MARGIN * rcond * condition * n**0.5 < 1 and size < np.inf
        else None
    )


def solve_triangle(
    T: Array, d: Array, rcond: float, known: Conditioning | None, denoise: bool = False
) -> tuple[Array, float, int]:
    """Return the least-norm solution, its estimated error and the rank, for scales ``d``.

    ``known`` bounds the conditioning if the rank is surely full. With ``denoise``, directions
    in which rounding errors are all that is left of the solution are left out.
    """
    n = len(d)
    residual = np.abs(T[n, n:]) if len(T) == n + 1 else norms(T[n:, n:])
    if known:
        X = routines(T.dtype.kind == "c")[1](T[:, :n], T[:n, n:])[0]
        norm, scaled_norm, rank = known.norm, known.scaled_norm, n
        error = _error(X, d, norm, scaled_norm, residual)
        if error < NOISY or not denoise:
            return X, error, rank
    with np.errstate(over="ignore", invalid="ignore"):  # the caller reports an overflow
        if known and EPS * scaled_norm**2 < NOISY:  # substitution often keeps a faded unknown
            faded, size = _faded(d[:, None] * X, d, residual)
            if faded.any() and (np.abs(X[faded]) <= PLAUSIBLE * size).all():
                return X, error, rank
        return _solve_in_doubt(T[:n, :n], T[:n, n:], d, rcond, residual, denoise)


def _solve_in_doubt(
    R: Array, C: Array, d: Array, rcond: float, residual: Array, denoise: bool
) -> tuple[Array, float, int]:
    d = fill_zeros(d)
    live, scales, sigma = R.any(axis=0), d, None
    if denoise and d.min() < FAINT_NORM * d.max():
        Y, _, _, values = np.linalg.lstsq(R / d, C, rcond)
        sigma = values * (values > rcond * max(values[0], 1))
        live &= ~_faded(Y, d, residual)[0]
        scales = fill_zeros(d * live)
    X, kept = solve_by_svd(R * live, C, scales[:, None], rcond, 4 * EPS * residual * denoise)
    X[~live], sigma = 0, kept if sigma is None else sigma
    if not (rank := int(np.count_nonzero(sigma))):
        return X, 0.0, 0
    scaled_norm, (_, values, Vh) = 1 / sigma[rank - 1], np.linalg.svd(R)
    norm = scaled_norm / d.min()
    if values[rank - 1] > EPS * values[0]:  # a smaller one is only noise
        norm = min(norm, 1 / values[rank - 1])
    # Rounding also tilts the null space, by more if that involves large columns.
    tilt = TRIANGLE_ERROR * EPS * norm * largest(norms(Vh[rank:].T * norms(R)[:, None]))
    return X, max(_error(X, d, norm, scaled_norm, residual), tilt), rank


def _error(X: Array, d: Array, norm: float, scaled_norm: float, residual: Array) -> float:
    """``ε (κ + κ²ρ)`` in its column-scaled form."""
    sizes = zip(norms(X).tolist(), norms(d[:, None] * X).tolist(), residual.tolist(), strict=True)
    worst = max((scaled + scaled_norm * r) / size if size else 0.0 for size, scaled, r in sizes)
    return TRIANGLE_ERROR * EPS * norm * worst
