"""Least squares from the sums ``G = AᵀA`` and ``g = Aᵀb`` alone, where the rows are gone.

Nothing can be refined against ``A``, so the rounding of the sums stays in the answer. Let the
diagonal ``E`` bound it: ``|zᵀ δG z| ≤ ‖E z‖²``. With the ridge, ``H = G + diag(penalty)``, and

    ‖δx‖ ≲ ‖H⁺E‖ (‖E x‖ + the same for b).

A ridge that outweighs ``E`` lets conjugate gradients solve it. Otherwise the shifted triangle of
`_factors.shifted` does, and what lies below its shift counts as null. The sums ``Aᵀω`` for random
``ω`` are not squared, so they tell whether ``A`` really is null there.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from math import ceil, log
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from .._factors.maps import Outer
from .._factors.shifted import CONTRACTION, purged
from .._factors.verification import NORM_PROBES, SEARCH_WIDTH, SPARE, norm_from
from .._matrices.stored import Sparse
from .._support import memory
from .._support.caching import cached_property
from .._support.linalg import EPS, Array, Map, largest, nonzero, norms, probes
from .._support.results import CheckFailed
from .cholesky import Cholmod, SuperLU
from .cvxopt import has_cholmod
from .gram import SHIFT, SHIFT_PER_ENTRY, Gram, scaled_gram

# The shift is this many times E, so that rounding makes up a sixteenth of a null pivot at most.
CLEAR = 4
# Conjugate gradients stop at this scaled residual, or give way to the factor after so many steps.
RESIDUAL, PATIENCE = 1e-14, 1000
# A further method is tried if the estimated relative error is above this.
ENOUGH = 1e-4


class _Summed(Gram):
    """The Gram matrix of rows that are not at hand."""

    def __init__(self, G: sp.csr_array, d: Array, live: Array) -> None:
        self.G, self.d, self.live = scaled_gram(G, d, live), d, live
        self.matrix, self.like, self.is_local = Sparse(sp.diags_array(d, format="csr")), None, False
        advice = "use a ridge, or a larger one, which needs no factor"
        memory.require(self.analysis.bytes, "the factor of the sums", advice)


class _Inverse:
    """Solves with the triangle of ``G + S²``, off the directions that lie below ``S``."""

    def __init__(self, gram: Gram, shift: Array) -> None:
        factorize = partial(gram.by_cholesky, Cholmod if has_cholmod() else SuperLU)
        self.triangle = factorize(shift)
        S = self.triangle.shift
        # Doubling the shift quadruples one pivot for each null vector.
        self.nullity = int((factorize(2 * S[:, 0]).pivots > 2 * self.triangle.pivots).sum())
        self.contraction = max(norm_from(S * self(S * probes(len(S), NORM_PROBES))), EPS)
        self.steps = ceil(log(EPS) / log(min(self.contraction, 2 * CONTRACTION)))

    def purge(self, X: Array) -> Array:
        return purged(X, self.triangle.null_part) if self.nullity else X

    def __call__(self, R: Array) -> Array:
        return self.purge(Outer(self.triangle.factor.F)(R))

    def null_vectors(self, count: int, d: Array) -> Array:
        Z = probes(len(d), count) / d[:, None] * bool(self.nullity)
        for _ in range(self.steps + 1):
            Z = self.triangle.null_part(Z)
        return Z

    def refined(self, H: sp.csr_array, B: Array, step: Map) -> Array:
        X = step(B)
        for _ in range(self.steps):
            X = X + step(B - H @ X)
        return X


class Answer(NamedTuple):
    x: Array
    error: float  # relative, for the unknowns but a free one
    rank: int
    gram_solve: Map = np.zeros_like  # without a ridge, and right in the identified unknowns
    unidentified: Array = np.zeros(0, bool)


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """``G x = g``. The first ``free`` unknowns, 0 or 1, count in neither ridge nor ``‖x‖``."""

    G: sp.csr_array
    g: Array  # a column
    size: float  # ‖b‖
    sketch: Array  # Aᵀω, for some columns of standard normal ω
    terms: int  # the longest chain of additions in a sum
    noise: Array  # the norm of each column's own rounding errors, before any sum
    ridge: float
    free: int

    @cached_property
    def _squares(self) -> Array:
        return np.abs(self.G.diagonal())  # that of a constant column is rounding, of either sign

    @cached_property
    def _live(self) -> Array:
        """The mask of the columns that are more than rounding, once a free one is taken out."""
        squares, ones = self._squares, self.G[: self.free].toarray()
        spread = squares - (ones**2 / ones[:, :1]).sum(axis=0) * self._counts
        return spread > self.noise**2

    @cached_property
    def _counts(self) -> Array:
        return np.arange(len(self.g)) >= self.free

    @cached_property
    def _H(self) -> sp.csr_array:
        return self.G + sp.diags_array(self.ridge * self._counts) if self.ridge else self.G

    def _rounding(self, terms: Array | int = 0) -> Array:
        """Return ``E`` for a column of norm 1, where ``terms`` more are added to each sum."""
        return np.asarray(np.sqrt(EPS * (SHIFT**2 + SHIFT_PER_ENTRY * (self.terms + terms))))

    @cached_property
    def _E(self) -> Array:
        return self._rounding(np.diff(self.G.indptr)) * np.sqrt(self._squares)

    def rounding(self, x: Array) -> float:
        """Return the root of the rounding errors in ``‖b − A x‖²``, as the sums give it."""
        return float(norms(self._E[:, None] * x)[0] + self._rounding() * self.size)

    @property
    def is_zero(self) -> bool:
        """Whether the solution is zero to rounding, and so has no digits to lose."""
        return bool((np.abs(self.g[:, 0]) <= self._E * self._rounding() * self.size).all())

    def _error(self, x: Array, sensitivity: float) -> float:
        """Return the relative error, given ``‖H⁺E‖``."""
        return float(sensitivity * self.rounding(x) / (norms(x[self.free :])[0] or np.inf))

    def _sampled(self, solve: Map) -> float:
        """Bound ``‖H⁺E‖`` by random products."""
        return norm_from(solve(self._E[:, None] * probes(len(self.g), NORM_PROBES))[self.free :])

    @np.errstate(all="ignore")  # a breakdown shows as NaN
    def _iterated(self, B: Array) -> Array:
        """Solve by conjugate gradients with scaled columns; NaN if they do not converge."""
        G, penalty = self.G, self.ridge * self._counts
        d, unit = np.sqrt(self._squares + penalty), nonzero(norms(B))
        H = LinearOperator(G.shape, lambda x: (G @ (x / d) + penalty * x / d) / d, dtype=float)
        runs = (cg(H, b / d, rtol=RESIDUAL, maxiter=PATIENCE) for b in (B / unit).T)
        return np.column_stack([x / d * (np.nan if info else 1) for x, info in runs]) * unit

    def _by_factor(self, sees_ridge: bool) -> Answer:
        """Unless it ``sees_ridge``, the null space is that of ``G``, in which ``x`` has no part."""
        H, K, free, n = self._H, self._H if sees_ridge else self.G, self.free, len(self.g)
        live = self._live | sees_ridge
        if not live.any():
            return Answer(0 * self.g, 0.0, 0, np.zeros_like, ~live)
        d = nonzero(np.sqrt(self._squares + sees_ridge * self.ridge * self._counts))
        shift = np.maximum(CLEAR * self._E, self.noise * (not sees_ridge)) * self._counts
        inverse = _Inverse(gram := _Summed(K, d, live), shift)
        k, doubt, Z = inverse.nullity, inverse.contraction, inverse.null_vectors(NORM_PROBES, d)
        sizes = norms((d[:, None] * Z).T)
        moved = sizes > min(doubt, ENOUGH) * largest(sizes)
        allowed = doubt**0.5 * norms(shift[:, None] * Z) + CLEAR * norms(self.noise[:, None] * Z)
        is_sure = doubt < CONTRACTION and largest(norms(self.sketch.T @ Z)) <= largest(allowed)

        project: Map = np.asarray
        even = (
            _Inverse(gram, np.where(moved & self._counts, largest(shift[moved]), shift))
            if k > SEARCH_WIDTH
            else None
        )
        if even and even.nullity == k and even.contraction < CONTRACTION:
            inverse, project = even, even.purge  # equal shifts give the least norm
        elif k:
            memory.require(32 * n * k, f"a basis of {k} dependencies", "use a ridge")
            W = np.linalg.svd(d[:, None] * inverse.null_vectors(k + SPARE, d), False)[0][:, :k]
            N = W * moved[:, None] / d[:, None]
            project = partial(_shortest, N, *np.linalg.qr(N[free:]))
        solve: Map = inverse
        if K is not H:
            ridged = gram.by_cholesky(SuperLU, np.hypot(shift, np.sqrt(self.ridge * self._counts)))
            solve = Outer(ridged.factor.F)
        x = inverse.refined(H, self.g, lambda R: project(solve(R)))
        turned = doubt / CLEAR**2 * largest(d[moved]) / d[moved].min(initial=np.inf)
        error = self._error(x, self._sampled(inverse)) + turned
        gram_solve = partial(inverse.refined, H, step=inverse)
        return Answer(x, error if is_sure else np.inf, live.sum() - k, gram_solve, moved | ~live)

    def _answers(self) -> Iterator[Answer]:
        if self.ridge and np.isfinite(x := self._iterated(self.g)).all():
            yield Answer(x, self._error(x, largest(self._E) / self.ridge), len(x))
            yield Answer(x, self._error(x, self._sampled(self._iterated)), len(x))
        try:
            yield from map(self._by_factor, [True, False] if self.ridge else [False])
        except CheckFailed as cause:
            raise np.linalg.LinAlgError(f"the sums cannot be factorised: {cause}") from None

    def solve(self) -> Answer:
        """Return the first answer that is accurate enough, or else the best."""
        found = []
        for answer in self._answers():
            found.append(answer)
            if answer.error <= ENOUGH:
                break
        return min(reversed(found), key=lambda answer: np.nan_to_num(answer.error, nan=np.inf))


def _shortest(N: Array, Q: Array, R: Array, X: Array) -> Array:
    """Subtract the null vectors ``N`` whose last rows, ``Q R``, are nearest to those of ``X``."""
    for _ in range(2):  # once leaves the rounding of a large null part
        X = X - N @ np.linalg.solve(R, Q.T @ X[-len(Q) :])
    return X
