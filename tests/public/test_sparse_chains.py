"""Chains of changes to sparse matrices that are too large for a dense method to take over.

The kinds are chosen to reach plain iteration, Cholesky and QR with small and large null spaces, LU,
and the factor of an earlier matrix. ``python -m tests.public.test_sparse_chains FIRST LAST`` runs
a range of seeds, and counts the methods.
"""

import sys
from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp

from woodbury_iter import PseudoinverseUpdate, edits, factorize

from ..helpers.judge import MARGIN, watched
from ..helpers.reference import random, relative_error
from ..helpers.sparse import gradient, scattered, two_way, update_for

EPS, N = np.finfo(float).eps, 676


def weighted(rng, A, decades):
    return sp.diags_array(10 ** rng.uniform(-decades, decades, A.shape[0])) @ A


def smoother(penalty):
    D = sp.diags_array([-1.0, 3, -3, 1], offsets=range(4), shape=(N - 3, N))
    return sp.vstack([penalty * D, sp.eye_array(N)])


def islands():
    return sp.block_diag([gradient(2)] * (N // 4))


def convection():
    T = sp.diags_array([-1.3, 2, -0.7], offsets=[-1, 0, 1], shape=(26, 26))
    return sp.kronsum(T, T)


KINDS = {
    "scattered": lambda rng: scattered(4000, 800, 12),
    "grid": lambda rng: weighted(rng, gradient(26), 1),
    "wide grid": lambda rng: weighted(rng, gradient(26), 1).T,
    "dummies": lambda rng: two_way(1500, N - 20, 20),
    "islands": lambda rng: weighted(rng, islands(), 2),
    "stiff islands": lambda rng: weighted(rng, islands(), 4),
    "smoother": lambda rng: smoother(1e7),
    "square": lambda rng: convection(),
}


def update(rng, P, A):
    U, V = update_for(rng, A, 2)
    return P.update(U, V), A + U @ V.T


def delete_rows(rng, P, A):
    rows = rng.choice(len(A), 3, replace=False)
    return edits.delete_rows(P, rows), np.delete(A, rows, axis=0)


def append_rows(rng, P, A):
    B = sp.random_array((2, A.shape[1]), density=0.005, rng=rng)
    return edits.append_rows(P, B), np.vstack([A, B.toarray()])


def append_columns(rng, P, A):
    C = A[:, :1] if rng.random() < 0.5 else random(rng, len(A), 1)
    return edits.append_columns(P, C), np.hstack([A, C])


def delete_columns(rng, P, A):
    column = rng.integers(A.shape[1])
    return edits.delete_columns(P, column), np.delete(A, column, axis=1)


def scale_rows(rng, P, A):
    row, factor = rng.integers(len(A)), rng.choice([0, 0.5, 100])
    return edits.scale_rows(P, row, factor), A * np.where(np.arange(len(A)) == row, factor, 1)[
        :, None
    ]


STEPS = update, delete_rows, append_rows, append_columns, delete_columns, scale_rows


def check(rng, P, A):
    """Hold a solve and its adjoint to the promise, by the SVD. Return the method."""
    left, values, right = np.linalg.svd(A, full_matrices=False)
    rank = np.count_nonzero(values > 100 * EPS * values[0])
    pinv, kappa = right[:rank].T / values[:rank] @ left[:, :rank].T, values[0] / values[rank - 1]
    b, c = A @ random(rng, A.shape[1]) + rng.choice([0, 1]) * random(rng, len(A)), A.T @ left[:, 9]
    found, said = watched(lambda: P.solve(b))
    if kappa > 1e12:  # the SVD itself has no gap
        return found.method
    rho = np.linalg.norm(b - A @ found.x) / (values[0] * np.linalg.norm(found.x))
    bound = max(1e-12, MARGIN * EPS * (kappa + kappa**2 * rho))
    assert relative_error(found.x, pinv @ b) <= bound
    assert not said or bound > 1e-3
    assert found.rank in (rank, None)
    assert relative_error(watched(lambda: P.H @ c)[0], left[:, 9]) <= max(
        1e-12, MARGIN * EPS * kappa
    )
    return found.method


def run_chain(kind, seed):
    rng = np.random.default_rng(seed)
    first = sp.csr_array(KINDS[kind](rng))
    drifted = sp.csr_array(weighted(rng, first, 0.01))
    solver = factorize(drifted, like=factorize(first)) if seed % 2 else factorize(drifted)
    P, A = PseudoinverseUpdate(solver), drifted.toarray()
    for step in rng.choice(STEPS, 3):
        P, A = step(rng, P, A)
        yield check(rng, P, A)


@pytest.mark.parametrize("kind", KINDS)
def test_each_step_keeps_the_promise(kind):
    assert len(list(run_chain(kind, list(KINDS).index(kind)))) == 3


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]), int(sys.argv[2]) + 1)
    print(Counter(method for seed in seeds for kind in KINDS for method in run_chain(kind, seed)))
