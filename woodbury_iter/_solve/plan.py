"""The plan: which factors to try, and in which order."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from operator import lt
from typing import NamedTuple

from .._factors.base import Settings
from .._factors.plain import Budget
from .._matrices.base import Matrix
from .._matrices.real_form import NATIVE, RealForm, form_of
from .._matrices.stacked import WithDamping, undamped
from .._matrices.stored import Sparse
from .._methods import automatic
from .._methods.automatic import AUTOMATIC_FALLBACK
from .._methods.base import Method, Preconditioner, always, never
from .._methods.dense import DENSE_LU, DENSE_QR, SVD, has_room, is_square, require_room
from .._methods.earlier import Anchor, Earlier
from .._methods.given import Given
from .._methods.sketch import QR_FALLBACK, Sketch
from .._methods.sparse import SparseMethods
from .._methods.unpreconditioned import (
    UNPRECONDITIONED,
    before_dense_qr,
    iteration_pays,
    plain_iteration,
)
from .._support import memory
from .._support.caching import cached_property
from .._support.linalg import Array

# A sparse matrix fuller than this is faster to treat by dense row blocks, unless it has at most
# this many rows or columns.
NEARLY_DENSE, NARROW = 0.25, 100
# A backend is expected to serve this many solves.
SOLVES = 10
UNTIL_IT_PAYS = "no preconditioner until one pays"


class Choice(NamedTuple):
    """What the user has asked for. In a `Plan`, what has been chosen."""

    backend: str = ""  # the name of a public class, or of the user's own
    engine: str = "auto"
    preconditioner: Preconditioner | Given | str | None = "auto"
    passed: str = ""  # the type of the preconditioner, if the user chose it
    is_free: bool = False  # whether the user has left the backend open
    iterates: bool | None = False  # whether solves start with plain iteration; None for a trial


FREE = Choice(is_free=True, iterates=None)


@dataclass(frozen=True, eq=False)
class Plan:
    """The ``methods`` for a matrix and for all that are derived from it.

    A changed matrix first tries its parent's factor. ``first`` goes even before that.
    """

    choice: Choice
    settings: Settings
    form: RealForm
    methods: tuple[Method, ...]
    first: Method | None = None
    notes: tuple[str, ...] = ()  # for a repr
    sparse: SparseMethods | None = None
    anchor: Anchor | None = None  # the factor of an earlier matrix, if ``first`` iterates with it

    @property
    def name(self) -> str:
        return self.choice.backend

    @cached_property
    def own(self) -> Method:
        """The backend's own method."""
        return next(method for method in self.methods if not method.is_shortcut)

    @property
    def is_distributed(self) -> bool:
        """Whether Dask inputs may stay on the workers."""
        return self.name == "DaskQR"


class Like(NamedTuple):
    """The plan of an earlier matrix with the same pattern, a factor for it, and what that cost."""

    plan: Plan
    anchor: Anchor | None


def plan(
    matrix: Matrix,
    settings: Settings,
    choice: Choice = FREE,
    *,
    damp: Array | float | None = None,
    solves: int = SOLVES,
    like: Like | None = None,
) -> Plan:
    """Return the plan for a number of ``solves``, from the arguments alone.

    Where the user has left the backend open:

    1. A Dask array gets `DaskQR`, a dense or nearly dense matrix `DenseQR`, any other sparse matrix
       `SparseCholesky`, and an operator `LSQR`. Sparse chunks first try a sparse Cholesky factor.
    2. A square matrix first tries its LU factorisation.
    3. A sparse matrix whose Cholesky factor is too large, or dearer than multigrid, gets `LSQR`.
    4. Solves start with plain iteration if a trial predicts that they cost less that way. That is
       tried for a sparse matrix with both sides over 100, and for an operator whose shorter side
       is from 1,001 to 5,000. The factor or sketch is then built only if a solve proves slow.

    A matrix that is ``like`` an earlier one takes over its choice and its ordering. Solves first
    iterate with the earlier sparse factor, if a trial predicts that they cost less that way.

    After the backend's own method come the fallbacks, as far as they apply:

    1. The sparse QR after Cholesky; our own preconditioner after a user's.
    2. Plain iteration and then sparse Cholesky after a preconditioner, if the dense QR is slow.
    3. The dense QR, or that of a sketch of an operator.
    4. The SVD.
    5. LSQR or LSMR without a preconditioner, unless the sparse QR has had its turn.

    With ``gtol`` there are none.
    """
    system = matrix if damp is None else WithDamping(matrix, damp)
    choice, reason = (like.plan.choice, "A is like an earlier matrix") if like else (choice, "")
    if not choice.backend:
        backend, reason = _backend_for(matrix)
        choice = choice._replace(backend=backend)
    if isinstance(choice.preconditioner, Given):
        result = _iterative(system, settings, choice, solves)
    elif matrix.sparse_chunks and choice.backend in ("DaskQR", "SparseCholesky"):
        result = _on_workers(matrix, settings, choice._replace(backend="DaskQR"))
    elif choice.backend in ("DenseQR", "DaskQR"):
        result = _dense(matrix, settings, choice)
    elif choice.backend in ("SparseCholesky", "SparseQR") or (like and like.plan.sparse):
        result, reason = _sparse(system, settings, choice, solves, like, reason)
    else:
        result = _iterative(system, settings, choice, solves)
    is_left = result.sparse.lacks_qr if result.sparse else always
    last = replace(UNPRECONDITIONED, applies=is_left, is_inherited=False, is_fallback=True)
    methods = (*result.methods, SVD, last)
    if settings.gtol is not None:
        methods = (replace(result.own, uses_adjoint=never),)
    notes = *result.notes, "linear over the reals only" * bool(result.form.parts)
    notes += (f"chosen because {reason}" * bool(reason),)
    return replace(result, methods=methods, notes=tuple(filter(None, notes)))


def _backend_for(matrix: Matrix) -> tuple[str, str]:
    (m, n), lead = matrix.shape, matrix.split()[0][0]
    if matrix.distributed:
        return "DaskQR", "A is a Dask array"
    if not matrix.explicit:
        return "LSQR", "A is known only by its products"
    if not isinstance(lead, Sparse):
        return "DenseQR", "A is dense"
    if lead.entries > NEARLY_DENSE * m * n and min(m, n) > NARROW:
        return "DenseQR", "A is nearly dense"
    return "SparseCholesky", "A is sparse and its factor pays"


def _dense(matrix: Matrix, settings: Settings, choice: Choice) -> Plan:
    require_room(matrix)
    if matrix.distributed:  # the columns are factorised, whatever the shape
        return Plan(choice, settings, NATIVE, (replace(DENSE_QR, uses_adjoint=never),))
    tries_lu = choice.is_free and is_square(matrix) and not matrix.mapped
    return Plan(choice, settings, NATIVE, (DENSE_LU, DENSE_QR) if tries_lu else (DENSE_QR,))


def _on_workers(matrix: Matrix, settings: Settings, choice: Choice) -> Plan:
    """The workers sum a sparse Gram matrix. The sparse QR would need the rows on the client."""
    sparse = SparseMethods(matrix, choice.engine)
    memory.require(sparse.cholesky_bytes, f"the factor of A of shape {matrix.shape}", "use LSQR")
    by_qr = replace(DENSE_QR, applies=has_room, uses_adjoint=never, is_fallback=True)
    return Plan(choice, settings, NATIVE, (sparse.cholesky, by_qr))


def _sparse(
    system: Matrix, settings: Settings, choice: Choice, solves: int, like: Like | None, reason: str
) -> tuple[Plan, str]:
    matrix = undamped(system)
    tries_lu = choice.is_free and is_square(system)
    old = like.plan.sparse if like and not (choice.iterates or tries_lu) else None
    sparse = SparseMethods(matrix, choice.engine, old.ordering if old else None)
    shortcuts = (sparse.lu,) if tries_lu else ()
    budget = Budget(partial(sparse.is_cheaper, tries_lu), matrix, solves)
    if choice.iterates is None:
        pays = min(matrix.shape) > NARROW and iteration_pays(system, settings, budget)
        choice = choice._replace(iterates=pays)
    methods = *shortcuts, sparse.cholesky_if_it_pays, sparse.qr_fallback, QR_FALLBACK
    result = Plan(choice, settings, NATIVE, methods, sparse=sparse)
    if choice.iterates:
        first, choice = plain_iteration(settings, budget), choice._replace(backend="LSQR")
        reason = reason if like else "iteration converges sooner than a factor would pay"
        return replace(result, choice=choice, first=first, notes=(UNTIL_IT_PAYS,)), reason
    what = f"{choice.backend} on A of shape {matrix.shape}"
    if choice.backend == "SparseQR":
        methods = sparse.qr, QR_FALLBACK
    elif not choice.is_free:
        methods = sparse.cholesky, *methods[1:]
    if like and like.anchor and (earlier := Earlier.tried(matrix, settings, like.anchor)):
        return replace(result, methods=methods, first=earlier.method, anchor=like.anchor), reason
    if tries_lu and sparse.lu.applies(system):
        return result, reason
    if choice.is_free and sparse.objection:
        return _iterative(system, settings, Choice("LSQR"), solves), sparse.objection
    size = sparse.qr_bytes if choice.backend == "SparseQR" else sparse.cholesky_bytes
    memory.require(size, what, "use LSQR or LSMR")
    split = int(sparse.gram.dense.sum())
    notes = (
        f"engine {sparse.engine.__name__.lower()}" * (choice.backend != "SparseQR"),
        f"{split} dense rows split off" * bool(split),
    )
    return replace(result, methods=methods, notes=notes), reason


def _iterative(system: Matrix, settings: Settings, choice: Choice, solves: int) -> Plan:
    matrix, recipe, first = undamped(system), choice.preconditioner, None
    budget = Budget(partial(lt, Sketch()._cost(matrix)), None, solves)
    if choice.iterates is None:
        may_wait = automatic.ALWAYS_SKETCH < min(matrix.shape) <= automatic.MAY_SKETCH
        choice = choice._replace(iterates=may_wait and iteration_pays(system, settings, budget))
    if choice.iterates:
        recipe, first, note = Sketch(), plain_iteration(settings, budget), UNTIL_IT_PAYS
    elif isinstance(recipe, str):
        recipe, reason = automatic.choose(matrix)
        note = f"preconditioner {recipe!r}, as {reason}"
    else:
        note = f"preconditioner {recipe!r}"
    methods: tuple[Method, ...] = (UNPRECONDITIONED,)
    if isinstance(recipe, Given):
        methods = replace(recipe, original=matrix).method, AUTOMATIC_FALLBACK
    elif isinstance(recipe, Preconditioner):
        methods = (recipe._method(matrix),)
    methods += (before_dense_qr(settings),)
    if isinstance(matrix.split()[0][0], Sparse):
        methods += (SparseMethods(matrix).cholesky_fallback,)
    methods += (replace(QR_FALLBACK, is_inherited=False),)
    choice = choice._replace(preconditioner=recipe)
    return Plan(choice, settings, form_of(matrix), methods, first, (note,))
