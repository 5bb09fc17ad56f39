"""Iteration without a preconditioner."""

from __future__ import annotations

from functools import partial
from operator import lt

from .._factors.base import Factor, Settings
from .._factors.iterative import Iterative
from .._factors.plain import Budget, PlainIteration, can_iterate
from .._matrices.base import Matrix
from .._matrices.cost import FACTOR_OVERHEAD, allows_dense_qr, dense_cost, dense_qr_is_quick
from .._matrices.stacked import undamped
from .base import Method, never


def _unpreconditioned(matrix: Matrix, settings: Settings) -> Factor:
    return Iterative(matrix, settings, settings.using("no preconditioner"))


def _plain(budget: Budget, matrix: Matrix, settings: Settings) -> PlainIteration:
    return PlainIteration(matrix, settings, "conjugate gradients with no preconditioner", budget)


def plain_iteration(settings: Settings, budget: Budget) -> Method:
    """Conjugate gradients, for as long as they are predicted to cost less than the next method."""
    applies = partial(can_iterate, settings=settings)
    return Method(partial(_plain, budget), applies, never, is_inherited=False, is_shortcut=True)


def iteration_pays(system: Matrix, settings: Settings, budget: Budget) -> bool:
    """Tell whether solves should start with plain iteration. One solve is its own trial."""
    if not can_iterate(system, settings) or budget.is_cheaper(FACTOR_OVERHEAD):
        return False
    trial = _plain(Budget(budget.is_cheaper), system, settings)
    return budget.solves == 1 or trial.converges(budget.solves)


def _beats_dense_qr(settings: Settings, system: Matrix) -> bool:
    matrix = undamped(system)
    is_slow = allows_dense_qr(matrix) and not dense_qr_is_quick(matrix)
    return is_slow and can_iterate(system, settings)


def _until_dense_qr(matrix: Matrix, settings: Settings) -> Factor:
    return _plain(Budget(partial(lt, dense_cost(undamped(matrix)).build)), matrix, settings)


def before_dense_qr(settings: Settings) -> Method:
    """Conjugate gradients in place of a preconditioner that has failed, to avoid a slow QR."""
    applies = partial(_beats_dense_qr, settings)
    return Method(_until_dense_qr, applies, never, is_inherited=False, is_fallback=True)


UNPRECONDITIONED = Method(_unpreconditioned, uses_adjoint=never)
