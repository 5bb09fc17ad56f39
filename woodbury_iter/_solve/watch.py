"""What a user asks of a solve, and sees while it runs: callbacks, monitors and the history."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._factors.base import Start
from .._matrices.base import Matrix, normal_residual
from .._support.linalg import Array, norms
from .._support.results import History


class Iteration(NamedTuple):
    """What a monitor sees. The norms are numbers, or have one for each right-hand side."""

    iteration: int
    x: Array
    residual_norm: Any
    gradient_norm: Any


class Request(NamedTuple):
    """The options of a call. By default the solve is internal: fully accurate, and silent."""

    rtol: float = 0.0
    is_judged: bool = False  # whether to warn of an answer that cannot be certified
    is_reported: bool = False  # whether the estimate and the history will be read
    is_factored: bool = False  # whether to skip an iteration that only spares a solve the factor
    guess: Array | None = None
    start: Start | None = None
    callback: Callable[[Array], object] | None = None
    monitor: Callable[[Iteration], object] | None = None
    present: Callable[[Array], Array] = np.asarray  # gives a block the user's type and shape


class Stopped(Exception):
    """A monitor's StopIteration, in a form that can pass through generators."""


@dataclass
class Watch:
    """Follows the iterates for ``B``, whose columns were divided by any ``sizes``."""

    system: Matrix
    B: Matrix
    sizes: Array | None
    request: Request
    X: Array  # the latest iterate
    count: int = 0
    norms: list[tuple[Array, Array]] = field(default_factory=list)

    def shown(self, X: Array) -> Array:
        with np.errstate(over="ignore", under="ignore"):
            return self.request.present(X if self.sizes is None else X * self.sizes)

    def _in_users_units(self, values: Array, x: Array) -> Array:
        values = values if self.sizes is None else values * self.sizes
        return values[..., 0] if x.ndim == 1 else values

    def report(self, X: Array) -> None:
        self.X, self.count = X, self.count + 1
        if self.request.callback:
            self.request.callback(self.shown(X).copy())
        if self.request.monitor:
            x, (gradient, left) = self.shown(X).copy(), normal_residual(self.system, X, self.B)
            both = self._in_users_units(np.array([left, norms(gradient)]), x)
            try:
                self.request.monitor(
                    Iteration(self.count, x, *(both.tolist() if x.ndim == 1 else both))
                )
            except StopIteration:
                raise Stopped from None

    def record(self, residual_norms: Array, gradient_norms: Array) -> None:
        self.norms.append((residual_norms, gradient_norms))

    def history(self, x: Array) -> History:
        if not self.norms:
            return History()
        return History(*self._in_users_units(np.swapaxes(self.norms, 0, 1), x))
