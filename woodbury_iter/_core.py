"""What the applications may use of the core."""

from ._backends.base import AtASolver, problem_of
from ._backends.factorize import factorize
from ._backends.iterative import LSQR
from ._backends.sparse import SparseQR
from ._factors.krylov import conjugate_gradients, golub_kahan
from ._factors.rank_rule import COARSENESS, ENTRY_ROUNDING, GAP, NOISE, kept, noise_level
from ._operators import HermitianOperator, MatrixOperator
from ._pseudoinverse import (
    SEED,
    PseudoinverseUpdate,
    best_effort,
    lstsq,
    pseudoinverse_like,
    resolve,
)
from ._solve import editing, quantities
from ._solve.candidates import Batches, Candidates
from ._solve.editing import _as_rows, appended, centered, deleted, replaced, scaled
from ._solve.given import new_problem
from ._solve.leverage import squares, whitener
from ._solve.plan import FREE, SOLVES
from ._solve.problem import Problem, Step
from ._solve.quantities import GRAM, apply, find_rank, first_factor
from ._solve.solve import FORWARD, known_rank, solve
from ._solve.watch import Request

__all__ = [
    "COARSENESS",
    "ENTRY_ROUNDING",
    "FORWARD",
    "FREE",
    "GAP",
    "GRAM",
    "LSQR",
    "NOISE",
    "SEED",
    "SOLVES",
    "AtASolver",
    "Batches",
    "Candidates",
    "HermitianOperator",
    "MatrixOperator",
    "Problem",
    "PseudoinverseUpdate",
    "Request",
    "SparseQR",
    "Step",
    "_as_rows",
    "appended",
    "apply",
    "best_effort",
    "centered",
    "conjugate_gradients",
    "deleted",
    "editing",
    "factorize",
    "find_rank",
    "first_factor",
    "golub_kahan",
    "kept",
    "known_rank",
    "lstsq",
    "new_problem",
    "noise_level",
    "problem_of",
    "pseudoinverse_like",
    "quantities",
    "replaced",
    "resolve",
    "scaled",
    "solve",
    "squares",
    "whitener",
]
