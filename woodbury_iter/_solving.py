"""Solve with a state: climb its ladder, keep the promise, and give users what they expect."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from ._inputs import as_right_side, check_finite, extreme_sizes, scale_columns
from ._linalg import Array, nonzero, probes
from ._matrices.base import Matrix
from ._matrices.stored import Dense
from ._solution import ConvergenceError, Solution, Unresolved
from ._solve.inverse import Answer, Goal, Inverse
from ._state import State

Action: TypeAlias = Callable[[Inverse, Matrix, Goal], Answer]
Rungs: TypeAlias = Callable[[State], Iterator[Inverse]]

# A probe has components of order 1 along null vectors, and errors of order ε κ. This power of ε
# tells them apart.
NULL_COMPONENT_POWER = 0.3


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
) -> Solution:
    """Run an action whose result has ``length`` rows; ``present`` makes it the user's ``x``."""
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

    for inverse in ladder(state):
        try:
            answer = action(inverse, B, Goal(rtol, report))
        except Unresolved as error:
            cause = str(error)
            continue
        with np.errstate(over="ignore", under="ignore"):
            x = shown(answer.X)
        estimate = max(answer.error, float(np.finfo(x.dtype).eps) / 2)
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
        return solution
    raise ConvergenceError(
        f"the promised accuracy is out of reach: {cause}; try DenseQR, another rcond, "
        "or factorising the changed matrix itself",
        Solution(shown(best), np.inf, 0, None),
    )


def _is_representable(x: Array, X: Array) -> bool:
    """Tell whether each nonzero column of ``X`` has kept its digits as the user's ``x``."""
    peaks = np.abs(x).max(axis=0, initial=0).reshape(-1).tolist()
    tiny = float(np.finfo(x.dtype).tiny)
    return all(tiny <= peak < np.inf or not X[:, j].any() for j, peak in enumerate(peaks))


def presenter(dtype: np.dtype[Any], B: Matrix, ndim: int) -> Callable[[Array], Array]:
    """Return the function that gives a result the type and shape that go with ``B``."""
    dtype = np.promote_types(dtype, B.dtype)
    return lambda X: (X[:, 0] if ndim == 1 else X).astype(dtype, copy=False)


def solve_given(
    state: State,
    action: Action,
    value: Any,
    name: str,
    shape: tuple[int, int],
    rtol: float = 0.0,
    callback: Callable[[Array], object] | None = None,
    ladder: Rungs = State.inverses,
) -> Solution:
    """Check a user's right-hand side, and run an action that is an operator of this shape."""
    B, ndim = as_right_side(value, name, shape[1], lazy=state.method.distributed)
    check_finite(B, name)
    return solve(
        state, action, B, shape[0], rtol, presenter(state.dtype, B, ndim), callback, ladder
    )


def apply(state: State, action: Action, X: Array) -> Array:
    """Run an action on a block of our own, in double precision and to full accuracy."""
    m, n = state.matrix.shape
    return solve(state, action, Dense(X), m if action is backward else n).x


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
