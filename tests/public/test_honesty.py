"""Small inputs on which a result or its error estimate can easily mislead."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import LinAlgWarning
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from woodbury_iter import (
    LSMR,
    LSQR,
    ConvergenceError,
    Jacobi,
    PseudoinverseUpdate,
    RecursiveLeastSquares,
    Sketch,
    edits,
    lstsq,
)

from ..helpers.backends import BACKENDS, DIRECT, ROOTED
from ..helpers.exact import Model
from ..helpers.judge import Judge, watched
from ..helpers.reference import conditioned, random, relative_error, with_spectrum

pytestmark = pytest.mark.thinned

STORED = [name for name in ROOTED if "operator" not in name]


def honest_solution(base, A, b, damp=0.0):
    """Solve, hold the result to the promise and to its own estimate, and return its error too."""
    judge = Judge(replace(Model.of(A, A.dtype), damp=damp))
    assert judge.decided
    found, said = watched(lambda: lstsq(base, b, damp=damp))
    judge.solution("x", found.x, b, said, found.error_estimate)
    exact = judge.truth.solve(np.pad(b, (0, len(judge.truth.system) - len(b))))
    return found, relative_error(found.x, exact)


@pytest.mark.parametrize("backend", ROOTED)
@pytest.mark.parametrize("shape", [(4, 3), (7, 5)])
def test_updates_beside_a_zero_column_and_another_null_vector(rng, backend, shape):
    m, n = shape
    for _ in range(8):
        M = rng.integers(-2, 3, shape).astype(float)
        M[:, 0], M[:, -1] = 0, M[:, 1]
        P = PseudoinverseUpdate(BACKENDS[backend](M))
        for _ in range(2):
            u, v = rng.integers(-2, 3, m), np.append(0, rng.integers(-2, 3, n - 1))
            P, M = P.update(u, v), M + np.outer(u, v)
        pinv = np.linalg.pinv(M, 1e-10)
        assert P.rank == np.linalg.matrix_rank(M, 1e-10)
        assert np.allclose(P.H @ np.ones(n), pinv.sum(axis=0), rtol=0, atol=1e-9)
        assert np.allclose(P.gram_inverse @ np.eye(n), pinv @ pinv.T, rtol=0, atol=1e-9)
        assert backend not in DIRECT or P.logdet() == -np.inf


@pytest.mark.parametrize("backend", ROOTED)
@pytest.mark.parametrize(("size", "penalty"), [(1e5, 1e-6), (1e7, 1e-3)])
def test_the_estimate_covers_two_large_equal_columns_under_a_penalty(rng, backend, size, penalty):
    for _ in range(5):
        X = random(rng, 25, 2)[:, [0, 0, 1]] * [size, size, 1]
        A, b = np.vstack([X, penalty * np.eye(3)]), np.pad(random(rng, 25), (0, 3))
        honest_solution(BACKENDS[backend](A), A, b)


@pytest.mark.parametrize("backend", [None, *ROOTED])
@pytest.mark.parametrize(("start", "step"), [(1e15, 0), (1.7e9, 60), (1.7e15, 6e7)])
def test_a_wide_ridge_with_a_timestamp_has_full_rank(rng, backend, start, step):
    A, b = random(rng, 4, 9), random(rng, 4)
    A[:, 0] = start + step * np.arange(4)
    found, error = honest_solution(BACKENDS[backend](A) if backend else A, A, b, damp=1.0)
    assert found.rank == 9
    assert error < 1e-6


@pytest.mark.parametrize("backend", DIRECT)
@pytest.mark.parametrize("shape", [(2, 5), (6, 11)])
@pytest.mark.parametrize("cond", [1e8, 1e11])
def test_the_inverse_factor_of_an_ill_conditioned_wide_matrix(rng, backend, shape, cond):
    A = conditioned(rng, *shape, cond)
    F = PseudoinverseUpdate(BACKENDS[backend](A)).inverse_factor @ np.eye(len(A))
    values = np.linalg.svd(A @ F, compute_uv=False)
    assert 0.5 < values[-1] <= values[0] < 2


def assert_as_from_scratch(P, M):
    G = M.T @ M
    assert np.linalg.cond(M) < 10
    assert np.allclose(P.gram_inverse @ G, np.eye(len(G)), rtol=0, atol=1e-11)
    assert abs(P.logdet() - np.linalg.slogdet(G)[1]) < 1e-11


@pytest.mark.parametrize("backend", DIRECT)
@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("size", [1e4, 1e7])
def test_an_outlier_row_leaves_no_trace(rng, backend, n, size):
    for _ in range(4):
        M = random(rng, 12, n)
        solver = BACKENDS[backend](np.vstack([M[:-1], size * random(rng, n)]))
        assert_as_from_scratch(edits.delete_rows(solver, -1), M[:-1])
        assert_as_from_scratch(edits.scale_rows(solver, -1, 0), M[:-1])
        assert_as_from_scratch(edits.replace_rows(solver, -1, M[-1]), M)


@pytest.mark.parametrize("backend", DIRECT)
@pytest.mark.parametrize("distance", [1e-7, 1e-13])
def test_a_nearly_dependent_column_leaves_no_trace(rng, backend, distance):
    for _ in range(8):
        M = random(rng, 10, 3)
        A = np.column_stack([M[:, :2], M[:, 0] + distance * random(rng, 10)])
        solver = BACKENDS[backend](A)
        assert_as_from_scratch(edits.replace_columns(solver, 2, M[:, 2]), M)
        assert_as_from_scratch(edits.delete_columns(solver, 2), M[:, :2])


@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(("n", "factors"), [(400, 5), (300, 2)])
def test_a_single_precision_covariance_keeps_its_rank(rng, store, n, factors):
    L, b = random(rng, n, factors).astype("f4"), random(rng, n).astype("f4")
    D = np.float32(1e-3) * np.eye(n, dtype="f4")
    M = D + L.astype(float) @ L.T
    P = PseudoinverseUpdate(store(D), L, L)
    found = watched(lambda: P.solve(b))[0]
    assert found.rank == n
    assert relative_error(found.x, np.linalg.solve(M, b)) < 1e-2
    assert abs(P.logdet() / 2 - np.linalg.slogdet(M)[1]) < 1


@pytest.mark.parametrize("backend", [None, *STORED])
@pytest.mark.parametrize(("offset", "span"), [(47.0, 1e-3), (2020.0, 0.03)])
def test_a_single_precision_line_far_from_the_origin_keeps_its_slope(rng, backend, offset, span):
    t = (offset + span * rng.random(300)).astype("f4")
    shifted = t.astype(float) - offset
    y = (shifted / span + 0.01 * random(rng, 300)).astype("f4")
    A = np.column_stack([np.ones_like(t), t])
    found = watched(lambda: lstsq(BACKENDS[backend](A) if backend else A, y))[0]
    assert found.rank == 2
    assert found.x[1] == pytest.approx(np.polyfit(shifted, y.astype(float), 1)[0], rel=1e-2)


@pytest.mark.parametrize("shape", [(12, 5), (5, 12)])
def test_damping_gives_single_precision_data_full_rank(rng, shape):
    A, b = with_spectrum(rng, *shape, [1e3, 1e2]).astype("f4"), random(rng, shape[0]).astype("f4")
    found, _ = honest_solution(A, A, b, damp=1e-4)
    assert found.rank == shape[1]


def test_the_single_precision_cut_warns_only_where_there_is_no_gap(rng):
    b = random(rng, 80).astype("f4")
    with pytest.warns(LinAlgWarning) as seen:
        lstsq(conditioned(rng, 80, 40, 1e10).astype("f4"), b)
    assert any("no gap" in str(each.message) for each in seen)
    assert lstsq(with_spectrum(rng, 80, 40, np.ones(25)).astype("f4"), b).rank == 25


def inexact_operator(A, fault):
    """Return an operator of dtype float64 that is ``A`` to about seven digits."""
    single = A.astype("f4")
    if fault == "single precision":
        products = (lambda x: single @ x.astype("f4")), (lambda y: single.T @ y.astype("f4"))
    else:
        products = (lambda x: A @ x), (lambda y: single.T @ y)
    return LinearOperator(A.shape, *products, dtype=float)


@pytest.mark.parametrize("fault", ["single precision", "unmatched adjoint"])
@pytest.mark.parametrize("shape", [(60, 20), (500, 250)])
def test_an_inexact_operator_serves_for_the_tolerance_that_it_can_meet(rng, fault, shape):
    A, b = conditioned(rng, *shape, 10), random(rng, shape[0])
    found = lstsq(inexact_operator(A, fault), b, rtol=1e-4)
    exact = np.linalg.lstsq(A, b)[0]
    assert relative_error(found.x, exact) < min(1e-4, 30 * found.error_estimate)
    try:
        found = lstsq(inexact_operator(A, fault), b)
    except ValueError as refusal:  # which a ConvergenceError is too
        assert "rtol" in str(refusal)
    else:
        assert relative_error(found.x, exact) < 30 * found.error_estimate


@pytest.mark.parametrize("krylov", [LSQR, LSMR])
@pytest.mark.parametrize("store", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("preconditioner", [Sketch(), Jacobi(), None])
def test_a_damped_problem_may_lose_all_its_rows(rng, krylov, store, preconditioner):
    A, row = random(rng, 3, 140), random(rng, 1, 140)
    P = PseudoinverseUpdate(krylov(store(A), preconditioner=preconditioner), damp=2.0)
    empty = edits.delete_rows(P, slice(None))
    assert np.array_equal(empty @ np.zeros(0), np.zeros(140))
    assert np.allclose(edits.append_rows(empty, row) @ [1.0], row[0] / (row @ row.T + 4))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("level", [1e-9, 1e-7])
def test_light_unequal_damping_decides_between_equal_columns(rng, backend, level):
    A = random(rng, 8, 3)[:, [0, 1, 2, 2]]
    damp = level * np.array([1.0, 1, 1, 3])
    honest_solution(BACKENDS[backend](A), A, random(rng, 8), damp)


def test_a_large_sparse_matrix_is_not_left_to_an_iteration_that_misses_its_damping(rng):
    A = sp.random_array((60_000, 2000), density=3 / 2000, rng=rng, format="csc")
    A, b = sp.hstack([A, A[:, :1]], format="csr"), random(rng, 60_000)
    x = watched(lambda: lstsq(A, b, damp=np.append(np.full(2000, 1e-8), 3e-8)))[0].x
    assert x[0] / x[-1] == pytest.approx(9, rel=1e-6)


def test_an_operator_too_large_for_qr_warns_of_damping_that_it_misses(rng):
    A = sp.vstack([sp.eye_array(6000)] * 2, format="csc")
    A, b = aslinearoperator(sp.hstack([A, A[:, :1]])), 1e-2 * random(rng, 12_000)
    b[[0, 6000]] = 1, 2
    with pytest.warns(LinAlgWarning, match="no digit"):
        lstsq(LSQR(A, preconditioner=None), b, damp=np.append(np.full(6000, 1e-9), 3e-9))


@pytest.mark.parametrize("backend", STORED)
def test_equal_columns_beside_a_tiny_one_are_no_cause_for_a_warning(rng, backend):
    Z, b = random(rng, 9, 3), random(rng, 9)
    A, c = Z[:, [0, 0, 1, 2]] * [2.0**30, 2.0**30, 1, 2.0**-30], np.linalg.lstsq(Z, b)[0]
    exact = np.array([c[0] / 2**31, c[0] / 2**31, c[1], c[2] * 2**30])
    found, said = watched(lambda: lstsq(BACKENDS[backend](A), b))
    assert bool(said) == (relative_error(found.x, exact) > 1e-6)


@pytest.mark.filterwarnings("ignore:the preconditioner")
@pytest.mark.parametrize("backend", ["qr", "superlu", "lsqr-amg"])
def test_damping_in_proportion_to_unequal_columns_of_a_wide_matrix(rng, backend):
    pattern = np.arange(30)[:, None] % 4 == np.arange(60) % 4
    A = random(rng, 30, 60) * pattern * 10 ** rng.uniform(0, 16, 60)
    damp, b = 1e-10 * np.linalg.norm(A, axis=0), A @ random(rng, 60)
    assert honest_solution(BACKENDS[backend](A), A, b, damp)[1] < 1e-2


@pytest.mark.parametrize("backend", DIRECT)
def test_a_zero_row_leaves_a_wide_damped_matrix_its_rank_and_determinant(backend):
    A = np.array([[3e15, 4e15, 12e15], [0, 0, 0]])
    P = PseudoinverseUpdate(BACKENDS[backend](A), damp=2.0)
    assert P.rank == 3
    assert P.logdet() == pytest.approx(2 * np.log(13e15 * 2 * 2), rel=1e-13)


@pytest.mark.parametrize("size", [1e-25, 1e25])
def test_variances_outside_the_range_of_single_precision_are_refused(size):
    with pytest.raises(ConvergenceError, match="overflows or underflows float32"):
        PseudoinverseUpdate(np.float32(size) * np.eye(3, 2, dtype="float32")).variances()


def test_rows_of_zeros_add_to_a_streams_residual_but_not_to_its_error(rng):
    a, noise = np.array([0.125, 2e-4, 16384]), random(rng, 100)
    stream = RecursiveLeastSquares(3, damp=2e-10)
    stream.add(np.vstack([np.zeros((100, 3)), a]), np.append(noise, 1))
    assert relative_error(stream.solve().x, a / (a @ a)) < 1e-9
    assert stream.residual_norm == pytest.approx(np.linalg.norm(noise), rel=1e-13)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_damped_adjoint_is_judged_by_the_entries_that_it_returns(rng, backend):
    L, c = random(rng, 200, 20), random(rng, 21)
    P = PseudoinverseUpdate(BACKENDS[backend](np.column_stack([L, L[:, 0]])), damp=1e-11)
    exact = np.linalg.pinv(L).T @ np.append((c[0] + c[20]) / 2, c[1:20])
    y, said = watched(lambda: P.H @ c)
    assert said or relative_error(y, exact) < 1e-4


@pytest.mark.parametrize("backend", ROOTED)
@pytest.mark.parametrize("seed", range(3))
def test_the_adjoint_for_a_repeated_timestamp_is_right_or_warns(backend, seed):
    t = np.round(1.7e9 + np.random.default_rng(seed).uniform(0, 1e5, 50))
    A, centered = np.column_stack([np.ones(50), t, t]), t - t.mean()
    y, said = watched(lambda: PseudoinverseUpdate(BACKENDS[backend](A)).H @ [0, 0, 1])
    assert said or relative_error(y, centered / (centered @ centered) / 2) < 1e-4


@pytest.mark.parametrize("backend", BACKENDS)
def test_heavy_damping_does_not_round_the_solution_to_zero(rng, backend):
    A, b = random(rng, 30, 5), random(rng, 30)
    found, said = watched(lambda: lstsq(BACKENDS[backend](A), b, damp=1e20))
    error = relative_error(found.x, A.T @ b / 1e40)
    assert error < 0.5
    assert said or error <= 30 * found.error_estimate


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("rtol", [1e-1, 1e-2, 1e-4])
def test_a_loose_tolerance_does_not_end_an_iteration_before_it_meets_a_small_value(
    rng, plain, rtol
):
    for _ in range(3):
        X = random(rng, 600, 148) * (rng.random((600, 148)) < 0.05)
        A = sp.csr_array(np.column_stack([np.ones(600), rng.integers(2015, 2025, 600), X]))
        exact = 5 + random(rng, 150)
        found = lstsq(LSQR(A, preconditioner=None) if plain else A, A @ exact, rtol=rtol)
        assert relative_error(found.x, exact) <= min(rtol, 30 * found.error_estimate)


@pytest.mark.parametrize("backend", DIRECT)
def test_zero_columns_do_not_hide_what_outlier_rows_did_to_a_null_vector(rng, backend):
    for _ in range(6):
        dummies = np.eye(60)[rng.integers(55, size=200)]
        M = np.column_stack([np.ones(200), dummies, rng.lognormal(0, 0.5, 200)])
        b, units = random(rng, 200), np.append(np.ones(61), 2**16)
        exact, M = np.linalg.lstsq(M, b, rcond=1e-10)[0] / units, M * units
        solver = BACKENDS[backend](np.vstack([2**40 * M[:2], M]))
        found = edits.delete_rows(solver, [0, 1]).solve(b)
        assert relative_error(found.x, exact) <= 30 * max(found.error_estimate, 1e-13)


@pytest.mark.parametrize("kind", [int, float])
def test_a_row_in_double_precision_leaves_a_window_of_single_ones_without_a_trace(rng, kind):
    t = random(rng, 60)
    A, b = np.column_stack([t, t / 3]).astype("f4"), random(rng, 60).astype("f4")
    stream = RecursiveLeastSquares(2, window=20)
    stream.add(np.array([3, 1], kind), 0)
    for seen, (row, value) in enumerate(zip(A, b, strict=True), 1):
        stream.add(row, value)
        assert seen < 5 or watched(stream.solve)[0].rank == (2 if seen < 20 else 1)


def test_an_unmatched_adjoint_is_named_if_the_iteration_does_not_converge(rng):
    def blur(x):
        return gaussian_filter(x.reshape(24, 24), 1, mode="nearest").ravel()

    solver = LSQR(LinearOperator((576, 576), blur, blur, dtype=float), maxiter=50)
    with pytest.raises(ConvergenceError, match="rmatvec"):
        lstsq(solver, blur(rng.random(576)), damp=0.03, rtol=0.1)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("backend", DIRECT)
@pytest.mark.parametrize("size", [1e200, 1e300, 1e-320])
def test_a_new_column_near_the_end_of_the_range_counts_in_the_rank(rng, backend, size):
    solver = BACKENDS[backend](random(rng, 8, 3))
    assert edits.replace_columns(solver, 0, np.full(8, size)).rank == 3


def test_the_norm_of_a_sparse_column_may_underflow_where_the_user_traps_that():
    A = sp.csr_array([[1.0, 0], [1e-200, 1], [0, 1]])
    with np.errstate(all="raise"):
        assert PseudoinverseUpdate(A).rank == 2
