"""What a problem tells beside solutions: determinants, factors, variances and the null space."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from .._factors.base import Factor, Goal
from .._factors.product_form import Reflector
from .._factors.rank_rule import suits_iteration
from .._factors.refinement import Answer, checked_solve, solve_gram
from .._matrices.base import Matrix, selector
from .._matrices.cost import allows_dense_qr, dense_qr_is_quick
from .._matrices.stored import Dense
from .._methods.base import Method
from .._methods.dense import SVD
from .._methods.sketch import QR_FALLBACK
from .._support import memory
from .._support.linalg import Array, Map, double, fill_zeros, norms, probes
from .._support.progress import tracked
from .._support.results import CheckFailed, OutOfIterations, logger
from .problem import Built, NoMethod, Problem
from .solve import FORWARD, Operation, known_rank, solve
from .watch import Request

Value = TypeVar("Value")

# Entries in a block of unit vectors and its solutions: 16 MB.
UNIT_ENTRIES = 2**21
# Selected inversion costs about as much as the solves for this many columns.
FEW_COLUMNS = 64
# Extra random vectors, which keep a basis well conditioned.
OVERSAMPLING = 4
# A probe has components of order 1 along null vectors, and errors of order ε κ. This power of ε
# tells them apart.
NULL_COMPONENT_POWER = 0.3


def _gram(factor: Factor, C: Matrix, goal: Goal) -> Answer:
    return Answer(solve_gram(factor, C.dense()))


def _whiten(factor: Factor, C: Matrix, goal: Goal) -> Answer:
    Y = factor.whiten(C.dense())
    return Answer(checked_solve(factor, C.dense(), is_adjoint=True) if Y is None else Y)


GRAM = Operation(_gram, 1, 1)  # (AᴴA)⁺C
WHITEN = Operation(_whiten, 1, 1)  # some Y with YᴴY = Cᴴ(AᴴA)⁺C, linear in C


def apply(problem: Problem, operation: Operation, B: Array, is_factored: bool = False) -> Array:
    """Solve for a block of our own, in silence and to full accuracy."""
    return solve(problem, operation, Dense(B), Request(is_factored=is_factored)).x


def first_factor(problem: Problem, is_factored: bool = False) -> Built | None:
    """Return the first factor that passes its checks, if the matrix has rows and columns."""

    def read(built: Built) -> Built:
        logger.debug("the rank is %s", built.factor.rank)  # which applies the rank rule
        return built

    problem.system.check_unchanged()
    with suppress(NoMethod):
        if all(problem.system.shape):
            return problem.walk(read, problem.is_factored if is_factored else bool)
    return None


def preconditioner(problem: Problem, is_factored: bool = False) -> Map | None:
    problem.system.check_unchanged()
    with suppress(NoMethod, OutOfIterations):
        if all(problem.system.shape):
            is_wanted = problem.is_factored if is_factored or problem.plan.anchor else bool
            return problem.walk(lambda built: built.factor.preconditioner, is_wanted)
    return None


def freshest(problem: Problem, read: Callable[[Factor], Value | None]) -> Value | None:
    """Read something from a factor that does not carry the errors of an earlier matrix.

    Refinement cannot mend a determinant or a factor, so such a factor is built again. Only a quick
    fallback is tried after that, or any if there is nothing else to read.
    """
    values: list[Value] = []

    def task(built: Built) -> None:
        if (value := read(built.factor)) is not None:
            values.append(value)
        if value is None or not built.factor.is_fresh:
            raise CheckFailed("its factor does not give that accurately")

    def is_wanted(method: Method) -> bool:
        is_worthwhile = dense_qr_is_quick(problem.matrix) if values else problem.plan.own.is_direct
        return problem.is_factored(method) and (is_worthwhile or not method.is_fallback)

    problem.system.check_unchanged()
    with suppress(NoMethod):
        if all(problem.system.shape):
            problem.walk(task, is_wanted)
    return values[-1] if values else None


def logdet(problem: Problem) -> float:
    """Return ``log det`` of the Gram matrix, which a factor follows through its changes."""
    n = problem.matrix.shape[1]

    def read(factor: Factor) -> float | None:
        """A singular value near the cut may be dropped by one method and kept by another."""
        value = factor.logdet() if factor.find_rank() == n else np.nan
        return None if np.isnan(value) else value

    if problem.plan.own.is_direct and (found := known_rank(problem)) is not None:
        value = -np.inf if found < n else freshest(problem, read) if n else 0.0
        if value is not None:
            return value
    elif problem.plan.own.is_direct:  # a solve says why, if no method serves at all
        apply(problem, FORWARD, probes(problem.system.shape[0], 1))
    raise TypeError(
        f"logdet() needs a factor, but {problem.plan.name} solves this problem by iteration; "
        "use DenseQR or SparseCholesky"
    )


def _revealing(problem: Problem) -> Problem:
    """Return the problem with the methods that give the rank and the null space.

    An iteration can only probe for them. So the dense QR goes first if it is quick, or if the
    columns differ so much in size that probing could miss a null vector.
    """
    is_worthwhile = dense_qr_is_quick(problem.matrix) or not suits_iteration(problem.system)
    if known_rank(problem) is not None or not (allows_dense_qr(problem.matrix) and is_worthwhile):
        return problem
    settings = replace(problem.plan.settings, gtol=None)
    plan = replace(problem.plan, settings=settings, first=None, methods=(QR_FALLBACK, SVD))
    return Problem(problem.matrix, plan, problem.dtype, problem.damp)


def null_vectors(problem: Problem, count: int) -> Array:
    """Return the null components of random vectors, in scaled units where they have size 1."""
    d = fill_zeros(problem.system.scales)[:, None]
    Z = probes(len(d), count, seed=3) / d
    return d * (Z - apply(problem, FORWARD, problem.system.matmat(Z)))


def find_rank(problem: Problem) -> int:
    """Return the rank, found by probing if no factor knows it."""
    found, n, count = known_rank(problem.derive(_revealing)), problem.matrix.shape[1], 2
    while found is None:
        values = np.linalg.svd(null_vectors(problem, count), compute_uv=False)
        nullity = int((values > problem.plan.settings.eps**NULL_COMPONENT_POWER).sum())
        found, count = (n - nullity if nullity < count else None), 4 * count
    return found


def null_space(problem: Problem) -> Array:
    """Return the basis that a factor holds, or else find one by projecting random vectors."""
    system, n = problem.system, problem.system.shape[1]
    k = n - find_rank(problem)
    size = 4 * n * (k + OVERSAMPLING) * double(system.dtype).itemsize
    memory.require(size, f"null_space(), a {n}×{k} array and its workspace,", "use P.rank")
    if k in (0, n):
        return np.eye(n, k)
    problem = problem.derive(_revealing)
    built = first_factor(problem, is_factored=True)
    if built and built.factor.rank is not None and (N := built.factor.null_space):
        return N.dense()
    is_large = 2 * k > n  # then it is quicker to find the row space, and complete that
    width = n - k if is_large else k
    Z = probes(n, min(width + OVERSAMPLING, n), seed=14)
    for _ in range(2):  # the second pass removes what the first has magnified
        fitted = apply(problem, FORWARD, system.matmat(Z), is_factored=True)
        Z = np.linalg.svd(fitted if is_large else Z - fitted, full_matrices=False)[0][:, :width]
    return Reflector(Z).matmat(np.eye(n, k, -width)) if is_large else Z


def variances(problem: Problem, columns: Array) -> Array:
    """Return diagonal entries of ``(AᴴA)⁺``, as the squared norms of whitened unit vectors."""
    (m, n), result = problem.system.shape, np.full(len(columns), np.nan)
    are_many = len(columns) > FEW_COLUMNS  # then a factor pays, and plain iteration is not tried
    if are_many and problem.plan.sparse and (built := first_factor(problem, is_factored=True)):
        gram = partial(apply, problem, GRAM, is_factored=True)
        try:
            result = problem.plan.sparse.diagonal(problem.system, gram, built.factor.rank)[columns]
        except (CheckFailed, MemoryError) as cause:
            logger.info("solving for each variance, because %s", cause)
    left, width = np.flatnonzero(np.isnan(result)), max(UNIT_ENTRIES // max(m, n, 1), 1)
    for start in tracked(range(0, len(left), width), "variances"):
        batch = left[start : start + width]
        units = selector(columns[batch], n).T.toarray()
        result[batch] = norms(apply(problem, WHITEN, units, are_many)) ** 2
    return result
