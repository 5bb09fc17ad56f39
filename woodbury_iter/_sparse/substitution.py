"""Solves with triangular factors, which are held as plain arrays.

SciPy frees a SuperLU object only on the thread that made it, and cannot pickle one. None is kept.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp

from .._factors.maps import Core, Product, permutation, transposed
from .._support.caching import Snapshot, cached_property
from .._support.linalg import Array, adjoint, by_parts
from .sparsity import narrow

# The diagonal blocks of a dense triangle are inverted at this size.
TAIL_BLOCK = 128


class Triangular(Snapshot):
    """The inverse of a sparse triangular matrix ``T``, which is given by its columns.

    One Gauss–Seidel sweep is a substitution, and PyAMG's is as fast as SuperLU's own.
    """

    def __init__(self, T: sp.csc_array, is_lower: bool) -> None:
        self.adjoint = narrow(sp.csr_array(adjoint(T)), sort=False)
        self.is_lower, self.shape = is_lower, T.shape

    @cached_property
    def rows(self) -> sp.csr_array:
        return narrow(sp.csr_array(adjoint(self.adjoint)))

    def matmat(self, B: Array, is_adjoint: bool = False) -> Array:
        """Return ``T⁻¹B``, or ``T⁻ᴴB``."""
        from pyamg.relaxation.relaxation import gauss_seidel

        T = self.adjoint if is_adjoint else self.rows
        if B.dtype.kind == "c" != T.dtype.kind:
            return by_parts(partial(self.matmat, is_adjoint=is_adjoint), B)
        sweep = "forward" if self.is_lower != is_adjoint else "backward"
        columns = np.array(B.T, T.dtype, order="C")
        for x in columns:  # a sweep reads each entry of b just before it writes that of x
            gauss_seidel(T, x, x, sweep=sweep)
        return columns.T

    def rmatmat(self, B: Array) -> Array:
        return self.matmat(B, is_adjoint=True)


def root(L: sp.csc_array, order: Array) -> Core:
    """Return ``Pᵀ L⁻ᴴ`` for ``P G Pᵀ = L Lᴴ``, where ``P`` puts the unknowns in ``order``."""
    return transposed(Product(Triangular(L, is_lower=True), permutation(order)))


class DenseTail:
    """Substitution by blocks in a dense ``C``. SciPy's would set its threads against NumPy's."""

    def __init__(self, C: Array) -> None:
        self.steps = []
        for j in range(0, len(C), TAIL_BLOCK):
            block = slice(j, j + TAIL_BLOCK)
            reach = slice(int(C[block, : j + 1].any(axis=0).argmax()), j)
            inverse = np.linalg.inv(adjoint(C[block, block]))
            self.steps.append((block, reach, C[block, reach].copy(), inverse))

    def forward(self, X: Array) -> None:
        """Overwrite ``X`` with ``C⁻¹X``."""
        for block, reach, left, inverse in self.steps:
            X[block] = adjoint(inverse) @ (X[block] - left @ X[reach])

    def backward(self, X: Array) -> None:
        """Overwrite ``X`` with ``C⁻ᴴX``."""
        for block, reach, left, inverse in reversed(self.steps):
            X[block] = inverse @ X[block]
            X[reach] -= (left.T @ X[block].conj()).conj()
