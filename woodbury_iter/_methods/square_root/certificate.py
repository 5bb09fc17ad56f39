"""Rank decisions and certificates, all made against the true matrix.

Factorisations and updates only nominate *suspects*: directions that may be null. One
mechanism, `settle`, then sends each to the null space or back into the factor.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._matrices.base import Matrix, normal_residual
from ..._matrices.passes import triangle
from ..._support.linalg import STALLED, Array, adjoint, largest, nonzero, norms, probes
from ..._support.results import CheckFailed
from ..product_form import ProductForm
from ..rank_rule import negligible, noise_level, null_basis
from .factor import InverseFactor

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


def settle(
    matrix: Matrix,
    factor: InverseFactor,
    X: Array,
    rcond: float,
    explain: Callable[[Array], Array] | None = None,
) -> InverseFactor:
    """Complete an inverse factor with the directions ``X`` that it leaves out.

    First ``X ← X − F (A F)⁺ A X``, until ``A X`` is orthogonal to ``A F``; ``explain(X)``
    may supply that step where ``F`` is only approximate. Then the SVD of ``A X`` shows
    which combinations are null. The others join ``F``, divided by their singular values.
    """
    if X.shape[1] == 0:
        return factor
    d = nonzero(factor.scales)[:, None]
    previous = np.inf
    for _ in range(MAX_STEPS):
        X = np.linalg.qr(d * factor.N.project_out(X))[0] / d
        if explain:
            step = explain(X)
        else:
            step = factor.F.apply(factor.F.apply_adjoint(-normal_residual(matrix, X)[0]))
        X = X - step
        size = largest(norms(d * step))
        if size <= noise_level(matrix) or STALLED * previous < size < STALLED:
            break
        previous = size
    X = np.linalg.qr(d * factor.N.project_out(X))[0] / d
    _, sigma, Th = np.linalg.svd(triangle(matrix, X))
    X = X @ adjoint(Th)
    null = negligible(matrix, sigma, rcond)
    return replace(
        factor,
        F=factor.F.splice(X=X[:, ~null] / sigma[~null]),
        N=factor.N.splice(X=null_basis(factor.N, X[:, null], d)),
        leak=max(factor.leak, largest(sigma[null])),
        defect=np.inf,
    )


def certify(matrix: Matrix, factor: InverseFactor, rcond: float) -> InverseFactor:
    """Measure the defect and the leak with random probes.

    A factor that overstates the matrix in some direction makes refinement stall there, which
    looks like convergence. A small defect rules that out.
    """
    p = CERTIFICATE_PROBES
    Y = probes(factor.rank, p)
    misfit = norms(factor.F.apply_adjoint(normal_residual(matrix, factor.F.apply(Y))[0]) + Y)
    defect = CERTIFICATE_MARGIN * float(np.sqrt(np.mean(misfit**2))) + matrix.roundoff
    return replace(verify_null_space(matrix, factor, rcond).with_estimated_norms(), defect=defect)


def verify_null_space(matrix: Matrix, factor: InverseFactor, rcond: float) -> InverseFactor:
    """Measure the leak with a random null vector."""
    if factor.nullity == 0:
        return replace(factor, leak=0.0)
    x = factor.N.apply(probes(factor.nullity, 1))
    leak = normal_residual(matrix, x)[1] / nonzero(norms(factor.scales[:, None] * x))
    if not negligible(matrix, leak / 2, rcond).all():  # a borderline verdict is not overturned
        raise CheckFailed("the null space no longer holds")
    return replace(factor, leak=largest(leak))


def weak_directions(F: ProductForm, scales: Array, level: float, floor: float = 0.0) -> Array:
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
            raise CheckFailed(f"more than {width // 2} directions are close to null")
        Y = probes(k, width)
        for _ in range(2):
            X = np.linalg.qr(d * F.apply(Y))[0]
            Y, values, _ = np.linalg.svd(F.apply_adjoint(d * X), full_matrices=False)
        weak = values * level > 1
        if width == k or weak.sum() <= width - SPARE // 2:
            return Y[:, weak]
        width *= 2
