"""Frames and series from pandas, polars and Arrow, and the statistics that depend on them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from woodbury_iter import factorize, lstsq
from woodbury_iter.regression import fit, rolling
from woodbury_iter.sklearn import WoodburyRegressor

from ..helpers.designs import dummies, forms, refit
from ..helpers.memory import allocating_under

COLUMNS = {"a": [1.0, 2, 3, 5, 4, 0], "b": [0.0, 1, 0, 2, 7, 1]}
Y = 2 * np.array(COLUMNS["a"]) - COLUMNS["b"]
frames = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])


@frames
@pytest.mark.parametrize("other", [pd.DataFrame, pl.DataFrame, pa.table])
def test_column_names_are_checked(frame, other):
    model, swapped = fit(frame(COLUMNS), Y), other(dict(reversed(COLUMNS.items())))
    assert_allclose(model.predict(other(COLUMNS)), Y)
    for call in model.predict, lambda X: model.extended(X, Y):
        with pytest.raises(ValueError, match="model's columns"):
            call(swapped)


def test_names_that_a_library_made_up_are_no_obstacle():
    X = np.column_stack(list(COLUMNS.values()))
    for other in pl.DataFrame(X), pa.table(pd.DataFrame(X)):
        assert_allclose(fit(pd.DataFrame(X), Y).predict(other), Y)


def test_a_row_as_a_series():
    X = pd.DataFrame(COLUMNS)
    assert_allclose(fit(X, Y).predict(X.iloc[3]), Y[3])
    assert_allclose(fit(X, Y).predict(pd.Series([5.0, 2.0])), Y[3])
    assert_allclose(fit(X[["a"]], X["a"]).predict(X[["a"]].iloc[3]), 5)
    with pytest.raises(ValueError, match="model's columns"):
        fit(X, Y).predict(X.iloc[3][["b", "a"]])


@frames
def test_a_series_as_x_and_a_frame_as_groups(frame):
    X, labels = frame(COLUMNS), [0, 0, 1, 1, 2, 2]
    model, expected = fit(X["a"], Y), fit(np.array(COLUMNS["a"])[:, None], Y)
    assert_allclose(model.predict(X["a"]), Y - expected.residuals)
    assert_allclose(model.leave_out(frame({"g": labels})), expected.leave_out(labels))


@pytest.mark.parametrize(
    "call",
    [
        lambda X, s: fit(X, s),
        lambda X, s: fit(X, Y, weights=s),
        lambda X, s: fit(X, Y).leave_out(s),
        lambda X, s: fit(X, Y).without([0]).standard_errors("HC1", groups=s.drop(0)),
        lambda X, s: fit(X, Y).extended(X, s),
        lambda X, s: fit(X, Y).without(s > 4),
        lambda X, s: fit(X.to_numpy(), X["b"], weights=s),
        lambda X, s: rolling(X, s, 4),
        lambda X, s: WoodburyRegressor().fit(X, s),
    ],
)
def test_rows_in_another_order_are_refused(call):
    X = pd.DataFrame(COLUMNS)
    call(X, X["a"])
    with pytest.raises(ValueError, match=r"another order.*\.loc\[X\.index\]"):
        call(X, X["a"][::-1])


@pytest.mark.parametrize(
    "X",
    [
        pd.DataFrame({"industry": pd.Categorical([11, 23, 52] * 2)}),
        pa.table({"industry": pa.array([11, 23, 52] * 2).dictionary_encode()}),
    ],
)
def test_a_categorical_fitted_as_a_slope_is_refused(X):
    with pytest.raises(ValueError, match="'industry' is categorical"):
        fit(X, Y)


def test_a_sparse_frame_stays_sparse(rng):
    group, x = rng.integers(500, size=20_000), rng.standard_normal(20_000)
    X = pd.get_dummies(group, sparse=True).assign(x=x)
    with allocating_under(8 * X.size / 4):
        assert_allclose(fit(X, 2 * x + group).coef[-1], 2)
        assert_allclose(lstsq(factorize(X), 2 * x + group).x[-1], 2)


@frames
@pytest.mark.parametrize("intercept", [True, False])
def test_each_column_is_judged_at_its_own_precision(frame, intercept, rng):
    a, b, c, noise = rng.standard_normal((4, 200))
    single = {"a": a.astype("f4"), "b": b.astype("f4"), "sum": (a + b).astype("f4")}
    model = fit(frame(single | {"c": c, "near": c + 1e-6 * noise}), a + b, intercept=intercept)
    assert model.rank == 4
    assert_allclose(model.coef[:3], [1 / 3, 1 / 3, 2 / 3], atol=1e-5)
    estimator = WoodburyRegressor(0, intercept).fit(frame(single | {"c": c}), a + b)
    assert_allclose(estimator.coef_, [1 / 3, 1 / 3, 2 / 3, 0], atol=1e-5)
    windows = rolling(frame(single | {"c": c}), a + b + c, 50, intercept=intercept)
    assert_allclose(windows.coef[-1], [1 / 3, 1 / 3, 2 / 3, 1], atol=1e-5)


@forms
def test_the_jackknife_of_an_unidentified_refit_is_nan(form, rng):
    state, year = np.divmod(np.arange(60), 6)
    treated, x = 1.0 * ((state > 0) & (year > 2)), rng.standard_normal(60)
    X, y = np.column_stack([treated, x, dummies(state), dummies(year)]), rng.standard_normal(60)
    errors = fit(form(X), y).standard_errors("jackknife", groups=state, columns=[0, 1])
    slopes = [refit(X, y, 1.0 * (state != g))[0][1] for g in range(10)]
    assert_allclose(errors, [np.nan, 3 * np.std(slopes)])


def test_a_failed_fit_leaves_the_estimator_as_it_was():
    X = pd.DataFrame(COLUMNS)
    estimator = WoodburyRegressor().fit(X, Y).set_params(alpha=5.0)
    with pytest.raises(ValueError, match="weights"):
        estimator.fit(sp.eye_array(6), Y, np.zeros(6))
    assert_allclose(estimator.predict(X), Y)
    with pytest.raises(ValueError, match="alpha"):
        estimator.partial_fit(X, Y)


@pytest.fixture
def games(rng):
    home, away = rng.integers(6, size=(2, 80))
    X = rng.standard_normal((80, 1))
    return X, X[:, 0] + home - away + rng.standard_normal(80), {"home": home, "away": away}


@pytest.mark.parametrize(
    "frame",
    [pd.DataFrame, pl.DataFrame, pa.table, lambda d: [pd.Series(d[k], name=k) for k in d]],
)
def test_factors_are_matched_by_name(games, frame):
    X, y, labels = games
    model, swapped = fit(X, y, absorb=frame(labels)), frame(dict(reversed(labels.items())))
    for each in model, model.extended(X, y, absorb=swapped).without(slice(80)):
        assert_allclose(each.predict(X, absorb=swapped), y - model.residuals)
    with pytest.raises(ValueError, match="'host' in place of the model's factor 'home'"):
        model.predict(X, absorb=frame({"away": labels["away"], "host": labels["home"]}))
    unnamed = pd.DataFrame(np.column_stack(list(labels.values())))
    assert_allclose(model.predict(X, absorb=unnamed), y - model.residuals)


@pytest.mark.parametrize("part", [list, tuple, np.array, pd.Series, pl.Series, pa.array])
def test_a_square_list_of_labels_is_refused_where_it_could_be_rows(games, part):
    X, y, labels = games
    model = fit(X, y, absorb=pd.DataFrame(labels))
    years = fit(X, y, absorb=[labels["home"], 2000 + labels["away"]])
    for each, rows in [
        (model, [[0, 1], [2, 3]]),
        (model, [[0, 1], [99, 3]]),
        (years, [[0, 2002], [1, 2003]]),
    ]:
        with pytest.raises(ValueError, match="factors or rows"):
            each.predict(X[:2], absorb=list(map(part, rows)))
        with pytest.raises(ValueError, match="factors or rows"):
            each.extended(X[:2], y[:2], absorb=list(map(part, rows)))

    expected = model.predict(X[:2], absorb=np.array([[0, 1], [1, 3]]))
    assert_allclose(model.predict(X[:2], absorb=[part([0, 1]), part([1, 3])]), expected)
    assert_allclose(years.predict(X[:2], absorb=[part([0, 1]), part([2001, 2003])]), expected)


def test_named_series_are_factors(games):
    X, y, labels = games
    model, new = fit(X, y, absorb=pd.DataFrame(labels)), pd.DataFrame(labels)[:2]
    assert_allclose(model.predict(X[:2], absorb=[new.home, new.away]), (y - model.residuals)[:2])


def test_integers_that_name_columns(rng):
    X, y = rng.standard_normal((20, 3)), rng.standard_normal(20)
    model = fit(pd.DataFrame(X, columns=[1, 2, 2015]), y, intercept=False)
    for ambiguous in 1, [1], pd.Index([1]):
        with pytest.raises(ValueError, match="as names than as positions"):
            model.summary(columns=ambiguous)
    assert model.summary(columns=[0, 1]).names == (1, 2)
    assert model.summary(columns=[2015, 1]).names == (2015, 1)
    assert model.summary(columns=[True, True, True]).names == (1, 2, 2015)
    with pytest.raises(ValueError, match="names several columns"):
        fit(pd.DataFrame(X, columns=["a", "b", "a"]), y).summary(columns="a")
    assert fit(pd.DataFrame(X), y).summary(columns=[2]).names == ("intercept", 2)


def test_an_index_that_is_not_the_positions(rng):
    X, y = pd.DataFrame(rng.standard_normal((20, 1))), rng.standard_normal(20)
    shorter = fit(X, y).without(X.index[:3])
    for labels in X.index[[5]], pd.Series([5]), X.index[[19]], X.index[[0]]:
        with pytest.raises(ValueError, match=r"X\.index\.isin\(rows\)"):
            shorter.without(labels)
    with pytest.raises(ValueError, match="as labels than as positions"):
        fit(X.set_axis(2 * list(range(10))), y).without(pd.Index([5]))


@pytest.mark.parametrize("index", [list("abcdef"), pd.date_range("2020", periods=6), range(6)])
def test_integers_from_pandas_with_one_reading_are_positions(index):
    model = fit(pd.DataFrame(COLUMNS, index), Y**2)
    assert_allclose(model.without(pd.Series([4, 1])).coef, model.without([1, 4]).coef)


def test_two_categories_beside_a_missing_one_are_a_dummy():
    X = pd.DataFrame({"treated": pd.Categorical([0, 1, None, 0, 1])})
    assert_allclose(fit(X, [1, 3, 9, 1, 3], missing="drop").coef, [2])


def arrow_series(values):
    return pd.Series(pd.arrays.ArrowExtensionArray(values))


@pytest.mark.parametrize("nulls", ["mask", "encode"])
@pytest.mark.parametrize("holder", [lambda a: a, lambda a: pa.chunked_array([a]), arrow_series])
def test_a_null_in_an_arrow_dictionary_is_missing(holder, nulls):
    encoded = pa.array([None, 1.0, 2.0, 2.0, 1.0]).dictionary_encode(nulls)
    column, x = holder(encoded), np.array([[9.0], [1], [2], [2], [1]])
    for call in [
        lambda: fit(x, column),
        lambda: fit(column, x),
        lambda: fit(x, x, weights=column),
        lambda: fit(x, x, absorb=column),
        lambda: lstsq(x, column),
        lambda: lstsq(pa.table({"a": pa.chunked_array([encoded])}), x),
        lambda: WoodburyRegressor().fit(x, pa.chunked_array([encoded])),
    ]:
        with pytest.raises(ValueError, match=r"missing|NaN"):
            call()
    assert_allclose(fit(x, column, missing="drop").coef, [1])
    assert_allclose(fit(column, x, missing="drop").coef, [1])
    assert len(fit(x, x, absorb=column, missing="drop").effects[0]) == 2


LABEL_HOLDERS = {
    "list": list,
    "list with NaN": lambda labels: [np.nan, *map(np.int64, labels[1:])],
    "series": lambda labels: pd.Series(labels, dtype="Int64"),
    "index": lambda labels: pd.Index(labels, dtype="UInt64"),
    "array": lambda labels: pd.array(labels, dtype="Int64"),
    "categorical": lambda labels: pd.Categorical(pd.array(labels, dtype="Int64")),
    "arrow index": lambda labels: pd.Index(labels, dtype="int64[pyarrow]"),
    "arrow": pa.array,
    "arrow dictionary": lambda labels: pa.chunked_array([labels]).dictionary_encode(),
    "arrow dictionary in pandas": lambda labels: arrow_series(pa.array(labels).dictionary_encode()),
    "polars": pl.Series,
}


@pytest.mark.parametrize("holder", LABEL_HOLDERS)
def test_large_labels_stay_distinct_beside_a_missing_one(holder, rng):
    group = rng.integers(5, size=60)
    x, labels = group + rng.standard_normal(60), [None, *(2**60 + group[1:]).tolist()]
    model = fit(x[:, None], x + 3 * group, absorb=LABEL_HOLDERS[holder](labels), missing="drop")
    assert_allclose(model.coef, [1])
    assert set(model.effects[0]) == set(labels[1:])


@pytest.mark.parametrize(("own", "new"), [("f4", "f8"), ("f8", "f4")])
def test_labels_match_across_precisions(games, own, new):
    X, y, labels = games
    dose = labels["home"] / 10
    model = fit(X, y, absorb=dose.astype(own))
    longer = model.extended(X, y, absorb=dose.astype(new))
    assert longer.effects[0].keys() == model.effects[0].keys()
    for each in model, longer:
        assert_allclose(each.predict(X, absorb=dose.astype(new)), y - model.residuals)
    assert np.isnan(model.predict(X[:1], absorb=np.array([0.15], new)))
    holed = pa.array([0.1, None], pa.from_numpy_dtype(new))
    for labels in holed, pl.Series(holed), holed.to_pandas().convert_dtypes():
        assert np.isnan(model.predict(X[:2], absorb=labels)).tolist() == [False, True]


@pytest.mark.parametrize(
    ("own", "new"), [(int, str), (str, int), (str, "S"), ("M8[D]", str), ("M8[ns]", int)]
)
def test_labels_of_another_type_are_refused(games, own, new):
    X, y, labels = games
    known = (2000 + labels["home"]).astype(own)
    other = known.astype(new)[:5] if own != "M8[ns]" else np.arange(5)
    with pytest.raises(ValueError, match="none of the labels in absorb matched"):
        fit(X, y, absorb=known).predict(X[:5], absorb=other)


@pytest.mark.parametrize("fill", [pd.NA, np.nan, 2.0, 0.0])
def test_a_sparse_column_with_any_fill_value(fill):
    X = pd.DataFrame({"a": pd.arrays.SparseArray([1.0, 2, 3], fill_value=fill)})
    assert_allclose(lstsq(X, [2.0, 4, 6]).x, [2])
    assert_allclose(fit(X, X["a"]).coef, [1])
    holed = pd.DataFrame({"a": pd.arrays.SparseArray([1.0, np.nan, 3, 4], fill_value=fill)})
    assert_allclose(fit(holed, [2.0, 0, 6, 8], missing="drop").coef, [2])
    with pytest.raises(ValueError, match="missing"):
        lstsq(holed, np.ones(4))
