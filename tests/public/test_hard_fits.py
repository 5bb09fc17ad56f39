"""`least_squares` where units, bounds, rounding or weights could pass for convergence."""

import math
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks import nonlinear_problems as problems
from woodbury_iter.optimize import least_squares

INF = np.inf
SCHEMES = ["2-point", "3-point", "cs"]
T = np.linspace(0, 4, 100)
NOISE = 0.02 * np.random.default_rng(0).standard_normal(100)
Y = 3 * np.exp(-0.7 * T) + 1 + NOISE


def decay(p, t=T):
    with np.errstate(all="ignore"):
        return p[0] * np.exp(-p[1] * t) + p[2]


BEST = scipy.optimize.least_squares(lambda p: decay(p) - Y, [3, 0.7, 1], ftol=1e-14).x


@pytest.mark.parametrize("seed", range(44))
def test_curves_in_any_units(seed):
    fit = problems.curve_fit(seed)
    result = least_squares(fit.fun, fit.x0, bounds=fit.bounds)
    assert result.success
    assert result.cost <= 1.00001 * fit.least_cost_near(fit.truth)


@pytest.mark.parametrize("unit", [2.0**-50, 2.0**50])
def test_the_unit_of_the_residuals_changes_nothing(unit):
    plain, other = (least_squares(lambda p, u=u: u * (decay(p) - Y), [1, 1, 2]) for u in (1, unit))
    assert (other.status, other.nfev) == (plain.status, plain.nfev)
    assert_allclose(other.x, plain.x, rtol=1e-7)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("width", [1e-3, 60])
def test_a_peak_at_a_unix_time(width, scheme):
    def fit(origin):
        t = origin + 3 * width * (T - 2)

        def peak(p):
            return p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2)

        y, x0 = peak([3, origin, width]) + NOISE, [2, origin + 0.7 * width, 1.5 * width]
        return (least_squares(lambda p: peak(p) - y, x0, scheme).x - [0, origin, 0]) / units

    units = [1, width, width]
    assert_allclose(fit(1.7e9), fit(0), atol=1e-3)


@pytest.mark.parametrize("bounds", [(-INF, INF), (0, INF)])
@pytest.mark.parametrize(("y", "t"), [(1e9, 1), (1e15, 1e-15), (1e-15, 1e15)])
def test_a_line_in_any_units_from_zero(y, t, bounds):
    data = y * (2 + T + NOISE)
    result = least_squares(lambda p: p[0] + p[1] * t * T - data, [0, 0], bounds=bounds)
    assert_allclose(result.x / [y, y / t], np.polyfit(T, data / y, 1)[::-1], rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1e6])
def test_amplitudes_that_start_far_from_the_data(unit):
    result = least_squares(lambda p: decay(p) - unit * Y, [1, 1, 1], bounds=(0, INF))
    assert_allclose(result.x / [unit, 1, unit], BEST, rtol=1e-4)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("bounds", [(-INF, INF), (0, INF)])
@pytest.mark.parametrize("start", [1e-8, 1e-12, 1e-30])
def test_an_amplitude_that_starts_near_zero(start, bounds, scheme):
    y = decay([3, 0.7, 0])
    result = least_squares(lambda p: decay([*p, 0]) - y, [start, 1], scheme, bounds)
    assert_allclose(result.x, [3, 0.7])


@pytest.mark.parametrize("unit", [1e7, 1e9, 1e12, 1e15])
def test_a_peak_far_higher_than_its_guess(unit):
    def peak(p):
        return p[0] * np.exp(-0.5 * ((T - p[1]) / p[2]) ** 2) + p[3]

    truth = [2 * unit, 2, 0.4, 0.3 * unit]
    result = least_squares(lambda p: peak(p) - peak(truth), [1, 2.3, 0.5, 1], bounds=(0, INF))
    assert_allclose(result.x, truth)


def test_an_unknown_at_the_edge_of_the_domain_does_not_hold_up_the_others():
    def fun(p):
        return [p[0] + 1 if p[0] >= 0 else np.nan, p[1] - 30]

    assert_allclose(least_squares(fun, [1, 1]).x, [0, 30], atol=0.01)


@pytest.mark.parametrize("error", [AssertionError, IndexError, RuntimeError])
def test_a_model_may_refuse_a_point_that_the_fit_can_do_without(error):
    def fun(p):
        if p[0] <= 0 or abs(p[1]) > 1000:
            raise error
        return p[0] + 1

    result = least_squares(fun, [5, 1], bounds=([0, -INF], INF))
    assert result.success
    assert_allclose(result.x, [0, 1], atol=1e-6)


def single(p):
    return decay(p.astype(np.float32), T.astype(np.float32)) - Y


@pytest.mark.parametrize(
    "fun",
    [
        single,
        lambda p: np.r_[single(p), 1e-3 * p],
        lambda p: decay(p).round(5) - Y,
        lambda p: decay(p) + 1e10 - (Y + 1e10),
    ],
    ids=["single precision", "with a penalty", "rounded", "large baseline"],
)
def test_a_model_with_few_digits(fun):
    assert_allclose(least_squares(fun, [1, 1, 0]).x, BEST, rtol=1e-3)


def test_diff_step_is_relative_to_each_unknown():
    calls, x0 = [], np.array([1e-6, -1e4])
    least_squares(lambda x: calls.append(x) or x - 1, x0, diff_step=[1e-2, 1e-3], max_nfev=1)
    assert_allclose(calls[1:] - x0, np.diag([1e-8, -10]))


def test_a_dense_jacobian_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match="jac_sparsity"):
        least_squares(lambda x: x * x - 2, np.ones(1_000_000))


@pytest.mark.parametrize("seed", range(20))
def test_a_time_constant_does_not_stick_to_zero(seed):
    rng, t = np.random.default_rng(seed), T + 0.1
    truth = [3, rng.uniform(0.3, 2)]
    y, x0 = 3 * np.exp(-t / truth[1]), rng.uniform(1, [5, 10])
    assert_allclose(
        least_squares(lambda p: p[0] * np.exp(-t / p[1]) - y, x0, bounds=(0, INF)).x, truth
    )


@pytest.mark.parametrize("x0", [5, 0])
@pytest.mark.parametrize("logarithm", [-3, -40])
def test_a_function_that_raises_on_its_bound(logarithm, x0):
    result = least_squares(lambda p: math.log(p[0]) - logarithm, x0, bounds=(0, INF))
    assert_allclose(result.x, math.exp(logarithm))


def test_a_fit_ends_on_a_bound_only_where_the_function_is_defined():
    assert least_squares(lambda p: p + 1, 5, bounds=(0, INF)).x == 0
    result = least_squares(lambda p: p + 1 + math.exp(-1 / float(p[0])), 5, bounds=(0, INF))
    assert result.success
    assert 0 < result.x < 1e-7


@pytest.mark.parametrize("sparsity", [None, np.ones((20, 10))])
@pytest.mark.parametrize("deviation", [1e-3, 1e-5])
def test_precise_distances_and_loose_positions(deviation, sparsity):
    truth = np.array([0, 0, 3e3, 0, 4e3, 2e3, 1e3, 3e3, -1e3, 1e3])
    i, j = np.triu_indices(5, 1)

    def lengths(x):
        return norm(x.reshape(5, 2)[i] - x.reshape(5, 2)[j], axis=1)

    def fun(x):
        return np.r_[(lengths(x) - lengths(truth)) / deviation, (x - truth) / 10]

    x0 = truth + 20 * np.random.default_rng(1).standard_normal(10)
    result = least_squares(fun, x0, jac_sparsity=sparsity, max_nfev=30)
    assert result.success
    assert_allclose(result.x, truth, atol=1e-4)


@pytest.mark.parametrize("weight", [1e4, 1e8])
def test_a_heavy_row_as_a_constraint(weight):
    result = least_squares(lambda p: np.r_[decay(p) - Y, weight * (p[0] * p[1] - 2)], [1, 1, 1])
    eliminated = scipy.optimize.least_squares(lambda q: decay([q[0], 2 / q[0], q[1]]) - Y, [3, 1])
    assert result.cost == pytest.approx(eliminated.cost, rel=1e-6)
    assert result.nfev < 40


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_redundant_factor(scheme):
    result = least_squares(lambda p: decay([p[0] * p[3], *p[1:3]]) - Y, np.ones(4), scheme)
    assert_allclose([result.x[0] * result.x[3], *result.x[1:3]], BEST, rtol=1e-5)
    assert result.nfev < 30


def powell(x):
    squares = (x[1] - 2 * x[2]) ** 2, 10**0.5 * (x[0] - x[3]) ** 2
    return [x[0] + 10 * x[1], 5**0.5 * (x[2] - x[3]), *squares]


@pytest.mark.parametrize(("fun", "x0"), [(np.square, 3), (powell, [3, -1, 0, 1])])
def test_a_multiple_root_at_zero(fun, x0):
    result = least_squares(fun, x0)
    assert result.success
    assert_allclose(result.x, 0, atol=1e-6)


def test_a_loss_whose_slope_turns_negative():
    def loss(z):
        return np.array([z, 1 - z, z - 2]) * np.exp(-z)

    given = {"fun": lambda x: x - [0, 0.1, 0.2, 2.5], "x0": 0.3, "loss": loss}
    assert_allclose(least_squares(**given).x, scipy.optimize.least_squares(**given).x, rtol=1e-4)


def test_the_positional_arguments_of_scipy():
    given = "3-point", (0, 2.5), "dogbox", 1e-12, 1e-12, 1e-12, "jac", "huber", 0.1, None, "exact"
    ours, theirs = (
        solver(lambda p, y: decay(p) - y, [1, 1, 1], *given, {}, None, 1e4, 0, (Y,))
        for solver in (least_squares, scipy.optimize.least_squares)
    )
    assert_allclose(ours.x, theirs.x, rtol=1e-5)
    assert_array_equal(ours.active_mask, theirs.active_mask)


def test_fits_on_two_threads_overlap():
    meeting = threading.Barrier(2, timeout=30)

    def jac(x):
        meeting.wait()
        return np.eye(1)

    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda _: least_squares(lambda x: x - 1, 3, jac), range(2)))
    assert_allclose([result.x for result in results], 1)


def test_a_function_may_wait_for_a_fit_on_another_thread():
    def outer(x):
        return pool.submit(least_squares, lambda z: z - x, 0).result(timeout=30).x - 2

    with ThreadPoolExecutor(1) as pool:
        assert_allclose(least_squares(outer, 1).x, 2)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are lazy from Python 3.14")
def test_the_annotations_of_a_callback_are_not_evaluated():
    costs = []

    def callback(intermediate_result: Undefined):  # noqa: F821
        costs.append(intermediate_result.cost)

    assert least_squares(lambda x: x - 1, 3, callback=callback).cost == costs[-1]
