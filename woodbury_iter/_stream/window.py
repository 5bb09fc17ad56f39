"""The triangle of the last rows of a stream, without ever taking a row out.

The triangle of ``[A, B]`` is the (n + 1)×(n + p) matrix ``[R, C; 0, ρ]``, where ``A = Q R``,
``C = QᴴB``, and ``ρ`` holds the residual norms. It is an equivalent problem with the same column
norms. Rows are only ever added to a triangle, so nothing cancels.

Rows arrive in blocks. The window is a queue made of two stacks. New blocks go on the back, which
has one triangle. When the front runs out, the back is turned over, and each of its blocks notes
the triangle of itself and those that came after it. Each row thus enters a triangle twice, and a
row that has left has never touched anything that is still in use. A window ends inside a block that
has left, whose remaining rows each solve adds.

Nothing here changes once it is made: each step returns a new object.
"""

from __future__ import annotations

from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from .._core import NOISE
from .._support.linalg import EPS, TINY, Array, length, norms
from .triangles import add_weighted_rows

# The triangles that one level of the tree sums, and the levels. Rounding errors grow as the square
# root of the first number, which keeps them well below the rank rule's 32 machine epsilons.
FAN_IN, LEVELS = 48, 3
# A column's depth is the number of decades by which forgetting has shrunk the newest row in which
# it is not zero. Its entries in the triangle shrink by twice as many, so at `MAX_DEPTH` it is
# lifted, long before they underflow. It then lies between the other two depths, where its rows
# still weigh nothing beside a new row.
NEGLIGIBLE_DEPTH, LIFTED_DEPTH, MAX_DEPTH = 20, 70, 90
# The most decades by which one block may age the rows, so that no column sinks far unnoticed.
BLOCK_DEPTH = 10


def aged(rows: Array, decay: float, age: int) -> Array:
    """Weight consecutive rows, of which the last is ``age`` rows old."""
    ages = age if len(rows) == 1 or decay == 1 else age + np.arange(len(rows))[::-1, None]
    return rows if decay == 1 else rows * decay**ages


class Rows(NamedTuple):
    """Weighted rows of ``[A, B]``, or their triangle."""

    data: Array
    # For each column of A, a bound on ‖B‖ over the rows in which the column is not zero.
    # It is zero only if there is no such row, however small the weights become.
    support: Array
    # The norms of B over the rows in which all of A is zero. Those rows are left out of the data,
    # where their residual would count as a source of rounding errors.
    idle: Array | float = 0.0

    @classmethod
    def zeros(cls, n: int, p: int) -> Rows:
        return cls(np.zeros((n + 1, n + p), order="F"), np.zeros(n))

    @classmethod
    def of(cls, data: Array, n: int, decay: float = 1.0, age: int = 0) -> Rows:
        """Weight consecutive rows, of which the last is ``age`` rows old."""
        weighted, pattern = aged(data, decay, age), data[:, :n] != 0
        peaks = np.abs(weighted[:, n:]).max(axis=1, keepdims=True, initial=TINY)
        support = (pattern * peaks).max(axis=0, initial=0) * len(data) ** 0.5
        if (live := pattern.any(axis=1)).all():
            return cls(weighted, support)
        return cls(weighted * live[:, None], support, norms(weighted[~live, n:]))

    def times(self, weight: float) -> Rows:
        if weight == 1:
            return self
        data = weight * self.data
        data[np.abs(data) < TINY] = 0  # subnormal numbers are slow, and stop shrinking
        support = np.maximum(weight * self.support, TINY * (self.support > 0))
        return Rows(data, support, weight * self.idle)

    def plus(self, other: Rows) -> Rows:
        """Return the triangle of this triangle and the other rows."""
        support, idle = np.hypot(self.support, other.support), np.hypot(self.idle, other.idle)
        return Rows(add_weighted_rows(self.data, other.data), support, idle)

    def lifted(self, decades: Array, order: Array) -> Rows:
        """Give more weight to what this triangle says about some columns, the deepest first.

        Gram–Schmidt gathers all that is known of a column in one equation. No other equation then
        holds that unknown, so the solution satisfies this one whatever its weight.
        """
        rest, sizes, equations = self.data.copy(), norms(self.data), []
        for j in order[decades[order] > 0]:
            if (size := length(rest[:, j])) > NOISE * EPS * sizes[j]:
                direction = rest[:, j] / size
                equation = direction.conj() @ rest
                rest -= np.outer(direction, equation)
                equations.append(10 ** decades[j] * equation)
            rest[:, j] = 0
        triangle = add_weighted_rows(np.zeros_like(self.data), np.vstack([rest, *equations]))
        return Rows(triangle, self.support * 10**decades, self.idle)


def _lifts(depths: Array) -> Array:
    """Return the decades by which to lift columns at increasing depths, up to `LIFTED_DEPTH`.

    Only the widest gaps between them are narrowed, to one common width. So the columns keep their
    order, and those that fell idle at about the same time keep their relative weights.
    """
    gaps = np.diff(np.fmax(depths, NEGLIGIBLE_DEPTH), prepend=NEGLIGIBLE_DEPTH).clip(0)
    room = LIFTED_DEPTH - NEGLIGIBLE_DEPTH - np.cumsum([0, *np.sort(gaps)[:-1]])
    width = np.max(room / np.arange(len(gaps), 0, -1))
    return np.cumsum(np.maximum(gaps - width, 0)) * ~np.isnan(depths)


class Tree(NamedTuple):
    """A TSQR tree: a triangle summed in levels, so that rounding errors do not pile up."""

    levels: tuple[Rows, ...]  # level k takes in one triangle for every FAN_IN ** k blocks
    blocks: int = 0

    @classmethod
    def empty(cls, n: int, p: int) -> Tree:
        return cls(tuple(Rows.zeros(n, p) for _ in range(LEVELS)))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of unknowns and of right-hand sides."""
        height, width = self.levels[0].data.shape
        return height - 1, width - height + 1

    def plus(self, rows: Rows, weight: float = 1.0) -> Tree:
        """Multiply all earlier rows by ``weight``, and add a block."""
        levels, blocks = [level.times(weight) for level in self.levels], self.blocks + 1
        levels[0] = levels[0].plus(rows)
        for k in range(1, LEVELS):
            if blocks % FAN_IN**k == 0:
                levels[k - 1], levels[k] = Rows.zeros(*self.shape), levels[k].plus(levels[k - 1])
        return Tree(tuple(levels), blocks)

    def total(self) -> Rows:
        upper = [self.levels[k] for k in range(1, LEVELS) if self.blocks >= FAN_IN**k]
        return reduce(Rows.plus, upper, self.levels[0])


class History(NamedTuple):
    """Whole blocks of rows. A row that is k rows old is multiplied by ``decay ** k``."""

    decay: float
    capacity: int | None  # the most blocks that the triangle may cover, which are equally tall
    tree: Tree  # of the back
    back: int = 0  # the number of its blocks
    front: tuple[Rows, ...] = ()  # the triangle of its newest block, of the two newest, and so on
    blocks: tuple[Array, ...] = ()  # those of both stacks, after the last two that have left
    depths: Array | float = np.nan  # NaN for a column that has always been zero

    def pushed(self, block: Array) -> History:
        """Add a block, and drop the oldest if there are too many."""
        rows = Rows.of(block, self.tree.shape[0], self.decay)
        new = self._replace(tree=self.tree.plus(rows, self.decay ** len(block)))
        if self.capacity is None:
            return new if self.decay == 1 else new._keeping_idle_columns(block)
        new = new._replace(back=self.back + 1, blocks=(*self.blocks, block)[-self.capacity - 2 :])
        if new.back + len(new.front) <= self.capacity:
            return new
        return new._replace(front=new.front[:-1]) if new.front else new._turned_over()

    def _keeping_idle_columns(self, block: Array) -> History:
        """Note which columns the newest block excites, and save the others from underflow."""
        (n, p), rate = self.tree.shape, -np.log10(self.decay)
        excites = block[::-1, :n] != 0
        aged = self.depths + rate * len(block)
        depths = np.where(excites.any(axis=0), rate * excites.argmax(axis=0), aged)
        if not (depths > MAX_DEPTH).any():
            return self._replace(depths=depths)
        order = np.argsort(depths)
        decades = _lifts(depths[order])[np.argsort(order)]
        tree = Tree.empty(n, p).plus(self.tree.total().lifted(decades, order[::-1]))
        return self._replace(tree=tree, depths=depths - decades)

    def _turned_over(self) -> History:
        """Move the back to the front, without its oldest block."""
        empty = Tree.empty(*self.tree.shape)
        rows = (
            Rows.of(block, empty.shape[0], self.decay).times(self.decay ** (k * len(block)))
            for k, block in enumerate(self.blocks[: -self.back : -1])
        )
        front = tuple(map(Tree.total, accumulate(rows, Tree.plus, initial=empty)))[1:]
        return self._replace(tree=empty, back=0, front=front)

    def triangle(self) -> Rows:
        if not self.front:
            return self.tree.total()
        older = self.front[-1].times(self.decay ** (self.back * len(self.blocks[0])))
        return self.tree.total().plus(older) if self.back else older

    def oldest(self, count: int) -> list[tuple[Array, int]]:
        """Return those of the last ``count`` rows that the triangle has lost, with their age."""
        covered = (self.back + len(self.front)) * len(self.blocks[0]) if self.blocks else count
        if count <= covered:
            return []
        lost = self.blocks[: len(self.blocks) - self.back - len(self.front)]
        return [(np.concatenate(lost)[covered - count :], covered)]
