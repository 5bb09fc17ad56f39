"""The record of a change: an update, or an edit of whole rows or columns.

Once both matrices are padded with zeros to one shape, every change is ``after = before + U Vᴴ``.
In an edit of rows, ``U`` holds unit vectors, and in an edit of columns ``V`` does.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from itertools import accumulate, pairwise

import numpy as np

from .._support.caching import Snapshot, cached_property
from .._support.linalg import Array, norms
from .base import Matrix, selector
from .edited import Difference, Edited, whole_difference
from .inputs import as_update
from .passes import cross_products
from .patch import Edit
from .proxies import Adjoint
from .stacked import WithDamping, padded
from .stored import Dense, Sparse
from .updated import LowRank, factors, plus, split_sparse, stack


@dataclass(frozen=True, eq=False)
class Change(Snapshot):
    """How ``after`` comes from ``before``: by adding the ``updates``, or by the ``edit``.

    ``gain`` is what the edit adds to each of its rows or columns. ``known`` holds the `products`,
    where another pass has found them. ``rank`` adds up those of all the changes that this joins.
    """

    before: Matrix
    after: Matrix
    rank: int
    updates: tuple[LowRank, ...] = ()
    edit: Edit | None = None
    gain: Difference | None = None
    known: tuple[Array, Array] | None = None
    is_adjoint: bool = False  # whether the matrices are the adjoints of the user's

    @classmethod
    def by_update(
        cls, before: Matrix, term: LowRank, known: tuple[Array, Array] | None = None
    ) -> Change:
        return cls(before, plus(before, term), term.rank, (term,), known=known)

    @classmethod
    def by_edit(cls, before: Matrix, edit: Edit) -> Change:
        after: Matrix = Edited(before, edit)
        if 0 in after.shape and not after.explicit:  # no product is left to tell anything
            after = Dense(np.zeros(after.shape), after.dtype)
        gain = Difference(before, edit, after.dtype)
        return cls(before, after, len(edit.indices), edit=edit, gain=gain)

    @property
    def edits_rows(self) -> bool:
        return self.edit is not None and self.edit.axis == 0

    @property
    def new_columns(self) -> int:
        """The number of columns gained, which is negative if some are deleted."""
        return self.after.shape[1] - self.before.shape[1]

    @cached_property
    def terms(self) -> tuple[LowRank, ...]:
        if self.updates or self.edit is None or self.gain is None:
            return self.updates
        axis = self.edit.axis
        length = max(self.before.shape[axis], self.after.shape[axis])
        term = LowRank(Sparse(selector(self.edit.indices, length).T), self.gain)
        return (term.adjoint() if axis else term,)

    @cached_property
    def _term(self) -> LowRank:
        if self.terms[1:]:
            U, V = factors(self.terms, self.after.shape)
            return LowRank(Dense(U), Dense(V))
        term = self.terms[0]
        replaces_columns = self.edit and self.edit.axis and not self.new_columns
        return as_update(term.U, term.V) if replaces_columns else term

    @property
    def U(self) -> Matrix:
        return self._term.U

    @cached_property
    def V(self) -> Array:
        return self.gain.dense() if self.edits_rows and self.gain else self._term.V.dense()

    @cached_property
    def products(self) -> tuple[Array, Array]:
        """``beforeᴴU`` and ``UᴴU``. An edit of rows has them without a pass."""
        if self.known:
            return self.known
        if self.edits_rows and self.gain:
            return self.gain.old, np.eye(self.rank)
        AhU, UhU = cross_products(self.before, self.U)
        if self.new_columns and isinstance(self.after, WithDamping):  # each brings a row
            with np.errstate(over="ignore"):  # which the factor checks for
                UhU = UhU + np.diag(self.after.damp[-self.new_columns :] ** 2)
        return AhU, UhU

    def scales(self, old: Array) -> Array:
        """Return the scales of ``after``, or where those would cost a pass, larger ones."""
        if self.edits_rows and not self.is_adjoint:
            return np.hypot(old, norms((self.products[0] + self.V).T))
        return self.after.scales

    def adjoint(self) -> Change:
        """Return the same change of the two matrices' adjoints."""
        edit = self.edit and replace(self.edit, axis=1 - self.edit.axis)
        updates = tuple(term.adjoint() for term in self.updates)
        before, after = Adjoint(self.before), Adjoint(self.after)
        return Change(before, after, self.rank, updates, edit, self.gain, is_adjoint=True)

    def damping(self, damp: Array | float | None) -> Array | float | None:
        """Return the damping after the change. Under a vector, a new column has none."""
        if not (isinstance(damp, np.ndarray) and self.edit and self.new_columns):
            return damp
        if self.edit.deletes:
            return np.delete(damp, self.edit.indices)
        return np.pad(damp, (0, self.new_columns))

    def damped(self, damp: Array | float | None) -> Change:
        """Return the same change of the matrices with rows of damping below."""
        if damp is None or (later := self.damping(damp)) is None:
            return self
        before, after = WithDamping(self.before, damp), WithDamping(self.after, later)
        terms = () if self.edits_rows else self.terms
        updates = tuple(LowRank(padded(term.U, before.shape[1]), term.V) for term in terms)
        return replace(self, before=before, after=after, updates=updates)

    def then(self, later: Change) -> Change:
        """Join two changes that keep the shape, and free what lies between them."""
        before, after = self.before, later.after
        if not later.edit and later.before.split()[1] == self.terms:
            terms = after.split()[1]  # stacking copies, so the matrix's own stack serves
        else:
            terms = reduce(stack, later.terms, self.terms)
        if later.edit and sum(term.rank for term in terms) > 2 * min(after.shape):
            terms = (whole_difference(after, before),)
        return Change(before, after, self.rank + later.rank, terms)


def split_updates(matrix: Matrix) -> tuple[Matrix, list[Change]]:
    """Return the part of a matrix that stays sparse when written out, and the updates to that."""
    light, terms = split_sparse(matrix)
    steps = [*accumulate(terms[:-1], plus, initial=light), matrix]
    pairs = zip(pairwise(steps), terms, strict=False)
    return light, [Change(before, after, term.rank, (term,)) for (before, after), term in pairs]
