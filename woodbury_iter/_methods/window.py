"""The triangle of the last rows of a stream, without ever taking a row out.

Rows arrive in blocks. The window is a queue made of two stacks. New blocks go on the back, which
has one triangle. When the front runs out, the back is turned over, and each of its blocks notes
the triangle of those that came after it. Each row is thus absorbed twice, and one that has left
has never touched anything that is still in use.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support.linalg import Array
from .triangles import Cascade, absorb


class Block(NamedTuple):
    rows: Array
    end: int  # the rows that the stream had seen with it


class History:
    """Whole blocks of rows. Those that are k rows old are multiplied by ``fade ** k``."""

    def __init__(self, width: int, fade: float, keeps_rows: bool) -> None:
        self.width, self.fade, self.keeps_rows = width, fade, keeps_rows
        self.end, self.count, self.turned = 0, 0, 0
        self.cascade = Cascade(width)
        self.back: list[Block] = []
        self.front: list[tuple[Block, Array]] = []

    def weighted(self, block: Block, now: int) -> Array:
        if self.fade == 1:
            return block.rows
        ages = now - block.end + np.arange(len(block.rows) - 1, -1, -1)
        with np.errstate(under="ignore"):
            return block.rows * self.fade ** ages[:, None]

    def push(self, rows: Array) -> None:
        self.end, self.count = self.end + len(rows), self.count + len(rows)
        block = Block(rows, self.end)
        self.cascade.fade(self.fade ** len(rows))
        self.cascade.add(self.weighted(block, self.end))
        self.back += [block] * self.keeps_rows

    def pop(self) -> Block:
        """Remove and return the oldest block."""
        if not self.front:
            later, self.turned = Cascade(self.width), self.end
            for block in reversed(self.back):
                self.front.append((block, later.total()))
                later.add(self.weighted(block, self.end))
            self.back, self.cascade = [], Cascade(self.width)
        block = self.front.pop()[0]
        self.count -= len(block.rows)
        return block

    def triangle(self, now: int) -> Array:
        T = self.cascade.total()
        T *= self.fade ** (now - self.end)
        if self.front:
            block, later = self.front[-1]
            T = absorb(T, later * self.fade ** (now - self.turned), triangular=True)
            T = absorb(T, self.weighted(block, now))
        return T
