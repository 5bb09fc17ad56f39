"""The members of `PseudoinverseUpdate`, and what they cost."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from woodbury_iter import (
    LSQR,
    AtASolver,
    DenseQR,
    Jacobi,
    PseudoinverseUpdate,
    Sketch,
    SparseCholesky,
    factorize,
    lstsq,
)

from ..helpers.backends import BACKENDS, DIRECT, ROOTED, Counting
from ..helpers.memory import allocating_under
from ..helpers.reference import H, Reference, conditioned, random, relative_error, with_spectrum

pytestmark = pytest.mark.thinned

M, N, R = 90, 8, 2
every_backend = pytest.mark.parametrize("backend", BACKENDS)


@pytest.fixture
def p(rng):
    """A complex problem, where a forgotten conjugate shows."""
    A = conditioned(rng, M, N, 10, True)
    U, V, B, C = (random(rng, size, R, complex_=True) / np.sqrt(size) for size in (M, N, M, N))
    formed = A + U @ H(V)
    pinv, b = np.linalg.pinv(formed), B[:, 0].copy()
    return SimpleNamespace(A=A, U=U, V=V, B=B, C=C, b=b, formed=formed, pinv=pinv, x=pinv @ b)


def close(actual, expected, tolerance=1e-11):
    assert actual.shape == expected.shape
    assert relative_error(actual, expected) <= tolerance


@every_backend
def test_linear_operator_interface(backend, p):
    solver = BACKENDS[backend](p.A)
    P, c = PseudoinverseUpdate(solver, p.U, p.V), p.C[:, 0]
    assert isinstance(solver, AtASolver)
    assert isinstance(P, LinearOperator)
    assert (P.shape, P.dtype) == ((N, M), complex)
    for x in P @ p.b, P * p.b, P(p.b), P.dot(p.b), P.matvec(p.b), P.H.H @ p.b, P.T.T @ p.b:
        close(x, p.x)
    close(P.matmat(p.B), p.pinv @ p.B)
    close(P.rmatvec(c), H(p.pinv) @ c)
    close(P.rmatmat(p.C), H(p.pinv) @ p.C)
    close(P.T @ p.C, p.pinv.T @ p.C)
    close(c @ P, c @ p.pinv)
    close(p.C.T @ P, p.C.T @ p.pinv)
    close((2j * P - P) @ p.b, (2j - 1) * p.x)
    close((P @ aslinearoperator(p.formed)) @ c, c)


@every_backend
def test_matrix_gram_inverse_and_correction(backend, p):
    P = PseudoinverseUpdate(BACKENDS[backend](p.A), p.U[:, 0], p.V[:, 0])
    P = P.update(p.U[:, 1], p.V[:, 1])
    close(P.matrix @ p.C, p.formed @ p.C)
    close(P.matrix.H @ p.b, H(p.formed) @ p.b)
    close(P.gram_inverse @ p.C, p.pinv @ H(p.pinv) @ p.C)
    close(P.gram_inverse.T @ p.C[:, 0], (p.pinv @ H(p.pinv)).T @ p.C[:, 0])
    close(lstsq(P.matrix, p.b).x, p.x)
    F, G = P.correction()
    assert (F.shape, G.shape) == ((N, 2 * R), (M, 2 * R))
    close(np.linalg.pinv(p.A) + F @ H(G), p.pinv, 1e-10)


@every_backend
def test_correction_needs_full_rank(backend, p):
    solver, e = BACKENDS[backend], np.eye(N)[0]
    for A, u in (p.A, -p.A[:, 0]), (p.A * (1 - e), p.A[:, 0]):
        with pytest.raises(np.linalg.LinAlgError, match="rank"):
            PseudoinverseUpdate(solver(A), u, e).correction()


@pytest.mark.parametrize(
    ("kind", "expected"),
    [(np.asarray, DenseQR), (sp.csr_array, SparseCholesky), (aslinearoperator, LSQR)],
)
def test_a_matrix_as_base_goes_to_factorize(kind, expected, p):
    A = kind(p.A)
    solver, P = factorize(A), PseudoinverseUpdate(A, p.U, p.V)
    assert type(solver) is expected
    assert solver.A is A
    assert expected.__name__ in repr(P)
    close(P @ p.b, p.x)


@every_backend
def test_updates_add_up_and_leave_their_parent_alone(backend, p):
    P = PseudoinverseUpdate(BACKENDS[backend](p.A), p.U[:, 0], p.V[:, 0])
    before, u, v = P @ p.b, p.U[:, 1], p.V[:, 1]
    close(P.update(u, v) @ p.b, p.x)
    close(PseudoinverseUpdate(P, u, v) @ p.b, p.x)
    close(lstsq(P, p.b, u, v).x, p.x)
    assert_array_equal(P @ p.b, before)


def test_solution_and_operator_are_frozen(p):
    P = PseudoinverseUpdate(p.A, p.U, p.V)
    with pytest.raises(dataclasses.FrozenInstanceError):
        P.solve(p.b).rank = 0
    for name in "rank", "matrix", "gram_inverse":
        with pytest.raises(AttributeError):
            setattr(P, name, None)


@pytest.mark.parametrize("backend", ["lsqr-plain", "lsmr-plain-operator", "lsmr-jacobi"])
def test_rank_is_unknown_without_a_factor(backend, p):
    P = PseudoinverseUpdate(BACKENDS[backend](p.A), p.U, p.V)
    assert P.rank is P.solve(p.b).rank is None


@pytest.mark.parametrize("refine", [True, False])
@every_backend
def test_base_solution_fresh_or_stale(backend, refine, p, rng):
    P = PseudoinverseUpdate(BACKENDS[backend](p.A), p.U, p.V, refine=refine)
    X0, tolerance = np.linalg.lstsq(p.A, p.B)[0], 2e-12 if refine else 1e-9
    close(P.solve(p.b, base_solution=X0[:, 0]).x, p.x, tolerance)
    noise = random(rng, N, R)
    for given in X0, X0[:, ::-1], 0 * X0, X0 * [1, 2], X0 + 1e-8 * noise, 1e200 * noise, X0.real:
        close(P.solve(p.B, base_solution=given).x, p.pinv @ p.B, tolerance)


@pytest.mark.parametrize("backend", DIRECT)
def test_fresh_base_solution_spares_the_pass_over_the_matrix(backend, rng):
    A, b, u, v = random(rng, M, N), random(rng, M), random(rng, M) / 10, random(rng, N) / 10
    solver = BACKENDS[backend](A.copy())
    P, x0 = PseudoinverseUpdate(solver, u, v), np.linalg.lstsq(A, b)[0]
    P.solve(b, base_solution=x0)
    (solver.A.data if sp.issparse(solver.A) else solver.A)[:] = np.nan  # any reading would show
    close(P.solve(b, base_solution=x0).x, np.linalg.lstsq(A + np.outer(u, v), b)[0])


@pytest.mark.parametrize("shape", [(M, N), (N, M)])
@every_backend
def test_base_solution_with_a_null_component_does_no_harm(backend, shape, rng):
    A, b = with_spectrum(rng, *shape, np.ones(N - 1)), random(rng, shape[0])
    u, v = random(rng, shape[0]) / 10, A.T @ random(rng, shape[0])
    x0 = np.linalg.lstsq(A, b)[0] + np.linalg.svd(A)[2][-1]
    solution = PseudoinverseUpdate(BACKENDS[backend](A), u, v).solve(b, base_solution=x0)
    Reference(A, (u, v)).check(solution.x, b)


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
@every_backend
def test_refactorize_gives_an_equal_operator(backend, kind, p):
    P = PseudoinverseUpdate(BACKENDS[backend](p.A), kind(p.U), kind(p.V)).refactorize()
    close(P @ p.b, p.x)
    close(P.H @ p.C, H(p.pinv) @ p.C)
    close(P.update(-p.U, p.V) @ p.b, np.linalg.lstsq(p.A, p.b)[0])


@pytest.mark.parametrize(("backend", "left"), [("qr", 0), ("superlu", R)])
def test_refactorize_folds_only_what_the_backend_can(backend, left, rng):
    A = sp.vstack([sp.eye_array(300), 2 * sp.eye_array(300)]).toarray()
    P = PseudoinverseUpdate(BACKENDS[backend](A), random(rng, 600, R), random(rng, 300, R))
    assert P.refactorize().correction()[0].shape == (300, 2 * left)


@every_backend
def test_unrefined_is_right_when_easy_and_claims_nothing(backend, p):
    P = PseudoinverseUpdate(BACKENDS[backend](p.A), p.U, p.V, refine=False)
    solution = P.solve(p.b)
    assert np.isnan(solution.error_estimate)
    close(solution.x, p.x, 1e-9)
    close(P.H @ p.C, H(p.pinv) @ p.C, 1e-9)


@pytest.mark.parametrize("backend", DIRECT)
def test_unrefined_direct_solve_takes_no_steps(backend, rng):
    A, u, v = conditioned(rng, M, N, 1e6), random(rng, M), random(rng, N)
    solver, b = BACKENDS[backend](A), (A + np.outer(u, v)) @ random(rng, N)
    assert PseudoinverseUpdate(solver, u, v).solve(b).iterations > 0
    assert PseudoinverseUpdate(solver, u, v, refine=False).solve(b).iterations == 0


@pytest.mark.parametrize("refine", [True, False])
@every_backend
def test_callback_gets_iterates_that_it_may_keep_or_spoil(backend, refine, p):
    P, seen = PseudoinverseUpdate(BACKENDS[backend](p.A), p.U, p.V, refine=refine), []

    def callback(x):
        seen.append(x.copy())
        x[:] = np.nan

    for b in p.b, p.B:
        seen.clear()
        solution = P.solve(b, callback=callback)
        assert_array_equal(solution.x, P @ b)
        assert len(seen) >= max(solution.iterations, 1)
        assert {x.shape for x in seen} == {solution.x.shape}
        close(seen[-1], solution.x)


DERIVED = {
    "update": lambda P, u, v: P.update(u, v),
    "constructor": lambda P, u, v: PseudoinverseUpdate(P, u, v),
    "refactorize": lambda P, u, v: P.update(u, v).refactorize(),
}


@pytest.mark.parametrize("derive", DERIVED.values(), ids=DERIVED)
def test_rtol_refine_and_rcond_are_inherited(derive, rng):
    A, b = conditioned(rng, 300, 60, 5), random(rng, 300)
    u, v, solver = random(rng, 300) / 100, random(rng, 60) / 10, LSQR(A, preconditioner=Jacobi())
    loose, tight = (derive(PseudoinverseUpdate(solver, rtol=rtol), u, v) for rtol in (1e-3, None))
    assert loose.solve(b).iterations < tight.solve(b).iterations
    assert lstsq(loose, b).iterations < lstsq(loose, b, rtol=1e-12).iterations

    unchecked = derive(PseudoinverseUpdate(A, refine=False), u, v)
    assert np.isnan(unchecked.solve(b).error_estimate)
    assert PseudoinverseUpdate(unchecked, refine=True).solve(b).error_estimate < 1e-12

    shrink = -(1 - 1e-6) * A[:, 0], np.eye(60)[0]
    for rcond, rank in (None, 60), (1e-3, 59):
        assert derive(PseudoinverseUpdate(factorize(A, rcond=rcond)), *shrink).rank == rank


def test_results_repeat_unless_entropy_is_asked_for(rng):
    A, b = random(rng, 2000, 10), random(rng, 2000)

    def solve(**options):
        return lstsq(LSQR(A, preconditioner=Sketch(), **options), b, rtol=1e-3).x

    assert_array_equal(solve(), solve())
    assert not np.array_equal(solve(rng=1), solve(rng=2))
    assert not np.array_equal(solve(rng=None), solve(rng=None))


@pytest.mark.parametrize("order", "CF")
@every_backend
def test_inputs_are_never_changed(backend, order, p):
    x0 = np.linalg.lstsq(p.A, p.B)[0]
    originals = p.A, p.U, p.V, p.B, p.C, x0
    A, U, V, B, C, X0 = copies = [X.copy(order) for X in originals]
    solver = BACKENDS[backend](A)
    solver.solve_gram(C), lstsq(solver, B, U, V), lstsq(solver, B[:, 0], U[:, 0], V[:, 0])
    for refine in True, False:
        P = PseudoinverseUpdate(solver, U, V, refine=refine)
        P.solve(B, base_solution=X0), P.H @ C, P.gram_inverse @ C, P.refactorize() @ B
    for copy, original in zip(copies, originals, strict=True):
        assert_array_equal(copy, original)
        assert copy.flags.writeable


@pytest.mark.parametrize("kind", [np.array, sp.csr_array])
@every_backend
def test_factors_are_copied_and_results_are_the_callers(backend, kind, p):
    U, V = kind(p.U), kind(p.V)
    P = PseudoinverseUpdate(BACKENDS[backend](p.A), U, V)
    for array in U, V, P @ p.b, *P.correction():
        array *= 0
    close(P @ p.b, p.x)
    close(P.refactorize() @ p.b, p.x)


def test_update_pays_only_for_new_columns(rng):
    A = Counting(random(rng, 400, 30))
    P = PseudoinverseUpdate(LSQR(A, preconditioner=Sketch()))
    P = P.update(random(rng, 400, 10) / 20, random(rng, 30, 10))
    A.products = 0
    assert P.update(random(rng, 400) / 20, random(rng, 30)).rank == 30
    assert A.products <= 4


@pytest.mark.parametrize("order", "CF")
def test_only_one_copy_of_a_dense_matrix_is_allocated(order, rng):
    m, n, r = 40_000, 100, 2
    A = np.asarray(rng.random((m, n)) - 0.5, order=order)
    U, V, b = random(rng, m, r) / 10, random(rng, n, r) / 10, random(rng, m)
    with allocating_under(1.5 * A.nbytes):  # its own copy
        solver = DenseQR(A)
    budget = 8 * (m + n) * (r + 1) * A.itemsize
    with allocating_under(budget):
        lstsq(solver, b, U, V)
    with allocating_under(2 * budget):
        lstsq(solver, 1j * b, U, V)
    with allocating_under(budget):
        PseudoinverseUpdate(solver, U, V).H @ V[:, 0]
    with allocating_under(A.nbytes / 2):
        PseudoinverseUpdate(solver, U, V).refactorize()


@pytest.mark.parametrize("backend", [SparseCholesky, LSQR])
def test_a_singular_sparse_matrix_with_a_dense_update_stays_sparse(backend, rng):
    n = 3000
    A = sp.vstack([sp.eye_array(n) + sp.eye_array(n, k=1) / 4, sp.eye_array(n)], format="csr")
    A = A @ sp.diags_array(np.arange(n).clip(max=1.0))
    u, v, x = random(rng, 2 * n) / 100, A.T @ random(rng, 2 * n) / 100, A.T @ random(rng, 2 * n)
    b = A @ x + u * (v @ x)
    with allocating_under(8 * n * n / 4):
        found = lstsq(backend(A), b, u, v).x
    assert_allclose(found, x, atol=1e-10)


def test_an_unaligned_matrix_is_not_copied(rng):
    m, n = 40_000, 100
    A = np.zeros(8 * m * n + 4, np.uint8)[4:].view(float).reshape(m, n)
    A[:], x = random(rng, m, n), random(rng, n)
    P = PseudoinverseUpdate(DenseQR(A))
    with allocating_under(A.nbytes / 4):
        assert_allclose(P @ (P.matrix @ x), x)


def test_stacked_updates_are_stored_once(rng):
    P, U = PseudoinverseUpdate(random(rng, 20_000, 30)), random(rng, 20_000, 3)
    with allocating_under(3 * 8 * U.nbytes):  # the last join holds its parts and its result
        for _ in range(8):
            P = P.update(U, random(rng, 30, 3))


@pytest.mark.parametrize("backend", ROOTED)
def test_unrefined_solves_of_a_wide_matrix(backend, rng):
    A, U, V = random(rng, 8, 40), random(rng, 8, 2), random(rng, 40, 2)
    P = PseudoinverseUpdate(ROOTED[backend](A), U, V, refine=False)
    pinv = np.linalg.pinv(A + U @ V.T)
    assert_allclose(P @ np.eye(8), pinv, atol=1e-12)
    assert_allclose(P.H @ np.eye(40), pinv.T, atol=1e-12)
