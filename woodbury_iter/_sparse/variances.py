"""The diagonal of ``(ÂᴴÂ)⁺`` by selected inversion, with a correction of low rank.

Let ``G₀`` be the Gram matrix of the sparse rows, made definite by raising the diagonal where a
pivot vanishes. It differs from ``ÂᴴÂ`` only in the span of ``W``, which holds ``V``, ``AᴴU``, the
dense rows and the raised unit vectors. So ``Δ = (ÂᴴÂ)⁺ − G₀⁻¹`` has its range in that of
``G₀⁻¹W``, and of ``G₀⁻²W`` if there is a null space. With an orthonormal basis ``Q`` of that range,
``Δ = (Δ Q) Qᴴ``, which takes one solve for each column of ``Q``.

If the unknowns fall into components that no row joins, all this holds for each component alone. So
they share the columns of ``W`` and ``Q``, and the number of solves is that of the neediest.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._matrices.base import Matrix, selector
from .._matrices.change import split_updates
from .._support.linalg import Array, Map, adjoint, nonzero, norms, probes
from .._support.results import CheckFailed
from . import sparsity
from .gram import Gram, Ordering
from .selected import SelectedInverse, shallow_order

# The correction must cost less than this share of one solve for each column.
MAX_SHARE = 1 / 8
# It may change a variance by this factor, which loses as many digits. Others are solved for.
MAX_CANCELLATION = 1e3
# The relative difference that a random vector may show between the result and (ÂᴴÂ)⁺. It is
# exceeded if rcond has dropped singular values, or if squaring has lost ten digits.
AGREEMENT = 1e-6


def _basis(labels: Array, X: Array) -> Array:
    """Orthonormalise the rows of each component by themselves, those of one size in one batch."""
    sizes, order, Q = np.bincount(labels), np.argsort(labels, kind="stable"), np.zeros_like(X)
    for size in np.unique(sizes).tolist():
        rows = order[sizes[labels[order]] == size].reshape(-1, size)
        block = X[rows] / nonzero(np.abs(X[rows]).max(axis=1, keepdims=True, initial=0))
        Q[rows, : min(size, X.shape[1])] = np.linalg.qr(block)[0]
    return Q


def _shared_units(labels: Array, columns: Array) -> sp.csr_array:
    """Return the unit vectors of ``columns``, with the k-th of every component in column k."""
    columns = columns[np.argsort(labels[columns], kind="stable")]
    turns = np.arange(len(columns)) - np.searchsorted(labels[columns], labels[columns])
    shape = len(labels), turns.max(initial=-1) + 1
    return sp.csr_array((np.ones(len(columns)), (columns, turns)), shape=shape)


def diagonal(like: Ordering | None, matrix: Matrix, gram_solve: Map, rank: int | None) -> Array:
    """Return the diagonal, given ``gram_solve`` for ``(ÂᴴÂ)⁺``; NaN where that is inaccurate."""
    light, updates = split_updates(matrix)
    gram, result = Gram(light, like), np.zeros(matrix.shape[1])
    live = gram.live
    if not live.any() or matrix.scales[~live].any():
        raise CheckFailed("some columns have no entries in the sparse rows")
    d, G = gram.d[live, None], gram.G
    inverse = SelectedInverse(G, shallow_order(G, gram.analysis), pin=True)
    dense = [block for change in updates for block in (change.V, change.products[0])]
    dense.append(adjoint(light.sparse()[gram.dense].toarray()))
    W = np.hstack(dense)[live] / d
    labels = np.zeros(len(d), int) if W.size else connected_components(sparsity.pattern(G))[1]
    units, basis = _shared_units(labels, inverse.pinned), partial(_basis, labels)
    if W.shape[1] + units.shape[1] > MAX_SHARE * len(d):
        raise CheckFailed("the null space or the updates are of too high a rank")

    def scaled_solve(X: Array) -> Array:
        whole = selector(np.flatnonzero(live), len(live)).T @ (d * X)
        return d * gram_solve(whole)[live]

    Q = basis(inverse.solve(basis(np.hstack([W, units.toarray()]))))
    if rank != len(d):  # G₀⁻²W in the user's units, in which the norm of x is least
        Q = basis(np.hstack([Q, inverse.solve(Q / (d / d.min()) ** 2)]))
    X = np.hstack([Q, probes(len(d), 1)])
    solved = scaled_solve(X)
    change = solved - inverse.solve(X)
    members = selector(labels, labels.max() + 1)
    along = members @ (members.T @ (Q.conj() * X[:, -1:]))
    missed = change[:, -1:] - (change[:, :-1] * along).sum(axis=1, keepdims=True)
    if not norms(missed)[0] <= AGREEMENT * norms(solved[:, -1:])[0]:
        raise CheckFailed("the Gram matrix does not give the variances accurately")
    base = inverse.diagonal()
    corrected = base + np.einsum("ij,ij->i", change[:, :-1], Q.conj()).real
    result[live] = np.where(MAX_CANCELLATION * corrected > base, corrected, np.nan) / d[:, 0] ** 2
    return result
