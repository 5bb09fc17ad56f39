"""What a solve returns, and what it raises."""

import logging
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .linalg import Array

logger = logging.getLogger("woodbury_iter")


class _OnDemand:
    """A field that may be given as a function, which is called when the field is first read."""

    def __get__(self, instance: Any, owner: type | None = None) -> int | None:
        if instance is None:
            raise AttributeError("rank")  # so that the field has no default
        value = vars(instance)["rank"]
        if callable(value):
            value = vars(instance)["rank"] = value()
        return value

    def __set__(self, instance: Any, value: int | Callable[[], int | None] | None) -> None:
        vars(instance)["rank"] = value


class History(NamedTuple):
    """``‖r‖`` and ``‖Âᴴr‖`` after each Krylov iteration, with a column for each right-hand side."""

    residual_norms: Array = np.zeros(0)
    gradient_norms: Array = np.zeros(0)


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The result of a least-squares solve.

    Attributes
    ----------
    x : ndarray
        The minimum-norm least-squares solution, one column per right-hand side.
    error_estimate : float
        Estimate of an upper bound on ``‖x − x*‖ / ‖x*‖`` for the worst column. It may be far too
        large. It is NaN with ``refine=False`` or ``gtol``.
    iterations : int
        Krylov iterations, or on a direct backend the refinement steps after the first answer.
    rank : int or None
        The rank of the updated matrix; None without a factor, a sketch or damping in every
        column. Where plain iteration has made a factor needless, reading this builds one.
    method : str
        What produced ``x``, a fallback included. The text is for people, and may change.
    converged : bool
        False if a monitor stopped the solve, and inside a `ConvergenceError`.
    products : int
        The vectors that the call multiplied by ``A``, checks included. Products with ``Aᴴ`` are
        not counted.
    history : History
        The arrays ``residual_norms`` and ``gradient_norms`` hold ``‖r‖`` and ``‖Âᴴr‖`` after each
        Krylov iteration. They are empty if there was none.

    Examples
    --------
    >>> from woodbury_iter import lstsq
    >>> solution = lstsq([[1, 2], [2, 4]], [5, 10])
    >>> solution.x.round(12), solution.rank, solution.converged
    (array([1., 2.]), 1, True)
    """

    x: Array
    error_estimate: float
    iterations: int
    rank: _OnDemand = _OnDemand()
    method: str = ""
    converged: bool = True
    products: int = 0
    history: History = field(default_factory=History)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "rank": self.rank}

    def __repr__(self) -> str:
        fields = ((name, value) for name, value in vars(self).items() if name != "history")
        shown = (f"{k}={'<on demand>' if callable(v) else repr(v)}" for k, v in fields)
        return f"Solution({', '.join(shown)})"


class ConvergenceError(np.linalg.LinAlgError):
    """The promised accuracy was not reached.

    Parameters
    ----------
    message : str
        The cause, and what to try.
    solution : Solution
        Kept as the attribute ``solution``.

    Attributes
    ----------
    solution : Solution
        The best solution that was reached.

    Examples
    --------
    >>> from woodbury_iter import LSQR, ConvergenceError, lstsq
    >>> solver = LSQR([[1, 0], [1, 2], [0, 3]], preconditioner=None, maxiter=1)
    >>> try:
    ...     lstsq(solver, [1, 1, 1])
    ... except ConvergenceError as error:
    ...     print(error.solution.converged)
    False
    """

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.args[0], self.solution)


class CheckFailed(Exception):
    """Internal: this factor cannot be trusted for this matrix, so try the next method."""


class OutOfIterations(Exception):
    """Internal: ``maxiter`` is used up, which no other method may make good."""


def warn(message: str, category: type[Warning]) -> None:
    """Attribute a warning to the first caller outside this package and SciPy."""
    frame, level = sys._getframe(), 1
    internal = ("woodbury_iter.", "scipy.")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(internal):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
