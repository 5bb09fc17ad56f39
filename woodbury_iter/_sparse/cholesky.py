"""Sparse Cholesky engines. Each is the map ``Pᵀ L⁻ᴴ`` for ``P (G + shift) Pᵀ = L Lᴴ``.

Both raise ArithmeticError if ``G`` is not positive definite.
"""

import threading
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky, get_blas_funcs
from scipy.sparse.linalg import splu

from .._support.linalg import PANEL, Array, adjoint, by_parts, panels
from .analysis import Analysis
from .sparsity import SYMMETRIC, THIN, narrow
from .substitution import DenseTail, Triangular

# Wider solves wake the threads of SciPy's BLAS, which then spin and stall those of NumPy's.
# A few columns do not repay that.
THIN_PANEL = 3
# Columns with more entries than this in the dense block update it as dense panels of this width.
LONG_UPDATE, UPDATE_PANEL = 48, 256
# From this size on, SciPy's work in place on the dense block repays the waking of its threads.
IN_PLACE = 1200
# Up to this many flops for each column, the supernodes are too small for BLAS.
SIMPLICIAL_FLOPS = 4000

_CHOLMOD_OPTIONS = threading.Lock()


class Engine:
    """``pivots`` has the diagonal of ``L`` squared."""

    order: Array

    def __init__(self, G: sp.csr_array, shift: Array, analysis: Analysis) -> None:
        self.shape, self.order = G.shape, analysis.order
        self.pivots = self._factorize(G, shift, analysis)
        if not (self.pivots > 0).all():
            raise ArithmeticError("a pivot is not positive")
        self.position = np.argsort(self.order)

    def _factorize(self, G: sp.csr_array, shift: Array, analysis: Analysis) -> Array:
        """Factorise ``G`` with the shift, and return the pivots."""
        raise NotImplementedError

    def _solve(self, X: Array, is_adjoint: bool) -> Array:
        """Return ``L⁻ᴴX``, or for the adjoint ``L⁻¹X``."""
        raise NotImplementedError

    def matmat(self, Y: Array) -> Array:
        return self._solve(Y, is_adjoint=False)[self.position]

    def rmatmat(self, X: Array) -> Array:
        return self._solve(X[self.order], is_adjoint=True)


def natural_lu(M: Any, **options: Any) -> Any:
    try:
        lu = splu(narrow(sp.csc_array(M)), permc_spec="NATURAL", **SYMMETRIC, **options)
    except RuntimeError as error:  # for a zero pivot, and for a failed allocation too
        raise (ArithmeticError if "singular" in str(error) else MemoryError)(error) from error
    if not np.array_equal(lu.perm_r, np.arange(M.shape[0])):
        raise ArithmeticError("a pivot is zero")
    return lu


def _schur_complement(G: sp.csr_array, W: sp.csc_array) -> Array:
    """Return a dense matrix whose lower triangle is that of ``G − W Wᴴ``."""
    long = np.diff(W.indptr) > LONG_UPDATE
    short = W[:, ~long]
    S = (G - short @ adjoint(short) if short.nnz else G).toarray(order="C")
    herk = get_blas_funcs("herk" if S.dtype.kind == "c" else "syrk", (S,))
    for columns in panels(np.flatnonzero(long)[None], UPDATE_PANEL):
        panel = W[:, columns[0]].toarray(order="C")
        rows = np.flatnonzero(panel.any(axis=1))
        if 3 * len(rows) <= len(S):
            S[np.ix_(rows, rows)] -= panel[rows] @ adjoint(panel[rows])
        elif len(S) < IN_PLACE:
            S -= panel @ adjoint(panel)
        else:
            S = herk(-1.0, panel.T, beta=1.0, c=S.T, trans=2, overwrite_c=True).T
    return S


def _dense_cholesky(S: Array) -> Array:
    """Factorise from the lower triangle, which may be overwritten."""
    try:
        if len(S) < IN_PLACE:
            return np.linalg.cholesky(S)
        return cholesky(S.T, overwrite_a=True, check_finite=False).T
    except np.linalg.LinAlgError as error:
        raise ArithmeticError(error) from error


class SuperLU(Engine):
    """SuperLU for the sparse columns, and the far faster LAPACK for the trailing dense block.

    L = [ H₁  0 ] [ I  0 ]
        [ H₂  I ] [ 0  C ]
    """

    def _factorize(self, G: sp.csr_array, shift: Array, analysis: Analysis) -> Array:
        n, k = G.shape[0], len(analysis.head)
        G = G + sp.diags_array(shift, format="csr")
        G = G[self.order][:, self.order] if k else G
        pivots = np.ones(n)
        if k:
            # With unit columns in the dense block's place, L comes out as [L₁₁, 0; L₂₁, I].
            unit = sp.eye_array(n, n - k, k=-k, format="csc")
            thin = analysis.head.mean() < PANEL  # then supernodes only cost time
            options = THIN if thin else {}
            lu = natural_lu(
                sp.hstack([G[:, :k].tocsc(), unit], format="csc") if k < n else G, **options
            )
            pivots, L = lu.U.diagonal().real, sp.csc_array(lu.L)
            del lu
            if not (pivots > 0).all():
                return pivots
            L.data *= np.repeat(np.sqrt(pivots), np.diff(L.indptr))
        if 0 < k < n:
            S = _schur_complement(G[k:, k:], sp.csc_array(L[k:, :k]))
        else:
            S = np.eye(0) if k else G.toarray(order="C")
        S = _dense_cholesky(S)
        pivots[k:] = S.diagonal().real ** 2
        self.head = Triangular(L, is_lower=True) if k else None
        self.split, self.tail, self.dtype = k, DenseTail(S), G.dtype
        return pivots

    def _solve(self, X: Array, is_adjoint: bool) -> Array:
        X = (
            self.head.matmat(X)
            if self.head and is_adjoint
            else X.astype(np.result_type(X, self.dtype))
        )
        (self.tail.forward if is_adjoint else self.tail.backward)(X[self.split :])
        return self.head.rmatmat(X) if self.head and not is_adjoint else X


class Cholmod(Engine):
    """CHOLMOD, as bundled in the wheels of cvxopt. Its factor is pickled as the matrix."""

    # cholmod_solve's codes for the systems L, Lᴴ, D and P.
    L, LH, D, P = 4, 5, 6, 7

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.G, self.shift, self.analysis)

    def _factorize(self, G: sp.csr_array, shift: Array, analysis: Analysis) -> Array:
        from cvxopt import cholmod, matrix

        self.G, self.shift, self.analysis = G, shift, analysis
        by_length, S = analysis.layout.by_length, analysis.layout.filled(G, shift)
        # CHOLMOD may choose between its supernodal LLᴴ and its simplicial LDLᴴ, whose solves
        # are far faster on a thin factor. cvxopt has only global options.
        thin = np.mean(analysis.counts**2) <= SIMPLICIAL_FLOPS
        with _CHOLMOD_OPTIONS:
            saved, cholmod.options = cholmod.options, {"supernodal": int(not thin), "nmethods": 1}
            try:
                self.factor = cholmod.symbolic(
                    S, matrix(analysis.layout.position[self.order].astype(np.int64))
                )
                cholmod.numeric(S, self.factor)
            finally:
                cholmod.options = saved
        inverse_pivots = self._system(np.ones((len(by_length), 1), G.dtype), self.D).real
        self.weights = np.sqrt(np.abs(inverse_pivots))
        self.order = self._system(by_length[:, None].astype(G.dtype), self.P)[:, 0].real.astype(int)
        with suppress(ValueError):  # only the supernodal form has a diagonal other than 1
            return np.asarray(cholmod.diag(self.factor))[:, 0].real ** 2
        return 1 / inverse_pivots[:, 0]

    def _solve(self, X: Array, is_adjoint: bool) -> Array:
        def solve(Z: Array) -> Array:
            if is_adjoint:
                return self.weights * self._system(Z, self.L)
            return self._system(self.weights * Z, self.LH)

        def by_panels(Z: Array) -> Array:
            # More than a PANEL would fall out of cache between supernodes.
            width = PANEL if Z.shape[1] >= PANEL or self.analysis.tail else THIN_PANEL
            return np.hstack([solve(panel) for panel in panels(Z, width)])

        if X.size == 0:
            return X
        return by_panels(X.astype(complex)) if self.G.dtype.kind == "c" else by_parts(by_panels, X)

    def _system(self, X: Array, system: int) -> Array:
        from cvxopt import cholmod, matrix

        B = matrix(np.asfortranarray(X))
        cholmod.solve(self.factor, B, sys=system)
        return np.asarray(B)
