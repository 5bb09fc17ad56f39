"""Selected inversion against dense inverses."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from woodbury_iter import PseudoinverseUpdate, SparseCholesky
from woodbury_iter._solve import quantities
from woodbury_iter._sparse.analysis import analyse
from woodbury_iter._sparse.selected import SelectedInverse
from woodbury_iter._sparse.sparsity import gram
from woodbury_iter._support.results import CheckFailed

from ..helpers.sparse import update_for


def differences(n):
    return sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)


def grid(side):
    D, unit = differences(side), sp.eye_array(side)
    return sp.vstack([sp.kron(D, unit), sp.kron(unit, D)], format="csr")


def dummies(rows, *levels):
    rng = np.random.default_rng(0)
    return sp.hstack([sp.eye_array(k, format="csr")[rng.permutation(rows) % k] for k in levels])


DESIGNS = {
    "one": lambda: sp.eye_array(1),
    "diagonal": lambda: sp.eye_array(200),
    "band": lambda: differences(399) @ differences(400),
    "grid": lambda: grid(22),
    "forest": lambda: sp.block_diag([grid(side) for side in range(2, 11)]),
    "dummies": lambda: dummies(1500, 400, 90, 5),
    "dense": lambda: np.ones((90, 75)),
}


def definite(name, dtype=float, seed=0):
    A, rng = sp.csr_array(DESIGNS[name](), dtype=dtype), np.random.default_rng(seed)
    A.data *= rng.normal(size=A.nnz) + (1j * rng.normal(size=A.nnz) if dtype is complex else 0)
    G = gram(A) + 0.1 * sp.eye_array(A.shape[1], format="csr")
    return G, analyse(A, G).order


@pytest.mark.parametrize(("dtype", "shuffled"), [(float, True), (complex, False)])
@pytest.mark.parametrize("name", DESIGNS)
def test_agrees_with_the_dense_inverse(name, dtype, shuffled):
    G, order = definite(name, dtype)
    rng, Z = np.random.default_rng(1), np.linalg.inv(G.toarray())
    inverse = SelectedInverse(G, rng.permutation(order) if shuffled else order)
    assert_allclose(inverse.diagonal(), Z.diagonal().real, rtol=1e-11)
    assert_allclose(inverse.entries(*G.nonzero()), Z[G.nonzero()], atol=1e-11)
    H = sp.triu(G)
    assert_allclose(inverse.trace_with(H), np.trace(Z @ H.toarray()), rtol=1e-10)
    C = rng.normal(size=(len(Z), 3)) + 1j
    assert_allclose(inverse.solve(C), Z @ C, atol=1e-10)
    assert_allclose(inverse.solve(C[:, 0].real), Z @ C[:, 0].real, atol=1e-10)


def test_a_wider_pattern_asks_for_more_entries():
    G, order = definite("band")
    with pytest.raises(ValueError, match="outside the pattern"):
        SelectedInverse(G, order).entries(np.array([3]), np.array([300]))
    wider = G + sp.csr_array(([1, 1], ([3, 300], [300, 3])), G.shape)
    found = SelectedInverse(G, order, pattern=wider).entries(np.array([3]), np.array([300]))
    assert_allclose(found, np.linalg.inv(G.toarray())[3, 300], rtol=1e-8)


def test_new_values_reuse_the_symbolic_work():
    first, G = SelectedInverse(*definite("grid")), definite("grid", complex, seed=1)[0]
    second = SelectedInverse(G, like=first)
    assert second.tree is first.tree
    assert_allclose(second.diagonal(), np.linalg.inv(G.toarray()).diagonal().real, rtol=1e-11)


@pytest.mark.parametrize("value", [-1.0, np.nan])
@pytest.mark.parametrize("name", ["diagonal", "grid", "dense"])
def test_refuses_what_is_not_definite(name, value):
    G, order = definite(name)
    G[40, 40] = value
    with pytest.raises(CheckFailed):
        SelectedInverse(G, order)


@pytest.mark.parametrize("name", ["grid", "forest", "dummies", "dense"])
def test_pinning_gives_a_generalised_inverse(name):
    A = sp.csr_array(DESIGNS[name]())
    A = sp.csr_array(A / np.sqrt((A * A).sum(axis=0)))
    G = gram(A)
    order, dense = analyse(A, G).order, G.toarray()
    inverse = SelectedInverse(G, order, pin=True)
    assert len(inverse.pinned) == len(dense) - np.linalg.matrix_rank(dense, hermitian=True)
    assert_allclose(dense @ inverse.solve(dense), dense, atol=1e-10)


@pytest.mark.parametrize("A", [differences(20_000), dummies(60_000, 20_000, 5)])
def test_small_supernodes_are_batched(A):
    G = gram(sp.csr_array(A)) + sp.eye_array(A.shape[1], format="csr")
    tree = SelectedInverse(G, np.arange(A.shape[1])).tree
    assert sum(map(len, tree.levels)) < A.shape[1] / 30


@pytest.mark.parametrize(("phase", "damp"), [(0, None), (1j, None), (0, 0.5)])
def test_variances_need_no_solve_for_each_column(phase, damp, rng, monkeypatch):
    A = grid(30) @ sp.diags_array(np.exp(phase * np.arange(900)))
    P = PseudoinverseUpdate(SparseCholesky(A), *update_for(rng, A, 2), damp=damp)
    widths, apply = [], quantities.apply

    def counted(problem, operation, B, *args, **options):
        widths.append(B.shape[1])
        return apply(problem, operation, B, *args, **options)

    monkeypatch.setattr(quantities, "apply", counted)
    P.variances()
    assert 0 < sum(widths) < 90
