"""Dense problems with bounds, by SciPy's compiled method of Lawson and Hanson.

It frees one unknown at a time, at the cost of a pass over the matrix, and the free columns stay
independent. So it is quick where the matrix is small or few columns are used.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.optimize

from .._matrices.base import BLOCK_ENTRIES, Matrix
from .._matrices.stored import Dense
from .._support.linalg import Array, nonzero, norms

# The most steps for each unknown. SciPy's default of 3 is too few for ill-conditioned matrices.
STEPS = 30
# A matrix with this many rows for each column is worth reducing to its triangle.
TALL = 2
FEW_COLUMNS = 1 / 16
# The most guesses of which bound matters to each unknown. A few suffice, unless they cycle.
GUESSES = 8


def is_dense(A: Matrix, room: int = 0) -> bool:
    """Tell whether the matrix is an array in memory, or so small that its structure saves nothing.

    ``room`` is the size of the right-hand sides, beside which a copy of that size is small too.
    """
    entries = A.shape[0] * A.shape[1]
    in_memory = isinstance(A, Dense) and not A.mapped
    return entries > 0 and (in_memory or entries <= max(BLOCK_ENTRIES, room))


def reduced(A: Array, B: Array) -> tuple[Array, Array]:
    """Return ``R`` and ``QᵀB`` if ``A = Q R`` is tall, and otherwise ``A`` and ``B``."""
    if len(A) < TALL * A.shape[1]:
        return A, B
    product, R = scipy.linalg.qr_multiply(A, B.T)
    return np.ascontiguousarray(R), product.T


def nonnegative(A: Array, b: Array, maxiter: int | None = None) -> Array | None:
    """Return the minimiser with ``x ≥ 0``, or None if the steps ran out."""
    limit = min(maxiter or np.inf, STEPS * A.shape[1])
    try:
        return scipy.optimize.nnls(A, b, maxiter=limit)[0]
    except RuntimeError:
        return None


def _from_few_columns(A: Array, b: Array, maxiter: int | None) -> Array | None:
    """Solve in a set of columns, and add the most promising others until none would help.

    Return None once the solution uses so many that the triangle of all is the quicker way.
    """
    x, scales = np.zeros(A.shape[1]), nonzero(norms(A))
    residual, least = b, np.inf
    while np.count_nonzero(x) <= FEW_COLUMNS * len(x):
        promise = np.where(x > 0, 0, residual @ A / scales)
        if promise.max() <= 0 or (size := float(np.linalg.norm(residual))) >= least:
            return x
        count = np.count_nonzero(x) + 1
        chosen = np.r_[np.flatnonzero(x), np.argsort(-promise)[:count]]
        part = A[:, np.unique(chosen)]
        if (z := nonnegative(part, b, maxiter)) is None:
            break
        x[np.unique(chosen)], residual, least = z, b - part @ z, size
    return None


def solutions(A: Array, B: Array, maxiter: int | None) -> Iterator[Array | None]:
    """Yield the minimiser with ``x ≥ 0`` for each column of ``B``, or None if the steps ran out."""
    if B.shape[1] > 1:
        A, B = reduced(A, B)
    elif A.size > BLOCK_ENTRIES and len(A) >= TALL * A.shape[1]:
        if (x := _from_few_columns(A, B[:, 0], maxiter)) is not None:
            yield x
            return
        A, B = reduced(A, B)
    for b in B.T:
        yield nonnegative(A, b, maxiter)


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
