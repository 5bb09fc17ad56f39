"""Sparse nonlinear problems with exact Jacobians."""

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from numpy import cos, exp, pi, sin

from benchmarks.nonlinear_problems import Array, Problem, block_rows


def _relative_poses(pairs: Array) -> Array:
    """Return the second pose (x, y, heading) of each row in the frame of the first."""
    dx, dy, turn = (pairs[:, 3:] - pairs[:, :3]).T
    c, s = cos(pairs[:, 2]), sin(pairs[:, 2])
    return np.column_stack([c * dx + s * dy, c * dy - s * dx, turn])


def pose_graph(poses: int, anchored: bool = True) -> Problem:
    """Return a random walk on a street grid, with odometry and a loop closure at each revisit.

    The start is dead reckoning. Unless the first pose is ``anchored``, the gauge is free.
    """
    rng, noise = np.random.default_rng(0), np.array([0.05, 0.05, 0.01])

    def integrate(moves: Array) -> Array:
        heading = np.r_[0, np.cumsum(moves[:, 2])]
        place = np.r_[0, np.cumsum((moves[:, 0] + 1j * moves[:, 1]) * exp(1j * heading[:-1]))]
        return np.column_stack([place.real, place.imag, heading])

    turns = rng.choice([-pi / 2, 0, pi / 2], poses - 1, p=[0.2, 0.6, 0.2])
    truth = integrate(np.column_stack([np.ones(poses - 1), np.zeros(poses - 1), turns]))
    edges, last_visit = [(i, i + 1) for i in range(poses - 1)], {}
    for i, corner in enumerate(map(tuple, truth[:, :2].round())):
        if corner in last_visit:
            edges.append((last_visit[corner], i))
        last_visit[corner] = i
    columns = (3 * np.array(edges)[:, :, None] + np.arange(3)).reshape(-1, 6)
    measured = _relative_poses(truth.ravel()[columns]) + rng.normal(0, noise, (len(edges), 3))
    anchor = sp.eye_array(3 * anchored, 3 * poses, format="csr") / noise.min()

    def fun(x: Array) -> Array:
        return np.r_[((_relative_poses(x[columns]) - measured) / noise).ravel(), anchor @ x]

    def jac(x: Array) -> sp.csr_array:
        ahead, left, _ = _relative_poses(x[columns]).T
        c, s = cos(x[columns[:, 2]]), sin(x[columns[:, 2]])
        zero, one = np.zeros_like(c), np.ones_like(c)
        rows = [
            [-c, -s, left, c, s, zero],
            [s, -c, -ahead, -s, c, zero],
            [zero, zero, -one, zero, zero, one],
        ]
        blocks = np.moveaxis(np.array(rows), -1, 0) / noise[:, None]
        return sp.vstack([block_rows(blocks, columns, len(x)), anchor], format="csr")

    return Problem(fun, integrate(measured[: poses - 1]).ravel(), jac)


def bratu(n: int, strength: float) -> tuple[Problem, Array]:
    """Return ``u″ + strength · eᵘ = 0`` on n points within (0, 1), and its two solutions."""
    t = np.linspace(0, 1, n + 2)[1:-1]
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2

    def fun(u: Array) -> Array:
        with np.errstate(over="ignore"):
            return second @ u + strength * exp(u)

    def jac(u: Array) -> sp.csr_array:
        return sp.csr_array(second + sp.diags_array(strength * exp(u)))

    def mismatch(theta: float) -> float:
        return theta - np.sqrt(2 * strength) * np.cosh(theta / 4)

    fold = 4.8  # the value of θ at which the two branches meet
    thetas = np.array(
        [[scipy.optimize.brentq(mismatch, 0, fold)], [scipy.optimize.brentq(mismatch, fold, 100)]]
    )
    exact = -2 * np.log(np.cosh((t - 0.5) * thetas / 2) / np.cosh(thetas / 4))
    return Problem(fun, np.zeros(n), jac), exact
