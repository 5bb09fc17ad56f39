"""What the applications may use of the core."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from ._backends.base import AtASolver, problem_of
from ._backends.factorize import factorize
from ._backends.iterative import LSQR
from ._backends.sparse import SparseQR
from ._factors.krylov import conjugate_gradients, golub_kahan
from ._factors.rank_rule import COARSENESS, ENTRY_ROUNDING, GAP, NOISE, kept, noise_level
from ._matrices.base import Matrix
from ._matrices.inputs import check_finite
from ._matrices.stacked import WithDamping
from ._matrices.stored import Sparse, written_out
from ._operators import HermitianOperator, MatrixOperator
from ._pseudoinverse import (
    SEED,
    PseudoinverseUpdate,
    best_effort,
    lstsq,
    pseudoinverse_like,
    resolve,
)
from ._solve import editing
from ._solve.candidates import Batches, Candidates
from ._solve.editing import appended, as_new_rows, centered, deleted, replaced, scaled
from ._solve.given import new_problem
from ._solve.leverage import Hat, whitener
from ._solve.plan import FREE, SOLVES
from ._solve.problem import Problem, Step
from ._solve.quantities import find_rank, first_factor, null_vectors, variances

__all__ = [
    "COARSENESS",
    "ENTRY_ROUNDING",
    "GAP",
    "LSQR",
    "NOISE",
    "AtASolver",
    "Batches",
    "Candidates",
    "Hat",
    "HermitianOperator",
    "MatrixOperator",
    "Problem",
    "PseudoinverseUpdate",
    "SparseQR",
    "appended",
    "as_new_rows",
    "best_effort",
    "centered",
    "conjugate_gradients",
    "deleted",
    "editing",
    "factorize",
    "find_rank",
    "golub_kahan",
    "kept",
    "lstsq",
    "noise_level",
    "null_vectors",
    "problem_of",
    "problem_on",
    "pseudoinverse_like",
    "replaced",
    "resolve",
    "scaled",
    "variances",
    "whitener",
]


def problem_on(backend: Callable[[Any], Any], X: Matrix, damp: float | None) -> Problem:
    """Return the problem of an ``X`` that will be changed and solved many times.

    A user's backend gets an array, or an operator if ``X`` is read from a file. That includes the
    rows of damping, since it may need full rank. Its factor then serves for ``X`` with ``damp``.
    """
    check_finite(X := written_out(X), "X")
    if backend is factorize:
        # A factor that is no larger than the data also serves the changes and diagnostics.
        choice = FREE._replace(iterates=False) if X.shape[1] ** 2 <= X.entries else FREE
        return new_problem(X, X.dtype, choice, damp=damp, solves=1 if damp else SOLVES, seed=SEED)
    system = X if damp is None else WithDamping(X, damp)
    entries = system.sparse if isinstance(X, Sparse) else system.dense
    is_mapped = X.split()[0][0].mapped
    A = MatrixOperator(system, X.dtype) if is_mapped else entries().astype(X.dtype, copy=False)
    if not isinstance(solver := backend(A), AtASolver):
        raise TypeError(f"backend must return an AtASolver, not {type(solver).__name__}")
    if (stacked := resolve(solver)[0]).matrix.shape != system.shape:
        raise ValueError("backend must return a solver whose A is the matrix that it was given")
    if damp is None:
        return stacked
    built, inherited = first_factor(stacked), None
    if built and built.method.is_inherited and not built.factor.is_adjoint:
        inherited = Step(built.method, partial(replace, built))
    return Problem(X, stacked.plan, stacked.dtype, damp, inherited)
