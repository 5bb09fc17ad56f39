"""`find_minima` on problems whose minima are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial.distance import cdist

from woodbury_iter.optimize import find_minima

from ..helpers.fits import bratu

HIMMELBLAU = np.array(
    [(3, 2), (-2.805118, 3.131313), (-3.779310, -3.283186), (3.584428, -1.848127)]
)


def himmelblau(z):
    return np.array([z[0] ** 2 + z[1] - 11, z[0] + z[1] ** 2 - 7])


def himmelblau_jacobian(z):
    return np.array([[2 * z[0], 1], [1, 2 * z[1]]])


def assert_finds(results, known, tolerance=1e-5, units=1):
    distances = cdist([result.x / units for result in results], known, "chebyshev")
    assert sorted(distances.argmin(axis=1)) == list(range(len(known)))
    assert distances.min(axis=1).max() < tolerance
    assert all(result.success for result in results)


@pytest.mark.parametrize("x0", [(0, 0), (3, 2), (20, 30)])
def test_every_minimum_from_any_start(x0):
    assert_finds(find_minima(himmelblau, x0, runs=4), HIMMELBLAU)


def test_spare_runs_add_nothing_and_calls_repeat():
    spare = find_minima(himmelblau, (0, -1), himmelblau_jacobian)
    assert_finds(spare, HIMMELBLAU)
    two = find_minima(himmelblau, (0, -1), himmelblau_jacobian, runs=2)
    assert_array_equal([result.x for result in two], [result.x for result in spare[:2]])


@pytest.mark.parametrize("units", [(1e-8, 1e-8), (1e8, 1e8), (1e-6, 1e6)])
def test_units_do_not_matter(units):
    results = find_minima(lambda z: himmelblau(z / units), np.multiply(units, (1, -1)), runs=4)
    assert_finds(results, HIMMELBLAU, units=units)


def test_an_operator_and_a_robust_loss():
    def jac(z):
        return aslinearoperator(himmelblau_jacobian(z))

    assert_finds(find_minima(himmelblau, (0, -1), jac, runs=4, loss="soft_l1"), HIMMELBLAU)


@pytest.mark.parametrize("strength", [0.5, 3.0])
def test_both_solutions_of_a_sparse_boundary_value_problem(strength):
    problem, exact = bratu(400, strength)
    assert_finds(find_minima(*problem, runs=2), exact, 1e-4)


def test_minima_on_and_within_bounds():
    results = find_minima(lambda x, c: x**3 - c * x, 0.3, runs=3, bounds=(-0.9, 2), args=(1,))
    assert_finds(results, [[-0.9], [0], [1]])


def test_a_maximum_at_the_start_is_not_returned():
    results = find_minima(lambda x: (x**2 - 1) ** 2 + 1, 0.0, lambda x: 4 * x * (x**2 - 1), runs=2)
    assert_finds(results, [[-1], [1]])


def test_a_saddle_point_gives_way_to_the_minima_below_it():
    def fun(z):
        return [z[0] * z[1] - 1, z[0] - z[1]]

    assert_finds(find_minima(fun, [0, 0], runs=2), [[1, 1], [-1, -1]])


def test_a_minimum_with_a_zero_jacobian_at_the_start():
    assert_finds(find_minima(lambda x: x**2 + 1, 0.0, runs=1), [[0]])


def test_a_plateau_is_no_minimum():
    assert find_minima(lambda x: 1 + 1 / (1 + x**2), 1.0, runs=1, max_nfev=100) == []


@pytest.mark.parametrize(
    "fun",
    [lambda x: (x - 1) ** 2, lambda x: [x[0] + x[1] - 2], lambda x: [x[0] - 1, 1]],
    ids=["double root", "valley", "unused unknown"],
)
def test_a_degenerate_minimum_comes_once(fun):
    (result,) = find_minima(fun, [3.0, 3.0], runs=2, gtol=1e-12)
    assert_allclose(result.fun[0], 0, atol=1e-7)


def test_a_callback_ends_the_search():
    def callback(x):
        raise StopIteration

    assert find_minima(himmelblau, (0, -1), callback=callback) == []


@pytest.mark.parametrize("options", [{"runs": 0}, {"runs": 1.5}, {"tolerance": 1}, {"ftol": -1}])
def test_bad_input_is_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        find_minima(himmelblau, (0, -1), **options)


@pytest.mark.parametrize("n", [2, 30])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_saddle_point_is_not_returned_by_the_only_run(n, unit):
    def fun(x):
        z = x / unit
        return np.r_[z[0] * z[1] - 1, z[0] - z[1], z[2:]]

    def jac(x):
        J = np.eye(n)
        J[:2, :2] = [[x[1] / unit, x[0] / unit], [1, -1]]
        return J / unit

    (result,) = find_minima(fun, np.zeros(n), jac, runs=1)
    assert_allclose(abs(result.x[:2]), unit)


def test_a_saddle_point_in_a_corner_is_not_returned():
    results = find_minima(lambda z: [z[0] * z[1] - 1, z[0] - z[1]], [0, 0], runs=1, bounds=(0, 5))
    assert_finds(results, [[1, 1]])


@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_a_shallow_saddle_point_in_a_column_of_zeros_is_not_returned(unit):
    def fun(x):
        return [(x[0] / unit) ** 2 - 0.02, 1, x[1] / unit - 1]

    def jac(x):
        return np.array([[2 * x[0] / unit, 0], [0, 0], [0, 1]]) / unit

    (result,) = find_minima(fun, [0, 0], jac, runs=1)
    assert_allclose(abs(result.x) / unit, [0.02**0.5, 1], rtol=1e-4)
