"""Users' own backends, of which nothing is known but ``A`` and ``solve``."""

from functools import partial
from typing import Any

import numpy as np

from .._algebra.balanced import Balanced
from .._inputs import floating
from .._linalg import Array, Map, adjoint, by_parts, double, largest, nonzero, norms, panels, probes
from .._matrices.base import Matrix
from .._matrices.real_form import RealForm
from .._preconditioners import auto
from .._solution import Unresolved
from .._solve.inverse import Settings
from .._state import State
from .._work.base import Method, Work
from .._work.preconditioned import Preconditioned
from .base import AtASolver, Given

# An exact solve needs two or three iterations. One that needs more than this is not exact,
# as happens when A is singular and an update reaches outside its row space.
PATIENCE = 200
# A preconditioner with more than this share of asymmetry stalls the short recurrences.
ASYMMETRY = 1e-3


class UserSolve:
    """A user's ``solve``, called on fresh blocks of unit columns in the type of its ``A``."""

    def __init__(self, solver: AtASolver, name: str, form: RealForm) -> None:
        A = solver.A if hasattr(solver.A, "dtype") else np.asarray(solver.A)
        self.solver, self.name, self.n, self.form = solver, name, A.shape[1], form
        self.dtype = floating(float if A.dtype == object else A.dtype, f"{name}.A")

    def _apply(self, C: Array) -> Array:
        size = nonzero(norms(C))
        X = np.asarray(self.solver.solve((C / size).astype(self.dtype)))
        if X.shape != C.shape and (X.shape, C.shape[1]) != (C.shape[:1], 1):
            raise ValueError(
                f"{self.name}.solve(C) must return the shape of C, {C.shape}, not {X.shape}"
            )
        return X.reshape(C.shape).astype(double(X.dtype), copy=False) * size

    def __call__(self, C: Array) -> Array:
        C = self.form.join(C, 1)
        X = self._apply(C) if self.dtype.kind == "c" else by_parts(self._apply, C)
        return self.form.split(X, 1)


def _check_hermitian(M: Map, matrix: Matrix) -> None:
    """Probe ``A M Aᴴ``, in which every direction that ``M`` serves has the same weight."""
    Z = np.hstack([matrix.rmatmat(w) for w in panels(probes(matrix.shape[0], 3, seed=4), 1)])
    Z /= largest(np.abs(Z)) or 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        S = adjoint(Z) @ M(Z)
        typical = largest(np.abs(S)) / min(matrix.shape) ** 0.5  # of an entry off the diagonal
        if largest(np.abs(S - adjoint(S))) > ASYMMETRY * typical:
            raise Unresolved("the preconditioner is not Hermitian")


def prepare_given(
    M: Map, original: Matrix, patience: int | None, matrix: Matrix, settings: Settings
) -> Work:
    """Use the user's ``M`` for the matrix that it came with, and our own choice for any other."""
    if matrix is original:
        _check_hermitian(M, matrix)
        return Preconditioned(matrix, Balanced(M), settings, patience, passed=True)
    return auto.prepare(matrix, settings)


def adopt(solver: Any) -> State:
    """Return the state of a user's backend: an exact preconditioner, not taken on trust."""
    given = Given.of(solver.A)
    solve = UserSolve(solver, "base", given.form)
    prepare = partial(prepare_given, solve, given.matrix, PATIENCE)
    name, settings = type(solver).__name__, given.settings(None)
    method = Method(
        name, settings, prepare, fold=None, direct=False, flips=False, solve=solve, form=given.form
    )
    return State(given.matrix, method, given.dtype)
