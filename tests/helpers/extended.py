"""Sums and products with more digits than a double, on platforms with or without a long double.

A number is the sum of two doubles. In a product, each factor is split into leading bits, which
multiply and add without any rounding, and a small rest, whose rounding errors are small with it.
For sums of up to a million terms that gains 15 bits or more. An x86 long double gains 11.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

# The bits of a double, less one for the two terms of a complex product and one to spare.
EXACT_BITS = 51


def _power_of_two(sizes):
    """Return the least power of two above each size, within the range of normal numbers."""
    return np.ldexp(1.0, np.frexp(sizes)[1].clip(-960, 1023))


def _leading(values, largest, bits):
    """Round the values to so many bits of the largest one."""
    unit = _power_of_two(largest) * 2.0**-bits
    return np.rint(values * (1 / unit)) * unit


def _split_rows(M, bits):
    """Return the leading bits of each row of a dense or sparse matrix."""
    if not sp.issparse(M):
        return _leading(M, np.abs(M).max(axis=1, keepdims=True, initial=0), bits)
    M = sp.csr_array(M)
    largest = np.repeat(abs(M).max(axis=1).toarray(), np.diff(M.indptr))
    return sp.csr_array((_leading(M.data, largest, bits), M.indices, M.indptr), M.shape)


def _product(M, X):
    """Return an exact product of leading bits, and the rest of ``M @ X``."""
    # Moving the sizes of X's rows into M makes the leading bits those of the largest terms.
    largest = np.abs(X).max(axis=1, initial=0)
    sizes = _power_of_two(largest)
    M, X = M * (sizes * (largest > 0)), X / sizes[:, None]
    bits = (EXACT_BITS - len(X).bit_length()) // 2
    left, right = _split_rows(M, bits), _split_rows(X.T, bits).T
    return left @ right, (M - left) @ X + left @ (X - right)


def _sum(a, b):
    """Return the rounded sum with its rounding error, by Knuth's two-sum."""
    total = a + b
    share = total - a
    return Extended(total, (a - (total - share)) + (b - share))


@dataclass(frozen=True)
class Extended:
    """The array ``rounded + rest``. The left factor of a product may be a sparse array."""

    rounded: Any
    rest: Any = None

    def adjoint(self):
        return Extended(self.rounded.conj().T, None if self.rest is None else self.rest.conj().T)

    def __add__(self, other):
        total = _sum(self.rounded, other.rounded)
        rests = (each.rest for each in (total, self, other) if each.rest is not None)
        return _sum(total.rounded, sum(rests))

    def __sub__(self, other):
        return self + Extended(-other.rounded, None if other.rest is None else -other.rest)

    def __matmul__(self, other):
        M, X = self.rounded, other.rounded
        parts = _product(M, X[:, None] if X.ndim == 1 else X)
        exact, rest = (part.reshape(M.shape[0], *X.shape[1:]) for part in parts)
        if self.rest is not None:
            rest = rest + self.rest @ X
        if other.rest is not None:
            rest = rest + M @ other.rest
        return _sum(exact, rest)
