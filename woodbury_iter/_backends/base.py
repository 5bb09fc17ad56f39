"""The `AtASolver` protocol, and what the built-in backends share."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, Protocol, runtime_checkable

import numpy as np

from .._solve.given import adopted, gram_solve
from .._solve.problem import Built, NoMethod, Problem
from .._support.linalg import Array
from .._support.results import logger


@runtime_checkable
class AtASolver(Protocol):
    """Any object with a matrix or operator ``A`` and a way to apply ``(AᴴA)⁺``.

    Examples
    --------
    >>> import numpy as np
    >>> from woodbury_iter import AtASolver, lstsq
    >>> class Diagonal:
    ...     A = np.diag([1.0, 2.0])
    ...     def solve_gram(self, C):
    ...         return np.diag([1.0, 0.25]) @ C
    >>> isinstance(Diagonal(), AtASolver)
    True
    >>> lstsq(Diagonal(), [1, 6]).x.round(12)
    array([1., 3.])
    """

    @property
    def A(self) -> Any:
        """The m×n matrix or LinearOperator.

        Examples
        --------
        >>> import numpy as np
        >>> from woodbury_iter import factorize
        >>> A = np.eye(3, 2)
        >>> factorize(A).A is A
        True
        """

    def solve_gram(self, C: Any) -> Array:
        """Apply ``(AᴴA)⁺`` to ``C``. For the least-squares solution, use `lstsq`.

        Parameters
        ----------
        C : (n,) or (n, k) array_like
            A vector with one entry for each column of ``A``, or k of them.

        Returns
        -------
        ndarray
            ``(AᴴA)⁺ C``, in the shape of ``C``.

        Examples
        --------
        >>> from woodbury_iter import factorize, lstsq
        >>> solver = factorize([[2, 0], [0, 1]])
        >>> solver.solve_gram([4, 3]).round(12)
        array([1., 3.])
        >>> lstsq(solver, [4, 3]).x.round(12)
        array([2., 3.])
        """


class Solver:
    """A built-in `AtASolver`: the user's ``A``, and its problem under one plan."""

    def _start(self, A: Any, problem: Problem) -> None:
        """Build the first factor."""
        self._A, self._problem, causes = A, problem, list[str]()
        self._notes, self._rank = list(problem.plan.notes), None if all(problem.shape) else 0

        def describe(built: Built) -> None:
            self._rank = built.factor.rank
            if built.method.is_fallback:
                self._notes.append(
                    f"another method stands in, because {(causes or ['none applies'])[0]}"
                )
            if not built.factor.name.startswith(problem.plan.name) or not built.method.is_direct:
                self._notes.insert(0, built.factor.name)

        with suppress(NoMethod):
            if all(problem.shape):
                problem.walk(describe, causes=causes)
        logger.info("built %r", self)

    @property
    def A(self) -> Any:
        """The object that was given. Solves use a copy of it, so it may change.

        Examples
        --------
        >>> import numpy as np
        >>> from woodbury_iter import factorize
        >>> A = np.eye(3, 2)
        >>> factorize(A).A is A
        True
        """
        return self._A

    def solve_gram(self, C: Any) -> Array:
        """Apply ``(AᴴA)⁺`` to ``C``. For the least-squares solution, use `lstsq`.

        Parameters
        ----------
        C : (n,) or (n, k) array_like
            A vector with one entry for each column of ``A``, or k of them.

        Returns
        -------
        ndarray
            ``(AᴴA)⁺ C``, in the shape of ``C``, accurate to O(ε κ²).

        Examples
        --------
        >>> from woodbury_iter import factorize, lstsq
        >>> solver = factorize([[2, 0], [0, 1]])
        >>> solver.solve_gram([4, 3]).round(12)
        array([1., 3.])
        >>> lstsq(solver, [4, 3]).x.round(12)
        array([2., 3.])
        """
        return gram_solve(self._problem, C)

    def __repr__(self) -> str:
        (m, n), rank = self._problem.shape, self._rank
        facts = f"{m}x{n} {self._problem.dtype}" + ("" if rank is None else f", rank {rank}")
        return f"<{type(self).__name__}: {'; '.join([facts, *self._notes])}>"


def problem_of(base: Any) -> Problem | None:
    """Return the problem of a backend or a `PseudoinverseUpdate`, and None for a bare matrix."""
    if isinstance(problem := getattr(base, "_problem", None), Problem):
        return problem
    if isinstance(base, np.ndarray) or not hasattr(base, "A"):
        return None
    if isinstance(base, AtASolver):
        return adopted(base)
    if callable(getattr(base, "solve", None)) and not hasattr(base, "matvec"):
        raise TypeError(
            f"{type(base).__name__} has a method solve, but a backend applies pinv(A.H @ A) by "
            "solve_gram; rename it"
        )
    return None
