"""`RecursiveLeastSquares`, against a solve from scratch of the rows that count."""

import copy
import itertools
import pickle
import sys
import warnings

import joblib
import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import LinAlgWarning

from woodbury_iter import ConvergenceError, RecursiveLeastSquares

from ..helpers.memory import allocating_under
from ..helpers.reference import H, Reference, conditioned, random, relative_error

pytestmark = pytest.mark.thinned

OPTIONS = {
    "plain": {},
    "window": {"window": 40},
    "forgetting": {"forgetting": 0.9},
    "damp": {"damp": 0.5},
    "all": {"window": 70, "forgetting": 0.95, "damp": 2.0},
}
each_kind = pytest.mark.parametrize("options", OPTIONS.values(), ids=list(OPTIONS))


def counted(A, b, window=None, forgetting=1.0, damp=0.0):
    """Return the problem that a stream stands for once it has seen these rows."""
    (seen, n), start = A.shape, -(window or len(A))
    w = np.sqrt(forgetting) ** np.arange(seen - 1, -1, -1)
    A, b = (w * A.T).T[start:], (w * b.T).T[start:]
    if np.any(damp):
        A = np.vstack([np.eye(n) * damp * np.sqrt(forgetting) ** seen, A])
        b = np.concatenate([np.zeros((n, *b.shape[1:])), b])
    return A, b


def check(stream, A, b, **options):
    assert stream.count == min(len(A), options.get("window", len(A)))
    A, b = counted(A, b, **options)
    solution, reference = stream.solve(), Reference(A)
    assert solution.x.shape == (A.shape[1], *b.shape[1:])
    assert solution.converged
    reference.check(solution.x, b)
    if reference.clear_gap:
        assert solution.rank == reference.rank
    residual = np.linalg.norm(b - A @ reference.solve(b), axis=0)
    slack = 1e-13 * (np.linalg.norm(b) + reference.s * np.linalg.norm(solution.x))
    assert_allclose(stream.residual_norm, residual, atol=slack, rtol=1e-12)


def fed(A, b, **options):
    """Return a stream that was given the rows one by one."""
    stream = RecursiveLeastSquares(A.shape[1], **options)
    for row, value in zip(A, b, strict=True):
        stream.add(row, value)
    return stream


@pytest.mark.parametrize(
    ("window", "forgetting"),
    [(None, 1), (None, 0.9), (1, 1), (3, 0.9), (32, 1), (33, 0.9), (75, 1)],
)
def test_every_step_from_the_first_row(window, forgetting, rng):
    A, b = random(rng, 170 if window == 75 else 80, 5), random(rng, 170)
    options = {"forgetting": forgetting} | ({"window": window} if window else {})
    stream = RecursiveLeastSquares(5, **options)
    for i, row in enumerate(A):
        stream.add(row, b[i])
        check(stream, A[: i + 1], b[: i + 1], **options)


@pytest.mark.parametrize(("complex_", "tail"), [(False, ()), (False, (1,)), (True, (3,))], ids=str)
@pytest.mark.parametrize("window", [None, 1, 4, 50, 96])
def test_batches_of_any_size(window, complex_, tail):
    rng = np.random.default_rng([window or 0, complex_, *tail])
    options = {"forgetting": rng.choice([1, 0.97]), "damp": rng.integers(2) * np.arange(4.0)}
    options |= {"window": window} if window else {}
    A, b = random(rng, 3000, 4, complex_=complex_), random(rng, 3000, *tail, complex_=complex_)
    stream, seen = RecursiveLeastSquares(4, **options), 0
    for k in [2, *rng.permutation([0, 1, 1, 3, 7, 31, 32, 33, 64, 150])]:
        stream.add(A[seen : seen + k], b[seen : seen + k])
        seen += k
        check(stream, A[:seen], b[:seen], **options)


@each_kind
def test_a_batch_of_many_blocks(options, rng):
    A, b = random(rng, 4200, 3), random(rng, 4200)
    stream = fed(A[:5], b[:5], **options)
    stream.solve()
    stream.add(A[5:], b[5:])
    check(stream, A, b, **options)


def test_many_unknowns(rng):
    A, b, options = random(rng, 400, 200), random(rng, 400), {"window": 260}
    check(fed(A, b, **options), A, b, **options)


@pytest.mark.parametrize("damp", [3.0, [0.0, 1.0, 1e3]], ids=["scalar", "vector"])
@pytest.mark.parametrize("forgetting", [1.0, 0.8])
def test_damping_ages_but_never_leaves(damp, forgetting, rng):
    A, b = random(rng, 40, 3), random(rng, 40)
    options = {"window": 2, "forgetting": forgetting, "damp": damp}
    stream = RecursiveLeastSquares(3, **options)
    for i in range(len(A)):
        stream.add(A[i], b[i])
        check(stream, A[: i + 1], b[: i + 1], **options)


@each_kind
def test_no_rows_yet(options):
    stream = RecursiveLeastSquares(3, **options)
    stream.add(np.zeros((0, 3)), np.zeros(0))
    solution = stream.solve()
    assert_array_equal(solution.x, np.zeros(3))
    assert (stream.count, stream.residual_norm) == (0, 0)
    assert solution.rank == (3 if "damp" in options else 0)
    assert_allclose(stream.gram_inverse @ np.ones(3), options.get("damp", np.inf) ** -2)
    stream.add(np.eye(3), np.ones((3, 2)))
    check(stream, np.eye(3), np.ones((3, 2)), **options)


@pytest.mark.parametrize("part", ["rows", "values"])
@each_kind
def test_complex_data_arrives_later(options, part, rng):
    A, b = random(rng, 130, 4).astype(complex), random(rng, 130).astype(complex)
    (A if part == "rows" else b)[45:50] *= 1 + 2j
    stream = RecursiveLeastSquares(4, **options)
    for i in range(len(A)):
        stream.add(np.real_if_close(A[i]), np.real_if_close(b[i])[()])
        assert stream.solve().x.dtype == (float if i < 45 else complex)
        if i % 9 == 0 or 44 < i < 48:
            check(stream, A[: i + 1], b[: i + 1], **options)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision(dtype, rng):
    A = random(rng, 100, 4, complex_=dtype is np.complex64).astype(dtype)
    A[:, 3], b = A[:, 0] + A[:, 1], random(rng, 100).astype(np.float32)
    for values in b, b.tolist():
        solution = fed(A, values).solve()
        assert (solution.x.dtype, solution.rank) == (dtype, 3)
        Reference(A).check(solution.x, b)


def test_a_double_value_widens_a_single_precision_stream():
    stream, row = RecursiveLeastSquares(2), np.ones(2, np.float32)
    stream.add(row, 1.0)
    stream.add(row, np.float64(1))
    assert stream.solve().x.dtype == np.float64


def test_forms_of_input():
    A, b = np.array([[1, 0], [1, 1], [0, 1]]), np.array([1, 0, 1])
    for rows in A, A.tolist(), A.astype(bool), A.astype(">f8"), sp.csr_array(A):
        stream = RecursiveLeastSquares(2)
        stream.add(rows, b.tolist())
        stream.add(A[0], b[:1])
        check(stream, A[[0, 1, 2, 0]], b[[0, 1, 2, 0]])


@each_kind
def test_nothing_is_shared_with_the_caller(options, rng):
    A, b = random(rng, 100, 3), random(rng, 100)
    stream, rows, values = RecursiveLeastSquares(3, **options), A.copy(), b.copy()
    stream.add(rows, values)
    assert_array_equal(rows, A)
    rows[:], values[:], stream.solve().x[:] = np.nan, np.nan, np.nan
    check(stream, A, b, **options)


@pytest.mark.parametrize("m", [2, 90])
@each_kind
def test_gram_inverse_is_that_of_the_moment(options, m, rng):
    A, b = random(rng, m, 4, complex_=True), random(rng, m)
    stream = fed(A, b, **options)
    inverse, pinv = stream.gram_inverse, np.linalg.pinv(counted(A, b, **options)[0])
    stream.add(np.ones(4), 1.0)
    assert relative_error(inverse @ np.eye(4), pinv @ H(pinv)) < 1e-12


@pytest.mark.parametrize("sizes", [(0, 5), (5, 0), (2, 1), (45, 70), (64, 2100)], ids=str)
@pytest.mark.parametrize("tail", [(), (2,)], ids=str)
def test_merge(sizes, tail, rng):
    k, m = sizes[0], sum(sizes)
    A, b = random(rng, m + 40, 4, complex_=True), random(rng, m + 40, *tail)
    A[:k] = A[:k].real
    left, right = fed(A[:k].real, b[:k], damp=0.5), fed(A[k:m], b[k:m], damp=9.0)
    before = left.solve(), right.solve()
    left.merge(pickle.loads(pickle.dumps(right)))
    check(left, A[:m], b[:m], damp=0.5)
    left.add(A[m:], b[m:])
    check(left, A, b, damp=0.5)
    left.merge(right)
    assert_array_equal(right.solve().x, before[1].x)


def test_merge_of_many_shares_and_with_itself(rng):
    A, b, total = random(rng, 120, 3), random(rng, 120), RecursiveLeastSquares(3)
    for i in range(0, 120, 2):
        total.merge(fed(A[i : i + 2], b[i : i + 2]))
    total.merge(total)
    check(total, np.vstack([A, A]), np.append(b, b))


def test_merge_refuses(rng):
    A, b = random(rng, 5, 3), random(rng, 5)
    stream = fed(A, b)
    for other in fed(A, b, window=9), fed(A, b, forgetting=0.5), fed(A[:, :2], b), fed(A, A):
        for left, right in (stream, other), (other, stream):
            with pytest.raises(ValueError, match=r"merge needs|other must"):
                left.merge(right)
    with pytest.raises(TypeError, match="other must"):
        stream.merge(A)
    check(stream, A, b)


def dummies(rng, m):
    """Return an intercept, three dummies that add up to it, a regressor and a zero column."""
    levels = np.eye(3)[rng.integers(3, size=m)]
    return np.column_stack([np.ones(m), levels, random(rng, m), np.zeros(m)])


@each_kind
def test_dependent_columns(options, rng):
    A, b = dummies(rng, 110), random(rng, 110)
    stream = RecursiveLeastSquares(6, **options)
    for i in range(len(A)):
        stream.add(A[i], b[i])
        check(stream, A[: i + 1], b[: i + 1], **options)


@pytest.mark.parametrize("batch", [31, 2000, 200_000])
def test_dependent_columns_stay_dependent_over_many_rows(batch, rng):
    A, b = dummies(rng, 200), random(rng, 200)
    rows, values, stream = np.tile(A, (1000, 1)), np.tile(b, 1000), RecursiveLeastSquares(6)
    for i in range(0, len(rows), batch):
        stream.add(rows[i : i + batch], values[i : i + batch])
    solution = stream.solve()
    assert solution.rank == 4
    Reference(A).check(solution.x, b)


@pytest.mark.parametrize("options", [{}, {"window": 200}], ids=["plain", "window"])
def test_no_drift(options, rng):
    A = conditioned(rng, 200, 4, 1e6)
    b = A @ random(rng, 4)
    stream, reference = RecursiveLeastSquares(4, **options), Reference(A)
    for _ in range(100):
        for row, value in zip(A, b, strict=True):
            stream.add(row, value)
        reference.check(stream.solve().x, b)


def test_rank_follows_the_window(rng):
    A, b = random(rng, 150, 4), random(rng, 150)
    A[30:100, 3] = A[30:100, 0]
    stream = RecursiveLeastSquares(4, window=40)
    for i in range(len(A)):
        stream.add(A[i], b[i])
        check(stream, A[: i + 1], b[: i + 1], window=40)


def test_rcond(rng):
    A, b = conditioned(rng, 50, 3, 1e8), random(rng, 50)
    solution = fed(A, b, rcond=1e-6).solve()
    assert solution.rank == 2
    Reference(A, rcond=1e-6).check(solution.x, b)


@pytest.mark.parametrize(("size", "forgetting"), [(1e12, 0.9), (1e150, 1.0)])
@pytest.mark.parametrize("window", [6, 45])
def test_an_outlier_is_gone_the_moment_it_leaves(window, forgetting, size, rng):
    options = {"window": window, "forgetting": forgetting}
    for at in 0, 31, 40:
        A, b = random(rng, at + window + 3, 3), random(rng, at + window + 3)
        A[at], b[at] = size * A[at], size * b[at]
        stream = RecursiveLeastSquares(3, **options)
        for i in range(len(A)):
            stream.add(A[i], b[i])
            if i >= at + window:
                check(stream, A[: i + 1], b[: i + 1], **options)
                assert stream.solve().error_estimate < 1e-12
            else:
                assert np.isfinite(stream.solve().x).all()


QUIET = {
    "first column": lambda A: A * [0, 1, 1, 1, 1],
    "middle column": lambda A: A * [1, 1, 0, 1, 1],
    "last column": lambda A: A * [1, 1, 1, 1, 0],
    "two columns": lambda A: A * [1, 1, 0, 0, 1],
    "a combination and a column": lambda A: A[:, [0, 1, 2, 2, 4]] * [1, 1, 1, 1, 0],
    "all but one": lambda A: A[:1],
}


@pytest.mark.parametrize(
    ("quiet", "dependent", "batch", "noise"),
    [
        *((quiet, dependent, 150, 0.0) for quiet in QUIET for dependent in (False, True)),
        *((quiet, k % 2 == 0, 1, 0.01) for k, quiet in enumerate(QUIET)),
    ],
)
def test_a_direction_that_stops_being_excited(quiet, batch, noise, dependent, rng):
    """It fades below rounding, then underflows, and at last is excited again."""
    A, x = random(rng, 1240, 5), np.array([1.0, -2.0, 3.0, 1.5, -1.0])
    A[20:-20] = QUIET[quiet](A[20:-20])
    A[:, 1] = A[:, 0 if dependent else 1]
    b = A @ x + noise * random(rng, len(A))
    stream = fed(A[:20], b[:20], forgetting=0.3)
    for step, i in enumerate(range(20, 1220, batch)):
        stop = min(i + batch, 1220)
        stream.add(A[i:stop], b[i:stop])
        if i < 140 or step % (30 // batch + 1) == 0:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", LinAlgWarning)
                found = stream.solve().x
            assert np.linalg.norm(found) < 10 * np.linalg.norm(x), i
            assert abs(A[stop - 1] @ (found - x)) < 1e-11 + 10 * noise, i
    stream.add(A[-20:], b[-20:])
    check(stream, A, b, forgetting=0.3)


def exact_solution(A, b, forgetting):
    """Solve the weighted normal equations with enough digits for any weight."""
    with mpmath.workdps(500):
        M = np.vectorize(mpmath.mpf, otypes=[object])(np.column_stack([A, b]))
        weights = np.array([mpmath.mpf(forgetting) ** k for k in range(len(A))][::-1])
        G, n = mpmath.matrix(((M.T * weights) @ M).tolist()), A.shape[1]
        ridge = mpmath.mpf(10) ** -300 * mpmath.eye(n)  # picks the least norm
        return np.array([float(x) for x in (G[:n, :n] + ridge) ** -1 * G[:n, n]])


@pytest.mark.parametrize("case", ["idle", "one of two returns", "beside dependent columns"])
@pytest.mark.parametrize(
    ("order", "batch"), [([0, 1, 2, 3], 300), ([2, 3, 0, 1], 1), ([0, 3, 1, 2], 7)], ids=str
)
def test_idle_columns_keep_their_digits_without_a_warning(order, case, batch, rng):
    A = random(rng, 300, 4)
    A[40:, 3], A[40 : -3 if case == "one of two returns" else None, 2] = 0, 0
    if case == "beside dependent columns":
        A[:, 1] = 2 * A[:, 0]
    A, stream = A[:, order], RecursiveLeastSquares(4, forgetting=0.7)
    b = A @ [1, 2, 3, 4] + 0.1 * random(rng, 300)
    for i in range(0, 300, batch):
        stream.add(A[i : i + batch], b[i : i + batch])
    solution = stream.solve()
    error = relative_error(solution.x, exact_solution(A, b, 0.7))
    assert error <= 3 * solution.error_estimate < 1e-9


@pytest.mark.parametrize("seed", range(12))
def test_a_combination_that_loses_excitation_is_right_or_warned_about(seed):
    rng = np.random.default_rng(seed)
    A = rng.integers(-9, 10, (30 + 15 * seed, 3)).astype(float)
    A[20:, 1] = A[20:, 0]
    A[:, 2] = A[:, 0] - A[:, 1]
    b = A @ random(rng, 3) + 1e-6 * random(rng, len(A))
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        solution = fed(A, b, forgetting=0.5).solve()
    error = relative_error(solution.x, exact_solution(A, b, 0.5))
    assert error <= 30 * max(solution.error_estimate, 1e-13)
    assert bool(warned) == (solution.error_estimate >= 1)


@pytest.mark.parametrize("noise", [0.0, 1e-3])
def test_silence_moves_nothing(noise, rng):
    stream = fed(random(rng, 10, 3), random(rng, 10), forgetting=0.5)
    x = stream.solve().x
    for k in *(18 * [100]), 300, 5000:
        stream.add(np.zeros((k, 3)), noise * random(rng, k))
        assert relative_error(stream.solve().x, x) < 1e-12


def limit_solution(A, b, forgetting, damp=0.0):
    """Solve the weighted normal equations with enough digits for weights far beyond underflow."""
    n = A.shape[1]
    rows = np.vstack([damp * np.eye(n, n + 1), np.column_stack([A, b])])
    ages = [*(n * [len(A)]), *range(len(A))[::-1]]
    with mpmath.workdps(100 + int(-len(A) * np.log10(forgetting))):
        M = np.vectorize(mpmath.mpmathify, otypes=[object])(rows)
        weights = np.array([mpmath.mpf(forgetting) ** k for k in ages])
        G = mpmath.matrix(((H(M) * weights) @ M).tolist())
        return np.array([complex(x) for x in G[:n, :n] ** -1 * G[:n, n]])


# The rows in which each of four columns is zero.
IDLE = {
    "one": [None, None, None, slice(10, None)],
    "two at once": [slice(10, None), None, slice(12, None), None],
    "one after another": [slice(700, None), slice(10, None), None, slice(300, None)],
    "the older returns": [slice(10, -1), None, slice(400, None), None],
    "one of two returns": [None, slice(10, -2), slice(11, None), None],
    "all": [slice(10, None), slice(500, None), slice(502, None), slice(20, None)],
}


@pytest.mark.parametrize(
    ("case", "batch", "damp", "complex_"),
    [
        ("one", 1500, 3.0, False),
        ("two at once", 1, 0.0, False),
        ("one after another", 1500, 0.0, False),
        ("the older returns", 1, 3.0, False),
        ("one of two returns", 1, 0.0, False),
        ("all", 1500, 3.0, True),
    ],
)
def test_idle_columns_outlast_underflow(case, batch, damp, complex_, rng):
    A = random(rng, 1500, 4, complex_=complex_)
    for j, rows in enumerate(IDLE[case]):
        A[rows or slice(0), j] = 0
    b = A @ [1, 2, 3, 4] + 0.1 * random(rng, len(A))
    stream = RecursiveLeastSquares(4, forgetting=0.3, damp=damp)
    for i in range(0, len(A), batch):
        stream.add(A[i : i + batch], b[i : i + batch])
    assert relative_error(stream.solve().x, limit_solution(A, b, 0.3, damp)) < 1e-10


def test_many_columns_retire_in_turn(rng):
    n = 40
    A = random(rng, 30_000, n) * (np.arange(30_000)[:, None] < 700 * np.arange(1, n + 1))
    A[:, 0], x = 1, random(rng, n)
    assert relative_error(fed(A, A @ x, forgetting=0.9).solve().x, x) < 1e-9


@pytest.mark.parametrize("damp", [0.3, [0.0, 2.0, 1e-3]], ids=["scalar", "vector"])
@each_kind
def test_damping_in_a_solve_does_not_age_or_stay(options, damp, rng):
    A, b = random(rng, 100, 3), random(rng, 100, 2)
    stream, (rows, values) = fed(A, b, **options), counted(A, b, **options)
    penalised = np.vstack([rows, np.eye(3) * damp]), np.vstack([values, np.zeros((3, 2))])
    assert_allclose(stream.solve(damp=damp).x, np.linalg.lstsq(*penalised)[0], atol=1e-14)
    check(stream, A, b, **options)
    for bad in -1, [1, 2], np.nan, "much":
        with pytest.raises((TypeError, ValueError), match="damp"):
            stream.solve(damp=bad)


def test_damping_in_a_solve_bounds_the_solution_under_a_pure_tone(rng):
    A = np.sin(0.3 * (np.arange(3000)[:, None] - np.arange(6)))
    stream = RecursiveLeastSquares(6, forgetting=0.95, damp=1.0)
    for rows in np.split(A, 60):
        stream.add(rows, rows.sum(axis=1) + 0.01 * random(rng, 50))
        assert np.linalg.norm(stream.solve(damp=0.1).x) < 6**0.5 + 0.1


def test_single_precision_keeps_what_stands_clear_of_its_rounding(rng):
    latitude = (47.37 + 1e-3 * rng.random(500)).astype(np.float32)
    centred = latitude.astype(float) - 47.37
    b = (1e3 * centred + 0.01 * random(rng, 500)).astype(np.float32)
    solution = fed(np.column_stack([np.ones_like(latitude), latitude]), b).solve()
    assert solution.rank == 2
    assert_allclose(solution.x[1], np.polyfit(centred, b.astype(float), 1)[0], rtol=1e-6)


def test_a_cut_without_a_gap_is_warned_about_unless_it_was_chosen(rng):
    A, b = conditioned(rng, 200, 30, 1e9).astype(np.float32), random(rng, 200).astype(np.float32)
    with pytest.warns(LinAlgWarning, match="no gap"):
        assert fed(A, b).solve().rank < 30
    assert fed(A, b, rcond=1e-4).solve().rank < 30
    assert fed(A, b, damp=1e-8).solve().rank == fed(A, b).solve(damp=1e-8).rank == 30


def interrupted(call, line):
    """Raise KeyboardInterrupt at this line of the package's code; tell whether it got there."""
    lines, previous = itertools.count(), sys.gettrace()

    def trace(frame, event, _):
        is_ours = frame.f_globals.get("__name__", "").startswith("woodbury_iter")
        if event == "line" and is_ours and next(lines) == line:
            raise KeyboardInterrupt
        return trace

    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(previous)
    return False


@pytest.mark.parametrize("action", ["row", "batch", "merge"])
def test_an_interruption_loses_all_of_a_call(action, rng):
    options = {} if action == "merge" else {"window": 12, "forgetting": 0.9}
    A, b = random(rng, 32, 2, complex_=action != "row"), random(rng, 32)
    start, other = fed(A[:24].real, b[:24], **options), fed(A, b)
    x = start.solve().x
    calls = {
        "row": lambda: stream.add(A[24], b[24]),
        "batch": lambda: stream.add(A[24:], b[24:]),
        "merge": lambda: stream.merge(other),
    }
    for line in itertools.count():
        stream = copy.copy(start)
        if not interrupted(calls[action], line):
            break
        assert_array_equal(stream.solve().x, x, strict=True)
        assert stream.count == start.count
    assert line > 20
    assert relative_error(stream.solve().x, x) > 1e-6


@each_kind
def test_a_stream_whose_arrays_are_read_only_memory_maps(options, rng, tmp_path):
    A, b = random(rng, 200, 3), random(rng, 200)
    joblib.dump(fed(A[:100], b[:100], **options), tmp_path / "stream")
    stream = joblib.load(tmp_path / "stream", mmap_mode="r")
    for end in 101, 200:
        start = 100 if end == 101 else 101
        stream.add(A[start:end], b[start:end])
        check(stream, A[:end], b[:end], **options)


@each_kind
def test_reading_does_not_change_later_answers(options, rng):
    A, b = random(rng, 110, 4), random(rng, 110)
    stream = RecursiveLeastSquares(4, **options)
    for row, value in zip(A, b, strict=True):
        stream.add(row, value)
        last = stream.solve()
    unread = fed(A, b, **options).solve()
    assert_array_equal(last.x, unread.x)
    assert last.error_estimate == unread.error_estimate


@each_kind
def test_memory_is_linear_in_the_right_hand_sides(options, rng):
    A, b = random(rng, 100, 3), random(rng, 100, 1500)
    with allocating_under(12 * b.nbytes):
        stream = RecursiveLeastSquares(3, **options)
        stream.add(A, b)
        x, residuals = stream.solve().x, stream.residual_norm
    expected, squares, _, _ = np.linalg.lstsq(*counted(A, b, **options))
    assert_allclose(x, expected, atol=1e-13)
    assert_allclose(residuals**2, squares)


def test_one_value_may_come_in_any_shape():
    stream = RecursiveLeastSquares(np.int8(2))
    stream.add([1.0, 2.0], [3.0])
    stream.add(np.eye(2), [[1.0], [1.0]])
    assert_allclose(stream.solve().x, [1.0, 1.0], strict=True)


def test_gram_inverse_of_dependent_columns(rng):
    A, b = dummies(rng, 110), random(rng, 110)
    inverse = fed(A, b).gram_inverse
    assert relative_error(inverse @ np.eye(6), np.linalg.pinv(A.T @ A, 1e-12)) < 1e-12
    with pytest.raises(ValueError, match="x contains NaN"):
        inverse @ np.full(6, np.nan)


@pytest.mark.parametrize("powers", [(900, 900), (-900, -900), (-500, 400), (500, -400)], ids=str)
@pytest.mark.parametrize("m", [2, 90])
@pytest.mark.parametrize("kind", ["plain", "window", "forgetting"])
def test_extreme_scales(kind, m, powers, rng):
    A, b, options = random(rng, m, 4), random(rng, m), OPTIONS[kind]
    stream, usual = (
        fed(np.ldexp(A, powers[0]), np.ldexp(b, powers[1]), **options),
        fed(A, b, **options),
    )
    solution, (A, b) = stream.solve(), counted(A, b, **options)
    Reference(A).check(np.ldexp(solution.x, powers[0] - powers[1]), b)
    assert solution.error_estimate < 1e-12
    assert_allclose(np.ldexp(stream.residual_norm, -powers[1]), usual.residual_norm, atol=1e-13)


@pytest.mark.parametrize("kind", ["plain", "window", "forgetting"])
def test_units_of_the_columns_do_not_matter(kind, rng):
    A, b, units = random(rng, 90, 4), random(rng, 90), 2.0 ** np.array([-40, 0, 60, 20])
    solution = fed(A * units, b, **OPTIONS[kind]).solve()
    A, b = counted(A, b, **OPTIONS[kind])
    assert solution.rank == 4
    Reference(A).check(solution.x * units, b)


def test_overflow_is_reported():
    for row, value in ([1e-200], 1e200), (np.float32([1e-30]), np.float32(1e30)):
        stream = RecursiveLeastSquares(1)
        stream.add(row, value)
        with pytest.raises(ConvergenceError, match="overflows"):
            stream.solve()
    with pytest.raises(ValueError, match="norm overflows"):
        fed(np.full((2, 1), 1.5e308), [1.0, 1.0]).solve()


def test_a_column_that_underflows_within_a_window_is_warned_about(rng):
    A, b = random(rng, 700, 2), random(rng, 700)
    A[5:, 1] = 0
    stream = RecursiveLeastSquares(2, window=700, forgetting=0.1)
    stream.add(A, b)
    with pytest.warns(LinAlgWarning, match="no digit"):
        assert_allclose(stream.solve().x[0], fed(A[:, :1], b, forgetting=0.1).solve().x[0])


@pytest.mark.parametrize("noise", [0.0, 1e-8, 1.0])
@pytest.mark.parametrize("cond", [1e1, 1e4, 1e7])
@pytest.mark.parametrize("kind", ["plain", "window", "forgetting"])
def test_error_estimate_is_not_optimistic(kind, cond, noise, rng):
    A, options = conditioned(rng, 120, 5, cond), OPTIONS[kind]
    b = A @ random(rng, 5) + noise * random(rng, 120)
    stream = fed(A[:10], b[:10], **options)
    for i in range(10, 120):
        stream.add(A[i], b[i])
        solution = stream.solve()
        if i % 7 == 0:
            rows, values = counted(A[: i + 1], b[: i + 1], **options)
            verdict = Reference(rows).judge(solution.x, values)
            assert verdict.kept
            assert verdict.error <= 3 * solution.error_estimate <= 30 * verdict.bound


def test_error_estimate_with_few_rows_in_mixed_units():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        A, b = random(rng, 2, 3), random(rng, 2)
        A = A[:, [0, 1, 0]] * 2.0 ** rng.integers(-15, 15, 3)
        solution = fed(A, b).solve()
        assert Reference(A).judge(solution.x, b).error <= 10 * solution.error_estimate, seed


def test_nearly_dependent_rows_in_a_sound_window_are_not_warned_about(rng):
    A, b = random(rng, 60, 2), random(rng, 60)
    A[20:23] = A[20] + 1e-11 * A[20:23]
    stream = fed(A[:5], b[:5], window=10)
    for i in range(5, 60):
        stream.add(A[i], b[i])
        assert stream.solve().error_estimate < 1e-2


def test_no_digit_no_silence(rng):
    A, b = conditioned(rng, 50, 3, 1e11), random(rng, 50)
    Q = np.linalg.qr(A)[0]
    stream = fed(A, A @ np.ones(3) + (b - Q @ (Q.T @ b)))
    with pytest.warns(LinAlgWarning, match="no digit"):
        assert stream.solve().error_estimate >= 1


def test_a_solution_of_zero_is_not_warned_about():
    assert abs(fed(np.ones((2, 1)), [1.0, -1.0]).solve().x[0]) < 1e-15


BAD = [
    (np.array([1, np.nan, 1]), 1.0, ValueError, "rows contains NaN"),
    (np.ones(3), np.inf, ValueError, "values contains NaN"),
    (np.vstack([np.full((99, 3), 1j), [[np.inf] * 3]]), np.ones(100), ValueError, "rows contains"),
    (np.ones(4), 1.0, ValueError, "rows must have shape"),
    (np.ones((1, 1, 3)), 1.0, ValueError, "rows must have shape"),
    (np.ones((2, 3)), 1.0, ValueError, "values must have shape"),
    (np.ones((2, 3)), np.ones(3), ValueError, "values must have shape"),
    (np.ones((2, 3)) * 1j, np.ones((2, 2)), ValueError, "as before"),
    (np.ma.array(np.ones(3), mask=[0, 1, 0]), 1.0, ValueError, "rows has masked"),
    (np.ones(3), np.ma.masked, ValueError, "values has masked"),
    (["a", "b", "c"], 1.0, TypeError, "rows must be numeric"),
    (np.ones(3), None, TypeError, "values must be numeric"),
]


@each_kind
def test_bad_input_leaves_it_unchanged(options, rng):
    A, b = random(rng, 100, 3), random(rng, 100)
    stream, twin = fed(A[:63], b[:63], **options), fed(A, b, **options)
    for rows, values, error, message in BAD:
        with pytest.raises(error, match=message):
            stream.add(rows, values)
    for row, value in zip(A[63:], b[63:], strict=True):
        stream.add(row, value)
    assert stream.count == twin.count
    assert_array_equal(stream.solve().x, twin.solve().x, strict=True)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n", 0),
        ("n", 2.5),
        ("window", 0),
        ("window", 1.5),
        ("forgetting", 0),
        ("forgetting", 1.1),
        ("forgetting", np.nan),
        ("damp", -1),
        ("damp", [1, 2]),
        ("rcond", 1),
    ],
)
def test_bad_settings(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        RecursiveLeastSquares(**{"n": 3, name: value})


@each_kind
def test_pickles_do_not_grow_and_carry_on(options, rng):
    A, b = random(rng, 6000, 5), random(rng, 6000)
    stream, sizes = RecursiveLeastSquares(5, **options), []
    for i in range(0, 6000, 30):
        stream.add(A[i : i + 30], b[i : i + 30])
        stream.solve()
        sizes.append(len(data := pickle.dumps(stream)))
        stream = pickle.loads(data)
    assert max(sizes[100:]) <= 1.05 * max(sizes[:30])
    check(stream, A, b, **options)


def test_a_window_does_not_keep_the_batch_that_filled_it(rng):
    A, b = random(rng, 5000, 8), random(rng, 5000)
    stream = RecursiveLeastSquares(8, window=50)
    with allocating_under(4 * A.nbytes):
        for _ in range(6):
            stream.add(A, b)
