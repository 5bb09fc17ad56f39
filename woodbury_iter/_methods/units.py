"""Refinement in the user's own units, where columns of huge norm hide the error in the others.

A solve stops once its error is rounding beside ``‖D x‖``, for the column scales ``D``. If one
term of that is huge, as with a boundary value imposed by a penalty, the other unknowns may
have no digit yet. Solving again for the residual finds them.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._matrices.base import Matrix
from .._support.linalg import EPS, STALLED, Array, largest, nonzero, norms, probes
from .._support.results import CheckFailed
from .pseudoinverse import Answer
from .restart import NOISE_SLACK

Solve: TypeAlias = Callable[[Array], Answer]

# Errors count as hidden if ‖D x‖ is this many times what the smallest column would make of x.
HIDING = 1e4
# From here on, an iteration that does not scale the columns cannot even be checked.
BLINDING = 1e10
BLIND = "huge columns hide the others from an iteration that does not scale them"
# Such an iteration is not tried on columns that differ more than this.
MAX_SPREAD = 1e6
# Each step gains up to 16 digits, so this many span the range of doubles.
MAX_STEPS = 20
# One random sample understates the effect of rounding a hundredfold once in a thousand times.
SAMPLE_MARGIN = 10


def suits_iteration(matrix: Matrix) -> bool:
    """Tell whether the columns are alike enough for an iteration that does not scale them."""
    d = matrix.scales
    return bool(largest(d) <= MAX_SPREAD * np.min(d, where=d > 0, initial=np.inf))


def hiding(matrix: Matrix, X: Array) -> float:
    """Return the factor by which scaled units overstate the accuracy of ``X``."""
    d = matrix.scales
    if largest(d) <= HIDING * (least := np.min(d, where=d > 0, initial=np.inf)):
        return 1.0
    with np.errstate(over="ignore"):
        return largest(norms(d[:, None] * X) / nonzero(norms(X))) / float(least)


def _residual(matrix: Matrix, B: Array, X: Array) -> Array:
    """No ``x`` can fit a row more closely than its ``b`` is rounded. What is left in such a row
    is as large as the row, and would drown the others again, so it is dropped.
    """
    R = B - matrix.matmat(X)
    R[np.abs(R) <= 2 * matrix.roundoff * np.abs(B)] = 0
    return R


def _refined(matrix: Matrix, solve: Solve, B: Array, X: Array) -> tuple[Array, Array, int]:
    """Refine while that gains digits; return also the last step's doubt, and the iterations."""
    previous, iterations = np.full((2, X.shape[1]), np.inf), 0
    done, d = np.zeros(X.shape[1], bool), matrix.scales[:, None]
    for _ in range(MAX_STEPS):
        step = solve(_residual(matrix, B, X))
        X, iterations = X + step.X, iterations + max(step.iterations, 1)
        sizes = np.array([norms(step.X), norms(d * step.X)])
        done |= (sizes[0] <= EPS * norms(X)) & (step.error < 1)
        done |= (sizes >= STALLED * previous).all(axis=0)
        previous = sizes
        if done.all() or step.exhausted:
            break
    return X, sizes[0] * (1 + min(np.inf if step.exhausted else step.error, 1 / EPS)), iterations


def _verify(matrix: Matrix, R: Array, noise: Array) -> None:
    """Check the gradient in the small columns, which an iteration may never have seen."""
    d = matrix.scales
    small = (d > 0) & (d <= HIDING * d[d > 0].min())
    gradient, allowed = (norms(matrix.rmatmat(Z)[small] / d[small, None]) for Z in (R, noise))
    if (gradient > NOISE_SLACK * (allowed + matrix.roundoff * norms(R))).any():
        raise CheckFailed(BLIND)


def _rounding(matrix: Matrix, B: Array, X: Array) -> Array:
    """Return a random residual with the size of the rounding errors in each row of ``B − A X``."""
    parts, updates = matrix.split()
    shuffled = X * probes(len(X), X.shape[1], seed=5)
    size = np.abs(B) + sum(np.abs(term.matmat(shuffled)) for term in (*parts, *updates))
    return matrix.roundoff * size * probes(len(B), B.shape[1], seed=6)


def uncover(matrix: Matrix, solve: Solve, B: Array, answer: Answer, rank: int | None) -> Answer:
    """Refine an answer, and estimate its error by solving for a sample of the rounding."""
    X, error, most = answer.X.copy(), 0.0, 0
    for j in np.arange(X.shape[1])[:, None]:  # one at a time, since a solve gives only one estimate
        b = B[:, j]
        X[:, j], doubt, iterations = _refined(matrix, solve, b, X[:, j])
        noise = _rounding(matrix, b, X[:, j])
        if rank is None:
            _verify(matrix, _residual(matrix, b, X[:, j]), noise)
        sample = norms(_refined(matrix, solve, noise, np.zeros_like(X[:, j]))[0])
        error = max(error, largest((doubt + SAMPLE_MARGIN * sample) / nonzero(norms(X[:, j]))))
        most = max(most, iterations)
    return Answer(X, error, answer.iterations + most)
