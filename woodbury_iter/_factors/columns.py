"""An inverse factor after columns are appended or deleted.

Like `update`, each returns the factor apart from some candidate null vectors, and those.
"""

from dataclasses import replace
from math import hypot

import numpy as np

from .._support.linalg import (
    Array,
    adjoint,
    eigh,
    fill_zeros,
    in_safe_range,
    largest,
    log_product,
    nonzero,
    norm_bound,
    norms,
)
from .._support.results import CheckFailed
from .inverse_factor import InverseFactor
from .product_form import Reflector
from .update import NEVER_NULL, TRUST


def append_columns(
    factor: InverseFactor, AhC: Array, ChC: Array, scales: Array, eps: float
) -> tuple[InverseFactor, Array]:
    """Block Gram–Schmidt: with ``W = FᴴAᴴC``, the new directions are ``[−F W; I]``."""
    (n, r), size = AhC.shape, np.sqrt(ChC.diagonal().real)
    source = np.r_[np.arange(n), np.full(r, -1)]
    F, N = factor.F.select(source), factor.N.select(source)
    if not scales[n:].any():  # empty columns, for rows to fill in, are null without a check
        N, scales = N.exchange(X=np.eye(n + r, r, -n)), np.pad(factor.scales, (0, r))
        return replace(factor, F=F, N=N, scales=scales), np.zeros((n + r, 0))
    if not in_safe_range(size[scales[n:] > 0]):
        raise CheckFailed("the square of a new column is out of range")
    size = nonzero(size)
    factor, W = factor.rescaled(scales[:n]), factor.F.rmatmat(AhC / size)
    squares, T = eigh(ChC / size / size[:, None] - adjoint(W) @ W)
    X = np.concatenate([-factor.F.matmat(W), np.diag(1 / size)]) @ T
    # The overlap of A X with A F is this much, and its own Gram matrix is off by as much.
    overlap = norms(W @ T)
    error = factor.nonorthogonality * overlap + 2 * eps * (factor.scaled_norm + 1)
    trusted = squares > np.minimum(TRUST**2 * error, NEVER_NULL**2)
    sigma = np.sqrt(squares[trusted])
    new, most = X[:, trusted] / sigma, largest(overlap[trusted] / sigma)
    stretch = largest(1 / sigma)
    rounding = 2 * eps * (factor.scaled_norm * (1 + most) + stretch) * stretch
    return replace(
        factor,
        F=F.exchange(X=new),
        N=N,
        scales=np.concatenate([factor.scales, scales[n:]]),
        norm=hypot(factor.norm, norm_bound(new)),
        scaled_norm=hypot(factor.scaled_norm, norm_bound(scales[:, None] * new)),
        nonorthogonality=factor.nonorthogonality * (most / 2 + hypot(1, most / 2)) ** 2 + rounding,
        logdet=factor.logdet - log_product(size) - log_product(sigma),
    ), X[:, ~trusted]


def delete_columns(
    factor: InverseFactor, columns: Array, eps: float
) -> tuple[InverseFactor, Array]:
    """Keep the combinations of ``F``, and of ``N``, that do not involve the ``columns``.

    No product with the matrix is needed. Where both involve them, combinations of the two
    that do not are the candidates.
    """
    n, r = len(factor.scales), len(columns)
    E, d = np.zeros((n, r)), fill_zeros(factor.scales)[:, None]
    E[columns, np.arange(r)] = 1
    kept, pairs = np.delete(np.arange(n), columns), []
    for B in factor.F, factor.N:
        pairs.append((B, Reflector(B.rmatmat(E))))
    X = np.concatenate([B.matmat(out.leading()) for B, out in pairs], axis=1)
    size = nonzero(norms(d * X))
    Q, R = np.linalg.qr(adjoint(X[columns] / size), mode="complete")
    F, N = (B.exchange(out).select(kept) for B, out in pairs)
    return replace(
        factor,
        F=F,
        N=N,
        scales=factor.scales[kept],
        nonorthogonality=factor.nonorthogonality + eps * factor.scaled_norm,
        logdet=factor.logdet - log_product(size) - log_product(R.diagonal()),
    ), (X[kept] / size) @ Q[:, r:]
