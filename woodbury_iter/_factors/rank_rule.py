"""The rank rule: which singular values of the column-scaled matrix count as zero.

A singular value counts as zero if it is at most ``rcond`` times the largest one (or times 1, if
the largest is smaller), or at most ``floor``. By default the first bound stands for the rounding
in our arithmetic, and the second for the rounding of entries that were stored in single precision.
"""

from __future__ import annotations

import numpy as np

from .._matrices.base import Matrix
from .._matrices.passes import whole_columns
from .._matrices.stacked import WithDamping, undamped
from .._matrices.updated import exact_scales
from .._support.linalg import EPS, Array, largest, least_positive, norms, orthonormalize
from .krylov import lsqr
from .maps import Product, hermitian
from .product_form import ProductForm

# The default rcond, in machine epsilons. Exact dependencies computed in floating point stay well
# below it, and NIST's Filip, with a scaled condition number of 5e9, is far above it.
NOISE = 32
# In rows with more entries than this, rounding errors add up to more than NOISE allows for.
LONG_ROW = 1024
# The default floor, in machine epsilons of the stored type. Rounding each entry once moves a
# scaled singular value by about half of one, and a few operations on the entries by two or three.
ENTRY_ROUNDING = 4
# That floor is this many times the default rcond of double precision.
COARSENESS = ENTRY_ROUNDING * float(np.finfo(np.float32).eps) / (NOISE * EPS)
# The spectrum has a gap at the cut if the singular values on its two sides differ by this factor.
GAP = 10
# A vector is shortened for as long as each step leaves less than this share of its length.
WORTHWHILE = 0.9
# An iteration that does not scale the columns is not trusted if ε times the squared ratio of their
# norms exceeds this. In double precision that is a ratio of about 1e6.
MAX_SPREAD_ERROR = 2e-4


def noise_level(matrix: Matrix) -> float:
    """Return the scaled singular value that products cannot tell from zero."""
    return NOISE * matrix.roundoff * max(1.0, (min(matrix.shape) / LONG_ROW) ** 0.5)


def kept(sigma: Array, rcond: float, floor: float = 0.0) -> Array:
    """Apply the rule to all the scaled singular values, which descend along the last axis."""
    return sigma > np.maximum(rcond * np.maximum(sigma[..., :1], 1), floor)


def negligible(matrix: Matrix, sigma: Array, rcond: float, floor: float = 0.0) -> Array:
    """Apply the rule to some scaled singular values, estimating the largest only if needed."""
    least = max(rcond, floor)
    if ((sigma > least) & (sigma <= rcond * matrix.scaled_norm_bound)).any():
        return sigma <= max(rcond * matrix.scaled_norm, floor)
    return sigma <= least


def null_basis(N: ProductForm, X: Array, d: Array) -> Array:
    """Orthonormalise null vectors against ``N`` and each other, given orthonormal ``d X``.

    Rows that are only rounding errors become exact zeros. Otherwise a column in tiny units, which
    has a huge coefficient, would spoil the coefficients of columns that it does not depend on.
    """
    X = X * (norms((d * X).T) > 2 * EPS)[:, None]
    X = orthonormalize(N.project_out(X))
    return orthonormalize(N.project_out(X)) if N.shape[1] and X.shape[1] > 1 else X


def shortest(N: ProductForm, X: Array, d: Array) -> Array:
    """Subtract null vectors from ``X`` to make ``‖d X‖`` small, since the rule divides by that.

    A projection in the user's units can leave a large null vector in it. LSQR takes that out.
    """
    X = N.project_out(X)
    if not N.shape[1]:
        return X
    iterates = lsqr(Product(hermitian(len(d), d.__mul__), N), None, d * X)
    last = next(iterates)
    while ((iterate := next(iterates)).residual < WORTHWHILE * last.residual).any():
        last = iterate
    return X - N.matmat(last.x)


def scaled_basis(N: ProductForm, X: Array, d: Array) -> Array:
    """Return vectors with orthonormal ``d X``, where no large null vector hides a small column."""
    return orthonormalize(d * shortest(N, X, d)) / d


def is_definite(matrix: Matrix, rcond: float) -> bool:
    """Tell whether rows of damping alone give the matrix full rank."""
    if not isinstance(matrix, WithDamping):
        return False
    return bool((matrix.damp > rcond * matrix.scaled_norm_bound * matrix.scales).all())


def weighed_scales(matrix: Matrix, rcond: float, floor: float) -> tuple[Array, float]:
    """Return the scales and the floor under which only rounded columns count against the floor.

    A column of whole numbers is exact in single precision, so it has the cut ``rcond`` alone.
    """
    scales = exact_scales(matrix)
    if floor <= rcond:
        return scales, floor
    is_whole = whole_columns(undamped(matrix))
    if is_whole.all():
        return scales, 0.0
    return np.where(is_whole, rcond * matrix.scaled_norm / floor, 1.0) * scales, floor


def damping_bounds(matrix: Matrix) -> tuple[float, float]:
    """Return the bounds on ``‖A⁺‖`` and ``‖D A⁺‖`` that damping gives, or zeros."""
    if not (isinstance(matrix, WithDamping) and matrix.damp.all()):
        return 0.0, 0.0
    with np.errstate(over="ignore"):
        return largest(1 / matrix.damp), largest(matrix.scales / matrix.damp)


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
