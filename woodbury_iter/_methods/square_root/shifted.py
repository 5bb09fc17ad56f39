"""The inverse factor of ``A``, from the Cholesky factor of its shifted Gram matrix.

A singular Gram matrix often factorises without complaint, and squaring loses the singular values
below √ε. So ``L Lᴴ = AᴴA + S²``, with a diagonal ``S`` at the level of rounding, and ``L⁻ᴴ`` is
judged against ``A`` itself. Each of its columns has ``‖A f‖² + ‖S f‖² = 1``. Those in which the
shift dominates span the null space. The others are an inverse factor, or, if ``A`` has many weak
directions, a preconditioner.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..._matrices.base import Matrix
from ..._support.linalg import Array, largest, norms, probes
from ..._support.results import CheckFailed
from ..factorization import Factorization
from ..product_form import Core, ProductForm, Reflector
from ..pseudoinverse import Settings
from ..rank_rule import noise_level
from .certificate import MAX_DEFECT, measure, settle, verify_null_space, weak_directions
from .factor import InverseFactor
from .factorization import MEASURE_ABOVE, SquareRoot, embedded
from .level_shift import Factorize, Leveller
from .null_space import with_implicit_null_space
from .rough_basis import Rough

# A column is taken for null if these probes put ‖A f‖² below this.
PIVOT_PROBES, NULL_PIVOT = 3, 1e-4
# Dense treatment is the quicker one for this many null vectors, unknowns, or flops of their QR.
FEW_NULL, FEW_UNKNOWNS, FEW_FLOPS = 8, 256, 2**23
# It is the safer one where scales differ by this factor, as long as it has this many entries.
UNEQUAL_SCALES, DENSE_ENTRIES = 1e4, 2**22
# Taking out the directions in which ‖A x‖ is below these multiples of ‖S x‖ leaves a defect of
# 1e-3, or at least a good preconditioner.
SHIFT_MATTERS, SHIFT_DOMINATES = 32, 2
# A certificate is quick for so few unknowns, and a projection for so few iterations in a round.
QUICK_UNKNOWNS, QUICK_ITERATIONS = 1000, 10
# Rounding times this norm is below the default rtol. The promise allows for the second factor.
HARMLESS_NORM, OBLIQUE = 4e3, 30


@dataclass(frozen=True)
class _Columns:
    core: Core
    index: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.core.shape[0], len(self.index)

    def apply(self, Y: Array) -> Array:
        whole = np.zeros((self.core.shape[1], Y.shape[1]), Y.dtype)
        whole[self.index] = Y
        return self.core.apply(whole)

    def apply_adjoint(self, X: Array) -> Array:
        return self.core.apply_adjoint(X).take(self.index, axis=0)


def _without_weak(factor: InverseFactor, shift: Array, level: float) -> tuple[InverseFactor, Array]:
    Y = weak_directions(factor.F, shift, level, counted=True)
    return replace(factor, F=factor.F.splice(Reflector(Y))), factor.F.apply(Y)


def _is_oblique(factor: InverseFactor) -> bool:
    """Tell whether ``F`` is large, and far larger than it is off the null space."""
    if factor.scaled_norm <= HARMLESS_NORM:
        return False
    x = factor.F.apply(probes(factor.rank, 1))
    return bool(norms(x)[0] > OBLIQUE * norms(factor.N.project_out(x))[0])


def _split(matrix: Matrix, factor: InverseFactor) -> tuple[InverseFactor, Core]:
    """Take out the null columns, and measure the defect of the others."""
    whole = factor.F
    seen = whole.apply_adjoint(matrix.rmatmat(probes(matrix.shape[0], PIVOT_PROBES, seed=11)))
    null = np.mean(np.abs(seen) ** 2, axis=1) < NULL_PIVOT
    F = ProductForm(_Columns(whole, np.flatnonzero(~null))) if null.any() else whole
    factor = replace(measure(matrix, replace(factor, F=F, shifted=False)), shifted=True)
    return factor, _Columns(whole, np.flatnonzero(null))


def _settled(
    matrix: Matrix, factor: InverseFactor, X: Array, shift: Array, cutoff: float
) -> InverseFactor:
    """Judge the suspects ``X``, and any null vectors that no single pivot shows."""
    try:
        factor = factor if factor.defect <= MAX_DEFECT else measure(matrix, factor)
    except CheckFailed:
        factor, hidden = _without_weak(factor, shift, SHIFT_DOMINATES)
        factor, X = measure(matrix, factor), np.hstack([hidden, X])
    settled = settle(matrix, factor, X, cutoff)
    if settled.rank == factor.rank:
        return replace(settled, defect=factor.defect).with_estimated_norms()
    return measure(matrix, settled).with_estimated_norms()


def factor_shifted(
    matrix: Matrix, factorize: Factorize, live: Array, settings: Settings, level: float = 0.0
) -> Factorization:
    """Factorise the ``live`` columns with a shift of at least ``level``, and certify the result."""
    core, shift, volume = factorize(level)
    factor = replace(embedded(core, live, matrix.scales), shifted=True, volume=volume)
    if len(live) <= FEW_UNKNOWNS:
        return SquareRoot.certified(matrix, *_without_weak(factor, shift, SHIFT_MATTERS), settings)
    factor, Z = _split(matrix, factor)
    (n, p), d, again = Z.shape, matrix.scales[live], Leveller(matrix, factorize, live, shift)
    daunting = p > FEW_NULL and n > QUICK_UNKNOWNS and factor.defect > MEASURE_ABOVE
    if daunting and (stand_in := again.preconditioner(settings)):
        return stand_in

    cutoff, none = min(settings.rcond, noise_level(matrix)), np.zeros((n, 0))
    unequal = largest(d) > UNEQUAL_SCALES * d.min() and n * p <= DENSE_ENTRIES
    if p <= FEW_NULL or n * p * p <= FEW_FLOPS or unequal:
        settled = _settled(matrix, factor, Z.apply(np.eye(p)) if p else none, shift, cutoff)
        if settled.nullity > factor.nullity:
            settled = verify_null_space(matrix, settled, noise_level(matrix))
        return SquareRoot(matrix, settled, settings)

    settled = _settled(matrix, factor, none, shift, cutoff)
    rough = Rough.weighted(settled.N, Z)
    if not rough.converges_in(QUICK_ITERATIONS):
        if not level and (room := again.room(settled)):
            with suppress(CheckFailed):
                return factor_shifted(matrix, factorize, live, settings, room)
        rough = again.conditioned(rough)
    factor = with_implicit_null_space(matrix, settled, rough, cutoff)
    if factor.rank > settled.rank or factor.defect == np.inf:
        factor = SquareRoot.certified(matrix, factor, none, settings).factor
    if factor.N.orthonormal or not _is_oblique(factor):
        return SquareRoot(matrix, factor, settings)
    stand_in = None if daunting else again.preconditioner(settings)
    return stand_in or SquareRoot(matrix, replace(factor, oblique=True), settings)
