"""The projector onto sparse columns, as ``Q Qᴴ + Z (ZᴴZ)⁻¹ Zᴴ``.

Columns no two of which share a row, such as the dummies of one factor, are orthogonal as they
stand. Projecting them out of the others often leaves another such set, as with a trend for each
unit. These rounds give the orthonormal ``Q``, and do not square the condition number. For the
columns ``Z`` that are left, selected inversion gives the few entries that each row reads.
"""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy

import numpy as np
import scipy.sparse as sp

from .._matrices.stored import Sparse
from .._support import memory
from .._support.linalg import EPS, Array, adjoint, nonzero, probes
from .._support.progress import tracked
from .._support.results import CheckFailed
from . import sparsity
from .analysis import analyse
from .selected import SelectedInverse, shallow_order

# A round must take this share of the columns, and leave at most this many entries.
ROUND_SHARE, MAX_FILL = 0.1, 2**26
# A column that shrinks below this share was dependent. So was one that shrinks below this multiple
# of the rounding errors in the columns that were projected out.
CANCELLED, NOISE = 1e-12, 64
# The largest diagonal entry of the inverse for unit columns: leverages lose about this factor.
MAX_INFLATION = 1e7
# A unit column whose pivot vanished must lie this close to the span of the others, times `loss`.
DEPENDENT = 1e-10
# Entries gathered from the inverse at a time.
GATHERED = 2**20


def _scaled(A: sp.csr_array, factors: Array) -> sp.csr_array:
    return sp.csr_array((A.data * factors[A.indices], A.indices, A.indptr), shape=A.shape)


def eliminated(
    D: sp.csr_array, Z: sp.csr_array, cancelled: float = CANCELLED
) -> tuple[sp.csr_array, sp.csr_array]:
    """Normalise the orthogonal columns ``D``, and project them out of ``Z``.

    Columns that shrink below the share ``cancelled`` become zero.
    """
    Q, before = _scaled(D, 1 / nonzero(Sparse(D).scales)), Sparse(Z).scales
    Qh = adjoint(Q).tocsr()
    overlap = Qh @ Z
    memory.require(36 * _fill(Q, overlap), "eliminating the largest factor", "fit fewer effects")
    Z = Z - Q @ overlap
    if (Sparse(Z).scales < before / 2).any():  # twice is enough
        Z = Z - Q @ (Qh @ Z)
    Z = _scaled(Z, Sparse(Z).scales > cancelled * before)
    Z.eliminate_zeros()
    return Q, Z


def _fill(Q: sp.csr_array, overlap: sp.csr_array) -> float:
    return float(np.diff(overlap.indptr)[Q.indices].sum())


def dense_blocks(A: sp.csr_array, members: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield, in batches, some groups, the columns of ``A`` that each meets, and its entries there.

    ``members`` has a group's rows in each of its rows. Groups without entries are left out.
    """
    (count, size), n = members.shape, A.shape[1]
    entries = A[members.ravel()].tocoo()
    if entries.nnz == 0:
        return
    # Give each group its own numbering of the columns that it meets.
    group = entries.row.astype(np.int64) // size
    keys, local = np.unique(group * n + entries.col, return_inverse=True)
    widths = np.bincount(keys // n, minlength=count)
    starts = np.cumsum(widths) - widths
    packed = sp.csr_array((entries.data, (entries.row, local - starts[group])))
    packed.resize(count * size, widths.max())
    for width in np.unique(widths[widths > 0]):
        same = np.flatnonzero(widths == width)
        batches = 1 + int(len(same) * width * max(width, size)) // GATHERED
        for part in np.array_split(same, min(batches, len(same))):
            rows = packed[(part[:, None] * size + np.arange(size)).ravel()]
            Y = rows[:, :width].toarray().reshape(len(part), size, width)
            yield part, keys[starts[part, None] + np.arange(width)] % n, Y


class SparseProjector:
    """The projector onto the columns of ``Z``.

    ``loss`` is the factor by which cancellation has magnified rounding errors, and ``spread`` the
    largest ratio of two entries in a column.
    """

    inverse: SelectedInverse | None = None

    def __init__(self, Z: sp.csr_array) -> None:
        Z.eliminate_zeros()
        least, most = np.full(Z.shape[1], np.inf), np.zeros(Z.shape[1])
        np.minimum.at(least, Z.indices, np.abs(Z.data))
        np.maximum.at(most, Z.indices, np.abs(Z.data))
        self.spread = (most / least).max(initial=1)
        rounds, self.loss = [sp.csr_array((Z.shape[0], 0))], 1.0
        Z = _scaled(Z, np.ldexp(1.0, -np.frexp(Sparse(Z).scales)[1]))  # exact, for clock times
        while (Z := Z[:, Sparse(Z).scales > 0]).shape[1]:
            own = sparsity.independent_columns(Z, np.bincount(Z.indices, minlength=Z.shape[1]))
            D, rest = Z[:, own], Z[:, ~own]
            overlap = sparsity.pattern(D).T.tocsr() @ sparsity.pattern(rest)
            fills = _fill(D, overlap) > min(MAX_FILL, 32 * Z.nnz)
            if not own.all() and (own.sum() < max(ROUND_SHARE * len(own), 2) or fills):
                break
            self.loss = max(self.loss, 1 / Sparse(D).scales.min())
            Q, Z = eliminated(D, rest, max(CANCELLED, NOISE * EPS * self.loss))
            rounds.append(Q)
        self.Q, left = sp.hstack(rounds, format="csr"), Sparse(Z).scales
        self.Z, self.loss = _scaled(Z, 1 / left), max(self.loss, 1 / left.min(initial=1))
        self.rank = self.Q.shape[1] + self.Z.shape[1]
        self.width = 8 * (self.Q.nnz + self.Z.nnz) // Z.shape[0]  # the entries that a row needs
        if self.Z.shape[1]:
            self._pin()

    def _pin(self) -> None:
        """Make the Gram matrix definite, and check that its inverse gives the projector."""
        self.gram = sparsity.gram(self.Z)
        self.inverse = self._inverted(sparsity.pattern(self.Z), pin=True)
        pinned = np.isin(np.arange(self.Z.shape[1]), self.inverse.pinned)
        self.gram += sp.diags_array(pinned.astype(float))
        self.rank -= int(pinned.sum())
        if self.inverse.diagonal().max() > MAX_INFLATION:
            raise CheckFailed("the sparse columns are ill-conditioned")
        mixture = self.Z @ (pinned[:, None] * probes(len(pinned), 1))
        if pinned.any() and np.linalg.norm(self.remove(mixture)) > DEPENDENT * self.loss:
            raise CheckFailed("the sparse columns are nearly dependent")

    def _inverted(self, reads: sp.csr_array, pin: bool = False) -> SelectedInverse:
        """Invert the Gram matrix on the pairs of columns that share a row of ``reads``."""
        self.pattern = sparsity.gram(reads)
        order = shallow_order(self.pattern, analyse(reads, self.pattern))
        return SelectedInverse(self.gram, order, pattern=self.pattern, pin=pin)

    def for_groups(self, groups: sp.csr_array) -> SparseProjector:
        """Return the same projector, with the entries that the `blocks` of some groups read.

        Each row of ``groups`` marks the members of one. Rows of damping need no columns there.
        """
        own = sparsity.pattern(self.Z)
        reads = groups @ own[: groups.shape[1]]
        if self.inverse is None or sparsity.within(sparsity.gram(reads), self.pattern):
            return self
        wider = copy(self)
        wider.inverse = wider._inverted(sp.vstack([reads, own], format="csr"))
        return wider

    def remove(self, V: Array) -> Array:
        for _ in range(3):
            V = V - self.Q @ (adjoint(self.Q) @ V)
            if self.inverse:
                V = V - self.Z @ self.inverse.solve(adjoint(self.Z) @ V)
        return V

    def diagonal(self, rows: Array) -> Array:
        """Return diagonal entries. Rows that read the same entries of the inverse go together."""
        keys = sparsity.pattern(self.Z) @ probes(self.Z.shape[1], 1)
        order, result = np.argsort(keys[rows, 0], kind="stable"), np.empty(len(rows))
        parts = np.array_split(order, 1 + len(rows) * self.width // GATHERED)
        for part in tracked(parts, "leverage"):
            result[part] = self.blocks(rows[part, None]).real.ravel()
        return result

    def blocks(self, members: Array) -> Array:
        """Return the diagonal blocks of groups, each of which is a row of ``members``."""
        H = np.zeros((*members.shape, members.shape[1]), self.Z.dtype)
        for part, _, Y in dense_blocks(self.Q, members):
            H[part] += Y @ Y.conj().mT
        if self.inverse:
            for part, at, Y in dense_blocks(self.Z, members):
                is_new = np.r_[True, (at[1:] != at[:-1]).any(axis=1)]
                inverse = self.inverse.entries(at[is_new, :, None], at[is_new, None])
                H[part] += Y @ inverse[np.cumsum(is_new) - 1] @ Y.conj().mT
        return H
