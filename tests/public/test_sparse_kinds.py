"""Small sparse problems from several fields, against LAPACK on the formed matrix."""

import numpy as np
import pytest
import scipy.sparse as sp

from woodbury_iter import PseudoinverseUpdate, SparseCholesky, edits, factorize, lstsq

from ..helpers.backends import DIRECT
from ..helpers.kinds import KINDS
from ..helpers.memory import allocating_under
from ..helpers.reference import H, Reference, random, relative_error
from ..helpers.sparse import gradient, scattered, update_for

pytestmark = pytest.mark.thinned

ENGINES = [name for name in DIRECT if name != "qr"]


def backends(A):
    return [factorize(A), *(SparseCholesky(A, engine=engine) for engine in ENGINES)]


def check(operators, reference, rng):
    """Check the promise and the rank, and what else describes the matrix to O(ε κ²)."""
    (m, n), dtype = reference.matrix.shape, operators[0].dtype
    b, c = (random(rng, size, complex_=dtype.kind == "c").astype(dtype) for size in (m, n))
    variances = np.sum(abs(reference.pinv) ** 2, axis=1)
    singular = np.linalg.svd(reference.matrix, compute_uv=False)
    logdet = 2 * np.log(singular).sum() if reference.rank == n else -np.inf
    # The cap keeps these checks meaningful where ε κ² promises no digit.
    tolerance = np.clip(30 * reference.eps * reference.kappa**2, 1e-11, 1e-3)
    for P in operators:
        solution = P.solve(b)
        verdict = reference.judge(solution.x, b)
        assert verdict.kept, verdict
        reference.check(P.H @ c, c, adjoint=True)
        assert solution.rank == P.rank == reference.rank
        assert relative_error(P.variances(), variances) < tolerance
        assert P.logdet() == pytest.approx(logdet, abs=n * tolerance)
        N = P.null_space()
        assert N.shape == (n, n - reference.rank)
        assert np.linalg.norm(reference.matrix @ N) < n * reference.eps * reference.s


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("change", ["none", "dense", "sparse", "rows", "columns"])
def test_before_and_after_a_change(kind, change, rng):
    A = KINDS[kind](rng, 100)
    M, (U, V) = A.toarray(), (X.astype(A.dtype) for X in update_for(rng, A, 2))
    if change == "none":
        operators, reference = [PseudoinverseUpdate(base) for base in backends(A)], Reference(M)
    elif change == "rows":
        operators = [edits.delete_rows(base, [0, 7, -1]) for base in backends(A)]
        reference = Reference(np.delete(M, [0, 7, -1], axis=0))
    elif change == "columns":
        operators = [edits.delete_columns(base, [1, 50]) for base in backends(A)]
        reference = Reference(np.delete(M, [1, 50], axis=1))
    else:
        if change == "sparse":
            U[5:], V[:-5] = 0, 0
        storage = sp.csr_array if change == "sparse" else np.asarray
        operators = [PseudoinverseUpdate(base, storage(U), storage(V)) for base in backends(A)]
        reference = Reference(M, (U, V))
    check(operators, reference, rng)


@pytest.mark.parametrize("kind", KINDS)
def test_damped_after_an_update(kind, rng):
    A, damp = KINDS[kind](rng, 100), 0.125
    (m, n), (U, V) = A.shape, (X.astype(A.dtype) for X in update_for(rng, A, 2))
    stacked = np.vstack([A.toarray(), damp * np.eye(n, dtype=A.dtype)])
    reference = Reference(stacked, (np.pad(U, [(0, n), (0, 0)]), V))
    b = random(rng, m).astype(A.dtype)
    for base in (A, *backends(A)):
        solution = lstsq(base, b, U, V, damp=damp)
        reference.check(solution.x, np.pad(b, (0, n)))
        assert solution.rank == n


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("weight", [2.0**20, 2.0**30])
@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("r", [0, 2])
def test_heavy_rows(engine, weight, free, r, rng):
    """All data are small integers times powers of two, so that ``x`` is the exact solution."""
    G = gradient(20)
    A = sp.diags_array(np.where(np.arange(G.shape[0]) % 9 == 0, weight, 1)) @ G
    A = sp.csr_array(A if free else sp.vstack([A, sp.eye_array(1, 400)]))
    U, V, x = (rng.integers(-4, 5, shape) / 4 for shape in [(A.shape[0], r), (400, r), 400])
    # With sums of zero, the constants stay null and x has no part along them.
    V, x = V - V[::-1], x - x[::-1]
    solution = lstsq(SparseCholesky(A, engine=engine), A @ x + U @ (H(V) @ x), U, V)
    error = relative_error(solution.x, x)
    assert solution.rank == 400 - free
    assert error < 30 * max(solution.error_estimate, 1e-13)
    assert error < 1000 * np.finfo(float).eps * weight


def test_the_bits_do_not_depend_on_the_threads_allowed(rng, monkeypatch):
    A = scattered(260_000, 300, 5)
    b, (U, V) = random(rng, A.shape[0]), update_for(rng, A, 2)
    assert A.nnz > 2**20
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    on_one_thread = lstsq(A, b, U, V).x
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    np.testing.assert_array_equal(lstsq(A, b, U, V).x, on_one_thread)


def test_the_rank_after_a_dense_update_needs_no_basis_of_the_null_space(rng):
    A = sp.kron(sp.eye_array(1000), np.array([[1.0, -1]] * 3), format="csr")
    u, v = (rng.standard_normal(size) / size**0.5 for size in A.shape)
    P = PseudoinverseUpdate(SparseCholesky(A), u, v)
    with allocating_under(16e6):  # the size of a basis
        assert P.rank == 1001
