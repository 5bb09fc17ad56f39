"""Refinement and error estimates that respect the sizes of single rows and columns.

A solve stops once its error is rounding beside ``‖D x‖``, for the column scales ``D``. If one
term of that is huge, as with a boundary value imposed by a penalty, the other unknowns may
have no digit yet, and solving again for the residual finds them. Likewise a normwise bound
overstates the error under heavy rows. Solving for a random sample of the rounding errors in each
row and column gives a realistic estimate in both cases.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._factors.base import Factor
from .._factors.refinement import NOISE_SLACK, Answer, settle, solve_gram
from .._matrices.base import Matrix
from .._support.linalg import (
    EPS,
    Array,
    largest,
    least_positive,
    nonzero,
    norms,
    probes,
)
from .._support.results import CheckFailed

# The columns are badly scaled for x if ‖D x‖ is this many times what the smallest column would
# make of x. Then a normwise method can miss the default rtol.
BAD_SCALING = 1e4
# From this factor on, an iteration that does not scale the columns cannot even be checked.
UNCHECKABLE = 1e10
UNSEEN = "huge columns hide the others from an iteration that does not scale them"
# One random sample understates the effect of rounding a hundredfold once in a thousand times.
SAMPLE_MARGIN = 10
# A normwise estimate counts up to this. A random vector with a shorter null part has none.
SMALL_ERROR = 1e-3

# Returns an answer, and the absolute error of each column.
Solve: TypeAlias = Callable[[Array], tuple[Answer, Array]]


def imbalance(d: Array, X: Array) -> float:
    """Return the factor by which scaled units overstate the accuracy of ``X``."""
    least = least_positive(d)
    if largest(d) <= BAD_SCALING * least:
        return 1.0
    with np.errstate(over="ignore"):
        return largest(norms(d[:, None] * X) / nonzero(norms(X))) / least


def _randomized(X: Array, seed: int) -> Array:
    """Multiply each entry by a standard normal number."""
    return X * probes(len(X), X.shape[1], seed=seed)


def _product_errors(matrix: Matrix, X: Array, adjoint: bool, seed: int) -> Array:
    """Return a sample of the errors in ``A X`` or ``AᴴX``, in roundoffs.

    A product with random signs in ``X`` has the size of the terms before they cancel.
    """

    def sample(A: Matrix, X: Array, adjoint: bool) -> Array:
        terms = (A.rmatmat if adjoint else A.matmat)(_randomized(X, seed))
        return _randomized(np.abs(terms), seed + 1)

    parts, updates = matrix.split()
    errors = [sample(part, X, adjoint) for part in parts]
    for term in updates:
        first, second = (term.U, term.V) if adjoint else (term.V, term.U)
        errors += [second.matmat(sample(first, X, True)), sample(second, first.rmatmat(X), False)]
    return np.asarray(sum(errors))


def _rounding_errors(matrix: Matrix, X: Array, R: Array, B: Array) -> tuple[Array, Array]:
    """Return random samples of the errors in computing ``R = B − A X``, and ``AᴴR``."""
    in_rows = _randomized(B, seed=20) + _product_errors(matrix, X, False, seed=21)
    return matrix.roundoff * in_rows, matrix.roundoff * _product_errors(matrix, R, True, seed=23)


def _residual(matrix: Matrix, B: Array, X: Array) -> Array:
    """No ``x`` can fit a row more closely than its ``b`` is rounded. What is left in such a row
    is as large as the row, and would hide the others again, so it is dropped.
    """
    R = B - matrix.matmat(X)
    R[np.abs(R) <= 2 * matrix.roundoff * np.abs(B)] = 0
    return R


def _refined(matrix: Matrix, solve: Solve, B: Array, X: Array) -> tuple[Array, float, int]:
    """Refine while that gains digits in scaled units or in the user's.

    Return also the length of the last step plus the error of that step, and the iterations.
    """
    d, iterations, doubt = matrix.scales[:, None], 0, 0.0

    def improve(X: Array) -> tuple[Array, Array, Array]:
        nonlocal iterations, doubt
        step, error = solve(_residual(matrix, B, X))
        X, iterations, length = X + step.X, iterations + max(step.iterations, 1), norms(step.X)
        doubt = largest(length + error)
        # The size is the geometric mean of the two norms, so that a gain in either one shows.
        scaled = np.sqrt(norms(d * step.X))
        # A short step with no digit may uncover errors, unless it leaves the residual as it is.
        is_idle = scaled <= (EPS * least_positive(d)) ** 0.5 * np.sqrt(norms(X))
        negligible = np.sqrt(EPS * norms(X)) * scaled * (is_idle | (error < length))
        return X, np.sqrt(length) * scaled, negligible

    return settle(improve, X), doubt, iterations


def _verify(matrix: Matrix, R: Array, noise: Array) -> None:
    """Check the gradient in the small columns, which an iteration may never have seen."""
    d = matrix.scales
    small = (d > 0) & (d <= BAD_SCALING * least_positive(d))
    gradient, allowed = (norms(matrix.rmatmat(Z)[small] / d[small, None]) for Z in (R, noise))
    if (gradient > NOISE_SLACK * (allowed + matrix.roundoff * norms(R))).any():
        raise CheckFailed(UNSEEN)


def _null_vector(factor: Factor, solve: Solve) -> Array | None:
    """Return a random null vector of norm 1, or None if there is none."""
    matrix, n = factor.matrix, factor.matrix.shape[1]
    if factor.rank == n:
        return None
    z = probes(n, 1, seed=9)
    z = z - _refined(matrix, solve, matrix.matmat(z), np.zeros_like(z))[0]
    return z / norms(z) if norms(z)[0] > SMALL_ERROR else None


def _sampled_error(factor: Factor, solve: Solve, b: Array, x: Array, null: Array | None) -> float:
    """Return the absolute error that one sample of the rounding errors causes."""
    matrix = factor.matrix
    r, zero = _residual(matrix, b, x), np.zeros_like(x)
    x = x if null is None else x + norms(x) * null  # rounding also turns the null space
    in_rows, in_columns = _rounding_errors(matrix, x, r, b)
    if not factor.uses_scales or (factor.rank is None and factor.null_space is not None):
        _verify(matrix, r, in_rows)
    from_rows = _refined(matrix, solve, in_rows, zero)[0]
    return largest(norms(from_rows) + norms(solve_gram(factor, in_columns)))


def improve(
    factor: Factor, solve: Solve, B: Array, X: Array, normwise: Array
) -> tuple[Array, Array, int]:
    """Return a refined ``X``, its absolute errors, and the iterations that this has taken."""
    X, null, errors, most = X.copy(), _null_vector(factor, solve), np.zeros(len(normwise)), 0
    for j, relative in enumerate(normwise.tolist()):
        b = B[:, [j]]
        x, doubt, iterations = _refined(factor.matrix, solve, b, X[:, [j]])
        error, length = (
            doubt + SAMPLE_MARGIN * _sampled_error(factor, solve, b, x, null),
            norms(x)[0],
        )
        if null is not None:  # the least-norm solution is orthogonal to every null vector
            error = max(error, min(SAMPLE_MARGIN * float(abs(np.vdot(null, x))), relative * length))
        # Refinement improves neither a null space nor a normwise test of convergence.
        if null is not None or not factor.uses_scales:
            error = max(error, min(relative, SMALL_ERROR) * length)
        X[:, [j]], errors[j], most = x, error, max(most, iterations)
    return X, errors, most
