"""Solves that need no pass of their own: they share an update's, or start from ``A⁺b``."""

from __future__ import annotations

import numpy as np

from .._factors.base import Start
from .._factors.woodbury import PaperFormula
from .._matrices.base import Matrix, is_wide
from .._matrices.passes import cross_products
from .._matrices.stored import Sparse
from .._support.linalg import Array, adjoint, in_safe_range, norms, probes
from .problem import Problem
from .quantities import first_factor
from .unrefined import own_gram

# Probes of a base solution, and the factor by which what they see is taken to be too small.
STALE_PROBES, STALE_MARGIN = 3, 10
# A base solution is of no use if its error may be over this share of the data.
USELESS = 1e-8


def _with_image(origin: Problem, Z: Array) -> tuple[Array, Array]:
    Y = origin.matrix.matmat(Z)
    return Y, origin.matrix.rmatmat(Y)


def _whitened_probes(origin: Problem) -> tuple[Array, Array, float] | None:
    """``A F ω`` measures the whitened error. Return also the loss of ``F``, if it has full rank."""
    built = first_factor(origin)
    if not (built and built.factor.loss < np.inf and built.factor.rank == origin.matrix.shape[1]):
        return None
    F = built.factor.inverse_factor
    assert F is not None
    return *_with_image(origin, F.matmat(probes(F.shape[1], STALE_PROBES))), built.factor.loss


def _forward_probe(origin: Problem) -> tuple[Array, Array]:
    """``A (AᴴA)⁻¹ω`` measures ``x* − x0``."""
    return _with_image(origin, own_gram(origin, probes(origin.matrix.shape[1], 1)))


def _staleness(Y: Array, AhY: Array, B: Matrix, X0: Array) -> Array:
    """Sample the error in ``X0`` by ``Yᴴ(B − A X0)``, which vanishes if ``X0 = A⁺B``.

    With stored probes ``Y`` in the range of ``A``, it costs O(m + n).
    """
    with np.errstate(over="ignore", invalid="ignore"):  # X0 may be anything
        return norms(adjoint(Y) @ B.dense() - adjoint(AhY) @ X0) / Y.shape[1] ** 0.5


def from_base_solution(problem: Problem, X0: Array, B: Matrix) -> Start | None:
    """Return the start of a solve that does not read ``A``, if ``X0 = A⁺B`` allows it.

    As ``Aᴴ(b − A x0) = 0``, the gradient at ``x0`` after one update needs only ``AᴴU`` and ``UᴴU``.
    Probes ``A F ω`` test that premise, and measure the whitened error in ``x0``.
    """
    origin, change, built = problem.origin, problem.since, first_factor(problem)
    if built and isinstance(built.factor, PaperFormula):
        stale = _staleness(*(origin or problem).derive(_forward_probe), B, X0)
        is_current = stale <= STALE_MARGIN * problem.plan.settings.default_rtol * norms(X0)
        return Start(X0, X0, B.scales) if is_current.all() else None
    if not (origin and change and built) or problem.damp is not None or problem.plan.is_distributed:
        return None
    if built.factor.loss == np.inf or change.edit or not (known := origin.derive(_whitened_probes)):
        return None
    (AhU, UhU), V, b = change.products, change.V, B.dense()
    with np.errstate(over="ignore", invalid="ignore"):  # X0 may be anything
        w = adjoint(V) @ X0
        gradient = V @ (change.U.rmatmat(b) - adjoint(AhU) @ X0 - UhU @ w) - AhU @ w
        # A whitened error grows by at most the root of the growth in the loss of orthogonality.
        growth = max(built.factor.loss / known[2], 1) ** 0.5
        doubt = STALE_MARGIN * growth * _staleness(*known[:2], B, X0)
        size = B.scales + norms(built.factor.scales[:, None] * X0)
    return Start(X0, gradient, size, doubt) if (doubt <= USELESS * B.scales).all() else None


def share_one_pass(
    problem: Problem, U: Matrix, V: Matrix, B: Matrix
) -> tuple[Matrix, Matrix, tuple[Array, Array] | None, Start | None]:
    """Read ``A`` once for ``AᴴU`` and ``Âᴴb``, where a factor can use them.

    Return ``U`` and ``B`` with the norms that the pass has found, ``(AᴴU, UᴴU)``, and the start.
    """
    plan, r = problem.plan, U.shape[1]
    is_of_use = plan.own.is_direct and not (plan.first or plan.methods[0].is_shortcut)
    if (
        not (is_of_use and r and all(problem.shape))
        or is_wide(problem.matrix)
        or isinstance(U, Sparse)
    ):
        return U, B, None, None
    AhW, WhW = cross_products(problem.matrix, U, B)
    sizes = np.sqrt(WhW.diagonal().real)
    if not in_safe_range(sizes):  # some column is zero, extreme or not finite
        return U, B, None, None
    with np.errstate(over="ignore", invalid="ignore"):  # V is yet to be checked
        start = Start(0.0, AhW[:, r:] + V.matmat(WhW[:r, r:]), sizes[r:])
    return U.with_scales(sizes[:r]), B.with_scales(sizes[r:]), (AhW[:, :r], WhW[:r, :r]), start
