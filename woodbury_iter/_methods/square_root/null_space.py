"""A null space that stays implicit in a shifted Cholesky factor.

Some columns ``Z`` of the inverse factor are nearly null, and nearly orthonormal once scaled; the
others are ``F``. The basis of the null space is

    N = (I − F (A F)⁺ A) Z,

applied and never stored, so its cost does not depend on how many columns it has. Changes splice
it like any other `ProductForm`. As it is not quite orthonormal, a projection is a small
least-squares problem: conjugate gradients solve that with ``Z``, and ``N`` refines the result.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._matrices.base import Matrix, normal_residual
from ..._support.linalg import EPS, STALLED, Array, adjoint, largest, nonzero, norms, probes
from ..._support.results import CheckFailed
from ..krylov import solve_by_cg
from ..product_form import ProductForm, Reflector, Stage
from ..rank_rule import NOISE, negligible, noise_level
from ..restart import NOISE_SLACK
from .certificate import MAX_STEPS, SPARE, gram_step, settle, widths
from .factor import InverseFactor
from .rough_basis import ROUND_TOLERANCE, Rough, gram_of

# The loosest tolerance of a round, and the limits of a projection.
ROUGHEST, ROUND_ITERATIONS, MAX_ROUNDS = 0.1, 20_000, 12


@dataclass(frozen=True)
class _Cleaned:
    """The rough basis after some ``steps`` of ``x ← x − F FᴴAᴴA x``."""

    rough: Rough
    matrix: Matrix
    factor: InverseFactor
    steps: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.rough.shape

    def apply(self, Y: Array) -> Array:
        X = self.rough.apply(Y)
        for _ in range(self.steps):
            X = X + gram_step(self.matrix, self.factor, normal_residual(self.matrix, X)[0])
        return X

    def apply_adjoint(self, X: Array) -> Array:
        X = X / (length := nonzero(norms(X)))  # a solve with the Gram matrix could overflow
        for _ in range(self.steps):
            X = X + normal_residual(self.matrix, gram_step(self.matrix, self.factor, X))[0]
        return length * self.rough.apply_adjoint(X)


class ImplicitBasis(ProductForm):
    """A basis that is well conditioned, though not orthonormal."""

    core: _Cleaned
    orthonormal = False

    def _with(self, stage: Stage, k: int) -> ProductForm:
        return ImplicitBasis(self.core, (*self.stages, stage), k)

    @property
    def _dual(self) -> ProductForm | None:
        dual = self.core.rough.dual
        return ProductForm(dual, self.stages, self.shape[1]) if dual else None

    def cleaned(self, matrix: Matrix, factor: InverseFactor) -> ImplicitBasis:
        """Remove the errors of order ``ε ‖F‖`` that splicing has left, against the new matrix."""
        return ImplicitBasis(_Cleaned(Rough.of(self, self._dual), matrix, factor, 1))

    def round(self, X: Array) -> tuple[Array, float]:
        """Return the part of ``X`` in the null space, to a tolerance, and that."""
        near: ProductForm = self  # beside weak directions, Z is far from null
        if self.core.factor.stretch <= 1:
            near = ProductForm(self.core.rough, self.stages, self.shape[1])
        C = self.apply_adjoint(X)
        needed = np.min(EPS * norms(X) / nonzero(norms(C)), initial=ROUGHEST) / 4
        tolerance = max(float(needed), ROUND_TOLERANCE)
        M = gram_of(dual) if (dual := self._dual) else None
        Y = solve_by_cg(gram_of(near), C, tolerance, ROUND_ITERATIONS, M)
        return self.apply(Y), tolerance

    def project_out(self, X: Array, begun: Array | None = None) -> Array:
        """Project by rounds. If one is ``begun``, that holds the norms of what it started from."""
        noise = NOISE_SLACK * EPS * max(self.core.factor.scaled_norm, 1.0)
        if begun is None:
            begun, step = norms(X), self.round(X)[0]
            X = X - step
            if (norms(step) <= NOISE * EPS * begun).all():  # it had been projected before
                return X
        previous, done = begun, np.zeros(X.shape[1], bool)
        for _ in range(MAX_ROUNDS):
            step, tolerance = self.round(X)
            X = X - step
            size, length = norms(step), norms(X)
            ratio = np.minimum(size / nonzero(previous), 1)
            done |= size * np.maximum(ratio, tolerance) <= EPS * (length + EPS * begun)
            done |= (ratio > STALLED) & (size <= noise * length)
            if done.all():
                return X
            previous = size
        raise CheckFailed("the projection off the null space does not converge")


def with_implicit_null_space(
    matrix: Matrix, factor: InverseFactor, rough: Rough, rcond: float
) -> InverseFactor:
    """Complete an inverse factor with the nearly null columns of ``rough``.

    The few directions among them that are not null are found by subspace iteration, and settled.
    """
    d = nonzero(factor.scales)[:, None]
    X, steps, previous = rough.apply(probes(rough.shape[1], 1)), 0, np.inf
    while steps < MAX_STEPS:  # count the steps that still change a null vector
        step = gram_step(matrix, factor, normal_residual(matrix, X)[0])
        X, size = X + step, largest(norms(d * step) / norms(d * X))
        if steps and (size <= EPS * max(factor.scaled_norm, 1) or size > STALLED * previous):
            break
        steps, previous = steps + 1, size
    N = ImplicitBasis(_Cleaned(rough, matrix, factor, steps))
    for width in widths(N.shape, 1):
        Y = N.apply_adjoint(normal_residual(matrix, N.apply(probes(N.shape[1], width)))[0])
        Y = np.linalg.qr(Y)[0]
        Q = np.linalg.qr(d * N.apply(Y))[0]
        _, sigma, Th = np.linalg.svd(matrix.matmat(Q / d), full_matrices=False)
        leaks = ~negligible(matrix, sigma, max(rcond, noise_level(matrix)))
        if width == N.shape[1] or leaks.sum() <= max(width - SPARE // 2, 0):
            break
    T = adjoint(Th)[:, leaks]
    N1 = (
        N.splice(Reflector(N.apply_adjoint(normal_residual(matrix, Q @ T / d)[0]))) if T.size else N
    )
    factor = replace(factor, N=N1, volume=np.nan, leak=max(factor.leak, largest(sigma[~leaks])))
    return settle(matrix, factor, Q @ T / d, rcond)
