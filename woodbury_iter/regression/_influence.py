"""What leaving rows out does to a fit.

With ``H_g`` the group's block of the hat matrix and ``e_g`` its weighted residuals,

    β₋g = β − G⁺ X̃_gᵀ (I − H_g)⁺ e_g.

An eigenvector ``v`` of ``H_g`` with eigenvalue 1 gives a new null vector ``G⁺ X̃_gᵀ v``, which
is projected out for the least norm. But an eigenvalue near 1 may also come from a dominant
row, and the formula cannot tell. So unless the pattern of the design explains it, the group
is refitted by an edit.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

from .._core import Hat
from .._matrices.base import Matrix, blocks, selector
from .._matrices.stored import Dense, Sparse
from .._sparse.projector import dense_blocks
from .._support.linalg import Array, nonzero, norms
from .._support.progress import tracked
from ._data import Data
from ._effects import dummies
from ._fitted import Fitted
from ._hat import is_wide_ridge

# The formula divides by 1 − eigenvalue, and is used where that loses under five digits.
NEAR_ONE = 1e-5
# It also subtracts, and is used where that loses under four.
CANCELLATION = 1e4
# A component of a null vector or of a row's influence below this, relatively, is rounding.
NEGLIGIBLE = 1e-8
# An eigenvalue of the sparse projector this close to 1 is 1, if the entries of no column differ by
# more than this factor: then no row can dominate so much.
STRUCTURAL, SPREAD = 1e-10, 1e3
# An edit is cheaper than the spectrum of a group beyond this work, and this much for each row of X.
LARGE_GROUP, REFIT_FLOPS = 2**24, 1000
# Entries in a batch of blocks, 16 MB; and groups whose full coefficient vectors are held at a time.
BATCH_ENTRIES, GROUP_BATCH = 2**21, 256


def _refit(fitted: Fitted, rows: Array) -> Fitted | None:
    """Return the fit without some rows, or None if nothing would be left."""
    return fitted.without(rows) if np.delete(fitted.data.weights, rows).any() else None


def _by_size(groups: sp.csr_array, wanted: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the wanted groups of each size, and an array with the members of one in each row."""
    sizes = np.diff(groups.indptr) * wanted
    for size in np.unique(sizes[sizes > 0]):
        same = np.flatnonzero(sizes == size)
        yield same, groups.indices[groups.indptr[same, None] + np.arange(size)]


def _own_columns(X: Matrix, codes: Array) -> sp.csr_array:
    """Return the columns that are zero outside one group."""
    n, is_sparse = X.shape[1], isinstance(X.split()[0][0], Sparse)
    X, height = (Sparse(X.sparse()), None) if is_sparse else (X, X.copy_height)
    low, high = np.full(n, np.inf), np.full(n, -np.inf)
    for block, labels in blocks(X, Dense(codes[:, None]), height=height):
        row, column = block.sparse().nonzero()
        np.minimum.at(low, column, labels.dense()[row, 0])
        np.maximum.at(high, column, labels.dense()[row, 0])
    return X.select(1, selector(np.flatnonzero(low == high), n)).sparse()


def _own_ranks(data: Data, codes: Array, groups: sp.csr_array, wanted: Array) -> Array:
    """Return the rank of each group's own columns without a penalty, which it surely takes away."""
    free = [Sparse(dummies(data.factors, data.u)), *([] if data.ridge else [data.weighted])]
    own = sp.hstack([_own_columns(X, codes) for X in free], format="csr")
    ranks = np.zeros(len(wanted), int)
    for same, members in _by_size(groups, wanted):
        for part, _, Y in dense_blocks(own, members):
            scales = nonzero(np.abs(Y).max(axis=1, keepdims=True))
            ranks[same[part]] = np.linalg.matrix_rank(Y / scales)
    return ranks


def _spectra(hat: Hat, members: Array, is_thin: bool) -> tuple[Array, Array, Array | int]:
    """Return the descending eigenvalues of each group's block, and its eigenvectors.

    A thin block is ``Y Yᵀ`` for a tall ``Y``, and its zero eigenvalues are left out. The last
    result counts the eigenvalues that the sparse columns alone make 1.
    """
    Y = hat.Y.rows(members.ravel()).dense().reshape(*members.shape, -1)
    if is_thin:
        vectors, values, _ = np.linalg.svd(Y, full_matrices=False)
        return values**2, vectors, 0
    part, is_even = hat.sparse.blocks(members), hat.sparse.rank and hat.sparse.spread <= SPREAD
    is_structural = is_even and np.all(hat.weights == 1)
    ones = (np.linalg.eigvalsh(part) > 1 - STRUCTURAL).sum(axis=1) if is_structural else 0
    values, vectors = np.linalg.eigh(part + hat.weights * (Y @ Y.mT))
    return values[:, ::-1], vectors[..., ::-1], ones


class _Deletions:
    """The small solves for all groups. A row whose code is −1 is in no group.

    ``solved`` holds ``(I − H_g)⁺ e_g``, and ``null[k]`` the k-th eigenvector for 1, each in its
    group's rows. ``singular`` marks the groups that have one, and ``refit`` those to be refitted.
    """

    def __init__(self, fitted: Fitted, hat: Hat, codes: Array, count: int) -> None:
        groups, e = selector(codes, count).T.tocsr(), fitted.weighted_residuals
        sizes, width = np.diff(groups.indptr), hat.sparse.width + hat.Y.shape[1] + 1
        columns = np.where((sizes > 2 * width) & (hat.sparse.rank == 0), width, sizes)
        is_large = sizes * columns.astype(float) ** 2 > LARGE_GROUP + REFIT_FLOPS * len(e)
        hat = hat._replace(sparse=hat.sparse.for_groups(groups[~is_large]))
        self.solved, self.null = np.zeros(len(e)), list[Array]()
        nullity, sure = np.zeros((2, count), int)
        for same, members in _by_size(groups, ~is_large):
            size, k = members.shape[1], columns[same[0]]
            step = max(BATCH_ENTRIES // (size * max(width, k)), 1)
            for start in tracked(range(0, len(same), step), "groups"):
                batch, rows = same[start : start + step], members[start : start + step]
                values, vectors, sure[batch] = _spectra(hat, rows, k < size)
                lost = 1 - values < NEAR_ONE
                gain = np.where(lost, -1, values / np.maximum(1 - values, NEAR_ONE))
                along = np.einsum("gik,gi->gk", vectors, e[rows]) * gain
                self.solved[rows] = e[rows] + np.einsum("gik,gk->gi", vectors, along)
                nullity[batch] = lost.sum(axis=1)
                self.null += [np.zeros(len(e)) for _ in range(len(self.null), nullity[batch].max())]
                for j, null in enumerate(self.null[: lost.shape[1]]):
                    null[rows] = vectors[..., j] * lost[:, j, None]
        if (nullity > sure).any():
            sure = np.maximum(sure, _own_ranks(fitted.data, codes, groups, nullity > sure))
        self.refit = is_large | (nullity > sure)
        self.singular = (nullity > 0) & ~self.refit


def loo_residuals(fitted: Fitted, hat: Hat, leverage: Array) -> Array:
    data, m = fitted.data, len(leverage)
    if is_wide_ridge(data):  # I − H is known without a subtraction, which would lose its digits
        Y = hat.Y.dense()
        divisor = data.u * norms(Y.T) ** 2
        errors = Y @ (data.u * fitted.target @ Y) / np.where(divisor > 0, divisor, np.nan)
        return np.where(data.u > 0, errors, fitted.residuals)
    rows = np.flatnonzero(doubtful := 1 - leverage < NEAR_ONE)
    result = fitted.residuals / np.where(doubtful, np.nan, 1 - leverage)
    if len(rows):
        deletions = _Deletions(fitted, hat, np.where(doubtful, np.arange(m), -1), m)
        for row in rows[~deletions.singular[rows], None]:
            if (refit := _refit(fitted, row)) and refit.rank == fitted.rank:
                result[row] = data.y[row] - refit.predicted(row, data)
    return result


def _least_norm(coef: Array, null: Array) -> Array:
    """Project each row of ``coef`` off its columns in a stack, whose zero columns come last."""
    Q = np.linalg.qr(null)[0] * np.any(null[..., : coef.shape[1]], axis=1, keepdims=True)
    return coef - np.einsum("gjk,gk->gj", Q, np.einsum("gjk,gj->gk", Q, coef))


def leave_out(
    fitted: Fitted, hat: Hat, codes: Array, count: int, columns: Array, strict: bool = False
) -> Array:
    """Return the refits. If ``strict``, a coefficient that a refit does not identify is NaN."""
    deletions, everything = _Deletions(fitted, hat, codes, count), np.arange(len(fitted.coef))
    solved, *null = (
        selector(codes, count, v).T.tocsr() for v in (deletions.solved, *deletions.null)
    )
    singular, refit = np.flatnonzero(deletions.singular), deletions.refit
    # Solve for the columns or for the groups, whichever are fewer.
    by_columns = (
        len(columns) <= count + len(singular) or fitted.effects or len(everything) in columns
    )
    G = fitted.gram_columns(columns) if by_columns else None
    change = fitted.influence(solved, columns, G)
    coef, lost = fitted.estimates[columns] - change, np.zeros(change.shape, bool)

    if len(singular) and (by_columns or strict):  # most null vectors miss the columns asked for
        bound = NEGLIGIBLE * np.sqrt(fitted.variances(columns, G))
        for T in null:
            lost[singular] |= np.abs(fitted.influence(T[singular], columns, G)) > bound
        singular = np.flatnonzero(lost.any(axis=1) & (not strict))
    if fitted.effects:  # the least norm leaves the effects out, which the formula cannot
        refit[singular], singular = True, singular[:0]
    is_complete = np.array_equal(columns, everything)
    for start in range(0, len(singular), GROUP_BATCH):
        batch = singular[start : start + GROUP_BATCH]
        whole = partial(fitted.influence, columns=everything, G=G if is_complete else None)
        full = coef[batch] if is_complete else fitted.coef - whole(solved[batch])
        coef[batch] = _least_norm(full, np.dstack([whole(T[batch]) for T in null]))[:, columns]

    refit |= norms(change.T) > CANCELLATION * norms(coef.T)
    for group in tracked(np.flatnonzero(refit).tolist(), "refits"):
        other = _refit(fitted, np.flatnonzero(codes == group))
        coef[group] = other.estimates[columns] if other else np.nan
        if strict and other:
            lost[group] = other.rank < fitted.rank and other.unidentified[columns]
    return np.where(lost & strict, np.nan, coef)
