"""Users' LinearOperators, known only by their products."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._linalg import Array, by_parts, double, inner, nonzero, norms, probes
from .base import Matrix, Rows
from .stored import View

# The two sides of the adjoint test may differ by this power of the roundoff. That passes
# operators with inner solves of modest accuracy, and no wrong formula.
ADJOINT_TEST_POWER = 0.5


def apply_by_columns(function: Callable[[Array], Any], X: Array, dtype: np.dtype[Any]) -> Array:
    """Apply a user's function to fresh 1-D vectors of its own type, and return doubles.

    Users' functions often mishandle ``(n, 1)`` input, drop imaginary parts or write to
    their argument. Unit vectors keep single precision in range.
    """

    def apply(Z: Array) -> Array:
        size = nonzero(norms(Z))
        results = [
            np.asarray(function((z / s).astype(dtype, copy=False))).reshape(-1) * s
            for z, s in zip(Z.T, size, strict=True)
        ]
        Y = np.stack(results, axis=1)
        if Y.dtype.kind == "c" and dtype.kind != "c":
            raise TypeError(f"an operator of dtype {dtype} returned complex values; fix its dtype")
        return Y.astype(double(dtype), copy=False)

    return apply(X) if dtype.kind == "c" else by_parts(apply, X)


class Operator(Matrix):
    """A matrix given by ``matvec`` and ``rmatvec``."""

    explicit = False

    def __init__(self, operator: Any, dtype: np.dtype[Any], flipped: bool = False) -> None:
        self.operator, self.dtype, self.flipped = operator, dtype, flipped
        m, n = map(int, operator.shape)
        self.shape = (n, m) if flipped else (m, n)
        self.roundoff = float(np.finfo(dtype).eps)

    def _apply(self, X: Array, backward: bool) -> Array:
        if X.shape[1] == 0:
            return np.zeros((self.shape[backward], 0))
        function = self.operator.rmatvec if backward != self.flipped else self.operator.matvec
        return apply_by_columns(function, X, self.dtype)

    def matmat(self, X: Array) -> Array:
        return self._apply(X, backward=False)

    def rmatmat(self, Y: Array) -> Array:
        return self._apply(Y, backward=True)

    def adjoint(self) -> Operator:
        return Operator(self.operator, self.dtype, not self.flipped)

    def select(self, axis: int, L: sp.csr_array) -> Matrix:
        return View(self).select(axis, L)

    def rows(self, index: Rows) -> Matrix:
        return View(self).rows(index)

    def check(self, name: str) -> None:
        """Test ``yᴴ(A x) = (Aᴴ y)ᴴ x`` for one random pair, and that both are finite."""
        m, n = self.shape
        unit = np.array([[1], [1j]]) if self.dtype.kind == "c" else np.ones((2, 1))
        x, y = probes(n, 2, seed=1) @ unit, probes(m, 2, seed=2) @ unit
        Ax = self.matmat(x)
        try:
            Ahy = self.rmatmat(y)
        except (NotImplementedError, AttributeError) as error:
            raise TypeError(
                f"{name} has no rmatvec; least squares needs products with the adjoint too"
            ) from error
        if not (np.isfinite(Ax).all() and np.isfinite(Ahy).all()):
            raise ValueError(f"{name} returned NaN or infinity for a finite vector")
        # Each side is a Gaussian variable with this spread.
        spread = norms(Ax) + norms(Ahy)
        if abs(inner(y, Ax) - inner(Ahy, x)) > self.roundoff**ADJOINT_TEST_POWER * spread:
            raise ValueError(
                f"{name}.rmatvec is not the adjoint of {name}.matvec; it must apply the "
                "conjugate transpose (is a conjugate missing, or its dtype too precise?)"
            )
