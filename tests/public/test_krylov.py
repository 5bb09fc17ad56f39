"""LSQR and LSMR: their iterates, rates, costs and limits."""

import numpy as np
import pytest
import scipy.sparse.linalg as spla
from numpy.testing import assert_array_equal

from woodbury_iter import (
    LSMR,
    LSQR,
    ConvergenceError,
    Jacobi,
    PseudoinverseUpdate,
    Sketch,
    lstsq,
)

from ..helpers.backends import Counting
from ..helpers.reference import H, Reference, conditioned, random, relative_error, with_spectrum

both_fields = pytest.mark.parametrize("complex_", [False, True], ids=["real", "complex"])
pytestmark = pytest.mark.parametrize("method", [LSQR, LSMR])


def iterates(P, b):
    seen = []
    P.solve(b, callback=seen.append)
    return seen


def scipy_iterate(method, A, b, k):
    if method is LSQR:
        return spla.lsqr(A, b, atol=0, btol=0, conlim=0, iter_lim=k)[0]
    return spla.lsmr(A, b, atol=0, btol=0, conlim=0, maxiter=k)[0]


@both_fields
@pytest.mark.parametrize("shape", [(80, 40), (40, 80)], ids=["tall", "wide"])
@pytest.mark.parametrize("r", [0, 2])
def test_iterates_are_scipys(method, r, shape, complex_, rng):
    A, b = random(rng, *shape, complex_=complex_), random(rng, shape[0], complex_=complex_)
    U, V = (random(rng, size, r, complex_=complex_) / 3 for size in shape)
    seen = iterates(PseudoinverseUpdate(method(A, preconditioner=None), U, V), b)
    for k in 1, 2, 5, 12:
        assert relative_error(seen[k - 1], scipy_iterate(method, A + U @ H(V), b, k)) < 1e-10


@both_fields
def test_preconditioned_iterates_are_scipys_on_the_transformed_problem(method, complex_, rng):
    A, b = random(rng, 80, 40, complex_=complex_), random(rng, 80, complex_=complex_)
    F = conditioned(rng, 40, 40, 3, complex_)
    solver = method(A, preconditioner=spla.aslinearoperator(F @ H(F)))
    seen = iterates(PseudoinverseUpdate(solver), b)
    for k in 1, 2, 5, 12:
        assert relative_error(seen[k - 1], F @ scipy_iterate(method, A @ F, b, k)) < 1e-10


@pytest.mark.parametrize("cond", [3, 30])
def test_chebyshev_rate(method, cond, rng):
    """LSQR minimises the error in the norm of ``A``, and LSMR in that of ``AᴴA``."""
    A, b = with_spectrum(rng, 300, 150, np.linspace(1, cond, 150)), random(rng, 300)
    weight, x = A if method is LSQR else A.T @ A, np.linalg.lstsq(A, b)[0]
    seen = iterates(PseudoinverseUpdate(method(A, preconditioner=None)), b)
    errors = np.array([relative_error(weight @ each, weight @ x) for each in seen])
    bounds = 2 * ((cond - 1) / (cond + 1)) ** np.arange(1, len(seen) + 1)
    assert (errors <= np.maximum(bounds, 1e-13)).all()
    assert (np.diff(errors[errors > 1e-12]) < 0).all()
    assert errors[-1] < 1e-13


def test_k_distinct_singular_values_take_k_iterations(method, rng):
    A, b = with_spectrum(rng, 60, 30, np.repeat([1, 2, 5], 10)), random(rng, 60)
    seen = iterates(PseudoinverseUpdate(method(A, preconditioner=None)), b)
    errors = [relative_error(x, np.linalg.lstsq(A, b)[0]) for x in seen]
    assert errors[1] > 1e-3
    assert errors[2] < 1e-12


def test_an_iteration_costs_two_products(method, rng):
    A, U, V, b = (random(rng, *shape) for shape in [(200, 60), (200, 3), (60, 3), (200,)])
    operator = Counting(A)
    solver = method(operator, preconditioner=None)
    lstsq(solver, b)  # which samples the norms of the columns, once for all later solves
    operator.products = 0
    solution = lstsq(solver, b, U, V)
    assert 0 <= operator.products - 2 * solution.iterations <= 12


def test_callback_gets_a_copy_of_every_iterate(method, rng):
    P, b = PseudoinverseUpdate(method(random(rng, 60, 20), preconditioner=None)), random(rng, 60)
    seen, solution = iterates(P, b), P.solve(b, callback=lambda x: x.fill(np.nan))
    assert len(seen) == solution.iterations
    assert_array_equal(seen[-1], solution.x)


@pytest.mark.parametrize("preconditioner", [None, Jacobi(), Sketch()], ids=str)
def test_columns_of_a_block_converge_independently(method, preconditioner, rng):
    A = conditioned(rng, 300, 20, 100)
    left = np.linalg.svd(A, full_matrices=False)[0]
    B = np.column_stack([left[:, 0], np.zeros(300), 1e-30 * random(rng, 300), A @ random(rng, 20)])
    Reference(A).check(lstsq(method(A, preconditioner=preconditioner), B).x, B)


@pytest.mark.parametrize("size", [1e-150, 1e-20, 1e20, 1e150])
def test_units_do_not_change_the_stopping_rule(method, size, rng):
    A, b = random(rng, 60, 20, complex_=True), random(rng, 60)
    usual, scaled = (lstsq(method(s * A, preconditioner=None), s * b) for s in (1, size))
    Reference(A).check(scaled.x, b)
    assert abs(scaled.iterations - usual.iterations) <= 5


@pytest.mark.parametrize("preconditioner", [None, Jacobi(), Sketch()], ids=str)
def test_looser_rtol_saves_iterations(method, preconditioner, rng):
    A, b = conditioned(rng, 600, 60, 10), random(rng, 600)
    solver = method(A, preconditioner=preconditioner)
    loose, tight = lstsq(solver, b, rtol=1e-4), lstsq(solver, b)
    Reference(A).check(loose.x, b, rtol=1e-4)
    # Plain iteration cannot rule out a small singular value that it has yet to meet.
    assert loose.iterations <= (0.7 if preconditioner else 1) * tight.iterations


def test_maxiter_raises_with_the_last_iterate(method, rng):
    A, b = conditioned(rng, 80, 40, 100), random(rng, 80)
    with pytest.raises(ConvergenceError, match="maxiter=6") as caught:
        lstsq(method(A, preconditioner=None, maxiter=6), b)
    solution = caught.value.solution
    assert (solution.iterations, solution.rank) == (6, None)
    assert solution.error_estimate > 1e-3
    assert relative_error(solution.x, scipy_iterate(method, A, b, 6)) < 1e-10


@pytest.mark.parametrize("preconditioner", [None, Jacobi(), Sketch()], ids=str)
def test_maxiter_binds_updates_and_the_adjoint(method, preconditioner, rng):
    A = conditioned(rng, 600, 40, 100)
    solver = method(A, preconditioner=preconditioner, maxiter=3)
    P = PseudoinverseUpdate(solver, random(rng, 600), random(rng, 40))
    for operator in P, P.H:
        with pytest.raises(ConvergenceError, match="maxiter=3"):
            operator @ random(rng, operator.shape[1])


@pytest.mark.parametrize(
    ("maxiter", "error"), [(0, ValueError), (2.5, TypeError), (True, TypeError)]
)
def test_bad_maxiter(method, maxiter, error):
    with pytest.raises(error, match="maxiter"):
        method(np.eye(3), maxiter=maxiter)
