"""`factorize`: pick the backend that suits a matrix."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from scipy.sparse.csgraph import connected_components

from .._matrices.base import Matrix
from .._matrices.inputs import as_base, as_damping, as_seed
from .._matrices.real_form import form_of
from .._matrices.stacked import with_damping
from .._matrices.stored import Dense, Sparse
from .._methods.factorization import Factorization
from .._methods.pseudoinverse import Goal, Settings
from .._methods.units import suits_iteration
from .._problem.backend import Backend
from .._problem.lease import Lease, Rented
from .._problem.problem import Problem
from .._support import memory
from .._support.linalg import EPS, probes
from .._support.results import CheckFailed, logger
from . import sparsity
from .base import AtASolver, Solver, settings_for
from .cholesky.backend import Cholesky, SparseCholesky, default_engine
from .custom import Given
from .dask_qr import DaskQR
from .dense_qr import DenseQR, qr_backend
from .iterative import LSQR, iterative_backend
from .preconditioners import auto

# A sparse matrix fuller than this is faster to treat by dense row blocks, unless it is narrow.
NEARLY_DENSE, NARROW = 0.25, 100
# Nominal seconds. A factor that takes less than the first is built at once, and one that takes
# up to the second is still better than a slow iteration.
AT_ONCE, PATIENT = 0.02, 100.0
# Multigrid is the better choice for a graph with at most this many components, if the factor
# takes a second, and this many for each entry.
FEW_COMPONENTS, MULTIGRID_ENTRY = 8, 3e-6
# A backend is expected to serve this many solves. Once iteration is chosen for them, it is given
# up only after costing this many times the factor.
SOLVES, LOYALTY = 10, 3


@dataclass
class _Offer:
    """What there is to buy for a sparse matrix: its Cholesky factor, or else a preconditioner."""

    cholesky: Cholesky

    @cached_property
    def objection(self) -> str:
        """Why the factor is not worth having; empty if it is."""
        gram = self.cholesky.gram
        if not gram.live.any():
            return ""
        try:
            fits = gram.planning_seconds <= PATIENT and self.cholesky.bytes <= memory.budget()
        except memory.TooLarge:
            fits = False
        if not fits or (seconds := gram.seconds(self.cholesky.engine)) > PATIENT:
            return "the Cholesky factor would have too many entries"
        slow = seconds > max(1.0, MULTIGRID_ENTRY * gram.A.nnz) and sparsity.is_incidence(gram.A)
        if slow and connected_components(sparsity.pattern(gram.G))[0] <= FEW_COMPONENTS:
            return "multigrid is cheaper than the Cholesky factor"
        return ""

    def price(self, spent: float) -> float:
        gram = self.cholesky.gram
        if spent < gram.planning_seconds:
            return gram.planning_seconds
        if self.objection or not gram.live.any():  # a preconditioner is cheap, but has no rank
            return 0.0
        return gram.planning_seconds + gram.seconds(self.cholesky.engine)

    @property
    def is_cheap(self) -> bool:
        return self.price(AT_ONCE) <= AT_ONCE and not self.objection

    def __call__(self, matrix: Matrix, settings: Settings) -> Factorization:
        return (auto.prepare if self.objection else self.cholesky)(matrix, settings)

    def on_lease(self, settings: Settings, lease: Lease) -> Backend:
        backend = self.cholesky.backend(settings)
        note = "no preconditioner until one pays"
        return replace(backend, name="LSQR", prepare=self, direct=False, lease=lease, note=note)


def _iterates_quickly(matrix: Matrix, settings: Settings, offer: _Offer) -> bool:
    """Try a random right-hand side, for as long as each solve's share of the factor."""
    trial = Rented(matrix, settings, Lease(offer.price, weight=SOLVES))
    try:
        trial.solve(Dense(probes(matrix.shape[0], 1, seed=12)), Goal())
    except CheckFailed:
        return False
    return True


def _choose_sparse(
    matrix: Matrix, system: Matrix, settings: Settings, may_rent: bool, once: bool
) -> tuple[type[Solver], Backend, str]:
    offer = _Offer(Cholesky(matrix, default_engine()))
    if may_rent and not offer.is_cheap and suits_iteration(system):
        if once:
            return LSQR, offer.on_lease(settings, Lease(offer.price, free=0)), ""
        if _iterates_quickly(system, settings, offer):
            backend = offer.on_lease(settings, Lease(offer.price, weight=1 / LOYALTY))
            return LSQR, backend, "iteration converges sooner than a factor would pay"
    if offer.objection:
        return LSQR, iterative_backend("LSQR", matrix, settings, "auto"), offer.objection
    return SparseCholesky, offer.cholesky.backend(settings), "A is sparse and its factor pays"


def _choose(
    matrix: Matrix, system: Matrix, settings: Settings, may_rent: bool, once: bool
) -> tuple[type[Solver], Backend, str]:
    """Return the class of a backend, the backend, and the reason. ``system`` has any damping."""
    (m, n), lead = matrix.shape, matrix.split()[0][0]
    if matrix.distributed:
        return DaskQR, qr_backend(matrix, settings), "A is a Dask array"
    if not matrix.explicit:
        backend = iterative_backend("LSQR", matrix, settings, "auto")
        return LSQR, backend, "A is known only by its products"
    if not isinstance(lead, Sparse):
        return DenseQR, qr_backend(matrix, settings), "A is dense"
    if lead.array.nnz > NEARLY_DENSE * m * n and min(m, n) > NARROW:
        return DenseQR, qr_backend(matrix, settings), "A is nearly dense"
    return _choose_sparse(matrix, system, settings, may_rent, once)


def _may_rent(settings: Settings, rcond: float | None) -> bool:
    """Iteration cannot drop singular values, as a given rcond or single precision asks."""
    return rcond is None and settings.eps <= EPS


def chosen_problem(A: Any, once: bool, damp: Any = None) -> Problem:
    """Return the problem of ``A``; if ``once``, without work that only further solves repay."""
    matrix, dtype = as_base(A)
    form, settings = form_of(matrix), settings_for(matrix, dtype, None, seed=as_seed(0))
    damp = None if damp is None else form.damping(as_damping(damp, form.shape(matrix)[1]))
    system = matrix if damp is None else with_damping(matrix, damp)
    _, backend, reason = _choose(matrix, system, settings, _may_rent(settings, None), once)
    logger.info("chose %s, because %s", backend.name, reason or "iteration may do for one solve")
    return Problem(matrix, replace(backend, form=form), dtype, damp=damp)


def _like(matrix: Matrix, settings: Settings, like: Solver) -> tuple[type[Solver], Backend] | None:
    """Return the backend of ``like`` for new values, if the pattern is the same."""
    old, backend = like._problem.matrix, like._problem.backend
    if (type(old), old.shape) != (type(matrix), matrix.shape):
        return None
    if isinstance(matrix, Sparse) and not sparsity.same_pattern(old.sparse(), matrix.sparse()):
        return None
    settings = replace(settings, krylov=backend.settings.krylov, maxiter=backend.settings.maxiter)
    prepare = backend.prepare
    if isinstance(prepare, _Offer) and backend.lease:
        offer = _Offer(prepare.cholesky.renewed(matrix))
        if not backend.lease.over or prepare.objection:
            return LSQR, offer.on_lease(settings, Lease(offer.price, backend.lease.weight))
        return SparseCholesky, offer.cholesky.backend(settings)
    if isinstance(prepare, Cholesky):
        return SparseCholesky, prepare.renewed(matrix).backend(settings)
    if isinstance(prepare, Given):
        if old.dtype.kind == "c" and matrix.dtype.kind != "c":  # it would make x complex
            return None
        prepare = replace(prepare, original=matrix)
    return type(like), replace(backend, settings=settings, prepare=prepare)


def factorize(
    A: Any, *, rcond: float | None = None, rng: Any = 0, like: AtASolver | None = None
) -> Solver:
    """Pick and build the backend that suits ``A``.

    The result's ``repr``, and the logger ``woodbury_iter`` at level INFO, tell what was chosen
    and why. No factorisation is started that is predicted to exceed half of memory.

    Parameters
    ----------
    A : (m, n) array_like, sparse, memory map, LinearOperator or Dask array
        Held by reference: do not change it while the backend is in use.
    rcond : float, optional
        As for `DenseQR`.
    rng : seed, Generator or None
        As for `LSQR`.
    like : AtASolver, optional
        A backend of a matrix with the same pattern. Its choice of method, and the ordering of
        its factor, are reused, but not its ``rcond``. With another pattern or shape it is
        ignored.

    Returns
    -------
    AtASolver
        Pass it to `lstsq` or `PseudoinverseUpdate`. Its own ``solve`` applies ``(AᴴA)⁺``.

    Examples
    --------
    >>> from woodbury_iter import factorize
    >>> factorize([[1, 2], [2, 4], [3, 6]])
    <DenseQR: 3x2 float64, rank 1; chosen because A is dense>
    """
    if like is not None and not isinstance(like, AtASolver):
        raise TypeError(
            f"like must be a backend, such as factorize returns, not {type(like).__name__}"
        )
    (matrix, dtype), seed = as_base(A), as_seed(rng)
    settings = settings_for(matrix, dtype, rcond, seed=seed)
    if isinstance(like, Solver) and (same := _like(matrix, settings, like)):
        (kind, backend), reason = same, "A is like an earlier matrix"
    else:
        kind, backend, reason = _choose(matrix, matrix, settings, _may_rent(settings, rcond), False)
    solver = kind.__new__(kind)  # its constructor would read A again
    solver._start(A, matrix, dtype, backend, f"chosen because {reason}")
    return solver
