"""`lsq_linear` and `nnls` against LAPACK, SciPy, enumeration and published optima."""

import itertools
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from tests.helpers import data
from tests.helpers.memory import allocating_under
from tests.helpers.quadratic import OPTIMA, as_least_squares
from tests.helpers.sparse import legacy_matrix
from woodbury_iter import LSQR, PseudoinverseUpdate, edits, factorize
from woodbury_iter.optimize import lsq_linear, nnls

pytestmark = pytest.mark.thinned

INF = np.inf
STORAGES = [np.asarray, sp.csr_array]


def assert_optimal(result, A, b, bounds=(-INF, INF), equality=None, atol=1e-9):
    """Check the optimality conditions, which suffice for a convex problem, and the fields."""
    x, (lower, upper) = result.x, bounds
    gradient = A.T @ (A @ x - b)
    if equality:
        assert_allclose(equality[0] @ x, equality[1], rtol=0, atol=1e-10)
        gradient = gradient + equality[0].T @ result.multipliers
    assert result.success, result.message
    assert ((lower <= x) & (x <= upper)).all()
    assert (gradient[x > lower] <= atol).all()
    assert (gradient[x < upper] >= -atol).all()
    assert_array_equal(result.active_mask != 0, (x == lower) | (x == upper))
    assert (gradient * result.active_mask <= atol).all()
    assert result.optimality <= atol
    assert_allclose(result.cost, norm(A @ x - b) ** 2 / 2, atol=1e-12)


def least_norm(A, b, C, d):
    """Return the minimiser of least norm subject to ``C x = d``, by the null-space method."""
    x, N = np.linalg.pinv(C, 1e-10) @ d, scipy.linalg.null_space(C, 1e-10)
    return x + N @ (scipy.linalg.pinv(A @ N, atol=1e-10) @ (b - A @ x))


def least_cost(A, b, lower, upper, C, d):
    """Return the least cost over every active set, or infinity if none is feasible."""
    best, identity = INF, np.eye(len(lower))
    for values in itertools.product(*zip(lower, upper, np.full(len(lower), INF), strict=True)):
        held = np.isfinite(values)
        rows, sides = np.vstack([C, identity[held]]), np.r_[d, np.array(values)[held]]
        x = least_norm(A, b, rows, sides)
        if norm(rows @ x - sides) < 1e-9 and (lower - 1e-9 <= x).all() & (x <= upper + 1e-9).all():
            best = min(best, norm(A @ x - b) ** 2 / 2)
    return best


def trend(n=400):
    """Return a smoother on which pivoting alone does not settle."""
    D = sp.diags_array([-1.0, 3.0, -3.0, 1.0], offsets=range(4), shape=(n - 3, n))
    noisy = np.sin(np.arange(n) / 30) + np.random.default_rng(0).standard_normal(n)
    return sp.vstack([300 * D, sp.eye_array(n)], format="csr"), np.r_[np.zeros(n - 3), noisy]


@pytest.mark.parametrize("seed", range(30))
def test_tiny_degenerate_problems_agree_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    m, n, p = rng.integers([1, 1, 0], [5, 4, 3])
    A, b, C, d = (rng.integers(-1, 2, shape) * 1.0 for shape in [(m, n), m, (p, n), p])
    lower = np.r_[0, rng.choice([-INF, -1, 0], n - 1)]
    upper = np.r_[INF, rng.choice([0, 1, INF], n - 1)]
    result = lsq_linear(STORAGES[seed % 2](A), b, (lower, upper), equality=(C, d))
    cost = least_cost(A, b, lower, upper, C, d)
    if cost == INF:
        consistent = norm(C @ np.linalg.lstsq(C, d)[0] - d) < 1e-9
        assert (result.success, result.status) == (False, -3 if consistent else -2)
    else:
        assert_optimal(result, A, b, (lower, upper), (C, d))
        assert_allclose(result.cost, cost, atol=1e-10)


@pytest.mark.parametrize("store", STORAGES)
@pytest.mark.parametrize(("m", "n", "rank"), [(60, 25, 25), (15, 40, 15), (40, 30, 8)])
def test_boxes_agree_with_scipy(m, n, rank, store, rng):
    A, b = rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n)), rng.standard_normal(m)
    bounds = rng.choice([-INF, -0.01, 0], n), rng.choice([0.01, 0.1], n)
    result = lsq_linear(store(A), b, scipy.optimize.Bounds(*bounds), method="trf", verbose=0)
    assert_optimal(result, A, b, bounds)
    assert_allclose(result.fun, scipy.optimize.lsq_linear(A, b, bounds, "bvls").fun, atol=1e-9)


@pytest.mark.parametrize("store", STORAGES)
@pytest.mark.parametrize("unit", [0, 1j])
@pytest.mark.parametrize("p", [1, 12, 30])
def test_equalities_agree_with_gglse(p, unit, store, rng):
    shapes = (50, 30), (p, 30), 50, p
    A, C, b, d = (rng.standard_normal(s) + unit * rng.standard_normal(s) for s in shapes)
    exact = scipy.linalg.get_lapack_funcs("gglse", (A,))(A, C, b, d)[3]
    result = lsq_linear(store(A), b, equality=(store(C), d))
    assert result.success
    assert norm(result.x - exact) < 1e-11 * norm(exact)
    assert norm(C @ result.x - d) < 1e-13 * norm(C) * norm(exact)
    assert norm(A.conj().T @ result.fun + C.conj().T @ result.multipliers) < 1e-8


@pytest.mark.parametrize("store", STORAGES)
def test_redundant_equalities_give_the_least_norm_from_any_guess(store, rng):
    A, b, C = rng.standard_normal((6, 20)), rng.standard_normal(6), rng.standard_normal((4, 20))
    C = np.vstack([C, 1e3 * C[0] - C[1], np.zeros(20)])
    d = C @ rng.standard_normal(20)
    result = lsq_linear(store(A), b, equality=(C, d), x0=np.ones(20))
    assert result.success
    assert_allclose(result.x, least_norm(A, b, C, d), atol=1e-9)
    assert_allclose(lsq_linear(store(A), b).x, np.linalg.pinv(A) @ b, atol=1e-12)


def test_nearly_dependent_equalities_hold():
    C = np.array([[1, 1, 0], [1, 1 + 1e-7, 0]])
    result = lsq_linear(np.eye(3), [0, 0, 5], equality=(C, C @ [2, -1, 0]))
    assert result.success
    assert_allclose(result.x, [2, -1, 5], rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_equalities_hold_where_some_columns_are_tiny(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((12, 10)) * np.geomspace(1, 1e-8, 10), rng.standard_normal(12)
    C = rng.standard_normal((6, 10))
    equality = C, C @ rng.integers(0, 2, 10)
    assert_optimal(lsq_linear(A, b, (0, 1), equality=equality), A, b, (0, 1), equality)


@pytest.mark.parametrize("name", OPTIMA)
def test_published_optima_are_reached(name):
    A, b, bounds, equality, constant = as_least_squares(data.path(f"constrained/{name}.mat"))
    result = lsq_linear(A, b, bounds, equality=equality)
    assert_optimal(result, A, b, bounds, equality)
    assert_allclose(result.cost + constant, OPTIMA[name], rtol=1e-7)


def kinds(A, tmp_path):
    """Return for each kind of matrix a function that gives it, and its entries."""
    rng, (m, n), S = np.random.default_rng(1), A.shape, sp.csr_array(A)
    U, V, damp = rng.standard_normal((m, 2)), rng.standard_normal((n, 2)), rng.random(n)
    updated = A + U @ V.T

    def mapped():
        np.save(tmp_path / "A.npy", A)
        return np.load(tmp_path / "A.npy", mmap_mode="r")

    return {
        "list": (A.tolist, A),
        "integers": (lambda: A.astype(int), A),
        "single": (lambda: A.astype(np.float32), A),
        "sparse": (lambda: legacy_matrix(A), A),
        "mapped": (mapped, A),
        "dask": (lambda: pytest.importorskip("dask.array").from_array(A, chunks=(30, n)), A),
        "operator": (lambda: aslinearoperator(A), A),
        "backend": (lambda: factorize(S), A),
        "iterative": (lambda: LSQR(S), A),
        "updated dense": (lambda: PseudoinverseUpdate(A, U, V), updated),
        "updated sparse": (lambda: PseudoinverseUpdate(S, U, V), updated),
        "updated operator": (lambda: PseudoinverseUpdate(aslinearoperator(A), U, V), updated),
        "its matrix": (lambda: PseudoinverseUpdate(S, U, V).matrix, updated),
        "edited": (lambda: edits.scale_rows(S, np.arange(m), U[:, 0]), U[:, :1] * A),
        "centred": (lambda: edits.center(S), A - A.mean(axis=0)),
        "damped dense": (lambda: PseudoinverseUpdate(A, damp=2), np.vstack([A, 2 * np.eye(n)])),
        "damped sparse": (
            lambda: PseudoinverseUpdate(S, U, V, damp=damp),
            np.vstack([updated, np.diag(damp)]),
        ),
    }


@pytest.mark.parametrize("kind", kinds(np.eye(2), None))
def test_every_kind_of_matrix(kind, rng, tmp_path):
    A, b = rng.integers(1, 5, (60, 16)) * 1.0 * (rng.random((60, 16)) < 0.2), rng.normal(size=60)
    make, formed = kinds(A, tmp_path)[kind]
    padded, equality = np.r_[b, np.zeros(len(formed) - 60)], (rng.random((2, 16)), [0.5, 0.5])
    result = lsq_linear(make(), b, (0, 0.2), equality=equality)
    assert_optimal(result, formed, padded, (0, 0.2), equality)
    assert_allclose(result.fun, formed[:60] @ result.x - b, atol=1e-12)
    x, rnorm = nnls(make(), b)
    assert_allclose(x, scipy.optimize.nnls(formed, padded)[0], atol=1e-10)
    assert_allclose(rnorm, norm(formed[:60] @ x - b))


def test_a_dense_update_of_a_large_sparse_matrix_is_not_formed(rng):
    n = 20_000  # formed, it would take 6 GB
    A = sp.vstack([sp.eye_array(n), sp.eye_array(n, k=1)], format="csr")
    U, V, b = rng.standard_normal(2 * n) / n, rng.standard_normal(n), rng.standard_normal(2 * n)
    P, equality = PseudoinverseUpdate(A, U, V), (sp.eye_array(3, n), np.ones(3))
    assert_optimal(lsq_linear(P, b, (0, INF), equality=equality), P.matrix, b, (0, INF), equality)


def test_an_operator_with_an_equality(rng):
    A = sp.random_array((1500, 600), density=0.03, rng=rng, format="csr")
    b, equality = A @ rng.random(600), (np.ones((1, 600)), [100])
    result = lsq_linear(aslinearoperator(A), b, (0, INF), equality=equality)
    assert_optimal(result, A, b, (0, INF), equality)


def test_an_operator_from_real_to_complex(rng):
    F = rng.standard_normal((20, 8)) + 1j * rng.standard_normal((20, 8))
    A = LinearOperator(
        F.shape, lambda x: F @ x.real, lambda y: (F.conj().T @ y).real, dtype=complex
    )
    b = rng.standard_normal(20) + 1j * rng.standard_normal(20)
    exact = scipy.optimize.nnls(np.vstack([F.real, F.imag]), np.r_[b.real, b.imag])[0]
    result = lsq_linear(A, b, (0, INF))
    assert_allclose(result.x, exact, atol=1e-10)
    assert_allclose(result.fun, F @ exact - b, atol=1e-10)


@pytest.mark.parametrize(("rows", "side"), [(1e-100, 1), (1e100, 1), (1, 1e-100), (1, 1e100)])
def test_units_do_not_matter(rows, side, rng):
    A, b, C = rng.standard_normal((30, 10)), rng.standard_normal(30), rng.random((1, 10))
    exact, units = lsq_linear(A, b, (0, INF), equality=(C, 1)).x, np.geomspace(1e-6, 1e6, 10)
    result = lsq_linear(rows * A * units, rows * side * b, (0, INF), equality=(C * units, side))
    assert result.success
    assert_allclose(result.x * units / side, exact, rtol=1e-9)


@pytest.mark.parametrize("upper", [INF, 1e20, 1e300])
def test_a_long_contact_region_and_a_guess_of_it(upper):
    A, b = trend()
    cold = lsq_linear(A, b, (0, upper))
    assert_optimal(cold, A, b, (0, upper), atol=1e-8)
    assert_array_equal(cold.x == 0, scipy.optimize.nnls(A.toarray(), b, maxiter=10**5)[0] == 0)
    warm = lsq_linear(A, 1.01 * b, (0, upper), x0=cold.x)
    assert warm.nit == 1 < 10 < cold.nit < 60
    assert_allclose(warm.x, 1.01 * cold.x, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_exact_data_and_a_numerically_singular_matrix(seed):
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, 80)
    A = np.exp(-(((t[:, None] - t[::2]) / 0.2) ** 2))
    b = A @ (rng.random(40) * (rng.random(40) < 0.15))
    assert nnls(A, b)[1] < 1e-8 * norm(b)


@pytest.mark.parametrize("store", STORAGES)
def test_a_long_contact_region_with_an_equality(store):
    A, b = trend(120)
    equality = np.ones((1, 120)), [20]
    result = lsq_linear(store(A.toarray()), b, (0, INF), equality=equality)
    assert_optimal(result, A, b, (0, INF), equality, atol=1e-6)


def test_a_poor_guess_changes_nothing_and_inputs_are_left_alone(rng):
    A, b, x0 = rng.standard_normal((30, 10)), rng.standard_normal(30), 1e12 * rng.normal(size=10)
    given = A, b, (np.zeros(10), np.full(10, INF)), x0
    before = pickle.dumps(given)
    assert_allclose(lsq_linear(*given[:3], x0=x0).x, scipy.optimize.nnls(A, b)[0], atol=1e-12)
    assert pickle.dumps(given) == before


def test_equal_bounds_fix_an_unknown():
    result = lsq_linear(np.eye(3), [5, -5, 2], ([0.1, 0.3, 0], [0.1, 0.3, 9]))
    assert_array_equal(result.x[:2], [0.1, 0.3])
    assert_array_equal(result.active_mask, [1, -1, 0])
    assert_array_equal(lsq_linear(np.eye(2), [1, 2], (3, 3)).x, [3, 3])


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (3, 3)])
def test_empty_and_zero_matrices(shape):
    A, b = np.zeros(shape), np.ones(shape[0])
    assert_array_equal(lsq_linear(A, b, (1, 2)).x, np.ones(shape[1]))
    assert_array_equal(nnls(A, np.ones((shape[0], 4)))[0], np.zeros((shape[1], 4)))


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        ({"equality": ([[1, 1], [2, 2]], [1, 3])}, -2, "inconsistent"),
        ({"equality": ([[1, 1], [1, 1]], [1, 1 + 1e-9])}, -2, "inconsistent"),
        ({"equality": ([0, 0], 1), "bounds": (0, 1)}, -2, "inconsistent"),
        ({"equality": ([1, 1], 3), "bounds": (0, 1)}, -3, "within the bounds"),
        ({"equality": ([1, 1], 2 + 1e-9), "bounds": (0, 1)}, -3, "within the bounds"),
        ({"equality": ([1, 1], 3), "bounds": (1, 1)}, -3, "within the bounds"),
        ({"bounds": (0, INF), "max_iter": 1}, 0, "max_iter"),
        ({"bounds": (0, INF), "tol": 1e-30}, -1, "tol"),
    ],
)
def test_a_failure_names_its_cause(options, status, cause):
    result = lsq_linear([[1, 0.3], [0.7, 1], [0.1, 0.9]], [1.1, -0.3, 0.2], **options)
    assert (result.success, result.status) == (False, status)
    assert cause in result.message


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"A": [[1, np.nan], [0, 1]]}, ValueError, "A contains NaN"),
        ({"A": 1j * np.eye(2)}, TypeError, "A must be real"),
        ({"b": [1, INF]}, ValueError, "b contains NaN"),
        ({"b": [1, 2, 3]}, ValueError, "b must have 2 rows"),
        ({"b": np.eye(2)}, ValueError, "b must have one dimension"),
        ({"b": [1, 1j]}, TypeError, "b must be real"),
        ({"bounds": ([0, 2], 1)}, ValueError, "no value for unknown 1"),
        ({"bounds": (INF, INF)}, ValueError, "no value for unknown 0"),
        ({"bounds": (0, np.nan)}, ValueError, "bounds contains NaN"),
        ({"bounds": (0, None)}, TypeError, "bounds must be numeric"),
        ({"bounds": (0, 1j)}, TypeError, "bounds must be real"),
        ({"bounds": (0, [1, 2, 3])}, ValueError, "bounds must hold"),
        ({"bounds": 0}, ValueError, "bounds must be a pair"),
        ({"equality": np.eye(2)}, TypeError, "equality must be a pair"),
        ({"equality": ([1, 1, 1], 1)}, ValueError, "C must have 2 columns"),
        ({"equality": ([1, np.nan], 1)}, ValueError, "C contains NaN"),
        ({"equality": ([1, 1j], 1)}, TypeError, "C must be real"),
        ({"equality": ([1, 1], [1, 2])}, ValueError, "d must have 1 rows"),
        ({"equality": ([1, 1], np.nan)}, ValueError, "d contains NaN"),
        ({"x0": [1]}, ValueError, "x0 must have 2 rows"),
        ({"x0": [1, np.nan]}, ValueError, "x0 contains NaN"),
        ({"tol": -1}, ValueError, "tol must be"),
        ({"max_iter": 0}, ValueError, "max_iter must be"),
        ({"method": "lm"}, ValueError, "method must be"),
        ({"maxiter": 5}, TypeError, "unexpected keyword argument 'maxiter'"),
    ],
)
def test_bad_input_is_refused_by_name(options, error, message):
    with pytest.raises(error, match=message):
        lsq_linear(**{"A": np.eye(2), "b": [1, 2], "bounds": (0, 1)} | options)


@pytest.mark.parametrize("store", STORAGES)
@pytest.mark.parametrize(
    ("m", "k", "condition"), [(40, 50, 3), (40, 3, 3), (40, 9, 1e6), (5, 9, 3), (40, 0, 3)]
)
def test_nnls_of_several_columns_agrees_with_scipy(m, k, condition, store, rng):
    U, s, Vt = np.linalg.svd(rng.standard_normal((m, 8)), full_matrices=False)
    A, B = U * np.geomspace(1, 1 / condition, len(s)) @ Vt, rng.standard_normal((m, k))
    X, rnorms = nnls(store(A), B)
    assert X.shape == (8, k)
    assert (X >= 0).all()
    assert_allclose(rnorms, norm(A @ X - B, axis=0), atol=1e-12)
    assert_allclose(rnorms, [scipy.optimize.nnls(A, b)[1] for b in B.T], atol=1e-9)
    assert_allclose(nnls(store(A), B, x0=X)[1], rnorms, atol=1e-9)


def test_many_columns_have_the_zeros_of_scipy(rng):
    A, B = rng.random((200, 20)), rng.random((200, 100))
    X, exact = nnls(A, B)[0], np.transpose([scipy.optimize.nnls(A, b)[0] for b in B.T])
    assert_allclose(X, exact, atol=1e-11)
    assert_array_equal(X == 0, exact == 0)


def test_nnls_raises_as_scipy_does():
    with pytest.raises(RuntimeError, match="maxiter"):
        nnls(*trend(), maxiter=2)
    with pytest.raises(ValueError, match=r"x0 must have shape \(2, 3\)"):
        nnls(np.eye(2), np.ones((2, 3)), x0=[1, 1])
    with pytest.raises(TypeError, match="b must be real"):
        nnls(np.eye(2), [1, 1j])


@pytest.mark.parametrize("noise", [1e-6, 1])
def test_success_means_the_least_cost_where_rounding_hides_the_gradient(noise):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(rows, 20)))[0] for rows in (40, 20))
    A = left * np.logspace(0, -12, 20) @ right
    b = A @ rng.normal(size=20) + noise * rng.normal(size=40)
    peer = scipy.optimize.lsq_linear(A, b, (0, INF), method="bvls", tol=1e-30, max_iter=300)
    result = lsq_linear(A, b, (0, INF))
    assert result.success
    assert result.cost <= peer.cost * (1 + 1e-5)


@pytest.mark.parametrize("seed", [7, 9, 11])
def test_a_guess_does_not_keep_nearly_opposite_columns_at_their_bounds(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(40, 20)), rng.normal(size=40)
    A[:, 10:] = 1e-8 * A[:, 10:] - A[:, :10]
    cold, warm = (lsq_linear(A, b, (0, INF), x0=x0) for x0 in (None, np.ones(20)))
    assert warm.success
    assert warm.cost <= cold.cost * (1 + 1e-5)


def test_a_dense_equality_keeps_the_memory_linear(rng):
    n = 6000
    A, b = sp.vstack([sp.eye_array(n), sp.eye_array(n, k=1)], "csr"), rng.random(2 * n) - 0.2
    equality = np.ones((1, n)), [n / 8]
    with allocating_under(n**2):  # an eighth of a dense Gram matrix
        result = lsq_linear(A, b, (0, INF), equality=equality)
    assert_optimal(result, A, b, (0, INF), equality)


@pytest.mark.parametrize("size", [1e-170, 1e170])
def test_data_whose_squares_leave_the_range_of_doubles(rng, size):
    for _ in range(6):
        A, b = rng.normal(2, size=(12, 10)), rng.normal(3, size=12)
        assert_allclose(nnls(A, size * b)[0] / size, scipy.optimize.nnls(A, b)[0], atol=1e-12)
    with pytest.raises(ValueError, match=r"^A .* rescale"):
        nnls(size * A, size * b)


@pytest.mark.parametrize("store", STORAGES)
@pytest.mark.parametrize("large", [1, 3])
@pytest.mark.parametrize("d", [0, 1])
@pytest.mark.parametrize("seed", range(3))
def test_an_equality_over_columns_of_very_different_size(seed, d, large, store):
    rng = np.random.default_rng(seed)
    units = np.where(np.arange(5) < large, 1e-12, 1)
    A, C = rng.random((30, 5)), np.array([[1, 1, 1, 1, 1 if d else -1]])
    b = A @ rng.normal(0.5, 1, 5) + 0.1 * rng.standard_normal(30)
    exact = lsq_linear(A, b, (0, INF), equality=(C * (units == 1), d))
    assert_optimal(exact, A, b, (0, INF), (C * (units == 1), d))
    result = lsq_linear(store(A / units), b, (0, INF), equality=(C, d))
    assert result.success
    assert_allclose(result.x / units, exact.x, atol=1e-8)


@pytest.mark.parametrize("store", [*STORAGES, aslinearoperator])
def test_the_arguments_and_the_unbounded_solution_of_scipy(store, rng):
    A, b = rng.standard_normal((12, 4)), rng.standard_normal(12)
    given = b, (0, 0.1), "bvls", 1e-10, "exact", None, 1e2, 0
    result, expected = lsq_linear(store(A), *given), scipy.optimize.lsq_linear(A, b, (0, 0.1))
    assert result.keys() >= expected.keys()
    assert_allclose(result.x, expected.x, atol=1e-8)
    for ours, theirs in zip(result.unbounded_sol, expected.unbounded_sol, strict=True):
        assert_allclose(ours, theirs)


def test_nnls_takes_one_column_for_a_vector():
    x, rnorm = nnls(np.eye(3), [[1], [-2], [3]], 10)
    assert_array_equal(x, [1, 0, 3])
    assert rnorm == 2
    assert isinstance(rnorm, float)


@pytest.mark.parametrize("store", STORAGES)
def test_nnls_uses_independent_columns(store, rng):
    A = rng.random((10, 100))
    x, rnorm = nnls(store(A), A @ rng.dirichlet(np.ones(100)))
    assert np.count_nonzero(x) <= 10
    assert rnorm < 1e-12


@pytest.mark.parametrize("weight", [1e4, 1e7])
def test_nnls_of_many_columns_with_a_heavy_row(weight, rng):
    A = rng.random((30, 6))
    B = A @ rng.dirichlet(np.full(6, 0.3), 40).T + 0.02 * rng.standard_normal((30, 40))
    A, B = np.vstack([A, np.full(6, weight)]), np.vstack([B, np.full(40, weight)])
    exact = np.transpose([scipy.optimize.nnls(A, b)[0] for b in B.T])
    assert_allclose(nnls(A, B)[0], exact, atol=1e-6)
    assert_allclose(nnls(A, B, x0=np.ones((6, 40)))[0], exact, atol=1e-6)


@pytest.mark.parametrize("alike", [False, True])
def test_nnls_of_a_tall_matrix_leaves_it_alone(alike, rng):
    decays = np.exp(-np.outer(np.linspace(0, 3, 500), np.geomspace(0.1, 100, 200)))
    A = np.asfortranarray(decays if alike else rng.random((500, 200)))
    b = A @ rng.random(200) + 0.01 * rng.standard_normal(500)
    before = pickle.dumps((A, b))
    assert nnls(A, b)[1] == pytest.approx(scipy.optimize.nnls(A, b, maxiter=10**4)[1])
    assert pickle.dumps((A, b)) == before


@pytest.mark.parametrize("seed", [1073, 6274, 10750])
def test_dependent_columns_on_which_scipy_pivots_on_rounding(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 14, 2)
    if seed % 2:
        A = rng.integers(0, 2, (m, n))
    else:
        A = rng.normal(size=(m, 2)) @ rng.normal(size=(2, n))
    b = rng.integers(-3, 4, m)
    for x in nnls(A, b)[0], lsq_linear(A, b, (0, INF)).x:
        gradient = A.T @ (A @ x - b)
        assert gradient.min() > -1e-9
        assert_allclose(gradient[x > 0], 0, atol=1e-9)
