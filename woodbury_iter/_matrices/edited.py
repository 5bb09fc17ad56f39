"""Edits of whole rows and columns, which are carried out only when a product needs them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._support.caching import cached_property
from .._support.linalg import Array, adjoint
from .base import Matrix, Rows
from .patch import Edit, Patch, stored_like
from .proxies import Proxy
from .stored import Dense, Sparse
from .updated import LowRank


class Edited(Proxy):
    """A core and a flat `Patch`. An edit costs nothing of the order of the core's size."""

    def __init__(self, parent: Matrix, edit: Edit) -> None:
        axis, known = edit.axis, vars(parent).get("target")
        if isinstance(parent, Edited) and parent.patch.axis == axis and not _is_flat(known):
            self.core: Matrix = parent.core
            patch: Patch = parent.patch
        else:
            self.core = parent.target if isinstance(parent, Edited) else parent
            patch = Patch(axis, parent.shape[axis])
        added = [part.dtype for part in (edit.new, edit.factors) if part is not None]
        self.dtype = np.result_type(parent.dtype, *added)
        self.roundoff, self.explicit = parent.roundoff, parent.explicit
        if edit.new is not None:
            is_sparse = isinstance(self.core.split()[0][0], Sparse)
            edit = replace(edit, new=stored_like(edit.new, is_sparse))
        self.patch: Patch = patch.then(edit)
        m, n = parent.shape
        self.shape = (m, self.patch.length) if axis else (self.patch.length, n)
        # Appended rows add to the scales of the matrix before them, which saves a pass.
        self._above: tuple[Matrix, Array] | None = None
        if edit.new and not axis and edit.indices[0] >= m and not self.core.split()[1]:
            above, sizes = getattr(parent, "_above", None) or (parent, 0.0)
            self._above = above, np.hypot(sizes, edit.new.scales)

    @cached_property
    def target(self) -> Matrix:
        core, patch = self.core, self.patch
        target, known = patch.onto(core), vars(core).get("summed")
        if known and isinstance(target, Sparse) and not (patch.axis or len(patch.scaled)):
            target.heritage = known, core.rows(patch.dropped), [p.as_rows() for p in patch.pieces]
            if "scales" in vars(self) or self._above:
                target.scales = self.scales
        return target

    @cached_property
    def scales(self) -> Array:
        if self._above is None:
            return self.target.scales
        return np.hypot(self._above[0].scales, self._above[1])

    @property
    def entries(self) -> float:
        return self.core.entries + sum(piece.block.entries for piece in self.patch.pieces)

    def rows(self, index: Rows) -> Matrix:
        if isinstance(index, slice) or self.patch.axis or isinstance(self.core, Sparse):
            return self.target.rows(index)
        return Dense(self.patch.dense_rows(self.core, index))

    def check_unchanged(self) -> None:
        self.core.check_unchanged()

    def columns(self, index: Array) -> Array:
        return self.target.columns(index)


def _is_flat(matrix: Matrix | None) -> bool:
    return isinstance(matrix, Dense | Sparse)


def _as_columns(matrix: Matrix, axis: int, index: Array) -> Array:
    if axis:
        return matrix.columns(index)
    if isinstance(matrix, Edited) and matrix.patch.axis == 0:
        return adjoint(matrix.patch.dense_rows(matrix.core, index))
    return adjoint(matrix.rows(index).dense())


class Difference(Proxy):
    """What an edit adds to each of its rows or columns, as a column that is computed on demand."""

    def __init__(self, parent: Matrix, edit: Edit, dtype: np.dtype[Any]) -> None:
        self.shape, self.dtype = (parent.shape[1 - edit.axis], len(edit.indices)), dtype
        copy = vars(parent).get("target") if isinstance(parent, Edited) else None
        in_place = not edit.deletes and edit.indices[0] < parent.shape[edit.axis]
        if copy and _is_flat(copy) and in_place:  # if never read, it would keep all of that copy
            parent = (copy.adjoint() if edit.axis else copy).rows(edit.indices)
            edit = replace(edit, axis=0, indices=np.arange(len(edit.indices)))
        self._state: tuple[Any, Any] = parent, edit

    @property
    def _known(self) -> tuple[Array, Array]:
        state = self._state  # replaced, so that a chain does not keep its past alive
        if isinstance(state[0], Matrix):
            state = self._state = self._read(*state)
        return state

    def _read(self, parent: Matrix, edit: Edit) -> tuple[Array, Array]:
        if edit.indices[0] >= parent.shape[edit.axis]:
            old = np.zeros(self.shape)
        else:
            old = _as_columns(parent, edit.axis, edit.indices)
        if edit.new is not None:
            return old, adjoint(edit.new.dense()) - old
        return old, old * (-1 if edit.factors is None else edit.factors.conj() - 1)

    @property
    def old(self) -> Array:
        """The rows or columns as they were."""
        return self._known[0]

    @cached_property
    def target(self) -> Matrix:
        return Dense(self._known[1])


class _Gap(Proxy):
    """The difference of two matrices, or its adjoint, which is formed only if asked for."""

    def __init__(self, after: Matrix, before: Matrix, is_adjoint: bool) -> None:
        self.after, self.before = after, before
        self.is_adjoint, self.dtype = is_adjoint, after.dtype
        self.shape = after.shape[::-1] if is_adjoint else after.shape

    @cached_property
    def target(self) -> Matrix:
        gap = Dense(self.after.dense() - self.before.dense())
        return gap.adjoint() if self.is_adjoint else gap


def whole_difference(after: Matrix, before: Matrix) -> LowRank:
    """Return ``after − before`` as a term whose rank is the shorter side."""
    m, n = after.shape
    term = LowRank(_Gap(after, before, m < n), Sparse(sp.eye_array(min(m, n), format="csr")))
    return term.adjoint() if m < n else term
