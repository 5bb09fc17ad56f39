"""Solves that promise nothing: ``refine=False``, and the single run of a method to ``gtol``."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .._factors.base import Factor, Goal
from .._factors.iteration import run_to_gtol
from .._factors.refinement import Answer, refine
from .._factors.woodbury import PaperFormula, Woodbury
from .._matrices.base import Matrix
from .._methods.given import Given
from .._support.linalg import Array, Map, nonzero, norms, probes
from .problem import Built, Problem, Step
from .quantities import GRAM, apply
from .solve import FORWARD, Operation, known_rank


def _once(factor: Factor, B: Matrix, goal: Goal, is_adjoint: bool = False) -> Answer:
    """Apply one correction if that is a fixed linear map. Otherwise solve, without an estimate."""
    if factor.loss == np.inf:
        return Answer(*refine(factor, B, goal._replace(rtol=0.0), is_adjoint)[:2])
    if is_adjoint != factor.is_adjoint:  # `refine` keeps the intermediate results in range
        return Answer(refine(factor, B, goal._replace(rtol=np.inf), is_adjoint).X)
    return Answer((factor.adjoint_correction if is_adjoint else factor.correction)(B, None, goal).X)


def _to_gtol(factor: Factor, B: Matrix, goal: Goal) -> Answer:
    result = run_to_gtol(factor, B.dense(), goal)
    return Answer(result.X, result.iterations)


ONCE, ONCE_ADJOINT = Operation(_once, 0, 1), Operation(partial(_once, is_adjoint=True), 1, 0)
TO_GTOL = Operation(_to_gtol, 0, 1)


def _users_solve(origin: Problem) -> Map | None:
    given = origin.plan.choice.preconditioner
    is_exact = (
        isinstance(given, Given) and given.patience and origin.plan.own.applies(origin.system)
    )
    return given.M if is_exact and isinstance(given, Given) else None


def own_gram(origin: Problem, C: Array) -> Array:
    """Return ``(AᴴA)⁺C``, by the user's own backend if there is one."""
    return solve(C) if (solve := _users_solve(origin)) else apply(origin, GRAM, C)


def _own_solution(origin: Problem, B: Array) -> Array:
    solve = _users_solve(origin)
    return solve(origin.matrix.rmatmat(B)) if solve else apply(origin, FORWARD, B)


def _paper_formula(problem: Problem) -> PaperFormula | None:
    """Return None unless ``V`` lies in the row space of ``A``, and the update keeps the rank."""
    origin, change, settings = problem.origin or problem, problem.since, problem.plan.settings
    solves = partial(_own_solution, origin), partial(own_gram, origin)
    formula = PaperFormula(problem.matrix, settings, "the paper's formula", *solves)
    if change is None:
        return formula
    form, tolerance = Woodbury(formula.solve_gram, change.V, *change.products), settings.eps**0.5
    if np.abs(np.linalg.eigvals(form.capacitance)).min() < tolerance:
        return None
    if _users_solve(origin) or known_rank(origin) != len(change.V):
        v = change.V @ (probes(change.V.shape[1], 1) / nonzero(norms(change.V))[:, None])
        error = norms(formula.solve_base(origin.matrix.matmat(v)) - v)
        if not error[0] <= tolerance**0.5 * norms(v)[0]:
            return None
    return replace(formula, U=change.U, form=form)


def unrefined(problem: Problem) -> Problem:
    """Return the problem for ``refine=False``, with the paper's formula where that applies."""
    (m, n), plan = problem.matrix.shape, problem.plan
    r = sum(term.rank for term in problem.since.terms) if problem.since else 0
    suits = not plan.own.is_direct and m >= n >= r and (problem.origin or not problem.is_changed)
    if not (suits and n and problem.damp is None and (formula := _paper_formula(problem))):
        return problem
    step = Step(plan.own, partial(Built, formula, plan.own))
    return replace(problem, plan=replace(plan, first=None), inherited=step)
