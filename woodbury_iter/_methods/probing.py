"""The search for a null space without an inverse factor, by recovering random vectors."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._matrices.base import Matrix, selector
from .._support.linalg import Array, fill_zeros, largest, norms, orthonormalize, probes
from .._support.results import CheckFailed
from .product_form import ProductForm
from .rank_rule import GAP, negligible, null_basis, scaled_basis

# A probe has a standard normal component along each null vector. So one that is recovered to
# within this misses a null vector with about this probability.
RECOVERED = 1e-6
# What is left of a probe is taken for a null vector if it is this many times larger.
MARGIN = 10
# A unit vector that a further solve shrinks below this was error, and not a null vector.
STILL_THERE = 1e-3
# One solve finds null vectors, a second confirms them, and a few more may polish them.
MAX_SWEEPS = 5


def zero_columns(matrix: Matrix) -> ProductForm:
    """Return the part of the null space that needs no search."""
    return ProductForm.of(selector(np.flatnonzero(matrix.scales == 0), matrix.shape[1]).T)


def _are_null(matrix: Matrix, Z: Array, N: ProductForm, d: Array, rcond: float) -> bool:
    """Judge ``Z``, and again without the known null vectors, which could make up most of ``d Z``.

    Taking those out brings in their errors, so that only a clear verdict counts then.
    """
    residuals = norms(matrix.matmat(Z))
    if N.shape[1]:
        residuals = np.append(residuals, norms(matrix.matmat(scaled_basis(N, Z, d))) / GAP)
    return bool(negligible(matrix, residuals, rcond).all())


def find_null_space(
    matrix: Matrix,
    recover: Callable[[Array, ProductForm], Array],
    N: ProductForm,
    rcond: float,
    max_width: int,
    width: int = 0,
) -> ProductForm:
    """Extend ``N`` to the whole null space. ``recover(Z, N)`` solves ``A X = A Z`` off ``N``.

    For a random ``z``, that leaves a null vector ``z − x``, or nothing. The search ends when a
    fresh ``z`` leaves nothing. It starts with a block of ``width`` probes; by default, one more
    than the null vectors that the shape implies.
    """
    (m, n), d = matrix.shape, fill_zeros(matrix.scales)[:, None]
    width = width or max(0, n - N.shape[1] - m) + 1
    while N.shape[1] < n:
        if width > max_width:
            raise CheckFailed("the null space is too large to find by probing")
        Z = N.project_out(probes(n, width, seed=1 + N.shape[1]) / d)
        survives = MARGIN * RECOVERED * np.sqrt(width)
        for sweep in range(MAX_SWEEPS):
            if sweep > 1 and _are_null(matrix, Z, N, d, rcond):
                break
            left = d * N.project_out(Z - recover(Z, N))
            W, values, _ = np.linalg.svd(left, full_matrices=False)
            Z, survives = W[:, values > survives] / d, STILL_THERE
            if Z.shape[1] == 0:
                return N
        else:
            raise CheckFailed("some direction is neither null nor recovered by a solve")
        found = null_basis(N, orthonormalize(d * Z) / d, d)
        residual = norms(matrix.matmat(found)) / largest(d)
        if not negligible(matrix, residual / 2, rcond).all():  # orthonormalising amplifies errors
            raise CheckFailed("the null vectors found are not independent")
        N = N.exchange(X=found)
        if Z.shape[1] < width:  # probably all were found, which one more probe confirms
            width = 1
        else:
            width *= 4 if width > 1 else 2
    return N
