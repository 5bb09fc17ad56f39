"""Dense problems with bounds, by SciPy's compiled method of Lawson and Hanson.

It frees one unknown at a time, at the cost of a pass over the matrix, and the free columns stay
independent. So it is quick where the matrix is small or few columns are used.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.optimize

from .._matrices.base import BLOCK_ENTRIES, Matrix
from .._matrices.stored import Dense
from .._support.linalg import EPS, Array, length

# The most steps for each unknown. SciPy's default of 3 is too few for ill-conditioned matrices.
STEPS = 30
# The triangle pays if it has at most half of the rows, and saves this many passes over the matrix,
# which is about what it costs. There is a pass or more for each column that a solution uses.
TALL, MANY_PASSES = 2, 150
# How many columns a solution uses is predicted from the problem in one column of this many.
SAMPLE = 8
# The most guesses of which bound matters to each unknown. A few suffice, unless they cycle.
GUESSES = 8


def is_small(A: Matrix, room: int = 0) -> bool:
    """Tell whether ``A``, written out, fits in the processor's cache or in ``room`` entries."""
    return 0 < A.shape[0] * A.shape[1] <= max(BLOCK_ENTRIES, room)


def is_dense(A: Matrix, room: int = 0) -> bool:
    """Tell whether ``A`` is an array in memory, or so small that its structure saves nothing."""
    return is_small(A, room) or (isinstance(A, Dense) and not A.mapped and 0 not in A.shape)


def reduced(A: Array, B: Array) -> tuple[Array, Array]:
    """Return ``R`` and ``QᵀB`` for ``A = Q R`` if that pays, and otherwise ``A`` and ``B``."""
    (m, n), k = A.shape, B.shape[1]
    if m < TALL * n or n * k < MANY_PASSES:
        return A, B
    sample = nonnegative(A[:, ::SAMPLE], B[:, 0]) if k < SAMPLE else None
    if sample is not None and SAMPLE * np.count_nonzero(sample) * k < MANY_PASSES:
        return A, B
    product, R = scipy.linalg.qr_multiply(A, B.T)
    return np.ascontiguousarray(R), product.T


def nonnegative(A: Array, b: Array, maxiter: int | None = None) -> Array | None:
    """Return the minimiser with ``x ≥ 0``, or None if the steps ran out or went astray.

    On dependent columns, SciPy can take a rounding error for a pivot. Its ``x`` is then wrong, and
    the true residual is far from the one reported. Rounding alone leaves them a quarter of their
    digits in common up to a condition number of about 1e12.
    """
    try:
        x, claimed = scipy.optimize.nnls(A, b, maxiter=min(maxiter or np.inf, STEPS * A.shape[1]))
    except RuntimeError:
        return None
    return x if abs(length(A @ x - b) - claimed) <= EPS**0.25 * length(b) else None


def bounded(A: Array, b: Array, lower: Array, upper: Array, x: Array) -> Array | None:
    """Return the minimiser within the bounds from a guess ``x``, or None if it is not found.

    Each unknown keeps only the bound that it last crossed, and is measured from there. One that has
    crossed none is the difference of two non-negative unknowns. A solution that crosses no bound
    solves the whole problem.
    """
    n, origin, signs = len(x), np.zeros(len(x)), np.zeros(len(x))
    for _ in range(GUESSES):
        origin = np.where(x <= lower, lower, np.where(x >= upper, upper, origin))
        signs = np.where(x <= lower, 1, np.where(x >= upper, -1, signs))
        free = signs == 0
        directions = np.where(free, 1, signs) * (lower < upper)
        z = nonnegative(np.hstack([A * directions, -A[:, free]]), b - A @ origin)
        if z is None:
            break
        x = origin + directions * z[:n]
        x[free] -= z[n:]
        if ((lower <= x) & (x <= upper)).all():
            return x
    return None
