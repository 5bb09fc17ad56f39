"""The promise on random problems, against the SVD of the formed matrix."""

from dataclasses import replace

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from ..helpers.problems import CHOICES, Problem

problems = st.builds(
    Problem,
    seed=st.integers(0, 2**32 - 1),
    **{name: st.sampled_from(choices) for name, choices in (CHOICES | {"size": [1]}).items()},
)


@settings(
    max_examples=150,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],  # a Problem is already a short, complete reproduction
    suppress_health_check=[HealthCheck.too_slow],
)
@given(problems)
def test_never_silently_wrong_nor_needlessly_refused(problem):
    outcome, details = problem.outcome()
    assert outcome in ("right", "warned", "raised", "unclear"), f"{outcome}: {details}"


@pytest.mark.parametrize("seed", [3542, 7199])
def test_zero_columns_among_tiny_ones_do_not_swallow_the_solution(seed):
    assert replace(Problem.drawn(seed), twist="none", size=1).outcome() == ("right", "")


@pytest.mark.parametrize("seed", range(50))
def test_small_problems_by_the_methods_for_large_ones(seed, monkeypatch):
    """Chains are never multiplied out, and multigrid has several levels."""
    monkeypatch.setattr("woodbury_iter._factors.product_form.LOW_RANK_OVERHEAD", -(10**6))
    monkeypatch.setattr("woodbury_iter._factors.product_form.SMALL", -1)
    monkeypatch.setattr("woodbury_iter._factors.update.TINY_RANK", 0)
    monkeypatch.setattr("woodbury_iter._sparse.multigrid.COARSEST", 4)
    outcome, details = Problem.drawn(seed).outcome()
    assert outcome in ("right", "warned", "raised", "unclear"), f"{outcome}: {details}"


def test_a_factor_that_only_preconditions_does_not_stop_the_adjoint_early():
    options = "full", 1e6, 1e-30, 1, "float64", "dominant rows", 0, "none", True, 1
    assert Problem("superlu", (60, 15), *options, seed=10000).outcome()[0] in ("right", "warned")


@pytest.mark.parametrize("seed", [2198, 5799])
def test_a_sparse_matrix_that_cancels_wholly_has_rank_zero(seed):
    assert replace(Problem.drawn(seed), backend="superlu").outcome() == ("right", "")


def test_zero_columns_among_huge_ones_add_no_rank():
    assert Problem.drawn(613).outcome() == ("right", "")


def test_a_small_singular_value_beside_a_left_null_vector_is_kept():
    assert Problem.drawn(5437).outcome()[0] in ("right", "warned")


@pytest.mark.parametrize("seed", [2771, 2852, 7172, 8637])
def test_singular_values_far_below_the_shift_are_not_lost(seed):
    assert Problem.drawn(seed).outcome() == ("right", "")
