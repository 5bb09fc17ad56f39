"""From the Cholesky factor of a shifted Gram matrix to the method that suits it.

A singular Gram matrix often factorises without complaint, and squaring loses the singular values
below √ε. So ``L Lᴴ = AᴴA + S²``, with a diagonal ``S`` at the level of rounding, and ``F = L⁻ᴴ``
is judged against ``A`` itself. The eigenvalues of ``I − (A F)ᴴA F`` are near 1 along null vectors,
and near 0 along singular vectors that are well above the shift. If few are far from 0, those
directions are treated explicitly, which leaves an inverse factor. If many are, ``F`` serves as a
`Regularized` factor.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._matrices.base import Matrix
from .._support.linalg import EPS, Array, norms, probes
from .._support.results import CheckFailed
from .factorization import Factorization, Update
from .product_form import Core, ProductForm, Reflector
from .pseudoinverse import Settings
from .regularized.factorization import Regularized
from .square_root.factor import InverseFactor
from .square_root.factorization import MEASURE_ABOVE, SquareRoot, embedded
from .square_root.update import update
from .square_root.verification import NORM_PROBES, SPARE, departure, norm_from

# The explicit search takes a block of this many columns, or as many as an SVD of this many flops
# allows. Each column costs about eight triangular solves once, and a regularised factor costs
# thirty in every solve.
SEARCH_WIDTH, SEARCH_FLOPS = 32, 2**24
# Only an explicit basis can drop singular values above rounding, and is then worth some seconds.
TRUNCATION_FLOPS = 2**30
# The shift is at least this share of a column's size after the updates. Their rounding errors,
# divided by it, then leave a factor that is good to four digits.
LEAST_SHIFT = 1e-11


class Shifted(NamedTuple):
    """``L⁻ᴴ`` and its log-determinant."""

    core: Core
    logdet: float


def _explicit(matrix: Matrix, factor: InverseFactor, X: Array, settings: Settings) -> SquareRoot:
    """Add the range of ``I − (A F)ᴴA F`` to the candidates ``X``, and classify them."""
    samples = departure(matrix, factor.F, probes(factor.rank, NORM_PROBES))
    if (loss := norm_from(samples) + matrix.roundoff) <= MEASURE_ABOVE:
        factor = replace(factor, nonorthogonality=loss).with_estimated_norms()
        return SquareRoot.verified(matrix, factor, X, settings)
    if not loss < np.inf:
        raise CheckFailed("the factor overflows")
    n, k = factor.F.shape
    flops = TRUNCATION_FLOPS if settings.truncates(matrix) else SEARCH_FLOPS
    limit = max(SEARCH_WIDTH, int((flops / n) ** 0.5))
    count = float(np.mean(norms(samples) ** 2))  # of the eigenvalues near 1
    width = int(count + count**0.5) + SPARE
    while count <= limit or k <= limit:
        width = min(width, k, limit)
        if (missing := width - samples.shape[1]) > 0:
            more = departure(matrix, factor.F, probes(k, missing, seed=width))
            samples = np.hstack([samples, more])
        Y, values, _ = np.linalg.svd(samples, full_matrices=False)
        Y = Y[:, values > MEASURE_ABOVE]
        if width == k or Y.shape[1] <= width - SPARE // 2:
            rest = replace(factor, F=factor.F.exchange(Reflector(Y)), nonorthogonality=np.inf)
            return SquareRoot.verified(matrix, rest, np.hstack([X, factor.F.apply(Y)]), settings)
        if width == limit:
            break
        width *= 2
    raise CheckFailed("too many singular values are below the shift")


def _updated(factor: InverseFactor, updates: list[Update]) -> tuple[InverseFactor, Array]:
    """Return the updated factor of ``[A; S]`` and the candidates. Errors are measured later."""
    X = np.zeros((len(factor.scales), 0))
    for change in updates:
        factor = replace(factor, norm=0.0, scaled_norm=0.0, nonorthogonality=0.0)
        scales, eps = change.after.scales, change.after.roundoff
        factor, candidates = update(factor, change.V, *change.products, scales, eps)
        X = np.hstack([X, candidates])
    return replace(factor, inherited=EPS * len(updates)), X


def factor_shifted(
    matrix: Matrix,
    updates: list[Update],
    factorize: Callable[[Array, bool], Shifted],
    live: Array,
    settings: Settings,
) -> Factorization:
    """Return the factorisation after ``updates`` of a matrix whose ``live`` columns are not zero.

    ``factorize(least, False)`` covers those columns, with a shift at the level of rounding.
    ``factorize(least, True)`` covers all columns, with the larger shift that a null space needs.
    """
    final = updates[-1].after if updates else matrix
    least = LEAST_SHIFT * final.scales
    core, logdet = factorize(least, False)
    factor = replace(embedded(core, live, matrix.scales), logdet=logdet)
    with suppress(CheckFailed):
        return _explicit(final, *_updated(factor, updates), settings)
    first = Regularized.verified(matrix, factor.F, settings, logdet)
    if first.spectrum.deficient or not live.all():
        del first, factor, core  # which frees the first factor
        first = Regularized.verified(matrix, ProductForm(factorize(least, True).core), settings)
    return first.after(updates)
