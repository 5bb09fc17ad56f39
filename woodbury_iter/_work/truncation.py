"""The rank rule: drop the scaled singular values below ``rcond``.

A root already leaves out what is null to rounding error, and usually that is all. This
module handles the rest: a larger ``rcond``, single precision, and scales that have grown.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._algebra.basis import Basis, Projected, Reflector
from .._algebra.rank import (
    MAX_DEFECT,
    MAX_SUSPECT_ENTRIES,
    certify,
    negligible,
    noise_level,
    settle,
    weak_directions,
)
from .._algebra.root import Root
from .._linalg import Array, adjoint, largest, nonzero, norms, orthonormalize, probes
from .._matrices.base import Matrix
from .._matrices.lazy import Flipped
from .._matrices.passes import triangle
from .._matrices.stored import Dense
from .._matrices.updated import exact_scales
from .._solution import Unresolved
from .._solve.inverse import Goal, Inverse, Settings
from .._solve.rooted import RootInverse

# An estimated norm of a sketched root may be this much too small.
MARGIN = 4
# Directions up to this far above the threshold are examined together with those below it,
# which makes subspace iteration gain three digits a step even where there is no gap.
WINDOW = 32
# A left null vector is accurate relative to the largest column of a wide matrix. Measured
# against each column it may look this much worse; beyond that, the SVD decides. A matrix
# too large for a quick SVD is given more latitude.
SMALL_SPREAD, LARGE_SPREAD, SMALL_ENTRIES = 8, 1e5, 2**22


def apply_rank_rule(matrix: Matrix, root: Root, settings: Settings) -> Inverse:
    """Return the pseudoinverse, without the directions of ``root`` that the rule drops."""

    def in_doubt(root: Root) -> bool:
        least = 1 / (MARGIN * root.scaled_norm) if root.scaled_norm else np.inf
        clear = least > settings.rcond * matrix.scaled_norm_bound
        return not clear and bool(negligible(matrix, np.array([least]), settings.rcond)[0])

    if isinstance(matrix, Flipped) and root.nullity:
        _check_left_null_space(matrix.original, root.N, settings.rcond)
    if in_doubt(root):
        root = root.rescaled(matrix.scales).with_estimated_norms()
        if in_doubt(root):
            if isinstance(matrix, Flipped):
                raise Unresolved("the rank of the wide matrix is in doubt")
            return _truncate(matrix, root, settings)
    return RootInverse(matrix, root, settings)


def _check_left_null_space(wide: Matrix, N: Basis, rcond: float) -> None:
    y, d = N.apply(probes(N.shape[1], 1)), wide.scales
    leak = norms(wide.rmatmat(y) / nonzero(d)[:, None]) / norms(y)
    limit = SMALL_SPREAD if len(y) * len(d) <= SMALL_ENTRIES else LARGE_SPREAD
    spread = min(largest(d) * largest(1 / d[d > 0]), limit)
    if not negligible(wide, leak, max(rcond, noise_level(wide) * spread)).all():
        raise Unresolved("the rank of the wide matrix depends on its small columns")


def _null_vectors(root: Root) -> Array:
    if root.N.shape[0] * root.nullity > MAX_SUSPECT_ENTRIES:
        raise Unresolved("the null space is too large to examine")
    return root.N.dense()


def resettle(matrix: Matrix, root: Root, X: Array, settings: Settings, rcond: float) -> Root:
    """Judge the old null space and ``X`` afresh, as singular vectors of the scaled matrix.

    Each step of `settle` keeps ``F`` orthogonal to ``X`` in scaled units, which makes it
    a step of inverse iteration. ``root`` need not be accurate.
    """
    d, nothing = nonzero(root.scales)[:, None], Basis.of(X[:, :0])
    patient = replace(settings, maxiter=None)

    def explain(X: Array) -> Array:
        F = Basis(Projected(root.F, Basis.of(d * X), d))
        rest = RootInverse(matrix, replace(root, F=F, N=nothing, defect=np.inf, leak=0.0), patient)
        return rest.solve(Dense(matrix.matmat(X)), Goal()).X

    X = np.hstack([X, _null_vectors(root)])
    return settle(matrix, replace(root, N=nothing, leak=0.0), X, rcond, explain)


def _truncate(matrix: Matrix, root: Root, settings: Settings) -> Inverse:
    root = root.rescaled(exact_scales(matrix))  # what is dropped depends on them
    d, accurate = nonzero(root.scales)[:, None], root.defect <= MAX_DEFECT

    def clear_of_null_space(root: Root) -> Basis:
        return Basis(Projected(root.F, Basis.of(orthonormalize(d * _null_vectors(root))), d))

    F = clear_of_null_space(root)
    Y = weak_directions(F, root.scales, WINDOW * settings.rcond * matrix.scaled_norm)
    rest = replace(root, F=F.splice(Reflector(Y)))
    settled = resettle(matrix, rest, F.apply(Y), settings, settings.rcond)
    if settled.rank == root.rank:
        return RootInverse(matrix, root, settings)
    root = replace(settled, F=clear_of_null_space(settled))
    if accurate:
        root = certify(matrix, root, max(settings.rcond, noise_level(matrix)))
    return RootInverse(matrix, replace(root, leak=0.0), settings, root.N.project_out)


@dataclass(frozen=True)
class _Onto:
    """The orthogonal projection onto the span of ``Q``."""

    Q: Array

    def __call__(self, X: Array) -> Array:
        return self.Q @ (adjoint(self.Q) @ X)


def invert_by_svd(matrix: Matrix, settings: Settings) -> Inverse:
    """Apply the rank rule to the letter, by the SVD of the scaled matrix or its triangle."""
    (m, n), scales = matrix.shape, exact_scales(matrix)[:, None]
    d = nonzero(scales)
    block = triangle(matrix) if m > n else matrix.dense()
    _, sigma, Vh = np.linalg.svd(block / d.T, full_matrices=False)
    top = max(1.0, largest(sigma))
    kept = sigma > settings.rcond * top
    if (sigma[kept] < 2 * matrix.roundoff * top).any():
        raise Unresolved("rcond keeps singular values that are rounding errors")
    V = adjoint(Vh)[:, kept] * (scales > 0)
    F, project = V / sigma[kept] / d, _Onto(orthonormalize(d * V))
    truncates = largest(sigma[~kept]) > noise_level(matrix) * top
    F = F if truncates or kept.sum() == n else project(F)
    root = Root(Basis.of(F), Basis.of(F[:, :0]), matrix.scales)
    return RootInverse(matrix, root, settings, project if truncates else None)
