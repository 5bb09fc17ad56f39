"""`least_squares` against NIST's certified values and SciPy."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

from benchmarks import nonlinear_problems as problems
from woodbury_iter.optimize import least_squares

from ..helpers import data
from ..helpers.fits import bratu, pose_graph
from ..helpers.sparse import legacy_matrix

pytestmark = pytest.mark.thinned

TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 1000}
T = np.linspace(0, 8, 60)
Y = 0.5 + 2 * np.exp(-0.7 * T) + np.random.default_rng(0).normal(0, 0.05, len(T))
Y[5::11] += 2
X0 = np.array([1.0, 1.0, 0.3])


def decay(x):
    return x[0] + x[1] * np.exp(-x[2] * T) - Y


def decay_jacobian(x):
    return np.column_stack([np.ones_like(T), np.exp(-x[2] * T), -x[1] * T * np.exp(-x[2] * T)])


JACOBIANS = {
    "dense": decay_jacobian,
    "sparse": lambda x: legacy_matrix(decay_jacobian(x)),
    "operator": lambda x: aslinearoperator(decay_jacobian(x)),
    **{scheme: scheme for scheme in ["2-point", "3-point", "cs"]},
}


def reference(**options):
    return scipy.optimize.least_squares(decay, X0, decay_jacobian, **TIGHT, **options)


def recorded(function, calls):
    return lambda x: calls.append(x) or function(x)


@pytest.mark.parametrize("name", problems.NIST)
def test_certified_parameters_and_standard_deviations(name):
    case = problems.nist(data.path(f"nist_nonlinear/{name}.dat"))
    # From its first start, rounding decides in which order MGH17 finds its two exponentials.
    for start in case.starts[name == "MGH17" :]:
        result = least_squares(*start, **TIGHT)
        assert result.success
        assert problems.digits(result.x, case.x) > 6
        deviations = case.residual_deviation * np.sqrt(result.pseudoinverse.variances())
        assert problems.digits(deviations, case.deviations) > 6


@pytest.mark.parametrize("jac", JACOBIANS)
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), ([0.8, -9, 0], [9, 1.5, 9])])
@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_fields_agree_with_scipy(jac, bounds, loss):
    expected, calls = reference(bounds=bounds, loss=loss), []
    result = least_squares(recorded(decay, calls), X0, JACOBIANS[jac], bounds, loss=loss, **TIGHT)
    assert result.keys() >= expected.keys()
    for field in "x", "cost", "fun", "grad", "optimality":
        assert_allclose(result[field], expected[field], atol=2e-6, err_msg=field)
    assert_allclose(result.jac @ np.eye(3), expected.jac, atol=2e-6)
    assert_allclose(result.pseudoinverse @ T, np.linalg.lstsq(expected.jac, T)[0], rtol=1e-4)
    assert_array_equal(result.active_mask, expected.active_mask)
    assert_array_equal(np.clip(np.real(calls), *bounds), np.real(calls))


def fair(z):
    root = np.sqrt(z)
    return 2 * (root - np.log1p(root)), 1 / (1 + root), -0.5 / root / (1 + root) ** 2


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan", fair])
@pytest.mark.parametrize("f_scale", [0.1, 1.0])
def test_robust_losses_agree_with_scipy(loss, f_scale):
    options = {"loss": (lambda z: np.array(loss(z))) if callable(loss) else loss}
    expected = reference(f_scale=f_scale, **options)
    result = least_squares(decay, X0, decay_jacobian, f_scale=f_scale, **options)
    assert result.cost == pytest.approx(expected.cost, rel=1e-8)
    assert_allclose(result.x, expected.x, rtol=1e-4)
    assert_allclose(result.jac.T @ result.jac, expected.jac.T @ expected.jac, rtol=1e-3)


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
def test_equal_bounds_fix_an_unknown(jac):
    bounds = scipy.optimize.Bounds([-9, -9, 0.3], [9, 9, 0.3])
    expected = np.linalg.lstsq(decay_jacobian(X0)[:, :2], Y)[0]
    assert_allclose(least_squares(decay, X0, jac, bounds).x, [*expected, 0.3], rtol=1e-6)


@pytest.mark.parametrize("units", [[1e-9, 1, 1e9], [1e12, 1e12, 1e12], [1e-12, 1e-12, 1e-12]])
@pytest.mark.parametrize("exact", [True, False])
def test_units_do_not_change_the_steps(units, exact):
    def iterates(units):
        steps, jac = [], lambda x: decay_jacobian(x / units) / units
        fun, x0 = lambda x: decay(x / units), X0 * units
        least_squares(fun, x0, jac if exact else "2-point", callback=steps.append)
        return np.array(steps) / units

    assert_allclose(iterates(np.array(units)), iterates(np.ones(3)), rtol=1e-5)


@pytest.mark.parametrize("x0", [0.0, 1e-30, 1e-10, 1e-4, 1e3])
def test_a_start_of_any_size(x0):
    A = decay_jacobian(X0)
    result = least_squares(lambda x: A @ x - Y, np.full(3, x0))
    assert_allclose(result.x, np.linalg.lstsq(A, Y)[0], rtol=1e-5)


@pytest.mark.parametrize("x0", [np.zeros(4), np.array([0.3, 1, 0.3, 0.4])])
def test_differences_do_not_drive_a_free_gauge_far(x0):
    result = least_squares(lambda x: decay([x[0] + 3 * x[3], x[1], x[2] + 0.3]), x0)
    assert result.cost == pytest.approx(reference().cost)
    assert abs(result.x).max() < 1000


def test_a_sparse_problem_with_a_free_gauge():
    anchored, free = pose_graph(200), pose_graph(200, anchored=False)
    expected = scipy.optimize.least_squares(
        *anchored[:2], lambda x: anchored.jac(x).toarray(), max_nfev=8
    )
    result = least_squares(*free)
    assert result.cost == pytest.approx(expected.cost, rel=1e-7)
    assert result.pseudoinverse.rank == len(free.x0) - 3
    assert result.njev <= 8


def test_fewer_residuals_than_unknowns_and_an_unused_unknown():
    result = least_squares(lambda x: x[0] ** 2 + x[1] ** 2 - 1, [2, 1, 7])
    assert result.cost < 1e-15
    assert result.x[2] == 7


@pytest.mark.parametrize(("scheme", "evaluations"), [("2-point", 3), ("3-point", 6), ("cs", 3)])
def test_sparse_differences_share_evaluations(scheme, evaluations):
    (fun, x0, jac), exact = bratu(300, 1.0)
    calls = []
    result = least_squares(recorded(fun, calls), x0, scheme, jac_sparsity=jac(x0))
    assert_allclose(result.x, exact[0], atol=1e-6)
    assert_allclose(result.jac.toarray(), jac(result.x).toarray(), rtol=1e-4)
    assert len(calls) <= result.nfev + 3 * evaluations * result.njev  # with the trials of steps


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_a_step_to_a_bad_residual_is_shortened(bad, loss):
    calls = []
    fun = recorded(lambda x: np.log(x - 20) if x[0] > 20 else [bad], calls)
    assert least_squares(fun, 30, loss=loss).x == pytest.approx(21)
    assert min(calls) < 20


def test_a_step_to_an_infinite_derivative_is_shortened():
    def jac(x):
        return 0.5 / np.sqrt(x) if x[0] else np.inf

    assert least_squares(lambda x: np.sqrt(x) - 0.1, 4, jac, (0, 9)).x == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"gtol": 1e-4}, 1),
        ({"ftol": 1e-4}, 2),
        ({"xtol": 1e-4}, 3),
        ({"ftol": 1e-3, "xtol": 9}, 4),
        ({"gtol": 1e-8, "max_nfev": 2}, 0),
    ],
)
def test_each_tolerance_has_the_status_code_of_scipy(options, status):
    options = dict.fromkeys(["ftol", "xtol", "gtol"]) | options
    result = least_squares(decay, [0.6, 2, 0.6], decay_jacobian, **options)
    assert (result.status, result.success) == (status, status > 0)


@pytest.mark.parametrize("limit", [1, 2, 3])
def test_evaluations_are_counted_and_limited(limit):
    calls, jacobians = [], []
    result = least_squares(
        recorded(decay, calls), X0, recorded(decay_jacobian, jacobians), max_nfev=limit
    )
    assert (result.nfev, result.njev) == (len(calls), len(jacobians))
    assert (result.nfev, result.status) == (limit, 0)


def test_a_wrong_jacobian_leaves_the_start():
    result = least_squares(lambda x: x - 1, [0.0], lambda x: -1, xtol=None)
    assert abs(result.x) < 1e-12


def test_a_large_residual():
    t = np.arange(1, 21) / 5

    def brown_and_dennis(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    assert 2 * least_squares(brown_and_dennis, [25, 5, -5, -1]).cost == pytest.approx(85822.2)


def test_a_callback_sees_each_step_and_can_stop():
    seen = []

    def callback(intermediate_result):
        seen.append(intermediate_result)
        if intermediate_result.nit == 2:
            raise StopIteration

    result = least_squares(decay, X0, callback=callback)
    assert (result.status, result.success, result.nit) == (-2, False, 2)
    assert seen[0].cost > seen[1].cost == result.cost
    assert_array_equal(seen[1].fun, decay(result.x))


@pytest.mark.parametrize("verbose", [0, 1, 2])
def test_verbose(verbose, capsys):
    result = least_squares(decay, X0, verbose=verbose)
    output = capsys.readouterr().out
    assert len(output.splitlines()) == [0, 2, 4 + result.nit][verbose]
    assert (result.message in output) == bool(verbose)


def test_functions_may_reuse_their_output_and_spoil_their_input():
    f, J, x0 = np.empty(len(T)), np.empty((len(T), 3)), X0.copy()

    def fun(x, factor, *, offset):
        f[:], x[:] = factor * decay(x) + offset, np.nan
        return f

    def jac(x, factor, *, offset):
        J[:] = factor * decay_jacobian(x)
        return J

    result = least_squares(fun, x0, jac, args=(2,), kwargs={"offset": 0}, method="lm", x_scale=2)
    assert_allclose(result.x, reference().x, rtol=1e-4)
    assert_array_equal(x0, X0)
    assert not np.shares_memory(result.jac, J)


def test_differences_suit_single_precision_or_a_given_step():
    single = least_squares(lambda x: decay(x).astype(np.float32), X0)
    rounded = least_squares(lambda x: decay(x).round(7), X0, diff_step=1e-3)
    assert_allclose([single.x, rounded.x], [reference().x] * 2, rtol=5e-3)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"fun": 3}, TypeError, "fun must be callable"),
        ({"fun": lambda x: x * np.nan}, ValueError, "residuals.* not finite at x0"),
        ({"fun": lambda x: np.outer(x, x)}, ValueError, r"fun\(x0\) .* shape \(3, 3\)"),
        ({"fun": lambda x: x * 1j}, ValueError, "must be real"),
        ({"fun": lambda x: x[: 2 + (x[0] == 1)]}, ValueError, "3 residuals at x0, but now 2"),
        ({"x0": [X0]}, ValueError, "x0 must be a number or a vector"),
        ({"x0": []}, ValueError, "x0 must be a number or a vector"),
        ({"x0": X0 * 1j}, ValueError, "x0 must be real"),
        ({"x0": X0 * np.inf}, ValueError, "x0 must be finite"),
        ({"bounds": (2, 3)}, ValueError, "within the bounds"),
        ({"bounds": (3, 2)}, ValueError, "bounds"),
        ({"jac": "4-point"}, ValueError, "jac must be one of"),
        ({"jac": lambda x: decay_jacobian(x).T}, ValueError, r"jac .*\(60, 3\).*\(3, 60\)"),
        ({"jac": lambda x: decay_jacobian(x) * np.nan}, ValueError, "Jacobian is not finite"),
        ({"jac_sparsity": np.eye(3)}, ValueError, r"jac_sparsity must have shape \(60, 3\)"),
        ({"diff_step": [1, 2]}, ValueError, "diff_step"),
        ({"loss": "l1"}, ValueError, "loss must be one of"),
        ({"loss": lambda z: z}, ValueError, r"loss must return shape \(3, 60\)"),
        ({"f_scale": 0}, ValueError, "f_scale"),
        ({"ftol": -1}, ValueError, "ftol"),
        ({"ftol": None, "xtol": 0, "gtol": None}, ValueError, "one of ftol, xtol and gtol"),
        ({"max_nfev": 0}, ValueError, "max_nfev"),
        ({"max_nfev": np.nan}, TypeError, "max_nfev"),
        ({"method": "newton"}, ValueError, "method"),
        ({"verbose": 3}, ValueError, "verbose"),
        ({"callback": 3}, TypeError, "callback"),
        ({"tolerance": 3}, TypeError, "tolerance"),
    ],
)
def test_bad_input_is_named(change, error, message):
    with pytest.raises(error, match=message):
        least_squares(**{"fun": decay, "x0": X0} | change)


@pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])
@pytest.mark.parametrize("amplitude", [0, 1e-3])
def test_differences_find_the_scale_of_a_rate_that_starts_without_effect(scheme, amplitude):
    def fit(unit):
        t = np.linspace(0, 4 * unit, 50)
        y = 3 * np.exp(-0.7 / unit * t) + 0.5 + 0.05 * np.sin(7 * np.arange(50))

        def residual(p):
            return p[0] * np.exp(-p[1] * t) + p[2] - y

        result = least_squares(residual, [amplitude, 1 / unit, 1], scheme, (0, np.inf))
        errors = np.sqrt(result.pseudoinverse.variances())
        return np.array([result.x, errors]) * [1, unit, 1]

    assert np.allclose(fit(1e12), fit(1), rtol=1e-4, atol=0)
