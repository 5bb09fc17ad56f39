"""Fixed effects by label, against dense dummies and refits from scratch."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from woodbury_iter.regression import fit

from ..helpers.designs import dummies, forms, mapped, some_weights

weighted = pytest.mark.parametrize("weighted", [False, True], ids=["equal", "weighted"])


class Reference:
    """The fit by SVDs of dense dummies, and of what they leave of ``X``."""

    def __init__(self, X, y, factors, w=None, ridge=0.0):
        u = np.ones(len(y)) if w is None else np.sqrt(w)
        D, n = np.hstack([dummies(each) for each in factors]), X.shape[1]
        Q, sigma, _ = np.linalg.svd(u[:, None] * D, full_matrices=False)
        Q = Q[:, sigma > 1e-9]
        within = u[:, None] * X - Q @ (Q.T @ (u[:, None] * X))
        U, sigma, Vt = np.linalg.svd(np.vstack([within, ridge**0.5 * np.eye(n)]), False)
        U, Vt, sigma = U[: len(y), sigma > 1e-9], Vt[sigma > 1e-9], sigma[sigma > 1e-9]
        self.inverse = Vt.T / sigma @ U.T
        self.coef, self.rank = self.inverse @ (u * y), len(sigma)
        self.identified = (Vt**2).sum(axis=0) > 1 - 1e-9
        self.leverage = (Q**2).sum(axis=1) + (U**2).sum(axis=1)
        rest = y - X @ self.coef
        self.residuals = rest - D @ np.linalg.lstsq(u[:, None] * D, u * rest, 1e-10)[0]


def without(rows, X, y, factors, w, ridge=0.0):
    return Reference(X[~rows], y[~rows], [each[~rows] for each in factors], w[~rows], ridge)


def panel(kind, rng, m=72):
    """Return X, y and the factors of one of the kinds in `PANELS`."""
    unit, year = np.arange(m) // 6, rng.permutation(m) % 4
    factors = {
        "one-way": [unit],
        "two-way": [year, unit],
        "three-way": [unit, year, rng.permutation(m) % 3],
        "nested": [unit // 3, unit, year],
        "twice": [unit, unit + 7],
        "disconnected": [unit, year + 4 * (unit // 4)],
        "path": [unit, (np.arange(m) + 3) // 6],
        "singletons": [np.where(np.arange(m) % 20 == 0, -1 - np.arange(m), unit), year],
        "constant": [np.zeros(m, int)],
    }[kind]
    X = rng.standard_normal((m, 3)) + np.sin(unit)[:, None]
    return X, X @ [1, -2, 0.5] + sum(map(np.cos, factors)) + rng.standard_normal(m), factors


PANELS = ["one-way", "two-way", "three-way", "nested", "twice", "disconnected", "path"]
PANELS += ["singletons", "constant"]


@pytest.fixture(params=["dense", "sparse"])
def form(request):
    return np.asarray if request.param == "dense" else sp.csr_array


@pytest.mark.parametrize(
    ("kind", "weighted", "ridge"),
    [(kind, *[(False, 0), (True, 0), (True, 3)][k % 3]) for k, kind in enumerate(PANELS)]
    + [("one-way", True, 3), ("three-way", True, 0), ("path", True, 0)],
)
def test_fit_equals_dummies(rng, kind, weighted, ridge, form):
    X, y, factors = panel(kind, rng)
    w = some_weights(rng, 72) if weighted else np.ones(72)
    model = fit(form(X), y, weights=w, ridge=ridge, absorb=factors)
    expected, counts = Reference(X, y, factors, w, ridge), w > 0
    assert (model.rank, model.intercept) == (3, 0)
    assert_allclose(model.coef, expected.coef, rtol=1e-11)
    assert_allclose(model.residuals[counts], expected.residuals[counts], atol=1e-9)
    assert_allclose(model.leverage(), expected.leverage, atol=1e-10)
    assert_allclose(model.predict(form(X), absorb=factors), y - model.residuals, atol=1e-9)
    tables = zip(model.effects, factors, strict=True)
    effects = sum(np.array([table.get(k, np.nan) for k in each]) for table, each in tables)
    assert_allclose(X @ model.coef + effects, y - model.residuals, atol=1e-9)


@pytest.mark.parametrize(("kind", "ridge"), [*((k, 0) for k in PANELS[2:]), ("singletons", 3)])
def test_leaving_out_equals_refits(rng, kind, ridge, form):
    (X, y, factors), w = panel(kind, rng, 48), some_weights(rng, 48)
    model, rows = fit(form(X), y, weights=w, ridge=ridge, absorb=factors), np.arange(48)
    for groups in rows, factors[0], rows % 5, rows // 16:
        if len(labels := np.unique(groups)) > 1:
            expected = [without(groups == g, X, y, factors, w, ridge).coef for g in labels]
            assert_allclose(model.leave_out(groups), expected, atol=1e-9)
    loo, alone = model.loo_residuals(), Reference(X, y, factors, w, ridge).leverage > 1 - 1e-9
    assert np.isnan(loo[alone]).all()
    for i in np.flatnonzero(~alone & (w > 0))[::4]:
        expected = Reference(X, y, factors, w * (rows != i), ridge).residuals[i]
        assert_allclose(loo[i], expected, atol=1e-8)


@pytest.mark.parametrize(("kind", "weighted"), [("one-way", False), ("three-way", True)])
def test_every_error_equals_that_of_dummies(rng, kind, weighted, form):
    X, y, factors = panel(kind, rng)
    w, groups = some_weights(rng, 72) if weighted else None, rng.permutation(72) % 9
    model = fit(form(X), y, weights=w, absorb=factors)
    other = fit(np.hstack([X, *map(dummies, factors)]), y, weights=w)
    plain = [(each, None) for each in ("classical", "HC1", "HC3", "jackknife", "CRV3")]
    clustered = [(each, groups) for each in ("HC1", "jackknife", "CRV3")]
    for error, by in [*plain, *clustered, ("HC1", [groups, np.arange(72) % 11])]:
        expected = other.covariance(error, groups=by, columns=[0, 1, 2])
        assert_allclose(model.covariance(error, groups=by), expected, atol=1e-11)
        assert_allclose(model.standard_errors(error, groups=by) ** 2, expected.diagonal())


DAYS = np.arange("2020-01-01", "2020-01-13", dtype="datetime64[D]")
NAMES = np.array([f"firm {k:02}" for k in range(12)])
LABELS = {
    "int8": lambda k: (20 * k - 120).astype(np.int8),
    "uint64": lambda k: k.astype(np.uint64) + np.uint64(2**63),
    "huge": lambda k: k * 10**15 - 7,
    "float": lambda k: k / 3,
    "text": lambda k: NAMES[k],
    "bytes": lambda k: NAMES.astype("S")[k],
    "StringDType": lambda k: NAMES.astype("T")[k],
    "objects": lambda k: NAMES.astype(object)[k],
    "days": lambda k: DAYS[k],
    "nanoseconds": lambda k: DAYS.astype("M8[ns]")[k],
    "list": lambda k: k.tolist(),
    "list of text": lambda k: NAMES[k].tolist(),
    "list of dates": lambda k: DAYS[k].tolist(),
    "pandas": lambda k: pd.Series(k),
    "pandas text": lambda k: pd.Series(NAMES[k]),
    "pandas nullable": lambda k: pd.Series(k, dtype="Int64"),
    "pandas array": lambda k: pd.array(NAMES[k], dtype="string"),
    "pandas Arrow": lambda k: pd.Series(k, dtype="int32[pyarrow]"),
    "pandas category": lambda k: pd.Series(pd.Categorical(NAMES[k], ["unused", *NAMES[::-1]])),
    "pandas bins": lambda k: pd.cut(k, np.arange(13) - 0.5),
    "pandas index": lambda k: pd.Index(NAMES[k]),
    "pandas dates": lambda k: pd.Series(DAYS[k]),
    "pandas zoned": lambda k: pd.Series(DAYS[k]).dt.tz_localize("UTC"),
    "pandas periods": lambda k: pd.Series(DAYS[k]).dt.to_period("D"),
    "polars": lambda k: pl.Series(k),
    "polars text": lambda k: pl.Series(NAMES[k]),
    "polars category": lambda k: pl.Series(NAMES[k], dtype=pl.Categorical),
    "polars enum": lambda k: pl.Series(NAMES[k], dtype=pl.Enum(NAMES.tolist())),
    "polars dates": lambda k: pl.Series(DAYS[k]),
    "Arrow": lambda k: pa.array(k),
    "Arrow dictionary": lambda k: pa.array(NAMES[k]).dictionary_encode(),
    "Arrow chunks": lambda k: pa.chunked_array([NAMES[k][:5], NAMES[k][5:]]),
    "Arrow dates": lambda k: pa.array(DAYS[k]),
}


@pytest.mark.parametrize("label", LABELS.values(), ids=LABELS)
def test_labels_of_every_type(rng, label):
    X, y, (year, unit) = panel("two-way", rng)
    expected, model = fit(X, y, absorb=unit), fit(X, y, absorb=label(unit))
    assert_allclose(model.coef, expected.coef)
    assert_allclose(list(model.effects[0].values()), list(expected.effects[0].values()))
    assert_allclose(model.leave_out(label(unit)), expected.leave_out(unit))
    early = fit(X[:40], y[:40], absorb=[label(unit[:40]), year[:40]])
    rest = [label(unit[40:]), year[40:]]
    assert_array_equal(np.isnan(early.predict(X[40:], absorb=rest)), unit[40:] > 6)
    whole = early.extended(X[40:], y[40:], absorb=rest)
    assert_allclose(whole.coef, Reference(X, y, [unit, year]).coef)
    assert len(whole.effects[0]) == 12


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("pandas", "polars"),
        ("pandas category", "Arrow chunks"),
        ("days", "nanoseconds"),
        ("pandas dates", "polars dates"),
        ("days", "list of dates"),
        ("list of dates", "nanoseconds"),
    ],
)
def test_new_labels_may_come_in_another_container(rng, first, second):
    X, y, (unit,) = panel("one-way", rng)
    model, again = fit(X, y, absorb=LABELS[first](unit)), LABELS[second](unit)
    assert_allclose(model.predict(X, absorb=again), y - model.residuals)
    assert len(model.extended(X, y, absorb=again).effects[0]) == 12


@pytest.mark.parametrize(
    "pack",
    [
        pd.DataFrame,
        pl.DataFrame,
        pa.table,
        lambda d: tuple(d.values()),
        lambda d: np.column_stack(list(d.values())),
        lambda d: list(zip(*d.values(), strict=True)),
    ],
    ids=["pandas", "polars", "Arrow", "tuple", "matrix", "rows"],
)
def test_several_factors_in_every_container(rng, pack):
    X, y, (year, unit) = panel("two-way", rng)
    model = fit(X, y, absorb=pack({"firm": NAMES[unit], "late": year > 1}))
    assert_allclose(model.coef, Reference(X, y, [unit, year > 1]).coef)
    assert list(model.effects[0]) == NAMES.tolist()


def test_prediction_for_one_row_and_for_unseen_labels(rng):
    X, y, (year, unit) = panel("two-way", rng)
    model = fit(X, y, weights=unit != 11, absorb=[NAMES[unit], year])
    assert_allclose(model.predict(X[0], absorb=[NAMES[0], year[0]]), y[0] - model.residuals[0])
    found = model.predict(X[:4], absorb=[["new", NAMES[11], None, NAMES[0]], [0, 0, 0, 9]])
    assert np.isnan(found).all()
    assert NAMES[11] not in model.effects[0]


@pytest.mark.parametrize("ridge", [0, 3])
def test_edits_and_pickles(rng, ridge, form):
    (X, y, factors), w = panel("two-way", rng), some_weights(rng, 72)
    model, gone = fit(form(X), y, weights=w, ridge=ridge, absorb=factors), factors[1] % 5 == 0
    fewer, expected = model.without(gone), without(gone, X, y, factors, w, ridge)
    assert_allclose(fewer.coef, expected.coef)
    assert_allclose(fewer.leverage(), expected.leverage, atol=1e-10)
    assert sorted(fewer.effects[1]) == [k for k in range(12) if k % 5]
    fewer = pickle.loads(pickle.dumps(fewer))
    again = fewer.extended(form(X[gone]), y[gone], w[gone], absorb=[f[gone] for f in factors])
    order = np.argsort(gone, kind="stable")
    assert_allclose(again.coef, model.coef)
    assert_allclose(again.loo_residuals(), model.loo_residuals()[order], atol=1e-9)


@weighted
def test_single_precision_and_memory_maps(rng, tmp_path, weighted):
    (X, y, factors), w = panel("two-way", rng), some_weights(rng, 72) if weighted else None
    X, y = np.float32(np.column_stack([X, 0.1 * factors[0] + 0.7 * factors[1]])), np.float32(y)
    expected = Reference(np.float64(X[:, :3]), np.float64(y), factors, w)
    for given in X, sp.csr_array(X), mapped(X, tmp_path):
        model = fit(given, y, weights=w, absorb=factors)
        assert (model.coef.dtype, model.rank) == (np.float32, 3)
        assert_allclose(model.coef, [*expected.coef, 0], atol=1e-5)
        assert_allclose(model.leverage(), expected.leverage, atol=1e-5)
        assert_array_equal(np.isnan(model.standard_errors("HC3")), [0, 0, 0, 1])


@pytest.mark.parametrize(
    ("how", "kind", "weighted"),
    [(how, "path", True) for how in ("alone", "together", "constant")]
    + [(how, "disconnected", False) for how in ("together", "zero", "copy")],
)
def test_explained_columns_are_not_identified(rng, how, kind, weighted, form):
    (X, y, factors), w = panel(kind, rng), some_weights(rng, 72) if weighted else np.ones(72)
    explained = np.sqrt(factors[0]) + np.sin(factors[1])
    extra = {
        "alone": explained,
        "together": explained - 2 * X[:, 1],
        "constant": np.full(72, 0.1),
        "zero": np.zeros(72),
        "copy": X[:, 1],
    }[how]
    full, X = fit(X, y, weights=w, absorb=factors), np.column_stack([X, extra])
    model, expected = fit(form(X), y, weights=w, absorb=factors), Reference(X, y, factors, w)
    assert model.rank == 3
    assert_allclose(model.coef, expected.coef, atol=1e-10)
    assert_allclose(model.leverage(), expected.leverage, atol=1e-10)
    for error in "classical", "HC1", "CRV3":
        known = np.where(expected.identified, [*full.standard_errors(error), 0], np.nan)
        assert_allclose(model.standard_errors(error), known)
    assert_array_equal(np.isnan(model.summary().estimate), ~expected.identified)
    assert str(model.summary()).count("not identified") == (~expected.identified).sum()


def test_nothing_is_identified(rng, form):
    X, y, (year, unit) = panel("two-way", rng)
    for given, labels in (np.sin(unit)[:, None], [year, unit]), (X, np.arange(72)):
        model = fit(form(given), y, absorb=labels)
        assert model.rank == 0
        assert_array_equal(model.coef, 0)
        assert_allclose(model.leave_out(year), 0, atol=1e-12)
        for error in "classical", "HC1", "HC3", "CRV3":
            assert "not identified" in str(model.summary(error))


def test_a_treatment_of_one_cluster_has_no_jackknife_error(rng, form):
    (X, y, (year, unit)), w = panel("two-way", rng), np.ones(72)
    X[:, 2] = (unit == 3) & (np.arange(72) % 6 > 2)
    model = fit(form(X), y, absorb=[year, unit])
    refits = np.array([without(unit == g, X, y, [year, unit], w).coef for g in range(12)])
    assert_allclose(model.leave_out(unit), refits, atol=1e-10)
    expected = np.sqrt(11 * refits.var(axis=0)) * [1, 1, np.nan]
    assert_allclose(model.standard_errors("jackknife", groups=unit), expected)


def test_a_level_without_weight_spoils_no_diagnostic(rng, form):
    X, y, (year, unit) = panel("two-way", rng)
    kept = unit != 3
    model = fit(form(X), y, weights=kept, absorb=[year, unit])
    expected = fit(X[kept], y[kept], absorb=[year[kept], unit[kept]])
    assert_array_equal(np.isnan(model.residuals), ~kept)
    assert_allclose(model.leave_out(year), expected.leave_out(year[kept]))
    assert_allclose(model.leave_out()[~kept], [model.coef] * 6)
    for error in "HC1", "CRV3":
        found = model.standard_errors(error, groups=year)
        assert_allclose(found, expected.standard_errors(error, groups=year[kept]))


def test_timestamps_keep_their_digits(rng, form):
    X, y, factors = panel("two-way", rng)
    X[:, 0] = rng.integers(100, size=72)
    stamped = form(X + np.array([1.7e12, 0, 0]))
    model, expected = fit(stamped, y, absorb=factors), Reference(X, y, factors)
    assert_allclose(model.coef, expected.coef, rtol=1e-10)
    assert_allclose(model.leverage(), expected.leverage, atol=1e-10)
    predicted = model.predict(stamped, absorb=factors)
    assert_allclose(predicted, y - expected.residuals, atol=1e-9)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_units_do_not_matter(rng, scale, form):
    X, y, factors = panel("three-way", rng)
    model, expected = fit(form(X * [scale, 1, 1]), y, absorb=factors), fit(X, y, absorb=factors)
    assert_allclose(model.coef * [scale, 1, 1], expected.coef)
    assert_allclose(model.standard_errors("HC3") * [scale, 1, 1], expected.standard_errors("HC3"))


def test_large_effects_cost_no_more_digits_than_they_must(rng, form):
    X, y, (year, unit) = panel("two-way", rng)
    X, y, effects = np.round(X * 64), np.round(y * 64), 2.0**24 * (unit + year**2)
    model = fit(form(X + effects[:, None]), y - effects, absorb=[year, unit])
    assert_allclose(model.coef, Reference(X, y, [year, unit]).coef, rtol=1e-8)


def test_a_long_path(rng):
    """Pairs of rows share both labels and form no cycle, so the pairs alone are the same model."""
    pair = np.arange(12_000) // 2
    worker, firm = pair // 2, (pair + 1) // 2
    w, drift = rng.uniform(0.1, 10, 12_000), np.sqrt(worker) + firm / 100
    X = np.column_stack([rng.standard_normal((12_000, 2)) + drift[:, None], drift])
    y = X @ [1, 2, 3] + rng.standard_normal(12_000)
    model = fit(X, y, weights=w, absorb=[worker, firm])
    expected = fit(X[:, :2], y, weights=w, absorb=pair)
    assert model.rank == 2
    assert_allclose(model.coef, [*expected.coef, 0], rtol=1e-10)
    assert_allclose(model.residuals, expected.residuals, atol=1e-7)
    assert_allclose(model.standard_errors("HC1"), [*expected.standard_errors("HC1"), np.nan])


@pytest.mark.parametrize(("years", "weighted"), [(False, False), (True, True)])
def test_unit_trends(rng, years, weighted, form):
    unit, year = np.divmod(np.arange(120), 8)
    X = np.column_stack([rng.standard_normal(120), dummies(unit) * (2000 + year[:, None])])
    y, w = X[:, 0] + rng.standard_normal(120), some_weights(rng, 120) if weighted else np.ones(120)
    factors = [unit, year][: 1 + years]
    model = fit(form(X), y, weights=w, absorb=factors)
    X[:, 1:] -= 2000 * dummies(unit)
    expected = Reference(X, y, factors, w)
    assert model.rank == expected.rank == 16 - years
    assert_allclose(model.coef, expected.coef, atol=1e-9)
    assert_allclose(model.leverage(), expected.leverage, atol=1e-9)
    refits = np.array([without(unit == g, X, y, factors, w).coef for g in range(15)])
    assert_allclose(model.leave_out(unit), refits, atol=1e-8)
    error = model.standard_errors("jackknife", groups=unit, columns=[0])
    assert_allclose(error, np.sqrt(14 * refits[:, 0].var()))


@pytest.mark.parametrize(
    "absorb",
    [
        "firm",
        ["firm", "year"],
        3,
        [],
        [0, 1, 1],
        [[0, 0, 1, 1], [0, 1]],
        [0, 0, 1, np.nan],
        ["a", "a", None, "b"],
        ["a", "a", np.nan, "b"],
        np.array(["a", "a", 1, 1], object),
        np.array(["2020", "2020", "NaT", "2021"], "M8[Y]"),
        np.ma.array([0, 0, 1, 1], mask=[0, 0, 0, 1]),
        pd.Series([0, 0, 1, None], dtype="Int64"),
        pd.Categorical(["a", "a", None, "b"]),
        pd.Categorical(["a", "a", "b"]),
        pd.Series([0, 0, 1, 1], index=[3, 2, 1, 0]),
        pd.DataFrame(index=range(4)),
        pd.MultiIndex.from_product([[0, 1], [0, 1]]),
        pl.Series([0, 0, 1, None]),
        pa.array(["a", "a", None, "b"]),
        np.zeros((4, 2, 2)),
        sp.eye_array(4),
        {"firm": [0, 0, 1, 1]},
    ],
    ids=lambda value: type(value).__name__,
)
def test_bad_labels_are_refused_by_name(absorb):
    with pytest.raises((TypeError, ValueError), match="absorb"):
        fit(pd.DataFrame({"x": [0.0, 1, 3, 7]}), [1, 2, 3, 5], absorb=absorb)


def test_new_rows_need_the_factors_of_the_model(rng):
    X, y, (year, unit) = panel("two-way", rng)
    model, plain = fit(X, y, absorb=[year, unit]), fit(X, y)
    for each, absorb in (model, None), (model, unit), (plain, unit):
        with pytest.raises(ValueError, match="absorb"):
            each.predict(X, absorb=absorb)
        with pytest.raises(ValueError, match="absorb"):
            each.extended(X, y, absorb=absorb)
    with pytest.raises(ValueError, match="absorb"):
        model.extended(X, y, absorb=[year, NAMES[unit]])
    assert plain.effects == ()


@forms
def test_the_data_is_left_as_it_was(rng, form):
    (X, y, factors), w = panel("two-way", rng), some_weights(rng, 72)
    for array in X, y, w, *factors:
        array.flags.writeable = False
    for missing in "raise", "drop":
        fit(form(X), y, weights=w, absorb=factors, missing=missing).summary("CRV3")


def test_labels_that_no_rows_connect_predict_nan(rng):
    worker, firm = np.repeat([0, 1, 2, 3], 4), np.tile([0, 1], 8) + np.repeat([0, 2], 8)
    x = rng.standard_normal((16, 1))
    model = fit(x, 2 * x[:, 0] + worker + 10 * firm, absorb=[worker, firm])
    assert_allclose(model.predict([[1], [1]], absorb=[[1, 1], [1, 2]]), [13, np.nan])


@pytest.mark.parametrize("kind", PANELS)
def test_a_redundant_factor_changes_no_error(rng, kind):
    X, y, factors = panel(kind, rng)
    model, more = fit(X, y, absorb=factors), fit(X, y, absorb=[factors[0] // 2, *factors])
    explicit = fit(np.hstack([X, *map(dummies, factors)]), y)
    assert_allclose(more.standard_errors(), explicit.standard_errors(columns=[0, 1, 2]))
    for groups in np.arange(72) // 6, np.arange(72) % 7:
        expected = model.standard_errors("HC1", groups=groups)
        assert_allclose(more.standard_errors("HC1", groups=groups), expected)


@pytest.mark.parametrize("kind", ["one-way", "three-way"])
@pytest.mark.parametrize("empty", [np.asarray, sp.csr_array, pd.DataFrame])
def test_effects_without_a_regressor(rng, kind, empty):
    (X, y, factors), w = panel(kind, rng), rng.random(72) + 0.5
    X, expected = empty(X[:, :0]), Reference(np.zeros((72, 1)), y, factors, w)
    model = fit(X, y, weights=w, absorb=factors)
    assert model.rank == 0 and model.coef.shape == (0,)
    assert_allclose(model.residuals, expected.residuals, atol=1e-10)
    assert_allclose(model.predict(X, absorb=factors), y - expected.residuals)
    assert_allclose(model.leverage(), expected.leverage)
    assert_allclose(model.loo_residuals(), expected.residuals / (1 - expected.leverage))
    twice = model.extended(X, y, w, absorb=factors).without(slice(72))
    assert_allclose(twice.residuals, expected.residuals, atol=1e-10)
    assert model.leave_out(factors[0]).shape == (12, 0)
    for error in "classical", "HC1", "CRV3":
        assert model.covariance(error).shape == (0, 0) and "R²" in str(model.summary(error))
