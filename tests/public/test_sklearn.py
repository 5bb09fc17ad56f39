"""`WoodburyRegressor` inside scikit-learn."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import estimator_checks_generator

from woodbury_iter.sklearn import WoodburyRegressor

from ..helpers.designs import design, dummies, forms, refit, some_weights

pytestmark = pytest.mark.thinned


def name(value):
    return getattr(value, "func", type(value)).__name__


CHECKS = list(estimator_checks_generator(WoodburyRegressor()))


@pytest.mark.parametrize(("estimator", "check"), CHECKS, ids=name)
def test_estimator_checks(estimator, check):
    check(estimator)


@forms
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("alpha", [0, 3])
def test_agrees_with_scikit_learn(rng, alpha, intercept, form):
    (X, y), w = design("reference-category", rng), some_weights(rng, 48)
    other = (Ridge(alpha) if alpha else LinearRegression()).set_params(fit_intercept=intercept)
    ours = WoodburyRegressor(alpha, intercept).fit(form(X), y, w)
    assert_allclose(ours.coef_, other.fit(X, y, w).coef_, rtol=1e-9)
    assert_allclose(ours.predict(form(X)), other.predict(X), rtol=1e-9)


@forms
@pytest.mark.parametrize("alpha", [0, 3])
def test_partial_fit_from_a_reused_buffer_equals_fit(rng, alpha, form):
    (X, y), w = design("two-way", rng), some_weights(rng, 48)
    estimator, buffer = WoodburyRegressor(alpha), np.empty((4, X.shape[1] + 2))
    for end in range(4, 49, 4):
        buffer[:] = np.column_stack([X, y, w])[end - 4 : end]
        estimator.partial_fit(form(buffer[:, :-2]), buffer[:, -2], buffer[:, -1])
        estimator = pickle.loads(pickle.dumps(estimator)) if end == 24 else estimator
        coef, level, _ = refit(X[:end], y[:end], w[:end], alpha)
        assert_allclose([*estimator.coef_, estimator.intercept_], [*coef, level], atol=1e-9)
    assert_allclose(
        estimator.fit(X[:9], y[:9]).coef_, refit(X[:9], y[:9], None, alpha)[0], atol=1e-9
    )


def in_batches(estimator, X, y, w=None, size=10):
    for start in range(0, len(y), size):
        rows = slice(start, start + size)
        estimator.partial_fit(X[rows], y[rows], None if w is None else w[rows])
    return estimator


@forms
def test_partial_fit_keeps_no_rows(rng, form):
    estimator, sizes = WoodburyRegressor(), []
    for _ in range(70):
        estimator.partial_fit(form(rng.standard_normal((500, 20))), rng.standard_normal(500))
        sizes.append(len(pickle.dumps(estimator)))
    assert max(sizes) < 500 * 20 * 8 / 2
    assert max(sizes) <= 1.1 * sizes[0]


@forms
@pytest.mark.parametrize(("alpha", "intercept"), [(0, True), (3, False)])
@pytest.mark.parametrize(("n", "targets"), [(5, 1), (5, 3), (300, 2)])
def test_several_targets(rng, n, targets, intercept, alpha, form):
    X, Y, w = rng.normal(size=(30, n)), rng.normal(size=(30, targets)), some_weights(rng, 30)
    estimator = in_batches(WoodburyRegressor(alpha, intercept), form(X), Y, w)
    coef, level, _ = zip(*(refit(X, y, w, alpha, intercept) for y in Y.T), strict=True)
    assert_allclose(estimator.coef_, coef, atol=1e-10)
    assert_allclose(estimator.intercept_, level, atol=1e-10)
    assert estimator.predict(form(X)).shape == Y.shape
    with pytest.raises(ValueError, match="y must have"):
        estimator.partial_fit(form(X), np.hstack([Y, Y]))


@forms
def test_wide_data_gives_up_its_rows_once_it_is_tall(rng, form):
    X, y, w = rng.normal(size=(900, 260)), rng.normal(size=900), some_weights(rng, 900)
    estimator = in_batches(WoodburyRegressor(), form(X[:100]), y[:100], w[:100], 50)
    assert_allclose(estimator.coef_, refit(X[:100], y[:100], w[:100])[0], atol=1e-10)
    size = len(pickle.dumps(estimator.partial_fit(form(X[100:300]), y[100:300], w[100:300])))
    in_batches(estimator, form(X[300:]), y[300:], w[300:], 200)
    coef, level, _ = refit(X, y, w)
    assert_allclose([*estimator.coef_, estimator.intercept_], [*coef, level], atol=1e-10)
    assert len(pickle.dumps(estimator)) <= size


def test_very_sparse_data_needs_no_triangle(rng):
    labels, y = rng.permutation(9000) % 3000, rng.standard_normal(9000)
    X = sp.eye_array(3000, format="csr")[labels]
    estimator = in_batches(WoodburyRegressor(), X, y, size=3000)
    assert_allclose(estimator.predict(X), (np.bincount(labels, y) / 3)[labels], atol=1e-10)
    assert len(pickle.dumps(estimator)) < 3000**2


def test_tall_sparse_data_gives_up_its_rows(rng):
    labels, Y = rng.permutation(60_000) % 3000, rng.standard_normal((60_000, 2))
    X, estimator = sp.eye_array(3000, format="csr")[labels], WoodburyRegressor()
    size = len(pickle.dumps(in_batches(estimator, X[:20_000], Y[:20_000], size=2500)))
    in_batches(estimator, X[20_000:], Y[20_000:], size=20_000)
    means = np.column_stack([np.bincount(labels, y) / 20 for y in Y.T])
    assert_allclose(estimator.coef_.T, means - means.mean(axis=0), atol=1e-10)
    assert len(pickle.dumps(estimator)) < 1.1 * size


@forms
@pytest.mark.parametrize("size", [1, 7, 100])
def test_partial_fit_keeps_the_digits_of_timestamps(rng, size, form):
    X = np.column_stack([1.7e12 + np.arange(100), rng.standard_normal(100)])
    y = np.arange(100) / 7 + rng.standard_normal(100)
    estimator, (coef, level, _) = (
        in_batches(WoodburyRegressor(), form(X), y, size=size),
        refit(X, y),
    )
    assert_allclose([*estimator.coef_, estimator.intercept_], [*coef, level], rtol=1e-11)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_dummies_stay_dependent_over_many_batches(rng, dtype):
    factors = [np.arange(3000) // 500, rng.integers(4, size=3000)]
    X = np.hstack([rng.standard_normal((3000, 2)), *map(dummies, factors)]).astype(dtype)
    y, w = rng.standard_normal(3000).astype(dtype), rng.uniform(0.2, 5, 3000)
    estimator, (coef, level, _) = in_batches(WoodburyRegressor(), X, y, w, 6), refit(X, y, w)
    assert estimator.coef_.dtype == dtype
    tolerance = 1e3 * np.finfo(dtype).eps
    assert_allclose([*estimator.coef_, estimator.intercept_], [*coef, level], atol=tolerance)


def test_a_bad_or_weightless_batch_changes_nothing(rng):
    X, y = design("plain", rng)
    estimator = WoodburyRegressor().fit(X[:30], y[:30]).partial_fit(X, y, np.zeros(48))
    with pytest.raises(ValueError, match="NaN"):
        estimator.partial_fit(X * np.nan, y)
    assert_allclose(estimator.partial_fit(X[30:], y[30:]).coef_, refit(X, y)[0])


@pytest.mark.parametrize("change", [{"alpha": 50.0}, {"fit_intercept": False}])
def test_partial_fit_does_not_ignore_changed_parameters(rng, change):
    """It may refuse them or follow them."""
    X, y = design("plain", rng)
    estimator = WoodburyRegressor().partial_fit(X[:30], y[:30]).set_params(**change)
    try:
        estimator.partial_fit(X[30:], y[30:])
    except ValueError as error:
        assert next(iter(change)) in str(error)
    else:
        assert_allclose(estimator.coef_, WoodburyRegressor(**change).fit(X, y).coef_)


def test_grid_search_over_a_pipeline_in_two_processes(rng):
    frame = pd.DataFrame({"shop": np.arange(90) % 9, "day": rng.integers(3, size=90)})
    y = np.sin(frame["shop"]) + rng.normal(size=90)

    def search(model, sparse, jobs):
        steps = [("encode", OneHotEncoder(sparse_output=sparse)), ("model", model)]
        grid = {"model__alpha": [0.01, 3, 100]}
        return GridSearchCV(Pipeline(steps), grid, cv=3, n_jobs=jobs).fit(frame, y)

    ours, other = search(WoodburyRegressor(), True, 2), search(Ridge(), False, 1)
    assert_allclose(ours.cv_results_["mean_test_score"], other.cv_results_["mean_test_score"])
    assert_allclose(ours.predict(frame), other.predict(frame))


@pytest.mark.parametrize(
    ("options", "weights", "message"),
    [
        ({"alpha": -1}, None, "alpha"),
        ({"alpha": "auto"}, None, "alpha"),
        ({"fit_intercept": "no"}, None, "fit_intercept"),
        ({}, [1, -1, 1], "sample_weight"),
        ({}, [1, 1], "sample_weight"),
    ],
)
def test_bad_input_is_named(options, weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        WoodburyRegressor(**options).fit([[0], [1], [3]], [1, 2, 3], weights)


def test_scikit_learn_is_optional():
    code = (
        "import sys; sys.modules['sklearn'] = sys.modules['pandas'] = None\n"
        "from woodbury_iter.regression import fit\n"
        "print(fit([[0], [1]], [1, 3]).coef.round(9))\n"
        "import woodbury_iter.sklearn"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert run.stdout.strip() == "[2.]"
    assert "[sklearn]" in run.stderr.splitlines()[-1]


class Penalised(WoodburyRegressor):
    def __init__(self, *, strength=1.0):
        self.strength = strength
        super().__init__(alpha=strength)


def test_a_subclass_may_have_its_own_constructor(rng):
    X, y = rng.standard_normal((20, 3)), rng.standard_normal(20)
    estimator = Penalised(strength=2.0).fit(X[:10], y[:10]).partial_fit(X[10:], y[10:])
    assert_allclose(estimator.coef_, Ridge(2.0).fit(X, y).coef_)
