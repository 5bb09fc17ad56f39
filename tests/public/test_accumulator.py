"""`Accumulator`, against an SVD of all rows and against exact answers."""

import gc
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import LinAlgWarning

from woodbury_iter.regression import Accumulator, fit

from ..helpers.designs import DESIGNS, design, dummies, forms, mapped, refit, some_weights
from ..helpers.memory import allocating_under

pytestmark = pytest.mark.thinned


def summed(X, y, w=None, size=11, **options):
    total = Accumulator(**options)
    for start in range(0, len(y), size):
        rows = slice(start, start + size)
        total.add(X[rows], y[rows], None if w is None else w[rows])
    return total


def check(result, coef, level, rank, below=1e-6):
    error = np.linalg.norm(result.coef - coef) / np.linalg.norm(coef)
    assert error <= max(result.error_estimate, 1e-13) < below
    assert_allclose(result.intercept, level, rtol=1e-7, atol=1e-7)
    assert result.rank == rank


@pytest.mark.parametrize("kind", DESIGNS)
@pytest.mark.parametrize(
    ("intercept", "form"), [(True, np.asarray), (True, sp.csr_array), (False, sp.csr_array)]
)
@pytest.mark.parametrize("ridge", [0, 3])
def test_equals_a_fit_to_all_rows(rng, ridge, intercept, kind, form):
    (X, y), w = design(kind, rng), some_weights(rng, 48)
    result = summed(form(X), y, w, ridge=ridge, intercept=intercept).solve()
    coef, level, rank = refit(X, y, w, ridge, intercept)
    check(result, coef, level, rank)
    assert (result.count, result.names) == (np.count_nonzero(w), None)
    left = np.linalg.norm(np.sqrt(w) * (y - level - X @ coef))
    assert_allclose(result.residual_norm, left, rtol=1e-8, atol=0 if left > 1e-6 else 1e-4)


@forms
@pytest.mark.parametrize(("step", "size"), [(1, 1), (86_400_000, 7), (1, 48)])
def test_a_timestamp_beside_full_sets_of_dummies(rng, step, size, form):
    (X, y), w = design("two-way", rng), some_weights(rng, 48)
    X = np.column_stack([X, 1.7e12 + step * np.arange(48)])
    result, (coef, level, rank) = summed(form(X), y, w, size).solve(), refit(X, y, w)
    check(result, coef, level, rank)
    assert_allclose(result.coef[-1], coef[-1], rtol=1e-9)


def test_dependent_columns_in_other_units_than_the_dummies(rng):
    X, y = design("two-way", rng)
    wages = rng.integers(10**4, size=(48, 2))
    X = np.column_stack([X, wages, wages.sum(axis=1)])
    assert_allclose(summed(X, y).solve().coef, refit(X, y)[0], atol=1e-7)


@pytest.mark.parametrize("ridge", [0, 1e-13])
def test_thousands_of_dependencies(rng, ridge):
    """A group has two workers. Of least norm, its effect is a third of the sum of their means."""
    worker, y = np.arange(12_000) // 2, rng.standard_normal(12_000)
    X = sp.hstack([sp.eye_array(k, format="csr")[worker * k // 6000] for k in (6000, 3000)], "csr")
    means = y.reshape(-1, 2).mean(axis=1)
    group = means.reshape(-1, 2).sum(axis=1) / 3
    result = summed(X, y, size=5000, ridge=ridge, intercept=False).solve()
    check(result, np.append(means - np.repeat(group, 2), group), 0, 9000 if ridge else 6000)


def test_equal_weights_over_many_rows_keep_dummies_dependent(rng):
    """A long sum of 0.1 has rounding errors that do not cancel."""
    labels, y = rng.integers(3, size=300_000), rng.standard_normal(300_000)
    means = np.bincount(labels, y) / np.bincount(labels)
    total = summed(sp.eye_array(3, format="csr")[labels], y, np.full(len(y), 0.1), 200_000)
    check(total.solve(), means - means.mean(), means.mean(), 2)


@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-7, 1e-9])
def test_nearly_dependent_columns_get_an_honest_estimate_or_a_warning(rng, gap):
    X, y = design("plain", rng)
    X = np.column_stack([X, X[:, 0] + gap * rng.standard_normal(48)])
    if gap < 1e-6:
        with pytest.warns(LinAlgWarning, match="no digit"):
            assert summed(X, y).solve().error_estimate >= 1
    else:
        check(summed(X, y).solve(), *refit(X, y), below=1)


def test_single_precision_is_dependent_to_its_own_rounding(rng):
    X, y = design("collinear", rng)
    result, (coef, _, rank) = summed(np.float32(X), y).solve(), refit(X, y)
    assert result.rank == rank
    assert_allclose(result.coef, coef, atol=1e-5)


@forms
def test_standard_errors(rng, form):
    (X, y), w = design("two-way", rng), some_weights(rng, 48)
    A = np.sqrt(w)[:, None] * X
    _, _, rank, _ = np.linalg.lstsq(A, y)
    left = np.sqrt(w) * y - A @ np.linalg.lstsq(A, np.sqrt(w) * y)[0]
    variances = left @ left / (np.count_nonzero(w) - rank) * (np.linalg.pinv(A) ** 2).sum(axis=1)
    result = summed(form(X), y, w).solve()
    assert_allclose(result.standard_errors(), [*np.sqrt(variances[:3]), *[np.nan] * 12])
    assert_allclose(result.standard_errors([2, 0]), np.sqrt(variances[[2, 0]]))
    assert np.isnan(summed(X[:4, :3], y[:4]).solve().standard_errors()).all()
    with pytest.raises(ValueError, match="ridge"):
        summed(X, y, ridge=1).solve().standard_errors()
    with pytest.warns(LinAlgWarning, match="standard errors"):
        summed(X, X[:, 0]).solve().standard_errors()


def test_nothing_to_explain_or_to_explain_with():
    assert summed(np.ones((3, 1)), np.arange(3.0)).solve().intercept == pytest.approx(1)
    assert summed(np.zeros((3, 2)), np.ones(3), intercept=False).solve().rank == 0
    assert_allclose(summed(np.c_[[-1, 0, 1]], np.array([1, 5, 1])).solve().coef, 0, atol=1e-15)


@forms
def test_wider_rows_bring_new_columns(rng, form):
    (X, y), total, other = design("plain", rng), Accumulator(), Accumulator(ridge=9)
    X[:, 2] += 1e4
    X[:30, 2] = X[:10, 1] = 0
    total.add(form(X[10:30, :2]), y[10:30])
    total.add(form(X[:0, :2]), y[:0])
    total.add(form(X[30:]), y[30:])
    other.add(form(X[:10, :1]), y[:10])
    total.merge(other)
    check(total.solve(), *refit(X, y))
    assert other.solve().count == 10


@pytest.mark.parametrize("sparse", [False, True])
def test_frames_are_matched_by_name(rng, sparse):
    table = pd.DataFrame({"x": rng.normal(size=40), "shop": [*"bc" * 10, *"abd" * 6, "a", "a"]})
    y, total = rng.standard_normal(40), Accumulator()
    total.add(pd.get_dummies(table[:20], sparse=sparse), y[:20])
    total.add(pd.get_dummies(table[20:], sparse=sparse).iloc[:, ::-1], y[20:])
    result = total.solve()
    assert result.names == ("x", "shop_b", "shop_c", "shop_d", "shop_a")
    check(result, *refit(pd.get_dummies(table)[list(result.names)].to_numpy(float), y))
    assert_array_equal(result.standard_errors("x"), result.standard_errors([0]))
    with pytest.raises(ValueError, match="numbers for column names"):
        total.add(pd.DataFrame(np.ones((1, 5))), [1])


def test_an_array_beside_frames_is_matched_by_position():
    total = Accumulator(intercept=False)
    total.add(pd.DataFrame({"x2": [1]}), [2])
    total.add([[0, 1]], [3])
    assert total.solve().names == ("x2", "x1")
    with pytest.raises(ValueError, match="one name"):
        total.add([[0, 0, 1]], [4])
    assert_allclose(total.solve().coef, [2, 3])


@pytest.mark.parametrize("ridge", [1e-12, 1e-9, 1e-6, 1e-3])
def test_a_ridge_of_any_size_beside_dependent_columns(rng, ridge):
    X, y = design("two-way", rng)
    U, sigma, Vt = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    coef = Vt.T @ (U.T @ (y - y.mean()) * sigma * (sigma > 1e-9) / (sigma**2 + ridge))
    result = summed(X, y, ridge=ridge).solve()
    assert np.linalg.norm(result.coef - coef) <= result.error_estimate * np.linalg.norm(coef)
    assert result.error_estimate <= 1e-4


def test_memory_maps_and_dask_arrays(rng, tmp_path):
    da = pytest.importorskip("dask.array")
    (X, y), w = design("two-way", rng), some_weights(rng, 48)
    lazy = da.from_array(X, chunks=((20, 0, 28), -1))
    for rows in (
        (mapped(X, tmp_path), y, w),
        (lazy, da.from_array(y, chunks=13), da.from_array(w, chunks=48)),
        (lazy.map_blocks(sp.csr_array), y, w),
    ):
        (total := Accumulator()).add(*rows)
        check(total.solve(), *refit(X, y, w))
    for rows, message in ((lazy * np.nan, y), "X"), ((lazy, y, da.from_array(-w)), "weights"):
        with pytest.raises(ValueError, match=message):
            total.add(*rows)


def test_its_size_does_not_grow_and_it_keeps_nothing_of_the_callers(rng):
    total, sizes = Accumulator(), []
    for _ in range(20):
        X, y = sp.csr_array(dummies(rng.permutation(2000) % 9)), rng.standard_normal(2000)
        total.add(X, y)
        sizes.append(len(pickle.dumps(total)))
    before = total.solve()
    coef, X.data[:], y[:] = before.coef.copy(), 7, 7
    assert_array_equal(total.solve().coef, coef)
    total.add(X, y)
    assert_array_equal(before.coef, coef)
    assert max(sizes) < 1.1 * sizes[0] < 5000


def test_a_batch_is_freed_without_the_garbage_collector(rng):
    total, m = Accumulator(), 40_000
    gc.disable()
    try:
        with allocating_under(8 * m * 20):
            for _ in range(15):
                total.add(sp.eye_array(9, format="csr")[np.arange(m) % 9], rng.standard_normal(m))
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda total: total.add([[1]], [1]), "X must have at least 2 columns"),
        (lambda total: total.add([[1, 2, np.nan]], [1]), "X contains NaN"),
        (lambda total: total.add([[1, 2, 1e200]], [1]), "X .* overflow"),
        (lambda total: total.add([[1, 2j]], [1]), "X must be real"),
        (lambda total: total.add([[1, 2, 3]], [1, 2]), "y must hold"),
        (lambda total: total.add([[1, 2]], [np.inf]), "y has"),
        (lambda total: total.add([[1, 2]], [1], [-1]), "weights must not be negative"),
        (lambda total: total.add(pd.DataFrame([[1, 2]], columns=["a", "a"]), [1]), "one name"),
        (lambda total: total.merge(3), "other must be"),
        (lambda total: Accumulator(ridge=-1), "ridge"),
        (lambda total: Accumulator(intercept="no"), "intercept"),
        (lambda total: Accumulator().solve(), "nothing to solve"),
        (lambda total: summed(np.c_[[1e-200, 3e-200]], np.ones(2)).solve(), "underflow"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, message):
    total = summed(np.array([[0, 1], [1, 1], [2, 5]]), np.array([1, 2, 7]))
    with pytest.raises((TypeError, ValueError), match=message):
        call(total)
    assert_allclose(total.solve().coef, [1, 1])
    assert total.solve().count == 3


def is_honest(total, expected):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LinAlgWarning)
        result = total.solve()
    error = np.linalg.norm(result.coef - expected) / np.linalg.norm(expected)
    return bool(caught) or error <= 30 * result.error_estimate


@pytest.mark.parametrize("ridge", [0, 1e-3, 1])
@pytest.mark.parametrize("size", [1e6, 1e7, 1e9])
@pytest.mark.parametrize("trends", [0, 2])
def test_a_small_part_of_a_large_total_gets_an_honest_estimate(trends, size, ridge):
    rng = np.random.default_rng(0)
    large, small, year = rng.integers([0, 0, 2000], [size, 2, 2020], (2000, 3)).T * 1.0
    X = np.column_stack([large, small, large + small, year, year**2])[:, : 3 + trends]
    y = small + large / size + rng.standard_normal(2000)
    # The shortest coefficients lie in the row space, in which the columns are independent.
    rows = np.eye(3 + trends)[[0, 1, *range(3, 3 + trends)]]
    rows[:2, 2] = 1
    free = X[:, [0, 1, *range(3, 3 + trends)]]
    spread = np.linalg.pinv(rows)
    stacked = np.vstack([free - free.mean(axis=0), ridge**0.5 * spread])
    scales = np.linalg.norm(stacked, axis=0)
    reduced = np.linalg.lstsq(stacked / scales, np.pad(y - y.mean(), (0, len(spread))))[0] / scales
    assert is_honest(summed(X, y, size=2000, ridge=ridge), spread @ reduced)


@pytest.mark.parametrize("weight", [1e-200, 1e200])
def test_the_unit_of_the_weights_does_not_matter(rng, weight):
    X, y = rng.standard_normal((20, 3)), rng.standard_normal(20)
    assert_allclose(summed(X, y, np.full(20, weight)).solve().coef, fit(X, y).coef)


@pytest.mark.parametrize("prefix", [None, "firm"])
def test_labels_that_have_become_floats_are_not_taken_for_new_columns(tmp_path, prefix):
    whole, holed = (pd.get_dummies([7, 8, last], prefix=prefix) for last in (8, np.nan))
    summed(whole, np.arange(3.0)).save(tmp_path / "total.npz")
    total = Accumulator.load(tmp_path / "total.npz")
    with pytest.raises(ValueError, match=r"7\.0.*name them alike"):
        total.add(holed, np.arange(3.0))
    total.add(pd.concat([whole, holed.rename(columns=str)], axis=1), np.arange(3.0))
    assert len(total.solve().coef) == 4
