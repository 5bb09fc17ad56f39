"""The inverse factor of a matrix, from its Householder QR."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg

from woodbury_iter._support.linalg import qr_triangle

from ..._matrices.base import Matrix
from ..._matrices.passes import MIN_HEIGHT, triangle
from ..._support.linalg import Array, adjoint, estimate_norm, norms
from ..product_form import ProductForm
from ..pseudoinverse import Settings
from .factorization import SquareRoot, embedded

# A singular value of R within this many roundoffs of zero may be the QR's own error.
QR_SUSPECT = 1e3
# Roundoffs of backward error in the QR of one block; the blocks' errors add up at random.
QR_ERROR = 8


def factor_by_qr(matrix: Matrix, settings: Settings) -> SquareRoot:
    """Factorise by Householder QR over row blocks, and keep ``F = R⁻¹``.

    The explicit inverse is as good as substitution once refinement checks the result. It
    also keeps every later step inside NumPy's BLAS, whose threads SciPy's would compete with.
    """
    R = triangle(matrix)
    live = norms(R) > 0
    if not live.any():
        return SquareRoot.of_zero(matrix, settings)
    if not live.all():
        R = qr_triangle(R[:, live])
    d = matrix.scales[live]
    R = R / d
    level = QR_SUSPECT * matrix.roundoff * max(1.0, float(np.linalg.norm(R)))
    inverse, suspects = _invert(R, level), R[:, :0]
    if inverse is None:
        _, sigma, Vh = np.linalg.svd(R)
        V, weak = adjoint(Vh), sigma <= level
        inverse, suspects = V[:, ~weak] / sigma[~weak], V[:, weak]
    factor = embedded(ProductForm.of(inverse / d[:, None]), live, matrix.scales)
    if suspects.size == 0:  # Householder QR is backward stable, so this needs no certificate
        size = max(1.0, estimate_norm(R.dot, adjoint(R).dot, len(R)))
        growth = QR_ERROR + (matrix.shape[0] / MIN_HEIGHT) ** 0.5
        defect = growth * matrix.roundoff * size * float(np.linalg.norm(inverse))
        factor = replace(factor.with_estimated_norms(), defect=defect)
    X = np.zeros((len(live), suspects.shape[1]), suspects.dtype)
    X[live] = suspects / d[:, None]
    return SquareRoot.certified(matrix, factor, X, settings)


def _invert(R: Array, level: float) -> Array | None:
    """Return ``R⁻¹``, or None if a singular value may be below ``level``."""
    if np.abs(R.diagonal()).min() <= level:
        return None
    inverse = scipy.linalg.solve_triangular(R, np.eye(len(R)), check_finite=False)
    with np.errstate(over="ignore"):
        return inverse if np.linalg.norm(inverse) * level < 1 else None
