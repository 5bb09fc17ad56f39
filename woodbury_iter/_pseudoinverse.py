"""`PseudoinverseUpdate` and `lstsq`: check the arguments once, then hand over to a `Problem`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ._backends.base import problem_of
from ._factors.maps import hermitian
from ._matrices.inputs import (
    as_base,
    as_block,
    as_damping,
    as_factors,
    as_flag,
    as_index,
    as_number,
    as_right_side,
    as_seed,
    as_update,
    check_finite,
)
from ._matrices.operator import check_rtol
from ._matrices.owned import owned
from ._matrices.stored import Dense
from ._methods.dense import admit_dense
from ._operators import BlockOperator, HermitianOperator, MatrixOperator
from ._solve import quantities
from ._solve.correction import correction
from ._solve.given import checked_block, gram_solve, new_problem, solve_block
from ._solve.leverage import covariance, leverage
from ._solve.messages import check_range
from ._solve.plan import SOLVES
from ._solve.problem import Problem
from ._solve.small import solve_small
from ._solve.solve import ADJOINT, FORWARD, Operation, known_rank
from ._solve.unrefined import ONCE, ONCE_ADJOINT, TO_GTOL, unrefined
from ._solve.warm_start import from_base_solution, share_one_pass
from ._solve.watch import Request
from ._support.counting import counted
from ._support.linalg import Array, adjoint
from ._support.results import ConvergenceError, Solution, logger

# The seed of a sketch for a bare matrix, as `factorize` draws it by default.
SEED = as_seed(0)


def resolve(
    base: Any,
    rtol: float | None = None,
    refine: bool | None = None,
    once: bool = False,
    damp: Any = None,
) -> tuple[Problem, float, bool]:
    """Return the problem of any ``base``, and the ``rtol`` and ``refine`` that apply to it.

    A bare matrix is damped here, before anything is factorised. For a call that solves ``once``,
    a dense one is not copied, since nothing reads it afterwards.
    """
    rtol = None if rtol is None else as_number(rtol, "rtol", below=1)
    refine = None if refine is None else as_flag(refine, "refine")
    if (problem := problem_of(base)) is None:
        matrix, dtype = as_base(base, admit_dense)
        if not ((once and isinstance(matrix, Dense)) or hasattr(base, "_as_matrix")):
            matrix = owned(matrix, "A")
        problem = new_problem(matrix, dtype, damp=damp, solves=1 if once else SOLVES, seed=SEED)
    defaults = problem.plan.settings.default_rtol, True
    if isinstance(base, PseudoinverseUpdate):
        defaults = base._rtol, base._refine
    return problem, defaults[0] if rtol is None else rtol, defaults[1] if refine is None else refine


def _check_rtol(problem: Problem, rtol: float) -> None:
    settings = problem.plan.settings
    check_rtol(problem.matrix, settings.eps, settings.mismatch, rtol)


def _route(problem: Problem, refine: bool, is_adjoint: bool = False) -> tuple[Problem, Operation]:
    """Return what a solve works on, and what it does."""
    if problem.plan.settings.gtol is not None and not is_adjoint:
        return problem, TO_GTOL
    if refine:
        return problem, ADJOINT if is_adjoint else FORWARD
    return problem.derive(unrefined), ONCE_ADJOINT if is_adjoint else ONCE


@counted
def _apply(problem: Problem, rtol: float, refine: bool, is_adjoint: bool, value: Any) -> Array:
    problem, operation = _route(problem, refine, is_adjoint)
    B, ndim = checked_block(problem, value, "c" if is_adjoint else "b", operation.takes)
    return solve_block(problem, operation, B, ndim, Request(rtol, is_judged=True)).x


def _damped(problem: Problem, damp: Any) -> Problem:
    if damp is None:
        return problem
    damp = problem.plan.form.damping(as_damping(damp, problem.shape[1]))
    return problem if np.array_equal(damp, problem.damp) else problem.damped(damp)  # type: ignore[arg-type]


def _as_solution(problem: Problem, value: Any, name: str, b: Any) -> Array:
    """Check something that has the shape of the solution for ``b``."""
    X = as_right_side(value, name, problem.shape[1])[0]
    check_finite(X, name)
    k = as_right_side(b, "b", problem.shape[0], lazy=True)[0].shape[1]
    if X.shape[1] != k:
        raise ValueError(f"{name} must have {k} columns like b, not {X.shape[1]}")
    return problem.plan.form.split(X.dense(), 1)


def _request(problem: Problem, rtol: float, b: Any, x0: Any, **functions: Any) -> Request:
    for name, function in functions.items():
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be callable, not {function!r}")
    guess = None if x0 is None else _as_solution(problem, x0, "x0", b)
    if guess is not None and "c" not in (
        problem.dtype.kind,
        as_block(b, "b", lazy=True)[0].dtype.kind,
    ):
        guess = guess.real
    return Request(rtol, is_judged=True, is_reported=True, guess=guess, **functions)


class PseudoinverseUpdate(BlockOperator):
    """The pseudoinverse ``(A + U Vᴴ)⁺`` as an immutable n×m LinearOperator.

    ``P @ b`` is the minimum-norm least-squares solution, as accurate as LAPACK's from
    scratch, or raises `ConvergenceError`. ``P.H @ c`` is the same for the adjoint.

    Parameters
    ----------
    base : AtASolver, matrix, LinearOperator or PseudoinverseUpdate
        The work already done on ``A``. A matrix or operator goes to `factorize`. With
        another `PseudoinverseUpdate`, the updates add up.
    U : (m,) or (m, r) array_like or sparse, optional
        The left factor of the update.
    V : (n,) or (n, r) array_like or sparse, optional
        The right factor, conjugated if complex. Both are copied. Without them, this is ``A⁺``.
    rtol : float, optional
        Relative error at which a solve may stop. The default is that of ``base``, or else
        1e-12 in double precision and 1e-5 in single.
    refine : bool, optional
        False applies the update formula once, unchecked: on a direct backend a fixed linear
        map, as a preconditioner must be. The default is that of ``base``, or else True.
    damp : float or (n,) array_like, optional
        Minimise ``‖b − Â x‖² + ‖damp ∘ x‖²``. It replaces that of ``base``, which is the default.
        The rank, `gram_inverse` and the accuracy then refer to the damped problem.

    Examples
    --------
    >>> from woodbury_iter import PseudoinverseUpdate, factorize
    >>> solver = factorize([[1, 0], [0, 1], [0, 0]])
    >>> P = PseudoinverseUpdate(solver, U=[0, 0, 1], V=[1, 1])
    >>> (P @ [1, 2, 6]).round(12)
    array([2., 3.])
    """

    def __init__(
        self,
        base: Any,
        U: Any = None,
        V: Any = None,
        *,
        rtol: float | None = None,
        refine: bool | None = None,
        damp: Any = None,
    ) -> None:
        problem, rtol, refine = resolve(base, rtol, refine, damp=damp)
        if U is not None or V is not None:
            factors = as_factors(U, V, problem.shape, copy=True, lazy=problem.plan.is_distributed)
            term = as_update(*problem.plan.form.factors(*factors))
            problem = problem.updated(term, term.dtype)
        self._adopt(_damped(problem, damp), rtol, refine)

    def _adopt(self, problem: Problem, rtol: float, refine: bool, lazy: bool = False) -> None:
        products = (partial(_apply, problem, rtol, refine, each) for each in (False, True))
        super().__init__(problem.shape[::-1], problem.plan.form.dtype(problem.dtype), *products)
        self._problem, self._rtol, self._refine = problem, rtol, refine
        _check_rtol(problem, rtol)
        if not lazy and (refine or problem.plan.own.is_direct):  # the paper's formula needs none
            problem.prepare()

    @classmethod
    def _of(cls, problem: Problem, rtol: float, refine: bool) -> PseudoinverseUpdate:
        operator = cls.__new__(cls)
        operator._adopt(problem, rtol, refine)
        return operator

    @counted
    def solve(
        self,
        b: Any,
        *,
        base_solution: Any = None,
        callback: Callable[[Array], object] | None = None,
        x0: Any = None,
        monitor: Callable[[Any], object] | None = None,
    ) -> Solution:
        """Return ``P @ b`` with its error estimate, iteration count and rank.

        Parameters
        ----------
        b : (m,) or (m, k) array_like
            The right-hand side, or one in each column.
        base_solution : (n,) or (n, k) array_like, optional
            ``A⁺b`` for the factorised ``A``. After one well-conditioned update it saves the
            pass over ``A``. It is tested, and ignored if stale or of no use.
        callback : callable, optional
            Called as ``callback(x)`` with each iterate.
        x0 : (n,) or (n, k) array_like, optional
            A guess. It can save iterations, and never changes which solution comes back.
        monitor : callable, optional
            Called at each iteration with a record of ``iteration``, ``x``, ``residual_norm`` and
            ``gradient_norm``, at the cost of one more pass. It may raise ``StopIteration`` to end
            the solve with that iterate.

        Returns
        -------
        Solution
            ``x``, of shape ``(n,)`` or ``(n, k)``, and how it was reached.

        Raises
        ------
        ConvergenceError
            If the promised accuracy is not reached.

        Examples
        --------
        >>> from woodbury_iter import PseudoinverseUpdate
        >>> P = PseudoinverseUpdate([[1, 0], [0, 1], [0, 0]], U=[0, 0, 1], V=[1, 1])
        >>> solution = P.solve([1, 2, 6])
        >>> solution.x.round(12), solution.rank
        (array([2., 3.]), 2)
        """
        problem, operation = _route(self._problem, self._refine)
        request = _request(problem, self._rtol, b, x0, callback=callback, monitor=monitor)
        B, ndim = checked_block(problem, b, "b", 0)
        if base_solution is not None:
            X = _as_solution(problem, base_solution, "base_solution", b)
            start = from_base_solution(problem, X, problem.plan.form.inward(B, 0))
            request = request._replace(start=start)
        return solve_block(problem, operation, B, ndim, request)

    def update(self, U: Any, V: Any) -> PseudoinverseUpdate:
        """Return the operator after one more update, paying only for the new columns.

        Parameters
        ----------
        U : (m,) or (m, r) array_like or sparse
            The left factor of the update, which is copied.
        V : (n,) or (n, r) array_like or sparse
            The right factor, which is copied. A complex ``V`` is conjugated.

        Returns
        -------
        PseudoinverseUpdate
            ``(Â + U Vᴴ)⁺``, with the options of this operator, which is left as it was.

        Examples
        --------
        >>> from woodbury_iter import PseudoinverseUpdate
        >>> P = PseudoinverseUpdate([[1, 0], [0, 1], [0, 0]])
        >>> (P.update([0, 0, 1], [1, 1]) @ [1, 2, 6]).round(12)
        array([2., 3.])
        """
        return PseudoinverseUpdate(self, U, V)

    def refactorize(self) -> PseudoinverseUpdate:
        """Return an equal operator, freshly factorised.

        Updates that the backend cannot factorise, such as dense ones on `SparseCholesky`,
        stay updates.

        Returns
        -------
        PseudoinverseUpdate
            The same ``Â⁺``, with the same options.

        Examples
        --------
        >>> from woodbury_iter import PseudoinverseUpdate
        >>> P = PseudoinverseUpdate([[1, 0], [0, 1], [0, 0]], U=[0, 0, 1], V=[1, 1])
        >>> P.refactorize()
        <2x3 PseudoinverseUpdate on DenseQR, no update, dtype=float64>
        """
        return self._of(self._problem.refactorized(), self._rtol, self._refine)

    def correction(self) -> tuple[Array, Array]:
        """Return ``F`` (n×2r) and ``G`` (m×2r) with ``Â⁺ = A⁺ + F Gᴴ``.

        ``A`` is the factorised matrix, and r counts all updates since.

        Returns
        -------
        F : (n, 2r) ndarray
            The left factor of the correction.
        G : (m, 2r) ndarray
            Its right factor.

        Raises
        ------
        numpy.linalg.LinAlgError
            If ``A`` or ``Â`` does not have full rank.
        ValueError
            If an edit has changed the shape, or with ``damp``.

        Examples
        --------
        >>> from woodbury_iter import PseudoinverseUpdate
        >>> P = PseudoinverseUpdate([[1, 0], [0, 1], [0, 0]], U=[0, 0, 1], V=[1, 1])
        >>> F, G = P.correction()
        >>> ([1, 2] + F @ G.conj().T @ [1, 2, 6]).round(12)  # A⁺b is [1, 2]
        array([2., 3.])
        """
        return correction(self._problem)

    @property
    def rank(self) -> int | None:
        """The rank of ``Â``; None without a factor or sketch.

        Examples
        --------
        >>> from woodbury_iter import PseudoinverseUpdate
        >>> PseudoinverseUpdate([[1, 0], [0, 1]], U=[0, -1], V=[0, 1]).rank
        1
        """
        return known_rank(self._problem)

    @property
    def matrix(self) -> LinearOperator:
        """``Â`` as an m×n LinearOperator.

        Examples
        --------
        >>> from woodbury_iter import PseudoinverseUpdate
        >>> P = PseudoinverseUpdate([[1, 0], [0, 1], [0, 0]], U=[0, 0, 1], V=[1, 1])
        >>> P.matrix @ [2, 3]
        array([2., 3., 5.])
        """
        return MatrixOperator(self._problem.matrix, self._problem.dtype, self._problem.plan.form)

    @property
    def gram_inverse(self) -> LinearOperator:
        """``(ÂᴴÂ)⁺`` as an n×n LinearOperator, accurate to O(ε κ²).

        Examples
        --------
        >>> from woodbury_iter import PseudoinverseUpdate
        >>> P = PseudoinverseUpdate([[1, 0], [0, 1], [0, 0]], U=[0, 0, 1], V=[1, 1])
        >>> (P.gram_inverse @ [4, 5]).round(12)  # ÂᴴÂ is [[2, 1], [1, 2]]
        array([1., 2.])
        """
        return HermitianOperator(partial(gram_solve, self._problem), self.shape[0], self.dtype)

    @property
    def preconditioner(self) -> LinearOperator | None:
        """The fixed Hermitian n×n operator near ``(ÂᴴÂ)⁺`` that solves iterate with, or None.

        Examples
        --------
        >>> from woodbury_iter import PseudoinverseUpdate
        >>> P = PseudoinverseUpdate([[1, 0], [0, 1], [0, 0]], U=[0, 0, 1], V=[1, 1])
        >>> (P.preconditioner @ [4, 5]).round(6)  # ÂᴴÂ is [[2, 1], [1, 2]]
        array([1., 2.])
        """
        problem = self._problem
        if (M := quantities.preconditioner(problem)) is None:
            return None
        core = hermitian(problem.matrix.shape[1], M)
        return MatrixOperator(core, problem.dtype, problem.plan.form.of_unknowns(square=True))

    @property
    def inverse_factor(self) -> LinearOperator | None:
        """The n×k operator ``F`` for which ``Â F`` has nearly orthonormal columns.

        It is a right preconditioner for SciPy's ``lsqr``. None without a factor or sketch.

        Examples
        --------
        >>> import numpy as np
        >>> from woodbury_iter import PseudoinverseUpdate
        >>> P = PseudoinverseUpdate([[1, 0], [0, 1], [0, 0]], U=[0, 0, 1], V=[1, 1])
        >>> Q = P.matrix @ P.inverse_factor @ np.eye(2)
        >>> np.allclose(Q.T @ Q, np.eye(2))
        True
        """
        problem = self._problem
        F = quantities.freshest(problem, attrgetter("inverse_factor"))
        return F and MatrixOperator(F, problem.dtype, problem.plan.form.of_unknowns(square=False))

    def logdet(self) -> float:
        """Return ``log det(ÂᴴÂ)``, damping included, to an absolute error of O(n ε κ²).

        Returns
        -------
        float
            The natural logarithm; −inf if ``ÂᴴÂ`` is singular.

        Raises
        ------
        TypeError
            On an iterative backend.

        Examples
        --------
        >>> from woodbury_iter import PseudoinverseUpdate
        >>> round(float(PseudoinverseUpdate([[2, 0], [0, 1]]).logdet()), 6)  # log 4
        1.386294
        """
        return quantities.logdet(self._problem)

    def variances(self, columns: Any = None) -> Array:
        """Return the diagonal of ``(ÂᴴÂ)⁺``, damping included, to O(ε κ²) and without sampling.

        If the errors in ``b`` are independent with variance 1, these are the variances of the
        undamped solution. With a null space they are those of the solution of least norm.

        Parameters
        ----------
        columns : int, array_like of int or bool, or slice, optional
            The unknowns wanted; by default, all. Without a factor each costs one solve.

        Returns
        -------
        ndarray
            One real number for each of ``columns``.

        Examples
        --------
        >>> from woodbury_iter import PseudoinverseUpdate
        >>> PseudoinverseUpdate([[2, 0], [0, 1], [0, 1]]).variances().round(12)
        array([0.25, 0.5 ])
        """
        problem = self._problem
        wanted = as_index(slice(None) if columns is None else columns, self.shape[0], "columns")
        parts = quantities.variances(problem, problem.plan.form.indices(wanted, 1))
        per_unknown = (problem.plan.form.parts or (1, 1))[1]  # a real and an imaginary part add up
        values = parts.reshape(-1, per_unknown).sum(axis=1)
        with np.errstate(over="ignore"):
            result = values.astype(np.finfo(problem.dtype).dtype)
        check_range(Solution(result, np.nan, 0, None, "variances"), values[:, None])
        return result

    def covariance(self, columns: Any) -> Array:
        """Return a square block of ``(ÂᴴÂ)⁺``, damping included, to O(ε κ²).

        Parameters
        ----------
        columns : int, array_like of int or bool, or slice
            The k unknowns wanted. Each costs one solve.

        Returns
        -------
        (k, k) ndarray
            A Hermitian matrix, with the `variances` on its diagonal.

        Examples
        --------
        >>> from woodbury_iter import PseudoinverseUpdate
        >>> PseudoinverseUpdate([[1, 1], [0, 1]]).covariance([0, 1]).round(12)
        array([[ 2., -1.],
               [-1.,  1.]])
        """
        problem, form = self._problem, self._problem.plan.form
        block = covariance(problem, form.indices(as_index(columns, self.shape[0], "columns"), 1))
        with np.errstate(over="ignore"):
            result = form.join(adjoint(form.join(block, 1)), 1).astype(self.dtype)
        check_range(Solution(result, np.nan, 0, None, "covariance"), block)
        return result

    def leverage(self, rows: Any = None) -> Array:
        """Return the diagonal of ``Â (ÂᴴÂ)⁺ Âᴴ``, damping included, to O(ε κ²).

        A row's leverage is the weight of its own entry of ``b`` in its fitted value. It is 1 if
        deleting the row would lower the rank.

        Parameters
        ----------
        rows : int, array_like of int or bool, or slice, optional
            The rows wanted; by default, all. Without a factor each costs one solve.

        Returns
        -------
        ndarray
            One number from 0 to 1 for each of ``rows``.

        Examples
        --------
        >>> from woodbury_iter import PseudoinverseUpdate
        >>> PseudoinverseUpdate([[2, 0], [0, 1], [0, 1]]).leverage().round(12)
        array([1. , 0.5, 0.5])
        """
        problem, form = self._problem, self._problem.plan.form
        wanted = as_index(slice(None) if rows is None else rows, self.shape[1], "rows")
        parts = leverage(problem, form.indices(wanted, 0)).reshape(-1, (form.parts or (1, 1))[0])
        return parts.sum(axis=1).astype(np.finfo(problem.dtype).dtype)

    def null_space(self) -> Array:
        """Return an orthonormal basis of the directions that neither data nor damping determine.

        Returns
        -------
        (n, k) ndarray
            One column for each of the ``k = n − rank`` directions.

        Raises
        ------
        MemoryError
            At once, if the array would not fit. It is a ValueError too.

        Examples
        --------
        >>> from woodbury_iter import PseudoinverseUpdate
        >>> abs(PseudoinverseUpdate([[3, 4], [6, 8]]).null_space()).round(12)
        array([[0.8],
               [0.6]])
        """
        problem = self._problem
        return problem.plan.form.join(quantities.null_space(problem).astype(problem.dtype), 1)

    def __repr__(self) -> str:
        problem, (n, m) = self._problem, self.shape
        r = problem.since.rank if problem.since else 0
        changes = f"update of rank {r}" if r else "edited" if problem.is_changed else "no update"
        name = problem.plan.name + ("" if problem.damp is None else ", damped")
        return f"<{n}x{m} PseudoinverseUpdate on {name}, {changes}, dtype={self.dtype}>"


def pseudoinverse_like(
    A: Any, like: PseudoinverseUpdate | None, *, damp: Any = None, rtol: float | None = None
) -> PseudoinverseUpdate:
    """Return the operator of a bare matrix, with the method and ordering of an earlier one.

    Nothing is factorised until it is needed.
    """
    matrix, dtype = as_base(A, admit_dense, keep=True)
    problem = new_problem(matrix, dtype, damp=damp, like=like and like._problem, seed=SEED)
    operator = PseudoinverseUpdate.__new__(PseudoinverseUpdate)
    operator._adopt(problem, rtol or problem.plan.settings.default_rtol, True, lazy=True)
    return operator


def best_effort(P: PseudoinverseUpdate, b: Array) -> Array:
    """Return ``P @ b`` without an estimate or a warning, for a caller that judges it otherwise."""
    try:
        B, ndim = checked_block(P._problem, b, "b", 0)
        return solve_block(P._problem, FORWARD, B, ndim, Request(P._rtol)).x
    except ConvergenceError as error:
        return error.solution.x


@counted
def lstsq(
    base: Any,
    b: Any,
    U: Any = None,
    V: Any = None,
    *,
    rtol: float | None = None,
    damp: Any = None,
    x0: Any = None,
    monitor: Callable[[Any], object] | None = None,
) -> Solution:
    """Solve ``min ‖b − (A + U Vᴴ) x‖`` once.

    This is the fastest way for one right-hand side, since ``AᴴU`` and ``Aᴴb`` share one pass
    over ``A``.

    Parameters
    ----------
    base : AtASolver, matrix, LinearOperator or PseudoinverseUpdate
        ``A``, or the work already done on it.
    b : (m,) or (m, k) array_like
        The right-hand side, or one in each column.
    U : (m,) or (m, r) array_like or sparse, optional
        The left factor of the update.
    V : (n,) or (n, r) array_like or sparse, optional
        The right factor. A complex ``V`` is conjugated.
    rtol : float, optional
        Relative error at which the solve may stop, as for `PseudoinverseUpdate`.
    damp : float or (n,) array_like, optional
        Add ``‖damp ∘ x‖²`` to the squared residual. It replaces that of ``base``.
    x0 : (n,) or (n, k) array_like, optional
        A guess. It can save iterations, and never changes which solution comes back.
    monitor : callable, optional
        Called with a record of each iteration, as for `PseudoinverseUpdate.solve`.

    Returns
    -------
    Solution
        ``x``, of shape ``(n,)`` or ``(n, k)``, and how it was reached.

    Raises
    ------
    ConvergenceError
        If the promised accuracy is not reached.

    Examples
    --------
    >>> from woodbury_iter import lstsq
    >>> solution = lstsq([[1, 0], [0, 1], [0, 0]], [1, 2, 6], U=[0, 0, 1], V=[1, 1])
    >>> solution.x.round(12), solution.rank
    (array([2., 3.]), 2)
    """
    problem, rtol, refine = resolve(base, rtol, once=True, damp=damp)
    _check_rtol(problem, rtol)
    plan, start = problem.plan, None
    B, ndim = as_right_side(b, "b", problem.shape[0], lazy=plan.is_distributed)
    knows_rank = plan.name in ("DenseQR", "DaskQR")  # otherwise, reading it later reads U and V
    if U is not None or V is not None:
        factors = as_factors(U, V, problem.shape, copy=not knows_rank, lazy=plan.is_distributed)
        left, right = plan.form.factors(*factors)
        is_plain = damp is None and x0 is None and monitor is None and refine
        if is_plain and (solution := solve_small(problem, left, right, B, ndim, rtol)):
            return solution
        left, B, known, start = share_one_pass(problem, left, right, B)
        term = as_update(left, right)
        problem = problem.updated(term, term.dtype, known)
    request = _request(problem, rtol, b, x0, monitor=monitor)  # the update may have made x complex
    problem, operation = _route(_damped(problem, damp), refine)
    check_finite(B, "b")
    solution = solve_block(problem, operation, B, ndim, request._replace(start=start))
    if knows_rank:
        logger.debug("the rank is %s", solution.rank)  # which is read while the arrays are as given
    return solution
