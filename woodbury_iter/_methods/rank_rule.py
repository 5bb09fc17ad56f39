"""The rank rule: which singular values of the column-scaled matrix count as zero."""

from __future__ import annotations

import numpy as np

from .._matrices.base import Matrix
from .._matrices.stacked import Stacked
from .._support.linalg import Array, norms, orthonormalize
from .product_form import ProductForm

# The default rcond, in roundoffs. Exact dependencies computed in floating point stay well
# below it, and NIST's Filip, with a scaled condition number of 5e9, is far above it.
NOISE = 32
# In rows longer than this, rounding errors add up to more than NOISE allows for.
LONG_ROW = 1024


def noise_level(matrix: Matrix) -> float:
    """Return the scaled singular value that products cannot tell from zero."""
    return NOISE * matrix.roundoff * max(1.0, (min(matrix.shape) / LONG_ROW) ** 0.5)


def negligible(matrix: Matrix, sigma: Array, rcond: float) -> Array:
    """Apply the rank rule to scaled singular values, estimating the largest only if needed."""
    if ((sigma > rcond) & (sigma <= rcond * matrix.scaled_norm_bound)).any():
        return sigma <= rcond * matrix.scaled_norm
    return sigma <= rcond


def null_basis(N: ProductForm, X: Array, d: Array) -> Array:
    """Orthonormalise null vectors against ``N`` and each other, given orthonormal ``d X``.

    Rows that are mere rounding become exact zeros. Else a column in tiny units, and so with a
    huge coefficient, would bleed into the coefficients of columns that it does not depend on.
    """
    X = X * (norms((d * X).T) > 2 * np.finfo(float).eps)[:, None]
    X = orthonormalize(N.project_out(X))
    return orthonormalize(N.project_out(X)) if N.shape[1] and X.shape[1] > 1 else X


def is_definite(matrix: Matrix, rcond: float) -> bool:
    """Tell whether rows of damping alone give the matrix full rank."""
    if not isinstance(matrix, Stacked):
        return False
    return bool((matrix.bottom.scales > rcond * matrix.scaled_norm_bound * matrix.scales).all())
