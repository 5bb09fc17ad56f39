"""The check that heavy rows have not pushed the others out of the rank.

The rank rule scales columns only. Beside a penalty row of weight 1e15, a vector that the row does
not see counts as null, however clearly the data determine it.
"""

from __future__ import annotations

import numpy as np

from .._factors.base import Factor
from .._factors.rank_rule import is_definite
from .._factors.refinement import checked_solve
from .._matrices.base import Matrix
from .._matrices.stacked import undamped
from .._support.linalg import Array, probes
from .._support.results import CheckFailed

# The check is made if most rows are within this factor of the cut, relative to the heaviest.
NEAR_CUT = 1e3
# A row sees a null vector if their product is this share of the row's size.
SEEN = 1e-3
# The binary exponents of doubles lie within this of zero.
EXPONENTS = 1100

PUSHED_OUT = (
    "some rows are so much heavier than the others that those drop out of the rank; impose heavy "
    "rows exactly, by equality= in optimize.lsq_linear, or lower their weight"
)


def _row_sizes(A: Matrix) -> Array:
    """Sample the size of each row before cancellation."""
    parts, updates = A.split()
    G = probes(A.shape[1], 1, seed=15)
    A.count(1)
    return np.sum([np.abs(term.matmat(G))[:, 0] for term in (*parts, *updates)], axis=0)


def _exponents(A: Matrix) -> Array:
    """Count the nonzero rows of each binary order of magnitude."""
    sizes = _row_sizes(A)
    return np.bincount(np.frexp(sizes[sizes > 0])[1] + EXPONENTS, minlength=2 * EXPONENTS)


def check_light_rows(factor: Factor) -> None:
    system, settings = factor.matrix, factor.settings
    is_exempt = settings.rcond_given or settings.gtol is not None or not factor.has_gap
    if is_exempt or factor.rank == min(system.shape) or is_definite(system, settings.rcond):
        return
    A = undamped(system)
    counts = np.cumsum(A.sweep(_exponents, lambda a, b: a + b))
    median, heaviest = np.searchsorted(counts, [counts[-1] / 2, counts[-1]])
    if 2.0 ** (median - heaviest) > NEAR_CUT * settings.cut:
        return
    z = probes(A.shape[1], 1)
    if (null := factor.null_part(z)) is None:
        null = z - checked_solve(factor, system.matmat(z))
    sizes = _row_sizes(A)
    typical = np.median(sizes[sizes > 0])
    if ((np.abs(A.matmat(null))[:, 0] > SEEN * np.maximum(sizes, typical)) & (sizes > 0)).any():
        raise CheckFailed(PUSHED_OUT)
