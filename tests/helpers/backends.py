"""The table of backends that drives the suite. A new backend is one new row."""

from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from woodbury_iter import (
    AMG,
    LSMR,
    LSQR,
    DenseQR,
    IncompleteCholesky,
    Jacobi,
    Sketch,
    SparseCholesky,
    SparseQR,
)


class Textbook:
    """A user's own backend, with nothing but the two members of the protocol."""

    def __init__(self, A, rcond=None):
        self.A = A
        self.pinv = np.linalg.pinv(A.astype(np.result_type(A, float)), 100 * np.finfo(A.dtype).eps)

    def solve_gram(self, C):
        return self.pinv @ (self.pinv.conj().T @ C)


class Counting(LinearOperator):
    """A matrix-free view of ``A`` that counts its products."""

    def __init__(self, A):
        super().__init__(dtype=A.dtype, shape=A.shape)
        self.A, self.products = A, 0

    def _matvec(self, x):
        self.products += 1
        return self.A @ x

    def _rmatvec(self, y):
        self.products += 1
        return (self.A.T @ y.conj()).conj()


# Those that know the rank, because they have a factor or a sketch.
ROOTED = {
    "qr": DenseQR,
    "superlu": lambda A, **kw: SparseCholesky(sp.csr_array(A), engine="superlu", **kw),
    "sparse-qr": lambda A, **kw: SparseQR(sp.csr_array(A), **kw),
    "lsqr-sketch": lambda A, **kw: LSQR(sp.csr_array(A), **kw),
    "lsmr-dct": lambda A, **kw: LSMR(A, preconditioner=Sketch("dct"), **kw),
    "lsqr-gaussian-operator": lambda A, **kw: LSQR(
        Counting(A), preconditioner=Sketch("gaussian"), **kw
    ),
}
if find_spec("cvxopt"):
    ROOTED["cholmod"] = lambda A, **kw: SparseCholesky(sp.csr_array(A), engine="cholmod", **kw)
ROOTLESS = {
    "lsqr-plain": lambda A, **kw: LSQR(A, preconditioner=None, **kw),
    "lsmr-plain-operator": lambda A, **kw: LSMR(Counting(A), preconditioner=None, **kw),
    "lsmr-jacobi": lambda A, **kw: LSMR(sp.csr_array(A), preconditioner=Jacobi(), **kw),
    "lsqr-amg": lambda A, **kw: LSQR(sp.csr_array(A), preconditioner=AMG(), **kw),
    "lsqr-incomplete": lambda A, **kw: LSQR(
        sp.csr_array(A), preconditioner=IncompleteCholesky(), **kw
    ),
    "custom": Textbook,
}
BACKENDS = ROOTED | ROOTLESS
DIRECT = [name for name in ("qr", "superlu", "cholmod") if name in BACKENDS]
FACTORED = [*DIRECT, "sparse-qr"]


def paired(X):
    return X[::2] + 1j * X[1::2]


def unpaired(X):
    return np.stack([X.real, X.imag], axis=1).reshape(-1, *X.shape[1:])


def real_linear(name, A):
    """Return a backend like ``name`` for real unknowns, and pairs of rows as complex data."""
    F = paired(A)
    operator = LinearOperator(
        F.shape, lambda x: F @ x.real, lambda y: (F.conj().T @ y).real, dtype=F.dtype
    )
    preconditioner = "auto" if name in ROOTED else Jacobi() if "jacobi" in name else None
    return (LSMR if "lsmr" in name else LSQR)(operator, preconditioner=preconditioner)
