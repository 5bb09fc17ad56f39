"""The problem ``min ‖A x − b‖`` with ``lower ≤ x ≤ upper`` and ``C x = d``, and its optimality.

With multipliers ``y``, a feasible ``x`` is optimal if the gradient ``Aᴴ(A x − b) + Cᴴy`` vanishes
on the free unknowns, is non-negative at lower bounds, and is non-positive at upper bounds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from .._matrices.base import Matrix
from .._matrices.stored import Sparse
from .._support.caching import cached_property
from .._support.linalg import EPS, Array, adjoint, fill_zeros, largest, nonzero, norms

# The default relative error of the optimality conditions, in roundoffs of a product with A.
ROUNDOFFS = 100


def row_scale_range(A: Matrix, C: sp.csr_array) -> tuple[Array, Array]:
    """Return the sizes of the rows of ``C`` beside the largest and the least columns of ``A``."""
    units = fill_zeros(A.scales)
    least = nonzero(abs(C).power(2).sum(axis=1)) / nonzero(abs(C) @ units)
    return least, np.maximum(least, abs(C) @ (1 / units))


@dataclass(frozen=True, eq=False)
class Constrained:
    """Checked data. ``A`` includes any rows of damping, and ``C`` may have no rows."""

    A: Matrix
    b: Array
    lower: Array
    upper: Array
    C: sp.csr_array
    d: Array
    tol: float
    row_scales: Array  # the size of each equality, relative to that of the residual

    @cached_property
    def scaled_rows(self) -> sp.csr_array:
        """``C`` in the units of ``A``."""
        return sp.csr_array(self.C.multiply(1 / self.row_scales[:, None]))

    @cached_property
    def scales(self) -> Array:
        """The column norms of ``A`` and those rows, which give each unknown the units of ``b``."""
        return fill_zeros(np.hypot(self.A.scales, Sparse(self.scaled_rows).scales))

    @property
    def origin(self) -> Point:
        """The point of least norm within the bounds."""
        x = self.clip(np.zeros(len(self.lower), self.b.dtype))
        return Point(self, x, np.zeros(len(self.d), self.b.dtype))

    def divided(self, unit: float) -> Constrained:
        """Return the problem for ``x / unit``."""
        with np.errstate(over="ignore"):  # such a bound is as good as none
            lower, upper = self.lower / unit, self.upper / unit
        return replace(self, b=self.b / unit, lower=lower, upper=upper, d=self.d / unit)

    def without_bounds(self) -> Constrained:
        infinite = np.full(len(self.lower), np.inf)
        return replace(self, lower=-infinite, upper=infinite)

    def clip(self, x: Array) -> Array:
        return x if x.dtype.kind == "c" else np.clip(x, self.lower, self.upper)


@dataclass(frozen=True, eq=False)
class Point:
    """Unknowns and multipliers, with how far they are from optimal for the true matrix."""

    problem: Constrained
    x: Array
    y: Array

    @cached_property
    def residual(self) -> Array:
        return self.problem.A.matmat(self.x[:, None])[:, 0] - self.problem.b

    @cached_property
    def gradient(self) -> Array:
        problem = self.problem
        return problem.A.rmatmat(self.residual[:, None])[:, 0] + adjoint(problem.C) @ self.y

    @cached_property
    def size(self) -> float:
        """The size of the terms of the residual before they cancel."""
        problem = self.problem
        return max(norms(problem.b[:, None])[0], largest(problem.scales * abs(self.x)))

    @cached_property
    def gradient_sizes(self) -> Array:
        """The same for each entry of the gradient."""
        problem = self.problem
        return nonzero(problem.scales * self.size + abs(problem.C).T @ abs(self.y))

    @cached_property
    def violations(self) -> Array:
        """The size of each entry of the gradient that no bound accounts for."""
        held_below = (self.x == self.problem.lower) & (self.gradient.real > 0)
        held_above = (self.x == self.problem.upper) & (self.gradient.real < 0)
        return np.where(held_below | held_above, 0, abs(self.gradient))

    @property
    def pulled(self) -> Array:
        """Where that is more than rounding, so that an active unknown should become free."""
        return self.violations > EPS * self.gradient_sizes

    @cached_property
    def infeasibility(self) -> float:
        """The largest error of an equality, relative to the size of its terms."""
        problem = self.problem
        sizes = problem.row_scales * self.size + abs(problem.C) @ abs(self.x)
        return largest(abs(problem.C @ self.x - problem.d) / nonzero(sizes))

    @cached_property
    def error(self) -> float:
        """The largest relative error of any optimality condition, for ``x`` within the bounds."""
        return max(largest(self.violations / self.gradient_sizes), self.infeasibility)

    @property
    def undecided(self) -> Array:
        """Where an unknown is at a bound, with a gradient too near rounding to show its sign."""
        problem = self.problem
        is_small = abs(self.gradient) <= problem.tol * self.gradient_sizes
        return is_small & (self.active_mask != 0) & (problem.lower < problem.upper)

    @property
    def active_mask(self) -> Array:
        """−1 at a lower bound and 1 at an upper. At equal bounds, the gradient decides."""
        at_lower, at_upper = self.x == self.problem.lower, self.x == self.problem.upper
        return np.where(at_upper & (~at_lower | (self.gradient.real < 0)), 1, -1 * at_lower)
