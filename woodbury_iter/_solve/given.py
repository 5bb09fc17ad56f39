"""From what a user passes to a `Problem`, and from a user's right-hand side to its `Solution`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._factors.base import Settings
from .._matrices.base import Matrix
from .._matrices.inputs import as_base, as_damping, as_right_side, check_finite
from .._matrices.real_form import form_of
from .._matrices.stored import Dense, Sparse
from .._methods.earlier import Anchor
from .._methods.given import PATIENCE, Given, UserSolve
from .._sparse import sparsity
from .._support.counting import counted
from .._support.linalg import Array
from .._support.results import Solution, logger
from .plan import FREE, SOLVES, Choice, Like, plan
from .problem import Problem
from .quantities import GRAM, first_factor
from .solve import Operation, solve
from .watch import Request


def _storage(matrix: Matrix) -> tuple[bool, ...]:
    return (
        isinstance(matrix, Sparse),
        isinstance(matrix, Dense),
        matrix.explicit,
        matrix.distributed,
    )


def _like(matrix: Matrix, old: Problem, iterates: bool) -> Like | None:
    """Return what carries over from an earlier problem, if the pattern is the same."""
    before, plan = old.matrix, old.plan
    if before.shape != matrix.shape or _storage(before) != _storage(matrix):
        return None
    if isinstance(matrix, Sparse) and not sparsity.same_pattern(before.sparse(), matrix.sparse()):
        return None
    if before.dtype.kind == "c" != matrix.dtype.kind:  # its values would make x complex
        return None if isinstance(plan.choice.preconditioner, Given) else Like(plan, None)
    if not (iterates and plan.sparse) or plan.choice.iterates or plan.anchor:
        return Like(plan, plan.anchor if iterates else None)
    built = first_factor(old)
    return Like(plan, Anchor(built.factor, built.method.cost(before)) if built else None)


def new_problem(
    matrix: Matrix,
    dtype: np.dtype[Any],
    choice: Choice = FREE,
    *,
    damp: Any = None,
    solves: int = SOLVES,
    like: Problem | None = None,
    **options: Any,
) -> Problem:
    """Return the problem of a checked matrix. The ``options`` are those of `Settings`."""
    form, settings = form_of(matrix), Settings.of(matrix, dtype, **options)
    damp = None if damp is None else form.damping(as_damping(damp, form.shape(matrix)[1]))
    if earlier := _like(matrix, like, damp is None and solves > 1) if like else None:
        old = earlier.plan.settings
        settings = replace(settings, krylov=old.krylov, maxiter=old.maxiter)
    chosen = plan(matrix, settings, choice, damp=damp, solves=solves, like=earlier)
    logger.info("chose %s; %s", chosen.name, "; ".join(chosen.notes))
    return Problem(matrix, chosen, dtype, damp)


def adopted(solver: Any) -> Problem:
    """Return the problem of a user's backend: an exact preconditioner, not taken on trust."""
    matrix, dtype = as_base(solver.A, keep=True)
    given = Given(UserSolve(solver, "base", form_of(matrix)), matrix, "solve_gram", PATIENCE)
    return new_problem(matrix, dtype, Choice(type(solver).__name__, preconditioner=given))


def solve_block(
    problem: Problem, operation: Operation, B: Matrix, ndim: int, request: Request
) -> Solution:
    """Solve for a checked block, which the user gave with ``ndim`` dimensions."""
    form, axis = problem.plan.form, operation.gives
    B = form.inward(B, operation.takes)
    dtype = np.promote_types(problem.dtype, B.dtype)
    part = slice(problem.matrix.shape[axis]), 0 if ndim == 1 else slice(None)

    def present(X: Array) -> Array:
        return form.join(X[part].astype(dtype, copy=False), axis)

    return solve(problem, operation, B, request._replace(present=present))


def checked_block(problem: Problem, value: Any, name: str, axis: int) -> tuple[Matrix, int]:
    """Check a user's vectors along an axis of the matrix; return also their ``ndim``."""
    B, ndim = as_right_side(value, name, problem.shape[axis], lazy=problem.plan.is_distributed)
    check_finite(B, name)
    return B, ndim


@counted
def gram_solve(problem: Problem, C: Any) -> Array:
    request = Request(is_judged=True)
    return solve_block(problem, GRAM, *checked_block(problem, C, "C", 1), request).x
