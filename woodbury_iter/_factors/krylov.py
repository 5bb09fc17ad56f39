"""LSQR, LSMR, Craig's method and conjugate gradients, on blocks of independent right-hand sides.

Each is an endless generator of iterates from ``x = 0``; `iteration.run` decides when to stop.
The preconditioner ``M ≈ (AᴴA)⁻¹`` needs no square root, because the bidiagonalisation runs
in the inner product that ``M`` defines. Every scalar below is a row, one entry per column.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from .._matrices.base import Matrix
from .._support.linalg import Array, Map, inner, nonzero, norms
from .maps import Core, Outer


class Iterate(NamedTuple):
    """An approximate solution, with what the recurrences know about ``r = b − A x``."""

    x: Array
    residual: Array  # ‖r‖
    gradient: Array  # ‖Aᴴr‖ in the norm of M
    weight: Array  # Aᴴr = weight · p
    p: Array
    d: Array  # the latest direction, with ‖A d‖ = 1: so ‖d‖ ≤ 1 / σ_min
    gain: Array  # without M, a lower bound on ‖A‖

    def gradient_norms(self) -> Array:
        """Return ``‖Aᴴr‖`` in the user's units."""
        return np.abs(self.weight) * norms(self.p)


Krylov: TypeAlias = Callable[[Matrix, Map | None, Array], Iterator[Iterate]]


def _precondition(M: Map | None, p: Array) -> tuple[Array, Array]:
    """Return ``M p`` and ``√(pᴴM p)``."""
    if M is None:
        return p, norms(p)
    if isinstance(M, Outer):  # which gives the norm without cancellation
        y = M.F.rmatmat(p)
        return M.F.matmat(y), norms(y)
    v = M(p)
    return v, np.sqrt(np.maximum(inner(p, v), 0))


def _plus_multiple(X: Array, factors: Array, spare: Array) -> Array:
    """Return ``X + factors · spare``, in the memory of ``spare`` if its type allows."""
    if X.dtype != spare.dtype:
        return X + factors * spare
    spare *= factors
    spare += X
    return spare


def golub_kahan(A: Core, M: Map | None, B: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Yield ``β, α, v`` and ``α M⁻¹v`` from

    β u = A v − α u,    α M⁻¹v = Aᴴu − β M⁻¹v,    ‖u‖ = 1,    vᴴM⁻¹v = 1.
    """
    beta = norms(B)
    u = B / nonzero(beta)
    p = A.rmatmat(u)
    while True:
        v, alpha = _precondition(M, p)
        v = v / (divisor := nonzero(alpha))
        yield beta, alpha, v, p
        u = _plus_multiple(A.matmat(v), -alpha, u)
        beta = norms(u)
        u /= nonzero(beta)
        p = A.rmatmat(u) - (beta / divisor) * p


class _Rotation(NamedTuple):
    """One column of the QR factorisation of the bidiagonal matrix, and its LSQR iterate."""

    rho: Array  # diagonal
    theta: Array  # next superdiagonal
    phi: Array  # right-hand side
    iterate: Iterate


def _rotations(A: Core, M: Map | None, B: Array) -> Iterator[_Rotation]:
    steps = golub_kahan(A, M, B)
    phi_bar, alpha_bar, v, p = next(steps)
    x = d = np.zeros_like(v)
    theta = zero = np.zeros_like(phi_bar)
    yield _Rotation(
        zero, zero, zero, Iterate(x, phi_bar, phi_bar * alpha_bar, phi_bar, p, d, alpha_bar)
    )
    for beta, alpha, v_next, p in steps:
        rho = nonzero(np.hypot(alpha_bar, beta))
        c, s = alpha_bar / rho, beta / rho
        d = (v - theta * d) / rho
        theta, alpha_bar, v = s * alpha, c * alpha, v_next
        phi, phi_bar = c * phi_bar, -s * phi_bar
        x = x + phi * d
        weight, gain = phi_bar * c, np.hypot(alpha, beta)
        yield _Rotation(
            rho, theta, phi, Iterate(x, np.abs(phi_bar), np.abs(weight) * alpha, weight, p, d, gain)
        )


def lsqr(A: Core, M: Map | None, B: Array) -> Iterator[Iterate]:
    """Minimise ``‖r‖`` over the Krylov space (Paige and Saunders)."""
    return (rotation.iterate for rotation in _rotations(A, M, B))


def lsmr(A: Matrix, M: Map | None, B: Array) -> Iterator[Iterate]:
    """Minimise ``‖Aᴴr‖`` over the Krylov space (Fong and Saunders), by a second QR."""
    rotations = _rotations(A, M, B)
    start = next(rotations).iterate
    yield start
    x, d_bar, zeta_bar = start.x, start.d, start.gradient
    c_bar = rho_bar = omega = one = np.ones_like(zeta_bar)
    s_bar, g = np.zeros_like(zeta_bar), start.weight * start.p
    for rho, theta, phi, other in rotations:
        theta_bar = s_bar * rho
        omega = np.hypot(1, theta_bar / rho_bar * omega)  # ‖A d̄‖ ρ̄
        rho_bar = nonzero(np.hypot(c_bar * rho, theta))
        c_bar, s_bar = c_bar * rho / rho_bar, theta / rho_bar
        zeta, zeta_bar = c_bar * zeta_bar, -s_bar * zeta_bar
        d_bar = (other.d - theta_bar * d_bar) / rho_bar
        x = x + zeta * d_bar
        # The LSQR iterate lies further along d̄, and its residual is orthogonal to A d̄.
        residual = np.hypot(other.residual, (phi - zeta / rho_bar) * omega)
        # Aᴴr is a weighted mean of its last value and LSQR's.
        g = s_bar**2 * g + (c_bar**2 * other.weight) * other.p
        yield Iterate(x, residual, np.abs(zeta_bar), one, g, other.d, other.gain)


def craig(A: Core, M: Map | None, C: Array) -> Iterator[Iterate]:
    """Minimise the error in the least-norm solution of the consistent system ``Aᴴy = c``.

    This is conjugate gradients on ``AᴴA z = c``, accumulating ``y = A z``. In the iterates,
    ``p`` is the residual ``c − Aᴴy``.
    """
    g = C
    v, gamma = _precondition(M, g)
    y, one, z = np.zeros((A.shape[0], C.shape[1])), np.ones_like(gamma), v
    d = np.zeros_like(v)
    while True:
        yield Iterate(y, gamma, gamma, one, g, d, one)
        q = A.matmat(z)
        size = nonzero(norms(q))
        d, q, length = z / size, q / size, gamma * (gamma / size)
        y, g = y + length * q, g - length * A.rmatmat(q)
        previous, (v, gamma) = nonzero(gamma), _precondition(M, g)
        z = v + (gamma / previous) ** 2 * z


class Conjugate(NamedTuple):
    """An iterate of conjugate gradients, and the coefficients that led to it."""

    x: Array
    residual: Array  # in the norm of M
    alpha: Array
    beta: Array


def conjugate_gradients(H: Map, M: Map | None, B: Array) -> Iterator[Conjugate]:
    """Solve ``H x = b`` for a positive semidefinite ``H``."""
    r, (z, gamma) = B, _precondition(M, B)
    x, alpha, beta = np.zeros_like(z), np.zeros_like(gamma), np.zeros_like(gamma)
    while True:
        yield Conjugate(x, gamma, alpha, beta)
        q = H(z)
        alpha = gamma**2 / nonzero(inner(z, q))
        x, r = x + alpha * z, r - alpha * q
        previous, (v, gamma) = nonzero(gamma), _precondition(M, r)
        beta = (gamma / previous) ** 2
        z = v + beta * z
