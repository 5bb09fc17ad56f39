"""The LU factorisation of a square sparse matrix, and what it will cost."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .._factors.maps import Core, Product, over, permutation, transposed
from .._matrices.base import Matrix
from .._matrices.cost import Cost, iteration_cost
from .._matrices.updated import column_units
from .._support import memory
from .._support.caching import Snapshot, cached_property
from .._support.linalg import Array, adjoint, log_product
from .._support.results import CheckFailed
from . import sparsity
from .analysis import (
    ORDER_COLUMN,
    ORDER_ENTRY,
    SOLVE_ENTRY,
    SPARSE_BYTES,
    SPARSE_ENTRY,
    SPARSE_FLOP,
    Analysis,
    analyse,
)
from .sparsity import narrow
from .substitution import Triangular

# A diagonal entry stays the pivot while it is at least this share of its column's largest, as in
# UMFPACK. Refinement makes good the digits that this costs.
DIAGONAL_PIVOT = 1e-3
# An LU has the entries and flops of two Cholesky factors.
HALVES = 2
# SuperLU cannot hold more entries.
SUPERLU_ENTRIES = 7e7


def inverse_of(lu: Any, order: Array) -> tuple[Core, float]:
    """Return ``A⁻¹`` and ``log |det A|``, given SuperLU's factors of ``Aᴴ`` in this order.

    SuperLU gives them by columns, which are the rows that a substitution for ``A`` reads.
    """
    L, U = Triangular(lu.L, is_lower=True), Triangular(lu.U, is_lower=False)
    rows, columns = (permutation(order[np.argsort(each)]) for each in (lu.perm_r, lu.perm_c))
    inverse = transposed(Product(transposed(columns), U, L, rows))
    return inverse, log_product(U.adjoint.diagonal())


class SparseLU(Snapshot):
    """The analysis of a square matrix, of which each step is lazy, and its factorisation."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.A = matrix, matrix.sparse()

    @cached_property
    def _sides(self) -> tuple[bool, bool]:
        """Whether there are entries below the diagonal, and above it."""
        rows = np.repeat(np.arange(self.A.shape[0]), np.diff(self.A.indptr))
        return bool((self.A.indices < rows).any()), bool((self.A.indices > rows).any())

    @property
    def is_triangular(self) -> bool:
        return not all(self._sides)

    @cached_property
    def _keeps_diagonal(self) -> bool:
        return bool((np.abs(self.A.diagonal()) > DIAGONAL_PIVOT**0.5 * self.matrix.scales).all())

    @cached_property
    def analysis(self) -> Analysis:
        """Order ``A + Aᴴ`` if the pivots can stay on the diagonal, and otherwise ``A Aᴴ``."""
        A = sparsity.pattern(self.A)
        if self._keeps_diagonal:
            G = sp.csr_array(A + A.T)
            return analyse(sparsity.edges(G), G)
        A = sparsity.without_dense_rows(A.T.tocsr())
        return analyse(A, sp.csr_array(sparsity.gram(A) + sp.eye_array(A.shape[1])))

    @property
    def analysis_cost(self) -> float:
        return (
            0.0 if self.is_triangular else ORDER_ENTRY * self.A.nnz + ORDER_COLUMN * self.A.shape[0]
        )

    @cached_property
    def cost(self) -> Cost:
        if self.is_triangular:
            return Cost(0.0, iteration_cost(self.matrix))
        counts = self.analysis.counts
        flops = SPARSE_FLOP * float(counts @ counts)
        return Cost(flops + SPARSE_ENTRY * counts.sum(), HALVES * SOLVE_ENTRY * counts.sum())

    @property
    def fits(self) -> bool:
        entries = 0.0 if self.is_triangular else HALVES * self.analysis.counts.sum()
        return bool(entries <= SUPERLU_ENTRIES and SPARSE_BYTES * entries <= memory.budget())

    def factorize(self) -> tuple[Core, float]:
        """Return ``A⁻¹`` and ``log |det A|``. A triangular matrix is its own factor."""
        if self.is_triangular:
            d = self.A.diagonal()
            inverse = Triangular(self.A.tocsc(), self._sides[0]) if any(self._sides) else over(d)
            return inverse, log_product(d)
        d, order = column_units(self.matrix), self.analysis.order
        A = sp.csr_array(
            (self.A.data / d[self.A.indices], self.A.indices, self.A.indptr), self.A.shape
        )
        threshold = DIAGONAL_PIVOT if self._keeps_diagonal else 1.0
        options = {"SymmetricMode": self._keeps_diagonal}
        try:
            lu = splu(narrow(adjoint(A[order][:, order])), "NATURAL", threshold, options=options)
        except (RuntimeError, MemoryError) as error:
            raise CheckFailed(f"the LU factorisation fails: {error}") from error
        inverse, log_modulus = inverse_of(lu, order)
        return Product(over(d), inverse), log_modulus + log_product(d)
