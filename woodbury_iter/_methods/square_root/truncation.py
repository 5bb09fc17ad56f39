"""Truncation: drop the scaled singular values that the rank rule counts as zero.

An inverse factor already leaves out what is null to rounding error, and usually that is all. This
module handles the rest: a larger ``rcond``, single precision, and scales that have grown.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._matrices.base import Matrix
from ..._matrices.passes import triangle
from ..._matrices.stored import Dense
from ..._matrices.updated import exact_scales
from ..._support.linalg import (
    Array,
    adjoint,
    fill_zeros,
    graded_basis,
    invert_triangle,
    largest,
    orthonormalize,
    probes,
    qr_triangle,
)
from ..._support.results import CheckFailed
from ..product_form import ProductForm, Projected, Reflector
from ..pseudoinverse import Goal, Pseudoinverse, Settings
from ..rank_rule import GAP, kept, negligible, noise_level, null_basis
from .factor import InverseFactor
from .solve import Seminormal
from .verification import MAX_CANDIDATE_ENTRIES, MAX_NONORTHOGONALITY, SPARE, classify, verify

# An estimated norm of a sketched factor may be too small by this factor.
MARGIN = 4
# Singular values up to this factor above the threshold are examined together with those below it,
# which makes subspace iteration gain three digits a step even where there is no gap.
WINDOW = 32
NO_GAP = (
    "the rank was cut where the singular values have no gap, at the rounding of the "
    "single-precision entries; pass the data in double precision, an rcond, or damp"
)


def apply_rank_rule(
    matrix: Matrix, factor: InverseFactor, settings: Settings, truncate: bool
) -> Pseudoinverse:
    """Return the pseudoinverse, without the directions of ``factor`` that the rule drops."""
    floor = settings.floor_for(matrix)

    def in_doubt(factor: InverseFactor) -> bool:
        least = 1 / (MARGIN * factor.scaled_norm) if factor.scaled_norm else np.inf
        clear = least > max(settings.rcond * matrix.scaled_norm_bound, floor)
        return not clear and bool(negligible(matrix, np.array([least]), settings.rcond, floor)[0])

    if in_doubt(factor):
        factor = factor.rescaled(matrix.scales).with_estimated_norms()
        if in_doubt(factor):
            if not truncate:
                raise CheckFailed("the rank of the wide matrix is in doubt")
            return _truncate(matrix, factor, settings)
    return Seminormal(matrix, factor, settings)


def null_vectors(factor: InverseFactor) -> Array:
    if factor.N.shape[0] * factor.nullity > MAX_CANDIDATE_ENTRIES:
        raise CheckFailed("the null space is too large to examine")
    return factor.N.dense()


def _weak_directions(F: ProductForm, d: Array, level: float) -> Array:
    """Return orthonormal ``Y`` such that the scaled matrix is below ``level`` along ``F Y``.

    The method is subspace iteration on ``D F``, with a block that doubles until it has room.
    """
    (n, k), width = F.shape, SPARE
    while n * (width := min(width, k)) <= MAX_CANDIDATE_ENTRIES:
        Y = probes(k, width)
        for _ in range(2):
            X = np.linalg.qr(d * F.apply(Y))[0]
            Y, values, _ = np.linalg.svd(F.apply_adjoint(d * X), full_matrices=False)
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
        F = ProductForm(Projected(factor.F, ProductForm.of(d * X), d))
        rest = Seminormal(matrix, replace(factor, F=F, nonorthogonality=np.inf), patient)
        return rest.solve(Dense(matrix.matmat(X)), Goal()).X

    return classify(matrix, factor, X, rcond, floor, fit)


def _truncate(matrix: Matrix, factor: InverseFactor, settings: Settings) -> Pseudoinverse:
    factor = factor.rescaled(exact_scales(matrix))  # what is dropped depends on them
    d, floor = fill_zeros(factor.scales)[:, None], settings.floor_for(matrix)
    threshold = max(settings.rcond * matrix.scaled_norm, floor)

    def clear_of_null_space(factor: InverseFactor) -> ProductForm:
        N = ProductForm.of(orthonormalize(d * null_vectors(factor)))
        return ProductForm(Projected(factor.F, N, d))

    F = clear_of_null_space(factor)
    Y = _weak_directions(F, d, WINDOW * threshold)
    rest = replace(factor, F=F.exchange(Reflector(Y)))
    cut = reclassify(matrix, rest, F.apply(Y), settings, settings.rcond, floor)
    if cut.rank == factor.rank:
        return Seminormal(matrix, factor, settings)
    dropped, Z = cut.null_residual, orthonormalize(d * null_vectors(cut)) / d
    cut = replace(cut, N=factor.N.exchange(X=null_basis(factor.N, Z, d)))
    cut = replace(cut, F=clear_of_null_space(cut))
    if factor.nonorthogonality <= MAX_NONORTHOGONALITY:
        cut = verify(matrix, cut, max(settings.cut, noise_level(matrix)))
    inverse = Seminormal(matrix, replace(cut, null_residual=0.0), settings, cut.N.project_out)
    if floor and GAP * dropped * inverse.tight.scaled_norm > 1:
        inverse.caveat = NO_GAP
    return inverse


@dataclass(frozen=True)
class _Onto:
    """The orthogonal projection onto the span of ``Q``."""

    Q: Array

    def __call__(self, X: Array) -> Array:
        return self.Q @ (adjoint(self.Q) @ X)


def invert_by_svd(matrix: Matrix, settings: Settings) -> Pseudoinverse:
    """Apply the rank rule to the letter, by the SVD of the scaled matrix or its triangle."""
    (m, n), scales = matrix.shape, exact_scales(matrix)[:, None]
    d, floor = fill_zeros(scales), settings.floor_for(matrix)
    block = triangle(matrix) if m > n else matrix.dense()
    _, sigma, Vh = np.linalg.svd(block / d.T, full_matrices=False)
    keep = kept(sigma, settings.rcond, floor)
    if (keep & ~kept(sigma, 2 * matrix.roundoff)).any():
        raise CheckFailed("rcond keeps singular values that are rounding errors")
    V = adjoint(Vh)[:, keep] * (scales > 0)
    F, projection = V / sigma[keep] / d, None
    truncates = bool((kept(sigma, noise_level(matrix)) & ~keep).any())
    if keep.sum() < n:
        # Independent rows span the row space without the errors of V, which swamp a light row.
        Q = graded_basis(adjoint(block) if keep.sum() == m else d * V)
        projection = _Onto(Q)
        if keep.any() and not truncates:  # projecting F would cancel in the small columns
            try:
                F = Q @ invert_triangle(qr_triangle(block @ Q))
            except np.linalg.LinAlgError:  # the rounding of huge columns has swamped those in Q
                truncates = True
    factor = InverseFactor(ProductForm.of(F), ProductForm.of(F[:, :0]), matrix.scales)
    settings = replace(settings, method="SVD")
    inverse = Seminormal(matrix, factor, settings, projection if truncates else None, projection)
    if floor and (sigma[keep] < GAP * largest(sigma[~keep])).any():
        inverse.caveat = NO_GAP
    return inverse
