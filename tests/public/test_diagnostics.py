"""Leverage, leaving out and standard errors, against statsmodels and refits from scratch."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from numpy.testing import assert_allclose

from woodbury_iter.regression import fit

from ..helpers.backends import BACKENDS
from ..helpers.data import table
from ..helpers.designs import DESIGNS, design, dummies, forms, mapped, on, refit, some_weights
from ..helpers.memory import allocating_under

pytestmark = pytest.mark.thinned

KINDS = ["classical", "HC1", "HC3", "jackknife"]


def refits(X, y, w, groups, **options):
    return np.array([refit(X, y, w * (groups != g), **options)[0] for g in np.unique(groups)])


def jackknife(coef):
    return np.sqrt((len(coef) - 1) * coef.var(axis=0))


def assert_rows_close(actual, expected, tol=1e-8):
    assert actual.shape == expected.shape
    errors = np.linalg.norm(actual - expected, axis=1) / np.linalg.norm(expected, axis=1)
    assert errors.max() < tol, f"row {errors.argmax()}"


def check_rows(model, X, y, w, tol=1e-8, ridge=0, intercept=True):
    """Check all that has one value for each row."""
    m, n = X.shape
    rank = refit(X, y, w, ridge, intercept)[2]
    Z = np.column_stack([np.sqrt(w) * intercept, np.sqrt(w)[:, None] * X])
    Z = np.vstack([Z, np.sqrt(ridge) * np.eye(n, n + 1, 1)])
    U = np.linalg.svd(Z, full_matrices=False)[0][:m, : rank + intercept]
    assert_allclose(model.leverage(), (U**2).sum(axis=1), atol=tol)
    fits = [refit(X, y, w * (np.arange(m) != i), ridge, intercept) for i in range(m)]
    coef, level, ranks = map(np.array, zip(*fits, strict=True))
    loo = np.where(ranks < rank, np.nan, y - level - (X * coef).sum(axis=1))
    assert_allclose(model.loo_residuals(), loo, rtol=10 * tol, atol=10 * tol)
    assert_rows_close(model.leave_out(), coef, tol)


def statsmodels_errors(X, y, w, kind, groups=None, intercept=True):
    """The design must have full rank."""
    if kind == "jackknife":
        groups = np.arange(len(y)) if groups is None else groups
        return jackknife(refits(X[w > 0], y[w > 0], w[w > 0], groups[w > 0], intercept=intercept))
    Z, u = np.column_stack([X, np.ones((len(y), int(intercept)))])[w > 0], np.sqrt(w[w > 0])
    options = {"cov_type": kind.replace("classical", "nonrobust")}
    if groups is not None:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": groups[w > 0]}}
    return sm.OLS(u * y[w > 0], u[:, None] * Z).fit(**options).bse[: X.shape[1]]


@forms
@pytest.mark.parametrize(("ridge", "intercept"), [(0, True), (0, False), (0.7, True)])
@pytest.mark.parametrize("kind", DESIGNS)
def test_leaving_out_rows(rng, kind, ridge, intercept, form):
    (X, y), w = design(kind, rng, 24), some_weights(rng, 24)
    model = fit(form(X), y, weights=w, ridge=ridge, intercept=intercept)
    check_rows(model, X, y, w, ridge=ridge, intercept=intercept)


@forms
@pytest.mark.parametrize(("ridge", "intercept"), [(0, True), (0, False), (0.7, True)])
@pytest.mark.parametrize("kind", DESIGNS)
def test_leaving_out_groups(rng, kind, ridge, intercept, form):
    (X, y), w = design(kind, rng), some_weights(rng, 48)
    model = fit(form(X), y, weights=w, ridge=ridge, intercept=intercept)
    # Groups that own one dummy, that own two, that cross them, and that are most of the data.
    for groups in (-(np.arange(48) // 6), np.arange(48) // 12, rng.integers(5, size=48), y > y[0]):
        expected = refits(X, y, w, groups, ridge=ridge, intercept=intercept)
        assert_rows_close(model.leave_out(groups), expected)
        columns = [-1, 0, 0] if groups.max() > 1 else [1]
        assert_allclose(model.leave_out(groups, columns=columns), expected[:, columns], atol=1e-8)


@forms
@pytest.mark.parametrize("kind", ["plain", "own-dummy", "own-slope", "nested", "crossed"])
def test_large_groups(rng, kind, form):
    groups = np.repeat(np.arange(4), [300, 200, 200, 1])
    (X, y), w, D = design("plain", rng, 701), some_weights(rng, 701), dummies(groups)
    extra = {
        "plain": [],
        "own-dummy": [D],
        "own-slope": [D, D * X[:, :1]],
        "nested": [dummies(np.arange(701) // 50)],
        "crossed": [dummies(np.arange(701) % 9)],
    }[kind]
    X = np.column_stack([X, *extra])
    assert_rows_close(fit(form(X), y, weights=w).leave_out(groups), refits(X, y, w, groups))


@pytest.mark.parametrize("kind", ["plain", "two-way"])
@pytest.mark.parametrize("name", BACKENDS)
def test_every_backend(rng, name, kind):
    (X, y), w, groups = design(kind, rng, 24), some_weights(rng, 24), np.arange(24) // 6
    model = fit(X, y, weights=w, backend=on(name))
    check_rows(model, X, y, w, 1e-7)
    assert_rows_close(model.leave_out(groups), refits(X, y, w, groups), 1e-7)
    identified = np.delete(X, [3, -1], axis=1) if kind == "two-way" else X
    errors = model.standard_errors()
    assert_allclose(errors[:3], statsmodels_errors(identified, y, w, "classical")[:3], rtol=1e-7)
    assert np.isnan(errors[3:]).all()


@pytest.mark.parametrize("form", ["dense", "sparse", "mixed", "mapped"])
@pytest.mark.parametrize("ridge", [0, 0.3])
def test_diagnostics_after_edits(rng, tmp_path, ridge, form):
    (X, y), w = design("two-way", rng), some_weights(rng, 48)
    first = mapped(X[:40], tmp_path) if form == "mapped" else X[:40]
    first = sp.csr_array(first) if form in ("sparse", "mixed") else first
    model = fit(first, y[:40], weights=w[:40], ridge=ridge)
    model.leverage()  # nothing cached may carry over
    rest = sp.csr_array(X[40:]) if form == "sparse" else X[40:]
    model = model.extended(rest, y[40:], w[40:]).without(slice(11))
    check_rows(model, X[11:], y[11:], w[11:], ridge=ridge)


@forms
@pytest.mark.parametrize("size", [1e2, 1e4, 1e7, 1e12])
@pytest.mark.parametrize("where", ["X", "y", "weight"])
def test_leaving_out_an_outlier(rng, where, size, form):
    (X, y), w, groups = design("reference-category", rng), np.ones(48), np.arange(48) // 4
    {"X": X[:, 1], "y": y, "weight": w}[where][7] *= size
    model = fit(form(X), y, weights=w)
    coef, level, _ = refit(X, y, w * (np.arange(48) != 7))
    assert_allclose(model.leave_out()[7], coef, rtol=1e-7)
    assert_allclose(model.leave_out(columns=[0, 1])[7], coef[:2], rtol=1e-7)
    assert_allclose(model.loo_residuals()[7], y[7] - level - X[7] @ coef, rtol=1e-7)
    assert_allclose(model.leave_out(groups)[1], refit(X, y, w * (groups != 1))[0], rtol=1e-7)


@forms
def test_an_outlier_in_a_group_that_owns_its_dummy(rng, form):
    (X, y), groups = design("two-way", rng), np.arange(48) // 6
    y[7] *= 1e12
    expected = refit(X, y, 1.0 * (groups != 1))[0]
    assert_allclose(fit(form(X), y).leave_out(groups)[1], expected, atol=1e-8)


@forms
@pytest.mark.parametrize("ridge", [1e-8, 1e-4])
def test_a_small_ridge_keeps_singletons_defined(rng, ridge, form):
    X, y = design("singletons", rng, 24)
    check_rows(fit(form(X), y, ridge=ridge), X, y, np.ones(24), 1e-7, ridge=ridge)


@forms
def test_single_precision(rng, form):
    X, y = design("singletons", rng, 24)
    X, y = np.column_stack([X, dummies(np.arange(24) // 6)]).astype("f4"), y.astype("f4")
    model = fit(form(X), y)
    check_rows(model, X.astype(float), y, np.ones(24), 1e-3)
    expected = fit(X.astype(float), y)
    for kind in KINDS:
        assert_allclose(model.standard_errors(kind), expected.standard_errors(kind), rtol=1e-3)


@forms
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("kind", [*KINDS, "clustered HC1", "clustered jackknife"])
def test_standard_errors(rng, kind, intercept, form):
    (X, y), w = design("reference-category", rng), some_weights(rng, 48)
    groups = np.arange(48) % 7 if "clustered" in kind else None  # one has no weight
    kind = kind.split()[-1]
    expected = statsmodels_errors(X, y, w, kind, groups, intercept)
    X[:, 0] += 2.0**20 * intercept
    model = fit(form(X), y, weights=w, intercept=intercept)
    assert_allclose(model.standard_errors(kind, groups=groups), expected, rtol=1e-8)
    picked = model.standard_errors(kind, groups=groups, columns=[-1, 0])
    assert_allclose(picked, expected[[-1, 0]], rtol=1e-8)


@forms
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("unit", [1, 1e-10, 1e10])
def test_unidentified_coefficients_have_no_standard_error(rng, unit, kind, form):
    X, y = design("collinear", rng)
    expected = statsmodels_errors(X[:, :3], y, np.ones(48), kind)[2]
    X[:, 3] *= unit
    model = fit(form(X), y)
    errors = model.standard_errors(kind)
    assert_allclose(errors, [np.nan, np.nan, expected, np.nan, np.nan, np.nan], rtol=1e-6)
    assert np.isnan(model.standard_errors(kind, columns=[0])).all()


@forms
def test_hc3_is_undefined_only_where_a_row_of_leverage_one_matters(rng, form):
    X, y = design("singletons", rng)
    rest = ~X[:, 3:].any(axis=1)
    expected = statsmodels_errors(X[:, :3], y, 1.0 * rest, "HC3")
    assert_allclose(fit(form(X), y).standard_errors("HC3"), [*expected, np.nan, np.nan])


@forms
@pytest.mark.parametrize("kind", KINDS)
def test_no_residual_degrees_of_freedom(rng, kind, form):
    X, y = design("plain", rng, 4)
    assert np.isnan(fit(form(X), y).standard_errors(kind)).all()


@pytest.mark.parametrize("kind", ["HC1", "jackknife"])
def test_one_cluster(rng, kind):
    model = fit(*design("plain", rng))
    assert np.isnan(model.standard_errors(kind, groups=np.zeros(48))).all()
    assert np.isnan(model.leave_out(np.zeros(48))).all()


@pytest.mark.parametrize("convert", [list, pd.Series, pd.Categorical, np.array])
def test_labels_come_in_sorted_order(rng, convert):
    (X, y), labels = design("plain", rng), np.array(["pear", "apple", "fig"] * 16)
    assert_rows_close(fit(X, y).leave_out(convert(labels)), refits(X, y, np.ones(48), labels))


def test_diamonds():
    frame = table("diamonds")[::20]
    y, groups = np.log(frame.pop("price").to_numpy()), pd.factorize(frame["color"])[0]
    frame = pd.get_dummies(frame, drop_first=True)
    model, X, w = fit(frame, y), frame.to_numpy(float), np.ones(len(y))
    influence = sm.OLS(y, sm.add_constant(X)).fit().get_influence()
    assert_allclose(model.leverage(), influence.hat_matrix_diag, rtol=1e-8)
    assert_allclose(model.loo_residuals(), influence.resid_press, atol=1e-9)
    assert_rows_close(model.leave_out(groups), refits(X, y, w, groups))
    for kind, clusters in [("classical", None), ("HC3", None), ("HC1", groups)]:
        expected = statsmodels_errors(X, y, w, kind, clusters)
        assert_allclose(model.standard_errors(kind, groups=clusters), expected, rtol=1e-7)


def test_insteval():
    """Students and lecturers, many of the latter rated by one student alone."""
    frame = table("InstEval").query("s <= 40 and dept in (6, 11, 12)")
    s, y = frame["s"].to_numpy(), frame["y"].to_numpy(float)
    X = np.column_stack([frame["service"], dummies(s), dummies(frame["d"].to_numpy())])
    model, expected = fit(sp.csr_array(X), y), refits(X, y, np.ones(len(y)), s)
    assert_rows_close(model.leave_out(s), expected)
    errors = model.standard_errors("jackknife", groups=s, columns=[0, 1])
    assert_allclose(errors, [jackknife(expected)[0], np.nan])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "HC2"}, "kind"),
        ({"kind": "classical", "groups": [0, 0, 1, 1]}, "groups"),
        ({"kind": "HC3", "groups": [0, 0, 1, 1]}, "groups"),
        ({"groups": [0, 1]}, "groups"),
        ({"groups": [0, 1, np.nan, 1]}, "groups"),
        ({"groups": ["a", None, "b", "b"]}, "groups"),
        ({"groups": ["a", np.nan, "b", "b"]}, "groups"),
        ({"groups": pd.array(["a", None, "b", "b"], "string")}, "groups"),
        ({"groups": pd.Categorical([1, None, 2, 2])}, "groups"),
        ({"columns": [1]}, "columns"),
        ({"columns": [0.0]}, "columns"),
    ],
)
def test_bad_input_is_named(options, message):
    model = fit([[0], [1], [2], [4]], [1, 3, 2, 7])
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        model.standard_errors(**{"kind": "HC1", **options})


def test_a_ridge_has_no_standard_errors(rng):
    with pytest.raises(ValueError, match="ridge"):
        fit(*design("plain", rng), ridge=1).standard_errors()


def test_leverage_is_accurate_where_the_cholesky_factor_is_not(rng):
    X = rng.normal(size=(200, 6))
    X[:, 1] = X[:, 0] + 1e-4 * X[:, 1]
    Q = np.linalg.qr(np.column_stack([np.ones(200), X]))[0]
    leverage = fit(sp.csr_array(X), rng.normal(size=200)).leverage()
    assert_allclose(leverage, (Q**2).sum(axis=1), rtol=1e-10)


def leverage_of(Z, w):
    U, sigma, _ = np.linalg.svd(np.sqrt(w)[:, None] * Z, full_matrices=False)
    return (U[:, sigma > 1e-9] ** 2).sum(axis=1)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("others", ["none", "periods", "common trend", "short units"])
@pytest.mark.parametrize(("start", "step"), [(1.7e9, 60), (1.7e18, 864e11), (2000, 1)])
def test_leverage_with_unit_trends_in_clock_time(rng, start, step, others, weighted):
    unit, period = np.divmod(np.arange(240), 12)
    if others == "short units":  # which have two periods of their own, and one or two rows
        unit, period = np.r_[unit, 20, 20, 21], np.r_[period, 12, 13, 13]
    x, D = rng.standard_normal(len(unit)), dummies(unit)
    w = rng.uniform(0.5, 2, len(x)) if weighted else np.ones(len(x))
    factors = [unit] if others in ("none", "common trend") else [unit, period]
    common = [period] if others == "common trend" else []
    X = sp.csr_array(np.column_stack([x, D * (start + step * period)[:, None], *common]))
    model = fit(X, rng.standard_normal(len(x)), weights=w, absorb=factors)
    Z = np.column_stack([x, D * period[:, None], *map(dummies, factors)])
    assert_allclose(model.leverage(), leverage_of(Z, w), atol=1e-7)


def test_the_leverage_of_many_unit_trends_keeps_them_sparse(rng):
    unit, period = np.divmod(np.arange(12_000), 12)
    trends = sp.csr_array((1.7e9 + 60 * period, (np.arange(12_000), unit)))
    model = fit(trends, rng.standard_normal(12_000), absorb=unit)
    with allocating_under(8 * 12_000 * 1000 / 2):
        leverage = model.leverage()
    each = leverage_of(np.vander(np.arange(12), 2), np.ones(12))
    assert_allclose(leverage, np.tile(each, 1000), atol=1e-7)


def test_leverage_with_effects_and_nearly_equal_sparse_columns(rng):
    unit, X = np.arange(90) // 9, rng.standard_normal((90, 40)) * (rng.random((90, 40)) < 0.2)
    expected = leverage_of(np.column_stack([X, dummies(unit)]), np.ones(90))
    X[:, 1] = X[:, 0] + 1e-6 * X[:, 1]
    model = fit(sp.csr_array(X), rng.standard_normal(90), absorb=unit)
    assert_allclose(model.leverage(), expected, atol=1e-8)


@pytest.mark.parametrize("weight", [1e-8, 1e-14])
def test_nearly_dependent_effects_are_refused(rng, weight):
    """Only the last row, which has a tiny weight, links two networks."""
    worker, firm = rng.integers(30, size=(2, 600)) + 30 * (np.arange(600) >= 300)
    worker[-1], w = 0, np.r_[np.ones(599), weight]
    model = fit(*design("plain", rng, 600), weights=w, absorb=[worker, firm])
    with pytest.raises(np.linalg.LinAlgError, match="nearly dependent"):
        model.leverage()


def test_leverage_of_a_long_ring_needs_no_dense_inverse(rng):
    """Workers and firms alternate around one cycle, whose rows all have the same leverage."""
    m = 6000
    worker, firm, x = np.arange(m) // 2, (np.arange(m) + 1) % m // 2, np.zeros((m, 1))
    model = fit(x, rng.standard_normal(m), absorb=[worker, firm])
    with allocating_under(m**2 / 2):  # a quarter of a dense inverse for either factor
        assert_allclose(model.leverage(), 1 - 1 / m, rtol=1e-9)


@forms
@pytest.mark.parametrize("unit", [1e7, 1e13])
def test_a_wide_ridge_with_a_huge_column(rng, unit, form):
    """The penalty means nothing to such a column, which then acts as a second intercept."""
    X, (x, y) = rng.standard_normal((40, 90)), rng.standard_normal((2, 40))
    N = np.linalg.svd(np.column_stack([np.ones(40), x]))[0][:, 2:]
    C = N @ np.linalg.solve(N.T @ X @ X.T @ N + 1e-3 * np.eye(38), N.T)
    model = fit(form(np.column_stack([X, unit * x])), y, ridge=1e-3)
    assert_allclose(model.loo_residuals(), C @ y / C.diagonal(), atol=1e-6)


@forms
def test_a_wide_ridge_with_effects(rng, form):
    X, y = rng.standard_normal((20, 50)), rng.standard_normal(20)
    unit, w = np.r_[9, np.arange(19) // 4], np.r_[1, some_weights(rng, 19)]
    model = fit(form(X), y, weights=w, ridge=0.5, absorb=unit)
    others = [
        fit(X, y, weights=w * (np.arange(20) != i), ridge=0.5, absorb=unit) for i in range(20)
    ]
    assert_allclose(model.loo_residuals(), [each.residuals[i] for i, each in enumerate(others)])
    assert_rows_close(model.leave_out(), np.array([each.coef for each in others]))
