"""Incomplete Cholesky, from SuperLU's incomplete LU without pivoting.

Only ``L`` and the pivots ``D`` are used, so ``L D Lᴴ`` is Hermitian whatever was dropped. The
diagonal is raised until every pivot is safely positive (Manteuffel, 1980). That ends, since the
matrix becomes diagonally dominant.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from .._support.linalg import Array
from .sparsity import SYMMETRIC, THIN, narrow

# The shift of a unit diagonal starts at this share of the drop tolerance, which keeps a singular
# matrix clear of what dropping does to it. It is at least the second figure and grows by the third.
FIRST_SHIFT, LEAST_SHIFT, GROWTH = 1e-2, 1e-10, 4


def _attempt(G: sp.csc_array, shift: float, drop_tol: float, fill: float) -> sp.csc_array | None:
    G = narrow(sp.csc_array(G + shift * sp.eye_array(G.shape[0])))
    try:
        lu = spilu(G, drop_tol, fill, permc_spec="NATURAL", **SYMMETRIC, **THIN)
    except RuntimeError:  # a zero pivot
        return None
    pivots, L = lu.U.diagonal().real, sp.csc_array(lu.L)
    if not (pivots > shift / 2).all() or (lu.perm_r != np.arange(len(pivots))).any():
        return None
    L.data *= np.repeat(np.sqrt(pivots), np.diff(L.indptr))
    L.eliminate_zeros()
    return L


def incomplete_cholesky(
    G: sp.csr_array, order: Array, drop_tol: float, fill_factor: float
) -> tuple[sp.csc_array, float]:
    """Return ``L`` for a matrix with unit diagonal in this order, and the shift that it needed."""
    G, shift = sp.csc_array(G[order][:, order]), max(FIRST_SHIFT * drop_tol, LEAST_SHIFT)
    fill_factor = min(
        fill_factor, G.shape[0] ** 2 / G.nnz
    )  # SuperLU allocates all that it may fill
    while (L := _attempt(G, shift, drop_tol, fill_factor)) is None:
        shift = max(GROWTH * shift, drop_tol)  # what was dropped has spoilt a pivot
    return L, shift
