"""Rank decisions and a posteriori estimates, all made against the true matrix.

Factorisations and updates never decide the rank. They leave *candidate* null vectors out of the
factor, and `classify` sends each to the null space or back into the factor.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._matrices.base import Matrix, normal_residual
from .._matrices.passes import triangle
from .._matrices.stacked import undamped
from .._matrices.stored import Sparse
from .._support.linalg import (
    Array,
    Map,
    adjoint,
    fill_zeros,
    largest,
    log_product,
    nonzero,
    norms,
    probes,
)
from .._support.results import CheckFailed
from .base import Settings
from .inverse_factor import InverseFactor
from .maps import Outer
from .product_form import ProductForm, Reflector
from .rank_rule import negligible, noise_level, null_basis, shortest
from .refinement import settle

# Up to this loss of orthogonality a refinement step gains a digit in every direction.
MAX_NONORTHOGONALITY = 0.1
# Past this, the bound on it is replaced by a measurement, at the cost of a pass.
MEASURE_ABOVE = 1e-3
# With this margin, four Gaussian probes understate a norm thirtyfold with probability 1e-7.
NORM_PROBES, NORM_MARGIN = 4, 3
# Columns of a random block beyond the directions that it has to find: its oversampling.
SPARE = 4
# The search for weak directions takes a block of this many columns, or as many as an SVD of this
# many flops allows. Each costs about eight triangular solves once, and a null space without a basis
# costs thirty in every solve.
SEARCH_WIDTH, SEARCH_FLOPS = 32, 2**24
# Only a basis can drop singular values that have no gap, and is then worth some seconds.
TRUNCATION_FLOPS = 2**30
# Entries in a dense block of candidates: 1 GB.
MAX_CANDIDATE_ENTRIES = 2**27


def departure(matrix: Matrix, F: ProductForm, Y: Array) -> Array:
    """Return ``(I − (A F)ᴴA F) Y``."""
    return Y + F.rmatmat(normal_residual(matrix, F.matmat(Y))[0])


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

    def improve(X: Array) -> tuple[Array, Array, float]:
        X = normalized(X)
        step = fitted(X)
        size = np.full(X.shape[1], largest(norms(d * step)))  # normalising mixes the columns
        return X - step, size, noise_level(matrix)

    X = normalized(settle(improve, X))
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
    x, is_zero = factor.N.matmat(probes(factor.nullity, 1)), matrix.scales == 0
    if factor.nullity > np.count_nonzero(is_zero):  # the scale of a zero column would hide the rest
        x = x * ~is_zero[:, None]
    residual = normal_residual(matrix, x)[1]
    residual /= largest(norms(fill_zeros(factor.scales)[:, None] * x)) or 1.0
    if not negligible(matrix, residual / 2, rcond).all():  # a borderline verdict is not overturned
        raise CheckFailed("the null space no longer holds")
    return replace(factor, null_residual=largest(residual))


def verified(matrix: Matrix, factor: InverseFactor, X: Array, rcond: float) -> InverseFactor:
    """Judge the candidates ``X``, and measure the factor unless its bounds are good enough.

    Only what is null to rounding error stays out of the factor.
    """
    if X.shape[1] or not factor.nonorthogonality <= MEASURE_ABOVE:
        cutoff = min(rcond, noise_level(matrix))
        factor = classify(matrix, factor.rescaled(matrix.scales), X, cutoff)
        factor = verify(matrix, factor, noise_level(matrix))
        if not factor.nonorthogonality <= MAX_NONORTHOGONALITY:
            raise CheckFailed("the factor is too inaccurate for refinement to converge")
        # Grown scales can make a direction of F null, and the candidates may then be copies of it.
        if X.shape[1] and factor.scaled_norm * cutoff > 1:
            raise CheckFailed("the factor hides a null vector")
    return factor


def search_width(matrix: Matrix, settings: Settings) -> int:
    """Return the most weak directions that are worth a basis. Sparse factors can do without."""
    is_sparse = isinstance(undamped(matrix).split()[0][0], Sparse)
    flops = SEARCH_FLOPS if is_sparse and not settings.truncates(matrix) else TRUNCATION_FLOPS
    return max(SEARCH_WIDTH, int((flops / matrix.shape[1]) ** 0.5))


def with_weak_directions(
    matrix: Matrix, factor: InverseFactor, settings: Settings, by_shift: Map | None
) -> InverseFactor:
    """Turn the factor of a shifted matrix ``[A; S]`` into one of ``A``, if few directions differ.

    The eigenvalues of ``I − (A F)ᴴA F`` are near 1 along null vectors, and near 0 along singular
    vectors that are well above the shift. Its range gives the candidates. ``by_shift`` applies the
    same matrix as ``(S F)ᴴS F``, where the shift is so small that products with ``A`` blur it.
    """
    samples = departure(matrix, factor.F, probes(factor.rank, NORM_PROBES))
    if (loss := norm_from(samples) + matrix.roundoff) <= MEASURE_ABOVE:
        return replace(factor, nonorthogonality=loss).with_estimated_norms()
    if not loss < np.inf:
        raise CheckFailed("the factor overflows")
    sample, k = by_shift or partial(departure, matrix, factor.F), factor.rank
    samples = by_shift(probes(k, NORM_PROBES)) if by_shift else samples
    limit = search_width(matrix, settings)
    count = float(np.mean(norms(samples) ** 2))  # of the eigenvalues near 1
    width = int(count + count**0.5) + SPARE
    while count <= limit or k <= limit:
        width = min(width, k, limit)
        if (missing := width - samples.shape[1]) > 0:
            samples = np.hstack([samples, sample(probes(k, missing, seed=width))])
        Y, values, _ = np.linalg.svd(samples, full_matrices=False)
        Y = Y[:, values > MEASURE_ABOVE]
        if width == k or Y.shape[1] <= width - SPARE // 2:
            Y = np.linalg.qr(by_shift(Y))[0] if by_shift else Y
            rest = replace(factor, F=factor.F.exchange(Reflector(Y)), nonorthogonality=np.inf)
            return verified(matrix, rest, factor.F.matmat(Y), settings.rcond)
        if width == limit:
            break
        width *= 2
    raise CheckFailed("too many singular values are below the shift")
