"""Truncation: drop the scaled singular values that the rank rule counts as zero.

An inverse factor already leaves out what is null to rounding error, and usually that is all. This
module handles the rest: a larger ``rcond``, single precision, and scales that have grown.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._matrices.base import Matrix, selector
from .._matrices.passes import triangle
from .._support.linalg import (
    Array,
    Map,
    adjoint,
    fill_zeros,
    graded_basis,
    invert_triangle,
    largest,
    least_positive,
    orthonormalize,
    probes,
    qr_triangle,
)
from .._support.results import CheckFailed
from .base import Goal, Settings
from .inverse_factor import InverseFactor
from .maps import Outer, Product, Stored
from .product_form import ProductForm, Reflector
from .rank_rule import GAP, kept, negligible, noise_level, null_basis, weighed_scales
from .verification import (
    MAX_CANDIDATE_ENTRIES,
    MAX_NONORTHOGONALITY,
    SPARE,
    classify,
    search_width,
    verify,
)
from .whitened import iterate_forward

# An estimated norm of a sketched factor may be too small by this factor.
MARGIN = 4
# Singular values up to this factor above the threshold are examined together with those below it,
# which makes subspace iteration gain three digits a step even where there is no gap.
WINDOW = 32
# Columns are graded where their sizes jump by this factor. At most this many lie above the jump.
JUMP, MAX_HUGE = 1e3, 256


class Kept(NamedTuple):
    """The part of a factor that the rank rule keeps."""

    factor: InverseFactor
    project: Map  # off the null space, for a result
    onto_row_space: Map  # the same, also where F needs no projection
    has_gap: bool = True
    steady: ProductForm | None = None  # null vectors that rounding turns by at most JUMP² ε


def _whole(matrix: Matrix, factor: InverseFactor) -> Kept:
    """Keep all of ``F``, and project the null space out of it."""
    N, huge = factor.N, None
    if factor.nullity:
        for X in _among_huge_columns(matrix, factor.nullity):
            N, huge = N.exchange(Reflector(N.rmatmat(X)), X), huge or ProductForm.of(X)
        bound = largest(factor.scales) * factor.norm  # projecting can raise the scaled norm
        factor = replace(
            factor, F=ProductForm(Product(N.projector(), factor.F)), N=N, scaled_norm=bound
        )
    return Kept(factor, N.project_out, N.project_out, steady=huge)


def _among_huge_columns(matrix: Matrix, nullity: int) -> Iterator[Array]:
    """Yield the null vectors of ever fewer huge columns, such as a timestamp that is repeated.

    Their rounding errors in the small columns would be huge in the user's units, and spoil the
    least norm and the variances. Found from the huge columns alone, they have exact zeros there.
    """
    d = matrix.scales
    if largest(d) <= JUMP * least_positive(d) or np.count_nonzero(d == 0) == nullity:
        return
    order = np.argsort(-d, kind="stable")[: min(np.count_nonzero(d), MAX_HUGE + 1)]
    for count in 1 + np.flatnonzero(d[order[:-1]] > JUMP * d[order[1:]])[::-1]:
        units = selector(order[:count], len(d), 1 / d[order[:count]]).T.toarray()
        _, sigma, Vh = np.linalg.svd(triangle(matrix, units))
        is_null = sigma <= noise_level(matrix) / GAP
        is_clear = sigma[~is_null].min(initial=1) * d[order[count - 1]] * JUMP**2 > d[order[0]]
        if is_clear and 0 < is_null.sum() <= nullity:
            yield orthonormalize(units @ adjoint(Vh[is_null]))


def apply_rank_rule(matrix: Matrix, factor: InverseFactor, settings: Settings) -> Kept:
    """Return the factor without the directions that the rule drops."""
    floor = settings.floor_for(matrix)

    def in_doubt(factor: InverseFactor) -> bool:
        least = 1 / (MARGIN * factor.scaled_norm) if factor.scaled_norm else np.inf
        clear = least > max(settings.rcond * matrix.scaled_norm_bound, floor)
        return not clear and bool(negligible(matrix, np.array([least]), settings.rcond, floor)[0])

    if in_doubt(factor):
        factor = factor.rescaled(matrix.scales).with_estimated_norms()
        if in_doubt(factor):
            if not settings.may_truncate:
                raise CheckFailed("the rank of the wide matrix is in doubt")
            return _truncate(matrix, factor, settings)
    return _whole(matrix, factor)


def null_vectors(factor: InverseFactor) -> Array:
    if factor.N.shape[0] * factor.nullity > MAX_CANDIDATE_ENTRIES:
        raise CheckFailed("the null space is too large to examine")
    return factor.N.dense()


def _weak_directions(F: ProductForm, d: Array, level: float, most: int) -> Array:
    """Return orthonormal ``Y`` such that the scaled matrix is below ``level`` along ``F Y``.

    The method is subspace iteration on ``D F``, with a block that doubles until it has room.
    """
    k, width = F.shape[1], SPARE
    while (width := min(width, k)) <= most:
        Y = probes(k, width)
        for _ in range(2):
            X = np.linalg.qr(d * F.matmat(Y))[0]
            Y, values, _ = np.linalg.svd(F.rmatmat(d * X), full_matrices=False)
        weak = values * level > 1
        if width == k or weak.sum() <= width - SPARE // 2:
            return Y[:, weak]
        width *= 2
    raise CheckFailed("too many singular values are near the threshold of the rank rule")


def reclassify(
    matrix: Matrix, factor: InverseFactor, X: Array, settings: Settings, rcond: float, floor: float
) -> InverseFactor:
    """Judge ``X`` as singular vectors of the scaled matrix, in place of the old null space.

    Each step of `classify` keeps ``F`` orthogonal to ``X`` in scaled units, which makes it
    a step of inverse iteration. ``factor`` need not be accurate.
    """
    d, nothing = fill_zeros(factor.scales)[:, None], ProductForm.of(X[:, :0])
    factor = replace(factor, N=nothing, null_residual=0.0, logdet=np.nan)
    patient = replace(settings, maxiter=None)

    def fit(X: Array) -> Array:
        F = ProductForm(Product(ProductForm.of(d * X).projector(d), factor.F))
        rest = replace(factor, F=F).with_estimated_norms()
        return iterate_forward(matrix, rest, patient, matrix.matmat(X), None, Goal()).X

    return classify(matrix, factor, X, rcond, floor, fit)


def _truncate(matrix: Matrix, factor: InverseFactor, settings: Settings) -> Kept:
    """The dropped directions are not quite null, so only results are projected off them."""
    scales, floor = weighed_scales(matrix, settings.rcond, settings.floor_for(matrix))
    whole, factor = factor, factor.rescaled(scales)
    d = fill_zeros(factor.scales)[:, None]
    threshold = max(settings.rcond * matrix.scaled_norm, floor)

    def clear_of_null_space(factor: InverseFactor) -> ProductForm:
        N = ProductForm.of(orthonormalize(d * null_vectors(factor)))
        return ProductForm(Product(N.projector(d), factor.F))

    F = clear_of_null_space(factor)
    Y = _weak_directions(F, d, WINDOW * threshold, search_width(matrix, settings))
    rest = replace(factor, F=F.exchange(Reflector(Y)))
    cut = reclassify(matrix, rest, F.matmat(Y), settings, settings.rcond, floor)
    if cut.rank == factor.rank:
        return _whole(matrix, whole)
    dropped, Z = cut.null_residual, orthonormalize(d * null_vectors(cut)) / d
    cut = replace(cut, N=factor.N.exchange(X=null_basis(factor.N, Z, d)))
    cut = replace(cut, F=clear_of_null_space(cut))
    if factor.nonorthogonality <= MAX_NONORTHOGONALITY:
        cut = verify(matrix, cut, max(settings.cut, noise_level(matrix)))
    has_gap = not floor or GAP * dropped * cut.with_estimated_norms().scaled_norm <= 1
    cut = replace(cut, null_residual=0.0).rescaled(whole.scales).with_estimated_norms()
    return Kept(cut, cut.N.project_out, cut.N.project_out, has_gap)


def keep_by_svd(matrix: Matrix, settings: Settings) -> Kept:
    """Apply the rank rule to the letter, by the SVD of the scaled matrix or its triangle."""
    scales, floor = weighed_scales(matrix, settings.rcond, settings.floor_for(matrix))
    (m, n), d = matrix.shape, fill_zeros(scales)[:, None]
    block = triangle(matrix) if m > n else matrix.dense()
    _, sigma, Vh = np.linalg.svd(block / d.T, full_matrices=False)
    keep = kept(sigma, settings.rcond, floor)
    if (keep & ~kept(sigma, 2 * matrix.roundoff)).any():
        raise CheckFailed("rcond keeps singular values that are rounding errors")
    V = adjoint(Vh)[:, keep] * (scales > 0)[:, None]
    F = V / sigma[keep] / d
    projection: Map = np.asarray
    truncates = bool((kept(sigma, noise_level(matrix)) & ~keep).any())
    if keep.sum() < n:
        # Independent rows span the row space without the errors of V, which swamp a light row.
        Q = graded_basis(adjoint(block) if keep.sum() == m else d * V)
        projection = Outer(Stored(Q))
        if keep.any() and not truncates:  # projecting F would cancel in the small columns
            try:
                F = Q @ invert_triangle(qr_triangle(block @ Q))
            except np.linalg.LinAlgError:  # the rounding of huge columns has swamped those in Q
                truncates = True
    factor = InverseFactor(ProductForm.of(F), ProductForm.of(F[:, :0]), matrix.scales)
    has_gap = not (floor and (sigma[keep] < GAP * largest(sigma[~keep])).any())
    project = projection if truncates else np.asarray
    return Kept(factor.with_estimated_norms(), project, projection, has_gap)
