"""Rank decisions and certificates, all made against the true matrix.

Factorisations and updates only nominate *suspects*: directions that may be null. One
mechanism, `settle`, then sends each to the null space or back into the root.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._linalg import STALLED, Array, adjoint, largest, nonzero, norms, orthonormalize, probes
from .._matrices.base import Matrix, normal_residual
from .._matrices.passes import triangle
from .._solution import Unresolved
from .basis import Basis
from .root import Root

# The default rcond, in roundoffs. Exact dependencies computed in floating point stay well
# below it, and NIST's Filip, with a scaled condition number of 5e9, is far above it.
NOISE = 32
# In rows longer than this, rounding errors add up to more than NOISE allows for.
LONG_ROW = 1024
# Up to this defect a refinement step gains a digit, and no direction can hide from it.
MAX_DEFECT = 0.1
# With this margin, four probes understate a norm thirtyfold with probability 1e-7.
CERTIFICATE_PROBES, CERTIFICATE_MARGIN = 4, 3
# With MAX_DEFECT, enough steps to refine a suspect to full precision.
MAX_STEPS = 16
# Columns of a search block beyond the directions expected.
SPARE = 4
# Entries in a dense block of suspects: 1 GB.
MAX_SUSPECT_ENTRIES = 2**27


def noise_level(matrix: Matrix) -> float:
    """Return the scaled singular value that products cannot tell from zero."""
    return NOISE * matrix.roundoff * max(1.0, (min(matrix.shape) / LONG_ROW) ** 0.5)


def negligible(matrix: Matrix, sigma: Array, rcond: float) -> Array:
    """Apply the rank rule to scaled singular values, estimating the largest only if needed."""
    if ((sigma > rcond) & (sigma <= rcond * matrix.scaled_norm_bound)).any():
        return sigma <= rcond * matrix.scaled_norm
    return sigma <= rcond


def settle(
    matrix: Matrix,
    root: Root,
    X: Array,
    rcond: float,
    explain: Callable[[Array], Array] | None = None,
) -> Root:
    """Complete a root with the directions ``X`` that it leaves out.

    First ``X ← X − F (A F)⁺ A X``, until ``A X`` is orthogonal to ``A F``; ``explain(X)``
    may supply that step where ``F`` is only approximate. Then the SVD of ``A X`` shows
    which combinations are null. The others join ``F``, divided by their singular values.
    """
    if X.shape[1] == 0:
        return root
    d = nonzero(root.scales)[:, None]
    previous = np.inf
    for _ in range(MAX_STEPS):
        X = np.linalg.qr(d * root.N.project_out(X))[0] / d
        if explain:
            step = explain(X)
        else:
            step = root.F.apply(root.F.apply_adjoint(-normal_residual(matrix, X)[0]))
        X = X - step
        size = largest(norms(d * step))
        if size <= noise_level(matrix) or STALLED * previous < size < STALLED:
            break
        previous = size
    X = np.linalg.qr(d * root.N.project_out(X))[0] / d
    _, sigma, Th = np.linalg.svd(triangle(matrix, X))
    X = X @ adjoint(Th)
    null = negligible(matrix, sigma, rcond)
    return replace(
        root,
        F=root.F.splice(X=X[:, ~null] / sigma[~null]),
        N=root.N.splice(X=null_basis(root.N, X[:, null], d)),
        leak=max(root.leak, largest(sigma[null])),
        defect=np.inf,
    )


def null_basis(N: Basis, X: Array, d: Array) -> Array:
    """Orthonormalise null vectors against ``N`` and each other, given orthonormal ``d X``.

    Rows that are mere rounding become exact zeros. Else a column in tiny units, and so with a
    huge coefficient, would bleed into the coefficients of columns that it does not depend on.
    """
    X = X * (norms((d * X).T) > 2 * np.finfo(float).eps)[:, None]
    X = orthonormalize(N.project_out(X))
    return orthonormalize(N.project_out(X)) if N.shape[1] else X


def certify(matrix: Matrix, root: Root, rcond: float) -> Root:
    """Measure the defect and the leak with random probes.

    A root that overstates the matrix in some direction makes refinement stall there, which
    looks like convergence. A small defect rules that out.
    """
    p = CERTIFICATE_PROBES
    Y = probes(root.rank, p)
    misfit = norms(root.F.apply_adjoint(normal_residual(matrix, root.F.apply(Y))[0]) + Y)
    defect = CERTIFICATE_MARGIN * float(np.sqrt(np.mean(misfit**2))) + matrix.roundoff
    return replace(verify_null_space(matrix, root, rcond).with_estimated_norms(), defect=defect)


def verify_null_space(matrix: Matrix, root: Root, rcond: float) -> Root:
    """Measure the leak with a random null vector."""
    if root.nullity == 0:
        return replace(root, leak=0.0)
    x = root.N.apply(probes(root.nullity, 1))
    leak = normal_residual(matrix, x)[1] / nonzero(norms(root.scales[:, None] * x))
    if not negligible(matrix, leak / 2, rcond).all():  # a borderline verdict is not overturned
        raise Unresolved("the null space no longer holds")
    return replace(root, leak=largest(leak))


def weak_directions(F: Basis, scales: Array, level: float, floor: float = 0.0) -> Array:
    """Return orthonormal ``Y`` spanning the singular vectors of ``D F`` above ``1 / level``.

    ``F Y`` are then the directions in which the scaled matrix is smaller than ``level``.
    The method is subspace iteration on a block that doubles until it has room to spare.
    If null directions are known to have the size ``floor``, a trace estimate counts them first.
    """
    (n, k), d, width = F.shape, scales[:, None], SPARE
    if floor:
        count = floor**2 * float(np.mean(norms(d * F.apply(probes(k, 2))) ** 2))
        width += int(count + 3 * count**0.5)
    while True:
        width = min(width, k)
        if n * width > MAX_SUSPECT_ENTRIES:
            raise Unresolved(f"more than {width // 2} directions are close to null")
        Y = probes(k, width)
        for _ in range(2):
            X = np.linalg.qr(d * F.apply(Y))[0]
            Y, values, _ = np.linalg.svd(F.apply_adjoint(d * X), full_matrices=False)
        weak = values * level > 1
        if width == k or weak.sum() <= width - SPARE // 2:
            return Y[:, weak]
        width *= 2
