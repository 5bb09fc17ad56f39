"""Refinement and error estimates that respect the sizes of single rows and columns.

A solve stops once its error is rounding beside ``‖D x‖``, for the column scales ``D``. If one
term of that is huge, as with a boundary value imposed by a penalty, the other unknowns may
have no digit yet, and solving again for the residual finds them. Likewise a normwise bound
overstates the error under heavy rows. Solving for a random sample of the rounding errors in each
row and column gives a realistic estimate in both cases.
"""

import numpy as np

from .._matrices.base import Matrix
from .._matrices.stacked import WithDamping
from .._matrices.stored import Dense
from .._support.linalg import (
    EPS,
    Array,
    fill_zeros,
    largest,
    least_positive,
    nonzero,
    norms,
    probes,
)
from .._support.results import CheckFailed
from .pseudoinverse import Answer, Goal, Pseudoinverse
from .refinement import NOISE_SLACK, Correction, refine

# The columns are badly scaled for x if ‖D x‖ is this many times what the smallest column would
# make of x. Then a normwise method can miss the default rtol.
BAD_SCALING = 1e4
# From this factor on, an iteration that does not scale the columns cannot even be checked.
UNCHECKABLE = 1e10
UNSEEN = "huge columns hide the others from an iteration that does not scale them"
# Such an iteration is not trusted if ε times the squared ratio of the columns' norms exceeds this.
# In double precision that is a ratio of about 1e6.
MAX_SPREAD_ERROR = 2e-4
# One random sample understates the effect of rounding a hundredfold once in a thousand times.
SAMPLE_MARGIN = 10
# The relative error to claim where the bounds allow none of the digits that a test finds.
CONFIRMED = 1e-3


def _is_hidden(sizes: Array, matrix: Matrix, eps: float) -> bool:
    return bool(least_positive(sizes) < largest(matrix.scales) * (eps / MAX_SPREAD_ERROR) ** 0.5)


def hides_damping(matrix: Matrix, eps: float = EPS) -> bool:
    """Tell whether some damping is too light for an iteration to notice.

    Along a null vector of ``A`` it would find the least norm, which only equal damping asks for.
    """
    if not isinstance(matrix, WithDamping) or (matrix.damp == matrix.damp[:1]).all():
        return False
    return _is_hidden(matrix.damp, matrix, eps)


def suits_iteration(matrix: Matrix, eps: float = EPS) -> bool:
    """Tell whether an iteration that does not scale the columns notices them, and the damping."""
    return not (_is_hidden(matrix.scales, matrix, eps) or hides_damping(matrix))


def imbalance(matrix: Matrix, X: Array) -> float:
    """Return the factor by which scaled units overstate the accuracy of ``X``."""
    d = matrix.scales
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


def rounding_errors(matrix: Matrix, X: Array, R: Array, B: Array) -> tuple[Array, Array]:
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


def refined(matrix: Matrix, inverse: Pseudoinverse, B: Array, X: Array) -> Answer:
    """Refine while that gains digits in scaled units or in the user's.

    The answer's error is absolute: the length of the last step, plus the error of that step.
    """
    d, iterations, doubt = matrix.scales[:, None], 0, 0.0

    def correct(X: Array) -> Correction:
        nonlocal iterations, doubt
        with np.errstate(over="ignore"):  # in the relative error of a step that has vanished
            step = inverse.solve(Dense(_residual(matrix, B, X)), Goal())
        X, iterations = X + step.X, iterations + max(step.iterations, 1)
        error = np.inf if step.exhausted else step.error
        length = largest(norms(step.X))  # the error of a step of zero is absolute
        doubt = length + (length or 1.0) * error
        # The size is the geometric mean of the two norms, so that a gain in either one shows.
        scaled = np.sqrt(norms(d * step.X))
        # A short step with no digit may uncover errors, unless it leaves the residual as it is.
        is_idle = scaled <= (EPS * least_positive(d)) ** 0.5 * np.sqrt(norms(X))
        negligible = np.sqrt(EPS * norms(X)) * scaled * (is_idle | (error < 1))
        size = np.sqrt(norms(step.X)) * scaled
        return Correction(X, size, np.inf if step.exhausted else negligible)

    X = refine(correct, X, contraction=1.0).X
    return Answer(X, doubt, iterations)


def _verify(matrix: Matrix, R: Array, noise: Array) -> None:
    """Check the gradient in the small columns, which an iteration may never have seen."""
    d = matrix.scales
    small = (d > 0) & (d <= BAD_SCALING * least_positive(d))
    gradient, allowed = (norms(matrix.rmatmat(Z)[small] / d[small, None]) for Z in (R, noise))
    if (gradient > NOISE_SLACK * (allowed + matrix.roundoff * norms(R))).any():
        raise CheckFailed(UNSEEN)


def is_stationary(matrix: Matrix, B: Array, X: Array, eps: float) -> bool:
    """Tell whether the gradient is rounding alone, as it is not if light rows have been dropped."""
    d, R = fill_zeros(matrix.scales)[:, None], B - matrix.matmat(X)
    in_rows, in_columns = rounding_errors(matrix, X, R, B)
    noise = norms(matrix.rmatmat(in_rows) / d) + norms(in_columns / d)
    allowed = NOISE_SLACK * max(eps / matrix.roundoff, 1) * noise
    return bool((norms(matrix.rmatmat(R) / d) <= allowed).all())


def _null_vector(matrix: Matrix, inverse: Pseudoinverse) -> Array | None:
    """Return a random null vector of norm 1, or None if there is none."""
    n = matrix.shape[1]
    if inverse.rank == n:
        return None
    z = probes(n, 1, seed=9)
    z = z - refined(matrix, inverse, matrix.matmat(z), np.zeros_like(z)).X
    return z / norms(z) if norms(z)[0] > CONFIRMED else None


def _sampled_error(
    matrix: Matrix, inverse: Pseudoinverse, b: Array, x: Array, null: Array | None
) -> float:
    """Return the absolute error that one sample of the rounding errors causes."""
    r, zero = _residual(matrix, b, x), np.zeros_like(x)
    x = x if null is None else x + norms(x) * null  # rounding also turns the null space
    in_rows, in_columns = rounding_errors(matrix, x, r, b)
    if inverse.rank is None:
        _verify(matrix, r, in_rows)
    from_rows = refined(matrix, inverse, in_rows, zero).X
    return largest(norms(from_rows) + norms(inverse.gram(Dense(in_columns)).X))


def improve(matrix: Matrix, inverse: Pseudoinverse, B: Array, answer: Answer) -> Answer:
    """Refine an answer, and replace its normwise estimate."""
    X, null, most = answer.X.copy(), _null_vector(matrix, inverse), 0
    # Refinement improves neither a null space nor a normwise test of convergence.
    error = 0.0 if null is None and inverse.uses_scales else min(answer.error, CONFIRMED)
    for j in np.arange(X.shape[1])[:, None]:  # one at a time, since a solve gives only one estimate
        b = B[:, j]
        better = refined(matrix, inverse, b, X[:, j])
        x, length = better.X, largest(norms(better.X)) or 1.0
        sample = _sampled_error(matrix, inverse, b, x, null)
        estimate = (better.error + SAMPLE_MARGIN * sample) / length
        if null is not None:  # the least-norm solution is orthogonal to every null vector
            overlap = SAMPLE_MARGIN * float(abs(np.vdot(null, x))) / length
            estimate = max(estimate, min(overlap, answer.error))
        X[:, j], error, most = x, max(error, estimate), max(most, better.iterations)
    return Answer(X, error, answer.iterations + most)
