"""`PseudoinverseUpdate` and `lstsq`: check the arguments once, then hand over to a state."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from . import _solving
from ._backends.base import AtASolver, gram_solve
from ._backends.choice import factorize
from ._backends.custom import adopt
from ._correction import correction
from ._inputs import (
    as_factors,
    as_flag,
    as_number,
    as_right_side,
    as_update,
    check_finite,
)
from ._linalg import Array, in_safe_range
from ._matrices.base import Matrix
from ._matrices.passes import cross_products
from ._operators import BlockOperator, HermitianOperator, MatrixOperator
from ._shortcuts import unrefined, with_base_solution
from ._solution import Solution
from ._solve.inverse import Start
from ._state import State


def resolve(
    base: Any, rtol: float | None = None, refine: bool | None = None
) -> tuple[State, float, bool]:
    """Return the state of any ``base``, and the ``rtol`` and ``refine`` that apply to it."""
    rtol = None if rtol is None else as_number(rtol, "rtol", below=1)
    refine = None if refine is None else as_flag(refine, "refine")
    if isinstance(base, PseudoinverseUpdate):
        state, defaults = base._state, (base._rtol, base._refine)
    else:
        # A backend that offers its state can be updated in full; any other by its solve.
        state = getattr(base, "_state", None)  # type: ignore[assignment]
        if not isinstance(state, State):
            state = adopt(base) if isinstance(base, AtASolver) else factorize(base)._state
        defaults = state.method.settings.default_rtol, True
    return state, defaults[0] if rtol is None else rtol, defaults[1] if refine is None else refine


def _ladder(refine: bool) -> _solving.Rungs:
    return State.inverses if refine else unrefined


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
    V : (n,) or (n, r) array_like or sparse, optional
        Both are copied. A complex ``V`` is conjugated. Without them, this is ``A⁺``.
    rtol : float, optional
        Relative error at which a solve may stop. The default is that of ``base``, or else
        1e-12 in double precision and 1e-5 in single.
    refine : bool, optional
        False applies the update formula once, unchecked: on a direct backend a fixed linear
        map, as a preconditioner must be. The default is that of ``base``, or else True.

    Examples
    --------
    >>> import numpy as np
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
    ) -> None:
        state, rtol, refine = resolve(base, rtol, refine)
        if U is not None or V is not None:
            factors = as_factors(U, V, state.shape, copy=True, lazy=state.method.distributed)
            term = as_update(*state.form.factors(*factors))
            state = state.updated(term, term.dtype)
        self._adopt(state, rtol, refine)

    def _adopt(self, state: State, rtol: float, refine: bool) -> None:
        super().__init__(dtype=state.form.dtype(state.dtype), shape=state.shape[::-1])
        self._state, self._rtol, self._refine = state, rtol, refine
        if refine or state.method.direct:  # the paper's route needs no work of ours
            _ = state.ladder.work

    @classmethod
    def _of(cls, state: State, rtol: float, refine: bool) -> PseudoinverseUpdate:
        operator = cls.__new__(cls)
        operator._adopt(state, rtol, refine)
        return operator

    def _run(
        self, action: _solving.Action, value: Any, name: str, axes: Any, callback: Any = None
    ) -> Solution:
        return _solving.solve_given(
            self._state, action, value, name, axes, self._rtol, callback, _ladder(self._refine)
        )

    def _forward(self, x: Any) -> Array:
        return self._run(_solving.forward, x, "b", (0, 1)).x

    def _backward(self, y: Any) -> Array:
        return self._run(_solving.backward, y, "c", (1, 0)).x

    def solve(
        self,
        b: Any,
        *,
        base_solution: Any = None,
        callback: Callable[[Array], object] | None = None,
    ) -> Solution:
        """Return ``P @ b`` with its error estimate, iteration count and rank.

        Parameters
        ----------
        b : (m,) or (m, k) array_like
        base_solution : (n,) or (n, k) array_like, optional
            ``A⁺b`` for the factorised ``A``. After one well-conditioned update it saves the
            pass over ``A``. It is tested, and ignored if stale or of no use.
        callback : callable, optional
            Called as ``callback(x)`` with each iterate.
        """
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {callback!r}")
        action: _solving.Action = _solving.forward
        if base_solution is not None:
            X0 = as_right_side(base_solution, "base_solution", self.shape[0])[0]
            check_finite(X0, "base_solution")
            k = as_right_side(b, "b", self.shape[1], lazy=True)[0].shape[1]
            if X0.shape[1] != k:
                raise ValueError(f"base_solution must have {k} columns like b, not {X0.shape[1]}")
            action = partial(with_base_solution, self._state, self._state.form.split(X0.dense(), 1))
        return self._run(action, b, "b", (0, 1), callback)

    def update(self, U: Any, V: Any) -> PseudoinverseUpdate:
        """Return the operator after one more update, paying only for the new columns."""
        return PseudoinverseUpdate(self, U, V)

    def refactorize(self) -> PseudoinverseUpdate:
        """Return an equal operator, freshly factorised.

        Updates that the backend cannot fold in, such as dense ones on `SparseCholesky`,
        stay updates.
        """
        return self._of(self._state.refactorized(), self._rtol, self._refine)

    def correction(self) -> tuple[Array, Array]:
        """Return ``F`` (n×2r) and ``G`` (m×2r) with ``Â⁺ = A⁺ + F Gᴴ``.

        ``A`` is the factorised matrix, and r counts all updates since.

        Raises
        ------
        numpy.linalg.LinAlgError
            If ``A`` or ``Â`` does not have full rank.
        ValueError
            If an edit has changed the shape.
        """
        return correction(self._state)

    @property
    def rank(self) -> int | None:
        """The rank of ``Â``; None without a factor or sketch."""
        return self._state.inverse.rank

    @property
    def matrix(self) -> LinearOperator:
        """``Â`` as an m×n LinearOperator."""
        return MatrixOperator(self._state.matrix, self._state.dtype, self._state.form)

    @property
    def gram_inverse(self) -> LinearOperator:
        """``(ÂᴴÂ)⁺`` as an n×n LinearOperator, accurate to O(ε κ²)."""
        return HermitianOperator(partial(gram_solve, self._state), self.shape[0], self.dtype)

    def __repr__(self) -> str:
        state, (n, m) = self._state, self.shape
        r = sum(term.rank for term in state.since)
        changes = f"update of rank {r}" if r else "edited" if state.derived else "no update"
        return (
            f"<{n}x{m} PseudoinverseUpdate on {state.method.name}, {changes}, dtype={self.dtype}>"
        )


def lstsq(
    base: Any, b: Any, U: Any = None, V: Any = None, *, rtol: float | None = None
) -> Solution:
    """Solve ``min ‖b − (A + U Vᴴ) x‖`` once.

    This is the fastest way for one right-hand side, since ``AᴴU`` and ``Aᴴb`` share one pass
    over ``A``. ``b`` is ``(m,)`` or ``(m, k)``; the rest is as for `PseudoinverseUpdate`.

    Examples
    --------
    >>> from woodbury_iter import lstsq
    >>> solution = lstsq([[1, 0], [0, 1], [0, 0]], [1, 2, 6], U=[0, 0, 1], V=[1, 1])
    >>> solution.x.round(12), solution.rank
    (array([2., 3.]), 2)
    """
    state, rtol, refine = resolve(base, rtol)
    (m, n), lazy = state.shape, state.method.distributed
    B, ndim = as_right_side(b, "b", m, lazy=lazy)
    action: _solving.Action = _solving.forward
    if U is not None or V is not None:
        left, right = state.form.factors(*as_factors(U, V, (m, n), copy=False, lazy=lazy))
        known, action = _share_one_pass(state, left, right, B)
        term = as_update(left, right)
        state = state.updated(term, term.dtype, known)
    check_finite(B, "b")
    B = state.form.inward(B, 0)
    present, n = _solving.presenter(state, B, ndim, 1), state.matrix.shape[1]
    return _solving.solve(state, action, B, n, rtol, present, None, _ladder(refine), (0, 1))


def _share_one_pass(
    state: State, U: Matrix, V: Matrix, B: Matrix
) -> tuple[tuple[Array, Array] | None, _solving.Action]:
    """Return ``AᴴU`` and ``UᴴU``, and a solve that has ``Âᴴb``, where a root can use them.

    The pass also yields the column norms of ``U`` and ``B``. They are stored as their ``scales``,
    which spares the checks for NaN a pass of their own.
    """
    oriented, r = state.ladder.work if state.method.direct else None, U.shape[1]
    if oriented is None or oriented.flipped or r == 0:
        return None, _solving.forward
    AhW, WhW = cross_products(state.matrix, U, B)
    sizes = np.sqrt(WhW.diagonal().real)
    if not in_safe_range(sizes):  # zero, extreme or not finite: the usual checks sort that out
        return None, _solving.forward
    U.scales, B.scales = sizes[:r], sizes[r:]
    with np.errstate(over="ignore", invalid="ignore"):  # V is yet to be checked
        start = Start(0.0, AhW[:, r:] + V.matmat(WhW[:r, r:]), sizes[r:])
    return (AhW[:, :r], WhW[:r, :r]), lambda inverse, B, goal: inverse.solve_from(start, B, goal)
