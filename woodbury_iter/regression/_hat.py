"""Diagonal blocks of the hat matrix ``H``, in the way that suits the design."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core import squares, whitener
from .._matrices.base import Matrix, blocks, selector
from .._matrices.stacked import WithDamping
from .._matrices.stored import Sparse
from .._sparse.projector import SparseProjector
from .._support.caching import cached_property
from .._support.linalg import EPS, Array, nonzero, norms
from .._support.progress import tracked
from .._support.results import CheckFailed
from ._data import Data
from ._fitted import Fitted
from ._spectrum import DENSE_SIDE, dual_basis, inverse_root

# Entries in a batch of rows: 16 MB.
BATCH_ENTRIES = 2**21
# A column of a sparse design is full if it has entries in this share of the rows, up to so many.
FULL, MAX_FULL = 0.3, 200
# An eigenvalue of the sparse part this close to 1 is 1, if the entries of no column differ by more
# than this factor: then no row can dominate so much.
STRUCTURAL, SPREAD = 1e-10, 1e3
# The projections leave this many times the rounding that the rank rule allows for.
ROUGHNESS = 16
# A row of an orthonormal basis that is shorter than this is rounding.
ZERO_ROW = 1e-11


def dummies(data: Data, values: Array) -> sp.csr_array:
    """Return the columns of the fixed effects, if any, with ``values`` in place of ones."""
    parts = [selector(each.codes, each.size, values) for each in data.factors]
    return sp.csr_array(sp.hstack([sp.csr_array((len(values), 0)), *parts], format="csr"))


def effects_projector(data: Data, values: Array) -> SparseProjector:
    try:
        return SparseProjector(dummies(data, values))
    except CheckFailed:
        raise np.linalg.LinAlgError(
            "the leverage is out of reach, since the fixed effects are nearly dependent; "
            "are the weights extremely unequal?"
        ) from None


class Hat:
    """The projector of some sparse columns, and ``Y Yᵀ`` for what it leaves of the others.

    Without ``Y``, the sparse columns are the fixed effects if there are any, and the fit's own
    whitened rows serve, beside the constant.
    """

    def __init__(self, fitted: Fitted, sparse: SparseProjector, Y: Array | None = None) -> None:
        self.fitted, self.sparse, self.Y = fitted, sparse, Y
        self._root = np.sqrt(fitted.data.weights.sum())
        # The entries that a row needs.
        self.width = sparse.width + 1 + (fitted.weighted if Y is None else Y).shape[1]

    @cached_property
    def _whitener(self) -> Array:
        return whitener(self.fitted.problem, -self.fitted.means[:, None])

    def _dense_part(self, rows: Array) -> Array:
        if self.Y is not None:
            return self.Y[rows]
        data, W = self.fitted.data, self._whitener
        u = data.u[rows, None] * data.intercept
        return np.hstack(
            [self.fitted.weighted.rows(rows).matmat(W[:-1]) + u * W[-1], u / self._root]
        )

    def _blocks(self, members: Array) -> tuple[Array, Array | None]:
        """Return the blocks of equal-sized groups, and any part that structure alone sets."""
        part = self.sparse.blocks(members)
        Y = self._dense_part(members.ravel()).reshape(*members.shape, -1)
        return part + Y @ Y.mT, part if self.sparse.rank and self.sparse.spread <= SPREAD else None

    def diagonal(self) -> Array:
        rows = np.arange(len(self.fitted.data.y))
        rest = squares(lambda some: self._dense_part(some).T, rows, self.width)
        return np.minimum(self.sparse.diagonal(rows) + rest, 1.0)

    def loo_residuals(self) -> Array | None:
        """Return them, if there is a way that subtracts nothing."""
        return None

    def for_groups(self, codes: Array, count: int) -> Hat:
        """Return the hat matrix that can give the `spectra` of these groups, not only of rows."""
        grouped = copy(self)
        grouped.sparse = self.sparse.for_groups(codes, count)
        return grouped

    def rank_of_block(self, size: Any) -> Any:
        """Return the columns that `spectra` works with for a group of this size."""
        return np.where((size > 2 * self.width) & (self.sparse.rank == 0), self.width, size)

    def spectra(self, members: Array) -> Iterator[tuple[slice, Array, Array, Array | int]]:
        """Yield, in batches, eigenvalues and eigenvectors of the blocks for equal-sized groups.

        ``members`` has a group's rows in each of its rows. Zero eigenvalues may be left out. The
        last item counts the eigenvalues that are surely 1.
        """
        count, size = members.shape
        step = max(BATCH_ENTRIES // (size * max(self.width, int(self.rank_of_block(size)))), 1)
        for start in tracked(range(0, count, step), "groups"):
            batch = slice(start, start + step)
            rows = members[batch]
            if self.rank_of_block(size) < size:
                Y = self._dense_part(rows.ravel()).reshape(len(rows), size, -1)
                vectors, values, _ = np.linalg.svd(Y, full_matrices=False)
                yield batch, values**2, vectors, 0
                continue
            H, part = self._blocks(rows)
            ones = 0 if part is None else (np.linalg.eigvalsh(part) > 1 - STRUCTURAL).sum(axis=1)
            yield batch, *np.linalg.eigh(H), ones

    def own_columns(self, codes: Array, count: int) -> sp.csr_array:
        """Return the columns that have no penalty, and are zero outside one group.

        Leaving a group out is certain to lose the rank of its own columns.
        """
        data = self.fitted.data
        parts: list[Matrix] = [Sparse(dummies(data, data.u))] if data.factors else []
        if not data.ridge:
            X = data.weighted
            parts.append(Sparse(X.sparse()) if isinstance(X.split()[0][0], Sparse) else X)
        own = [sp.csr_array((len(codes), 0))]
        for X in parts:
            n, start = X.shape[1], 0
            low, high = np.full(n, count), np.full(n, -1)
            for (block,) in blocks(X, height=None if isinstance(X, Sparse) else X.copy_height):
                row, column = block.sparse().nonzero()
                np.minimum.at(low, column, codes[start + row])
                np.maximum.at(high, column, codes[start + row])
                start += block.shape[0]
            own.append(X.select(1, selector(np.flatnonzero(low == high), n)).sparse())
        return sp.csr_array(sp.hstack(own, format="csr"))


class KernelHat(Hat):
    """A wide ridge has ``I − H = ridge (X̃ X̃ᵀ + ridge I)⁻¹`` off the intercept or the effects."""

    def __init__(self, fitted: Fitted) -> None:
        super().__init__(fitted, SparseProjector(sp.csr_array((len(fitted.data.y), 0))))
        data, self.width = fitted.data, 1
        basis = dual_basis(data)
        root = basis @ (data.ridge**0.5 * inverse_root(data.weighted.adjoint(), basis, data.ridge))
        self.complement = root @ root.T + np.diag(data.u == 0)
        self.is_defined = norms(basis.T) > ZERO_ROW

    def diagonal(self) -> Array:
        return 1 - self.complement.diagonal()

    def rank_of_block(self, size: Any) -> Any:
        return size

    def _blocks(self, members: Array) -> tuple[Array, Array | None]:
        complement = self.complement[members[:, None], members[..., None]]
        return np.eye(members.shape[1]) - complement, None

    def loo_residuals(self) -> Array | None:
        fitted, u, C = self.fitted, self.fitted.data.u, self.complement
        divisor = np.where(self.is_defined, u * C.diagonal(), np.nan)
        return np.where(u > 0, C @ (u * fitted.target) / divisor, fitted.residuals)


def _sparse_hat(fitted: Fitted) -> Hat:
    """Split the design into sparse columns, and full ones, which may be ill-conditioned."""
    data, (m, n) = fitted.data, fitted.weighted.shape
    X = data.weighted if data.damp is None else WithDamping(data.weighted, data.damp)
    full, Z = np.ones(n, bool), dummies(data, data.u)
    Z.resize(X.shape[0], Z.shape[1])
    if isinstance(data.X.split()[0][0], Sparse):
        A = X.sparse()
        full = np.bincount(A.indices, minlength=n) > FULL * np.count_nonzero(data.weights)
        full &= full.sum() <= MAX_FULL
        Z = sp.csr_array(sp.hstack([Z, A[:, ~full]], format="csr"))
        Z.eliminate_zeros()
    sparse, rank = SparseProjector(Z), fitted.rank + data.intercept
    if data.factors:
        rank += (sparse if full.all() else effects_projector(data, data.u)).rank
    V = X.columns(np.flatnonzero(full)) / nonzero(fitted.problem.system.scales[full])
    if data.intercept:
        V = np.column_stack([V, np.pad(data.u / np.sqrt(data.weights.sum()), (0, len(V) - m))])
    Y, sigma, _ = np.linalg.svd(sparse.remove(V), full_matrices=False)
    kept, rcond = rank - sparse.rank, fitted.problem.plan.settings.cut
    if (
        not np.sum(sigma > ROUGHNESS * max(rcond, EPS * sparse.loss))
        <= kept
        <= np.sum(sigma > rcond)
    ):
        raise CheckFailed("the sparse columns alone do not show the rank")
    return Hat(fitted, sparse, Y[:m, :kept])


def hat_of(fitted: Fitted) -> Hat:
    data, (m, n) = fitted.data, fitted.weighted.shape
    if data.ridge and m <= min(n, DENSE_SIDE):
        return KernelHat(fitted)
    if data.factors or isinstance(data.X.split()[0][0], Sparse):
        with suppress(CheckFailed):
            return _sparse_hat(fitted)
    return Hat(fitted, effects_projector(data, data.u))
