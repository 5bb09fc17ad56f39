"""A sparse factor whose null space is too large for a basis, or that is very ill-conditioned.

The factor is a triangle with ``RᴴR = AᴴA + S²``, for a small diagonal ``S``, and ``F = R⁻¹``. A
singular value σ gives ``K = F Fᴴ S²`` the eigenvalue ``s² / (σ² + s²)``. So ``K`` nearly projects
onto the null space, and repeated subtraction of ``K x`` *purges* ``x`` of its null part. A
correction is

    x ← x + purge(F Fᴴ Aᴴ (b − A x)).

The square-root update has errors of ε κ², so changes take the *balanced* form. Let ``Q`` span
``Fᴴ [V, AᴴU]``, and ``N₁`` the null vectors that ``V`` touches. Outside ``[F Q, N₁]`` nothing has
changed. Inside, the true matrix gives a basis ``Z`` with orthonormal ``Y = Â Z``, and

    z = F (I − Q Qᴴ) Fᴴ Âᴴ (I − Y Yᴴ) r,    x ← x + z + Z Yᴴ (r − Â z).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._matrices.base import Matrix, normal_residual, residual, selector
from .._matrices.change import Change
from .._matrices.cost import DENSE_FLOP, allows_dense_qr, dense_qr_is_quick
from .._matrices.passes import triangle
from .._matrices.stacked import undamped
from .._support.caching import Snapshot, cached_property
from .._support.linalg import (
    EPS,
    TINY,
    Array,
    Map,
    adjoint,
    fill_zeros,
    inner,
    largest,
    log_product,
    nonzero,
    norms,
    orthonormalize,
    probes,
)
from .._support.results import CheckFailed
from .base import Correction, Factor, Goal, Settings
from .estimate import Sensitivity, rounding_level
from .inverse_factor import InverseFactor
from .maps import Core, Mapped, Outer, Product, hermitian
from .product_form import ProductForm, Reflector
from .rank_rule import GAP, NOISE, negligible, noise_level
from .refinement import settle
from .verification import NORM_MARGIN, NORM_PROBES, norm_from

# A purge ends once it subtracts less than this share, since each pass leaves little of its part.
PURGED = 1e-10
# This is enough before a pass that ends in Aᴴ, which leaves only an error that refinement removes.
NEARLY_PURGED = 1e-3
# A step must shrink the error by this factor, or the singular values have no gap at the shift.
CONTRACTION = 1 / 4
# A probe has a standard normal component along each singular vector. So two that are recovered to
# within this miss a null vector with negligible probability.
RECOVERED = 1e-4
# Directions with a smaller singular value, among unit vectors, repeat the others.
REPEATED = 1e-12
# A changed direction is surely not null if its image is this long. It had length 1 before.
SURELY_LIVE = 1e-3
# A column of F counts as null if the shift makes up this share of its pivot, and as live below
# the second share. Rounding moves the shares by less.
NULL_SHARE, LIVE_SHARE = 0.99, 0.01
# How often a change and its solve multiply by the changed directions.
APPLICATIONS = 20


def purged(X: Array, null_part: Map, enough: float = PURGED) -> Array:
    """Subtract the null part until it is negligible, or no longer shrinks."""
    previous = np.full(X.shape[1], np.inf)
    while previous.any():
        part = null_part(X)
        size = norms(part)
        is_shrinking = GAP * size < previous
        X = X - part * is_shrinking
        previous = np.where(is_shrinking & (size > enough * norms(X)), size, 0.0)
    return X


def _missed(start: Array | None) -> float:
    """Return the share of a step that may be wrong. The first may be all error."""
    return 1.0 if start is None else CONTRACTION


def _span(X: Array, least: float) -> Array:
    """Return the left singular vectors whose singular values are above ``least``."""
    W, values, _ = np.linalg.svd(X, full_matrices=False)
    return W[:, values > least]


@dataclass(frozen=True)
class Triangle:
    """``F``, the diagonal of ``S`` as a column, and the pivots of ``RᴴR``."""

    factor: InverseFactor
    shift: Array
    pivots: Array

    def null_part(self, X: Array) -> Array:
        return Outer(self.factor.F)(self.shift * X * self.shift)

    def whitened_null_part(self, Y: Array) -> Array:
        F = self.factor.F
        return F.rmatmat(self.shift * F.matmat(Y) * self.shift)


@dataclass(frozen=True)
class RowSpace(Snapshot):
    """The inverse factor of the unchanged matrix, and the projection off its null space.

    ``factor.N`` holds the null vectors that have a basis. If there are others, a ``projector``
    purges them; its shift is equal in the columns that they touch, which gives the least norm.
    """

    factor: InverseFactor
    projector: Triangle | None = None
    own: Triangle | None = None  # of the factor itself, if its shift is too small to skip a purge
    squared: Matrix | None = None  # the matrix, if the projector came from its Gram matrix
    shares: Callable[[], Array] | None = None  # of the shift in each pivot

    def purge_whitened(self, Y: Array) -> Array:
        return purged(Y, self.own.whitened_null_part) if self.own else Y

    def purge(self, X: Array) -> Array:
        """Remove a null part that is only rounding.

        A Gram matrix has turned its null space by ε κ², so the last pass ends in ``Aᴴ`` itself.
        """
        X = self.factor.N.project_out(X)
        if self.projector:
            X = purged(X, self.projector.null_part, NEARLY_PURGED if self.squared else PURGED)
        if self.squared:
            size = norms(X) + TINY  # which keeps the products in range
            X = -size * normal_residual(self.squared, Outer(self.factor.F)(X / size))[0]
        return X

    def project(self, X: Array) -> Array:
        """Remove a null part of any size. The rest keeps the accuracy of one correction."""
        if self.squared:
            size = norms(X) + TINY
            X = -size * Outer(self.factor.F)(normal_residual(self.squared, X / size)[0])
        return self.purge(X)

    @cached_property
    def nullity(self) -> int:
        """Doubling the shift doubles ``det R`` once for each null vector that has no basis."""
        if self.shares is None or self.projector is None:
            return 0
        if self.squared:  # the singular values above the shift add ‖S A⁺‖² in all
            G = self.squared.rmatmat(probes(self.squared.shape[0], NORM_PROBES))
            if norm_from(self.projector.shift * self.purge(Outer(self.factor.F)(G))) > 1 / 2:
                raise CheckFailed("the rank is blurred by the shift of the Cholesky factor")
        shares = self.shares()
        return round(np.select([shares > NULL_SHARE, shares < LIVE_SHARE**2], [1, 0], shares).sum())

    @cached_property
    def null_vector(self) -> Array:
        """A random one."""
        return purged(probes(self.factor.F.shape[0], 1), self.project)


class _Changed(NamedTuple):
    """The directions in which the matrix has changed."""

    Q: Array
    FQ: Array
    N1: Array
    Z: Array
    Y: Array
    null: Array  # an orthonormal basis of the new null vectors, which lie among them


@dataclass(frozen=True, eq=False)
class Shifted(Factor):
    """A `RowSpace`, and the directions in which changes have left it."""

    base: RowSpace
    changed: _Changed
    base_norms: tuple[float, float] = (0.0, 0.0)  # ‖A⁺‖ and ‖D A⁺‖ before the changes
    is_last_resort: bool = False  # whether no other sparse factor could do better
    is_resolved: bool = True  # whether every singular value is either null or within reach

    @classmethod
    def of(cls, matrix: Matrix, settings: Settings, name: str, base: RowSpace) -> Shifted:
        (m, n), k = matrix.shape, base.factor.rank
        nothing = _Changed(*(np.zeros((rows, 0)) for rows in (k, n, n, n, m, n)))
        factor = cls(matrix, settings, name, base, nothing, is_last_resort=base.own is not None)
        if base.factor.norm < np.inf:
            return replace(factor, base_norms=(base.factor.norm, base.factor.scaled_norm))
        X, d = factor._step(probes(m, 2)), matrix.scales[:, None]
        return replace(factor, base_norms=(norm_from(X), norm_from(d * X)))

    def _rest(self, G: Array) -> Array:
        """Apply the old ``(AᴴA)⁺``, outside the directions that have changed."""
        F, Q = self.base.factor.F, self.changed.Q
        Y = self.base.purge_whitened(F.rmatmat(G))
        return F.matmat(Y - Q @ (adjoint(Q) @ Y))

    def _outside(self, R: Array) -> Array:
        Y = self.changed.Y
        for _ in range(2 * bool(Y.size)):
            R = R - Y @ (adjoint(Y) @ R)
        return R

    def _fit(self, R: Array) -> Array:
        A, Z, Y = self.matrix, self.changed.Z, self.changed.Y
        z = self.base.purge(self._rest(A.rmatmat(self._outside(R))))
        return z + Z @ (adjoint(Y) @ residual(A, z, R)) if Z.size else z

    def _off_new_null(self, X: Array) -> Array:
        return X - self.changed.null @ (adjoint(self.changed.null) @ X)

    def _step(self, R: Array) -> Array:
        return self._off_new_null(self._fit(R))

    def _project(self, X: Array) -> Array:
        X, N1 = self._off_new_null(X), self.changed.N1
        return self._off_new_null(self.base.project(X) + N1 @ (adjoint(N1) @ X))

    def _adjoint_step(self, G: Array) -> Array:
        """Solve for a ``G`` in the row space."""
        A, Z, Y = self.matrix, self.changed.Z, self.changed.Y
        y = Y @ (adjoint(Z) @ G)
        return y + self._outside(A.matmat(self._rest(residual(A, y if Z.size else None, G, True))))

    def resolves(self) -> bool:
        """Tell whether refinement soon leaves nothing of a random vector but a null vector."""
        A, d = self.matrix, fill_zeros(self.matrix.scales)[:, None]
        cut = max(self.settings.rcond, self.settings.floor_for(A), noise_level(A))
        if self.settings.truncates(A) and cut * self.base_norms[1] > NORM_MARGIN * len(d) ** 0.5:
            return False
        Z, sizes = probes(len(d), 2, seed=6) / d, [np.inf]
        while (length := largest(norms(d * Z))) > RECOVERED:
            image = A.matmat(Z)
            is_null = largest(norms(image)) <= cut * length
            has_stalled = len(sizes) > 3 and not sizes[-1] < CONTRACTION * sizes[-2]
            if (
                is_null and sizes[-1] <= RECOVERED
            ) or has_stalled:  # the first step may be all error
                return (
                    is_null and GAP * largest(norms(d * self._project(Z))) <= max(length, 1) ** 0.5
                )
            Z = Z - (step := self._step(image))
            sizes.append(largest(norms(d * step)))
        return length <= RECOVERED

    def follow(self, change: Change) -> Shifted:
        if change.new_columns:
            raise CheckFailed("the factor is for another number of columns")
        base, old, F = self.base, self.changed, self.base.factor.F
        V = change.V / nonzero(norms(change.V))
        null = purged(V, lambda X: base.project(X) + old.N1 @ (adjoint(old.N1) @ X))
        null = purged(_span(null, NOISE * EPS), base.project)  # what is left of the rest vanishes
        N1 = orthonormalize(np.hstack([old.N1, _span(null, SURELY_LIVE)]))
        G = np.hstack([V, change.products[0]])
        G = G / nonzero(norms(G))
        W = base.purge_whitened(F.rmatmat(G - N1 @ (adjoint(N1) @ G)))
        W = W / nonzero(norms(W))
        for _ in range(2):
            W = W - old.Q @ (adjoint(old.Q) @ W)
        W = _span(W, REPEATED)
        if own := base.own or base.projector:  # what was nearly repeated may be null rounding
            W = _span(purged(W, own.whitened_null_part, NEARLY_PURGED), SURELY_LIVE)
        W = orthonormalize(W - old.Q @ (adjoint(old.Q) @ W))
        Q, FQ = np.hstack([old.Q, W]), np.hstack([old.FQ, base.purge(F.matmat(W))])
        result = replace(self, matrix=change.after, changed=old._replace(Q=Q, FQ=FQ, N1=N1))
        return result._classified().verified()

    def verified(self) -> Shifted:
        """Without a gap at the rank, give way to a dense QR if that can do better soon."""
        if self.resolves():
            return replace(self, is_resolved=True)
        A = undamped(self.matrix)
        has_better = dense_qr_is_quick(A) or (self.settings.truncates(A) and allows_dense_qr(A))
        if has_better or not self.is_last_resort:
            raise CheckFailed("too many singular values are near the shift of the sparse factor")
        return replace(self, is_resolved=False)

    def _classified(self) -> Shifted:
        """Judge the changed directions against the true matrix, and keep all but the null ones."""
        A, d = self.matrix, fill_zeros(self.matrix.scales)[:, None]
        N1 = self.changed.N1 / norms(d * self.changed.N1) * (SURELY_LIVE / EPS**0.5)
        X = np.hstack([self.changed.FQ, N1])  # N₁ is far more accurate than F, and so counts more
        _, sigma, Th = np.linalg.svd(triangle(A, X))
        X = X @ adjoint(Th)
        rcond, floor = max(self.settings.rcond, noise_level(A)), self.settings.floor_for(A)
        is_live = sigma > np.maximum(SURELY_LIVE, GAP * max(rcond, floor) * norms(d * X))
        result, X = self._keeping(X[:, is_live], X[:, :0]), X[:, ~is_live]
        if not X.size:
            return result

        def improve(X: Array) -> tuple[Array, Array, float]:
            X = orthonormalize(d * X) / d
            step = result._fit(A.matmat(X))
            return X - step, np.full(X.shape[1], largest(norms(d * step))), noise_level(A)

        X = orthonormalize(d * settle(improve, X)) / d
        _, sigma, Th = np.linalg.svd(triangle(A, X))
        X, is_null = X @ adjoint(Th), negligible(A, sigma, rcond, floor)
        live = np.hstack([result.changed.Z, X[:, ~is_null] / sigma[~is_null]])
        return self._keeping(live, orthonormalize(X[:, is_null]))

    def _keeping(self, Z: Array, null: Array) -> Shifted:
        """An SVD has left the images nearly orthogonal, so their Gram matrix can finish that."""
        for _ in range(2):
            size = norms(Y := self.matrix.matmat(Z))
            Z, Y = Z / size, Y / size
            T = np.linalg.inv(np.linalg.cholesky(adjoint(Y) @ Y, upper=True))
            Z, Y = Z @ T, Y @ T
        return replace(self, changed=self.changed._replace(Z=Z, Y=Y, null=null))

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        A, (norm, scaled_norm), Z = self.matrix, self.base_norms, self.changed.Z
        d, null_scale = A.scales[:, None], 0.0
        growth = largest(A.scales / fill_zeros(self.base.factor.scales))
        scaled_norm = min(growth * scaled_norm, largest(d) * norm)
        if self.rank != A.shape[1]:
            z, N1 = self.base.null_vector, self.changed.N1
            z = z - N1 @ (adjoint(N1) @ z) + self.changed.null.sum(axis=1, keepdims=True)
            null_scale = largest(norms(d * z) / nonzero(norms(z)))
        norm, scaled_norm = norm + largest(norms(Z)), scaled_norm + largest(norms(d * Z))
        return Sensitivity(rounding_level(A, A.roundoff), norm, scaled_norm, null_scale)

    def null_part(self, X: Array) -> Array:
        return purged(X, self._project)

    def _searched(self, step: Array, R: Array, product: Map) -> Array:
        """Without a gap the steps may diverge, so each is cut to where the residual is least."""
        if self.is_resolved:
            return step
        size = nonzero(norms(image := product(step)))
        return step * (inner(image / size, R) / size)

    def correction(self, B: Matrix, X: Array | None, goal: Goal) -> Correction:
        R = residual(self.matrix, X, B.dense())
        step = self._searched(self._step(R), R, self.matrix.matmat)
        goal.report(result := step if X is None else X + step)
        return Correction(result, norms(step), _missed(X), norms(R), self._sensitivity)

    def adjoint_correction(self, C: Matrix, Y: Array | None, goal: Goal) -> Correction:
        R = residual(self.matrix, Y, C.dense(), is_adjoint=True)
        G = self._project(R)
        step = self._searched(self._adjoint_step(G), R, self.matrix.rmatmat)
        goal.report(result := step if Y is None else Y + step)
        return Correction(result, norms(step), _missed(Y), norms(R - G), self._sensitivity)

    @property
    def update_cost(self) -> float:
        return APPLICATIONS * self.changed.Y.size * self.changed.Y.shape[1] * DENSE_FLOP

    @property
    def has_gap(self) -> bool:
        return self.is_resolved

    @property
    def rank(self) -> int | None:
        return None if self.base.shares else self.find_rank()

    def find_rank(self) -> int:
        gained = self.changed.N1.shape[1] - self.changed.null.shape[1]
        return self.base.factor.rank - self.base.nullity + gained

    def logdet(self) -> float:
        """``Â F`` is orthonormal outside ``Q`` and the ``Y`` that ``F`` takes to ``N₁``."""
        (Q, FQ, N1, *_), old = self.changed, self.base.factor
        if self.find_rank() < self.matrix.shape[1]:
            return np.nan
        X = np.hstack([FQ, old.N.dense()])
        if own := self.base.own or self.base.projector:
            Y = old.F.rmatmat(own.shift * N1 * own.shift)
            Y = np.linalg.svd(Y - Q @ (adjoint(Q) @ Y), full_matrices=False)[0]
            X = np.hstack([X, old.F.matmat(Y[:, : N1.shape[1] - old.nullity])])
        return 2 * (
            (log_product(triangle(self.matrix, X).diagonal()) if X.size else 0) - old.logdet
        )

    @cached_property
    def inverse_factor(self) -> Core | None:
        """Take the columns of ``F`` that are live, if the pivots tell them from the null ones."""
        k = self.base.factor.rank
        shares = self.base.shares() if self.base.shares else np.zeros(k)
        is_live = shares < NULL_SHARE
        if shares[is_live].sum() > NULL_SHARE / 2:
            return None
        basis = ProductForm.of(sp.csr_array(selector(np.flatnonzero(is_live), k).T))
        basis = basis.exchange(Reflector(basis.rmatmat(self.changed.Q)))
        base, n = self.base, self.matrix.shape[1]
        purge = Mapped((n, n), base.purge, base.project)
        rest = ProductForm(Product(purge, base.factor.F, hermitian(k, base.purge_whitened), basis))
        return Product(hermitian(n, self._off_new_null), rest.exchange(X=self.changed.Z))

    @property
    def preconditioner(self) -> Map:
        return self._precondition

    def _precondition(self, C: Array) -> Array:
        return self._step(self._adjoint_step(self._project(C)))
