"""What leaving rows out does to a fit.

With ``H_g`` the group's block of the hat matrix and ``e_g`` its weighted residuals,

    β₋g = β − G⁺ X̃_gᵀ (I − H_g)⁺ e_g.

An eigenvector ``v`` of ``H_g`` with eigenvalue 1 gives a new null vector ``G⁺ X̃_gᵀ v``, which
is projected out for the least norm. But an eigenvalue near 1 may also come from a dominant
row, and the formula cannot tell. So unless the pattern of the design explains it, the group
is refitted by an edit.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from .._matrices.base import selector
from .._sparse.projector import dense_blocks
from .._support.linalg import Array, nonzero, norms
from .._support.progress import tracked
from ._fitted import Fitted
from ._hat import Hat

# The formula divides by 1 − eigenvalue, and is used where that loses under five digits.
NEAR_ONE = 1e-5
# It also subtracts, and is used where that loses under four.
CANCELLATION = 1e4
# A component of a null vector or of a row's influence below this, relatively, is rounding.
NEGLIGIBLE = 1e-8
# An edit is cheaper than the spectrum of a group beyond this work, and this much for each row of X.
LARGE_GROUP, REFIT_FLOPS = 2**24, 1000
# Groups whose full coefficient vectors are held at a time.
GROUP_BATCH = 256


def _refit(fitted: Fitted, rows: Array) -> Fitted | None:
    """Return the fit without some rows, or None if nothing would be left."""
    return fitted.without(rows) if np.delete(fitted.data.weights, rows).any() else None


def _ranks(A: sp.csr_array, members: Array) -> Array:
    """Return the rank of each group's rows of ``A``."""
    ranks = np.zeros(len(members), int)
    for part, _, Y in dense_blocks(A, members):
        ranks[part] = np.linalg.matrix_rank(Y / nonzero(np.abs(Y).max(axis=1, keepdims=True)))
    return ranks


def loo_residuals(fitted: Fitted, hat: Hat, leverage: Array) -> Array:
    if (direct := hat.loo_residuals()) is not None:
        return direct
    doubtful = 1 - leverage < NEAR_ONE
    result = fitted.residuals / np.where(doubtful, np.nan, 1 - leverage)
    if doubtful.any():
        m, rows = len(result), np.flatnonzero(doubtful)[:, None]
        for batch, _, _, ones in hat.spectra(rows):
            doubtful[rows[batch, 0]] = np.logical_not(ones)
        owns_none = np.diff(hat.own_columns(np.arange(m), m).indptr) == 0
        for row in np.flatnonzero(doubtful & owns_none)[:, None]:
            refit = _refit(fitted, row)
            if refit and refit.rank == fitted.rank:
                result[row] = fitted.data.y[row] - refit.predicted(row, fitted.data)
    return result


class _Deletions:
    """The small solves for all groups: ``(I − H_g)⁺ e_g``, and the eigenvectors for 1."""

    def __init__(self, fitted: Fitted, hat: Hat, codes: Array, count: int) -> None:
        m, u = len(codes), fitted.data.u
        e = np.where(u > 0, u * fitted.residuals, 0)  # a level without weight has no residuals
        self.order, sizes = (
            np.argsort(codes, kind="stable"),
            np.bincount(codes + 1, minlength=count + 1),
        )
        self.order, sizes = self.order[sizes[0] :], sizes[1:]  # rows without a label do not count
        self.starts = np.concatenate([[0], np.cumsum(sizes)])
        solved, self.nullity = np.zeros(m), np.zeros(count, int)
        null: list[Array] = []  # the k-th null vectors of all groups share one array
        work = sizes * hat.rank_of_block(sizes).astype(float) ** 2
        self.refit, sure = work > LARGE_GROUP + REFIT_FLOPS * m, np.zeros(count, int)
        hat = hat.for_groups(np.where(self.refit[codes], -1, codes), count)
        for groups, members in self._by_size(~self.refit):
            for batch, values, vectors, ones in hat.spectra(members):
                rows, lost = members[batch], 1 - values < NEAR_ONE
                gain = np.where(lost, -1, values / np.maximum(1 - values, NEAR_ONE))
                along = np.einsum("gik,gi->gk", vectors, e[rows]) * gain
                solved[rows] = e[rows] + np.einsum("gik,gk->gi", vectors, along)
                self.nullity[groups[batch]], sure[groups[batch]] = lost.sum(axis=1), ones
                group, k = np.nonzero(lost)
                level = (np.cumsum(lost, axis=1) - 1)[group, k]
                null += [np.zeros(m) for _ in range(len(null), level.max(initial=-1) + 1)]
                for depth in np.unique(level):
                    at = level == depth
                    null[depth][rows[group[at]]] = vectors[group[at], :, k[at]]
        if (self.nullity > sure).any():
            own = hat.own_columns(codes, count)
            for groups, members in self._by_size(self.nullity > sure):
                self.refit[groups] = self.nullity[groups] > _ranks(own, members)
        self.nullity[self.refit] = 0

        def by_group(values: Array) -> sp.csr_array:
            return sp.csr_array(selector(codes, count, values).T)

        self.solved, self.null = by_group(solved), list(map(by_group, null[: self.nullity.max()]))

    def _by_size(self, wanted: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the wanted groups of each size, and their rows."""
        sizes = np.diff(self.starts) * wanted
        for size in np.unique(sizes[sizes > 0]):
            groups = np.flatnonzero(sizes == size)
            yield groups, self.order[self.starts[groups, None] + np.arange(size)]

    def rows(self, group: int) -> Array:
        return self.order[self.starts[group] : self.starts[group + 1]]


def _least_norm(coef: Array, null: list[Array]) -> Array:
    """Project each row of ``coef`` off the matching rows of the null vectors, by Gram–Schmidt."""
    done: list[Array] = []
    for vectors in null:
        for unit in 2 * done:
            vectors = vectors - unit * np.einsum("gj,gj->g", unit, vectors)[:, None]
        size = norms(vectors.T)[:, None]
        done.append(vectors / nonzero(size))
        coef = coef - done[-1] * np.einsum("gj,gj->g", done[-1], coef)[:, None]
    return coef


def leave_out(
    fitted: Fitted, hat: Hat, codes: Array, count: int, columns: Array, strict: bool = False
) -> Array:
    """Return the refits. If ``strict``, a coefficient that a refit does not identify is NaN."""
    n, deletions = len(fitted.coef), _Deletions(fitted, hat, codes, count)
    everything, singular = np.arange(n), np.flatnonzero(deletions.nullity)
    # Solve for the columns or for the groups, whichever are fewer.
    by_columns = len(columns) <= count + len(singular) or fitted.effects or n in columns
    G = fitted.gram_columns(columns) if by_columns else None
    change = fitted.influence(deletions.solved, columns, G)
    coef = fitted.estimates[columns] - change

    lost, refit = np.zeros(coef.shape, bool), deletions.refit
    complete = np.array_equal(columns, everything) and not fitted.effects
    if G is not None and not complete:  # most null vectors miss the columns asked for
        bound = NEGLIGIBLE * np.sqrt(fitted.variances(columns, G))
        for T in deletions.null:
            lost[singular] |= np.abs(fitted.influence(T[singular], columns, G)) > bound
        singular = np.flatnonzero(lost.any(axis=1))
        if strict:
            singular = singular[:0]
        elif fitted.effects:  # the least norm leaves the effects out, which the formula cannot
            refit[singular], singular = True, singular[:0]
    G = G if complete else None
    for start in range(0, len(singular), GROUP_BATCH):
        groups = singular[start : start + GROUP_BATCH]
        full = (
            coef[groups]
            if complete
            else fitted.coef - fitted.influence(deletions.solved[groups], everything, None)
        )
        null = [fitted.influence(T[groups], everything, G) for T in deletions.null]
        coef[groups] = _least_norm(full, null)[:, columns]
        for vectors in null if strict else ():
            scaled = np.abs(vectors) * fitted.problem.matrix.scales
            lost[groups] |= scaled[:, columns] > NEGLIGIBLE * norms(scaled.T)[:, None]

    refit = refit | (norms(change.T) > CANCELLATION * norms(coef.T))
    for group in tracked(np.flatnonzero(refit).tolist(), "refits"):
        other = _refit(fitted, deletions.rows(group))
        coef[group] = other.estimates[columns] if other else np.nan
        if strict and other:
            lost[group] = other.rank < fitted.rank and other.unidentified[columns]
    return np.where(lost & strict, np.nan, coef)
