"""The inverse factor.

An *inverse factor* of ``A`` is an n×k matrix ``F`` for which ``A F`` has orthonormal columns, with
k the rank, together with a basis ``N`` of the null space. For full rank, ``F = R⁻¹``
from a QR or Cholesky factorisation. Then

    A⁺ = (I − N N⁺) F Fᴴ Aᴴ.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._matrices.base import Matrix, selector
from .._support.caching import Snapshot, cached_property
from .._support.linalg import Array, largest, nonzero, norms, power_method
from .maps import Core
from .product_form import ProductForm

# A bound within this factor of the truth is not worth improving.
TIGHT_ENOUGH = 4


@dataclass(frozen=True)
class InverseFactor(Snapshot):
    """``F`` and ``N``, with what is known about their quality. ``D = diag(scales)``."""

    F: ProductForm
    N: ProductForm
    scales: Array
    norm: float = np.inf  # ‖F‖, one over the least singular value
    scaled_norm: float = np.inf  # ‖D F‖, the same after column scaling
    # The loss of orthogonality ‖(A F)ᴴ(A F) − I‖, which is the contraction of a refinement step.
    nonorthogonality: float = np.inf
    null_residual: float = 0.0  # ‖A x‖ / ‖D x‖ over the null space
    logdet: float = np.nan  # log |det [F, N, candidates]|, where it has been followed
    inherited: float = 0.0  # the largest error of the factors and steps that it came from

    @property
    def rank(self) -> int:
        return self.F.shape[1]

    @property
    def nullity(self) -> int:
        return self.N.shape[1]

    @cached_property
    def root(self) -> Array:
        """A dense matrix with as many rows as the rank, and the same Gram matrix as ``A``."""
        F, N, d = self.F, self.N, nonzero(self.scales)[:, None]
        basis = np.hstack([d * F.dense(), np.linalg.qr(d * N.dense())[0]])
        return np.linalg.inv(basis)[: F.shape[1]] * d.T

    def with_estimated_norms(self) -> InverseFactor:
        """Replace the norms, which updates only bound, by estimates."""
        F, d = self.F, self.scales[:, None]
        norm, weakest = power_method(F.matmat, F.rmatmat, self.rank)
        scaled = largest(d) * norm
        if largest(d) > TIGHT_ENOUGH * norms(d * weakest)[0]:
            scaled, _ = power_method(
                lambda y: d * F.matmat(y), lambda x: F.rmatmat(d * x), self.rank
            )
        return replace(self, norm=norm, scaled_norm=scaled)

    def rescaled(self, scales: Array) -> InverseFactor:
        """Adopt new scales. A column that has vanished keeps its own, up to the largest left."""
        old = self.scales
        if not scales.all():
            scales = np.where(scales > 0, scales, np.minimum(old, largest(scales) or np.inf))
        growth = largest(scales / old if old.all() else scales[old > 0] / old[old > 0])
        return replace(self, scales=scales, scaled_norm=self.scaled_norm * growth)


def embedded(core: Core, live: Array, scales: Array) -> InverseFactor:
    """Return the factor whose ``core`` covers the ``live`` columns; the others are zero."""
    n = len(live)
    F = core if isinstance(core, ProductForm) else ProductForm(core)
    if not live.all():
        F = F.select(np.where(live, np.cumsum(live) - 1, -1))
    N = np.zeros((n, 0)) if live.all() else selector(np.flatnonzero(~live), n).T
    return InverseFactor(F, ProductForm.of(N), scales)


def factor_of_zero(matrix: Matrix) -> InverseFactor:
    live = np.zeros(matrix.shape[1], bool)
    factor = embedded(ProductForm.of(np.zeros((0, 0))), live, matrix.scales)
    return replace(factor, norm=0.0, scaled_norm=0.0, logdet=0.0, nonorthogonality=matrix.roundoff)
