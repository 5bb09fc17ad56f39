"""The search for a null space without a factor, by recovering random vectors."""

from __future__ import annotations

import numpy as np

from ..._matrices.stored import Dense
from ..._support.linalg import Array, fill_zeros, largest, norms, orthonormalize, probes
from ..._support.results import CheckFailed
from ..krylov import Iterate, lsqr
from ..product_form import ProductForm
from ..pseudoinverse import Goal
from ..rank_rule import negligible, noise_level, null_basis
from ..restart import run
from ..square_root.certificate import RECOVERED
from .solve import ESTIMATE_MARGIN, BackwardError, Iterative

# A unit vector that a further solve shrinks below this was error, and not a null vector.
STILL_THERE = 1e-3
# One solve finds null vectors, a second confirms them, and a few more may polish them.
MAX_SWEEPS = 5
# Each null vector costs a solve. Beyond a block of this size, it is cheaper not to precondition.
MIN_PROBES, PROBE_ENTRIES = 8, 2**18


class _Recovery(BackwardError):
    """Also stop when the known solution ``Z`` is recovered."""

    def __init__(self, inverse: Iterative, Z: Array) -> None:
        super().__init__(inverse, length=largest(norms(inverse.d * Z)))
        self.Z = Z

    def converged(self, X: Array, iterate: Iterate) -> Array:
        return super().converged(X, iterate) | (norms(self.d * (X - self.Z)) <= RECOVERED)


def find_null_space(inverse: Iterative, expected: int, budget: int) -> ProductForm | None:
    """Extend ``inverse.N`` to the whole null space, or return None if ``budget`` runs out.

    For a random ``z``, solving ``A x = A z`` leaves a null vector ``z − x``, or nothing. The
    search ends when a fresh ``z`` leaves nothing.
    """
    matrix, settings, N = inverse.matrix, inverse.settings, inverse.N
    n, d, width = matrix.shape[1], fill_zeros(matrix.scales)[:, None], expected + 1
    rcond = max(settings.rcond, noise_level(matrix))
    while N.shape[1] < n:
        if width > max(MIN_PROBES, PROBE_ENTRIES // n):
            raise CheckFailed("the null space is too large to find by probing")
        inverse = Iterative(matrix, settings, inverse.M, N)
        Z = N.project_out(probes(n, width, seed=1 + N.shape[1]) / d)
        survives = ESTIMATE_MARGIN * RECOVERED * np.sqrt(width)
        for sweep in range(MAX_SWEEPS):
            AZ = matrix.matmat(Z)
            if sweep > 1 and negligible(matrix, Dense(AZ).scales, rcond).all():
                break
            iterates = lsqr(matrix, inverse.precondition, AZ)
            X, _, _, exhausted = run(iterates, None, _Recovery(inverse, Z), Goal(), budget)
            if exhausted:
                return None
            W, values, _ = np.linalg.svd(d * N.project_out(Z - X), full_matrices=False)
            Z, survives = W[:, values > survives] / d, STILL_THERE
            if Z.shape[1] == 0:
                return N
        else:
            raise CheckFailed("the preconditioner is blind in some direction")
        found = null_basis(N, orthonormalize(d * Z) / d, d)
        leak = norms(matrix.matmat(found)) / largest(d)
        if not negligible(matrix, leak / 2, rcond).all():  # orthonormalising can amplify errors
            raise CheckFailed("the null vectors found are not independent")
        N = N.splice(X=found)
        if Z.shape[1] < width:  # probably all were found, which one more probe confirms
            width = 1
        else:
            width *= 4 if width > 1 else 2
    return N
