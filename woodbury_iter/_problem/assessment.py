"""A closer look at an answer, if huge columns may hide an error or its estimate allows no digit."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._matrices.base import Matrix, selector
from .._methods import componentwise
from .._methods.componentwise import CONFIRMED
from .._methods.pseudoinverse import Answer, Goal, Pseudoinverse
from .._support.linalg import TINY, Array, fill_zeros, largest, norms, probes
from .._support.results import CheckFailed
from .fallbacks import Fallbacks

# A gradient at x = 0 within this many roundoffs, in each column, makes 0 a right answer. So does
# one within √ε if x is small too, as where b is itself a computed residual.
ZERO_GRADIENT = 32


def relative_to_truth(error: float) -> float:
    """An error of half the computed ``x`` may be as large as the true one."""
    return error / max(1 - error, 0.5)


def _has_digit(answer: Answer) -> bool:
    return relative_to_truth(answer.error) < 1


class Assessment(NamedTuple):
    """Judges the answers that ``inverse`` gives for the matrix of ``fallbacks``, or its adjoint."""

    fallbacks: Fallbacks
    inverse: Pseudoinverse
    is_adjoint: bool

    @property
    def _rows(self) -> int:
        """How many rows of an answer the user sees. An adjoint's rows of damping are left out."""
        return self.fallbacks.plain.shape[not self.is_adjoint]

    def of(self, B: Matrix, answer: Answer, rtol: float) -> tuple[Answer, bool]:
        """Return the answer, improved if need be, and whether to warn that it has no digit."""
        answer = self._improved(B, self._as_seen(answer), rtol)
        if _has_digit(answer):
            return answer, False
        live = self._live_columns(B, answer.X)
        if len(live) == 0:
            return answer, False
        if len(live) == B.shape[1]:
            is_right = self._is_confirmed(B, answer.X)
            return answer._replace(error=CONFIRMED if is_right else answer.error), not is_right
        rest = B.select(1, selector(live, B.shape[1]))
        is_right = self._has_digit_alone(rest) or self._is_confirmed(rest, answer.X[:, live])
        return answer, not is_right

    def _has_digit_alone(self, B: Matrix) -> bool:
        """A block has one estimate, so some of its columns need a solve to get their own."""
        solve = self.inverse.solve_adjoint if self.is_adjoint else self.inverse.solve
        with suppress(CheckFailed):
            return _has_digit(self._improved(B, self._as_seen(solve(B, Goal())), 0.0))
        return False

    def _as_seen(self, answer: Answer) -> Answer:
        if len(answer.X) == self._rows or not answer.error:
            return answer
        with np.errstate(over="ignore"):
            share = largest(norms(answer.X) / np.maximum(norms(answer.X[: self._rows]), TINY))
        return answer._replace(error=answer.error * share)

    def _improved(self, B: Matrix, answer: Answer, rtol: float) -> Answer:
        """Refine componentwise. An iteration that does not scale the columns gives way instead."""
        inverse, matrix = self.inverse, self.fallbacks.matrix
        if inverse.rank is not None and answer.error <= max(rtol, inverse.settings.default_rtol):
            return answer
        if inverse.is_componentwise:
            return answer
        imbalance = 1.0 if self.is_adjoint else componentwise.imbalance(matrix, answer.X)
        in_doubt = not _has_digit(answer) and len(self._live_columns(B, answer.X)) > 0
        if not inverse.uses_scales:
            prefers_qr = in_doubt or not componentwise.suits_iteration(matrix, inverse.settings.eps)
            if (prefers_qr and self.fallbacks.has_qr) or imbalance > componentwise.UNCHECKABLE:
                raise CheckFailed(componentwise.UNSEEN)
        deficient = inverse.rank is not None and inverse.rank < min(matrix.shape)
        can_refine = not (deficient or self.is_adjoint)
        if imbalance > componentwise.BAD_SCALING or (in_doubt and can_refine):
            return componentwise.improve(matrix, inverse, B.dense(), answer)
        return answer

    def _is_confirmed(self, B: Matrix, X: Array) -> bool:
        if self.inverse.is_componentwise or not (measurement := self.fallbacks.measurement):
            return False
        return measurement.confirms(B.dense(), X, self.is_adjoint, self._rows)

    def _live_columns(self, B: Matrix, X: Array) -> Array:
        """Return the columns whose solution is not zero to rounding."""
        A = self.fallbacks.plain if self.is_adjoint else self.fallbacks.matrix
        b, d = B.dense(), fill_zeros(A.scales)[:, None]
        x, rhs = (X[: self._rows], b / d) if self.is_adjoint else (d * X, b)

        def gradient(b: Array) -> Array:
            return norms(A.matmat(b) if self.is_adjoint else A.rmatmat(b) / d)

        # What the gradient at x = 0 would be if its terms did not cancel.
        terms = np.maximum(*(gradient(b * probes(len(b), 1, seed)) for seed in (7, 8)))
        eps = max(self.inverse.settings.eps, A.roundoff)
        is_small = norms(x) <= norms(rhs)
        level = np.where(is_small, eps**0.5, ZERO_GRADIENT * eps * A.scaled_norm_bound)
        return np.flatnonzero(gradient(b) > level * terms)
