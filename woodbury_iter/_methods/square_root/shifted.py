"""The inverse factor of ``A``, from the Cholesky factor of its shifted Gram matrix.

A singular Gram matrix often factorises without complaint, and squaring loses the singular values
below √ε. So ``L Lᴴ = AᴴA + S²``, with a diagonal ``S`` at the level of rounding, and ``L⁻ᴴ`` is
judged against ``A`` itself. Each of its columns has ``‖A f‖² + ‖S f‖² = 1``. Those in which the
shift dominates span the null space. The others are an inverse factor, or, if ``A`` has many weak
directions, a preconditioner.

The null columns ``Z`` have ``ZᴴS²Z ≈ I``. So a *level* shift, a multiple of the identity that is
well above rounding, makes them orthogonal in the user's units, and a projection off them quick.
A matrix whose least nonzero singular value leaves room for that is factorised once more.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._matrices.base import Matrix
from ..._matrices.proxies import Flipped
from ..._support.linalg import EPS, Array, largest, norms, probes
from ..._support.results import CheckFailed
from ..factorization import Factorization
from ..levelled import Levelled
from ..product_form import Core, ProductForm, Reflector
from ..pseudoinverse import Settings
from ..rank_rule import noise_level
from .certificate import MAX_DEFECT, measure, settle, verify_null_space, weak_directions
from .factor import InverseFactor
from .factorization import MEASURE_ABOVE, SquareRoot, embedded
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
# A level shift is this share of the least singular value, whose square later updates hardly notice.
# It must exceed the typical shift by the second factor, and projections must be slower than this.
LEVEL_SHARE, LEVEL_GAIN, QUICK_ITERATIONS = 4e-6, 4, 10
# Whitening p columns pays if a round would else take more iterations than a floor, plus a share
# of p, plus that of p³ / n. There are limits to p and to that trial.
MIN_TRIAL, TRIAL_SHARE, CUBE_SHARE, MAX_WHITENED, MAX_TRIAL = 20, 16, 2000, 3000, 1000
# The same number for a dual basis, and the most iterations that a round may take with that.
DUAL_ITERATIONS, WITH_DUAL = 80, 12
# A level shift of this many times the largest is clear of rounding.
CLEAR_LEVEL = 40
# A certificate is quick for so few unknowns. Columns that differ more are hidden by a level shift.
QUICK_UNKNOWNS, MAX_SPREAD = 1000, 1e6
# Rounding times this norm is below the default rtol. The promise allows for the second factor.
HARMLESS_NORM, OBLIQUE = 4e3, 30


class Shifted(NamedTuple):
    """``L⁻ᴴ`` for the columns that are not zero, the diagonal of ``S``, and ``log det L⁻ᴴ``."""

    core: Core
    shift: Array
    volume: float


Factorize: TypeAlias = Callable[[float], Shifted]  # with a shift of at least the given level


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


def _levelled(
    matrix: Matrix, factorize: Factorize, live: Array, shift: Array, settings: Settings
) -> Levelled | None:
    """Return a preconditioner in place of the factor, if iteration with it is safe and quick."""
    d = (matrix.original if isinstance(matrix, Flipped) else matrix).scales
    drops = settings.eps > EPS or settings.rcond > noise_level(matrix)
    if settings.provisional and not drops and largest(d) <= MAX_SPREAD * d[d > 0].min():
        with suppress(CheckFailed):
            M = embedded(factorize(CLEAR_LEVEL * largest(shift)).core, live, matrix.scales).F
            return Levelled(matrix, M, settings).tried()
    return None


def _is_oblique(factor: InverseFactor) -> bool:
    """Tell whether ``F`` is large, and far larger than it is off the null space."""
    if factor.scaled_norm <= HARMLESS_NORM:
        return False
    x = factor.F.apply(probes(factor.rank, 1))
    return bool(norms(x)[0] > OBLIQUE * norms(factor.N.project_out(x))[0])


def _conditioned(rough: Rough, shift: Array, live: Array, factorize: Factorize) -> Rough:
    """Pay for a dual basis or a whitener, if a round would else take too many iterations."""
    n, p = rough.Z.shape
    whitening = MIN_TRIAL + p // TRIAL_SHARE + p**3 // (CUBE_SHARE * n)
    if rough.converges_in(min(whitening, DUAL_ITERATIONS)):
        return rough
    if whitening > DUAL_ITERATIONS:
        with suppress(CheckFailed):
            level = CLEAR_LEVEL * largest(shift)
            M = embedded(factorize(level).core, live, shift).F
            if (better := rough.with_dual(shift, M, level)).converges_in(WITH_DUAL):
                return better
        if p > MAX_WHITENED or rough.converges_in(min(whitening, MAX_TRIAL)):
            return rough
    return rough.whitened()


def factor_shifted(
    matrix: Matrix,
    factorize: Factorize,
    live: Array,
    settings: Settings,
    level: float = 0.0,
) -> Factorization:
    """Factorise the ``live`` columns with a shift of at least ``level``, and certify the result."""
    core, shift, volume = factorize(level)
    factor = replace(embedded(core, live, matrix.scales), shifted=True, volume=volume)
    whole, n, d = factor.F, len(live), matrix.scales[live]
    if n <= FEW_UNKNOWNS:
        return SquareRoot.certified(matrix, *_without_weak(factor, shift, SHIFT_MATTERS), settings)
    seen = whole.apply_adjoint(matrix.rmatmat(probes(matrix.shape[0], PIVOT_PROBES, seed=11)))
    null = np.mean(np.abs(seen) ** 2, axis=1) < NULL_PIVOT
    Z, p = _Columns(whole, np.flatnonzero(null)), int(null.sum())
    if p:
        factor = replace(factor, F=ProductForm(_Columns(whole, np.flatnonzero(~null))))
    plain = replace(measure(matrix, replace(factor, shifted=False)), shifted=True)
    daunting = p > FEW_NULL and plain.defect > MEASURE_ABOVE and n > QUICK_UNKNOWNS
    if daunting and (levelled := _levelled(matrix, factorize, live, shift, settings)):
        return levelled
    X = np.zeros((n, 0))
    try:
        factor = plain if plain.defect <= MAX_DEFECT else measure(matrix, factor)
    except CheckFailed:  # a null vector that no single pivot shows
        factor, X = _without_weak(factor, shift, SHIFT_DOMINATES)
        factor = measure(matrix, factor)
    unequal = largest(d) > UNEQUAL_SCALES * d.min() and n * p <= DENSE_ENTRIES
    if p and (p <= FEW_NULL or n * p * p <= FEW_FLOPS or unequal):
        X, p = np.hstack([X, Z.apply(np.eye(p))]), 0
    cutoff, rank = min(settings.rcond, noise_level(matrix)), factor.rank
    settled = settle(matrix, factor, X, cutoff)
    factor = (
        replace(settled, defect=factor.defect) if settled.rank == rank else measure(matrix, settled)
    )
    factor = factor.with_estimated_norms()
    if p:
        rough = Rough.weighted(factor.N, Z)
        if not rough.converges_in(QUICK_ITERATIONS):
            room = LEVEL_SHARE * float(d.min() / max(factor.norm * d.min(), 1))
            if not level and room > LEVEL_GAIN * np.median(shift[live]):
                with suppress(CheckFailed):
                    return factor_shifted(matrix, factorize, live, settings, room)
            rough = _conditioned(rough, shift, live, factorize)
        rank, factor = factor.rank, with_implicit_null_space(matrix, factor, rough, cutoff)
        if factor.rank > rank or factor.defect == np.inf:
            factor = SquareRoot.certified(matrix, factor, X[:, :0], settings).factor
        if not factor.N.orthonormal and _is_oblique(factor):
            if not daunting and (levelled := _levelled(matrix, factorize, live, shift, settings)):
                return levelled
            factor = replace(factor, oblique=True)
    elif X.size:
        factor = verify_null_space(matrix, factor, noise_level(matrix))
    return SquareRoot(matrix, factor, settings)
