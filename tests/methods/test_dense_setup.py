"""A dense matrix is set up from its Gram matrix only where that is as good as Householder QR."""

import numpy as np
import pytest

from woodbury_iter import DenseQR, PseudoinverseUpdate, edits, lstsq

from ..helpers.memory import allocating_under
from ..helpers.reference import H, Reference, conditioned, random, relative_error
from ..public.test_out_of_core import mapped

pytestmark = pytest.mark.thinned

M, N = 3000, 60
GRAM, HOUSEHOLDER = "Gram matrix", "Householder"


def check(A, rng, route, stored=None):
    """Solve with a large residual and with none, where squaring the condition would show."""
    b = np.column_stack([random(rng, len(A)), A @ random(rng, A.shape[1])])
    solution, reference = lstsq(A if stored is None else stored, b), Reference(A)
    reference.check(np.asarray(solution.x), b)
    assert solution.rank == reference.rank
    assert route in solution.method


@pytest.mark.parametrize("complex_", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize(
    ("cond", "route"), [(1, GRAM), (1e2, GRAM), (2e3, ""), (1e6, HOUSEHOLDER), (1e11, HOUSEHOLDER)]
)
def test_route_follows_the_condition(cond, route, complex_, rng):
    check(conditioned(rng, M, N, cond, complex_), rng, route)


@pytest.mark.parametrize("dtype", [np.float32, np.int16])
def test_other_types_and_orders(dtype, rng):
    check((100 * random(rng, M, N)).astype(dtype, "F"), rng, GRAM)


@pytest.mark.parametrize("at", [0, 1], ids=["sampled", "missed"])
@pytest.mark.parametrize("weight", [1e6, 1e10])
def test_heavy_rows(weight, at, rng):
    A = random(rng, M, N)
    A[at] *= weight
    check(A, rng, HOUSEHOLDER)


@pytest.mark.parametrize("kind", ["copy", "zero"])
def test_dependent_columns(kind, rng):
    A = random(rng, M, N)
    A[:, 7] = A[:, 3] * (kind == "copy")
    check(A, rng, HOUSEHOLDER)


def test_a_column_that_the_sample_misses(rng):
    A = random(rng, M, N)
    A[:, 7] = np.arange(M) == 1
    check(A, rng, "")


@pytest.mark.parametrize("power", [-600, -300, 300, 600])
def test_scale_of_the_data(power, rng):
    A, b = random(rng, M, N), random(rng, M)
    x = lstsq(np.ldexp(A, power), b).x
    assert relative_error(np.ldexp(x, power), np.linalg.lstsq(A, b)[0]) < 1e-12


def test_units_of_the_columns_do_not_matter(rng):
    A, b, units = random(rng, M, N), random(rng, M), 2.0 ** rng.integers(-30, 30, N)
    solution = lstsq(A * units, b)
    assert GRAM in solution.method
    assert relative_error(solution.x * units, np.linalg.lstsq(A, b)[0]) < 1e-12


@pytest.mark.parametrize(("cond", "route"), [(10, GRAM), (1e8, HOUSEHOLDER)])
@pytest.mark.parametrize("storage", ["memmap", "dask"])
def test_out_of_core(storage, cond, route, rng, tmp_path):
    A = conditioned(rng, M, N, cond)
    if storage == "dask":
        check(A, rng, route, pytest.importorskip("dask.array").from_array(A, (1100, N)))
    else:
        check(A, rng, route, mapped(tmp_path, A))


def test_the_matrix_is_not_copied(rng):
    A, b = random(rng, 50_000, N), random(rng, 50_000)
    with allocating_under(A.nbytes / 3):
        assert GRAM in lstsq(A, b).method


def test_all_that_the_factor_offers(rng):
    A, c = conditioned(rng, M, N, 300, True), random(rng, N)
    P, reference = PseudoinverseUpdate(DenseQR(A)), Reference(A)
    assert GRAM in P.solve(A @ c).method
    reference.check(P.H @ c, c, adjoint=True)
    assert relative_error(P.gram_inverse @ c, reference.pinv @ (H(reference.pinv) @ c)) < 1e-10
    assert abs(P.logdet() - 2 * np.log(np.linalg.svd(A, compute_uv=False)).sum()) < 1e-8


@pytest.mark.parametrize("left", [1.0, 1e-7, 0.0])
def test_updates_that_follow(left, rng):
    """The update leaves this share of the first column's own direction."""
    A, b = conditioned(rng, M, N, 100), random(rng, M)
    u, v = A[:, 1] - A[:, 0] + left * random(rng, M) / M**0.5, np.eye(N)[0]
    P, reference = PseudoinverseUpdate(DenseQR(A), u, v), Reference(A, (u, v))
    reference.check(P @ b, b)
    assert P.rank == reference.rank


def test_edits_and_damping_that_follow(rng):
    A, b = conditioned(rng, M, N, 100), random(rng, M)
    solver, c = DenseQR(A), A[:, 0] + 1e-9 * random(rng, M)
    Reference(np.column_stack([A, c])).check(edits.append_columns(solver, c) @ b, b)
    damped = Reference(np.vstack([A, 0.1 * np.eye(N)]))
    damped.check(lstsq(solver, b, damp=0.1).x, np.append(b, np.zeros(N)))
