"""Operators that are linear over the reals only, such as the FFT of a real signal.

Such an operator is a real matrix in which each complex entry of ``x`` or ``b`` takes two
neighbouring places. The package solves that real problem, and converts arguments and results.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support.linalg import Array, adjoint
from .base import Matrix
from .stored import Dense


@dataclass(frozen=True)
class RealForm:
    """How the user's rows (axis 0) and columns (axis 1) map to those of the real matrix.

    ``parts[axis]`` is 2 if vectors along that axis are complex, and 1 if they are real.
    Without ``parts`` the matrix is linear in the usual sense, and nothing is converted.
    """

    parts: tuple[int, int] | None = None

    def shape(self, matrix: Any) -> tuple[int, int]:
        """Return the shape that the user sees."""
        (m, n), (p, q) = matrix.shape, self.parts or (1, 1)
        return m // p, n // q

    def of_unknowns(self, square: bool) -> RealForm:
        """Return the form of a map into the space of the unknowns, and from it if ``square``."""
        return RealForm(self.parts and (self.parts[1], self.parts[1] if square else 1))

    def dtype(self, inner: np.dtype[Any]) -> np.dtype[Any]:
        """Return the type that the user sees."""
        return np.promote_types(inner, np.complex64) if self.parts else inner

    def split(self, X: Array, axis: int) -> Array:
        if not self.parts:
            return X
        if self.parts[axis] == 1:
            return X.real
        return np.stack([X.real, X.imag], axis=1).reshape(2 * len(X), *X.shape[1:])

    def join(self, X: Array, axis: int) -> Array:
        return X[::2] + 1j * X[1::2] if self.parts and self.parts[axis] == 2 else X

    def inward(self, block: Matrix, axis: int) -> Matrix:
        """Convert a block of the user's vectors."""
        if not self.parts:
            return block
        return Dense(self.split(block.dense(), axis), np.finfo(block.dtype).dtype)

    def factors(self, U: Matrix, V: Matrix) -> tuple[Matrix, Matrix]:
        """Convert an update, by ``u vᴴx = u Re(vᴴx) + iu Re((iv)ᴴx)``."""
        if not self.parts:
            return U, V
        U, V = (
            self.inward(Dense(np.hstack([Z.dense(), 1j * Z.dense()]), self.dtype(Z.dtype)), axis)
            for axis, Z in enumerate((U, V))
        )
        used = np.flatnonzero((U.scales != 0) & (V.scales != 0))
        return Dense(U.columns(used), U.dtype), Dense(V.columns(used), V.dtype)

    def damping(self, damp: Array | float | None) -> Array | float | None:
        if self.parts and isinstance(damp, np.ndarray):
            return np.repeat(damp, self.parts[1])
        return damp

    def indices(self, index: Array, axis: int) -> Array:
        """Convert the positions of rows or columns."""
        p = self.parts[axis] if self.parts else 1
        return index if p == 1 else (p * index[:, None] + np.arange(p)).ravel()

    def entries(self, rows: Matrix, axis: int) -> Matrix:
        """Convert whole rows of the matrix, or for axis 1 whole rows of its adjoint."""
        if not self.parts:
            return rows
        V = adjoint(rows.dense())
        multiples = [V, 1j * V] if self.parts[axis] == 2 else [V]
        V = np.stack(multiples, axis=2).reshape(len(V), -1)
        return Dense(self.split(V, 1 - axis).T, np.finfo(rows.dtype).dtype)


NATIVE = RealForm()


def form_of(matrix: Matrix) -> RealForm:
    """Return the form of a matrix as it was wrapped, before any change."""
    return getattr(matrix, "form", NATIVE)
