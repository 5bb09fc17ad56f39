"""Users' own backends and preconditioners, which are not taken on trust."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._factors.balanced import Balanced
from .._factors.base import Factor, Settings
from .._factors.iteration import NOT_DEFINITE
from .._factors.iterative import Iterative
from .._matrices.base import Matrix
from .._matrices.inputs import as_array, as_matrix, as_operator, floating
from .._matrices.operator import apply_by_columns
from .._matrices.owned import owned
from .._matrices.real_form import RealForm
from .._matrices.stacked import undamped
from .._support.counting import uncounted
from .._support.linalg import (
    Array,
    Map,
    adjoint,
    by_parts,
    double,
    largest,
    nonzero,
    norms,
    panels,
    probes,
)
from .._support.results import CheckFailed
from .base import Method, never

# An exact solve needs two or three iterations. One that needs more than this is not exact,
# as happens when A is singular and an update reaches outside its row space.
PATIENCE = 200
# A preconditioner with more than this share of asymmetry stalls the short recurrences.
ASYMMETRY = 1e-3


class UserSolve:
    """A user's ``solve_gram``, called on fresh blocks of unit columns in the type of its ``A``."""

    def __init__(self, solver: Any, name: str, form: RealForm) -> None:
        A = solver.A if hasattr(solver.A, "dtype") else np.asarray(solver.A)
        self.solver, self.name, self.n, self.form = solver, name, A.shape[1], form
        self.dtype = floating(float if A.dtype == object else A.dtype, f"{name}.A")

    def _apply(self, C: Array) -> Array:
        size = nonzero(norms(C))
        X = np.asarray(self.solver.solve_gram((C / size).astype(self.dtype)))
        if X.shape != C.shape and (X.shape, C.shape[1]) != (C.shape[:1], 1):
            raise ValueError(
                f"{self.name}.solve_gram(C) must return the shape of C, {C.shape}, not {X.shape}"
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
        typical = (
            largest(np.abs(S)) / max(min(matrix.shape), 1) ** 0.5
        )  # of an entry off the diagonal
        if largest(np.abs(S - adjoint(S))) > ASYMMETRY * typical or (S.diagonal().real < 0).any():
            raise CheckFailed(NOT_DEFINITE)


@dataclass(frozen=True, repr=False)
class Given:
    """The user's ``M``, which serves the matrix that it came with."""

    M: Map
    original: Matrix
    description: str
    patience: int | None = None

    def __repr__(self) -> str:
        return self.description

    def _applies(self, system: Matrix) -> bool:
        return undamped(system) is self.original

    def _prepare(self, matrix: Matrix, settings: Settings) -> Factor:
        _check_hermitian(self.M, self.original)
        name = settings.using("the given preconditioner")
        return Iterative(matrix, settings, name, Balanced(self.M), True, self.patience)

    @property
    def method(self) -> Method:
        return Method(self._prepare, self._applies, never, split=None)


def _in_real_form(M: Map, form: RealForm, C: Array) -> Array:
    return form.split(M(form.join(C, 1)), 1)


def _call(function: Any, dtype: np.dtype[Any], C: Array) -> Array:
    def checked(c: Array) -> Array:
        x = as_array(function(c), "preconditioner's result")
        if x.size != len(C):
            raise ValueError(f"preconditioner must return {len(C)} values, not {x.size}")
        if x.dtype.kind == "c" and dtype.kind != "c":
            raise TypeError("preconditioner must return real values, since A is real")
        return x

    return apply_by_columns(checked, C, dtype)


def as_map(preconditioner: Any, n: int, dtype: np.dtype[Any], form: RealForm) -> Map:
    """Check a preconditioner that is a user's backend, a matrix, an operator or a function."""
    M: Map
    if hasattr(preconditioner, "solve_gram"):
        solve = UserSolve(preconditioner, "preconditioner", form)
        shape, M = (solve.n, solve.n), solve
    elif hasattr(preconditioner, "solve") and not hasattr(preconditioner, "matvec"):
        raise TypeError(
            f"preconditioner is a {type(preconditioner).__name__}, whose solve could be with A or "
            "with A.H @ A; pass preconditioner=factor.solve if it is a factor of A.H @ A, or name "
            "that method solve_gram in a backend, or pass IncompleteCholesky()"
        )
    elif hasattr(preconditioner, "shape"):
        wrap = as_operator if hasattr(preconditioner, "matvec") else as_matrix
        matrix = owned(wrap(preconditioner, "preconditioner"), "preconditioner")
        if matrix.dtype.kind == "c" != dtype.kind:
            raise TypeError("preconditioner must be real, since A is real")
        shape, M = matrix.shape, partial(_in_real_form, partial(uncounted, matrix.matmat), form)
    elif callable(preconditioner) and not isinstance(preconditioner, type):
        shape, M = (n, n), partial(_in_real_form, partial(_call, preconditioner, dtype), form)
    else:
        raise (ValueError if isinstance(preconditioner, str) else TypeError)(
            "preconditioner must be 'auto', None, Sketch(), Jacobi(), IncompleteCholesky(), AMG(), "
            f"a LinearOperator, a function or an AtASolver, not {preconditioner!r}"
        )
    require_order(shape, n)
    return M


def require_order(shape: tuple[int, int], n: int) -> None:
    if shape != (n, n):
        raise ValueError(f"preconditioner must be {n}×{n} like inv(A.H @ A), but has shape {shape}")
