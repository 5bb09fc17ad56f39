"""Jacobians by finite differences, with one evaluation for each group of unrelated columns.

No rule can tell a good step from the value of an unknown, which may be zero or hold an offset, and
the function may have fewer digits than its type. So steps are calibrated: the error of a column is
measured by a second step of another length, and the step is changed until that error is small.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from .._matrices.inputs import ENTRY_BYTES, as_array
from .._support.linalg import EPS, TINY, Array, nonzero
from .._support.memory import require

if TYPE_CHECKING:
    from ._objective import Objective

# For each scheme, the relative step that balances truncation and rounding. A complex step has no
# rounding to balance.
SCHEMES = {"2-point": EPS ** (1 / 2), "3-point": EPS ** (1 / 3), "cs": EPS}
# Relative errors of a column: one that ends the search, at two digits short of the best that a
# forward difference can do; and one above which the column is no derivative at all.
ACCURATE, USELESS = 1e-6, 0.3
# The second step, as a share of the first. It is irrational, so that two changes of a few units in
# the last place cannot agree by chance.
SECOND_STEP = (5**0.5 - 1) / 2
# The search changes a step by the first factor at a time, and at most by the second, which spans
# the ratios of units from 1e-15 to 1e15.
RUNG, REACH = 100.0, 1e32
# Arrays the size of a dense Jacobian that a fit holds at once.
COPIES = 4


def column_groups(pattern: sp.csc_array) -> Array:
    """Give each column the first group that has no entry in its rows (Curtis, Powell and Reid)."""
    groups, taken = [], [0] * pattern.shape[0]  # bit k of taken[i]: group k has an entry in row i
    for column in np.split(pattern.indices, pattern.indptr[1:-1]):
        rows, used = column.tolist(), 0
        for row in rows:
            used |= taken[row]
        lowest_free = ~used & (used + 1)
        for row in rows:
            taken[row] |= lowest_free
        groups.append(lowest_free.bit_length() - 1)
    return np.array(groups)


class Differences:
    """The Jacobian of an objective, which is evaluated only within the bounds.

    Its entries are held as a matrix, or as a vector that follows the sparsity pattern.
    """

    def __init__(self, objective: Objective, scheme: str, diff_step: Any, sparsity: Any) -> None:
        self.objective, self.scheme, self.diff_step = objective, scheme, diff_step
        m, n = shape = objective.shape
        # The steps, and the sizes of the unknowns for which they were calibrated.
        self.steps, self.sizes = np.zeros(n), np.full(n, np.nan)
        self.pattern, self.groups = None, np.arange(n)
        if sparsity is None:
            advice = "pass jac_sparsity, or a jac that returns a sparse matrix"
            require(COPIES * ENTRY_BYTES * m * n, f"a dense Jacobian of shape {shape}", advice)
            return
        given = sparsity if sp.issparse(sparsity) else as_array(sparsity, "jac_sparsity")
        if given.shape != shape:
            raise ValueError(f"jac_sparsity must have shape {shape}, not {given.shape}")
        columns = sp.csc_array(given != 0)
        self.pattern, self.groups = columns.tocoo(), column_groups(columns)

    def __call__(self, x: Array, f: Array, thorough: bool) -> Any:
        """Return the Jacobian. A step is calibrated if its unknown has changed much in size.

        If ``thorough``, all are, and a step that has no effect may grow far beyond its unknown.
        """
        sizes = abs(x)
        settled = (sizes <= RUNG * self.sizes) & (self.sizes <= RUNG * sizes) & (not thorough)
        h = np.where(settled, self.steps, np.maximum(SCHEMES[self.scheme] * sizes, self.steps))
        h[h < TINY] = SCHEMES[self.scheme]
        if self.diff_step is not None:
            h = np.where(x + self.diff_step * x != x, self.diff_step * sizes, h)
        values = self._entries(x, f, h, self.objective.residuals)
        if self.diff_step is not None:  # it stands, unless it has no effect
            settled = self._largest(values) > 0
        if not settled.all():
            values, self.steps = self._calibrated(x, f, h, values, ~settled, thorough)
            self.sizes = np.where(settled, self.sizes, sizes)
        if self.pattern is None:
            return values
        return sp.csr_array((values, self.pattern.coords), shape=self.pattern.shape)

    @np.errstate(all="ignore")
    def _calibrated(
        self, x: Array, f: Array, first: Array, values: Array, doubtful: Array, thorough: bool
    ) -> tuple[Array, Array]:
        """Return the best entries and steps, from shorter and then longer steps than the first."""
        steps, effects = first, self._largest(values)
        least = np.fmin(self._errors(x, f, first * doubtful, values), USELESS)
        shortest, longest = first / REACH, np.maximum(abs(x), 1) * (REACH if thorough else 1)
        if thorough:  # the step may have reached some rows, such as a penalty's, and not the others
            zeros = values == 0
            longer = self._entries(
                x, f, RUNG * first * self._largest(1.0 * zeros), self.objective.probe
            )
            is_short = self._largest(longer * zeros) > USELESS * effects
            least[is_short], shortest[is_short] = USELESS, first[is_short]
        for factor in 1 / RUNG, RUNG:
            h, hopeful, found = factor * first, doubtful.copy(), effects
            while True:
                # Steps end where they overflow or have no effect. A central one can also have none
                # by leaping over a peak.
                hopeful &= (
                    found < np.inf if factor > 1 else (found != 0) | (self.scheme == "3-point")
                )
                hopeful &= (least > ACCURATE) & (shortest < h) & (h <= longest)
                if not hopeful.any():
                    break
                trial = self._entries(x, f, h * hopeful, self.objective.probe)
                errors, found = self._errors(x, f, h * hopeful, trial), self._largest(trial)
                better = errors < least
                values = np.where(self._by_column(better), trial, values)
                steps, least = np.where(better, h, steps), np.where(better, errors, least)
                hopeful, h = hopeful & (better | (least == USELESS)), factor * h
        return values, steps

    def _errors(self, x: Array, f: Array, h: Array, values: Array) -> Array:
        """Estimate the relative error of each column. That of a zero column is not finite."""
        effects = self._largest(values)
        others = self._entries(x, f, SECOND_STEP * h * (effects > 0), self.objective.probe)
        rounding = EPS * abs(f[:, None] if self.pattern is None else f[self.pattern.row])
        errors = abs(values - others) + rounding / self._by_column(h) * (self.scheme != "cs")
        return self._largest(errors) / effects

    def _entries(self, x: Array, f: Array, h: Array, fun: Any) -> Array:
        """Return the entries for the steps ``h``. A step of zero costs no evaluation."""
        h = np.copysign(h, x)
        if self.scheme == "cs":
            return self._quotients(x, np.zeros_like(f), x + 1j * h, fun).real
        if self.scheme == "2-point":
            return self._quotients(x, f, self._inside(x, h), fun)
        # Two quotients, extrapolated to a step of zero: central, or one-sided near a bound.
        central = (self._inside(x, h) == x + h) & (self._inside(x, -h) == x - h)
        far = np.where(central, x - h, self._inside(x, 2 * h))
        near = np.where(central, x + h, (x + far) / 2)
        share = self._by_column((far - x) / nonzero(far - near))
        from_near, from_far = self._quotients(x, f, near, fun), self._quotients(x, f, far, fun)
        return share * from_near + (1 - share) * from_far

    def _inside(self, x: Array, h: Array) -> Array:
        """Return ``x + h`` or else ``x − h``, but go at most half of the way to a bound."""
        lower, upper = self.objective.bounds
        lower, upper = (x + lower) / 2, (x + upper) / 2
        ahead, behind = (x + h).clip(lower, upper), (x - h).clip(lower, upper)
        return np.where((ahead == x + h) | (abs(ahead - x) >= abs(behind - x)), ahead, behind)

    def _quotients(self, x: Array, f: Array, moved: Array, fun: Any) -> Array:
        shape = self.objective.shape if self.pattern is None else self.pattern.nnz
        changes = np.zeros(shape, moved.dtype, order="F")
        for k in sorted(set(self.groups[moved != x].tolist())):
            change = fun(np.where(self.groups == k, moved, x)) - f
            if self.pattern is None:
                changes[:, k] = change
            else:
                entries = self._by_column(self.groups == k)
                changes[entries] = change[self.pattern.row[entries]]
        return changes / self._by_column(nonzero(moved - x))

    def _by_column(self, values: Array) -> Array:
        """Spread one value for each column over the entries."""
        return values if self.pattern is None else values[self.pattern.col]

    def _largest(self, values: Array) -> Array:
        """Return the largest magnitude among the entries of each column."""
        if self.pattern is None:
            return abs(values).max(axis=0)
        largest = np.zeros(len(self.groups))
        np.maximum.at(largest, self.pattern.col, abs(values))
        return largest
