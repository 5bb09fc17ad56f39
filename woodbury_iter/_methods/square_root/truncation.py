"""Truncation: drop the scaled singular values below ``rcond``.

An inverse factor already leaves out what is null to rounding error, and usually that is all. This
module handles the rest: a larger ``rcond``, single precision, and scales that have grown.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._matrices.base import Matrix
from ..._matrices.passes import triangle
from ..._matrices.stored import Dense
from ..._matrices.updated import exact_scales
from ..._support.linalg import Array, adjoint, fill_zeros, largest, nonzero, orthonormalize
from ..._support.results import CheckFailed
from ..product_form import ProductForm, Projected, Reflector
from ..pseudoinverse import Goal, Pseudoinverse, Settings
from ..rank_rule import negligible, noise_level
from .certificate import MAX_DEFECT, MAX_SUSPECT_ENTRIES, certify, settle, weak_directions
from .factor import InverseFactor
from .solve import Seminormal

# An estimated norm of a sketched factor may be this much too small.
MARGIN = 4
# Directions up to this far above the threshold are examined together with those below it,
# which makes subspace iteration gain three digits a step even where there is no gap.
WINDOW = 32


def apply_rank_rule(
    matrix: Matrix, factor: InverseFactor, settings: Settings, truncate: bool
) -> Pseudoinverse:
    """Return the pseudoinverse, without the directions of ``factor`` that the rule drops."""

    def in_doubt(factor: InverseFactor) -> bool:
        least = 1 / (MARGIN * factor.scaled_norm) if factor.scaled_norm else np.inf
        clear = least > settings.rcond * matrix.scaled_norm_bound
        return not clear and bool(negligible(matrix, np.array([least]), settings.rcond)[0])

    if in_doubt(factor):
        factor = factor.rescaled(matrix.scales).with_estimated_norms()
        if in_doubt(factor):
            if not truncate:
                raise CheckFailed("the rank of the wide matrix is in doubt")
            return _truncate(matrix, factor, settings)
    return Seminormal(matrix, factor, settings)


def _null_vectors(factor: InverseFactor) -> Array:
    if factor.N.shape[0] * factor.nullity > MAX_SUSPECT_ENTRIES:
        raise CheckFailed("the null space is too large to examine")
    return factor.N.dense() if factor.N.orthonormal else orthonormalize(factor.N.dense())


def resettle(
    matrix: Matrix, factor: InverseFactor, X: Array, settings: Settings, rcond: float
) -> InverseFactor:
    """Judge the old null space and ``X`` afresh, as singular vectors of the scaled matrix.

    Each step of `settle` keeps ``F`` orthogonal to ``X`` in scaled units, which makes it
    a step of inverse iteration. ``factor`` need not be accurate.
    """
    d, nothing = fill_zeros(factor.scales)[:, None], ProductForm.of(X[:, :0])
    patient = replace(settings, maxiter=None)

    def explain(X: Array) -> Array:
        F = ProductForm(Projected(factor.F, ProductForm.of(d * X), d))
        rest = Seminormal(matrix, replace(factor, F=F, N=nothing, defect=np.inf, leak=0.0), patient)
        return rest.solve(Dense(matrix.matmat(X)), Goal()).X

    X = np.hstack([X, _null_vectors(factor)])
    return settle(matrix, replace(factor, N=nothing, leak=0.0, volume=np.nan), X, rcond, explain)


def _truncate(matrix: Matrix, factor: InverseFactor, settings: Settings) -> Pseudoinverse:
    factor = factor.rescaled(exact_scales(matrix))  # what is dropped depends on them
    d, accurate = nonzero(factor.scales)[:, None], factor.defect <= MAX_DEFECT

    def clear_of_null_space(factor: InverseFactor) -> ProductForm:
        return ProductForm(
            Projected(factor.F, ProductForm.of(orthonormalize(d * _null_vectors(factor))), d)
        )

    F = clear_of_null_space(factor)
    Y = weak_directions(F, factor.scales, WINDOW * settings.rcond * matrix.scaled_norm)
    rest = replace(factor, F=F.splice(Reflector(Y)))
    settled = resettle(matrix, rest, F.apply(Y), settings, settings.rcond)
    if settled.rank == factor.rank:
        return Seminormal(matrix, factor, settings)
    factor = replace(settled, F=clear_of_null_space(settled), shifted=False)
    if accurate:
        factor = certify(matrix, factor, max(settings.rcond, noise_level(matrix)))
    return Seminormal(matrix, replace(factor, leak=0.0), settings, factor.N.project_out)


@dataclass(frozen=True)
class _Onto:
    """The orthogonal projection onto the span of ``Q``."""

    Q: Array

    def __call__(self, X: Array) -> Array:
        return self.Q @ (adjoint(self.Q) @ X)


def invert_by_svd(matrix: Matrix, settings: Settings) -> Pseudoinverse:
    """Apply the rank rule to the letter, by the SVD of the scaled matrix or its triangle."""
    (m, n), scales = matrix.shape, exact_scales(matrix)[:, None]
    d = nonzero(scales)
    block = triangle(matrix) if m > n else matrix.dense()
    _, sigma, Vh = np.linalg.svd(block / d.T, full_matrices=False)
    top = max(1.0, largest(sigma))
    kept = sigma > settings.rcond * top
    if (sigma[kept] < 2 * matrix.roundoff * top).any():
        raise CheckFailed("rcond keeps singular values that are rounding errors")
    V = adjoint(Vh)[:, kept] * (scales > 0)
    F, project = V / sigma[kept] / d, _Onto(orthonormalize(d * V))
    truncates = largest(sigma[~kept]) > noise_level(matrix) * top
    F = F if truncates or kept.sum() == n else project(F)
    factor = InverseFactor(ProductForm.of(F), ProductForm.of(F[:, :0]), matrix.scales)
    settings = replace(settings, method="SVD")
    return Seminormal(matrix, factor, settings, project if truncates else None)
