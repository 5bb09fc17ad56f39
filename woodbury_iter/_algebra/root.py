"""The square-root form of the update.

A *root* of ``A`` is an n×k matrix ``F`` for which ``A F`` has orthonormal columns, with k
the rank, together with an orthonormal basis ``N`` of the null space. For full rank,
``F = R⁻¹`` from a QR or Cholesky factorisation. Then

    A⁺ = (I − N Nᴴ) F Fᴴ Aᴴ.

For ``Â = A + U Vᴴ``, put ``W = FᴴV``, ``C = FᴴAᴴU`` and ``SᴴS = UᴴU − CᴴC``. Let ``Q`` span
``[W, C]``, and let ``N₁`` span the part of the null space that ``V`` touches. Outside these
at most 3r directions nothing changes. Inside them, ``Â [F Q, N₁]`` has the Gram matrix of

    K = [ [I, 0] + (QᴴC) Zᴴ ]        Z = [ QᴴW  ]
        [            S Zᴴ   ],           [ N₁ᴴV ].

So with the SVD ``K = P Σ Tᴴ``, the new root is ``[F Q⊥, [F Q, N₁] T Σ⁻¹]``. Singular values
that rounding could have produced are not divided by: their directions are returned as
*suspects*, which `rank.settle` judges against the true matrix.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import hypot

import numpy as np

from .._linalg import Array, adjoint, largest, nonzero, norm_bound, norms, power_method
from .._matrices.base import padding, selector
from .._solution import Unresolved
from .basis import Basis, Reflector

# A squared singular value of K is used if it exceeds its uncertainty by this factor.
TRUST = 1e4
# One above this is no sign of rank loss, however uncertain the old root has become.
NEVER_SUSPECT = 0.5
# A null space stays untouched by an update that moves it by at most this many roundoffs.
NEGLIGIBLE_TOUCH = 4
# A root this small is quicker to update as a whole than to take 2r directions out of.
TINY_RANK = 12
# A bound on ‖F‖ may grow by this factor in one update, though the norm itself may not grow.
MILD_STRETCH = 3
# A bound within this factor of the truth is not worth improving.
TIGHT_ENOUGH = 4


@dataclass(frozen=True)
class Root:
    """``F`` and ``N``, with what is known about their quality. ``D = diag(scales)``."""

    F: Basis
    N: Basis
    scales: Array
    norm: float = np.inf  # ‖F‖, one over the least singular value
    scaled_norm: float = np.inf  # ‖D F‖, the same after column scaling
    defect: float = np.inf  # ‖(A F)ᴴ(A F) − I‖, the contraction of a refinement step
    leak: float = 0.0  # ‖A x‖ / ‖D x‖ over the null space

    @property
    def rank(self) -> int:
        return self.F.shape[1]

    @property
    def nullity(self) -> int:
        return self.N.shape[1]

    def with_estimated_norms(self) -> Root:
        """Replace the norms, which updates only bound, by estimates."""
        F, d = self.F, self.scales[:, None]
        norm, weakest = power_method(F.apply, F.apply_adjoint, self.rank)
        scaled = largest(d) * norm
        if largest(d) > TIGHT_ENOUGH * norms(d * weakest)[0]:
            scaled, _ = power_method(
                lambda y: d * F.apply(y), lambda x: F.apply_adjoint(d * x), self.rank
            )
        return replace(self, norm=norm, scaled_norm=scaled)

    def rescaled(self, scales: Array) -> Root:
        """Adopt new scales. A column that has vanished keeps its own, up to the largest left."""
        old = self.scales
        if not scales.all():
            scales = np.where(scales > 0, scales, np.minimum(old, largest(scales) or np.inf))
        growth = largest(scales / old if old.all() else scales[old > 0] / old[old > 0])
        scaled_norm = self.scaled_norm * growth
        return Root(self.F, self.N, scales, self.norm, scaled_norm, self.defect, self.leak)

    def padded(self, count: int) -> Root:
        """Return the root after zero columns are appended to the matrix."""
        n = len(self.scales)
        L = padding(n, count)
        N = self.N.select(L).splice(X=np.eye(n + count, count, -n))
        return replace(self, F=self.F.select(L), N=N, scales=L @ self.scales)

    def without(self, columns: Array) -> Root:
        """Return the root after columns that are zero are removed from the matrix."""
        n = len(self.scales)
        inside = self.N.apply_adjoint(selector(columns, n).T.toarray())
        if self.nullity < len(columns) or not np.allclose(norms(inside), 1):
            raise Unresolved("a deleted column was not found in the null space")
        L = selector(np.delete(np.arange(n), columns), n)
        N = self.N.splice(Reflector(inside)).select(L)
        return replace(self, F=self.F.select(L), N=N, scales=L @ self.scales)


def update(
    root: Root, V: Array, AhU: Array, UhU: Array, scales: Array, eps: float
) -> tuple[Root, Array]:
    """Return a root of ``A + U Vᴴ`` apart from some suspect directions, and those."""
    r = V.shape[1]
    size = np.sqrt(UhU.diagonal().real)  # from here on the columns of U have norm 1
    unit = nonzero(size)
    V, AhU, UhU = V * size, AhU / unit, UhU / unit / unit[:, None]
    old, root = root, root.rescaled(scales)
    root, N1 = _free_null_directions(root, V, eps)

    appends = not AhU.any()  # new rows have C = 0, which halves the work
    X, passed = V if appends else np.concatenate([V, AhU], axis=1), [0.0]
    whitened = root.F.apply_adjoint(X, passed)
    reflector = Reflector(whitened, whole=root.rank <= TINY_RANK)
    W = reflector.R[:, :r]
    C = np.zeros_like(W) if appends else reflector.R[:, r:]
    squares, vectors = np.linalg.eigh(UhU - adjoint(C) @ C)
    S = np.sqrt(np.maximum(squares, 0))[:, None] * adjoint(vectors)
    Zh = np.concatenate([adjoint(W), adjoint(V) @ N1], axis=1)
    K = np.concatenate([C, S]) @ Zh
    K[: len(W), : len(W)] += np.eye(len(W))
    _, sigma, Th = np.linalg.svd(K, full_matrices=False)
    T = adjoint(Th)

    # For a column t of T, let `share` be the size of its part in F Q, and `gain` be ‖Zᴴt‖.
    # Then σ² = ‖K t‖² is off by: share² times the old defect; gain times the error in C, which
    # grows with the old condition number; gain² times the error in SᴴS; and the square of the
    # rounding in F and the SVD, relative to the largest size that X passed through on its way.
    share, gain = norms(T[: len(W)]), norms(Zh @ T)
    leak = root.leak if N1.size else 0.0
    in_C = 2 * (eps * old.scaled_norm + leak)
    in_S = eps - min(float(squares[0]), 0.0)
    in_sigma = eps * (root.scaled_norm + max(passed) + largest(sigma)) + leak
    uncertainty = root.defect * share**2 + gain * (in_C + in_S * gain) + in_sigma**2
    trusted = sigma**2 > np.minimum(TRUST * uncertainty, NEVER_SUSPECT**2)

    # The same errors between two of the new columns, each divided by its σ, make the defect.
    sigma = sigma[trusted]
    most, most_gain = max(1.0, largest(1 / sigma)), largest(gain[trusted] / sigma)
    most_share = max(1.0, largest(share[trusted] / sigma))
    defect = root.defect * most_share**2 + in_S * most_gain**2
    defect += (in_C * most_gain + in_sigma) * most
    F, norm, scaled_norm = _new_factor(root, reflector, N1, T[:, trusted] / sigma)
    suspects = _directions(root.F, reflector, N1, T[:, ~trusted])
    return Root(F, root.N, root.scales, norm, scaled_norm, defect, root.leak), suspects


def _directions(F: Basis, out: Reflector, N1: Array, T: Array) -> Array:
    """Return ``[F Q, N₁] T``."""
    if T.shape[1] == 0:
        return N1[:, :0]
    return F.apply(out.leading() @ T[: out.width]) + N1 @ T[out.width :]


def _new_factor(root: Root, out: Reflector, N1: Array, T: Array) -> tuple[Basis, float, float]:
    """Return ``[F Q⊥, [F Q, N₁] T]``, and bounds on its norm before and after scaling.

    Forming ``F Q`` would double the triangular solves of an update. So it stays a product,
    unless ``T`` stretches it so much that only its entries give sharp bounds.
    """
    d, stretch = root.scales[:, None], max(1.0, norm_bound(T[: out.width]))
    if stretch > MILD_STRETCH:
        X = _directions(root.F, out, N1, T)
        norm, scaled = hypot(root.norm, norm_bound(X)), hypot(root.scaled_norm, norm_bound(d * X))
        return root.F.splice(out, X), norm, scaled
    norm, scaled = stretch * root.norm, stretch * root.scaled_norm
    if N1.size:
        X = N1 @ adjoint(np.linalg.qr(adjoint(T[out.width :]), mode="r"))  # as large as N₁ T₂
        norm, scaled = norm + norm_bound(X), scaled + norm_bound(d * X)
    return root.F.mix(out, N1, T), norm, scaled


def _free_null_directions(root: Root, V: Array, eps: float) -> tuple[Root, Array]:
    """Take the directions that ``V`` touches out of ``N``, and return them with ``‖D x‖ = 1``."""
    if root.nullity == 0:
        return root, V[:, :0]
    reflector = Reflector(root.N.apply_adjoint(V))
    N1 = root.N.apply(reflector.leading())
    N1 /= nonzero(norms(root.scales[:, None] * N1))
    touch = largest(norms(adjoint(V) @ N1))
    leak = float(np.hypot(root.leak, touch))
    if touch <= NEGLIGIBLE_TOUCH * eps and leak <= 2 * NEGLIGIBLE_TOUCH * eps:
        return replace(root, leak=leak), V[:, :0]
    return replace(root, N=root.N.splice(reflector)), N1
