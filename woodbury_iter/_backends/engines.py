"""Sparse Cholesky engines. Each is the map ``Pᵀ L⁻ᴴ`` for ``P G Pᵀ = L Lᴴ``.

Both raise ArithmeticError if ``G`` is not positive definite. Neither library's factor
pickles, so an engine is pickled as ``G`` and factorised again.
"""

import threading
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .._linalg import PANEL, Array, by_parts, panels
from .._sparsity import MINIMUM_DEGREE, SYMMETRIC

# Columns are sorted by length in steps of this, which leaves a mesh in its own order.
LONG_COLUMN = 64

_CHOLMOD_OPTIONS = threading.Lock()


def has_cholmod() -> bool:
    return find_spec("cvxopt") is not None


class _Engine:
    def __init__(self, G: sp.csc_array) -> None:
        self.G, self.shape = G, G.shape

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.G,)

    def _solve(self, X: Array, adjoint: bool) -> Array:
        raise NotImplementedError

    def _in_own_type(self, X: Array, adjoint: bool) -> Array:
        if X.size == 0:
            return X
        if X.shape[1] > PANEL:  # more would fall out of cache between supernodes
            return np.hstack([self._in_own_type(panel, adjoint) for panel in panels(X)])
        if self.G.dtype.kind == "c":
            return self._solve(X.astype(complex), adjoint)
        return by_parts(lambda Z: self._solve(Z, adjoint), X)

    def apply(self, Y: Array) -> Array:
        return self._in_own_type(Y, adjoint=False)

    def apply_adjoint(self, X: Array) -> Array:
        return self._in_own_type(X, adjoint=True)


class SuperLU(_Engine):
    def __init__(self, G: sp.csc_array) -> None:
        super().__init__(G)
        try:
            lu = splu(G, permc_spec=MINIMUM_DEGREE, **SYMMETRIC)
        except RuntimeError as error:
            raise ArithmeticError(error) from error
        pivots = lu.U.diagonal().real
        if not ((pivots > 0).all() and np.array_equal(lu.perm_r, lu.perm_c)):
            raise ArithmeticError("a pivot is not positive")
        self.position, self.order = lu.perm_c.copy(), np.argsort(lu.perm_c)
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

    # cholmod_solve's codes for the systems L, Lᴴ, D, P and Pᵀ.
    L, LH, D, P, PT = 4, 5, 6, 7, 8

    def __init__(self, G: sp.csc_array) -> None:
        from cvxopt import cholmod, matrix, spmatrix

        super().__init__(G)
        # cvxopt takes time quadratic in the length of a column to build its matrix. With long
        # columns last, those of the lower triangle are short.
        self.order = np.argsort(np.diff(G.indptr) // LONG_COLUMN, kind="stable")
        self.position = np.argsort(self.order)
        lower = sp.tril(G[self.order][:, self.order], format="coo")
        row, column = (matrix(index.astype(np.int64)) for index in (lower.row, lower.col))
        values = np.where(lower.row == lower.col, lower.data.real, lower.data)
        S = spmatrix(matrix(values), row, column, G.shape)
        # Let CHOLMOD choose between its supernodal LLᴴ and its simplicial LDLᴴ, whose solves
        # are far faster on a thin factor. cvxopt has only global options.
        with _CHOLMOD_OPTIONS:
            saved, cholmod.options = cholmod.options, {"supernodal": 1}
            try:
                self.factor = cholmod.symbolic(S)
                cholmod.numeric(S, self.factor)
            finally:
                cholmod.options = saved
        inverse_pivots = self._systems(np.ones((G.shape[0], 1), G.dtype), self.D).real
        if not (inverse_pivots > 0).all():
            raise ArithmeticError("a pivot is not positive")
        self.weights = np.sqrt(inverse_pivots)

    def _solve(self, X: Array, adjoint: bool) -> Array:
        if adjoint:
            return self.weights * self._systems(X[self.order], self.P, self.L)
        return self._systems(self.weights * X, self.LH, self.PT)[self.position]

    def _systems(self, X: Array, *systems: int) -> Array:
        from cvxopt import cholmod, matrix

        B = matrix(np.asfortranarray(X))
        for system in systems:
            cholmod.solve(self.factor, B, sys=system)
        return np.asarray(B)
