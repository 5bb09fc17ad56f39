"""Sketch, Jacobi, AMG and users' own preconditioners, judged by accuracy and by counts."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from scipy.linalg import LinAlgWarning
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from woodbury_iter import (
    AMG,
    LSMR,
    LSQR,
    ConvergenceError,
    DenseQR,
    Jacobi,
    PseudoinverseUpdate,
    Sketch,
    lstsq,
)

from ..helpers.backends import Counting, Textbook
from ..helpers.memory import allocating_under
from ..helpers.reference import H, Reference, conditioned, random, relative_error, with_spectrum
from ..helpers.sparse import update_for

pytestmark = pytest.mark.thinned

both_methods = pytest.mark.parametrize("method", [LSQR, LSMR])
all_kinds = pytest.mark.parametrize("kind", ["sparse", "dct", "gaussian"])


@all_kinds
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, Counting])
@pytest.mark.parametrize(("method", "complex_"), [(LSQR, False), (LSMR, True)])
def test_sketch_converges_whatever_the_conditioning(method, complex_, form, kind, rng):
    for cond in 1e1, 1e8:
        A, b = conditioned(rng, 500, 30, cond, complex_), random(rng, 500, complex_=complex_)
        U, V = update_for(rng, A, 2, complex_)
        solution = lstsq(method(form(A), preconditioner=Sketch(kind)), b, U, V)
        Reference(A, (U, V)).check(solution.x, b)
        assert 0 < solution.iterations <= 60
        assert solution.rank == 30


@all_kinds
@pytest.mark.parametrize("size", [240, 960])
def test_sketch_rate_is_the_root_of_n_over_size(kind, size, rng):
    A, b, seen = conditioned(rng, 3000, 60, 1e3), random(rng, 3000), []
    P = PseudoinverseUpdate(LSQR(A, preconditioner=Sketch(kind, size)))
    x = P.solve(b, callback=seen.append).x
    errors = [np.linalg.norm(A @ (each - x)) for each in seen]
    assert 0.6 < (errors[10] / errors[2]) ** (1 / 8) / np.sqrt(60 / size) < 1.2


@all_kinds
@pytest.mark.parametrize("rest", [0, 1e-8])
def test_sketch_of_a_coherent_matrix(kind, rest, rng):
    A, b = (
        np.vstack([conditioned(rng, 40, 40, 1e3), rest * random(rng, 960, 40)]),
        random(rng, 1000),
    )
    solution = lstsq(LSQR(sp.csr_array(A), preconditioner=Sketch(kind)), b)
    Reference(A).check(solution.x, b)
    assert solution.iterations <= 70


@all_kinds
def test_sketch_that_is_too_small_to_trust(kind, rng):
    """A square sketch of a coherent matrix is often singular, or nearly so."""
    A, b = np.eye(60, 3), random(rng, 60)
    for seed in range(25):
        solution = lstsq(LSQR(A, preconditioner=Sketch(kind, 3), rng=seed), b)
        assert relative_error(solution.x, b[:3]) < 1e-12
        assert solution.rank == 3


@all_kinds
@pytest.mark.parametrize("shape", [(400, 20), (20, 400)], ids=["tall", "wide"])
def test_sketch_reveals_the_rank(kind, shape, rng):
    A, b = with_spectrum(rng, *shape, np.geomspace(1, 1e-3, 12)), random(rng, shape[0])
    U, V = update_for(rng, A, 2)
    solution = lstsq(LSQR(A, preconditioner=Sketch(kind)), b, U, V)
    Reference(A, (U, V)).check(solution.x, b)
    assert solution.rank == 14


@all_kinds
def test_sketch_repeats_unless_asked_not_to(kind, rng):
    A, b = random(rng, 400, 10), random(rng, 400)

    def solve(**options):
        return lstsq(LSQR(A, preconditioner=Sketch(kind), **options), b).x

    assert_array_equal(solve(), solve())
    assert_array_equal(*(solve(rng=np.random.default_rng(5)) for _ in range(2)))
    assert (solve(rng=1) != solve(rng=2)).any()
    assert (solve(rng=None) != solve(rng=None)).any()


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
def test_sketch_is_built_in_blocks(form, rng):
    m, n = 200_000, 150
    A = form(sp.random_array((m, n), density=0.01, format="csr", rng=rng))
    with allocating_under(8 * m * n / 2):
        LSQR(A, preconditioner=Sketch())


@both_methods
@all_kinds
def test_updated_sketch_costs_about_one_base_solve(method, kind, rng):
    operator, r, b = Counting(conditioned(rng, 1000, 60, 500)), 10, random(rng, 1000)
    (U, V), solver = update_for(rng, operator, r), method(operator, preconditioner=Sketch(kind))

    def cost(*update):
        operator.products = 0
        PseudoinverseUpdate(solver, *update) @ b
        return operator.products

    assert cost(100 * U, V) <= 1.5 * cost() + 2 * r


@both_methods
@pytest.mark.parametrize("preconditioner", [None, Jacobi(), Sketch()], ids=str)
def test_papers_route_by_inner_solves(method, preconditioner, rng):
    A, b = conditioned(rng, 400, 30, 10, True), random(rng, 400)
    operator, (U, V) = Counting(A), update_for(rng, A, 3, True)
    solver, costs = method(operator, preconditioner=preconditioner), []
    for refine in True, False:
        operator.products = 0
        solution = PseudoinverseUpdate(solver, U, V, refine=refine).solve(b)
        assert relative_error(solution.x, np.linalg.lstsq(A + U @ H(V), b)[0]) < 1e-9
        costs.append(operator.products)
    assert np.isnan(solution.error_estimate)
    assert costs[0] < costs[1]


@both_methods
@pytest.mark.parametrize("form", [sp.csr_array, Counting])
def test_jacobi_cures_unequal_columns(method, form, rng):
    A, units, b = random(rng, 300, 50), np.geomspace(1e-4, 1e4, 50), random(rng, 300)
    solution = lstsq(method(form(A * units), preconditioner=Jacobi()), b)
    assert relative_error(solution.x * units, np.linalg.lstsq(A, b)[0]) < 1e-11
    assert solution.iterations <= 70


def vector_only(A):
    inverse, n = np.linalg.inv(H(A) @ A), A.shape[1]
    return LinearOperator((n, n), lambda c: inverse @ c, dtype=A.dtype)


@both_methods
@pytest.mark.parametrize("own", [vector_only, Textbook, DenseQR])
@pytest.mark.parametrize("exact", [True, False], ids=["exact", "approximate"])
def test_own_preconditioner(method, own, exact, rng):
    A, b, r = conditioned(rng, 400, 50, 1e3, True), random(rng, 400), 3
    U, V = update_for(rng, A, r, True)
    solver = method(A, preconditioner=own(A if exact else A[::2]))
    solution = lstsq(solver, b, U, V)
    Reference(A, (U, V)).check(solution.x, b)
    assert solution.iterations <= (2 * (2 * r + 1) if exact else 60)


@both_methods
@pytest.mark.parametrize(
    "diagonal", [-np.ones(8), [1, -1] * 4, [0] + [1] * 7, np.zeros(8), [np.nan] * 8], ids=str
)
def test_bad_preconditioner_is_never_silently_wrong(method, diagonal, rng):
    A, b = random(rng, 40, 8), random(rng, 40)
    try:
        with pytest.warns(LinAlgWarning, match="preconditioner .* was dropped"):
            x = lstsq(method(A, preconditioner=aslinearoperator(np.diag(diagonal))), b).x
    except (ConvergenceError, ValueError) as error:
        assert "preconditioner" in str(error)
    else:
        Reference(A).check(x, b)


@pytest.mark.parametrize(
    ("preconditioner", "error", "message"),
    [
        (lambda: Sketch("srht"), ValueError, "kind must be one of.*'srht'"),
        (lambda: Sketch(size=0), ValueError, "size"),
        (lambda: Sketch(size=2.5), TypeError, "size"),
        (lambda: Sketch(size=3), ValueError, "size must be at least 4"),
        (lambda: AMG("classical"), TypeError, "build must be callable"),
        (lambda: AMG(lambda G: G), TypeError, "build must return a PyAMG hierarchy"),
        (lambda: "jacobi", ValueError, "preconditioner must be.*'jacobi'"),
        (lambda: Sketch, TypeError, "preconditioner must be"),
        (lambda: aslinearoperator(np.eye(9)), ValueError, "preconditioner must be 4×4"),
        (lambda: DenseQR(np.eye(9)), ValueError, "preconditioner must be 4×4"),
    ],
)
def test_bad_options(preconditioner, error, message, rng):
    with pytest.raises(error, match=message):
        LSQR(random(rng, 9, 4), preconditioner=preconditioner())
