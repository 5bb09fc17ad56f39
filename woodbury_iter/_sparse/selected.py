"""Selected inversion: the entries of ``Z = G⁻¹`` on the pattern of the Cholesky factor of ``G``.

From the leaves up, each front ``[F₁₁, F₂₁ᴴ; F₂₁, F₂₂]`` gives ``M = F₂₁ F₁₁⁻¹``, and adds
``F₂₂ − M F₂₁ᴴ`` to its parent's. From the root down, Takahashi's recurrence reads ``Z₂₂`` from
the parent's front, and gives ``Z₂₁ = −Z₂₂ M`` and ``Z₁₁ = F₁₁⁻¹ − Mᴴ Z₂₁``.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._support.caching import cached_property
from .._support.linalg import Array
from .._support.memory import require
from .._support.results import CheckFailed
from .analysis import Analysis
from .supernodes import Supernodes

# A pivot of a matrix with unit diagonal vanishes below this. Rounding leaves about ε times the
# squared length of the null vector, which is the number of unknowns for a graph.
ZERO_PIVOT = 1e-9
# Wider blocks are halved, since NumPy would invert their triangles as general matrices.
BLOCK = 32
# A band is narrow if it has at most this many times the entries of the analysed factor.
BAND_SHARE = 2


def shallow_order(G: sp.csr_array, analysis: Analysis) -> Array:
    """Return the analysed order, or nested dissection for a narrow band.

    A band's own order makes the elimination tree a path, on which NumPy can batch nothing.
    """
    n, width = G.shape[0], max(int(np.abs(np.subtract(*G.tocoo().coords)).max()), 1)
    if analysis.tail or n * width > BAND_SHARE * analysis.counts.sum():
        return analysis.order
    block = 1 + np.arange(n) // width
    return np.argsort(block & -block, kind="stable")  # odd blocks first, as in cyclic reduction


def _cholesky(F: Array, pin: bool) -> tuple[Array, Array, Array]:
    """Return ``L``, ``L⁻¹`` and the pivots before pinning, from a stack of lower triangles."""
    width = F.shape[1]
    if width == 1:
        pivots = F[:, 0].real.copy()
        raised = pivots + (pin & (np.abs(pivots) <= ZERO_PIVOT))
        if not (raised > 0).all():
            raise CheckFailed("selected inversion has met a pivot that is not positive")
        L = np.sqrt(raised[:, None]).astype(F.dtype)
        return L, 1 / L, pivots
    if width <= BLOCK:
        with suppress(np.linalg.LinAlgError):  # halving finds the pivot at fault
            L = np.linalg.cholesky(F)
            pivots = L.diagonal(axis1=1, axis2=2).real ** 2
            if pivots.min() > pin * ZERO_PIVOT:
                return L, np.linalg.inv(L.mT).mT, pivots  # an upper triangle needs no exchanges
    k, L, T = width // 2, np.zeros_like(F), np.zeros_like(F)
    L[:, :k, :k], T[:, :k, :k], early = _cholesky(F[:, :k, :k], pin)
    L[:, k:, :k] = below = _divided(F[:, k:, :k], L[:, :k, :k], T[:, :k, :k])
    L[:, k:, k:], T[:, k:, k:], late = _cholesky(F[:, k:, k:] - below @ below.conj().mT, pin)
    T[:, k:, :k] = -T[:, k:, k:] @ (below @ T[:, :k, :k])
    return L, T, np.hstack([early, late])


def _divided(B: Array, L: Array, inverse: Array) -> Array:
    """Return ``B L⁻ᴴ``, refined once to be as accurate as by substitution."""
    X = B @ inverse.conj().mT
    return X + (B - X @ L.conj().mT) @ inverse.conj().mT


class SelectedInverse:
    """The inverse of a Hermitian positive definite ``G``, on the pattern of its factor.

    A wider ``pattern`` than that of ``G`` gives more entries. ``like`` lends its symbolic work, in
    place of ``order``, if its pattern holds that of ``G``. With ``pin``, a semidefinite ``G`` with
    unit diagonal is made definite, and the result is a generalised inverse of it.
    ``pinned`` has the columns where 1 was added to the pivot.
    """

    def __init__(
        self,
        G: sp.csr_array,
        order: Array | None = None,
        *,
        pattern: sp.csr_array | None = None,
        like: SelectedInverse | None = None,
        pin: bool = False,
    ) -> None:
        self.dtype, pattern = np.result_type(G.dtype, float), G if pattern is None else pattern
        self.tree: Supernodes = like.tree if like else Supernodes(pattern, np.asarray(order))
        tree, entries = self.tree, G.tocoo()
        stored = 2 * tree.panel_start[-1] + 2 * tree.level_entries.max() + 4 * tree.size.max() ** 2
        require(self.dtype.itemsize * stored, "selected inversion", "ask for fewer entries")
        lower = tree.position[entries.row] >= tree.position[entries.col]
        places = tree.locate(entries.row[lower], entries.col[lower])[0]
        # Each panel holds its part of G, and then L₁₁⁻¹ above M.
        self._panels = np.zeros(tree.panel_start[-1], self.dtype)
        np.add.at(self._panels, places, entries.data[lower])
        self.pinned = np.flatnonzero(pin & (self._factorize(pin)[tree.position] <= ZERO_PIVOT))

    def _factorize(self, pin: bool) -> Array:
        """Fill the panels, and return the pivots before pinning."""
        tree = self.tree
        pivots, fronts = np.empty(tree.n + 1), np.zeros(0, self.dtype)
        for level, entries in zip(tree.levels, [*tree.level_entries[1:], 0], strict=True):
            parents = np.zeros(entries, self.dtype)
            for batch in level:
                count, width = batch.own.shape
                panel = self._panels[batch.panels].reshape(count, -1, width)
                F = fronts[batch.fronts].reshape(count, panel.shape[1], -1)
                if F.size:
                    panel += F[:, :, :width]
                nodes, padding = np.nonzero(batch.own == tree.n)
                panel[nodes, padding, padding] = 1
                L, T, pivots[batch.own] = _cholesky(panel[:, :width], pin)
                below = _divided(panel[:, width:], L, T)
                panel[:, :width], panel[:, width:] = T, below @ T
                update = below @ below.conj().mT
                if F.size:
                    update -= F[:, width:, width:]
                np.subtract.at(parents, tree.in_parents(batch).ravel(), update.ravel())
            fronts = parents
        return pivots

    def _blocks(self, panels: slice, own: Array) -> tuple[Array, Array]:
        """Return ``L₁₁⁻¹`` and ``M`` of a batch."""
        count, width = own.shape
        panel = self._panels[panels].reshape(count, -1, width)
        return panel[:, :width], panel[:, width:]

    @cached_property
    def _inverse(self) -> Array:
        tree = self.tree
        inverse, parents = np.empty_like(self._panels), np.zeros(0, self.dtype)
        for level, entries in zip(tree.levels[::-1], tree.level_entries[::-1], strict=True):
            fronts = np.empty(entries, self.dtype)
            for batch in level:
                count, width = batch.own.shape
                T, M = self._blocks(batch.panels, batch.own)
                trailing = parents.take(tree.in_parents(batch))
                panel = inverse[batch.panels].reshape(count, -1, width)
                panel[:, width:] = below = trailing @ -M
                leading = T.conj().mT @ T - M.conj().mT @ below
                panel[:, :width] = (leading + leading.conj().mT) / 2
                Z = fronts[batch.fronts].reshape(count, panel.shape[1], -1)
                if Z.size:
                    Z[:, :, :width], Z[:, width:, width:] = panel, trailing
                    Z[:, :width, width:] = below.conj().mT
            parents = fronts
        return inverse

    def entries(self, i: Array, j: Array) -> Array:
        """Return ``G⁻¹[i, j]``, for index arrays that broadcast and lie within the pattern."""
        i, j = np.broadcast_arrays(i, j)
        places, mirrored = self.tree.locate(i.ravel(), j.ravel())
        values = self._inverse[places]
        return np.conjugate(values, out=values, where=mirrored).reshape(i.shape)

    def diagonal(self) -> Array:
        """Return the diagonal of ``G⁻¹``, which is real."""
        columns = np.arange(self.tree.n)
        return self.entries(columns, columns).real

    def trace_with(self, H: Any) -> Any:
        """Return ``trace(G⁻¹ H)``, for a sparse ``H`` within the pattern."""
        H = sp.coo_array(H)
        return self.entries(H.col, H.row) @ H.data

    def solve(self, C: Array) -> Array:
        """Return ``G⁻¹ C``, for a vector or a matrix."""
        tree, k = self.tree, C.size // self.tree.n
        batches = [batch for level in tree.levels for batch in level]
        X = np.zeros((tree.n + 1, k), np.result_type(self.dtype, C))  # the last row is padding
        X[:-1] = C.reshape(tree.n, k)[tree.order]
        for batch in batches:
            M = self._blocks(batch.panels, batch.own)[1]
            places = batch.below[:, :, None] * k + np.arange(k)
            np.subtract.at(X.reshape(-1), places.ravel(), (M @ X[batch.own]).ravel())
        for batch in reversed(batches):
            T, M = self._blocks(batch.panels, batch.own)
            X[batch.own] = T.conj().mT @ (T @ X[batch.own]) - M.conj().mT @ X[batch.below]
        return X[tree.position].reshape(C.shape)
