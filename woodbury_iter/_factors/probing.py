"""The search for a null space without an inverse factor, by recovering random vectors."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._matrices.base import Matrix, selector
from .._matrices.passes import triangle
from .._support.linalg import (
    Array,
    adjoint,
    fill_zeros,
    inner,
    largest,
    nonzero,
    norms,
    orthonormalize,
    probes,
)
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
# What is left of a probe tells the nullity to within this factor.
EXCESS = 3
TOO_MANY = "the null space is too large to find by probing"


def zero_columns(matrix: Matrix) -> ProductForm:
    """Return the part of the null space that needs no search."""
    return ProductForm.of(selector(np.flatnonzero(matrix.scales == 0), matrix.shape[1]).T)


def still_null(matrix: Matrix, N: ProductForm, X: Array, rcond: float) -> ProductForm:
    """Extend ``N`` by those combinations of an earlier matrix's null vectors that are null now."""
    d = fill_zeros(matrix.scales)[:, None]
    W, values, _ = np.linalg.svd(N.project_out(X), full_matrices=False)
    if not (values > STILL_THERE).any():
        return N
    X = orthonormalize(d * W[:, values > STILL_THERE]) / d
    _, sigma, Th = np.linalg.svd(triangle(matrix, X))
    return N.exchange(X=null_basis(N, X @ adjoint(Th[sigma <= rcond / GAP]), d))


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
    most: int,
) -> ProductForm:
    """Extend ``N`` to the whole null space. ``recover(Z, N)`` solves ``A X = A Z`` off ``N``.

    For a random ``z``, that leaves a null vector ``z − x``, or nothing. The search ends when a
    fresh ``z`` leaves nothing. It fails as soon as there seem to be over ``most`` vectors to find.
    """
    (m, n), d = matrix.shape, fill_zeros(matrix.scales)[:, None]
    width, limit = max(0, n - N.shape[1] - m) + 1, N.shape[1] + most
    while N.shape[1] < n:
        if N.shape[1] + width > limit + 1:
            raise CheckFailed(TOO_MANY)
        Z = N.project_out(probes(n, width, seed=1 + N.shape[1]) / d)
        survives = MARGIN * RECOVERED * width**0.5
        for sweep in range(MAX_SWEEPS):
            if sweep > 1 and _are_null(matrix, Z, N, d, rcond):
                break
            left = d * N.project_out(Z - recover(Z, N))
            along = inner(d * Z, left / nonzero(norms(left)))
            W, values, _ = np.linalg.svd(left, full_matrices=False)
            Z, survives = W[:, values > survives] / d, STILL_THERE
            if Z.shape[1] == 0:
                return N
            if (along**2).min() > EXCESS * most:  # each null vector adds up to about 1 to that
                raise CheckFailed(TOO_MANY)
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
            width = max(min(width * (4 if width > 1 else 2), limit + 1 - N.shape[1]), 1)
    return N
