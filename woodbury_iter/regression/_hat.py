"""The hat matrix of a fit, with its intercept or effects, in the form that suits the design."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from .._core import Hat, whitener
from .._matrices.base import selector
from .._matrices.stacked import WithDamping
from .._matrices.stored import Dense, Sparse
from .._matrices.updated import LowRank, Sum
from .._sparse.projector import SparseProjector
from .._support.linalg import EPS, Array, nonzero
from .._support.results import CheckFailed
from ._data import Data
from ._effects import dummies
from ._fitted import Fitted
from ._spectrum import DENSE_SIDE, complement_root

# A column of a sparse design is full if it has entries in this share of the rows, up to so many.
FULL, MAX_FULL = 0.3, 200
# The projections leave this many times the rounding that the rank rule allows for.
ROUGHNESS = 16


def projector(data: Data, values: Array) -> SparseProjector:
    """Return the projector onto the fixed effects, whose dummies hold ``values``."""
    try:
        return SparseProjector(dummies(data.factors, values))
    except CheckFailed:
        raise np.linalg.LinAlgError(
            "the leverage is out of reach, since the fixed effects are nearly dependent; "
            "are the weights extremely unequal?"
        ) from None


def is_wide_ridge(data: Data) -> bool:
    """Tell the fits whose hat matrix is ``I − Y Yᵀ``, in the rows that have weight."""
    return data.ridge > 0 and len(data.y) <= min(data.raw.shape[1], DENSE_SIDE)


def _sparse_hat(fitted: Fitted) -> Hat:
    """Split the design into sparse columns, and full ones, which may be ill-conditioned."""
    data, (m, n) = fitted.data, fitted.weighted.shape
    X = data.weighted if data.damp is None else WithDamping(data.weighted, data.damp)
    full, Z = np.ones(n, bool), dummies(data.factors, data.u)
    Z.resize(X.shape[0], Z.shape[1])
    if isinstance(data.X.split()[0][0], Sparse):
        A = X.sparse()
        full = np.bincount(A.indices, minlength=n) > FULL * np.count_nonzero(data.weights)
        full &= full.sum() <= MAX_FULL
        Z = sp.hstack([Z, A[:, ~full]], format="csr")
    sparse, rank = SparseProjector(Z), fitted.rank + data.intercept
    if data.factors:
        rank += (sparse if full.all() else projector(data, data.u)).rank
    V = X.columns(np.flatnonzero(full)) / nonzero(fitted.problem.system.scales[full])
    if data.intercept:
        V = np.column_stack([V, np.pad(data.u / np.sqrt(data.weights.sum()), (0, len(V) - m))])
    Y, sigma, _ = np.linalg.svd(sparse.remove(V), full_matrices=False)
    kept, cut = rank - sparse.rank, fitted.problem.plan.settings.cut
    rough = ROUGHNESS * max(cut, EPS * sparse.loss)
    if not np.sum(sigma > rough) <= kept <= np.sum(sigma > cut):
        raise CheckFailed("the sparse columns alone do not show the rank")
    return Hat(sparse, Dense(Y[:m, :kept]))


def hat_of(fitted: Fitted) -> Hat:
    data = fitted.data
    if is_wide_ridge(data):
        identity = SparseProjector(selector(np.arange(len(data.u)), len(data.u), data.u > 0) * 1.0)
        return Hat(identity, Dense(complement_root(data)), -1.0)
    if data.factors or isinstance(data.X.split()[0][0], Sparse):
        with suppress(CheckFailed):
            return _sparse_hat(fitted)
    # Y has the centred and whitened rows, and in one more column the constant of unit length.
    R = np.pad(whitener(fitted.problem), ((0, 1), (0, 0)))
    constant = np.append(-R[:-1] @ fitted.means, data.intercept / np.sqrt(data.weights.sum()))
    centring = LowRank(Dense(data.u[:, None]), Dense(constant[:, None]))
    return Hat(projector(data, data.u), Sum([LowRank(fitted.weighted, Dense(R))], [centring]))
