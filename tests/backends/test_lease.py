"""What a trial of ten solves, each of a second, is prepared to pay for."""

import pytest

from woodbury_iter._problem.lease import Lease
from woodbury_iter._support.results import CheckFailed


def trial(planning, price):
    """Charge the trial, and tell whether the price had to be predicted."""
    lease = Lease(lambda spent: planning if spent < planning else price, weight=10)
    for _ in range(100):
        lease.charge(0.01, outlook=1.0)
    return lease.predicted


def test_a_trial_buys_a_factor_that_ten_solves_repay():
    with pytest.raises(CheckFailed):
        trial(planning=1, price=6)


def test_a_trial_keeps_iterating_beside_a_dearer_factor():
    assert trial(planning=1, price=30)


def test_a_trial_does_not_pay_for_a_dear_prediction():
    assert not trial(planning=6, price=1000)
