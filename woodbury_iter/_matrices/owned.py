"""The caller's arrays stay the caller's: what is read later is copied, or checked as it is read."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support import memory
from .._support.linalg import EPS, Array, double, fill_zeros, largest, probes
from .base import Matrix, Rows
from .stored import Dense, Sparse

# An array is copied up to this share of the memory that a factorisation may use.
COPIED_SHARE = 0.5
# A product of a row may differ by this share of the size of its terms, as BLAS reorders sums.
REORDERING = 64 * EPS


class _Fingerprint(NamedTuple):
    """Each row of an array times fixed ``weights``, and the most that its terms add up to."""

    weights: Array
    products: Array
    size: Array | float


class Borrowed(Dense):
    """An array that is not copied. Each block of rows is checked while it is in the cache."""

    name: str
    fingerprints: tuple[_Fingerprint, ...]  # of the rows, and of the columns

    @classmethod
    def of(cls, matrix: Dense, name: str, fingerprints: tuple[_Fingerprint, ...]) -> Borrowed:
        borrowed = cls.__new__(cls)
        vars(borrowed).update(vars(matrix), name=name, fingerprints=fingerprints)
        return borrowed

    def rows(self, index: Rows) -> Dense:
        block, (weights, products, size) = super().rows(index), self.fingerprints[0]
        with np.errstate(all="ignore"):  # the new entries may be anything
            now = Dense(block.array, self.dtype).matmat(weights[:, None])[:, 0]
            allowed = REORDERING * np.broadcast_to(size, products.shape)[index]
            is_same = np.abs(now - products[index]) <= allowed
        if not is_same.all():
            cause = "a memory map" if self.mapped else "too large"
            raise ValueError(
                f"{self.name} has changed since it was passed, and was not copied because it is "
                f"{cause}; leave it as it is while it is in use, or pass it anew"
            )
        return block

    def adjoint(self) -> Dense:
        return self.of(super().adjoint(), self.name, self.fingerprints[::-1])

    def shifted(self, shift: Array) -> Dense:
        return self.of(super().shifted(shift), self.name, self.fingerprints)

    def _is_one_block(self) -> bool:
        return self.shape[0] <= (self.height or 0)

    def _stored(self) -> Array:
        return self.rows(slice(None))._stored()


def _borrowed(matrix: Dense, name: str) -> Borrowed:
    m, n = matrix.shape
    right, left = probes(n, 1)[:, 0] / fill_zeros(matrix.scales), probes(m, 1)[:, 0]
    by_rows, by_columns, size = np.zeros(m, double(matrix.dtype)), np.zeros(n), 0.0
    for start in range(0, m, matrix.copy_height):
        rows = slice(start, start + matrix.copy_height)
        block = matrix.rows(rows).dense()
        by_rows[rows], by_columns = block @ right, by_columns + left[rows] @ block
        size = max(size, largest(np.abs(block) @ np.abs(right)))
    of_columns = _Fingerprint(left, by_columns, m**0.5 * matrix.scales)
    return Borrowed.of(matrix, name, (_Fingerprint(right, by_rows, size), of_columns))


def owned(matrix: Matrix, name: str) -> Matrix:
    """Return a checked matrix in a form that the caller's later changes cannot spoil.

    Operators and Dask arrays carry fingerprints of their own.
    """
    if isinstance(matrix, Sparse):
        return Sparse(matrix.array.copy(), matrix.dtype).with_scales(matrix.scales)
    if type(matrix) is not Dense:
        return matrix
    if matrix.mapped or matrix.array.nbytes > COPIED_SHARE * memory.budget():
        return _borrowed(matrix, name)
    return Dense(matrix.array.copy("K"), matrix.dtype).with_scales(matrix.scales)
