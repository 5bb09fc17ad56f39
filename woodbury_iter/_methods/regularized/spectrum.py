"""What a regularised factor ``F`` shows of the spectrum of ``A``: its lower end, and the rank.

The singular values of ``A F`` are 0 along null vectors, and near 1 along singular vectors that are
well above the shift. So a few steps of LSQR apply ``Π = (A F)⁺(A F)``, the orthogonal projection
off the null space of ``A F``, whose rank is that of ``A``.
"""

from __future__ import annotations

from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._matrices.base import Matrix, selector
from ..._support.linalg import Array, adjoint, largest, norms, probes
from ..._support.results import CheckFailed
from ..krylov import lsqr
from ..product_form import Product, ProductForm, Reflector
from ..square_root.verification import MAX_CANDIDATE_ENTRIES, NORM_PROBES

# With more iterations than this, so much of the spectrum is below the shift that another method is
# better. The *stretch* is ‖(A F)⁺‖. Errors grow with its square, and on the random problems of the
# benchmark ``stress`` they pass the promised bound at about 300.
MAX_ITERATIONS, MAX_STRETCH = 100, 100
# The residual to reach, in roundoffs of ‖D F y‖. The product A F y is accurate to about one.
RESIDUAL = 8
# A probe has a standard normal component along each null vector. So two probes that are recovered
# to within this miss a null vector with probability 1e-6.
RECOVERED = 1e-3
# A column f of F is taken for a null vector if probes put ‖A f‖² below this. Sixteen probes do that
# to a column of norm 1 with probability 2e-6. An update adds a little to every null column, but
# this much to only a few.
NULL_COLUMN, COLUMN_PROBES = 0.1, 16
# Two orthogonal projections that differ by less than 1 have the same rank. This bound on a sample
# of the difference leaves a margin of ten.
SAME_RANK = 0.1


def project(matrix: Matrix, F: ProductForm, Y: Array) -> tuple[Array, float]:
    """Return ``Π Y``, and the stretch ``‖(A F)⁺‖`` as far as the iteration has met it."""
    X = F.apply(Y)
    if not np.isfinite(X).all():
        raise CheckFailed("the factor overflows")
    floor = RESIDUAL * matrix.roundoff * norms(matrix.scales[:, None] * X)
    result, active, stretch = np.zeros_like(X, shape=Y.shape), np.ones(Y.shape[1], bool), 1.0
    for iterate in islice(lsqr(Product(matrix, F), None, matrix.matmat(X)), MAX_ITERATIONS):
        stretch = max(stretch, largest(norms(iterate.d)[active]))
        if not stretch <= MAX_STRETCH:
            break
        result = np.where(active, iterate.x, result)
        active &= (iterate.residual > floor) & (norms(iterate.x - Y) > RECOVERED)
        if not active.any():
            return result, stretch
    raise CheckFailed("too many singular values are too small for the Gram matrix to resolve")


class Spectrum(NamedTuple):
    """Estimates from two random vectors. The norms are Frobenius norms, and so err upwards."""

    deficient: bool
    stretch: float
    norm: float  # ‖A⁺‖
    scaled_norm: float  # ‖D A⁺‖

    @classmethod
    def of(cls, matrix: Matrix, F: ProductForm) -> Spectrum:
        Y = probes(F.shape[1], 2)
        projected, stretch = project(matrix, F, Y)
        X = stretch * F.apply(projected)
        deficient = largest(norms(Y - projected)) > RECOVERED
        return cls(
            deficient, stretch, largest(norms(X)), largest(norms(matrix.scales[:, None] * X))
        )


def row_basis(matrix: Matrix, F: ProductForm) -> ProductForm:
    """Return a nearly orthonormal basis of the range of ``Π``, with as many columns as the rank.

    Most columns of ``F`` are either null or orthogonal to the null space. So the projection ``E``
    onto the coordinates of the second kind differs from ``Π`` in few directions, which random
    vectors find. The eigenvectors of ``Π`` among those directions complete the basis.
    """
    n = F.shape[1]
    samples = F.apply_adjoint(matrix.rmatmat(probes(matrix.shape[0], COLUMN_PROBES, seed=11)))
    E = (np.mean(np.abs(samples) ** 2, axis=1) > NULL_COLUMN)[:, None]
    Q, width = np.zeros((n, 0)), NORM_PROBES
    while True:
        Y = probes(n, width, seed=width)
        difference = project(matrix, F, Y)[0] - E * Y
        difference -= Q @ (adjoint(Q) @ difference)
        if np.mean(norms(difference) ** 2) <= SAME_RANK**2:
            break
        if n * width > MAX_CANDIDATE_ENTRIES / 4:
            raise CheckFailed("the pivots of the Cholesky factor do not show the rank")
        Q, width = np.linalg.qr(np.hstack([Q, difference]))[0], 2 * width
    inside, outside = (selector(np.flatnonzero(mask), n) for mask in (E, ~E))
    mixed = Reflector(inside @ Q)
    W = np.hstack([inside.T @ mixed.leading(), outside.T @ Reflector(outside @ Q).leading()])
    if W.shape[1]:
        values, vectors = np.linalg.eigh(adjoint(W) @ project(matrix, F, W)[0])
        W = W @ vectors[:, values > 0.5]
    return ProductForm.of(sp.csr_array(inside.T)).exchange(mixed, W)
