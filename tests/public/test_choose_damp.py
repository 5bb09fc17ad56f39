"""`choose_damp` against dense formulas, and against SciPy's smoothing spline."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.fft import dct
from scipy.interpolate import make_smoothing_spline
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from tests.helpers.memory import allocating_under
from tests.helpers.reference import H, random, relative_error, with_spectrum
from woodbury_iter import LSQR, PseudoinverseUpdate, choose_damp, edits, factorize

DAMPS = np.geomspace(0.03, 30, 4)
STORAGES = {"dense": np.asarray, "sparse": sp.csr_array, "operator": aslinearoperator}
any_end = pytest.mark.filterwarnings("ignore:the best damp")


@pytest.fixture
def store():
    """Small problems are formed, however they come. The tests of the methods vary this."""
    return np.asarray


def differences(n, order):
    D = sp.eye_array(n, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    return D


def exact(A, L, b, damp):
    """Return ``x``, both norms and the GCV score, from the stacked matrix's pseudoinverse."""
    (m, n), L = A.shape, np.eye(A.shape[1]) if L is None else L
    inverse = np.linalg.pinv(np.vstack([A, damp * L]), rcond=1e-12)[:n, :m]
    x = inverse @ b
    residual = norm(b - A @ x)
    return x, residual, norm(L @ x), m * (residual / (m - np.trace(A @ inverse).real)) ** 2


def check(choice, A, L, b, score_rtol=1e-6):
    _, residuals, sizes, scores = zip(*(exact(A, L, b, d) for d in choice.damps), strict=True)
    assert_allclose(choice.residual_norms, residuals, rtol=1e-6)
    assert_allclose(choice.penalty_norms, sizes, rtol=1e-6)
    assert_allclose(choice.scores, scores, rtol=score_rtol)
    assert choice.damp == choice.damps[choice.scores.argmin()]
    assert relative_error(choice.x, exact(A, L, b, choice.damp)[0]) < 1e-9


def blurred(rng, m=120, n=60, noise=0.02):
    """Return a Gaussian blur, noisy data of a smooth signal, and the norm of the noise."""
    t = np.linspace(0, 1, n)
    A = np.exp(-(((np.linspace(0, 1, m)[:, None] - t) / 0.04) ** 2)) / 4
    error = noise * rng.standard_normal(m)
    return A * (A > 1e-9), A @ np.sin(9 * t) + error, norm(error)


@any_end
@pytest.mark.parametrize(
    ("penalty", "m", "n", "rank", "complex_"),
    [
        ("identity", 60, 20, 12, True),
        ("identity", 25, 25, 25, False),
        ("identity", 20, 30, 20, True),
        ("differences", 60, 20, 20, False),
        ("differences", 20, 30, 20, True),
        ("tall", 25, 25, 25, False),
        ("shared null space", 60, 20, 12, True),
    ],
)
def test_dense_formulas(rng, store, penalty, m, n, rank, complex_):
    A = with_spectrum(rng, m, n, np.geomspace(3, 0.1, rank), complex_)
    b, L = random(rng, m, complex_=complex_), differences(n, 2).toarray()
    if penalty == "tall":
        L = random(rng, n + 5, n, complex_=True) / n**0.5
    elif penalty == "shared null space":
        A = A - A.mean(axis=1, keepdims=True)
    L = None if penalty == "identity" else L
    choice = choose_damp(store(A), b, penalty=L if L is None else store(L), damps=DAMPS)
    check(choice, A, L, b, score_rtol=0.5 if store is aslinearoperator else 1e-6)


@any_end
@pytest.mark.parametrize(
    ("storage", "penalty_storage"),
    [("dense", "operator"), ("sparse", "sparse"), ("operator", "dense"), ("operator", "operator")],
)
def test_small_problems_have_exact_traces_however_they_are_stored(rng, storage, penalty_storage):
    (A, b, _), L = blurred(rng), differences(60, 1).toarray()
    penalty = STORAGES[penalty_storage](L)
    check(choose_damp(STORAGES[storage](A), b, penalty=penalty, damps=DAMPS[::-1]), A, L, b)


@any_end
@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("shape", [(150, 90), (70, 90)])
def test_an_updated_edited_and_damped_base(rng, store, order, shape):
    m, n = shape
    A = sp.random_array(shape, density=0.04, rng=rng).toarray()
    U, V, row = random(rng, m, 2, complex_=True), random(rng, n, 2) / 10, random(rng, 1, n)
    P = PseudoinverseUpdate(factorize(store(A)), U, V, damp=7.0)
    P = edits.delete_rows(edits.append_rows(P, row), [3])
    changed, b = np.delete(np.vstack([A + U @ H(V), row]), 3, axis=0), random(rng, m)
    L = differences(n, order).toarray() if order else None
    check(choose_damp(P, b, penalty=L, damps=DAMPS), changed, L, b)


@any_end
@pytest.mark.parametrize("case", ["dense rows fix the level", "centring frees the level"])
def test_a_low_rank_term_changes_the_null_space(rng, case):
    n, L = 200, differences(200, 1).toarray()
    if case == "centring frees the level":
        base = PseudoinverseUpdate(sp.eye_array(n), np.ones(n), -np.ones(n) / n)
        A = np.eye(n) - 1 / n
    else:
        A = np.vstack([L[::2], rng.uniform(size=(3, n))])
        base = sp.csr_array(A)
    b = random(rng, len(A))
    check(choose_damp(base, b, penalty=sp.csr_array(L), damps=DAMPS), A, L, b)


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("method", ["gcv", "lcurve", "discrepancy"])
def test_the_search_finds_the_best_damp(rng, store, order, method):
    A, b, noise = blurred(rng)
    L, options = differences(60, order).toarray(), {"method": method}
    options |= {"noise": noise} if method == "discrepancy" else {}
    choice = choose_damp(store(A), b, penalty=L if order else None, **options)
    assert (np.diff(choice.damps) > 0).all()
    if method == "discrepancy":
        assert_allclose(norm(b - A @ choice.x), noise, rtol=1e-6)
        return
    grid = np.geomspace(1e-2, 1e2, 120)
    _, residuals, sizes, scores = zip(*(exact(A, L, b, damp) for damp in grid), strict=True)
    if method == "lcurve":
        velocity = np.gradient(np.log([residuals, sizes]), axis=1)
        (dx, dy), (ddx, ddy) = velocity, np.gradient(velocity, axis=1)
        scores = (dy * ddx - dx * ddy) / np.hypot(dx, dy) ** 3
        assert_allclose(choice.scores.min(), scores.min(), rtol=0.03)
    sampled = store is aslinearoperator and method == "gcv"
    assert abs(np.log(choice.damp / grid[np.argmin(scores)])) < (0.3 if sampled else 0.08)


def test_scipys_smoothing_spline(rng, store):
    """A natural spline through ``f`` has ``∫ f″² = fᵀ Q R⁻¹ Qᵀ f`` (Green and Silverman)."""
    n = 80
    t = np.arange(n, dtype=float)
    y = np.sin(t / 4) + 0.2 * rng.standard_normal(n)
    R = (4 * np.eye(n - 2) + np.eye(n - 2, k=1) + np.eye(n - 2, k=-1)) / 6
    L = np.linalg.solve(np.linalg.cholesky(R), differences(n, 2).toarray())
    choice = choose_damp(store(np.eye(n)), y, penalty=L)
    assert_allclose(choice.x, make_smoothing_spline(t, y, lam=choice.damp**2)(t), atol=1e-10)
    assert_allclose(choice.x, make_smoothing_spline(t, y)(t), atol=1e-3)


def test_a_long_smoother_agrees_with_its_eigenvalues(rng):
    """The cosine transform diagonalises first differences."""
    n = 3000
    y = np.sin(np.arange(n) / 100) + 0.3 * rng.standard_normal(n)
    choice = choose_damp(sp.eye_array(n), y, penalty=differences(n, 1))
    weights = (2 * choice.damps[:, None] * np.sin(np.pi * np.arange(n) / (2 * n))) ** 2
    removed = weights / (1 + weights)
    scores = n * (norm(removed * dct(y, norm="ortho"), axis=1) / removed.sum(axis=1)) ** 2
    assert_allclose(choice.scores, scores, rtol=1e-3)
    assert choice.damp == choice.damps[scores.argmin()]


def test_a_stiff_sparse_smoother_is_damped_enough(rng):
    """A dense SVD chooses a damp above 1e7, where the Gram matrix has no digit left."""
    signal = np.sin(np.linspace(0, 2 * np.pi, 2000))
    y, damps = signal + 0.3 * random(rng, 2000), [1e4, 1e8, 1e10]
    choice = choose_damp(sp.eye_array(2000), y, penalty=differences(2000, 4), damps=damps)
    assert choice.damp == 1e8 and relative_error(choice.x, signal) < 0.04


@any_end
@pytest.mark.parametrize(("method", "order", "dtype"), [("gcv", 0, "f8"), ("lcurve", 1, "f4")])
def test_a_large_operator_agrees_with_its_matrix(rng, method, order, dtype):
    A, b = sp.diags_array(np.linspace(0.5, 2, 1000, dtype=dtype)), random(rng, 1000)
    options = {"penalty": differences(1000, 1) if order else None, "damps": [0.3, 1]}
    stored, free = (choose_damp(M, b, method=method, **options) for M in (A, aslinearoperator(A)))
    assert_allclose(free.residual_norms, stored.residual_norms, rtol=1e-4)
    assert_allclose(free.scores, stored.scores, rtol=0.05 if method == "gcv" else 1e-3)


@any_end
@pytest.mark.parametrize("shape", [(100_000, 60), (60, 100_000)])
def test_a_memory_map_is_not_formed(rng, tmp_path, shape):
    A = np.lib.format.open_memmap(tmp_path / "A.npy", "w+", np.float32, shape)
    A[:], b = rng.standard_normal(A.shape, np.float32), random(rng, len(A))
    L = differences(60, 1) if shape[1] == 60 else None
    with allocating_under(A.nbytes):
        choice = choose_damp(A, b, penalty=L, damps=[100.0, 1000.0])
    assert_allclose(choice.residual_norms[choice.scores.argmin()], norm(b - A @ choice.x))


@any_end
@pytest.mark.parametrize(("order", "m"), [(1, 120), (0, 40)])
def test_a_dask_array_and_a_backend(rng, order, m):
    da = pytest.importorskip("dask.array")
    (A, b, _), L = blurred(rng, m), differences(60, 1).toarray() if order else None
    for base in da.from_array(A, chunks=(m // 2, 60)), LSQR(A):
        check(choose_damp(base, b, penalty=L, damps=DAMPS), A, L, b)


@any_end
@pytest.mark.parametrize("order", [0, 1])
def test_an_operator_that_is_linear_over_the_reals(rng, order):
    F, b = random(rng, 30, 20, complex_=True), random(rng, 30, complex_=True)
    operator = LinearOperator(F.shape, F.dot, lambda y: (H(F) @ y).real, dtype=complex)
    L = differences(20, 1).toarray() if order else None
    choice = choose_damp(operator, b, penalty=L, damps=DAMPS)
    check(choice, np.vstack([F.real, F.imag]), L, np.r_[b.real, b.imag])


@any_end
def test_real_data_of_complex_unknowns_count_once(rng):
    F, b = random(rng, 50, 10, complex_=True), random(rng, 50)
    operator = LinearOperator(F.shape, lambda x: (F @ x).real, H(F).dot, dtype=complex)
    A = np.hstack([F.real, -F.imag])
    scores = [exact(A, None, b, damp)[3] for damp in DAMPS]
    assert_allclose(choose_damp(operator, b, damps=DAMPS).scores, scores)


@pytest.mark.parametrize(("a", "c", "d"), [(1e40, 1e-100, 1e-20), (1e-30, 1e100, 1e10)])
def test_units_do_not_matter(rng, store, a, c, d):
    (A, b, _), L = blurred(rng), differences(60, 2)
    plain = choose_damp(store(A), b, penalty=L)
    scaled = choose_damp(store(a * A), c * b, penalty=d * L)
    assert_allclose(scaled.damp, plain.damp * a / d, rtol=1e-3)
    assert relative_error(scaled.x * a / c, plain.x) < 1e-4


@pytest.mark.parametrize("order", [0, 1])
def test_x_has_the_type_and_shape_of_lstsq(rng, order):
    A, b, _ = (np.float32(each) for each in blurred(rng))
    x = choose_damp(A, b[:, None], penalty=differences(60, 1) if order else None).x
    assert (x.dtype, x.shape) == (np.float32, (60, 1))


@pytest.mark.parametrize(
    ("options", "end"),
    [
        ({"damps": [100, 10, 30]}, "smallest"),
        ({"damps": [1e-3, 1e-4, 1e-5]}, "largest"),
        ({"method": "discrepancy", "noise": 1e-3}, "smallest"),
        ({"method": "discrepancy", "noise": 1e3}, "largest"),
    ],
)
def test_a_best_damp_at_an_end_warns(rng, store, options, end):
    A, b, _ = blurred(rng)
    with pytest.warns(UserWarning, match=f"than the {end}") as caught:
        choose_damp(store(A), b, **options)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("method", "zero"), [("gcv", "A"), ("gcv", "b"), ("lcurve", "b"), ("lcurve", "penalty")]
)
def test_a_damp_without_effect_warns(rng, store, method, zero):
    A, b = random(rng, 12, 5) * (zero != "A"), random(rng, 12) * (zero != "b")
    L = np.zeros((2, 5)) if zero == "penalty" else None
    with pytest.warns(UserWarning, match="at an end"):
        choice = choose_damp(store(A), b, penalty=L, method=method)
    assert_allclose(choice.x, np.linalg.lstsq(A, b)[0], atol=1e-12)


@pytest.mark.parametrize("misfit", [0, 1])
def test_data_in_the_null_space_of_the_penalty_are_returned(store, misfit):
    line, A = np.linspace(1, 2, 5), store(np.eye(6, 5))
    with pytest.warns(UserWarning, match="at an end"):
        choice = choose_damp(A, np.r_[line, misfit], penalty=differences(5, 2))
    assert_allclose(choice.x, line)


def test_rounding_in_a_square_problem_is_not_taken_for_a_corner(rng, store):
    t = (np.arange(100) + 0.5) / 100
    A = (np.minimum.outer(t, t) - np.outer(t, t)) / 100
    b = A @ np.sin(np.pi * t) + 1e-6 * random(rng, 100)
    assert 1e-5 < choose_damp(store(A), b, method="lcurve").damp < 1e-3


@any_end
def test_precise_data_are_hardly_damped(rng):
    A, x = random(rng, 200, 50), random(rng, 50)
    assert relative_error(choose_damp(A, A @ x + 1e-8 * random(rng, 200)).x, x) < 1e-8


@any_end
@pytest.mark.parametrize("n", [16, 40])
def test_a_square_well_posed_problem_keeps_its_least_score(n):
    for rng in map(np.random.default_rng, range(20)):
        A, x = random(rng, n, n), random(rng, n)
        choice = choose_damp(A, A @ x + 1e-8 * random(rng, n))
        assert choice.damp == choice.damps[choice.scores.argmin()]


@pytest.mark.parametrize(
    ("m", "n", "width", "order", "damps"),
    [
        (64, 64, 0.05, 0, None),
        (64, 64, 0.05, 2, None),
        (40, 64, 0.05, 0, None),
        (64, 64, 0.05, 0, np.geomspace(1e-14, 10, 46)),
    ],
)
def test_gcv_passes_over_its_spurious_minimum(m, n, width, order, damps):
    t = np.linspace(0, 1, n)
    A = np.exp(-(((np.linspace(0, 1, m)[:, None] - t) / width) ** 2))
    A, x, L = A / A.sum(axis=1).max(), np.sin(5 * t) + t, differences(n, order) if order else None
    for rng in map(np.random.default_rng, range(12)):
        choice = choose_damp(A, A @ x + 0.01 * random(rng, m), penalty=L, damps=damps)
        assert relative_error(choice.x, x) < 2


@pytest.mark.parametrize(
    ("arguments", "error", "name"),
    [
        ({"method": "aic"}, ValueError, "method"),
        ({"method": "discrepancy"}, ValueError, "noise"),
        ({"method": "discrepancy", "noise": -1}, ValueError, "noise"),
        ({"method": "discrepancy", "noise": "1"}, TypeError, "noise"),
        ({"noise": 1}, ValueError, "noise"),
        *(({"damps": d}, ValueError, "damps") for d in ([], 1, [[1]], [0, 1], [-1], [np.nan])),
        *(({"damps": d}, TypeError, "damps") for d in ([1j], ["a"])),
        *(({"penalty": L}, ValueError, "penalty") for L in (np.eye(3), [1, 1], [[1, np.inf]])),
        *(({"b": b}, ValueError, "b ") for b in ([1, 2], np.ones((3, 2)), [1, 2, np.nan])),
        ({"base": np.zeros((3, 0))}, ValueError, "base"),
    ],
)
def test_a_bad_argument_is_named(arguments, error, name):
    with pytest.raises(error, match=name):
        choose_damp(**{"base": np.eye(3, 2), "b": [1, 2, 3]} | arguments)
