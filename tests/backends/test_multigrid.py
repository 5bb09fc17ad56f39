"""`AMG` and its cycle, judged by accuracy and by counts."""

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from woodbury_iter import (
    AMG,
    LSMR,
    LSQR,
    PseudoinverseUpdate,
    lstsq,
)
from woodbury_iter._sparse.multigrid import default_cycle
from woodbury_iter._sparse.sparsity import narrow

from ..helpers.backends import Counting
from ..helpers.memory import allocating_under
from ..helpers.reference import H, random, relative_error
from ..helpers.sparse import gradient, update_for

both_methods = pytest.mark.parametrize("method", [LSQR, LSMR])


@both_methods
@pytest.mark.parametrize(
    "build", [None, pyamg.ruge_stuben_solver, pyamg.smoothed_aggregation_solver]
)
def test_amg_on_a_singular_gradient(method, build, rng):
    A = gradient(18)
    (U, V), b, c = update_for(rng, A, 3), random(rng, A.shape[0]), random(rng, A.shape[1])
    solver = method(A, preconditioner=AMG(build))
    for W in V, V - V.mean(axis=0):  # the first fills the null space, and the second spares it
        P, pinv = PseudoinverseUpdate(solver, U, W), np.linalg.pinv(A + U @ W.T, 1e-12)
        solution = P.solve(b)
        assert relative_error(solution.x, pinv @ b) < 1e-10
        assert relative_error(P.H @ c, pinv.T @ c) < 1e-10
        assert solution.iterations <= 50


@both_methods
def test_amg_iterations_stay_flat_as_the_grid_grows(method, rng):
    counts = []
    for side in 32, 104:
        A = gradient(side)
        b = random(rng, A.shape[0])
        x = np.append(0, spsolve(sp.csc_array(A.T @ A)[1:, 1:], (A.T @ b)[1:]))
        solution = lstsq(method(A, preconditioner=AMG()), b)
        assert relative_error(solution.x, x - x.mean()) < 1e-10
        counts.append(solution.iterations)
    assert counts[1] <= min(1.5 * counts[0], 40)


def test_amg_on_a_complex_pde(rng):
    G = gradient(20)
    A = sp.csr_array(sp.vstack([G, 0.1 * sp.eye_array(400)]) * np.exp(0.1j * np.arange(400)))
    (U, V), b = update_for(rng, A, 2, True), random(rng, A.shape[0])
    solution = lstsq(LSMR(A, preconditioner=AMG()), b, U, V)
    assert relative_error(solution.x, np.linalg.lstsq(A + U @ H(V), b)[0]) < 1e-11
    assert solution.iterations < lstsq(LSMR(A, preconditioner=None), b, U, V).iterations


def test_amg_builds_once_from_the_gram_matrix(rng):
    A, given = gradient(10), []
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)

    def build(G):
        given.append(G)
        return pyamg.smoothed_aggregation_solver(G)

    lstsq(LSQR(A, preconditioner=AMG(build)), random(rng, A.shape[0]), *update_for(rng, A, 2))
    (G,) = given
    assert (G.format, G.indices.dtype) == ("csr", np.int32)
    assert relative_error(G.toarray(), (A.T @ A).toarray()) < 1e-9


@pytest.mark.parametrize("phase", [1, 1j], ids=["classical", "aggregated"])
def test_default_hierarchies_repeat_and_draw_no_random_numbers(phase, rng):
    A = phase * gradient(30)
    b, before = random(rng, A.shape[0]), np.random.get_state()  # noqa: NPY002
    first, second = (lstsq(LSQR(A, preconditioner=AMG()), b).x for _ in range(2))
    np.testing.assert_array_equal(first, second)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_pyamg_keeps_its_own_numpy_during_a_build():
    def build(G):
        assert pyamg.util.linalg.np is np
        return pyamg.ruge_stuben_solver(G)

    LSQR(gradient(5), preconditioner=AMG(build))


def test_an_outdated_pyamg_is_named(monkeypatch):
    monkeypatch.setattr(pyamg, "__version__", "5.10.0.dev1")
    LSQR(gradient(5), preconditioner=AMG())
    monkeypatch.setattr(pyamg, "__version__", "5.2.1")
    with pytest.raises(ImportError, match=r"PyAMG 5\.3 or later, but 5\.2\.1 is installed"):
        LSQR(gradient(5), preconditioner=AMG())


def test_indices_beyond_32_bits_are_refused():
    G = sp.csr_array(([1.0], [2**31], [0, 1]), shape=(1, 2**31 + 1))
    with pytest.raises(MemoryError, match="can index only") as refusal:
        narrow(G)
    assert isinstance(refusal.value, ValueError)
    assert G.indices[0] == 2**31


def test_amg_needs_entries():
    with pytest.raises(TypeError, match="AMG needs its entries"):
        LSQR(Counting(np.eye(4)), preconditioner=AMG())


def test_an_update_that_fills_the_null_space_costs_no_more_iterations(rng):
    A = gradient(100)
    solver, b = LSQR(A, preconditioner=AMG()), random(rng, A.shape[0])
    updated = lstsq(solver, b, *update_for(rng, A, 3))
    assert updated.iterations <= lstsq(solver, b).iterations + 1 <= 16


def test_amg_on_a_grid_with_uneven_weights(rng):
    A = gradient(100)
    A, x = sp.diags_array(rng.lognormal(sigma=0.5, size=A.shape[0])) @ A, random(rng, 100**2)
    solution = lstsq(LSQR(A, preconditioner=AMG()), A @ x)
    assert relative_error(solution.x, x - x.mean()) < 1e-12
    assert solution.iterations <= 25


def test_coarse_levels_of_a_network_stay_sparse(rng):
    n = 4000
    nodes, x = sp.eye_array(n, format="csr"), random(rng, n)
    first = np.tile(np.arange(n), 4)
    second = np.append(np.roll(first[:n], 1), rng.integers(n, size=3 * n))
    A = nodes[first] - nodes[second]
    with allocating_under(20e6):
        solver = LSQR(A, preconditioner=AMG())
    assert relative_error(lstsq(solver, A @ x).x, x - x.mean()) < 1e-12


@pytest.mark.parametrize("phase", [0, 0.1j], ids=["classical", "aggregated"])
def test_default_cycle_is_hermitian_and_contracts(phase):
    n = 27**2
    A = sp.vstack([gradient(27), 0.1 * sp.eye_array(n)]) * np.exp(phase * np.arange(n))
    G = narrow(sp.csr_array(H(A) @ A))
    cycle = default_cycle(G)
    M = np.transpose([cycle(e) for e in np.eye(n, dtype=G.dtype)])
    assert relative_error(M, H(M)) < 1e-13
    R = np.linalg.cholesky(G.toarray())
    spectrum = np.linalg.eigvalsh(H(R) @ M @ R)
    assert (0.01 if phase else 0.8) < spectrum[0] < 0.99
    assert spectrum[-1] < 1 + 1e-12


@pytest.mark.parametrize("block", [[[1j]], [[1, 0.5], [0, 1]]], ids=["diagonal", "pairs"])
def test_amg_where_coarsening_runs_out_of_couplings(block, rng):
    A = sp.kron(sp.eye_array(400), block, format="csr")
    x = random(rng, A.shape[1])
    assert relative_error(lstsq(LSQR(A, preconditioner=AMG()), A @ x).x, x) < 1e-13


@pytest.mark.parametrize("build", [None, pyamg.ruge_stuben_solver])
@pytest.mark.parametrize("scale", [1e-30, 1e8, 1e30])
def test_units_change_nothing_and_print_nothing(scale, build, rng, capfd):
    A = gradient(30)
    b = random(rng, A.shape[0])
    plain, scaled = (lstsq(LSQR(s * A, preconditioner=AMG(build)), b) for s in (1, scale))
    assert relative_error(scale * scaled.x, plain.x) < 1e-9
    assert scaled.iterations <= plain.iterations + 3
    assert capfd.readouterr().out == ""
