"""`rolling`, against a refit of each window."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from statsmodels.regression.rolling import RollingOLS

from woodbury_iter.regression import rolling

from ..helpers.designs import DESIGNS, design, mapped, refit

pytestmark = pytest.mark.thinned


def check(result, X, y, window, step=1, intercept=True, tol=1e-9, only=None):
    count = (len(y) - window) // step + 1
    assert (result.coef.shape, result.intercept.shape) == ((count, X.shape[1]), (count,))
    for k in range(count) if only is None else only:
        rows = slice(k * step, k * step + window)
        coef, level, _ = refit(X[rows], y[rows], intercept=intercept)
        size = np.linalg.norm(coef)
        assert np.linalg.norm(result.coef[k] - coef) <= tol * size, f"window {k}"
        scale = np.abs(X[rows]).max() * size + abs(level)
        assert abs(result.intercept[k] - level) <= tol * scale, f"window {k}"


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(("window", "step"), [(1, 1), (3, 1), (17, 1), (20, 3), (9, 11), (48, 1)])
@pytest.mark.parametrize("kind", DESIGNS)
def test_every_window(rng, kind, window, step, intercept):
    X, y = design(kind, rng)
    check(rolling(X, y, window, step=step, intercept=intercept), X, y, window, step, intercept)


@pytest.mark.parametrize(
    ("n", "window", "step"), [(1, 2, 1), (30, 31, 1), (30, 80, 1), (40, 90, 3)]
)
def test_few_and_many_columns(rng, n, window, step):
    X, y = rng.normal(size=(171, n)), rng.normal(size=171)
    check(rolling(X, y, window, step=step), X, y, window, step)


def test_agrees_with_statsmodels(rng):
    X, y = design("plain", rng, 200)
    expected = RollingOLS(y, np.column_stack([np.ones(200), X]), 25).fit(params_only=True).params
    result = rolling(X, y, 25)
    assert_allclose(np.column_stack([result.intercept, result.coef]), expected[24:], atol=1e-9)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("n", [2, 24])
@pytest.mark.parametrize("where", ["row", "entry", "y"])
def test_exact_just_before_and_after_an_outlier(rng, where, n, intercept):
    X, y = rng.normal(size=(160, n)), rng.normal(size=160)
    {"row": X[77], "entry": X[77, :1], "y": y[77:78]}[where][:] *= 1e9
    result = rolling(X, y, 60, intercept=intercept)
    check(result, X, y, 60, 1, intercept, 1e-12, [*range(18), *range(78, 101)])
    check(result, X, y, 60, 1, intercept, 1e-4, range(18, 78, 7))


def test_no_drift_over_a_million_steps(rng):
    m = 1_000_020
    X, y = 1.7e9 + np.arange(m)[:, None], rng.normal(size=m).cumsum()
    only = [*rng.integers(m - 20, size=50), m - 21, m - 20]
    check(rolling(X, y, 20), X, y, 20, tol=1e-11, only=only)


@pytest.mark.parametrize("start", [1.7e9, 1.7e12, 1.7e15])
def test_timestamps_lose_no_digits(rng, start):
    X, y = design("plain", rng)
    X[:, 0] = start + np.arange(48)
    check(rolling(X, y, 12), X, y, 12)


def test_single_precision_keeps_a_slope_and_drops_a_rounded_copy(rng):
    x = (47.37 + 1e-3 * rng.random(300)).astype(np.float32)
    y = 1e3 * (x.astype(float) - 47.37)
    result = rolling(np.column_stack([np.ones_like(x), x]), y, 100, intercept=False)
    assert_allclose(result.coef[:, 1], 1e3, rtol=1e-6)
    result = rolling(np.column_stack([x, x / np.float32(3)]), y, 100)
    assert_allclose(result.coef / [900, 300], 1, rtol=0.05)


def test_a_price_that_stands_still(rng):
    X, y = design("plain", rng, 90)
    X[20:60, 0], X[40:80, 1] = 101.37, 0
    check(rolling(X, y, 15), X, y, 15)


def test_units_do_not_matter(rng):
    (X, y), units = design("plain", rng), np.array([1e-100, 1, 1e100])
    assert_allclose(rolling(X * units, y, 12).coef * units, rolling(X, y, 12).coef, rtol=1e-9)


@pytest.mark.parametrize("form", ["sparse", "frame", "mapped", "single"])
def test_containers(rng, tmp_path, form):
    X, y = design("two-way", rng)
    if form == "single":
        X, y = X.astype(np.float32), y.astype(np.float32)
    convert = {"sparse": sp.csc_array, "frame": pd.DataFrame, "single": np.asarray}
    result = rolling(convert[form](X) if form in convert else mapped(X, tmp_path), y, 30)
    check(result, X, y, 30, tol=1e-4 if form == "single" else 1e-9)
    assert result.coef.dtype == result.intercept.dtype == X.dtype
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.coef = None


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        *(("window", value) for value in (0, -1, 5, 2.5, "3D", None, True)),
        *(("step", value) for value in (0, -1, 1.5)),
        ("intercept", "yes"),
        ("X", [[0], [1], [np.nan], [3]]),
        ("y", [0, 1, np.inf, 3]),
        ("y", [0, 1]),
    ],
)
def test_bad_input_is_named(argument, value):
    with pytest.raises((TypeError, ValueError), match=f"^{argument}"):
        rolling(**{"X": [[0], [1], [2], [4]], "y": [1, 3, 2, 7], "window": 3, argument: value})
