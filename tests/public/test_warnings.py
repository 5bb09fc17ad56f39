"""What cannot be trusted comes with a warning, and what can comes without."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import LinAlgWarning
from scipy.sparse.linalg import LinearOperator, spilu

from woodbury_iter import LSQR, ConvergenceError, PseudoinverseUpdate, edits, lstsq
from woodbury_iter.regression import fit

from ..helpers.backends import BACKENDS, ROOTED
from ..helpers.judge import watched
from ..helpers.reference import conditioned, random, relative_error
from ..helpers.sparse import gradient

pytestmark = pytest.mark.thinned


@pytest.mark.parametrize("backend", [name for name in BACKENDS if "plain-op" not in name][:-1])
@pytest.mark.parametrize("penalty", [1.3e20, 1e30, 7e80])
def test_penalty_rows_do_not_hide_the_other_unknowns(backend, penalty):
    A, b = 2 * np.eye(40) - np.eye(40, k=1) - np.eye(40, k=-1), np.zeros(40)
    A[0, 0] = A[-1, -1] = penalty
    b[0], b[-1] = np.pi * penalty, np.e * penalty
    solution = lstsq(BACKENDS[backend](A), b)
    assert relative_error(solution.x, np.linspace(np.pi, np.e, 40)) < 1e-12
    assert solution.error_estimate < 1e-9


def test_a_huge_column_that_rounds_the_others_away_is_warned_of(rng):
    A = random(rng, 50, 4) * [1e20, 1, 1, 1]
    with pytest.warns(LinAlgWarning, match="no digit"):
        lstsq(A, A @ np.ones(4))


def hopeless(rng):
    Q, Z = (np.linalg.qr(random(rng, *shape))[0] for shape in [(100, 11), (10, 10)])
    A = Q[:, :10] * np.geomspace(1, 1e-13, 10) @ Z
    return A, A @ np.ones(10) + 1e-3 * Q[:, 10]


@pytest.mark.parametrize(
    "solve",
    [lstsq, lambda A, b: PseudoinverseUpdate(A) @ b, lambda A, b: fit(A, b, intercept=False)],
)
def test_no_digit_no_silence(solve, rng):
    with pytest.warns(LinAlgWarning, match="no digit.*ill-conditioned") as seen:
        solve(*hopeless(rng))
    assert len(seen) == 1
    assert seen[0].filename == __file__


@pytest.mark.parametrize("backend", ROOTED)
def test_a_solution_of_zero_is_no_cause_for_a_warning(backend, rng):
    A = random(rng, 30, 4)
    b = np.linalg.qr(A, mode="complete")[0][:, -1]
    X = lstsq(BACKENDS[backend](A), np.column_stack([b, A[:, 0]])).x
    assert np.abs(X - np.eye(4, 2, 1) * [0, 1]).max() < 1e-13


def test_a_computed_residual_has_a_solution_of_zero(rng):
    A, b = conditioned(rng, 200, 30, 1e6), random(rng, 200)
    x = lstsq(A, b).x
    assert np.linalg.norm(lstsq(A, b - A @ x).x) < 1e-8 * np.linalg.norm(x)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_heavy_row_never_pushes_the_data_out_of_the_rank(backend):
    A, b = np.array([[1e15, -1e15], [1, 0], [0, 1]]), np.array([0.0, 1, 3])
    try:
        x = watched(lambda: lstsq(BACKENDS[backend](A), b))[0].x
    except ConvergenceError as error:
        assert "equality=" in str(error)
    else:
        assert x == pytest.approx([2, 2], rel=1e-3)


def test_every_solve_without_the_users_preconditioner_warns(rng):
    A, b = random(rng, 300, 20), random(rng, 300)
    P = PseudoinverseUpdate(LSQR(A, preconditioner=random(rng, 20, 20)))
    shorter = edits.delete_columns(LSQR(A, preconditioner=np.eye(20)), 0)
    for each in P, P, P.update(b, A[0]), shorter:
        with pytest.warns(LinAlgWarning, match="preconditioner .* was dropped"):
            each @ b


def test_an_unsymmetric_preconditioner_is_dropped_after_one_probe(rng):
    A, calls = sp.vstack([gradient(30), 0.01 * sp.eye_array(900)], "csr"), []
    G, b = sp.csc_array(A.T @ A), random(rng, A.shape[0])
    factor = spilu(G, drop_tol=0.05)
    M = LinearOperator(G.shape, lambda c: calls.append(1) or factor.solve(c), dtype=float)
    with pytest.warns(LinAlgWarning, match="not Hermitian"):
        x = lstsq(LSQR(A, preconditioner=M), b).x
    assert len(calls) <= 4
    assert relative_error(x, np.linalg.lstsq(A.toarray(), b)[0]) < 1e-10
