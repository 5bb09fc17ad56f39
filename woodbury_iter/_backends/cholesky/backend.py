"""Sparse Cholesky factorisation of ``AᴴA``: form it, price it, shift it and factorise it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._matrices.base import Matrix
from ..._matrices.inputs import as_base, check_choice
from ..._matrices.proxies import Flipped, Surrogate
from ..._matrices.stored import Sparse
from ..._matrices.updated import Sum, foldable
from ..._methods.factorization import Factorization, Update
from ..._methods.product_form import Core
from ..._methods.pseudoinverse import Settings
from ..._methods.square_root.factorization import SquareRoot
from ..._methods.square_root.level_shift import Shifted
from ..._methods.square_root.shifted import factor_shifted
from ..._problem.backend import Backend, Price, iterative_price
from ..._problem.lease import iteration_seconds
from ..._support import memory
from ..._support.linalg import EPS, Array, adjoint, estimate_norm, log_volume
from ..._support.results import CheckFailed
from .. import sparsity
from ..base import Solver, require_entries, settings_for
from .analysis import Analysis, analyse
from .cvxopt import has_cholmod
from .engines import Cholmod, Engine, SuperLU

# A column's shift, in roundoffs of the Gram matrix: a floor, and a share of the terms that
# are summed in it. A factorisation that breaks down is repeated with these multiples.
SHIFT, SHIFT_PER_ENTRY, RETRIES = 4, 1 / 4, (1, 1e2, 1e4)
# Nominal seconds to order a matrix: for each entry of its Gram matrix, and for each line.
ORDER_ENTRY, ORDER_LINE = 1e-7, 1e-6
# What the certificate and a solve cost, in iterations; and SuperLU's time beside CHOLMOD's.
CERTIFICATE, SUPERLU_FACTOR = 80, 1.5
# A triangular solve, for each entry of the factor; and the share of the price that is typical.
SOLVE_ENTRY, REFACTORIZE = 2e-9, 0.5


@dataclass(frozen=True)
class _Unscaled:
    """``D⁻¹`` times an inverse factor of the scaled matrix."""

    core: Core
    d: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.core.shape

    def apply(self, Y: Array) -> Array:
        return self.core.apply(Y) / self.d

    def apply_adjoint(self, X: Array) -> Array:
        return self.core.apply_adjoint(X / self.d)


def has_fewer_rows(matrix: Matrix) -> bool:
    """Tell whether ``A Aᴴ`` is the smaller Gram matrix. Empty rows and columns do not count."""
    A = matrix.sparse()
    return bool(np.count_nonzero(np.diff(A.indptr)) < np.count_nonzero(matrix.scales))


class Gram:
    """The scaled Gram matrix of a tall matrix without its dense rows. Each step is lazy."""

    def __init__(self, matrix: Matrix, like: Gram | None = None) -> None:
        A = matrix.sparse()
        self.matrix, self.dense, self.like = matrix, sparsity.dense_rows(A), like
        self.A = A[~self.dense] if self.dense.any() else A
        self.counts = np.bincount(self.A.indices[self.A.data != 0], minlength=A.shape[1])
        self.live, self.products = self.counts > 0, sparsity.gram_products(self.A)

    @cached_property
    def d(self) -> Array:
        """The columns' own scales as powers of two, which round nothing."""
        return np.ldexp(1.0, np.frexp(Sum(*self.matrix.split()).scales)[1])

    @cached_property
    def scaled(self) -> sp.csr_array:
        A = self.A
        A = sp.csr_array((A.data / self.d[A.indices], A.indices, A.indptr), shape=A.shape)
        return A if self.live.all() else A[:, self.live]

    @cached_property
    def G(self) -> sp.csr_array:
        return sparsity.gram(self.scaled)

    @cached_property
    def analysis(self) -> Analysis:
        """That of the matrix it is ``like``, if the pattern lies within that one's."""
        like, self.like = self.like, None
        if like and np.array_equal(self.live, like.live) and sparsity.within(self.G, like.G):
            return like.analysis
        return analyse(self.scaled, self.G)

    @cached_property
    def planning_seconds(self) -> float:
        """What it costs to learn the `seconds`."""
        products, n = self.products, self.A.shape[1]
        ordering = ORDER_ENTRY * min(products, n * n, 4 * self.A.nnz) + ORDER_LINE * n
        return sparsity.PRODUCT_SECONDS * products + ordering

    def seconds(self, engine: type[Engine]) -> float:
        """What the factorisation costs from then on."""
        slower = engine is SuperLU and not self.analysis.is_dense
        numeric = self.analysis.seconds * (SUPERLU_FACTOR if slower else 1)
        return numeric + CERTIFICATE * iteration_seconds(self.matrix)

    def factorize(self, engine: type[Engine], level: float = 0.0) -> Shifted:
        """Factorise with a shift at the level of rounding, or of ``level²`` where that is more."""
        G, analysis, d = self.G, self.analysis, self.d[self.live]
        size = max(1.0, estimate_norm(G.dot, G.dot, G.shape[0], steps=1))
        roundoffs = np.maximum(SHIFT * size, SHIFT_PER_ENTRY * self.counts[self.live])
        for multiple in RETRIES:
            shift = np.maximum(multiple * EPS * roundoffs, (level / d) ** 2)
            try:
                core = (SuperLU if analysis.is_dense else engine)(G, shift, analysis)
            except ArithmeticError:
                continue
            except MemoryError as error:
                raise CheckFailed(
                    "the sparse factor does not fit in memory, or in SuperLU's 7e7 entries "
                    "(the extra [cholmod] has no such limit)"
                ) from error
            root = np.zeros(len(self.live))
            root[self.live] = d * np.sqrt(shift)
            return Shifted(_Unscaled(core, d[:, None]), root, -core.logdet / 2 - log_volume(d))
        raise CheckFailed("the Gram matrix is too ill-conditioned for Cholesky")


class Cholesky:
    """Factorises a matrix, and those derived from it with its ordering where that fits."""

    def __init__(self, matrix: Matrix, engine: str, like: Cholesky | None = None) -> None:
        self.engine: type[Engine] = Cholmod if engine == "cholmod" else SuperLU
        self.source = light = foldable(matrix)[0]
        tall = Flipped(light) if has_fewer_rows(light) else light
        self.gram: Gram = Gram(tall, like.gram if like else None)
        split = int(self.gram.dense.sum())
        self.note = f"engine {engine}" + (f"; {split} dense rows split off" if split else "")

    def renewed(self, matrix: Matrix) -> Cholesky:
        return Cholesky(matrix, self.engine.__name__.lower(), self)

    def __call__(self, matrix: Matrix, settings: Settings) -> Factorization:
        """Factorise, leaving out dense rows and bringing them back as an update."""
        given = matrix.original if isinstance(matrix, Flipped) else matrix
        gram = self.gram if given is self.source else Gram(matrix, self.gram)
        settings = replace(settings, method="SparseCholesky")
        light = Surrogate(Sparse(gram.A), matrix) if gram.dense.any() else matrix
        if gram.live.any():
            result = factor_shifted(
                light, partial(gram.factorize, self.engine), gram.live, settings
            )
        else:
            result = SquareRoot.of_zero(light, settings)
        if light is matrix:
            return result
        V = adjoint(matrix.sparse()[gram.dense].toarray())
        known = np.zeros_like(V), np.eye(V.shape[1])
        return result.updated(Update(light, matrix, False, None, V, known))

    @property
    def bytes(self) -> float:
        return self.gram.analysis.bytes if self.gram.live.any() else 0.0

    def price(self, matrix: Matrix) -> Price:
        gram = self.gram
        if "analysis" not in vars(gram):  # it began with no entries
            return iterative_price(matrix)
        growth = max(1.0, matrix.entries / (self.source.entries or 1))
        entries = float(gram.analysis.counts.sum())
        seconds = gram.planning_seconds + gram.seconds(self.engine)
        return Price(REFACTORIZE * growth * seconds, SOLVE_ENTRY * entries)

    def backend(self, settings: Settings) -> Backend:
        return Backend(
            "SparseCholesky",
            settings,
            self,
            foldable,
            flips=has_fewer_rows,
            price=self.price,
            note=self.note,
        )


def default_engine() -> str:
    return "cholmod" if has_cholmod() else "superlu"


class SparseCholesky(Solver):
    """Backend by sparse Cholesky factorisation of ``AᴴA``.

    It suits sparse ``A`` whose factor has modest fill: meshes, networks, fixed effects. Its cost
    does not depend on the nullity. A few dense rows are split off and handled as an update.

    Parameters
    ----------
    A : (m, n) sparse or array_like
        The matrix. It is held by reference: do not change it while the backend is in use.
    engine : {"auto", "superlu", "cholmod"}
        CHOLMOD comes with the extra ``cholmod``; ``"auto"`` takes it where it is installed.
    rcond : float, optional
        As for `DenseQR`; it refers to singular values of ``A``, not of ``AᴴA``.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> from woodbury_iter import SparseCholesky, lstsq
    >>> solver = SparseCholesky(sp.csr_array([[1, 0], [0, 1], [1, 1]]))
    >>> lstsq(solver, [1, 2, 6]).x.round(8)
    array([2., 3.])
    """

    def __init__(self, A: Any, *, engine: str = "auto", rcond: float | None = None) -> None:
        check_choice(engine, "engine", ("auto", "superlu", "cholmod"))
        if engine == "cholmod" and not has_cholmod():
            raise ImportError(
                "engine='cholmod' needs cvxopt: install woodbury-iter with the extra [cholmod]"
            )
        matrix, dtype = as_base(A)
        require_entries(matrix, "SparseCholesky")
        settings = settings_for(matrix, dtype, rcond)
        cholesky = Cholesky(matrix, default_engine() if engine == "auto" else engine)
        what = f"SparseCholesky on A of shape {matrix.shape}"
        memory.require(cholesky.bytes, what, "use LSQR or LSMR")
        self._start(A, matrix, dtype, cholesky.backend(settings))
