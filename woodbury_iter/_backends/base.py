"""The `AtASolver` protocol, and what the built-in backends share."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np

from .. import _solving
from .._algebra.rank import NOISE, noise_level
from .._inputs import as_matrix, as_number, floating
from .._linalg import Array
from .._matrices.base import Matrix
from .._matrices.real_form import RealForm
from .._solve.inverse import Settings
from .._state import State
from .._work.base import Method

logger = logging.getLogger("woodbury_iter")


@runtime_checkable
class AtASolver(Protocol):
    """Any object with a matrix or operator ``A`` and a way to apply ``(AᴴA)⁺``."""

    @property
    def A(self) -> Any:
        """The m×n matrix or LinearOperator."""

    def solve(self, C: Any) -> Array:
        """Return ``(AᴴA)⁺ C`` for ``C`` of shape ``(n,)`` or ``(n, k)``."""


@dataclass(frozen=True)
class Given:
    """The user's ``A``, checked and wrapped; ``reason`` is why `factorize` chose a backend."""

    A: Any
    matrix: Matrix
    dtype: np.dtype[Any]
    reason: str = ""
    fits_memory: bool = False  # whether `factorize` has already predicted the factor's size

    @classmethod
    def of(cls, A: Any) -> Given:
        if isinstance(A, Given):
            return A
        matrix = as_matrix(A)
        return cls(A, matrix, floating(A.dtype, "A") if hasattr(A, "_as_matrix") else matrix.dtype)

    @property
    def form(self) -> RealForm:
        return getattr(self.matrix, "form", RealForm())

    def settings(self, rcond: float | None, **options: Any) -> Settings:
        eps = float(np.finfo(self.dtype).eps)
        default = max(NOISE * eps, noise_level(self.matrix))
        rcond = default if rcond is None else as_number(rcond, "rcond", below=1)
        return Settings(eps, rcond, **options)

    def require_entries(self, backend: str) -> None:
        if not self.matrix.explicit:
            raise TypeError(
                f"A is a LinearOperator, but {backend} needs its entries; use LSQR or LSMR"
            )


def gram_solve(state: State, C: Any) -> Array:
    return _solving.solve_given(state, _solving.gram, C, "C", (1, 1)).x


class Backend:
    """A built-in `AtASolver`. All set-up happens on construction."""

    def __init__(self, given: Given, method: Method, *notes: str) -> None:
        method = replace(method, form=given.form)
        self._A, self._state = given.A, State(given.matrix, method, given.dtype)
        self._notes = [note for note in (*notes, given.reason) if note]
        if given.form.parts:
            self._notes.append("linear over the reals only")
        self._rank = self._state.inverse.rank
        if self._state.ladder.fell_back:
            self._notes.append(f"another method stands in, because {self._state.ladder.causes[0]}")
        logger.info("built %r", self)

    @property
    def A(self) -> Any:
        """The matrix as it was given: held by reference, and never written to."""
        return self._A

    def solve(self, C: Any) -> Array:
        """Return ``(AᴴA)⁺ C``, accurate to O(ε κ²), for ``C`` of shape ``(n,)`` or ``(n, k)``."""
        return gram_solve(self._state, C)

    def __repr__(self) -> str:
        (m, n), rank = self._state.shape, self._rank
        facts = f"{m}x{n} {self._state.dtype}" + ("" if rank is None else f", rank {rank}")
        return f"<{type(self).__name__}: {'; '.join([facts, *self._notes])}>"
