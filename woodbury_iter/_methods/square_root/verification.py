"""Rank decisions and a posteriori estimates, all made against the true matrix.

Factorisations and updates never decide the rank. They leave *candidate* null vectors out of the
factor, and `classify` sends each to the null space or back into the factor.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._matrices.base import Matrix, normal_residual
from ..._matrices.passes import triangle
from ..._support.linalg import (
    Array,
    adjoint,
    fill_zeros,
    largest,
    log_product,
    nonzero,
    norms,
    probes,
)
from ..._support.results import CheckFailed
from ..product_form import Outer, ProductForm
from ..rank_rule import negligible, noise_level, null_basis, shortest
from ..refinement import Correction, refine
from .factor import InverseFactor

# Up to this loss of orthogonality a refinement step gains a digit in every direction.
MAX_NONORTHOGONALITY = 0.1
# With this margin, four Gaussian probes understate a norm thirtyfold with probability 1e-7.
NORM_PROBES, NORM_MARGIN = 4, 3
# Columns of a random block beyond the directions that it has to find: its oversampling.
SPARE = 4
# Entries in a dense block of candidates: 1 GB.
MAX_CANDIDATE_ENTRIES = 2**27


def departure(matrix: Matrix, F: ProductForm, Y: Array) -> Array:
    """Return ``(I − (A F)ᴴA F) Y``."""
    return Y + F.apply_adjoint(normal_residual(matrix, F.apply(Y))[0])


def norm_from(samples: Array) -> float:
    """Bound an operator's norm, given its products with `NORM_PROBES` Gaussian vectors."""
    return NORM_MARGIN * float(np.sqrt(np.mean(norms(samples) ** 2)))


def classify(
    matrix: Matrix,
    factor: InverseFactor,
    X: Array,
    rcond: float,
    floor: float = 0.0,
    fit: Callable[[Array], Array] | None = None,
) -> InverseFactor:
    """Complete an inverse factor with the directions ``X`` that it leaves out.

    First ``X ← X − F (A F)⁺ A X``, until ``A X`` is orthogonal to ``A F``; ``fit(X)`` may supply
    that step where ``F`` is only approximate. Then the SVD of ``A X`` shows which combinations
    are null. The others join ``F``, divided by their singular values.
    """
    if X.shape[1] == 0:
        return factor
    d, logdet = fill_zeros(factor.scales)[:, None], factor.logdet
    length, inherited = norms(d * X), factor.inherited

    def normalized(X: Array) -> Array:
        nonlocal logdet, length, inherited
        Q, R = np.linalg.qr(d * shortest(factor.N, X, d))
        logdet -= log_product(R.diagonal())
        # What has cancelled since the last normalisation is lost from the determinant's digits.
        inherited = max(inherited, matrix.roundoff * largest(length / nonzero(abs(R.diagonal()))))
        length = np.ones(len(R))
        return Q / d

    def fitted(X: Array) -> Array:
        return fit(X) if fit else -Outer(factor.F)(normal_residual(matrix, X)[0])

    def correct(X: Array) -> Correction:
        X = normalized(X)
        step = fitted(X)
        size = np.full(X.shape[1], largest(norms(d * step)))  # normalising mixes the columns
        return Correction(X - step, size, noise_level(matrix))

    X = normalized(refine(correct, X, contraction=1.0).X)
    _, sigma, Th = np.linalg.svd(triangle(matrix, X))
    X = X @ adjoint(Th)
    null = negligible(matrix, sigma, rcond, floor)
    if len(sigma) > 1 and not null.all():  # so far each column had the errors of the largest
        X = X - fitted(X)
    basis = null_basis(factor.N, X[:, null], d)
    logdet -= log_product(sigma[~null]) + np.linalg.slogdet(adjoint(basis) @ X[:, null])[1]
    return replace(
        factor,
        F=factor.F.exchange(X=X[:, ~null] / sigma[~null]),
        N=factor.N.exchange(X=basis),
        logdet=logdet,
        inherited=inherited,
        null_residual=max(factor.null_residual, largest(sigma[null])),
        nonorthogonality=np.inf,
    )


def measure(matrix: Matrix, factor: InverseFactor) -> InverseFactor:
    """Measure the loss of orthogonality with random probes.

    A factor that overstates the matrix in some direction makes refinement stall there, which
    looks like convergence. A small loss of orthogonality rules that out.
    """
    samples = departure(matrix, factor.F, probes(factor.rank, NORM_PROBES))
    return replace(factor, nonorthogonality=norm_from(samples) + matrix.roundoff)


def verify(matrix: Matrix, factor: InverseFactor, rcond: float) -> InverseFactor:
    """Replace all bounds on the quality of a factor by measurements."""
    return verify_null_space(matrix, measure(matrix, factor), rcond).with_estimated_norms()


def verify_null_space(matrix: Matrix, factor: InverseFactor, rcond: float) -> InverseFactor:
    """Measure the residual of a random null vector."""
    if factor.nullity == 0:
        return replace(factor, null_residual=0.0)
    x, is_zero = factor.N.apply(probes(factor.nullity, 1)), matrix.scales == 0
    if factor.nullity > np.count_nonzero(is_zero):  # the scale of a zero column would hide the rest
        x = x * ~is_zero[:, None]
    residual = normal_residual(matrix, x)[1]
    residual /= largest(norms(fill_zeros(factor.scales)[:, None] * x)) or 1.0
    if not negligible(matrix, residual / 2, rcond).all():  # a borderline verdict is not overturned
        raise CheckFailed("the null space no longer holds")
    return replace(factor, null_residual=largest(residual))
