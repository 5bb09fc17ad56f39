"""The routes of a regression: those for large data on small data, and the work that they spare."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from woodbury_iter import RecursiveLeastSquares
from woodbury_iter._matrices import stored
from woodbury_iter._support import memory
from woodbury_iter.regression import _absorbed, _effect_rank, _influence, _ridge, fit

from ..helpers.designs import dummies, forms
from ..public import test_absorb, test_choose_ridge, test_inference

# These run again, with the `form` below.
test_fit_equals_dummies = test_absorb.test_fit_equals_dummies
test_leaving_out_equals_refits = test_absorb.test_leaving_out_equals_refits
test_every_error_equals_that_of_dummies = test_absorb.test_every_error_equals_that_of_dummies
test_edits_and_pickles = test_absorb.test_edits_and_pickles
test_explained_columns_are_not_identified = test_absorb.test_explained_columns_are_not_identified
test_nothing_is_identified = test_absorb.test_nothing_is_identified
test_timestamps_keep_their_digits = test_absorb.test_timestamps_keep_their_digits
test_units_do_not_matter = test_absorb.test_units_do_not_matter
test_unit_trends = test_absorb.test_unit_trends
test_the_data_is_left_as_it_was = test_absorb.test_the_data_is_left_as_it_was


@pytest.fixture
def form(monkeypatch):
    """Sparse data that counts as large."""
    monkeypatch.setattr(_absorbed, "LARGE", 0)
    monkeypatch.setattr(_ridge, "DENSE_SIDE", 0)
    return sp.csr_array


def calls_of(monkeypatch, owner, name):
    calls, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or real(*a, **k))
    return calls


@pytest.mark.parametrize("free", ["nothing", "intercept", "effects"])
def test_ridges_of_a_large_sparse_design(rng, free, form):
    test_choose_ridge.test_scores_equal_refits(rng, 27, free, form)


@forms
@pytest.mark.parametrize("n", [6, 50])
@pytest.mark.parametrize("kind", ["units", "copies", "singleton"])
def test_ridges_share_one_decomposition(rng, monkeypatch, kind, n, form):
    fits = calls_of(monkeypatch, _ridge, "model_of")
    test_choose_ridge.test_awkward_designs(rng, kind, n, form)
    assert len(fits) <= 2


@pytest.mark.parametrize("kind", ["thin network", "unit trends"])
def test_structure_needs_no_refits(rng, monkeypatch, kind):
    refits = calls_of(monkeypatch, _influence, "_refit")
    test_inference.test_leaving_out_links_and_trends(rng, kind, absorbs=True, weighted=True)
    assert not refits


@pytest.mark.parametrize("intercept", [True, False])
def test_a_changed_model_sums_only_the_changed_rows(rng, monkeypatch, intercept):
    X = sp.hstack([sp.eye_array(k, format="csr")[rng.integers(k, size=40_000)] for k in (120, 30)])
    X, y = sp.csr_array(X), rng.standard_normal(40_000)
    model = fit(X[:38_000], y[:38_000], ridge=1, intercept=intercept)
    sums = calls_of(monkeypatch, stored, "_gram")
    model.extended(X[38_000:], y[38_000:]).without(slice(2000))
    assert 4000 <= sum(rows.shape[0] for (rows,) in sums) < 5000


def test_dependent_columns_of_a_stream_take_one_svd_a_block(rng, monkeypatch):
    A, b = np.column_stack([np.ones(164), dummies(np.arange(164) % 3)]), rng.standard_normal(164)
    (stream := RecursiveLeastSquares(4)).add(A[:100], b[:100])
    calls = calls_of(monkeypatch, np.linalg, "svd")
    for row, value in zip(A[100:], b[100:], strict=True):
        stream.add(row, value)
        assert stream.solve().rank == 3
    assert len(calls) <= 3


def test_many_unit_trends_stay_sparse(rng, monkeypatch):
    unit, year = np.divmod(np.arange(6400), 8)
    x, y = rng.standard_normal((2, 6400))
    X = sp.hstack([x[:, None], sp.csr_array((year + 1.0, (np.arange(6400), unit)))])
    monkeypatch.setattr(memory, "budget", lambda: 8 * 6400 * 800)
    model = fit(X, y, absorb=[unit, year])
    Q = np.linalg.qr(np.vander(np.arange(8.0), 2))[0]
    x, y = ((v.reshape(-1, 8) - v.reshape(-1, 8).mean(axis=0)) for v in (x, y))
    x, y = ((v - v @ Q @ Q.T).ravel() for v in (x, y))
    assert model.rank == 800
    assert_allclose(model.coef[0], x @ y / (x @ x))
    own = np.tile((Q**2).sum(axis=1), 800)
    assert_allclose(model.leverage(), own + (1 - own) / 800 + x**2 / (x @ x))


def test_what_would_exceed_memory_is_refused_with_its_size(rng, monkeypatch):
    X, y = rng.standard_normal((2000, 3)), rng.standard_normal(2000)
    factors = list(rng.integers(200, size=(3, 2000)))
    model = fit(X, y, absorb=factors)
    monkeypatch.setattr(memory, "budget", lambda: 100_000)
    calls = model.leverage, model.leave_out, lambda: model.covariance("HC1")
    for call in *calls, lambda: fit(X, y, absorb=factors):
        with pytest.raises(MemoryError, match=r"would need about .*B"):
            call()
    assert np.isfinite(model.standard_errors("HC1", groups=factors[0])).all()


def test_the_rank_of_the_effects_is_that_of_their_dummies(rng, monkeypatch):
    i, j, t = (axis.ravel() for axis in np.indices((5, 5, 4)))
    designs = [[5 * i + j, 4 * i + t, 4 * j + t], [i, t, i + t], [5 * i + j, 4 * i + t, t, j]]
    designs += [[each[::3] for each in factors] for factors in designs]
    designs += [list(rng.integers(rng.integers(1, 25), size=(k % 4 + 1, 40))) for k in range(100)]
    ranks = [np.linalg.matrix_rank(np.hstack(list(map(dummies, each)))) for each in designs]
    assert list(map(_effect_rank.effect_rank, designs)) == ranks
    monkeypatch.setattr(_effect_rank, "DENSE_LEVELS", 0)
    bounds = np.array(list(map(_effect_rank.effect_rank, designs)))
    assert (bounds >= ranks).all() and bounds[0] == ranks[0] + 3


def test_a_covariance_beyond_memory_is_refused_with_its_size(rng):
    m = int((memory.budget() / 8) ** 0.5) + 1
    X = sp.vstack([sp.eye_array(m)] * 2, format="csr")
    model = fit(X, rng.standard_normal(2 * m), intercept=False)
    for call in model.covariance, model.leave_out:
        with pytest.raises(MemoryError, match=r"would need about .* GB.*pass columns"):
            call()
    assert model.covariance(columns=[0, 1]).shape == (2, 2)
