"""The cost ``½ Σ ρ(fᵢ(x)²)`` of a user's functions, whose every result is checked and copied."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from .._matrices.inputs import as_array, as_matrix, as_number, check_choice
from .._support.caching import cached_property
from .._support.linalg import EPS, Array, double, largest, length, norms
from ._arguments import as_bounds, as_each
from ._differences import SCHEMES, Differences
from ._losses import LOSSES

# The rounding error of the residuals, relative to the size of the terms that they sum.
ROUNDING = 10 * EPS
# How far a start is moved off a bound on which it cannot be evaluated, relatively; as in SciPy.
NUDGE = 1e-10


def scaled(J: Any, rows: Array, columns: Array) -> Any:
    """Return ``diag(rows) J diag(columns)``. A sparse matrix keeps its pattern."""
    if isinstance(J, np.ndarray):
        return rows[:, None] * J * columns
    if sp.issparse(J):
        data = np.repeat(rows, np.diff(J.indptr)) * J.data * columns[J.indices]
        return sp.csr_array((data, J.indices, J.indptr), shape=J.shape)
    return aslinearoperator(sp.diags_array(rows)) @ J @ aslinearoperator(sp.diags_array(columns))


def _as_vector(value: Any, name: str) -> Array:
    vector = np.atleast_1d(as_array(value, name))
    if vector.ndim != 1 or not vector.size:
        raise ValueError(f"{name} must be a number or a vector, but has shape {vector.shape}")
    return vector


def _require_real(value: Any, name: str) -> None:
    if value.dtype.kind == "c":
        raise ValueError(f"{name} must be real; pass real and imaginary parts as separate entries")


@dataclass(eq=False)
class Point:
    """The residuals at ``x``, and on demand their derivatives."""

    objective: Objective
    x: Array
    f: Array
    cost: float  # infinite where a residual is not finite
    slope: Array  # ρ′, so that the gradient is Jᵀ (ρ′ f)
    curvature: Array  # ρ′ + 2 f² ρ″, the second derivative of the cost by each residual
    thorough: bool = False  # whether all steps of differences are calibrated here

    @cached_property
    def J(self) -> Any:
        return self.objective.jacobian(self.x, self.f, self.thorough)

    @cached_property
    def gradient(self) -> Array:
        with np.errstate(all="ignore"):
            return self.J.T @ (self.slope * self.f)

    @property
    def is_finite(self) -> bool:
        """Whether the cost and the Jacobian are finite, which shows in the gradient."""
        return self.cost < np.inf and bool(np.isfinite(self.gradient).all())

    @cached_property
    def column_norms(self) -> Array:
        J = scaled(self.J, np.sqrt(abs(self.slope)), np.ones(len(self.x)))
        return norms(J) if isinstance(J, np.ndarray) else as_matrix(J, "jac").scales

    @cached_property
    def rounding(self) -> float:
        """The rounding error of the cost."""
        residual = length(np.sqrt(abs(self.slope)) * self.f)
        error = ROUNDING * length(self.column_norms * self.x)
        return ROUNDING * abs(self.cost) + error * (residual + error)

    @property
    def active_mask(self) -> Array:
        lower, upper = self.objective.bounds
        return np.where(self.x == lower, -1, np.where(self.x == upper, 1, 0))

    @property
    def free_gradient(self) -> Array:
        """The gradient, without the entries that press an unknown against its bound."""
        lower, upper = self.objective.bounds
        blocked = self.x == np.where(self.gradient > 0, lower, upper)
        return np.where(blocked, 0.0, self.gradient)

    @property
    def optimality(self) -> float:
        return largest(abs(self.free_gradient))


class Objective:
    """Evaluates points, and counts the evaluations. The arguments are `least_squares`'s."""

    def __init__(
        self,
        fun: Callable[..., Any],
        x0: Any,
        jac: Any,
        bounds: Any = (-np.inf, np.inf),
        loss: Any = "linear",
        f_scale: float = 1.0,
        diff_step: Any = None,
        jac_sparsity: Any = None,
        args: Any = (),
        kwargs: Any = None,
        **others: Any,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be callable, not {type(fun).__name__}")
        if not callable(jac):
            check_choice(jac, "jac", tuple(SCHEMES))
        if not callable(loss):
            check_choice(loss, "loss", tuple(LOSSES))
        if not as_number(f_scale, "f_scale"):
            raise ValueError("f_scale must be positive, not 0")
        self.fun, self.jac, self.args, self.kwargs = fun, jac, args, kwargs or {}
        self.loss, self.f_scale = loss if callable(loss) else LOSSES[loss], f_scale

        x0 = _as_vector(x0, "x0")
        _require_real(x0, "x0")
        x, self.bounds = x0.astype(float), as_bounds(bounds, len(x0))
        if not (np.isfinite(x).all() and np.array_equal(x, np.clip(x, *self.bounds))):
            raise ValueError("x0 must be finite and within the bounds")
        self.shape = 0, len(x)  # the number of residuals is not yet known
        f = self.residuals(x := self._defined(x))
        self.shape, self.nfev, self.njev = (len(f), len(x)), 1, 0
        self.jacobian_error = 0.0 if callable(jac) or jac == "cs" else EPS / SCHEMES[jac]
        if not callable(jac):
            steps = None if diff_step is None else as_each(diff_step, "diff_step", len(x))
            if steps is not None and not (np.isfinite(steps) & (steps > 0)).all():
                raise ValueError(f"diff_step must be positive and finite, not {diff_step!r}")
            self.jac = Differences(self, jac, steps, jac_sparsity)
        self.start = self._point(x, f)
        if not self.start.is_finite:
            culprit = "Jacobian is" if self.start.cost < np.inf else "residuals, or their cost, are"
            raise ValueError(f"the {culprit} not finite at x0")

    def _defined(self, x: Array) -> Array:
        """Return the start, or a point just inside if it is on a bound where ``fun`` fails."""
        lower, upper = self.bounds
        inward = 1.0 * (x == lower) - (x == upper)
        if not inward.any() or np.isfinite(self.probe(x)).all():
            return x
        return x + inward * np.minimum(NUDGE * np.maximum(abs(x), 1), (upper - lower) / 2)

    def probe(self, x: Array) -> Array:
        """Return the residuals at a point that the fit can do without, or NaN if there are none.

        Such a point may be far away or on a bound, and a model may refuse it with any exception.
        """
        with suppress(Exception), np.errstate(all="ignore"):
            return self.residuals(x)
        return np.full(self.shape[0] or 1, np.nan)

    def tentative(self, x: Array, ceiling: float) -> Point | None:
        """Return such a point if its cost is below ``ceiling`` and its Jacobian is finite."""
        with suppress(Exception), np.errstate(all="ignore"):
            if (point := self.at(x)).cost < ceiling and point.is_finite:
                return point
        return None

    def reviewed(self, point: Point) -> Point:
        """Return the point with the best Jacobian to be had."""
        return replace(point, thorough=True) if isinstance(self.jac, Differences) else point

    def residuals(self, x: Array) -> Array:
        name = "fun(x)" if self.shape[0] else "fun(x0)"
        f = _as_vector(self.fun(x.copy(), *self.args, **self.kwargs), name)
        if self.shape[0] not in (0, len(f)):
            raise ValueError(f"fun returned {self.shape[0]} residuals at x0, but now {len(f)}")
        if x.dtype.kind != "c":
            _require_real(f, name)
        return f.astype(double(x.dtype))

    def jacobian(self, x: Array, f: Array, thorough: bool) -> Any:
        self.njev += 1
        if isinstance(self.jac, Differences):
            return self.jac(x, f, thorough)
        J = self.jac(x.copy(), *self.args, **self.kwargs)
        is_operator = hasattr(J, "matvec")
        if not sp.issparse(J):
            J = aslinearoperator(J) if is_operator else np.atleast_2d(as_array(J, "jac(x)"))
        if J.shape != self.shape:
            raise ValueError(
                f"jac must return shape {self.shape}, a row for each residual and a column for "
                f"each unknown, but returned shape {J.shape}"
            )
        _require_real(J, "jac(x)")
        if is_operator:
            return J
        return sp.csr_array(J, dtype=float, copy=True) if sp.issparse(J) else J.astype(float)

    def at(self, x: Array) -> Point:
        """Evaluate the point within the bounds that is nearest to ``x``."""
        self.nfev += 1
        x = x.clip(*self.bounds)
        return self._point(x, self.residuals(x))

    def _point(self, x: Array, f: Array) -> Point:
        with np.errstate(all="ignore"):  # a trial point may overflow
            if self.loss is None or not np.isfinite(f).all():
                cost, (slope, curvature) = f @ f / 2, np.ones((2, len(f)))
            else:
                z = (f / self.f_scale) ** 2
                rho = as_array(self.loss(z), "loss(z)")
                if rho.shape != (3, len(f)):
                    raise ValueError(f"loss must return shape {(3, len(f))}, not {rho.shape}")
                cost = self.f_scale**2 * rho[0].sum() / 2
                slope, curvature = rho[1], rho[1] + 2 * z * rho[2]
        return Point(self, x, f, float(cost) if np.isfinite(cost) else np.inf, slope, curvature)
