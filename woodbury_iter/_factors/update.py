"""The update of an inverse factor ``F`` with null space ``N``.

For ``Â = A + U Vᴴ``, put ``W = FᴴV``, ``C = FᴴAᴴU`` and ``SᴴS = UᴴU − CᴴC``. Let ``Q`` span
``[W, C]``, and let ``N₁`` span the part of the null space that ``V`` touches. Outside these
at most 3r directions nothing changes. Inside them, ``Â [F Q, N₁]`` has the Gram matrix of

    K = [ [I, 0] + (QᴴC) Zᴴ ]        Z = [ QᴴW  ]
        [            S Zᴴ   ],           [ N₁ᴴV ].

So with the SVD ``K = P Σ Tᴴ``, the new factor is ``[F Q⊥, [F Q, N₁] T Σ⁻¹]``. Singular values
that rounding could have produced are not divided by: their directions are returned as
*candidate* null vectors, which `verification.classify` judges against the true matrix.
"""

from __future__ import annotations

from dataclasses import replace
from math import hypot

import numpy as np

from .._support.linalg import (
    Array,
    adjoint,
    eigh,
    fill_zeros,
    inner,
    largest,
    log_product,
    nonzero,
    norm_bound,
    norms,
    qr_triangle,
)
from .inverse_factor import InverseFactor
from .product_form import ProductForm, Reflector
from .rank_rule import scaled_basis

# A singular value of K is used if it exceeds its uncertainty by this factor.
TRUST = 100
# One above this is no sign of rank loss, however uncertain the old factor has become.
NEVER_NULL = 0.5
# A null space stays untouched by an update that moves it by at most this many roundoffs.
NEGLIGIBLE_TOUCH = 4
# An inverse factor this small is quicker to update as a whole than to take 2r directions out of.
TINY_RANK = 12
# A bound on ‖F‖ may grow by this factor in one update, though the norm itself may not grow.
MILD_STRETCH = 3


def update(
    factor: InverseFactor,
    V: Array,
    AhU: Array,
    UhU: Array,
    scales: Array,
    eps: float,
) -> tuple[InverseFactor, Array]:
    """Return an inverse factor of ``A + U Vᴴ`` apart from some candidates, and those."""
    r = V.shape[1]
    size = np.sqrt(UhU.diagonal().real)  # from here on the columns of U have norm 1
    unit = nonzero(size)
    V, AhU, UhU = V * size, AhU / unit, UhU / unit / unit[:, None]
    old, factor = factor, factor.rescaled(scales)
    factor, N1 = _free_null_directions(factor, V, eps)

    appends = not AhU.any()  # new rows have C = 0, which halves the work
    X, passed = V if appends else np.concatenate([V, AhU], axis=1), [0.0]
    whitened = factor.F.rmatmat(X, passed)
    reflector = Reflector(whitened, whole=factor.rank <= TINY_RANK)
    W = reflector.R[:, :r]
    C = np.zeros_like(W) if appends else reflector.R[:, r:]
    squares, vectors = eigh(UhU - adjoint(C) @ C)
    S = np.sqrt(np.maximum(squares, 0))[:, None] * adjoint(vectors)
    Zh = np.concatenate([adjoint(W), adjoint(V) @ N1], axis=1)
    K = np.concatenate([C, S]) @ Zh
    K[: len(W), : len(W)] += np.eye(len(W))
    _, sigma, Th = np.linalg.svd(K, full_matrices=False)
    T = adjoint(Th)

    # For a column t of T, let `share` be the size of its part in F Q, and `gain` be ‖Zᴴt‖. The
    # error in σ² = ‖K t‖² is then the sum of
    # - share² times the old loss of orthogonality;
    # - gain times the error in C, which grows with the old condition number;
    # - gain² times the error in SᴴS;
    # - the square of the rounding in F and the SVD, relative to the largest intermediate size of X.
    share, gain = (np.sqrt(inner(X, X)) for X in (T[: len(W)], Zh @ T))
    null_residual = factor.null_residual if N1.size else 0.0
    in_C = 2 * (eps * old.scaled_norm + null_residual)
    in_S = eps - min(float(squares[0]), 0.0)
    in_sigma = eps * (factor.scaled_norm + max(passed) + largest(sigma)) + null_residual
    squared = factor.nonorthogonality * share**2 + gain * (in_C + in_S * gain)
    uncertainty = np.hypot(np.sqrt(squared), in_sigma)
    trusted = sigma > np.minimum(TRUST * uncertainty, NEVER_NULL)

    # The same errors between two new columns, each divided by its σ, are the loss of orthogonality.
    sigma = sigma[trusted]
    most, most_gain = max(1.0, largest(1 / sigma)), largest(gain[trusted] / sigma)
    most_share = max(1.0, largest(share[trusted] / sigma))
    nonorthogonality = factor.nonorthogonality * most_share**2 + in_S * most_gain**2
    nonorthogonality += (in_C * most_gain + in_sigma) * most
    F, norm, scaled_norm = _new_factor(factor, reflector, N1, T[:, trusted] / sigma)
    candidates = _directions(factor.F, reflector, N1, T[:, ~trusted])
    logdet = factor.logdet - log_product(sigma)
    factor = replace(
        factor,
        F=F,
        norm=norm,
        scaled_norm=scaled_norm,
        nonorthogonality=nonorthogonality,
        logdet=logdet,
    )
    return factor, candidates


def _directions(F: ProductForm, out: Reflector, N1: Array, T: Array) -> Array:
    """Return ``[F Q, N₁] T``."""
    if T.shape[1] == 0:
        return N1[:, :0]
    return F.matmat(out.leading() @ T[: out.width]) + N1 @ T[out.width :]


def _new_factor(
    factor: InverseFactor, out: Reflector, N1: Array, T: Array
) -> tuple[ProductForm, float, float]:
    """Return ``[F Q⊥, [F Q, N₁] T]``, and bounds on its norm before and after scaling.

    Forming ``F Q`` would double the triangular solves of an update. So it stays a product,
    unless ``T`` stretches it so much that only its entries give sharp bounds.
    """
    d, stretch = factor.scales[:, None], max(1.0, norm_bound(T[: out.width]))
    if stretch > MILD_STRETCH:
        X = _directions(factor.F, out, N1, T)
        norm, scaled = (
            hypot(factor.norm, norm_bound(X)),
            hypot(factor.scaled_norm, norm_bound(d * X)),
        )
        return factor.F.exchange(out, X), norm, scaled
    norm, scaled = stretch * factor.norm, stretch * factor.scaled_norm
    if N1.size:
        X = N1 @ adjoint(qr_triangle(adjoint(T[out.width :])))  # as large as N₁ T₂
        norm, scaled = norm + norm_bound(X), scaled + norm_bound(d * X)
    return factor.F.mix(out, N1, T), norm, scaled


def _free_null_directions(
    factor: InverseFactor, V: Array, eps: float
) -> tuple[InverseFactor, Array]:
    """Take the directions that ``V`` touches out of ``N``, and return them with ``‖D x‖ = 1``."""
    if factor.nullity == 0:
        return factor, V[:, :0]
    reflector = Reflector(factor.N.rmatmat(V))
    N1 = factor.N.matmat(reflector.leading())
    rest, d = factor.N.exchange(reflector), fill_zeros(factor.scales)[:, None]
    size = norms(d * N1)
    N1 /= size
    touch = largest(norms(adjoint(V) @ N1))
    if touch <= NEGLIGIBLE_TOUCH * eps:
        touch = largest(norms(adjoint(V) @ scaled_basis(rest, N1, d)))
    null_residual = float(np.hypot(factor.null_residual, touch))
    if touch <= NEGLIGIBLE_TOUCH * eps and null_residual <= 2 * NEGLIGIBLE_TOUCH * eps:
        return replace(factor, null_residual=null_residual), V[:, :0]
    return replace(factor, N=rest, logdet=factor.logdet - log_product(size)), N1
