"""Least squares from the sums ``G = AᵀA`` and ``g = Aᵀb`` alone, where the rows are gone.

Nothing can be refined against ``A``, so the rounding of the sums stays in the answer. Let the
diagonal ``E`` bound it: ``|zᵀ δG z| ≤ ‖E z‖²``. With the ridge, ``H = G + diag(penalty)``, and

    ‖δx‖ ≲ ‖H⁺E‖ (‖E x‖ + the same for b).

A ridge that outweighs ``E`` lets SciPy's conjugate gradients solve it. Otherwise the triangle of
`SparseCholesky` does, and what lies below its shift counts as null. The sums ``Aᵀω`` for random
``ω`` are not squared, so they tell whether ``A`` really is null there.

The core supplies the ordering, the factor and the purge. Its solves cannot serve, since they judge
every factor and every answer by products with ``A``.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial, reduce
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
from .._support.linalg import EPS, Array, Map, largest, nonzero, norms, probes
from .._support.results import CheckFailed
from .cholesky import Cholmod, SuperLU
from .cvxopt import has_cholmod
from .gram import SHIFT, SHIFT_PER_ENTRY, Gram, scaled_gram

# The number of random columns ω.
DRAWS = 2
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
        self.steps = range(ceil(log(EPS) / log(min(self.contraction, 2 * CONTRACTION))))

    def purge(self, X: Array) -> Array:
        return purged(X, self.triangle.null_part) if self.nullity else X

    def __call__(self, R: Array) -> Array:
        return self.purge(Outer(self.triangle.factor.F)(R))

    def null_vectors(self, count: int, d: Array) -> Array:
        start = self.triangle.null_part(probes(len(d), count) / d[:, None] * bool(self.nullity))
        return reduce(lambda Z, _: self.triangle.null_part(Z), self.steps, start)

    def refined(self, H: sp.csr_array, step: Map, B: Array) -> Array:
        return reduce(lambda X, _: X + step(B - H @ X), self.steps, step(B))


class Answer(NamedTuple):
    x: Array
    error: float  # relative, for the unknowns but a free one
    rank: int
    identified: Array  # the mask of the unknowns that no null vector moves
    gram_solve: Map = np.zeros_like  # without a ridge, and right in those unknowns


class NormalEquations:
    """``G x = g``. The first ``free`` unknowns, 0 or 1, count in neither ridge nor ``‖x‖``.

    ``sums`` is the Gram matrix of ``[ω, b, A]``, for ``DRAWS`` standard normal columns ``ω``. Its
    longest chain of additions has so many ``terms``. ``noise`` holds the norm of the rounding
    errors that each column of ``A`` had before any sum.
    """

    def __init__(
        self, sums: sp.csr_array, terms: int, noise: Array, ridge: float, free: int
    ) -> None:
        border, self.G = sums[: DRAWS + 1].toarray(), sums[-len(noise) :, -len(noise) :]
        self.sketch, self.g = border[:DRAWS, -len(noise) :], border[DRAWS, -len(noise) :, None]
        self.noise, self.ridge, self.free = noise, ridge, free
        self.counts = np.arange(len(noise)) >= free
        # The square of a constant column is only rounding, of either sign.
        self.squares, self.total = np.abs(self.G.diagonal()), abs(border[DRAWS, DRAWS])
        self.E = _rounding(self.squares, terms + np.diff(self.G.indptr))
        self.e = float(_rounding(self.total, terms))  # the same for b

    def rounding(self, x: Array) -> float:
        """Return the root of the rounding errors in ``‖b − A x‖²``, as the sums give it."""
        return float(norms(self.E[:, None] * x)[0] + self.e)

    def _error(self, x: Array, sensitivity: float) -> float:
        """Return the relative error, given ``‖H⁺E‖``."""
        return float(sensitivity * self.rounding(x) / (norms(x[self.free :])[0] or np.inf))

    def _sampled(self, solve: Map) -> float:
        """Bound ``‖H⁺E‖`` by random products. Unless ``‖E H⁺E‖ < 1``, rounding decides ``H⁺``."""
        Y = solve(self.E[:, None] * probes(len(self.g), NORM_PROBES))
        return norm_from(Y[self.free :]) if norm_from(self.E[:, None] * Y) < 1 else np.inf

    @np.errstate(all="ignore")  # a breakdown shows as NaN
    def _iterated(self, B: Array) -> Array:
        """Solve by conjugate gradients with scaled columns; NaN if they do not converge."""
        G, penalty = self.G, self.ridge * self.counts
        d, unit = np.sqrt(self.squares + penalty), nonzero(norms(B))
        H = LinearOperator(G.shape, lambda x: (G @ (x / d) + penalty * x / d) / d, dtype=float)
        runs = (cg(H, b / d, rtol=RESIDUAL, maxiter=PATIENCE) for b in (B / unit).T)
        return np.column_stack([x / d * (np.nan if info else 1) for x, info in runs]) * unit

    def _by_factor(self, sees_ridge: bool) -> Answer:
        """Unless it ``sees_ridge``, the null space is that of ``G``, in which ``x`` has no part."""
        penalty, ones = self.ridge * self.counts, self.G[: self.free].toarray()
        # A column is live if it is more than rounding, once a free one is taken out.
        spread = self.squares - (ones * (ones / ones[:, :1])).sum(axis=0) * self.counts
        if not (live := (spread > self.noise**2) | sees_ridge).any():
            return Answer(0 * self.g, 0.0, 0, live)
        H, d = (
            self.G + sp.diags_array(penalty),
            nonzero(np.sqrt(self.squares + sees_ridge * penalty)),
        )
        shift = np.maximum(CLEAR * self.E, self.noise * (not sees_ridge)) * self.counts
        inverse = _Inverse(gram := _Summed(H if sees_ridge else self.G, d, live), shift)
        k, doubt, Z = inverse.nullity, inverse.contraction, inverse.null_vectors(NORM_PROBES, d)
        moved = (sizes := norms((d[:, None] * Z).T)) > min(doubt, ENOUGH) * largest(sizes)
        allowed = doubt**0.5 * norms(shift[:, None] * Z) + CLEAR * norms(self.noise[:, None] * Z)
        is_sure = doubt < CONTRACTION and largest(norms(self.sketch @ Z)) <= largest(allowed)

        # Equal shifts give the least norm. If they hide the rank, it takes a basis.
        equal = np.where(moved & self.counts, largest(shift[moved]), shift)
        even = _Inverse(gram, equal) if k > SEARCH_WIDTH else None
        project: Map = np.asarray
        if even and even.nullity == k and even.contraction < CONTRACTION:
            inverse, project = even, even.purge
        elif k:
            project = self._off_basis(inverse, d, moved)
        solve: Map = inverse
        if self.ridge and not sees_ridge:
            solve = Outer(gram.by_cholesky(SuperLU, np.hypot(shift, np.sqrt(penalty))).factor.F)
        x = inverse.refined(H, lambda R: project(solve(R)), self.g)
        # The null vectors are in doubt where they count as moved. What they hold elsewhere was put
        # down to rounding, but may be real, as where a small column is part of a large total.
        ignored = CLEAR**2 * largest(np.abs(Z[~moved])) / (largest(sizes) or 1.0)
        turned = largest(d[moved]) * (doubt / CLEAR**2 / d[moved].min(initial=np.inf) + ignored)
        # Refinement can be slow where the ridge is near the shift, so its next step counts too.
        left = norms(project(solve(self.g - H @ x)))[0] / (norms(x)[0] or np.inf)
        error = self._error(x, self._sampled(inverse)) + turned + left if is_sure else np.inf
        return Answer(x, error, live.sum() - k, live & ~moved, partial(inverse.refined, H, inverse))

    def _off_basis(self, inverse: _Inverse, d: Array, moved: Array) -> Map:
        """Return the map that subtracts the null vector which leaves the least norm."""
        k, free = inverse.nullity, self.free
        memory.require(32 * len(d) * k, f"a basis of {k} dependencies", "use a ridge")
        W = np.linalg.svd(d[:, None] * inverse.null_vectors(k + SPARE, d), False)[0][:, :k]
        Q, R = np.linalg.qr((N := W * moved[:, None] / d[:, None])[free:])
        return partial(purged, null_part=lambda X: N @ np.linalg.solve(R, Q.T @ X[free:]))

    def _answers(self) -> Iterator[Answer]:
        if self.ridge and np.isfinite(x := self._iterated(self.g)).all():
            yield Answer(x, self._error(x, largest(self.E) / self.ridge), len(x), self.counts)
            yield Answer(x, self._error(x, self._sampled(self._iterated)), len(x), self.counts)
        try:
            yield from map(self._by_factor, [True, False] if self.ridge else [False])
        except CheckFailed as cause:
            raise np.linalg.LinAlgError(f"the sums cannot be factorised: {cause}") from None

    def solve(self) -> Answer:
        """Return the first answer that is accurate enough, or else the best."""
        found = []
        for answer in self._answers():
            if answer.error <= ENOUGH:
                return answer
            found.append(answer)
        return min(reversed(found), key=lambda answer: np.nan_to_num(answer.error, nan=np.inf))


def _rounding(squares: Array | float, terms: Array | int) -> Array:
    """Return ``E`` for columns with these squared norms, whose sums have so many terms."""
    return np.asarray(np.sqrt(EPS * (SHIFT**2 + SHIFT_PER_ENTRY * terms)) * np.sqrt(squares))
