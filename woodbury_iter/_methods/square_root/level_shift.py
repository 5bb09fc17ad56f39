"""What a second factorisation does for a large null space.

A *level* shift is a multiple of the identity, well above rounding. The null columns ``Z`` of a
shifted inverse factor have ``ZᴴS²Z ≈ I``, so it makes them orthogonal in the user's units. It also
gives a rough projection onto the null space, and a preconditioner that needs none.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._matrices.base import Matrix
from ..._matrices.proxies import Flipped
from ..._support.linalg import EPS, Array, largest
from ..._support.results import CheckFailed
from ..levelled import Levelled
from ..product_form import Core, Outer, ProductForm
from ..pseudoinverse import Settings
from ..rank_rule import noise_level
from ..units import suits_iteration
from .factor import InverseFactor
from .factorization import embedded
from .rough_basis import Rough

# A shift may be this share of the least singular value, whose square later updates hardly notice.
# To be of use, that must exceed the typical shift by the second factor.
LEVEL_SHARE, LEVEL_GAIN = 4e-6, 4
# A level shift of this many times the largest is clear of rounding.
CLEAR_LEVEL = 40
# Whitening p columns pays if a round would else take more iterations than a floor, plus a share
# of p, plus that of p³ / n. There are limits to p and to that trial.
MIN_TRIAL, TRIAL_SHARE, CUBE_SHARE, MAX_WHITENED, MAX_TRIAL = 20, 16, 2000, 3000, 1000
# The same number for a dual basis, and the most iterations that a round may take with that.
DUAL_ITERATIONS, WITH_DUAL = 80, 12


class Shifted(NamedTuple):
    """``L⁻ᴴ`` for the columns that are not zero, the diagonal of ``S``, and ``log det L⁻ᴴ``."""

    core: Core
    shift: Array
    volume: float


Factorize: TypeAlias = Callable[[float], Shifted]  # with a shift of at least the given level


@dataclass(frozen=True)
class Leveller:
    """A matrix whose ``live`` columns have been factorised with ``shift``, and can be again."""

    matrix: Matrix
    factorize: Factorize
    live: Array
    shift: Array

    def room(self, factor: InverseFactor) -> float:
        """Return a level shift that could replace the first, or 0 if there is no room for one."""
        least = float(self.matrix.scales[self.live].min())
        level = LEVEL_SHARE * least / max(factor.norm * least, 1)
        return level if level > LEVEL_GAIN * np.median(self.shift[self.live]) else 0.0

    @cached_property
    def _clear(self) -> tuple[ProductForm, float]:
        """The inverse factor for a level shift that is clear of rounding, and that level."""
        level = CLEAR_LEVEL * largest(self.shift)
        return embedded(self.factorize(level).core, self.live, self.matrix.scales).F, level

    def conditioned(self, rough: Rough) -> Rough:
        """Pay for a dual basis or a whitener, if a round would else take too many iterations."""
        n, p = rough.Z.shape
        whitening = MIN_TRIAL + p // TRIAL_SHARE + p**3 // (CUBE_SHARE * n)
        if rough.converges_in(min(whitening, DUAL_ITERATIONS)):
            return rough
        if whitening > DUAL_ITERATIONS:
            with suppress(CheckFailed):
                better = rough.with_dual(self.shift, Outer(*self._clear))
                if better.converges_in(WITH_DUAL):
                    return better
            if p > MAX_WHITENED or rough.converges_in(min(whitening, MAX_TRIAL)):
                return rough
        return rough.whitened()

    def preconditioner(self, settings: Settings) -> Levelled | None:
        """Return a stand-in for the factor, if iteration with it is safe and quick."""
        matrix = self.matrix
        given = matrix.original if isinstance(matrix, Flipped) else matrix
        truncates = settings.eps > EPS or settings.rcond > noise_level(matrix)
        if settings.provisional and not truncates and suits_iteration(given):
            with suppress(CheckFailed):
                return Levelled(matrix, self._clear[0], settings).tried()
        return None
