"""Solve with a state: climb its ladder, keep the promise, and give users what they expect."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import LinAlgWarning

from ._inputs import as_right_side, check_finite, extreme_sizes, scale_columns
from ._linalg import Array, nonzero, norms, probes
from ._matrices.base import Matrix, normal_residual, selector
from ._matrices.stored import Dense
from ._solution import ConvergenceError, Solution, Unresolved, warn
from ._solve import hidden
from ._solve.inverse import Answer, Goal, Inverse
from ._state import State

Action: TypeAlias = Callable[[Inverse, Matrix, Goal], Answer]
Rungs: TypeAlias = Callable[[State], Iterator[Inverse]]

# A probe has components of order 1 along null vectors, and errors of order ε κ. This power of ε
# tells them apart.
NULL_COMPONENT_POWER = 0.3
# A gradient at x = 0 within this many roundoffs, in each column, makes 0 a right answer.
ZERO_GRADIENT = 32


def forward(inverse: Inverse, B: Matrix, goal: Goal) -> Answer:
    return inverse.solve(B, goal)


def backward(inverse: Inverse, C: Matrix, goal: Goal) -> Answer:
    return inverse.solve_adjoint(C, goal)


def gram(inverse: Inverse, C: Matrix, goal: Goal) -> Answer:
    return inverse.gram(C)


def whiten(inverse: Inverse, C: Matrix, goal: Goal) -> Answer:
    return inverse.whiten(C)


def solve(
    state: State,
    action: Action,
    B: Matrix,
    length: int,
    rtol: float = 0.0,
    present: Callable[[Array], Array] = np.asarray,
    callback: Callable[[Array], object] | None = None,
    ladder: Rungs = State.inverses,
    axes: tuple[int, int] | None = None,
) -> Solution:
    """Run an action whose result has ``length`` rows; ``present`` makes it the user's ``x``.

    ``axes`` are those of the matrix along which ``B`` and the result lie, if a user sees it.
    """
    best = np.zeros((length, B.shape[1]))
    if B.shape[1] == 0:
        return Solution(present(best), 0.0, 0, state.inverse.rank)
    sizes = extreme_sizes(B)
    B = B if sizes is None else scale_columns(B, 1 / sizes)

    def shown(X: Array) -> Array:
        return present(X if sizes is None else X * sizes)

    def report(X: Array) -> None:
        nonlocal best
        best = X
        if callback:
            callback(shown(X).copy())

    cause = ""
    for inverse in ladder(state):
        try:
            answer = action(inverse, B, Goal(rtol, report))
            if axes == (0, 1) and not (answer.exhausted or np.isnan(answer.error)):
                answer = _in_own_units(state, inverse, B, answer, rtol)
        except Unresolved as error:
            cause = str(error)
            continue
        with np.errstate(over="ignore", under="ignore"):
            x = shown(answer.X)
        estimate = max(_relative_to_truth(answer.error), float(np.finfo(x.dtype).eps) / 2)
        solution = Solution(x, estimate, answer.iterations, inverse.rank)
        if answer.exhausted:
            raise ConvergenceError(
                f"no convergence within maxiter={state.method.settings.budget(state.matrix)} "
                "iterations; raise maxiter, try a stronger preconditioner such as Sketch() or "
                "AMG(), or use a direct backend",
                solution,
            )
        if not _is_representable(x, answer.X):
            raise ConvergenceError(
                f"the solution overflows or underflows {x.dtype}; rescale the data", solution
            )
        if axes and state.method.passed and inverse.stands_in:
            causes = [cause, *state.ladder.causes, "it does not fit the changed matrix"]
            warn(
                f"the preconditioner ({state.method.passed}) was dropped, because "
                f"{next(filter(None, causes))}; x is right, but iterations counts another method",
                LinAlgWarning,
            )
        if axes and estimate >= 1:
            _warn_of_no_digit(state, inverse, B, estimate, axes[0])
        return solution
    raise ConvergenceError(
        f"the promised accuracy is out of reach: {cause}; try DenseQR, another rcond, "
        "or factorising the changed matrix itself",
        Solution(shown(best), np.inf, 0, None),
    )


def _relative_to_truth(error: float) -> float:
    """An error of half the computed ``x`` may be as large as the true one."""
    return error / max(1 - error, 0.5)


def _in_own_units(state: State, inverse: Inverse, B: Matrix, answer: Answer, rtol: float) -> Answer:
    """Go on refining if huge columns may hide an error above ``rtol`` in the other unknowns."""
    matrix, rtol = state.matrix, max(rtol, state.method.settings.default_rtol)
    if inverse.rank is not None and answer.error <= rtol:
        return answer
    if not (matrix.explicit or inverse.uses_scales):  # those of an operator cost products
        return answer
    hiding = hidden.hiding(matrix, answer.X)
    if hiding <= hidden.HIDING:
        return answer
    if hiding > hidden.BLINDING and not inverse.uses_scales:
        raise Unresolved(hidden.BLIND)
    return hidden.uncover(
        matrix, lambda R: inverse.solve(Dense(R), Goal()), B.dense(), answer, inverse.rank
    )


def _warn_of_no_digit(state: State, inverse: Inverse, B: Matrix, error: float, axis: int) -> None:
    """Warn, unless only columns whose solution is zero to rounding lack a digit."""
    A, d = state.matrix, nonzero(state.matrix.scales)[:, None]
    if axis == 0:
        gradient, size = norms(normal_residual(A, None, B)[0] / d), B.scales
    else:
        gradient, size = normal_residual(A, B.dense())[1], norms(d * B.dense())
    level = ZERO_GRADIENT * state.method.settings.eps * A.scaled_norm_bound
    live = np.flatnonzero(gradient > level * size)
    if 0 < len(live) < B.shape[1]:
        rest = B.select(1, selector(live, B.shape[1]))
        error = (backward if axis else forward)(inverse, rest, Goal()).error
    if len(live) and error >= 1:
        warn(
            f"no digit of the solution can be trusted (estimated relative error {error:.1e}): "
            "the matrix is so ill-conditioned, or its columns so unequal in size, that rounding "
            "decides x; raise rcond, add damping, or drop nearly dependent columns",
            LinAlgWarning,
        )


def _is_representable(x: Array, X: Array) -> bool:
    """Tell whether each nonzero column of ``X`` has kept its digits as the user's ``x``."""
    peaks = np.abs(x).max(axis=0, initial=0).reshape(-1).tolist()
    tiny = float(np.finfo(x.dtype).tiny)
    return all(tiny <= peak < np.inf or not X[:, j].any() for j, peak in enumerate(peaks))


def presenter(state: State, B: Matrix, ndim: int, axis: int) -> Callable[[Array], Array]:
    """Return the function that gives a result the type and shape that go with ``B``."""
    dtype = np.promote_types(state.dtype, B.dtype)
    return lambda X: state.form.join((X[:, 0] if ndim == 1 else X).astype(dtype, copy=False), axis)


def solve_given(
    state: State,
    action: Action,
    value: Any,
    name: str,
    axes: tuple[int, int],
    rtol: float = 0.0,
    callback: Callable[[Array], object] | None = None,
    ladder: Rungs = State.inverses,
) -> Solution:
    """Check a user's right-hand side, and run an action from one axis to another."""
    B, ndim = as_right_side(value, name, state.shape[axes[0]], lazy=state.method.distributed)
    check_finite(B, name)
    B = state.form.inward(B, axes[0])
    present, length = presenter(state, B, ndim, axes[1]), state.matrix.shape[axes[1]]
    return solve(state, action, B, length, rtol, present, callback, ladder, axes)


def apply(state: State, action: Action, X: Array, shown: bool = False) -> Array:
    """Run an action on a block of our own, in double precision and to full accuracy."""
    m, n = state.matrix.shape
    return solve(
        state, action, Dense(X), m if action is backward else n, axes=(0, 1) if shown else None
    ).x


def null_vectors(state: State, count: int) -> Array:
    """Return the null components of random vectors, in scaled units where they have size 1."""
    d = nonzero(state.matrix.scales)[:, None]
    Z = probes(len(d), count, seed=3) / d
    return d * (Z - apply(state, forward, state.matrix.matmat(Z)))


def rank_of(state: State) -> int:
    """Return the rank, found by probing if the backend does not know it."""
    rank, n, count = state.inverse.rank, state.matrix.shape[1], 2
    while rank is None:
        values = np.linalg.svd(null_vectors(state, count), compute_uv=False)
        nullity = int((values > state.method.settings.eps**NULL_COMPONENT_POWER).sum())
        rank, count = (n - nullity if nullity < count else None), 4 * count
    return rank
