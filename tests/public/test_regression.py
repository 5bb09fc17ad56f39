"""`fit` and the models made from it, against refits from scratch."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import LinearRegression, Ridge

from woodbury_iter import DenseQR
from woodbury_iter.regression import fit

from ..helpers.backends import BACKENDS, ROOTED
from ..helpers.data import NIST, nist, table
from ..helpers.designs import DESIGNS, design, dummies, forms, mapped, on, refit, some_weights
from ..helpers.memory import allocating_under
from ..helpers.reference import relative_error
from ..helpers.sparse import legacy_matrix

pytestmark = pytest.mark.thinned


def check(model, X, y, tol=1e-9, **options):
    coef, level, rank = refit(X, y, **options)
    assert relative_error(model.coef, coef) < tol
    assert abs(model.intercept - level) <= tol * (np.abs(X).mean(axis=0) @ np.abs(coef) + 1)
    assert model.rank in (rank, None)
    assert_allclose(model.residuals, y - level - X @ coef, atol=100 * tol * np.abs(y).max())


@forms
@pytest.mark.parametrize(("ridge", "intercept"), [(0, True), (0, False), (0.7, True)])
@pytest.mark.parametrize("kind", DESIGNS)
def test_fit_and_its_edits_equal_refits(rng, kind, ridge, intercept, form):
    X, y = design(kind, rng)
    w, options = some_weights(rng, 48), {"ridge": ridge, "intercept": intercept}
    check(fit(form(X), y, **options), X, y, **options)
    model = fit(form(X[:44]), y[:44], weights=w[:44], **options)
    check(model, X[:44], y[:44], weights=w[:44], **options)
    model = model.extended(form(X[44:]), y[44:], w[44:])
    check(model, X, y, weights=w, **options)
    check(model.without(slice(6)), X[6:], y[6:], weights=w[6:], **options)


@pytest.mark.parametrize(("kind", "ridge"), [("two-way", 0), ("wide", 0), ("wide", 2)])
@pytest.mark.parametrize("name", BACKENDS)
def test_every_backend(rng, name, ridge, kind):
    (X, y), w = design(kind, rng), some_weights(rng, 48)
    model = fit(X[:45], y[:45], weights=w[:45], ridge=ridge, backend=on(name))
    check(model, X[:45], y[:45], 1e-8, weights=w[:45], ridge=ridge)
    model = model.extended(X[45:], y[45:], w[45:]).without(range(6))
    check(model, X[6:], y[6:], 1e-8, weights=w[6:], ridge=ridge)
    assert model.rank is not None or name not in ROOTED


@forms
@pytest.mark.parametrize("shape", [(50, 4), (5, 60)])
@pytest.mark.parametrize("ridge", [0, 1e-3, 1e6])
def test_agrees_with_scikit_learn(rng, ridge, shape, form):
    X, y, w = rng.normal(2, 1, shape), rng.normal(size=shape[0]), some_weights(rng, shape[0])
    other = (Ridge(ridge, solver="svd") if ridge else LinearRegression()).fit(X, y, w)
    model = fit(form(X), y, weights=w, ridge=ridge)
    assert relative_error(model.coef, other.coef_) < 1e-9
    assert_allclose(model.predict(form(X + 1)), other.predict(X + 1), rtol=1e-8)
    assert_allclose(model.predict(X[2]), other.predict(X[2:3]), rtol=1e-8)


@forms
@pytest.mark.parametrize("name", NIST)
def test_certified_values(name, form):
    X, y, coef, errors, k = nist(name)
    model = fit(form(X[:, k:]), y, intercept=k)
    tol = 1e-5 if name in ("Filip", "Wampler5") else 1e-7
    assert_allclose([model.intercept] * k + list(model.coef), coef, rtol=tol)
    if errors.all():
        assert_allclose(model.standard_errors(), errors[k:], rtol=tol)


@forms
def test_diamonds(form):
    frame = table("diamonds")[::10]
    y = np.log(frame.pop("price").to_numpy())
    X = pd.get_dummies(frame).to_numpy(float)
    model = fit(form(X), y)
    check(model, X, y)
    kept = (frame["cut"] != "Fair").to_numpy()
    check(model.without(~kept), X[kept], y[kept])


@forms
@pytest.mark.parametrize("start", [1.7e9, 1.7e12, -1.7e15])
@pytest.mark.parametrize("kind", ["plain", "two-way"])
def test_timestamps_lose_no_digits(rng, kind, start, form):
    (X, y), w = design(kind, rng), some_weights(rng, 48)
    X = np.column_stack([X, rng.permutation(48)])
    expected = refit(X[2:], y[2:], w[2:])[0]
    residuals = fit(X[2:], y[2:], weights=w[2:]).residuals
    X[:, -1] += start
    model = fit(form(X[:45]), y[:45], weights=w[:45]).extended(form(X[45:]), y[45:], w[45:])
    model = model.without([0, 1])
    assert relative_error(model.coef, expected) < 1e-10
    assert_allclose(y[2:] - model.predict(form(X[2:])), residuals, atol=1e-9)


@forms
def test_a_timestamp_in_two_units_beside_a_full_set_of_dummies(rng, form):
    for _ in range(6):
        t, dummies = 1.7e9 + rng.integers(10**7, size=400), np.eye(40)[rng.permutation(400) % 40]
        y = rng.standard_normal(400)
        model = fit(form(np.column_stack([t, 0.1 * t, dummies])), y)
        expected = refit(np.column_stack([(t - t[0]) / 1e7, dummies]), y, np.ones(400))[0]
        assert model.rank == 40
        assert relative_error(model.coef[2:], expected[1:]) < 1e-9


@forms
@pytest.mark.parametrize("how", ["weight", "without"])
@pytest.mark.parametrize("row", [0, 5])
def test_a_missing_timestamp_coded_as_zero_leaves_no_trace(rng, row, how, form):
    X, y = design("plain", rng)
    X[:, 0] = 1.7e12 + rng.permutation(48)
    X[row, 0], w = 0, 1.0 * (np.arange(48) != row)
    model = fit(form(X), y, weights=w) if how == "weight" else fit(form(X), y).without([row])
    assert relative_error(model.coef, refit(X, y, w)[0]) < 1e-9


@forms
@pytest.mark.parametrize("how", ["weight", "without", "extended"])
@pytest.mark.parametrize(
    ("kind", "where"), [("plain", "row"), ("two-way", "row"), ("two-way", "entry"), ("plain", "y")]
)
def test_an_outlier_leaves_no_trace(rng, kind, where, how, form):
    X, y = design(kind, rng)
    {"row": X[-1], "entry": X[-1, 1:2], "y": y[-1:]}[where][:] *= 1e12
    if how == "weight":
        model = fit(form(X), y, weights=np.arange(48) < 47)
    elif how == "without":
        model = fit(form(X), y).without(-1)
    else:
        model = fit(form(X[:-1]), y[:-1]).extended(X[-1], y[-1]).without([47])
    coef, level, rank = refit(X[:-1], y[:-1])
    assert relative_error(model.coef, coef) < 1e-10
    assert (model.intercept, model.rank) == (pytest.approx(level, rel=1e-9), rank)


@forms
def test_a_shift_chosen_from_rows_that_have_gone_costs_no_digits(rng, form):
    X, y = design("plain", rng)
    X[:8, 0] += 1e12
    model = fit(form(X[:8]), y[:8]).extended(form(X[8:]), y[8:]).without(slice(8))
    assert relative_error(model.coef, refit(X[8:], y[8:])[0]) < 1e-10


@forms
@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_units_do_not_matter(rng, scale, form):
    (X, y), w = design("plain", rng), some_weights(rng, 48)
    units = np.array([1e-9, 1, 1e9])
    model = fit(form(X * units), y * scale, weights=w * scale)
    assert_allclose(model.coef * units / scale, refit(X, y, w)[0], rtol=1e-9)


@pytest.mark.parametrize(("ridge", "form"), [(0, np.asarray), (0.5, sp.csr_array)])
def test_a_long_chain_does_not_drift(rng, ridge, form):
    (X, y), w = design("two-way", rng, 96), some_weights(rng, 96)
    rows = np.arange(30)
    model = fit(form(X[rows]), y[rows], weights=w[rows], ridge=ridge)
    for _ in range(30):
        new, old = rng.integers(96, size=2), rng.choice(32, 2, replace=False)
        model = model.extended(form(X[new]), y[new], w[new]).without(old)
        rows = np.delete(np.append(rows, new), old)
        check(model, X[rows], y[rows], weights=w[rows], ridge=ridge)


@forms
def test_growing_from_one_row(rng, form):
    X, y = design("plain", rng)
    model = fit(form(X[:1]), y[:1])
    assert (model.rank, model.intercept, model.coef.any()) == (0, y[0], False)
    for m in range(2, 9):
        model = model.extended(X[m - 1], y[m - 1])
        check(model, X[:m], y[:m])


@forms
@pytest.mark.parametrize("ridge", [0, 1])
@pytest.mark.parametrize("kind", ["plain", "two-way"])
def test_single_precision(rng, kind, ridge, form):
    (X, y), w = (a.astype(np.float32) for a in design(kind, rng)), some_weights(rng, 48)
    model = fit(form(X), y, weights=w, ridge=ridge).without([0])
    check(model, X[1:], y[1:], 1e-4, weights=w[1:], ridge=ridge)
    results = model.coef, model.residuals, model.predict(X), model.leverage(), model.leave_out()
    assert {result.dtype for result in results} == {np.dtype(np.float32)}


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        lambda X: X.astype(np.uint8),
        lambda X: X.astype(">f8"),
        legacy_matrix,
        sp.csc_array,
        sp.lil_array,
        lambda X: sp.csr_array(X.astype(np.int8)),
        pd.DataFrame,
        lambda X: pd.DataFrame(X).astype({0: "Int64", 1: "Float32", 2: bool, 3: "boolean"}),
        lambda X: pd.DataFrame(X).astype(pd.SparseDtype(int, 0)),
    ],
)
def test_containers(rng, convert):
    X, y = rng.integers([0, 90, 0, 0], [9, 120, 2, 2], (30, 4)), rng.normal(size=30)
    labelled = pd.Series(y, index=rng.permutation(30))
    model = fit(convert(X[:25]), labelled.iloc[:25]).extended(convert(X[25:]), y[25:, None])
    check(model, X, y)
    assert_allclose(model.predict(convert(X)), y - model.residuals, atol=1e-11)


@pytest.mark.parametrize("ridge", [0, 2])
@pytest.mark.parametrize("kind", ["plain", "two-way", "wide"])
def test_memory_maps(rng, tmp_path, kind, ridge):
    (X, y), w = design(kind, rng), some_weights(rng, 48)
    X[:, 0] += 1000
    model = fit(mapped(X[:45], tmp_path), y[:45], weights=w[:45], ridge=ridge)
    model = model.extended(X[45:], y[45:], w[45:]).without([0])
    check(model, X[1:], y[1:], weights=w[1:], ridge=ridge)


def test_the_pickle_of_an_edited_memory_map_keeps_its_precision(rng, tmp_path):
    x, w = rng.normal(50, 1, 140_000), rng.uniform(1, 2, 140_000)
    X = np.float32(np.column_stack([x, x / 3]))
    model = fit(mapped(X, tmp_path), x, weights=w).extended(X[:2], x[:2])
    assert pickle.loads(pickle.dumps(model)).without([0]).rank == 1


def test_many_dummies_stay_sparse(rng):
    m, n = 30_000, 10_000
    labels, x, y = np.arange(m) % n, rng.normal(size=m), rng.normal(size=m)
    X = sp.hstack([x[:, None] + 1e3, sp.csr_array((np.ones(m), (np.arange(m), labels)))], "csr")
    with allocating_under(60e6):  # dense, the Gram matrix alone takes 800 MB
        model = fit(X, y)
        error, leverage = model.standard_errors(columns=[0]), model.leverage()
    x, y = (v - (np.bincount(labels, v) / 3)[labels] for v in (x, y))
    slope = x @ y / (x @ x)
    assert (model.coef[0], model.rank) == (pytest.approx(slope), n)
    assert_allclose(error, np.linalg.norm(y - slope * x) / np.sqrt((m - n - 1) * (x @ x)))
    assert_allclose(leverage, 1 / 3 + x**2 / (x @ x))


@pytest.mark.parametrize("rows", [[], 3, [-1, 2, 2], slice(None, None, 5), np.arange(48) % 9 == 0])
def test_without_takes_numpy_indices(rng, rows):
    X, y = design("plain", rng)
    check(fit(X, y).without(rows), np.delete(X, rows, axis=0), np.delete(y, rows))


@forms
def test_models_are_immutable_and_pickle(rng, form):
    (X, y), w = design("two-way", rng), some_weights(rng, 48)
    given = [y[:45].copy(), w[:45].copy(), X[45:].copy(), y[45:].copy(), w[45:].copy()]
    first = fit(form(X[:45]), given[0], weights=given[1])
    second = first.extended(*given[2:])
    leverage = second.leverage().copy()
    for array in (*given, second.leverage()):
        array[:] = 1
    with pytest.raises(ValueError, match="read-only"):
        first.coef[0] = 0
    with pytest.raises(AttributeError):
        first.intercept = 0
    check(first, X[:45], y[:45], weights=w[:45])
    assert_array_equal(second.leverage(), leverage)
    check(pickle.loads(pickle.dumps(second)).without(0), X[1:], y[1:], weights=w[1:])


def test_edits_do_not_call_the_backend_again(rng):
    (X, y), calls = design("plain", rng), []
    model = fit(X, y, backend=lambda A: calls.append(A.shape) or DenseQR(A))
    model.without([1]).extended(X[0], y[0]).leave_out()
    assert calls == [X.shape]


X0, Y0 = np.array([[1.0, 2], [2, 1], [4, 4], [0, 3]]), np.arange(4.0)
FRAME = pd.DataFrame(X0, columns=["age", "pay"])


@pytest.mark.parametrize(
    ("argument", "value", "message"),
    [
        ("X", FRAME.assign(town=list("abcd")), "town"),
        ("X", FRAME.assign(postcode=list("1234")), "postcode"),
        ("X", FRAME.assign(level=pd.Categorical(list("abab"))), "level"),
        ("X", FRAME.assign(day=pd.date_range("2020", periods=4)), "day"),
        ("X", FRAME.assign(pay=[1, np.nan, 2, 3]), "pay"),
        ("X", FRAME.assign(pay=pd.array([1, None, 2, 3], "Int64")), "pay"),
        ("X", FRAME.assign(pay=pd.array([True, None, False, True], "boolean")), "pay"),
        ("X", FRAME[[]], "X"),
        ("X", np.where(X0 == 4, np.inf, X0), "X"),
        ("X", sp.csr_array(np.where(X0 == 4, np.nan, X0)), "X"),
        ("X", np.ma.masked_equal(X0, 4), "X"),
        ("X", X0 * 1j, "X"),
        ("X", X0[:, 0], "X"),
        ("X", X0[None], "X"),
        ("X", X0[:0], "X"),
        ("X", [[1, 2], [3], [4, 5], [6, 7]], "X"),
        ("X", aslinearoperator(X0), "X"),
        ("X", None, "X"),
        ("y", Y0[:3], "^y"),
        ("y", X0, "^y"),
        ("y", [1, None, 2, 3], "^y"),
        ("y", np.ma.masked_equal(Y0, 1), "^y"),
        ("y", list("abcd"), "^y"),
        ("weights", [1, -1, 1, 1], "weights"),
        ("weights", [1, np.nan, 1, 1], "weights"),
        ("weights", np.zeros(4), "weights"),
        ("weights", np.ones(3), "weights"),
        ("ridge", -1, "ridge"),
        ("ridge", np.nan, "ridge"),
        ("ridge", np.inf, "ridge"),
        ("ridge", [1, 2], "ridge"),
        ("intercept", "no", "intercept"),
        ("backend", "qr", "backend"),
        ("backend", np.linalg.qr, "backend"),
        ("backend", lambda A: DenseQR(A[:3]), "backend"),
    ],
)
def test_fit_names_bad_input(argument, value, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**{"X": X0, "y": Y0, argument: value})


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("predict", [np.ones((2, 3))], "columns"),
        ("predict", [FRAME[["pay", "age"]]], "columns"),
        ("predict", [[[1, np.nan]]], "X"),
        ("extended", [FRAME[["pay", "age"]], Y0], "columns"),
        ("extended", [X0, Y0[:2]], "^y"),
        ("extended", [X0, Y0, -Y0], "weights"),
        ("without", [[4]], "rows"),
        ("without", [[0.5]], "rows"),
        ("without", [[True, False]], "rows"),
        ("without", [slice(None)], "rows"),
        ("without", [[1, 2, 3]], "row"),
    ],
)
def test_model_names_bad_input(method, arguments, message):
    model = fit(FRAME, Y0, weights=Y0)
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        getattr(model, method)(*arguments)


@forms
@pytest.mark.parametrize("intercept", [True, False])
def test_a_pickle_holds_the_data_once(rng, intercept, form):
    X = np.column_stack([dummies(rng.integers(8, size=9000)), rng.normal(size=(9000, 5))])
    X[:, -1] += 1e9 * intercept
    y, w = rng.standard_normal(9000), rng.uniform(1, 2, 9000)
    model = fit(form(X[:8800]), y[:8800], weights=w[:8800], intercept=intercept)
    for rows in slice(8800, 8900), slice(8900, None):
        model = model.extended(form(X[rows]), y[rows], w[rows])
    errors, stored = model.standard_errors("HC3"), pickle.dumps(model)
    assert len(stored) < 1.3 * len(pickle.dumps((form(X), y, w)))
    again = pickle.loads(stored)
    assert_allclose(again.standard_errors("HC3"), errors)
    assert_allclose(again.without([0]).coef, refit(X[1:], y[1:], w[1:], 0, intercept)[0], atol=1e-9)


@pytest.mark.parametrize("ridge", [0, 1])
def test_a_sliding_sparse_fit_forgets_huge_rows_and_emptied_columns(rng, ridge):
    X = np.column_stack([dummies(np.arange(4000) // 200), rng.normal(size=(4000, 2))])
    X[700, -1], y, w = 1e12, rng.standard_normal(4000), rng.uniform(1, 2, 4000)
    model = fit(sp.csr_array(X[:2000]), y[:2000], weights=w[:2000], ridge=ridge)
    for start in range(2000, 4000, 500):
        new = slice(start, start + 500)
        model = model.extended(sp.csr_array(X[new]), y[new], w[new]).without(slice(500))
    coef, _, rank = refit(X[2000:], y[2000:], w[2000:], ridge)
    assert_allclose(model.coef, coef, atol=1e-11)
    assert model.rank == rank
