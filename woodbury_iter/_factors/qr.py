"""The inverse factor of a matrix, from Householder QR or, if as accurate, the Gram matrix."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._matrices.base import Matrix
from .._matrices.passes import MIN_HEIGHT, gram_matrix, triangle
from .._matrices.stacked import WithDamping
from .._support.linalg import (
    Array,
    adjoint,
    estimate_norm,
    in_safe_range,
    invert_triangle,
    log_product,
    norms,
    qr_triangle,
)
from .inverse_factor import InverseFactor, embedded, factor_of_zero
from .product_form import ProductForm
from .verification import measure, verified

# A singular value of R within this many roundoffs of zero may be the QR's own error.
QR_DOUBT = 1e3
# Roundoffs of backward error in the QR of one block; the blocks' errors add up at random.
QR_ERROR = 8
# The Gram matrix is tried for a matrix this many times taller than wide, and with m n² this large.
GRAM_ASPECT, GRAM_FLOPS = 4, 1e7
# A distributed matrix is sampled in this first part of its rows.
WORKERS_SHARE = 8
# It is used up to this ‖R⁻¹‖ and this nonorthogonality, where one step of refinement is enough.
GRAM_CONDITION, GRAM_NONORTHOGONALITY = 1e3, 1e-8


def damped_factor(matrix: WithDamping, old: InverseFactor, rcond: float) -> InverseFactor:
    """Factorise ``[F⁻¹; diag(damp)]`` for a dense ``F``, without a pass over the matrix."""
    R = qr_triangle(np.concatenate([old.root, matrix.bottom.dense()]))
    error = old.nonorthogonality + QR_ERROR * matrix.roundoff * old.scaled_norm
    new = _from_triangle(matrix, R, rcond, np.inf if old.nullity else error)
    return replace(new, inherited=max(old.inherited, old.nonorthogonality))


def _inverse_cholesky(G: Array, d: Array) -> Array | None:
    """Return the inverse factor of the scaled Gram matrix, if it is well conditioned."""
    try:
        inverse = invert_triangle(adjoint(np.linalg.cholesky(G / d / d[:, None])))
    except np.linalg.LinAlgError:
        return None
    norm = estimate_norm(inverse.dot, adjoint(inverse).dot, len(G))
    return inverse if norm <= GRAM_CONDITION else None


def factor_by_gram(matrix: Matrix) -> InverseFactor | None:
    """Forming ``AᴴA`` is several times faster than QR. A sample of rows shows if it may serve."""
    (m, n), d = matrix.shape, matrix.scales
    if m < GRAM_ASPECT * n or m * n * n < GRAM_FLOPS or not in_safe_range(d):
        return None
    count = max(2 * n, min(m // 32, 256))
    # A worker must compute a chunk to read from it. The jitter is for periodic designs.
    step = max(m // count // (WORKERS_SHARE if matrix.distributed else 1), 1)
    jitter = np.random.default_rng(0).integers(step, size=count)
    sample = matrix.rows(np.arange(count) * step + jitter).dense()
    if _inverse_cholesky(adjoint(sample) @ sample * (m / count), d) is None:
        return None
    if (inverse := _inverse_cholesky(gram_matrix(matrix), d)) is None:
        return None
    factor = embedded(ProductForm.of(inverse / d[:, None]), d > 0, d).with_estimated_norms()
    factor = measure(matrix, replace(factor, logdet=log_product(inverse.diagonal() / d)))
    return factor if factor.nonorthogonality <= GRAM_NONORTHOGONALITY else None


def factor_by_qr(matrix: Matrix, rcond: float) -> InverseFactor:
    """Factorise by Householder QR over row blocks."""
    error = (matrix.shape[0] / MIN_HEIGHT) ** 0.5
    return _from_triangle(matrix, triangle(matrix), rcond, roundoffs=error)


def _from_triangle(
    matrix: Matrix, R: Array, rcond: float, inherited: float = 0.0, roundoffs: float = 0.0
) -> InverseFactor:
    """Keep ``F = R⁻¹``, where ``R`` may have ``inherited`` errors and ``roundoffs`` of its own.

    The explicit inverse is as good as substitution once refinement checks the result. It
    also keeps every later step inside NumPy's BLAS, whose threads SciPy's would compete with.
    """
    live = norms(R) > 0
    if not live.any():
        return factor_of_zero(matrix)
    if not live.all():
        R = qr_triangle(R[:, live])
    d = matrix.scales[live]
    R = R / d
    level = QR_DOUBT * matrix.roundoff * max(1.0, float(np.linalg.norm(R)))
    inverse, candidates, pivots = _invert(R, level), R[:, :0], R.diagonal()
    if inverse is None:
        _, sigma, Vh = np.linalg.svd(R)
        V, weak = adjoint(Vh), sigma <= level
        inverse, candidates = V[:, ~weak] / sigma[~weak], V[:, weak]
        pivots = sigma[~weak]
    factor = embedded(ProductForm.of(inverse / d[:, None]), live, matrix.scales)
    factor = replace(factor, logdet=-log_product(pivots) - log_product(d))
    if candidates.size == 0:  # Householder QR is backward stable, so this needs no measurement
        size = max(1.0, estimate_norm(R.dot, adjoint(R).dot, len(R)))
        growth = QR_ERROR + roundoffs
        nonorthogonality = growth * matrix.roundoff * size * float(np.linalg.norm(inverse))
        factor = replace(
            factor.with_estimated_norms(), nonorthogonality=inherited + nonorthogonality
        )
    X = np.zeros((len(live), candidates.shape[1]), candidates.dtype)
    X[live] = candidates / d[:, None]
    return verified(matrix, factor, X, rcond)


def _invert(R: Array, level: float) -> Array | None:
    """Return ``R⁻¹``, or None if a singular value may be below ``level``."""
    if np.abs(R.diagonal()).min() <= level:
        return None
    inverse = invert_triangle(R)
    with np.errstate(over="ignore"):
        return inverse if np.linalg.norm(inverse) * level < 1 else None
