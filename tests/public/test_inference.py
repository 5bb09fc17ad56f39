"""Tables, covariances and missing values, against pyfixest, Stata and refits from scratch."""

import warnings
from itertools import cycle
from unittest.mock import patch

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.regression.tests.results import results_grunfeld_ols_robust_cluster as stata

from woodbury_iter.regression import fit

from ..helpers.designs import DESIGNS, design, dummies, forms, refit, some_weights

pytestmark = pytest.mark.thinned

KINDS = ["classical", "HC1", "HC3", "jackknife", "CRV3"]


def table(summary):
    return np.column_stack(
        [summary.estimate, summary.error, summary.t, summary.p, summary.interval]
    )


@pytest.mark.parametrize(
    ("name", "kind", "by"),
    [
        ("cluster", "HC1", ["firm"]),
        ("cluster_2groups_small", "HC1", ["firm", "year"]),
        ("hc1_wls_small", "HC1", None),
        ("cluster_wls_small", "HC1", ["firm"]),
        ("cluster_crv3", "CRV3", ["firm"]),
        ("cluster_crv_jk", "jackknife", ["firm"]),
        ("cluster_crv3_wls", "CRV3", ["firm"]),
        ("cluster_crv_jk_wls", "jackknife", ["firm"]),
    ],
)
def test_agrees_with_stata_on_grunfeld(name, kind, by):
    """Stata held the data in single precision. The jackknives are from R's summclust."""
    data, expected = (
        sm.datasets.grunfeld.load_pandas().data[:200],
        getattr(stata, f"results_{name}"),
    )
    weights = 1 / data["value"] if "wls" in name else None
    weights = np.arange(1, 201) if name.endswith("wls") else weights
    model = fit(data[["value", "capital"]], data["invest"], weights=weights)
    summary = model.summary(kind, groups=by and data[by])
    assert summary.names == ("intercept", "value", "capital")
    assert summary.freedom == expected.df_r
    assert_allclose(table(summary), expected.params_table[[2, 0, 1], :6], rtol=2e-5)
    assert_allclose(model.covariance(kind, groups=by and data[by]), expected.cov[:2, :2], rtol=2e-5)


@pytest.fixture(scope="module")
def workers():
    """An unbalanced panel, in which some rows become singletons once others are dropped."""
    rng, m = np.random.default_rng(0), 400
    data = pd.DataFrame({"worker": rng.integers(130, size=m), "year": rng.integers(6, size=m)})
    data["firm"] = np.where(rng.random(m) < 0.5, data["worker"] % 25, rng.integers(25, size=m))
    data.loc[:2, ["worker", "firm"]] = [[200, 30], [201, 30], [201, 3]]
    data["region"], data["w"] = data["worker"] // 6, rng.uniform(0.2, 5, m)
    data[["a", "b"]] = rng.standard_normal((m, 2)) + np.sin(data[["worker", "firm"]].to_numpy())
    data["y"] = 0.2 * data["a"] + np.cos(data["firm"]) + rng.standard_normal(m)
    return data


def feols(*args, **options):
    """Importing pyfixest would turn on logging for all later tests."""
    with warnings.catch_warnings(), patch("logging.basicConfig"):
        warnings.simplefilter("ignore")
        import pyfixest

        return pyfixest.feols(*args, fixef_tol=1e-10, **options)


@pytest.mark.parametrize(
    ("effects", "weights"), [("", "w"), ("worker", None), ("worker+firm+year", "w")]
)
@pytest.mark.parametrize(
    ("kind", "by"),
    [
        ("classical", ""),
        ("HC1", ""),
        ("HC1", "worker"),
        ("HC1", "region"),
        ("HC1", "firm"),
        ("HC1", "worker+year"),
        ("HC1", "region+firm"),
    ],
)
def test_agrees_with_pyfixest(workers, kind, by, effects, weights):
    """The clusters are copies: by name, pyfixest 0.60 can take the wrong factor for nested."""
    copies = {f"by_{name}": workers[name] for name in by.split("+") if name}
    vcov = {"CRV1": "+".join(copies)} if by else {"classical": "iid", "HC1": "hetero"}[kind]
    formula = "y ~ a + b" + (effects and f" | {effects}")
    other = feols(formula, workers.assign(**copies), vcov=vcov, weights=weights)
    absorb, groups = (workers[each.split("+")] if each else None for each in (effects, by))
    model = fit(workers[["a", "b"]], workers["y"], weights=workers.get(weights), absorb=absorb)
    summary = model.summary(kind, groups=groups)
    assert_allclose(table(summary), other.tidy(), rtol=1e-6)
    assert_allclose(model.covariance(kind, groups=groups), other._vcov[-2:, -2:], rtol=1e-6)
    assert summary.facts["observations"] == other._N
    assert_allclose(summary.facts["R²"], other._r2)
    assert_allclose(summary.facts.get("within R²", np.nan), other._r2_within)


@pytest.mark.parametrize("effects", ["", "worker+year"])
def test_crv3_is_that_of_pyfixest_but_for_its_factor(workers, effects):
    """pyfixest applies the factor of CRV1, where summclust has (G − 1) / G."""
    other = feols("y ~ a + b" + (effects and f" | {effects}"), workers, vcov={"CRV3": "region"})
    absorb = workers[effects.split("+")] if effects else None
    summary = fit(workers[["a", "b"]], workers["y"], absorb=absorb).summary(
        "CRV3", groups=workers["region"]
    )
    G = summary.facts["clusters"]
    assert_allclose(
        summary.error**2 * G / (G - 1), other.se().to_numpy() ** 2 / other._ssc.item(), rtol=1e-6
    )


@forms
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("kind", ["classical", "HC1", "HC3"])
def test_summary_agrees_with_statsmodels(rng, kind, intercept, form):
    (X, y), w = design("reference-category", rng), rng.uniform(0.2, 5, 48)
    other = sm.WLS(y, sm.add_constant(X) if intercept else X, w)
    other = other.fit(cov_type=kind.replace("classical", "nonrobust"), use_t=True)
    summary = fit(form(X), y, weights=w, intercept=intercept).summary(kind)
    expected = [other.params, other.bse, other.tvalues, other.pvalues, other.conf_int()]
    assert_allclose(table(summary), np.column_stack(expected))
    assert_allclose(summary.facts["R²"], other.rsquared)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("name", "form"), list(zip(DESIGNS, cycle([np.asarray, sp.csr_array]))))
def test_errors_covariance_and_summary_agree(rng, name, kind, form):
    (X, y), w = design(name, rng), some_weights(rng, 48)
    model = fit(form(X), y, weights=w)
    groups = None if kind in ("classical", "HC3") else np.arange(48) // 6
    errors, V = model.standard_errors(kind, groups=groups), model.covariance(kind, groups=groups)
    assert_allclose(V.diagonal(), errors**2, atol=1e-14)
    assert_array_equal(V, V.T)
    assert_allclose(model.covariance(kind, groups=groups, columns=[2, 0]), V[2::-2, 2::-2])
    assert_allclose(model.summary(kind, groups=groups).error[1:], errors, atol=1e-12)


@forms
@pytest.mark.parametrize("kind", ["jackknife", "CRV3"])
@pytest.mark.parametrize("name", ["plain", "reference-category"])
def test_jackknife_of_the_intercept(rng, name, kind, form):
    (X, y), w, groups = design(name, rng), some_weights(rng, 48), np.arange(48) % 5
    fits = [refit(X, y, w * (groups != g)) for g in range(6)]
    *refits, full = (np.append(level, coef) for coef, level, _ in fits)
    centre = full if kind == "CRV3" else np.mean(refits, axis=0)
    summary = fit(form(X), y, weights=w).summary(kind, groups=groups)
    assert_allclose(summary.error**2, 4 / 5 * ((refits - centre) ** 2).sum(axis=0))
    assert summary.freedom == 4


@forms
def test_the_intercept_is_not_identified_beside_all_dummies(rng, form):
    X, y = design("two-way", rng)
    assert np.flatnonzero(np.isfinite(fit(form(X), y).summary().estimate)).tolist() == [1, 2, 3]
    X, y = design("plain", rng)
    for shift in 0, 1.7e9:
        X[:, 0] += shift
        constant = fit(form(np.column_stack([X, np.ones(48)])), y).summary()
        assert_array_equal(np.isnan(constant.estimate), [1, 0, 0, 0, 1])
        dependent = fit(form(np.column_stack([X, dummies(np.arange(48) % 4)])), y).summary()
        assert_array_equal(np.isnan(dependent.estimate), [1, 0, 0, 0, 1, 1, 1, 1])
        copied = fit(form(np.column_stack([X, X[:, 2]])), y).summary()
        assert_allclose(copied.error[:3], fit(X, y).summary().error[:3])


def test_the_table_prints(workers):
    X = workers[["a", "b", "region"]].rename(columns={"b": "b<1"})
    model = fit(X, workers["y"], absorb=workers[["worker", "year"]])
    summary = model.summary("HC1", groups=workers["worker"])
    text, html, frame = str(summary), summary._repr_html_(), summary.to_frame()
    assert text.encode("cp1252")
    assert text.splitlines()[3].split() == ["region", "not", "identified"]
    for word in "observations", "singletons", "clusters", "within R²", "not identified":
        assert word in text
        assert word in html
    assert "b&lt;1" in html
    assert html.count("<tr>") == 4
    assert list(frame.index) == list(X) == list(summary.names)
    assert_array_equal(frame, table(summary))


@pytest.mark.parametrize("kind", KINDS)
def test_a_table_without_degrees_of_freedom_prints(kind):
    summary = fit([[0], [1]], [1, 3]).summary(kind)
    assert_allclose(summary.estimate, [1, 2])
    assert np.isnan(table(summary)[:, 1:]).all()
    assert "x0" in str(summary)
    apart = fit([[0], [1], [2], [5]], [1, 3, 2, 2], absorb=[[0, 0, 1, 1]] * 3)
    assert apart.summary(kind).freedom == 1  # the three factors coincide
    single = fit([[0], [1], [2], [5]], [1, 3, 2, 2], absorb=[0, 0, 0, 0])
    if kind not in ("classical", "HC3"):
        assert np.isnan(single.summary(kind, groups=[7] * 4).error).all()


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_columns_by_name(rng, frame):
    X, y = design("plain", rng)
    model = fit(frame(dict(zip(["a", "bb", "c"], X.T, strict=True))), y)
    for names in ["c", "a"], ("c", "a"), np.array(["c", "a"]), pd.Index(["c", "a"]):
        for method in model.standard_errors, model.covariance, model.leave_out:
            assert_array_equal(method(columns=names), method(columns=[2, 0]))
    assert model.summary(columns="bb").names == ("intercept", "bb")
    assert model.without([0]).summary(columns=[-1]).names == ("intercept", "c")
    assert model.covariance(columns=[]).shape == (0, 0)


GAPS = {
    "NaN": lambda v, gone: np.where(gone, np.nan, v),
    "None": lambda v, gone: np.where(gone, None, v).tolist(),
    "NA": lambda v, gone: np.where(gone, np.array(pd.NA), v),
    "masked": lambda v, gone: np.ma.array(v, mask=gone),
    "pandas": lambda v, gone: pd.Series(v).convert_dtypes().mask(gone),
    "polars": lambda v, gone: pl.Series(np.where(gone, None, v).tolist()),
    "Arrow": lambda v, gone: pa.array(v, mask=gone),
}


@pytest.mark.parametrize("gaps", GAPS.values(), ids=GAPS)
@pytest.mark.parametrize("where", ["y", "weights", "absorb"])
def test_every_kind_of_missing_value(rng, where, gaps):
    (X, y), gone = design("plain", rng), np.arange(48) % 11 == 0
    given = {"y": y, "weights": rng.uniform(1, 2, 48), "absorb": np.arange(48) // 6}
    expected = fit(X[~gone], **{key: value[~gone] for key, value in given.items()})
    groups, given[where] = np.arange(48) % 5, gaps(given[where], gone)
    with pytest.raises((TypeError, ValueError), match=where):
        fit(X, **given)
    model = fit(X, **given, missing="drop")
    assert_array_equal(np.isnan(model.residuals), gone)
    for kind in "HC1", "CRV3":
        summary = model.summary(kind, groups=gaps(groups, gone))
        assert_allclose(table(summary), table(expected.summary(kind, groups=groups[~gone])))
    assert summary.facts["rows with missing values"] == 5
    with pytest.raises(ValueError, match="groups"):
        model.summary("HC1", groups=gaps(groups, np.roll(gone, 1)))


def columns_with(gaps, X, gone):
    return {f"x{j}": GAPS[gaps](X[:, j], gone[:, j]) for j in range(X.shape[1])}


MATRICES = {
    **{name: GAPS[name] for name in ("NaN", "None", "NA", "masked")},
    "sparse": lambda X, gone: sp.csr_array(np.where(gone, np.nan, X)),
    "pandas": lambda X, gone: pd.DataFrame(columns_with("pandas", X, gone)),
    "polars": lambda X, gone: pl.DataFrame(columns_with("polars", X, gone)),
    "Arrow": lambda X, gone: pa.table(columns_with("Arrow", X, gone)),
}


@pytest.mark.parametrize(
    ("name", "absorbs"), [*zip(MATRICES, cycle([False, True])), ("sparse", True)]
)
def test_dropped_rows_keep_their_place(rng, name, absorbs):
    gaps = MATRICES[name]
    (X, y), cells = design("plain", rng), np.arange(144).reshape(48, 3) % 31 == 0
    X[:, 0] = 1.7e9 + rng.integers(100, size=48)
    gone, unit = cells.any(axis=1), np.arange(48) // 6

    def labels(rows=slice(None)):
        return {"absorb": unit[rows] if absorbs else None}

    model = fit(gaps(X, cells), y, missing="drop", **labels())
    expected = fit(X[~gone], y[~gone], **labels(~gone))
    for method in "leverage", "loo_residuals", "leave_out":
        assert np.isnan(getattr(model, method)()[gone]).all()
        assert_allclose(getattr(model, method)()[~gone], getattr(expected, method)())
    for kind in KINDS:
        assert_allclose(table(model.summary(kind)), table(expected.summary(kind)))
    assert_allclose(model.predict(gaps(X, cells), **labels()), y - model.residuals)
    twice = model.extended(gaps(X, cells), y, **labels()).without(slice(48))
    assert_allclose(twice.residuals, model.residuals)


def test_a_cluster_of_dropped_rows_does_not_count(rng):
    (X, y), groups = design("plain", rng), [np.arange(48) // 6, np.arange(48) % 9]
    y[:6] = np.nan
    model, expected = fit(X, y, missing="drop"), fit(X[6:], y[6:])
    for kind, count in ("HC1", 2), ("HC1", 1), ("jackknife", 1):
        found = model.summary(kind, groups=[GAPS["NaN"](g, np.isnan(y)) for g in groups[:count]])
        other = expected.summary(kind, groups=[g[6:] for g in groups[:count]])
        assert_allclose(table(found), table(other))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: fit(X, y, missing="omit"), "missing"),
        (lambda X, y: fit(X, y * np.nan, missing="drop"), "missing"),
        (lambda X, y: fit(X, y, absorb=[None] * 48, missing="drop"), "missing"),
        (lambda X, y: fit(X, y * np.inf, missing="drop"), "y"),
        (lambda X, y: fit(X * np.inf, y, missing="drop"), "X"),
        (lambda X, y: fit(X, y).summary("CRV1"), "kind"),
        (lambda X, y: fit(X, y, ridge=1).summary(), "ridge"),
        (lambda X, y: fit(X, y).covariance(groups=y), "groups"),
        (lambda X, y: fit(X, y).covariance("CRV3", groups=[y, y]), "groups"),
        (lambda X, y: fit(X, y).summary("HC1", groups="firm"), "groups"),
        (lambda X, y: fit(X, y).leave_out([y, y]), "groups"),
        (lambda X, y: fit(X, y).summary(columns="a"), "columns"),
        (lambda X, y: fit(X, y).summary(columns=[3]), "columns"),
        (lambda X, y: fit(pd.DataFrame(X, columns=[*"abc"]), y).summary(columns=["d"]), "'d'"),
        (lambda X, y: fit(pd.DataFrame(X, columns=[*"aab"]), y).summary(columns="a"), "'a'"),
    ],
)
def test_bad_input_is_named(rng, call, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        call(*design("plain", rng))


@pytest.mark.parametrize(("absorbs", "weighted"), [(False, True), (True, False)])
@pytest.mark.parametrize("kind", ["thin network", "unit trends"])
def test_leaving_out_links_and_trends(rng, kind, absorbs, weighted):
    """Each of the first workers alone links two firms, and each unit takes its trend with it."""
    unit, year = np.divmod(np.arange(150), 5)
    firm = unit % 10 + ((unit < 10) & (year > 2))
    rest = dummies(firm) if kind == "thin network" else dummies(unit) * (1 + year[:, None])
    X = np.hstack([rng.standard_normal((150, 2)), rest, dummies(unit)])
    y, w = rng.standard_normal(150), rng.uniform(0.2, 5, 150) if weighted else np.ones(150)
    given = sp.csr_array(X[:, :-30] if absorbs else X)
    model = fit(given, y, weights=w, absorb=unit if absorbs else None)
    U, sigma, _ = np.linalg.svd(np.sqrt(w)[:, None] * X, full_matrices=False)
    assert_allclose(model.leverage(), (U[:, sigma > 1e-9] ** 2).sum(axis=1))
    expected = np.array([refit(X, y, w * (unit != g))[0] for g in range(30)])
    assert_allclose(model.leave_out(unit, columns=[0, 1]), expected[:, :2])
    errors = model.summary("jackknife", groups=unit, columns=[0, 1]).error[-2:]
    assert_allclose(errors, np.sqrt(29 * expected[:, :2].var(axis=0)))
    if not absorbs:
        assert_allclose(model.leave_out(unit), expected, atol=1e-9)


@forms
@pytest.mark.parametrize(
    ("intercept", "weighted", "ridge"), [(True, False, 1e-9), (True, True, 10), (False, True, 1e-9)]
)
def test_leave_one_out_for_a_wide_ridge(rng, ridge, weighted, intercept, form):
    X, y = rng.standard_normal((20, 90)) + 1, rng.standard_normal(20)
    w = some_weights(rng, 20) if weighted else np.ones(20)
    model = fit(form(X), y, weights=w, ridge=ridge, intercept=intercept)
    expected = []
    for i in range(20):
        rest = w * (np.arange(20) != i)
        mean, level = (np.average(v, axis=0, weights=rest) * intercept for v in (X, y))
        U, sigma, Vt = np.linalg.svd(np.sqrt(rest)[:, None] * (X - mean), full_matrices=False)
        gain = (sigma > 1e-9) * sigma / (sigma**2 + ridge)
        coef = Vt.T @ (gain * (U.T @ (np.sqrt(rest) * (y - level))))
        expected.append([y[i] - level - (X[i] - mean) @ coef, *coef])
    assert_allclose(model.loo_residuals(), np.array(expected)[:, 0], atol=1e-8)
    assert_allclose(model.leave_out(), np.array(expected)[:, 1:], atol=1e-8)


@forms
@pytest.mark.parametrize(("dtype", "level"), [("f8", 1e6), ("f4", 0), ("f4", 1e6)])
@pytest.mark.parametrize("absorbs", [False, True])
def test_two_regions_with_period_effects_have_no_clustered_error(rng, absorbs, level, dtype, form):
    region, month = np.divmod(np.arange(48), 24)
    X, y = ((region == 1) & (month > 11))[:, None], level * month + rng.standard_normal(48)
    X = X if absorbs else np.hstack([X, dummies(region), dummies(month)])
    model = fit(form(X.astype(dtype)), y, absorb=[region, month] if absorbs else None)
    for method in model.standard_errors, model.covariance:
        with pytest.warns(RuntimeWarning, match="scores cancel"):
            assert np.isnan(method("HC1", groups=region, columns=[0])).all()
    assert model.standard_errors("HC1", columns=[0]) > 0.1


def test_only_the_errors_whose_scores_cancel_are_nan(rng):
    cell = np.arange(60) // 10
    x = np.tile(np.arange(10.0), 6)
    model = fit(np.column_stack([x - 4.5, dummies(cell)[:, 1:]]), rng.standard_normal(60))
    for groups in cell, [cell, np.arange(60) // 5]:
        with pytest.warns(RuntimeWarning, match="6 of the HC1 errors"):
            p = model.summary("HC1", groups=groups).p
        assert_array_equal(np.isfinite(p), np.arange(7) == 1)


@pytest.mark.parametrize("kind", ["HC1", "jackknife", "CRV3"])
def test_clusters_that_are_copies_have_no_error(rng, kind):
    x, y = np.tile(rng.standard_normal((2, 10)), 3)
    with pytest.warns(RuntimeWarning, match="scores cancel"):
        assert np.isnan(fit(x[:, None], y).summary(kind, groups=np.arange(30) // 10).p).all()


def test_very_unequal_noise_is_not_taken_for_cancellation(rng):
    kind = np.arange(40) % 2
    y = rng.standard_normal(40) * np.array([1, 1e-6])[kind]
    expected = sm.OLS(y, dummies(kind)).fit(cov_type="HC1").bse
    assert_allclose(fit(dummies(kind), y, intercept=False).standard_errors("HC1"), expected)


def test_a_zero_estimate_of_an_exact_fit_is_not_tested(rng):
    X, unit = rng.standard_normal((60, 2)), np.arange(60) // 6
    with pytest.warns(RuntimeWarning, match="fits y exactly"):
        p = fit(X, X[:, 0] + np.sin(unit), absorb=unit).summary().p
    assert p[0] < 1e-100 and np.isnan(p[1])


@forms
def test_an_ill_conditioned_slope_is_identified_beside_all_dummies(rng, form):
    kind, year = rng.integers(3, size=300), rng.integers(2015, 2021, 300)
    y, powers = rng.standard_normal(300), np.vander(year - 2018.0, 4)[:, :3]
    expected = sm.OLS(y, np.hstack([powers, dummies(kind)])).fit().bse[0]
    X = np.hstack([np.vander(1.0 * year, 4), dummies(kind)])
    errors = fit(form(X), y, intercept=False).standard_errors()
    assert_allclose(errors[0], expected, rtol=1e-4)
    assert np.isnan(errors[3:]).all()


@pytest.mark.parametrize("seed", range(4))
def test_single_precision_columns_are_identified_as_in_double(seed):
    rng = np.random.default_rng(seed)
    kind, year = rng.integers(3, size=500), rng.integers(2015, 2021, 500)
    a, b, c, y = rng.standard_normal((4, 500))
    X = pd.get_dummies(kind).assign(year=1.0 * year, a=a, b=b + 100, c=c, total=a + b + 100)
    expected = fit(X.assign(b=b, total=a + b), y).standard_errors()
    assert_array_equal(np.flatnonzero(np.isfinite(expected)), [3, 6])
    for single in ["year"], ["total"], ["year", "c"], ["a", "b", "total"], X.columns:
        found = fit(X.astype(dict.fromkeys(single, "f4")), y).standard_errors()
        assert_allclose(found, expected, rtol=1e-4)


@forms
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_r_squared_is_about_the_mean_however_the_constant_is_written(rng, form, dtype):
    x, share, w = rng.standard_normal(90), rng.random(90), some_weights(rng, 90)
    y = 100 + x + rng.standard_normal(90)
    for constant in np.full((90, 1), 3), dummies(np.arange(90) % 3), np.c_[share, 1 - share]:
        X = np.column_stack([x, constant])
        found = fit(form(X.astype(dtype)), y, weights=w, intercept=False).summary().facts["R²"]
        assert_allclose(found, sm.WLS(y, X, w, hasconst=True).fit().rsquared, rtol=1e-4)
    X = (2018 + x)[:, None]
    found = fit(form(X.astype(dtype)), y, intercept=False).summary().facts["R²"]
    assert_allclose(found, sm.OLS(y, X).fit().rsquared)


def test_three_clusterings_sum_over_the_pairs_that_share_any(rng):
    X, y = rng.standard_normal((200, 2)), rng.standard_normal(200)
    groups, model = rng.integers([9, 12, 15], size=(200, 3)), fit(X, y, intercept=False)
    S = np.linalg.pinv(X) * model.residuals
    expected = S @ (groups[:, None] == groups).any(axis=2) @ S.T * (9 / 8) * (199 / 198)
    assert_allclose(model.covariance("HC1", groups=groups), expected)


@pytest.mark.parametrize("kind", ["HC1", "CRV3"])
def test_rows_that_do_not_count_need_no_cluster(rng, kind):
    X, y, rows = rng.standard_normal((60, 2)), rng.standard_normal(60), np.arange(60)
    unit, groups = np.where(rows == 0, -1, rows // 6), np.where(rows < 3, np.nan, rows % 7)
    y[1] = np.nan
    model = fit(X, y, weights=rows != 2, absorb=unit, missing="drop")
    expected = fit(X[3:], y[3:], absorb=unit[3:]).standard_errors(kind, groups=groups[3:])
    assert_allclose(model.standard_errors(kind, groups=groups), expected)
    with pytest.raises(ValueError, match="groups has missing"):
        model.standard_errors(kind, groups=np.where(rows < 4, np.nan, groups))


def test_a_negative_variance_is_explained():
    first, second = np.divmod(np.arange(16), 4)
    y = (-1.0) ** (first + second)  # it sums to zero in each cluster, but not in their cells
    model = fit(np.ones((16, 1)), y, intercept=False)
    with pytest.warns(RuntimeWarning, match="negative variance"):
        assert np.isnan(model.standard_errors("HC1", groups=[first, second])).all()
