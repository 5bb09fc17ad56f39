"""What every form of the method offers, and the change that it is asked to follow."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from .._matrices.base import Matrix, padding
from .._matrices.edited import Edit, Edited
from .._matrices.inputs import as_update
from .._matrices.passes import cross_products
from .._matrices.proxies import Flipped
from .._matrices.updated import LowRank
from .._support.linalg import Array, norms
from .pseudoinverse import Pseudoinverse


@dataclass(frozen=True)
class Change:
    """``after = before + U Vᴴ``, apart from rows that are zero and columns named here.

    It describes the tall matrix, which is the adjoint of the user's if ``flipped``. A row edit
    has no ``U``: its columns are unit vectors, so ``known`` holds the products.
    """

    before: Matrix
    after: Matrix
    U: Matrix | None
    V: Array
    known: tuple[Array, Array] | None = None  # beforeᴴU and UᴴU
    padding: int = 0  # zero columns at the end of ``before``, new to the old factorisation
    removal: tuple[Array, Matrix] | None = None  # zero columns of ``after``, and it without them
    flipped: bool = False
    in_row_space: bool = False  # whether V is made of rows of ``before``

    @classmethod
    def of_update(
        cls,
        before: Matrix,
        after: Matrix,
        term: LowRank,
        flipped: bool,
        known: tuple[Array, Array] | None = None,
    ) -> Change:
        if flipped:
            before, after, term = Flipped(before), Flipped(after), term.adjoint()
        return cls(before, after, term.U, term.V.dense(), known, flipped=flipped)

    @classmethod
    def of_edit(
        cls, before: Matrix, after: Edited, term: LowRank, old: Array, flipped: bool
    ) -> Change:
        """Describe an edit. ``term`` is unit vectors times what each ``old`` line gains.

        Rows of the tall matrix need no product with it. Its columns are appended by filling
        zero columns, and deleted by zeroing and then removing.
        """

        def tall(matrix: Matrix) -> Matrix:
            return Flipped(matrix) if flipped else matrix

        edit = after.edit
        if edit.axis == int(flipped):
            known = old, np.eye(term.rank)
            V, reuses = term.V.dense(), edit.new is None
            return cls(
                tall(before), tall(after), None, V, known, flipped=flipped, in_row_space=reuses
            )
        term = as_update(term.V, term.U)
        U, V, length = term.U, term.V.dense(), before.shape[edit.axis]
        if added := len(V) - length:
            before = before.select(edit.axis, padding(length, added))
        if not edit.deletes:
            return cls(tall(before), tall(after), U, V, padding=added, flipped=flipped)
        zeroed = Edited(before, Edit(edit.axis, edit.lines, factors=np.zeros(len(edit.lines))))
        removal = edit.lines, tall(after)
        return cls(tall(before), tall(zeroed), U, V, removal=removal, flipped=flipped)

    @cached_property
    def products(self) -> tuple[Array, Array]:
        if self.known:
            return self.known
        assert self.U is not None
        return cross_products(self.before, self.U)

    @property
    def reshapes_columns(self) -> bool:
        return bool(self.padding or self.removal)

    @property
    def result(self) -> Matrix:
        """The tall matrix in the end."""
        return self.removal[1] if self.removal else self.after

    def scales(self, old: Array) -> Array:
        """Return the scales of ``after``, or where those would cost a pass, larger ones."""
        if self.U is None and not self.flipped:
            return np.hypot(old, norms((self.products[0] + self.V).T))
        return self.after.scales


class Factorization(ABC):
    """A factor, sketch or preconditioner of one matrix. Methods may raise `CheckFailed`."""

    flipped: ClassVar[bool] = False  # whether it takes changes as those of the adjoint

    @property
    def overgrown(self) -> bool:
        """Whether the updates that it carries now cost more than starting afresh."""
        return False

    @abstractmethod
    def updated(self, change: Change) -> Factorization:
        """Return the factorisation of the changed matrix."""

    @abstractmethod
    def pseudoinverse(self, truncate: bool = True) -> Pseudoinverse:
        """Apply the rank rule. Unless it may ``truncate``, a rank in doubt fails the check."""
