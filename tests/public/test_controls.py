"""Guesses, monitors, a look at the preconditioner, determinants, ``like`` and progress bars."""

import pickle
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import LinAlgWarning, null_space
from scipy.sparse.linalg import lsqr

from woodbury_iter import (
    LSMR,
    LSQR,
    ConvergenceError,
    DenseQR,
    PseudoinverseUpdate,
    Sketch,
    SparseCholesky,
    factorize,
    lstsq,
    progress,
    regression,
)

from ..helpers.backends import (
    BACKENDS,
    DIRECT,
    FACTORED,
    ROOTED,
    Counting,
    Textbook,
    paired,
    real_linear,
)
from ..helpers.reference import H, conditioned, random, relative_error
from ..helpers.sparse import gradient, scattered, update_for
from .test_damping import KINDS, SHAPES, damping, inverse, matrix, stacked
from .test_out_of_core import EDITS, mapped

pytestmark = pytest.mark.thinned


def stop(record):
    raise StopIteration


@pytest.mark.parametrize("damp", [0, 0.5])
@pytest.mark.parametrize("shape", ["tall", "deficient", "flat"])
@pytest.mark.parametrize("name", KINDS)
def test_a_guess_never_changes_the_solution(name, shape, damp, rng):
    A = matrix(rng, shape, shape == "deficient")
    (m, n), P = A.shape, PseudoinverseUpdate(BACKENDS[name](A), damp=damp)
    b = random(rng, m)
    x, null, noise = inverse(A, damp) @ b, null_space(A, 1e-10).sum(axis=1), random(rng, n)
    guesses = [x, x + null, x + 1e12 * null, x + 1e-3j * noise, 1e15 * noise, 1e300 * noise, 0 * x]
    X = P.solve(np.column_stack([b] * len(guesses)), x0=np.column_stack(guesses)).x
    assert X.dtype == A.dtype
    assert max(relative_error(column, x) for column in X.T) < 1e-11
    assert not P.solve(0 * b, x0=noise).x.any()


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("damp", [0, 0.01])
@pytest.mark.parametrize("backend", [LSQR, LSMR])
def test_an_exact_guess_saves_iterations(backend, damp, complex_, rng):
    A, b = conditioned(rng, 1000, 40, 1e3), random(rng, 1000)
    solver, (U, V) = backend(A, preconditioner=Sketch()), update_for(rng, A, 2, complex_)
    cold = lstsq(solver, b, U, V, damp=damp)
    warm = lstsq(solver, b, U, V, damp=damp, x0=cold.x)
    assert warm.iterations <= cold.iterations / 4
    assert relative_error(warm.x, cold.x) < 1e-10


@pytest.mark.parametrize("damp", [0, 0.5])
@pytest.mark.parametrize("shape", ["deficient", "wide"])
@pytest.mark.parametrize("name", KINDS)
def test_a_monitor_sees_true_norms_and_can_stop(name, shape, damp, rng):
    A = matrix(rng, shape, shape == "wide")
    P, b, seen = PseudoinverseUpdate(BACKENDS[name](A), damp=damp), random(rng, len(A)), []
    solution, S = P.solve(b, monitor=seen.append), stacked(A, damp)
    assert solution.converged
    assert solution.method
    assert [record.iteration for record in seen] == list(range(1, len(seen) + 1))
    assert relative_error(seen[-1].x, solution.x) < 1e-10
    for record in seen:
        r = np.r_[b, np.zeros(A.shape[1])] - S @ record.x
        assert record.residual_norm == pytest.approx(np.linalg.norm(r), abs=1e-12)
        assert record.gradient_norm == pytest.approx(np.linalg.norm(H(S) @ r), abs=1e-12)
    stopped = P.solve(b, monitor=stop)
    assert (stopped.converged, stopped.iterations) == (False, 1)
    np.testing.assert_allclose(stopped.x, seen[0].x)
    assert pickle.loads(pickle.dumps(stopped)).method == solution.method


@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
def test_a_monitor_of_several_columns_works_in_the_users_units(size, rng):
    A, B, seen = matrix(rng, "tall"), random(rng, 70, 2), []
    lstsq(LSQR(A, preconditioner=None), size * B, monitor=seen.append)
    R = B - A @ (seen[0].x / size)
    np.testing.assert_allclose(seen[0].residual_norm / size, np.linalg.norm(R, axis=0))
    np.testing.assert_allclose(seen[0].gradient_norm / size, np.linalg.norm(A.T @ R, axis=0))


def test_stopping_early_gives_the_iterate_of_scipy(rng):
    A, b = conditioned(rng, 60, 30, 100), random(rng, 60)
    solver = LSQR(A, preconditioner=None)
    solution = lstsq(solver, b, damp=0.1, monitor=lambda at: at.iteration == 5 and stop(at))
    assert relative_error(solution.x, lsqr(A, b, damp=0.1, iter_lim=5)[0]) < 1e-10


def test_a_monitor_cannot_spoil_a_solve_and_its_errors_pass(rng):
    A, b = matrix(rng, "tall"), random(rng, 70)
    P = PseudoinverseUpdate(LSQR(A))
    np.testing.assert_array_equal(P.solve(b, monitor=lambda at: at.x.fill(np.nan)).x, P @ b)
    with pytest.raises(ZeroDivisionError):
        P.solve(b, monitor=lambda at: 1 / 0)


def test_the_method_is_named(rng):
    A, b = conditioned(rng, 200, 20, 1e3), random(rng, 200)
    assert "QR" in lstsq(A, b).method
    assert "Cholesky" in lstsq(SparseCholesky(A), b).method
    assert lstsq(LSMR(A, preconditioner=Sketch()), b).method == "LSMR with Sketch"
    with pytest.warns(LinAlgWarning, match="dropped"):
        assert "fallback" in lstsq(LSQR(A, preconditioner=-np.eye(20)), b).method
    with pytest.raises(ConvergenceError) as caught:
        lstsq(LSQR(A, preconditioner=None, maxiter=2), b)
    assert not caught.value.solution.converged


@pytest.mark.parametrize("kind", [None, "scalar", "vector"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", ["qr", "superlu", "lsqr-sketch"])
def test_inverse_factor_and_preconditioner(name, shape, kind, rng):
    A = matrix(rng, shape, kind != "scalar")
    (m, n), (U, V) = A.shape, update_for(rng, A, 1)
    damp, b = damping(kind, n) if kind else 0, np.r_[random(rng, m), np.zeros(n)]
    P, S = PseudoinverseUpdate(ROOTED[name](A), U, V, damp=damp), stacked(A + U @ V.T, damp)
    F, M = pickle.loads(pickle.dumps(P.inverse_factor)), P.preconditioner @ np.eye(n)
    assert F.shape == (n, P.rank)
    dense = F @ np.eye(P.rank)
    assert relative_error(F.H @ np.eye(n), H(dense)) < 1e-12
    assert relative_error(H(M), M) < 1e-12
    slack = 1e-9 if name in DIRECT else 2
    assert np.abs(np.linalg.svd(S @ dense, compute_uv=False) - 1).max() < slack
    assert relative_error(M, np.linalg.pinv(H(S) @ S, 1e-12)) < slack
    y = lsqr(sp.linalg.aslinearoperator(S) @ F, b, atol=1e-14, btol=1e-14, iter_lim=50)[0]
    assert relative_error(F @ y, P @ b[:m]) < 1e-9


@pytest.mark.parametrize("damp", [0, 0.5])
@pytest.mark.parametrize("shape", ["tall", "wide"])
@pytest.mark.parametrize("name", [name for name in BACKENDS if name not in ROOTED])
def test_the_preconditioner_without_a_factor(name, shape, damp, rng):
    A = matrix(rng, shape)
    P = PseudoinverseUpdate(BACKENDS[name](A), *update_for(rng, A, 1), damp=damp)
    if "plain" in name or (name != "custom" and shape == "wide" and damp):  # that one is m×m
        assert P.preconditioner is P.inverse_factor is None
        return
    M = P.preconditioner @ np.eye(A.shape[1])
    assert relative_error(M.T, M) < 1e-10
    assert np.linalg.eigvalsh(M)[0] > -1e-10


def test_controls_of_a_real_linear_operator(rng):
    A, b, seen = matrix(rng, "tall"), random(rng, 70), []
    P, x = PseudoinverseUpdate(real_linear("qr", A)), np.linalg.lstsq(A, b)[0]
    assert relative_error(P.solve(paired(b), x0=x / 2, monitor=seen.append).x, x) < 1e-11
    assert seen[-1].residual_norm == pytest.approx(np.linalg.norm(b - A @ x))
    F = P.inverse_factor @ np.eye(6)
    assert relative_error(P.preconditioner @ np.eye(6), F @ H(F)) < 1e-12


@pytest.mark.parametrize("complex_", [False, True])
def test_a_function_as_preconditioner(complex_, rng):
    A, B = conditioned(rng, 60, 20, 100, complex_), random(rng, 60, 2, complex_=True)
    M, shapes = np.linalg.inv(H(A) @ A), set()
    solver = LSQR(Counting(A), preconditioner=lambda c: shapes.add(c.shape) or M @ c)
    solution = lstsq(solver, B)
    assert relative_error(solution.x, np.linalg.lstsq(A, B)[0]) < 1e-10
    assert solution.iterations <= 6
    assert shapes == {(20,)}


def logdet(A, damp=0):
    S = stacked(A, damp)
    return np.linalg.slogdet(H(S) @ S)[1] if np.linalg.matrix_rank(S) == A.shape[1] else -np.inf


@pytest.mark.parametrize("kind", [None, "scalar", "vector", "zeros"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", DIRECT)
def test_logdet_through_updates(name, shape, kind, rng):
    A = 7 * matrix(rng, shape, kind == "scalar")
    damp = damping(kind, A.shape[1]) if kind else 0
    P = PseudoinverseUpdate(BACKENDS[name](A), damp=damp)
    for _ in range(4):
        assert P.logdet() == pytest.approx(logdet(A, damp), abs=1e-8)
        U, V = update_for(rng, A, 1, kind == "scalar")
        P, A = P.update(U, V), A + U @ H(V)


@pytest.mark.parametrize(("n", "damp"), [(5, 0), (5, 0.5), (70, 0.5)])
@pytest.mark.parametrize("name", DIRECT)
def test_logdet_through_edits(name, n, damp, rng):
    A = random(rng, 50, n, complex_=True)
    P = PseudoinverseUpdate(BACKENDS[name](A), damp=damp)
    for edit, (apply, formed) in EDITS.items():
        assert apply(P, A).logdet() == pytest.approx(logdet(formed(A), damp), abs=1e-8), edit


def test_logdet_of_a_sparse_matrix_that_is_solved_by_iteration():
    A = scattered(3000, 600, 6)
    expected = np.linalg.slogdet((A.T @ A).toarray() + np.eye(600))[1]
    assert PseudoinverseUpdate(A, damp=1).logdet() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("name", [name for name in BACKENDS if name not in FACTORED])
def test_logdet_needs_a_factor(name, rng):
    with pytest.raises(TypeError, match="needs a factor"):
        PseudoinverseUpdate(BACKENDS[name](matrix(rng, "tall"))).logdet()


@pytest.mark.parametrize("name", BACKENDS)
def test_like_keeps_the_backend_only_for_the_same_pattern(name, rng):
    A, b = matrix(rng, "tall"), random(rng, 70)
    like = BACKENDS[name](A)
    wrap = np.asarray if isinstance(like.A, np.ndarray) else type(like.A)
    for new in A * rng.uniform(1, 2, A.shape), A + 1j * A[::-1], np.tril(A), A[:, 1:]:
        solver = factorize(wrap(new), like=like)
        assert relative_error(lstsq(solver, b).x, np.linalg.lstsq(new, b)[0]) < 1e-10
        if new.all() and new.shape == A.shape:
            assert type(solver) is (DenseQR if isinstance(like, Textbook) else type(like))


def test_like_keeps_a_given_preconditioner_unless_it_is_complex_for_a_real_matrix(rng):
    A, b = matrix(rng, "tall", True), random(rng, 70)
    like = LSQR(A, preconditioner=np.linalg.inv(H(A) @ A))
    assert "given" in lstsq(factorize(2 * A, like=like), b).method
    x = lstsq(factorize(A.real, like=like), b).x
    assert relative_error(x, np.linalg.lstsq(A.real, b)[0]) < 1e-11


def test_like_keeps_no_chain_of_earlier_matrices(rng):
    A = gradient(8)
    solver = factorize(A)
    sizes = [len(pickle.dumps(solver := factorize(k * A, like=solver))) for k in range(1, 6)]
    assert sizes[-1] < 1.1 * sizes[0]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("x0", x0) for x0 in ([1], [1, np.nan], [1, np.inf], np.ones((2, 2)), 1.0, ["a", "b"])),
        ("monitor", 3),
        ("monitor", []),
    ],
)
def test_bad_controls_are_refused_by_name(name, value):
    with pytest.raises((TypeError, ValueError), match=f"^{name} "):
        lstsq(np.eye(2), [1, 2], **{name: value})
    with pytest.raises((TypeError, ValueError), match=f"^{name} "):
        PseudoinverseUpdate(np.eye(2)).solve([1, 2], **{name: value})


def test_a_bad_like_or_function_is_refused_by_name():
    with pytest.raises(TypeError, match=r"^like "):
        factorize(np.eye(2), like=np.eye(2))
    for function in lambda c: c[1:], lambda c: None, lambda c: 1.0, lambda c: 1j * c:
        with pytest.raises((TypeError, ValueError), match=r"^preconditioner"):
            LSQR(np.eye(3), preconditioner=function)


def scale_delay(monkeypatch, factor):
    """Make tqdm wait this many times as long as it is asked to before it shows a bar."""
    tqdm = pytest.importorskip("tqdm").tqdm
    monkeypatch.setattr(
        "tqdm.tqdm", lambda items, delay, **options: tqdm(items, delay=factor * delay, **options)
    )


def test_progress_shows_bars_only_inside_its_block(rng, capsys, tmp_path, monkeypatch):
    scale_delay(monkeypatch, 0)
    long = mapped(tmp_path, random(rng, 40_000, 32))
    A, b = matrix(rng, "tall"), random(rng, 70)
    for label, work in {
        "iterations": lambda: lstsq(LSQR(A, preconditioner=None), b),
        "pass over the file": lambda: lstsq(long, np.ones(len(long))),
        "windows": lambda: regression.rolling(A, b, 20),
    }.items():
        with progress():
            work()
        assert label in capsys.readouterr().err
        work()
        assert capsys.readouterr() == ("", "")


def test_quick_work_shows_no_bar(capsys, monkeypatch):
    scale_delay(monkeypatch, 1e6)
    with progress():
        lstsq(LSQR(np.eye(3), preconditioner=None), np.ones(3))
    assert capsys.readouterr() == ("", "")


def test_progress_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    with pytest.raises(ImportError, match=r"\[progress\]"), progress():
        pass
