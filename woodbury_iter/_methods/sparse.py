"""Sparse factors: Cholesky of the Gram matrix, multifrontal QR, and the LU of a square matrix.

The first two give a triangle of ``AᴴA + S²``, where the small diagonal ``S`` spares them all
pivoting. It is judged against ``A`` itself. If few singular values are near or below ``S``, they
get a basis, which leaves an inverse factor. If many are, the triangle is used as it is.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._factors.base import Factor, Settings
from .._factors.inverse_factor import factor_of_zero
from .._factors.shifted import RowSpace, Shifted, Triangle
from .._factors.square import Square
from .._factors.square_root import SquareRoot
from .._factors.verification import with_weak_directions
from .._matrices.base import Matrix, is_distributed
from .._matrices.change import Change, split_updates
from .._matrices.cost import FACTOR_OVERHEAD, MAX_COST, Cost, dense_qr_is_quick, iterative_cost
from .._matrices.proxies import Adjoint, original
from .._matrices.stacked import undamped
from .._matrices.stored import Sparse
from .._matrices.updated import split_sparse
from .._sparse import sparsity
from .._sparse.analysis import SOLVE_ENTRY
from .._sparse.cholesky import Cholmod, Engine, SuperLU
from .._sparse.cvxopt import has_cholmod
from .._sparse.gram import Gram, Ordering, split_dense_rows
from .._sparse.lu import SparseLU
from .._sparse.variances import diagonal
from .._support import memory
from .._support.caching import Snapshot, cached_property
from .._support.linalg import Array, Map, largest, nonzero, probes
from .._support.results import CheckFailed
from . import automatic
from .base import Method, always, never
from .dense import is_square

# The shift of the QR, relative to a column's norm: some hundred times its rounding errors.
QR_SHIFT = 1e-13
# To project onto a null space, a Cholesky factor needs a shift this many times its rounding.
CLEAR = 16
# Columns whose norms differ by no more than this share one shift, which spares a second QR.
EVEN = 1e3
# Null vectors touch a column if a sample has this share of its largest entry there. Below that
# lie the errors of a Cholesky factor, and of a QR.
CHOLESKY_SUPPORT, QR_SUPPORT = 1e-6, 1e-15
# Multigrid is the better choice for a graph with at most this many components, if the factor costs
# more than a second, and than multigrid's set-up and cycles for each entry.
FEW_COMPONENTS, SECOND, MULTIGRID_ENTRY = 8, 1e9, 3000


def has_fewer_rows(matrix: Matrix) -> bool:
    """Tell whether ``A Aᴴ`` is the smaller Gram matrix. Empty rows and columns do not count."""
    if is_distributed(matrix):  # its columns are factorised, whatever the shape
        return False
    light = split_sparse(matrix)[0]
    return bool(np.count_nonzero(np.diff(light.sparse().indptr)) < np.count_nonzero(light.scales))


@dataclass(frozen=True)
class _Doubled(Snapshot):
    """The share of the shift in each pivot, from a second triangle with twice the shift."""

    factorize: Callable[[Array], Triangle]
    triangle: Triangle

    @cached_property
    def shares(self) -> Array:
        doubled = self.factorize(2 * self.triangle.shift[:, 0])
        return np.log2(doubled.pivots / self.triangle.pivots) / 2

    def __call__(self) -> Array:
        return self.shares


def _support(triangle: Triangle, d: Array, share: float) -> Array:
    """Return the mask of the columns that null vectors touch."""
    z = probes(len(d), 1) / d[:, None]
    for _ in range(3):
        z = triangle.null_part(z)
    sizes = d * np.abs(z[:, 0])
    return sizes > share * largest(sizes)


def _rescue(factor: SquareRoot, change: Change) -> Factor:
    """Take the balanced update where the square-root update has failed."""
    if dense_qr_is_quick(undamped(change.after)):
        raise CheckFailed("the updated factor is too inaccurate")
    whole = Shifted.of(factor.matrix, factor.settings, factor.name, RowSpace(factor.factor))
    return replace(whole, is_last_resort=factor.name == "SparseQR").follow(change)


def _with_basis(matrix: Matrix, settings: Settings, name: str, first: Triangle) -> Factor | None:
    """Return the factor of a triangle, unless the null space is too large for a basis."""
    is_qr = name == "SparseQR"
    with suppress(CheckFailed):
        by_shift = first.whitened_null_part if is_qr else None
        factor = with_weak_directions(matrix, first.factor, settings, by_shift)
        result = SquareRoot(matrix, settings, name, factor, rescue=_rescue)
        if settings.may_truncate or result.has_gap:  # the rank of a wide matrix may be in doubt
            return result
    whole = Shifted.of(matrix, settings, name, RowSpace(first.factor))
    return replace(whole, is_last_resort=is_qr) if whole.resolves() else None


def _by_cholesky(engine: type[Engine], gram: Gram, matrix: Matrix, settings: Settings) -> Factor:
    name, factorize = "SparseCholesky", partial(gram.by_cholesky, engine)
    first = factorize(gram.rounding)
    if factor := _with_basis(matrix, settings, name, first):
        return factor
    shift = np.maximum(CLEAR * gram.rounding, settings.cut * gram.d)
    level = largest(shift[_support(first, gram.d, CHOLESKY_SUPPORT)])
    del first  # which frees it before the second is made
    second = factorize(np.maximum(shift, level))
    base = RowSpace(second.factor, second, squared=matrix, shares=_Doubled(factorize, second))
    return Shifted.of(matrix, settings, name, base).verified()


def _unweighted(A: sp.csr_array, columns: Array) -> Sparse:
    """Keep some columns, and take out the weights of the rows, which do not move null vectors."""
    E = A @ sp.diags_array(1.0 * columns)
    return Sparse(sp.csr_array(sp.diags_array(1 / nonzero(Sparse(E.T).scales)) @ E))


def _by_qr(gram: Gram, matrix: Matrix, settings: Settings) -> Factor:
    name, d = "SparseQR", gram.d
    size = largest(d[gram.live])
    is_even = size <= EVEN * d[gram.live].min()
    projector = first = gram.by_qr(QR_SHIFT * (np.full_like(d, size) if is_even else d))
    if factor := _with_basis(matrix, settings, name, first):
        return factor
    if not is_even and (support := _support(first, d, QR_SUPPORT)).any():
        # Rounding can hide a null vector's entry in a column that has only light rows.
        sizes = _unweighted(gram.A, d <= largest(d[support])).scales
        E = _unweighted(gram.A, support | (EVEN * sizes >= largest(sizes)))
        even = Gram(E, gram.ordering, keeps_dense_rows=True)
        projector = even.by_qr(np.full_like(d, QR_SHIFT * largest(E.scales)))
    base = RowSpace(first.factor, projector, first, shares=_Doubled(gram.by_qr, first))
    return Shifted.of(matrix, settings, name, base).verified()


class SparseMethods(Snapshot):
    """Factorises a matrix, and those derived from it with its ordering where that fits."""

    def __init__(self, matrix: Matrix, engine: str = "auto", like: Ordering | None = None) -> None:
        self.engine: type[Engine] = Cholmod if engine != "superlu" and has_cholmod() else SuperLU
        self.source, self._ordering = split_sparse(matrix)[0], like

    @cached_property
    def gram(self) -> Gram:
        tall = Adjoint(self.source) if has_fewer_rows(self.source) else self.source
        return Gram(tall, self._ordering)

    @property
    def ordering(self) -> Ordering | None:
        """That which a matrix with the same pattern can use. It holds none of the values."""
        return self._ordering or self.gram.ordering

    @cached_property
    def square(self) -> SparseLU:
        return SparseLU(self.source)

    def _prepare(
        self, factorize: Callable[..., Factor], matrix: Matrix, settings: Settings
    ) -> Factor:
        """Factorise without dense rows and dense updates, and then follow those."""
        light, updates = split_updates(matrix)
        gram = self.gram if original(light) is self.source else Gram(light, self.gram.ordering)
        light, rows = split_dense_rows(gram)
        factor: Factor = SquareRoot(light, settings, "a zero matrix", factor_of_zero(light))
        if gram.live.any():
            factor = factorize(gram, light, settings)
        return reduce(lambda factor, change: factor.follow(change), rows + updates, factor)

    def _method(self, factorize: Callable[..., Factor], cost: Callable[[Matrix], Cost]) -> Method:
        prepare = partial(self._prepare, factorize)
        return Method(prepare, always, has_fewer_rows, cost, split_sparse, is_direct=True)

    @property
    def cholesky(self) -> Method:
        return self._method(partial(_by_cholesky, self.engine), self._cholesky_cost)

    @property
    def qr(self) -> Method:
        return self._method(_by_qr, self._qr_cost)

    @property
    def qr_fallback(self) -> Method:
        return replace(self.qr, applies=self._qr_pays, is_fallback=True)

    @property
    def cholesky_fallback(self) -> Method:
        return replace(
            self.cholesky, applies=self._beats_dense, is_inherited=False, is_fallback=True
        )

    @property
    def lu(self) -> Method:
        options: dict[str, Any] = {"is_direct": True, "is_shortcut": True}
        return Method(self._by_lu, self._lu_pays, never, self._lu_cost, split_sparse, **options)

    @property
    def cholesky_if_it_pays(self) -> Method:
        """The Cholesky factor, or a preconditioner if there turns out to be an `objection`."""
        return replace(self.cholesky, prepare=self._cholesky_or_preconditioner)

    def _cholesky_or_preconditioner(self, matrix: Matrix, settings: Settings) -> Factor:
        return (automatic.prepare if self.objection else self.cholesky.prepare)(matrix, settings)

    def _by_lu(self, matrix: Matrix, settings: Settings) -> Factor:
        light, updates = split_updates(matrix)
        lu = (self.square if light is self.source else SparseLU(light)).factorize()
        factor = Square(light, settings, "LU of the square matrix", *lu)
        return reduce(Square.follow, updates, factor)

    def _cholesky_cost(self, matrix: Matrix) -> Cost:
        """The ordering is known, and the rest grows with the entries."""
        if not self.gram.live.any():
            return iterative_cost(matrix)
        growth = max(1.0, matrix.entries / (self.source.entries or 1))
        return Cost(growth * self.gram.cost(), SOLVE_ENTRY * float(self.gram.analysis.counts.sum()))

    def _qr_cost(self, matrix: Matrix) -> Cost:
        build, apply = self._cholesky_cost(matrix)
        return Cost(build + (self.gram.fronts.cost if self.gram.live.any() else 0.0), apply)

    def _lu_cost(self, matrix: Matrix) -> Cost:
        return self.square.cost

    def _lu_pays(self, system: Matrix) -> bool:
        if not (is_square(system) and is_square(self.source)):
            return False
        return self.square.fits and self.square.cost.build <= MAX_COST

    def _beats_dense(self, system: Matrix) -> bool:
        return not (dense_qr_is_quick(undamped(system)) or self.objection)

    def lacks_qr(self, system: Matrix) -> bool:
        return not self._qr_pays(system)

    def _qr_pays(self, system: Matrix) -> bool:
        """A quick dense QR does better, and a factor that cannot fit gives way to iteration."""
        if dense_qr_is_quick(undamped(system)) or not self.gram.live.any():
            return False
        fits = self.gram.analysis.bytes <= memory.budget() and self.qr_bytes <= memory.budget()
        return fits and self.gram.fronts.cost <= MAX_COST

    @property
    def cholesky_bytes(self) -> float:
        return self.gram.analysis.bytes if self.gram.live.any() else 0.0

    @property
    def qr_bytes(self) -> float:
        """The symbolic analysis is itself too large where the Cholesky factor would be."""
        if not self.gram.live.any() or self.cholesky_bytes > memory.budget():
            return self.cholesky_bytes
        return self.gram.fronts.bytes

    @cached_property
    def objection(self) -> str:
        """Why the Cholesky factor is not worth having; empty if it is."""
        gram = self.gram
        if not gram.live.any():
            return ""
        try:
            fits = gram.analysis_cost <= MAX_COST and self.cholesky_bytes <= memory.budget()
        except memory.TooLarge:
            fits = False
        if not fits or gram.cost() > MAX_COST:
            return "the Cholesky factor would have too many entries"
        slow = gram.cost() > max(SECOND, MULTIGRID_ENTRY * gram.A.nnz)
        if slow and sparsity.is_incidence(gram.A):
            components = connected_components(sparsity.pattern(gram.G))[0]
            return "multigrid is cheaper than the Cholesky factor" * (components <= FEW_COMPONENTS)
        return ""

    def is_cheaper(self, tries_lu: bool, cost: float) -> bool:
        """Tell whether building the factor costs less than ``cost``.

        The matrix is not ordered if that alone would take half of ``cost``. Where there is an
        objection to the factor, a preconditioner is built in its place, and counts as cheaper.
        """
        if tries_lu:
            if cost <= 2 * self.square.analysis_cost:
                return False
            if self._lu_pays(self.source):
                return self.square.cost.build < cost
        if cost <= FACTOR_OVERHEAD or cost <= 2 * self.gram.analysis_cost:
            return False
        return bool(self.objection or not self.gram.live.any() or self.gram.cost() < cost)

    def diagonal(self, matrix: Matrix, gram_solve: Map, rank: int | None) -> Array:
        return diagonal(self.gram.ordering, matrix, gram_solve, rank)
