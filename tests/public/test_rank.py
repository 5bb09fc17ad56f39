"""The true pseudoinverse, at any rank and in any shape."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

from woodbury_iter import (
    LSMR,
    LSQR,
    ConvergenceError,
    DenseQR,
    Jacobi,
    PseudoinverseUpdate,
    SparseCholesky,
    edits,
    factorize,
    lstsq,
)

from ..helpers import data
from ..helpers.backends import BACKENDS, ROOTED
from ..helpers.memory import allocating_under
from ..helpers.reference import H, Reference, conditioned, random, relative_error, with_spectrum

pytestmark = pytest.mark.thinned


def rank_changes(rng, m, n, complex_):
    """Yield a name, ``A``, ``U``, ``V`` and the rank after the update."""
    k = min(m, n)
    full = conditioned(rng, m, n, 10, complex_)
    short = with_spectrum(rng, m, n, np.geomspace(1, 0.1, k - 3), complex_)
    U, V = (random(rng, size, 3, complex_=complex_) / np.sqrt(size) for size in (m, n))
    Q, q = np.linalg.qr(H(full) @ U[:, :2])[0], np.linalg.qr(H(short) @ U[:, :1])[0]
    kept = np.arange(n) < k - 2
    yield "lowered", full, -full @ Q, Q, k - 2
    yield "lowered again", short, -short @ q, q, k - 4
    yield "kept", short, U, H(short) @ U, k - 3
    yield "raised", short, U[:, 0], V[:, 0], k - 2
    yield "repaired", short, U, V, k
    yield "zero columns", full * kept, U, V * kept[:, None], k - 2
    yield "from zero", 0 * full, U, V, 3


@pytest.mark.parametrize(
    ("m", "n", "complex_"), [(30, 8, False), (8, 8, True), (7, 15, True)], ids=str
)
@pytest.mark.parametrize("backend", BACKENDS)
def test_penrose_conditions(backend, m, n, complex_, rng):
    for name, A, U, V, rank in rank_changes(rng, m, n, complex_):
        M = A + U.reshape(m, -1) @ H(V.reshape(n, -1))
        P = PseudoinverseUpdate(BACKENDS[backend](A), U, V)
        assert P.rank == rank or (P.rank is None and backend not in ROOTED), name
        for X in P @ np.eye(m), H(P.H @ np.eye(n)):
            pairs = (M @ X @ M, M), (X @ M @ X, X), (H(M @ X), M @ X), (H(X @ M), X @ M)
            assert max(relative_error(*pair) for pair in pairs) < 1e-10, name


@pytest.mark.parametrize("backend", BACKENDS)
def test_zero_matrix(backend):
    P = PseudoinverseUpdate(BACKENDS[backend](np.zeros((5, 3))))
    assert np.array_equal(P @ np.ones(5), np.zeros(3))
    assert np.array_equal(P.H @ np.ones(3), np.zeros(5))
    assert P.rank == 0 or (P.rank is None and backend not in ROOTED)


@pytest.mark.parametrize(("m", "n", "k"), [(20, 6, 6), (20, 6, 4), (6, 14, 6), (6, 14, 3)])
@pytest.mark.parametrize("backend", [name for name in BACKENDS if name != "custom"])
def test_backend_applies_the_pseudoinverse_of_the_gram_matrix(backend, m, n, k, rng):
    A = with_spectrum(rng, m, n, np.geomspace(1, 0.1, k), True) * np.geomspace(1, 10, n)
    solver, pinv, C = BACKENDS[backend](A), np.linalg.pinv(A, 1e-10), random(rng, n, 2)
    for block in C, C[:, 0], C[:, :1]:
        expected = pinv @ H(pinv) @ block
        assert_allclose(solver.solve_gram(block), expected, atol=1e-9, rtol=0, strict=True)


@pytest.mark.parametrize("backend", BACKENDS)
def test_norm_is_least_in_the_users_units(backend, rng):
    a, other = random(rng, 2, 20)
    A, b = np.column_stack([a, 1024 * a, other]), a + other
    expected = np.array([1 / (1 + 1024**2), 1024 / (1 + 1024**2), 1])
    assert relative_error(lstsq(BACKENDS[backend](A), b).x, expected) < 1e-11


@pytest.mark.parametrize("backend", ROOTED)
def test_units_do_not_change_the_rank(backend, rng):
    A, units, b = random(rng, 40, 5), 10.0 ** np.arange(-20, 21, 10), random(rng, 40)
    solution = lstsq(BACKENDS[backend](A * units), b)
    assert solution.rank == 5
    assert_allclose(solution.x * units, np.linalg.lstsq(A, b)[0], rtol=1e-9)


@pytest.mark.parametrize("backend", ROOTED)
def test_rest_of_a_cancelled_column_is_not_signal(backend, rng):
    A, b = random(rng, 40, 5), random(rng, 40)
    U, V = -np.column_stack([0.3 * A[:, 0], 0.7 * A[:, 0]]), np.eye(5)[:, [0, 0]]
    assert (A + U @ V.T)[:, 0].any()
    solution = lstsq(BACKENDS[backend](A), b, U, V)
    assert solution.rank == 4
    assert relative_error(solution.x, np.r_[0, np.linalg.lstsq(A[:, 1:], b)[0]]) < 1e-12


@pytest.mark.parametrize(("rcond", "rank"), [(None, 8), (1e-8, 8), (1e-3, 6)])
@pytest.mark.parametrize("backend", ROOTED)
def test_rcond_cuts_singular_values_of_the_matrix_not_their_squares(backend, rcond, rank, rng):
    A = with_spectrum(rng, 60, 8, [1, 1, 0.5, 0.5, 0.1, 0.02, 1e-5, 1e-6])
    U, V, b = A @ random(rng, 8) / 10, A.T @ random(rng, 60) / 10, A @ random(rng, 8)
    solver = BACKENDS[backend](A, rcond=rcond)
    for P, updates in (
        (PseudoinverseUpdate(solver), []),
        (PseudoinverseUpdate(solver, U, V), [(U, V)]),
    ):
        reference = Reference(A, *updates, rcond=rcond)
        assert P.rank == reference.rank == rank
        assert relative_error(P @ b, reference.pinv @ b) < 1e-8


@pytest.mark.parametrize("backend", [DenseQR, SparseCholesky, LSQR])
def test_zero_rcond_on_a_singular_matrix_still_minimises_or_raises(backend, rng):
    A = random(rng, 30, 5)[:, [0, 0, 1]]
    b = A @ [1, 1, 1] + random(rng, 30)
    try:
        x = lstsq(backend(A, rcond=0), b).x
    except ConvergenceError:
        return
    assert np.linalg.norm(b - A @ x) < 1.2 * np.linalg.norm(b - A @ np.linalg.lstsq(A, b)[0])


@pytest.mark.parametrize("preconditioner", [None, Jacobi()], ids=["plain", "jacobi"])
@pytest.mark.filterwarnings("ignore:the preconditioner .Jacobi. was dropped")
def test_rcond_is_honoured_or_refused_without_a_factor(preconditioner, rng):
    A, b = with_spectrum(rng, 60, 8, [1] * 7 + [1e-6]), random(rng, 60)
    try:
        x = lstsq(LSQR(A, preconditioner=preconditioner, rcond=1e-3), b).x
    except ConvergenceError:
        return
    assert relative_error(x, Reference(A, rcond=1e-3).pinv @ b) < 1e-5


@pytest.mark.parametrize(("m", "n"), [(1, 1), (9, 1), (1, 9), (6, 6), (4, 9), (9, 4)])
@pytest.mark.parametrize("backend", BACKENDS)
def test_shapes_of_matrix_and_update(backend, m, n, rng):
    A, b, c = random(rng, m, n), random(rng, m), random(rng, n)
    solver = BACKENDS[backend](A)
    for r in 0, 1, n + 2:
        U, V = random(rng, m, r), random(rng, n, r)
        P, reference = PseudoinverseUpdate(solver, U, V), Reference(A, *[(U, V)] * (r > 0))
        assert P.shape == (n, m)
        reference.check(P @ b, b)
        reference.check(lstsq(solver, b, U, V).x, b)
        reference.check(P.H @ c, c, adjoint=True)


@pytest.mark.parametrize(
    ("name", "rank"), [("Maragal_1", 10), ("Maragal_2", 171), ("abb313", 128), ("lp_e226", 223)]
)
def test_real_singular_and_wide_matrices(name, rank, rng):
    A = data.matrix(name)
    m, n = A.shape
    b = data.rhs(name) if name.startswith("Maragal") else random(rng, m)
    U, V = random(rng, m, 2) / np.sqrt(m), random(rng, n, 2) / np.sqrt(n)
    before, after = (np.linalg.lstsq(M, b)[0] for M in (A.toarray(), A + U @ V.T))
    for backend in DenseQR, SparseCholesky, LSQR, LSMR:
        P = PseudoinverseUpdate(backend(A))
        Q = P.update(U, V)
        assert (P.rank, Q.rank) == (rank, min(rank + 2, m, n)), backend
        assert relative_error(P @ b, before) < 1e-9, backend
        assert relative_error(Q @ b, after) < 1e-9, backend


@pytest.mark.parametrize("backend", [DenseQR, SparseCholesky, LSQR])
def test_zeroing_rows_of_illc1033_lowers_its_rank(backend):
    A, b = data.matrix("illc1033"), data.rhs("illc1033")
    dense = A.toarray()
    rows = np.flatnonzero(dense[:, np.count_nonzero(dense, axis=0).argmin()])
    dense[rows] = 0
    expected, _, rank, _ = np.linalg.lstsq(dense, b)
    solution = lstsq(backend(A), b, -np.eye(len(b))[:, rows], A[rows].T)
    assert solution.rank == rank < 320
    assert relative_error(solution.x, expected) < 1e-8


def dummies(labels):
    levels, codes = np.unique(labels, return_inverse=True)
    return sp.eye_array(len(levels), format="csr")[codes]


def check_minimum_norm(A, b, x, N):
    """The normal equations and orthogonality to the null space ``N`` determine ``x``."""
    assert not (A @ N).any()
    assert np.linalg.norm(A.T @ (b - A @ x)) < 1e-11 * np.linalg.norm(A.T @ b)
    assert np.linalg.norm(np.linalg.qr(N)[0].T @ x) < 1e-10 * np.linalg.norm(x)


def test_student_and_lecturer_effects_stay_sparse():
    ratings = data.table("InstEval")
    students, lecturers, y = dummies(ratings["s"]), dummies(ratings["d"]), ratings["y"].to_numpy()
    A = sp.hstack([students, lecturers], format="csr")
    with allocating_under(8 * 4100**2):  # less than one dense Gram matrix
        solution = lstsq(SparseCholesky(A), y)
    assert solution.rank == 4099
    N = np.repeat([[1.0], [-1.0]], [students.shape[1], lecturers.shape[1]], axis=0)
    for x in solution.x, lstsq(A, y).x:
        check_minimum_norm(A, y, x, N)


@pytest.mark.parametrize("backend", [factorize, lambda A: LSMR(A, preconditioner=Jacobi())])
def test_football_ratings_sum_to_zero_in_each_league(backend):
    games = data.table("football_results")
    teams = dummies(np.concatenate([games["home_team"], games["away_team"]]).astype(str))
    A, margin = teams[: len(games)] - teams[len(games) :], games["home_score"] - games["away_score"]
    count, league = sp.csgraph.connected_components(A.T @ A)
    solution = lstsq(backend(A), margin)
    assert solution.rank in (A.shape[1] - count, None)
    check_minimum_norm(A, margin.to_numpy(), solution.x, np.eye(count)[league])


def test_filip_has_full_rank_by_default():
    assert PseudoinverseUpdate(data.nist("Filip").X).rank == 11


def digits(x, certified):
    """NIST's log relative error of the worst coefficient; they certify 15 digits."""
    return -np.log10(max(np.abs(x / certified - 1).max(), 1e-15))


def nist_digits(name, backend, seed=0):
    """Return the digits reached by an update of a perturbed matrix, and by scaled QR."""
    X, y, certified = data.nist(name)[:3]
    scales = np.linalg.norm(X, axis=0)
    Q, R = np.linalg.qr(X / scales)
    scratch = scipy.linalg.solve_triangular(R, Q.T @ y) / scales
    # Halving rows is exact, so the update restores the very matrix that was certified.
    U = np.eye(len(X))[:, np.random.default_rng(seed).choice(len(X), 2, replace=False)]
    V = X.T @ U / 2
    solution = lstsq(backend(X - U @ V.T), y, U, V)
    assert solution.rank == X.shape[1]
    return digits(solution.x, certified), digits(scratch, certified)


@pytest.mark.parametrize("name", data.NIST)
@pytest.mark.parametrize("backend", ["qr", "superlu", "lsqr-sketch"])
def test_nist_by_update_is_within_a_digit_of_qr(backend, name):
    ours, qr = nist_digits(name, BACKENDS[backend])
    assert ours >= qr - 1


@pytest.mark.parametrize("backend", ROOTED)
def test_filling_the_null_space_of_a_one_way_design(backend, rng):
    """A shifted Cholesky factor is huge along the null vector, and so is its rounding."""
    k = 119
    A = np.column_stack([np.ones(3 * k), np.vstack([np.eye(k)] * 3)])
    solver, x = ROOTED[backend](A), random(rng, k + 1)
    u, v = random(rng, 3 * k, 1), np.append(-1, np.ones(k))[:, None] / k**0.5
    P, reference, b = PseudoinverseUpdate(solver, u, v), Reference(A, (u, v)), A @ x + u @ v.T @ x
    reference.check(P @ b, b)
    reference.check(P.H @ x, x, adjoint=True)
    constrained = np.vstack([A, np.append(0, np.ones(k))])
    assert relative_error(edits.append_rows(solver, constrained[-1]) @ (constrained @ x), x) < 1e-12
    assert relative_error(lstsq(ROOTED[backend](constrained), constrained @ x).x, x) < 1e-12


@pytest.mark.parametrize("between", [0, 1e-3], ids=["null", "weak"])
def test_a_very_weak_direction_repaired_in_two_steps(between, rng):
    A = with_spectrum(rng, 400, 200, np.append(np.ones(199), 1e-12))
    left, _, right = np.linalg.svd(A, full_matrices=False)
    u, v, x = left[:, -1], right[-1], random(rng, 200)
    P = PseudoinverseUpdate(DenseQR(A), (between - 1e-12) * u, v).update(u, v)
    assert relative_error(P @ (A @ x + (between - 1e-12 + 1) * u * (v @ x)), x) < 1e-12
