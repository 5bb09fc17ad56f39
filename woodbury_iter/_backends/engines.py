"""Sparse Cholesky engines. Each is the map ``Pᵀ L⁻ᴴ`` for ``P G Pᵀ = L Lᴴ``.

Both raise ArithmeticError if ``G`` is not positive definite. Neither library's factor
pickles, so an engine is pickled as ``G`` and factorised again.
"""

import threading
from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .._support.linalg import PANEL, Array, by_parts, panels
from .sparsity import MINIMUM_DEGREE, SYMMETRIC, elimination_order, hubs, narrow

# Columns are sorted by length in steps of this, which leaves a mesh in its own order.
LONG_COLUMN = 64
# Wider solves wake the threads of SciPy's BLAS, which then spin and stall those of NumPy's.
# A few columns do not repay that.
THIN_PANEL = 3
# AMD's own setting: it puts last the columns that are longer than this times √n.
AMD_DENSE = 10.0

_CHOLMOD_OPTIONS = threading.Lock()


def has_cholmod() -> bool:
    """Tell whether cvxopt imports. It can be installed, and yet lack a shared library."""
    try:
        return all(map(import_module, ("cvxopt", "cvxopt.cholmod")))
    except (ImportError, OSError):
        return False


class _Engine:
    def __init__(self, G: sp.csc_array) -> None:
        self.G, self.shape = G, G.shape

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.G,)

    def _solve(self, X: Array, adjoint: bool) -> Array:
        raise NotImplementedError

    def _in_own_type(self, X: Array, adjoint: bool) -> Array:
        def solve(Z: Array) -> Array:
            # More than a PANEL would fall out of cache between supernodes.
            width = PANEL if Z.shape[1] >= PANEL else THIN_PANEL
            parts = [self._solve(panel, adjoint) for panel in panels(Z, width)]
            return np.hstack(parts) if parts[1:] else parts[0]

        if X.size == 0:
            return X
        return solve(X.astype(complex)) if self.G.dtype.kind == "c" else by_parts(solve, X)

    def apply(self, Y: Array) -> Array:
        return self._in_own_type(Y, adjoint=False)

    def apply_adjoint(self, X: Array) -> Array:
        return self._in_own_type(X, adjoint=True)


class SuperLU(_Engine):
    def __init__(self, G: sp.csc_array) -> None:
        super().__init__(G)
        order, ordering = np.arange(G.shape[0]), MINIMUM_DEGREE
        if hubs(G).any():
            order, ordering = elimination_order(G), "NATURAL"
            G = narrow(G[order][:, order])
        try:
            lu = splu(G, permc_spec=ordering, **SYMMETRIC)
        except RuntimeError as error:  # for a zero pivot, and for a failed allocation too
            raise (ArithmeticError if "singular" in str(error) else MemoryError)(error) from error
        pivots = lu.U.diagonal().real
        if not ((pivots > 0).all() and np.array_equal(lu.perm_r, lu.perm_c)):
            raise ArithmeticError("a pivot is not positive")
        self.order = order[np.argsort(lu.perm_c)]
        self.position = np.argsort(self.order)
        self.root_pivots, L = np.sqrt(pivots)[:, None], lu.L
        del lu
        # SuperLU's solves with a triangular matrix are far faster than spsolve_triangular.
        self.L = splu(L, permc_spec="NATURAL", **SYMMETRIC)

    def _solve(self, X: Array, adjoint: bool) -> Array:
        if adjoint:
            return self.L.solve(X[self.order]) / self.root_pivots
        return self.L.solve(X / self.root_pivots, "H")[self.position]


class Cholmod(_Engine):
    """CHOLMOD, as bundled in the wheels of cvxopt."""

    # cholmod_solve's codes for the systems L, Lᴴ, D and P.
    L, LH, D, P = 4, 5, 6, 7

    def __init__(self, G: sp.csc_array) -> None:
        from cvxopt import amd, cholmod, matrix, spmatrix

        super().__init__(G)
        # cvxopt takes time quadratic in the length of a column to build its matrix. With long
        # columns last, those of the lower triangle are short.
        counts = np.diff(G.indptr)
        order = np.argsort(counts // LONG_COLUMN, kind="stable")
        lower = sp.tril(G[order][:, order], format="coo")
        row, column = (matrix(index.astype(np.int64)) for index in (lower.row, lower.col))
        values = np.where(lower.row == lower.col, lower.data.real, lower.data)
        S = spmatrix(matrix(values), row, column, G.shape)
        below_hubs = counts[~hubs(G)].max() / len(counts) ** 0.5
        # Let CHOLMOD choose between its supernodal LLᴴ and its simplicial LDLᴴ, whose solves
        # are far faster on a thin factor. cvxopt has only global options.
        with _CHOLMOD_OPTIONS:
            saved = cholmod.options, amd.options
            cholmod.options = {"supernodal": 1, "nmethods": 1}
            amd.options = {"AMD_DENSE": min(below_hubs, AMD_DENSE)}
            try:
                self.factor = cholmod.symbolic(S, amd.order(S))
                cholmod.numeric(S, self.factor)
            finally:
                cholmod.options, amd.options = saved
        inverse_pivots = self._system(np.ones((len(order), 1), G.dtype), self.D).real
        if not (inverse_pivots > 0).all():
            raise ArithmeticError("a pivot is not positive")
        self.weights = np.sqrt(inverse_pivots)
        self.order = self._system(order[:, None].astype(G.dtype), self.P)[:, 0].real.astype(int)
        self.position = np.argsort(self.order)

    def _solve(self, X: Array, adjoint: bool) -> Array:
        if adjoint:
            return self.weights * self._system(X.take(self.order, axis=0), self.L)
        return self._system(self.weights * X, self.LH)[self.position]

    def _system(self, X: Array, system: int) -> Array:
        from cvxopt import cholmod, matrix

        B = matrix(np.asfortranarray(X))
        cholmod.solve(self.factor, B, sys=system)
        return np.asarray(B)
