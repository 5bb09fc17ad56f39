"""The operators inside SciPy, PyAMG and PyLops."""

from functools import cache

import numpy as np
import pyamg.krylov
import pytest
import scipy
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from numpy.linalg import pinv
from numpy.testing import assert_allclose

from woodbury_iter import PseudoinverseUpdate, edits

from ..helpers.backends import BACKENDS, DIRECT
from ..helpers.reference import H, conditioned, random, relative_error

pytestmark = pytest.mark.thinned

both_fields = pytest.mark.parametrize("complex_", [False, True], ids=["real", "complex"])
VIEWS = {
    "P": lambda P, M: (P, pinv(M)),
    "P.H": lambda P, M: (P.H, H(pinv(M))),
    "P.T": lambda P, M: (P.T, pinv(M).T),
    "matrix": lambda P, M: (P.matrix, M),
    "gram_inverse": lambda P, M: (P.gram_inverse, pinv(M) @ H(pinv(M))),
}


@cache
def updated(complex_, backend="qr", m=40, n=25):
    """Return an operator and the matrix that it inverts."""
    rng = np.random.default_rng(0)
    A = conditioned(rng, m, n, 10, complex_)
    U, V = (random(rng, size, 2, complex_=complex_) / np.sqrt(size) for size in (m, n))
    return PseudoinverseUpdate(BACKENDS[backend](A), U, V), A + U @ H(V)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture(params=[(view, field) for view in VIEWS for field in ("real", "complex")], ids=str)
def pair(request):
    view, field = request.param
    return VIEWS[view](*updated(field == "complex"))


def assert_same(result, expected):
    assert type(result) is np.ndarray
    assert (result.shape, result.dtype) == (expected.shape, expected.dtype)
    assert relative_error(result, expected) < 1e-11


@both_fields
def test_products(pair, complex_, rng):
    L, M = pair
    X, Y = (random(rng, size, 3, complex_=complex_) for size in M.shape[::-1])
    x, y = X[:, 0], Y[:, 0]
    assert isinstance(L, spla.LinearOperator)
    assert (L.shape, L.dtype) == (M.shape, M.dtype)
    for result in L @ x, L * x, L(x), L.dot(x), L.matvec(x), L @ x.tolist():
        assert_same(result, M @ x)
    for result in L @ X, L.matmat(X), L @ sp.csr_array(X):
        assert_same(result, M @ X)
    assert_same(L @ X[:, :1], M @ X[:, :1])
    assert_same(L.rmatvec(y), H(M) @ y)
    assert_same(L.rmatmat(Y), H(M) @ Y)
    assert_same(y @ L, y @ M)
    assert_same(Y.T @ L, Y.T @ M)
    assert_same(Y.T[:1] @ L, Y.T[:1] @ M)


def test_algebra(pair, rng):
    L, M = pair
    K = random(rng, *M.shape)
    other = spla.aslinearoperator(K)
    for combined, expected in (
        (L + other, M + K),
        (other - L, K - M),
        (-L, -M),
        (2j * L, 2j * M),
        (L * np.float64(3), 3 * M),
        (L / 4, M / 4),
        (L @ other.T, M @ K.T),
        (other.T @ L, K.T @ M),
        ((L.H @ L) ** 2, H(M) @ M @ H(M) @ M),
        (L.T.H, M.conj()),
        (L.H.T, M.conj()),
        (L.H.H, M),
        (L.T.T, M),
    ):
        x, Y = random(rng, expected.shape[1]), random(rng, expected.shape[0], 2, complex_=True)
        assert_same(combined @ x, expected @ x)
        assert_same(combined @ x[:, None], expected @ x[:, None])
        assert_same(combined.H @ Y, H(expected) @ Y)


def test_mismatches_are_refused(pair):
    L, M = pair
    for product in L.dot, L.matvec, L.rmatvec, lambda x: x @ L:
        with pytest.raises(ValueError, match=r"(?i)dimension|rows"):
            product(np.ones(sum(M.shape)))
    with pytest.raises(ValueError, match="Scalar"):
        L @ 2.0


@pytest.mark.skipif(
    np.lib.NumpyVersion(scipy.__version__) < "1.18.0", reason="batches came with SciPy 1.18"
)
def test_stacked_batches(pair, rng):
    L, M = pair
    X, Y = random(rng, 2, 3, M.shape[1], 4), random(rng, 2, M.shape[0], 4, complex_=True)
    for result in L @ X, L.matmat(X), (2 * L) @ X / 2:
        assert_same(result, M @ X)
    assert_same(L.rmatmat(Y), H(M) @ Y)
    assert_same(Y.mT @ L, Y.mT @ M)
    for vectors in X[0, 0].T, X.mT, X[0, 0].T[:1]:
        assert_same(L.matvec(vectors), vectors @ M.T)
    assert_same(L.rmatvec(Y.mT), Y.mT @ M.conj())


@both_fields
@pytest.mark.parametrize("backend", BACKENDS)
def test_pylops_dottest(backend, complex_):
    pylops = pytest.importorskip("pylops")
    P = updated(complex_, backend, 12, 5)[0]
    saved = np.random.get_state()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002  (dottest draws from the global generator)
    try:
        for L in P, P.T, P.matrix, P.gram_inverse, edits.center(edits.delete_columns(P, 0)):
            wrapped = pylops.aslinearoperator(L)
            assert pylops.utils.dottest(wrapped, rtol=1e-9, complexflag=3 * complex_)
    finally:
        np.random.set_state(saved)  # noqa: NPY002


def test_pylops_operator_as_the_matrix(rng):
    pylops = pytest.importorskip("pylops")
    A = pylops.VStack([pylops.FirstDerivative(30), 0.1 * pylops.Identity(30)])
    u, v, b = random(rng, 60), random(rng, 30), random(rng, 60)
    assert_same(PseudoinverseUpdate(A, u, v) @ b, pinv(A.todense() + np.outer(u, v)) @ b)


SOLVERS = {
    "cg": lambda A, b, **kw: spla.cg(A, b, rtol=1e-11, **kw),
    "minres": lambda A, b, **kw: spla.minres(A, b, rtol=1e-11, **kw),
    "gmres": lambda A, b, **kw: spla.gmres(
        A, b, rtol=1e-11, restart=40, callback_type="pr_norm", **kw
    ),
    "bicgstab": lambda A, b, **kw: spla.bicgstab(A, b, rtol=1e-11, **kw),
    "pyamg.cg": lambda A, b, **kw: pyamg.krylov.cg(A, b, tol=1e-11, maxiter=200, **kw),
    "pyamg.gmres": lambda A, b, **kw: pyamg.krylov.gmres(A, b, tol=1e-11, maxiter=len(b), **kw),
    "pyamg.fgmres": lambda A, b, **kw: pyamg.krylov.fgmres(A, b, tol=1e-11, maxiter=len(b), **kw),
    "pyamg.bicgstab": lambda A, b, **kw: pyamg.krylov.bicgstab(A, b, tol=1e-11, maxiter=200, **kw),
}
# SciPy's minres is for real matrices.
CASES = [
    (name, field) for name in SOLVERS for field in (False, True) if name != "minres" or not field
]


@pytest.mark.parametrize(("solver", "complex_"), CASES)
def test_as_the_matrix_of_a_solver(solver, complex_, rng):
    P, M = updated(complex_)
    b = random(rng, 25, complex_=complex_)
    x, _ = SOLVERS[solver](P.gram_inverse, b)
    assert relative_error(x, H(M) @ M @ b) < 1e-7


@pytest.mark.parametrize(("solver", "complex_"), CASES)
@pytest.mark.parametrize("backend", DIRECT)
def test_as_a_preconditioner(backend, solver, complex_, rng):
    A = sp.diags_array([-1, 2.01, -1], offsets=[-1, 0, 1], shape=(60, 60)).toarray()
    U, b = random(rng, 60, 3, complex_=complex_) / 8, random(rng, 60, complex_=complex_)
    V = U if solver.endswith(("cg", "minres")) else random(rng, 60, 3, complex_=complex_) / 8
    P, steps = PseudoinverseUpdate(BACKENDS[backend](A), U, V, refine=False), []
    x, info = SOLVERS[solver](P.matrix, b, M=P, callback=steps.append)
    assert info == 0
    assert len(steps) <= 3
    assert relative_error(x, np.linalg.solve(A + U @ H(V), b)) < 1e-9


@pytest.mark.parametrize("backend", DIRECT)
def test_gram_inverse_preconditions_the_normal_equations(backend, rng):
    P, M = updated(True, backend)
    P, c, steps = PseudoinverseUpdate(P, refine=False), random(rng, 25, complex_=True), []
    x, _ = SOLVERS["cg"](P.matrix.H @ P.matrix, c, M=P.gram_inverse, callback=steps.append)
    assert len(steps) <= 3
    assert relative_error(x, np.linalg.solve(H(M) @ M, c)) < 1e-10


@pytest.mark.parametrize("solver", [spla.lsqr, spla.lsmr])
def test_in_least_squares_solvers(pair, solver, rng):
    L, M = pair
    b, limit = random(rng, len(M)).astype(M.dtype), "iter_lim" if solver is spla.lsqr else "maxiter"
    x = solver(L, b, atol=1e-12, btol=1e-12, **{limit: 300})[0]
    assert relative_error(x, pinv(M) @ b) < 1e-7


def test_in_svds(pair):
    L, M = pair
    values = spla.svds(L, k=2, rng=0)[1]
    assert_allclose(np.sort(values), np.linalg.svd(M, compute_uv=False)[1::-1], rtol=1e-9)


@both_fields
def test_in_eigensolvers(complex_, rng):
    P, M = updated(complex_)
    least, X = np.linalg.eigvalsh(H(M) @ M)[:2], random(rng, 25, 2, complex_=complex_)
    gram, options = P.matrix.H @ P.matrix, {"k": 2, "v0": X[:, 0], "return_eigenvectors": False}
    for values in (
        1 / spla.eigsh(P.gram_inverse, **options),
        spla.eigsh(gram, sigma=0, OPinv=P.gram_inverse, **options),
        1 / spla.lobpcg(P @ P.H, X.copy(), maxiter=100)[0],
        spla.lobpcg(gram, X.copy(), M=P.gram_inverse, largest=False, maxiter=100)[0],
    ):
        assert_allclose(np.sort(values), least, rtol=1e-7)
