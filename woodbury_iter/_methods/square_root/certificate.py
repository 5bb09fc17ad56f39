"""Rank decisions and certificates, all made against the true matrix.

Factorisations and updates only nominate *suspects*: directions that may be null. One
mechanism, `settle`, then sends each to the null space or back into the factor.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from ..._matrices.base import Matrix, normal_residual
from ..._matrices.passes import triangle
from ..._support.linalg import (
    STALLED,
    Array,
    Map,
    adjoint,
    fill_zeros,
    largest,
    log_volume,
    nonzero,
    norms,
    probes,
)
from ..._support.results import CheckFailed
from ..krylov import conjugate_gradients, solve_by_cg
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
# A search for suspects gives up at a block whose orthonormalisation takes this many flops,
# though never before this width.
SEARCH_FLOPS, SEARCH_WIDTH = 2**30, 32
# A factor is no preconditioner if it needs more iterations than this, or stretches more.
MAX_ITERATIONS, MAX_STRETCH = 300, 1e4
# A probe has a standard normal component along each null vector. So one that is recovered to
# within this misses a null vector with about this probability.
RECOVERED = 1e-6


def _whitened_gram(matrix: Matrix, F: ProductForm) -> Map:
    return lambda Y: -F.apply_adjoint(normal_residual(matrix, F.apply(Y))[0])


def gram_step(matrix: Matrix, factor: InverseFactor, C: Array) -> Array:
    """Return nearly ``F (FᴴAᴴA F)⁻¹Fᴴ C``."""
    Y = factor.F.apply_adjoint(C)
    if factor.stretch > 1:
        Y = solve_by_cg(_whitened_gram(matrix, factor.F), Y, RECOVERED, 2 * MAX_ITERATIONS)
    return factor.F.apply(Y)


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
    d = fill_zeros(factor.scales)[:, None]
    previous, volume = np.inf, factor.volume

    def normalized(X: Array) -> Array:
        nonlocal volume
        Q, R = np.linalg.qr(d * X)
        volume -= log_volume(R.diagonal())
        return Q / d

    for count in range(MAX_STEPS):
        X = factor.N.project_out(X) if count == 0 or factor.N.orthonormal else X
        X = normalized(X)
        step = explain(X) if explain else -gram_step(matrix, factor, normal_residual(matrix, X)[0])
        X = X - step
        size = largest(norms(d * step))
        if size <= noise_level(matrix) or STALLED * previous < size < STALLED:
            break
        previous = size
    X = normalized(factor.N.project_out(X))
    _, sigma, Th = np.linalg.svd(triangle(matrix, X))
    X = X @ adjoint(Th)
    null = negligible(matrix, sigma, rcond)
    basis = null_basis(factor.N, X[:, null], d)
    volume -= log_volume(sigma[~null]) + np.linalg.slogdet(adjoint(basis) @ X[:, null])[1]
    return replace(
        factor,
        F=factor.F.splice(X=X[:, ~null] / sigma[~null]),
        N=factor.N.splice(X=basis),
        volume=volume,
        leak=max(factor.leak, largest(sigma[null])),
        defect=np.inf,
    )


def _stretch(matrix: Matrix, F: ProductForm) -> float:
    """Return ``‖(A F)⁺‖``, having shown that no null vector hides in ``F``.

    Conjugate gradients cannot remove such a component from a random residual. Where they remove
    everything, their Lanczos matrix has the least eigenvalue.
    """
    probe, alphas, betas = probes(F.shape[1], 1), [], []
    steps = conjugate_gradients(_whitened_gram(matrix, F), None, probe)
    for step in islice(steps, 1, MAX_ITERATIONS):
        alphas.append(step.alpha[0])
        betas.append(step.beta[0])
        if not 0 < step.alpha[0] < MAX_STRETCH**2:
            break
        if step.residual[0] <= RECOVERED:
            a, b = np.array(alphas), np.array(betas[:-1])
            least = eigvalsh_tridiagonal(1 / a + np.r_[0, b / a[:-1]], np.sqrt(b) / a[:-1])[0]
            if least * MAX_STRETCH**2 < 1:
                break
            return max(float(least) ** -0.5, 1 + MAX_DEFECT)
    raise CheckFailed("too many singular values are too small for the Gram matrix to resolve")


def measure(matrix: Matrix, factor: InverseFactor) -> InverseFactor:
    """Measure the defect with random probes, and the stretch of a shifted factor if need be.

    A factor that overstates the matrix in some direction makes refinement stall there, which
    looks like convergence. A small defect rules that out.
    """
    Y = probes(factor.rank, CERTIFICATE_PROBES)
    misfit = norms(_whitened_gram(matrix, factor.F)(Y) - Y)
    defect = CERTIFICATE_MARGIN * float(np.sqrt(np.mean(misfit**2))) + matrix.roundoff
    iterates = factor.shifted and not defect <= MAX_DEFECT
    return replace(factor, defect=defect, stretch=_stretch(matrix, factor.F) if iterates else 1.0)


def certify(matrix: Matrix, factor: InverseFactor, rcond: float) -> InverseFactor:
    """Measure all that is known about a factor."""
    return verify_null_space(matrix, measure(matrix, factor), rcond).with_estimated_norms()


def verify_null_space(matrix: Matrix, factor: InverseFactor, rcond: float) -> InverseFactor:
    """Measure the leak with a random null vector."""
    if factor.nullity == 0:
        return replace(factor, leak=0.0)
    x = factor.N.apply(probes(factor.nullity, 1))
    x = x / nonzero(norms(factor.scales[:, None] * x))
    gradient, leak = normal_residual(matrix, x)
    least = leak
    if not factor.N.orthonormal:  # an implicit basis is spliced with errors of order ε κ
        least = normal_residual(matrix, x + gram_step(matrix, factor, gradient))[1]
    if not negligible(matrix, least / 2, rcond).all():  # a borderline verdict is not overturned
        raise CheckFailed("the null space no longer holds")
    return replace(factor, leak=largest(leak))


def widths(shape: tuple[int, int], width: int, flops: float = SEARCH_FLOPS) -> Iterator[int]:
    """Yield growing widths for a block that searches an n×k matrix, until they cost too much."""
    n, k = shape
    while min(width, k) <= SEARCH_WIDTH or n * min(width, k) ** 2 <= flops:
        yield min(width, k)
        width = max(2 * width, 2 * SPARE)
    raise CheckFailed("too many singular values are too small for the Gram matrix to resolve")


def weak_directions(F: ProductForm, scales: Array, level: float, counted: bool = False) -> Array:
    """Return orthonormal ``Y`` spanning the singular vectors of ``D F`` above ``1 / level``.

    ``F Y`` are then the directions in which the scaled matrix is smaller than ``level``.
    The method is subspace iteration on a block that doubles until it has room to spare.
    If the largest singular values are known to be 1, they are ``counted`` first by the trace.
    """
    (n, k), d, first = F.shape, scales[:, None], SPARE
    if counted:
        count = float(np.mean(norms(d * F.apply(probes(k, 2))) ** 2))
        first += int(count + 3 * count**0.5)
    for width in widths(F.shape, first, SEARCH_FLOPS if counted else MAX_SUSPECT_ENTRIES**2 / n):
        Y = probes(k, width)
        for _ in range(2):
            X = np.linalg.qr(d * F.apply(Y))[0]
            Y, values, _ = np.linalg.svd(F.apply_adjoint(d * X), full_matrices=False)
        weak = values * level > 1
        if width == k or weak.sum() <= width - SPARE // 2:
            break
    return Y[:, weak]
