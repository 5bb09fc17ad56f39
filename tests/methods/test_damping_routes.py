"""The ways in which `choose_damp` treats large sparse matrices and operators, on small ones."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

from woodbury_iter import choose_damp
from woodbury_iter._regularization import choose

from ..helpers.backends import Counting
from ..helpers.reference import random
from ..public import test_choose_damp as public


@pytest.fixture(autouse=True)
def large(monkeypatch):
    monkeypatch.setattr(choose, "SMALL", 0)


class TestFactor:
    @pytest.fixture
    def store(self):
        return sp.csr_array

    test_formulas = staticmethod(public.test_dense_formulas)
    test_changes = staticmethod(public.test_an_updated_edited_and_damped_base)
    test_low_rank = staticmethod(public.test_a_low_rank_term_changes_the_null_space)
    test_search = staticmethod(public.test_the_search_finds_the_best_damp)
    test_spline = staticmethod(public.test_scipys_smoothing_spline)
    test_units = staticmethod(public.test_units_do_not_matter)
    test_ends = staticmethod(public.test_a_best_damp_at_an_end_warns)
    test_no_effect = staticmethod(public.test_a_damp_without_effect_warns)
    test_exact = staticmethod(public.test_data_in_the_null_space_of_the_penalty_are_returned)
    test_corner = staticmethod(public.test_rounding_in_a_square_problem_is_not_taken_for_a_corner)


class TestIteration:
    @pytest.fixture
    def store(self):
        return aslinearoperator

    test_formulas = staticmethod(public.test_dense_formulas)
    test_no_effect = staticmethod(public.test_a_damp_without_effect_warns)
    test_exact = staticmethod(public.test_data_in_the_null_space_of_the_penalty_are_returned)

    @pytest.mark.parametrize("method", ["gcv", "lcurve", "discrepancy"])
    def test_search(self, rng, store, method):
        public.test_the_search_finds_the_best_damp(rng, store, 0, method)


@public.any_end
@pytest.mark.parametrize("store", [sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("order", [0, 1])
def test_every_storage_gives_a_wide_matrix_the_same_curvature(rng, store, order):
    A, b, _ = public.blurred(rng, 40, 60)
    options = {"penalty": public.differences(60, 1) if order else None, "damps": public.DAMPS}
    dense, other = (choose_damp(M, b, method="lcurve", **options) for M in (A, store(A)))
    assert_allclose(other.scores, dense.scores, rtol=1e-4)


@public.any_end
def test_an_operator_is_bidiagonalised_once_and_repeatably(rng):
    A, b, _ = public.blurred(rng)
    first, second = Counting(A), Counting(A)
    few = choose_damp(first, b, damps=[0.05, 1.0])
    many = choose_damp(second, b, damps=np.geomspace(0.05, 1, 40))
    assert second.products < 1.2 * first.products
    assert_array_equal(few.scores, many.scores[[0, -1]])


def test_a_candidate_beyond_a_sparse_factor_has_no_score(rng):
    y, L = np.sin(np.arange(200) / 10) + 0.1 * random(rng, 200), public.differences(200, 2)
    with pytest.warns(UserWarning, match="1 of the damps have the score NaN"):
        choice = choose_damp(sp.eye_array(200), y, penalty=L, damps=[0.1, 10, 1e3, 1e15])
    assert choice.damp == 10
    assert np.isnan(choice.scores[-1])
    with pytest.raises(np.linalg.LinAlgError, match="none of the damps"):
        choose_damp(sp.eye_array(200), y, penalty=L, damps=[1e15])
