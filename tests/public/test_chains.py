"""Chains of changes on every backend keep every promise, and the judge of that is fair."""

from dataclasses import replace
from functools import partial

import mpmath
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from ..helpers.chains import MAX_STEPS, STARTS, Chain, begin_chain, run_chain, steps_of
from ..helpers.exact import Model, Truth, double
from ..helpers.judge import DISHONEST, FALSE_WARNING, WRONG, Failure, Judge
from ..helpers.reference import H, conditioned, random, relative_error

QUICK = settings(
    max_examples=4,
    stateful_step_count=MAX_STEPS + 2,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],  # a chain is already a short, complete reproduction
    suppress_health_check=list(HealthCheck),
)


class Changes(RuleBasedStateMachine):
    def __init__(self, start):
        super().__init__()
        self.start = start

    # Hypothesis mixes the source's larger constants into its draws, so the numbers are kept small.
    @initialize(hundreds=st.integers(0, 99), units=st.integers(0, 99))
    def begin(self, hundreds, units):
        # Hypothesis draws the same seeds for each start, which should still get its own matrices.
        seed = 100 * hundreds + units
        self.chain = begin_chain(self.start, seed * len(STARTS) + STARTS.index(self.start))

    @rule(data=st.data())
    def change(self, data):
        self.chain.step(data.draw(st.sampled_from(self.chain.STEPS)))
        self.chain.check()


@pytest.mark.parametrize("start", STARTS)
def test_every_quantity_is_right_after_every_step(start):
    run_state_machine_as_test(partial(Changes, start), settings=QUICK)


HARD_CHAINS = {
    "the variance for a zero column": 615425,
    "refinement of entries whose value is zero": 522364,
    "block elimination with a sketch": 4354,
    "equal columns under damping and a preconditioner": 9068,
    "a guess under damping and a preconditioner": 6579,
    "a guess in the null space of an SVD": 8875,
    "a null vector in small columns": 2665,
    "null vectors of a larger matrix": 3175,
    "a sketch of larger rows": 3738,
    "plain iteration without a digit": 6622,
    "a solution with a part in the null space": 11195,
    "the determinant of a dual form that has become tall": 14311,
    "a right answer for a wide matrix with unequal columns": 7735,
    "a right answer for a rank-deficient matrix with unequal columns": 7125,
    "a right answer for an operator in single precision": 11683,
    "a right adjoint under tiny damping": 2501,
    "a right adjoint for equal columns under tiny damping": 3252,
    "a right adjoint for a wide matrix with a heavy row": 9370,
    "a right adjoint for equal columns of huge norm": 5044,
    "a right adjoint where the rank rule drops more than rounding": 3294,
    "a right answer whose corrections undo each other": 14067,
    "a right answer for equal columns under tiny damping": 11887,
    "a wrong answer from an early stop": 17467,
    "a wrong answer that no scaling of b changes": 6784,
    "a step of refinement that vanishes": 89153,
    "a weak direction that a zero column makes look null": 106313,
    "a weak direction that a cancelled column makes look null": 61223,
    "an adjoint whose null space rounding decides": 102559,
    "a zero column that gains entries beside a heavy row": 207221,
    "a solution of zero that refinement makes underflow": 216384,
    "a rank that only the small columns of a wide matrix show": 312400,
    "block elimination under a huge update": 104015,
    "the determinant after a far heavier row is deleted": 113690,
    "plain iteration beside a heavy row": 2031,
    "a preconditioner that hides the least singular value": 5184,
    "a light row that a preconditioner takes for null": 12954,
    "the gradient that block elimination leaves": 4017,
    "dependent columns without damping in a wide matrix": 41931,
    "a cancelled column without damping in a wide matrix": 64262,
    "a null vector with a cancelled column": 63431,
    "damping of a sparse matrix that loses its zero row": 111972,
    "an inconsistent wide system under a preconditioner": 61583,
    "a solution that is small beside the bound on the noise": 83698,
    "damping of a wide matrix that has become square": 81191,
    "corrections that underflow": 71925,
    "block elimination that diverges": 52542,
    "damping below the rounding of block elimination": 30630,
    "the adjoint of a damped matrix whose update cancels": 16837,
    "an iteration that stagnates": 13823,
    "the determinant after a row is deleted": 7880,
    "refinement after an outlier is replaced": 30162,
    "the Gram inverse with a null vector in a small column": 10576,
    "the inverse factor of a wide matrix with a heavy row": 16158,
    "the row space of a wide matrix with a light row": 53798,
    "the determinant where a later method drops light damping": 514481,
    "the Gram inverse of a factor with a large part in the null space": 510706,
    "the inverse factor of a wide matrix whose solves are slow": 1201867,
    "a complex vector that a projection makes subnormal": 1203504,
}


@pytest.mark.parametrize("kind", HARD_CHAINS)
def test_a_chain_of_a_rare_kind(kind):
    outcome, detail = run_chain(HARD_CHAINS[kind])
    assert outcome in ("right", FALSE_WARNING), detail


def model_after_a_chain(seed):
    chain = Chain("qr", seed)
    for name in steps_of(chain, seed):
        chain.step(name)
    return chain.model


def judge_lapack(seed):
    """Judge what the SVD of the formed matrix gives, if it is told the rank."""
    model, rng = model_after_a_chain(seed), np.random.default_rng(seed)
    judge = Judge(model)
    truth, k = judge.truth, judge.truth.rank
    left, values, right = np.linalg.svd(truth.system)
    if not values[:k].all():
        return
    F = H(right[:k]) / values[:k]
    pinv = F @ H(left[: truth.m, :k])
    b, c = (random(rng, size).astype(model.dtype) for size in (truth.m, truth.n))
    judge.solution("x", (pinv @ b).astype(model.dtype), b)
    judge.solution("y", (H(pinv) @ c).astype(model.dtype), c, adjoint=True)
    judge.logdet(2 * np.log(values).sum() if k == truth.n else -np.inf)
    judge.gram_inverse(F @ (H(F) @ c), c)
    judge.variances(np.linalg.norm(F, axis=1) ** 2)
    judge.inverse_factor(F)
    judge.null_space(H(right[k:]))


def test_lapack_from_scratch_satisfies_the_judge():
    for seed in range(100):
        judge_lapack(seed)


@pytest.mark.parametrize("complex_", [False, True])
def test_the_model_is_exact_where_double_precision_is_not(rng, complex_):
    A = random(rng, 6, 4, complex_=complex_) * [1e9, 1e-6, 1, 1]
    A[:, 3] = A[:, 0] / 4
    b, truth = random(rng, 6, complex_=complex_), Truth(Model.of(A, A.dtype))
    with mpmath.workdps(200):
        M = mpmath.matrix(A.tolist())
        nearly_undamped = M.H * M + mpmath.mpf(10) ** -80 * mpmath.eye(4)
        x = mpmath.lu_solve(nearly_undamped, M.H * mpmath.matrix(b.tolist()))
    assert (truth.rank, truth.clear_gap) == (3, True)
    assert relative_error(truth.solve(b), np.array(x.tolist(), complex)[:, 0]) < 1e-15


def test_the_judge_allows_a_warning_only_where_the_rounding_of_the_means_decides():
    def judge_exact_adjoint(A):
        judge, c = Judge(replace(Model.of(A, A.dtype).centered(), damp=1e-9)), np.ones(3)
        judge.solution("y", judge.truth.solve(c, adjoint=True)[:2], c, "no digit", adjoint=True)
        return judge.needless

    assert not judge_exact_adjoint(np.array([[0.1, 0.7, 0.3], [1.2, 0.4, 2.9]]))
    assert judge_exact_adjoint(np.array([[1.0, 7, 3], [12, 4, 29]]))


def test_the_judge_notices_each_kind_of_fault(rng):
    A, b, c = conditioned(rng, 8, 3, 1e4), random(rng, 8), random(rng, 3)
    judge, pinv = Judge(Model.of(A, A.dtype)), np.linalg.pinv(A)
    x, G = double(judge.truth.solve(b)), pinv @ pinv.T
    faults = [
        (WRONG, lambda: judge.solution("x", x * (1 + 1e-8), b)),
        (WRONG, lambda: judge.solution("y", pinv.T @ c * (1 + 1e-8), c, adjoint=True)),
        (DISHONEST, lambda: judge.solution("x", x * (1 + 1e-11), b, estimate=1e-15)),
        (WRONG, lambda: judge.rank("rank", 2)),
        (WRONG, lambda: judge.rank("rank", None)),
        (WRONG, lambda: judge.logdet(1e-4 - np.linalg.slogdet(G)[1])),
        (WRONG, lambda: judge.gram_inverse(1.001 * G @ c, c)),
        (WRONG, lambda: judge.variances(1.001 * np.diag(G))),
        (WRONG, lambda: judge.inverse_factor(np.eye(3))),
        (WRONG, lambda: judge.null_space(np.eye(3, 1))),
    ]
    for outcome, fault in faults:
        with pytest.raises(Failure, match=outcome):
            fault()
