"""The Gram matrix of a sparse matrix, with its ordering, its cost and its shifted triangles."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._factors.inverse_factor import embedded
from .._factors.maps import Core, Product, over
from .._factors.shifted import Triangle
from .._matrices.base import Matrix, is_distributed
from .._matrices.change import Change
from .._matrices.cost import FACTOR_OVERHEAD, iteration_cost
from .._matrices.edited import Difference
from .._matrices.gram import SPARSE_PRODUCT
from .._matrices.inputs import scale_columns
from .._matrices.passes import sparse_gram
from .._matrices.patch import Edit
from .._matrices.proxies import Surrogate
from .._matrices.stacked import undamped
from .._matrices.stored import Sparse
from .._matrices.updated import column_counts, column_units
from .._support.caching import Snapshot, cached_property
from .._support.linalg import EPS, Array, adjoint, estimate_norm, in_safe_range, log_product
from .._support.results import CheckFailed
from . import sparsity
from .analysis import ORDER_COLUMN, ORDER_ENTRY, Analysis, analyse
from .cholesky import Engine, SuperLU
from .qr import Fronts
from .substitution import root

# A column's squared shift, in roundoffs of the Gram matrix: a multiple of its norm, or a share of
# the terms summed in it. A factorisation that breaks down is repeated with these multiples.
SHIFT, SHIFT_PER_ENTRY, RETRIES = 4, 1 / 4, (1, 10, 100)
# Verifying a factor and solving with it cost this many plain iterations, beside the solves.
VERIFICATION = 30


class Ordering(NamedTuple):
    """The analysis of a Gram matrix, which serves any whose pattern lies within its own."""

    live: Array
    analysis: Analysis
    entries: float  # of the matrix


def scaled_gram(G: sp.csr_array, d: Array, live: Array) -> sp.csr_array:
    """Return a copy of ``D⁻¹ G D⁻¹`` with only the ``live`` rows and columns."""
    G = G.copy()
    G.data /= d[G.indices] * np.repeat(d, np.diff(G.indptr))
    return G if live.all() else G[live][:, live]


class Gram(Snapshot):
    """The scaled Gram matrix of a tall matrix without its dense rows. Each step is lazy."""

    def __init__(
        self, matrix: Matrix, like: Ordering | None = None, keeps_dense_rows: bool = False
    ) -> None:
        self.matrix, self.light, self.like = matrix, matrix, like
        self.is_local = not is_distributed(matrix)  # otherwise the workers sum it, with all rows
        self.dense = np.broadcast_to(False, matrix.shape[0])
        may_split = self.is_local and not keeps_dense_rows
        if may_split and (dense := sparsity.dense_rows(self._rows)).any():
            self.dense = np.pad(dense, (0, matrix.shape[0] - len(dense)))
            self.A = self._rows = self.A[~self.dense]
            self.light = Sparse(self.A)

    @cached_property
    def _rows(self) -> sp.csr_array:
        """The rows that can cause fill. Stacking those of damping below them would make a copy."""
        return undamped(self.matrix).sparse()

    @cached_property
    def A(self) -> sp.csr_array:
        return self._rows if undamped(self.matrix) is self.matrix else self.matrix.sparse()

    @cached_property
    def counts(self) -> Array:
        return column_counts(self.light)

    @cached_property
    def live(self) -> Array:
        return self.counts > 0

    @cached_property
    def d(self) -> Array:
        return column_units(self.matrix)

    @cached_property
    def scaled(self) -> sp.csr_array:
        A = self.A
        A = sp.csr_array((A.data / self.d[A.indices], A.indices, A.indptr), shape=A.shape)
        return A if self.live.all() else A[:, self.live]

    @cached_property
    def G(self) -> sp.csr_array:
        """The units are powers of two, so it may be scaled afterwards if its sums stay in range."""
        A, d = self.light, self.d
        if not in_safe_range(d):
            A, d = scale_columns(A, 1 / d), np.ones_like(d)
        return scaled_gram(sparse_gram(A), d, self.live)

    @property
    def cliques(self) -> sp.csr_array:
        """A matrix whose Gram matrix has the pattern of ``G`` off its diagonal."""
        if not self.is_local:
            return sparsity.edges(self.G)
        return self._rows if self.live.all() else self._rows[:, self.live]

    @cached_property
    def ordering(self) -> Ordering | None:
        """That of the matrix it is ``like``, if the pattern lies within that one's."""
        like, live = self.like, self.live
        if not live.any():
            return None
        pattern = sparsity.pattern(self.G)
        if like and np.array_equal(live, like.live):
            if sparsity.within(self.G, like.analysis.pattern):
                return like
            # Entries that cancel in one matrix may not in the next, so include them this time.
            if self.matrix.entries == like.entries:
                pattern = pattern + sparsity.gram(sparsity.pattern(self.cliques))
        return Ordering(live, analyse(self.cliques, pattern), self.matrix.entries)

    @property
    def analysis(self) -> Analysis:
        assert self.ordering is not None
        return self.ordering.analysis

    @cached_property
    def analysis_cost(self) -> float:
        """What it costs to form and order the Gram matrix, and so to learn the `cost`."""
        products, n = Sparse(self.A).gram_products, self.A.shape[1]
        ordering = ORDER_ENTRY * min(products, n * n, 4 * self.A.nnz) + ORDER_COLUMN * n
        return SPARSE_PRODUCT * products + ordering

    def cost(self) -> float:
        """What the factorisation costs from then on, with one solve."""
        return FACTOR_OVERHEAD + self.analysis.cost + VERIFICATION * iteration_cost(self.matrix)

    @cached_property
    def rounding(self) -> Array:
        """The least shift of each column that a Cholesky factor of ``G`` is not lost beside."""
        size = max(1.0, estimate_norm(self.G.dot, self.G.dot, self.G.shape[0], steps=1))
        return self.d * np.sqrt(EPS * np.maximum(SHIFT * size, SHIFT_PER_ENTRY * self.counts))

    @cached_property
    def fronts(self) -> Fronts:
        return Fronts(self.scaled, self.analysis.order)

    def by_cholesky(self, engine: type[Engine], shift: Array) -> Triangle:
        """Factorise ``AᴴA + S²``, for the diagonal ``shift`` of ``S`` in the user's units."""
        engine = SuperLU if self.analysis.is_dense else engine
        for multiple in RETRIES:
            squares = (multiple * shift / self.d)[self.live] ** 2
            try:
                core = engine(self.G, squares, self.analysis)
                return self._triangle(core, core.pivots, multiple * shift)
            except ArithmeticError:
                continue
            except MemoryError as error:
                raise CheckFailed(
                    "the sparse factor does not fit in memory, or in SuperLU's 7e7 entries "
                    "(the extra [cholmod] has no such limit)"
                ) from error
        raise CheckFailed("the Gram matrix is too ill-conditioned for Cholesky")

    def by_qr(self, shift: Array) -> Triangle:
        """Factorise ``[A; S]``."""
        R = self.fronts.triangle(self.scaled, (shift / self.d)[self.live])
        return self._triangle(
            root(adjoint(R), self.fronts.tree.order), np.abs(R.diagonal()) ** 2, shift
        )

    def _triangle(self, core: Core, pivots: Array, shift: Array) -> Triangle:
        d = self.d[self.live]
        factor = embedded(Product(over(d), core), self.live, self.matrix.scales)
        logdet = -log_product(pivots) / 2 - log_product(d)
        return Triangle(replace(factor, logdet=logdet), (shift * self.live)[:, None], pivots)


def split_dense_rows(gram: Gram) -> tuple[Matrix, list[Change]]:
    """Return the matrix that ``gram`` is made of, and the change that restores its dense rows."""
    whole = gram.matrix
    if not gram.dense.any():
        return whole, []
    rows, before = Sparse(whole.sparse()[gram.dense]), Surrogate(Sparse(gram.A), whole)
    edit = Edit(0, before.shape[0] + np.arange(rows.shape[0]), rows)
    gain = Difference(before, edit, whole.dtype)
    return before, [Change(before, whole, rows.shape[0], edit=edit, gain=gain)]
