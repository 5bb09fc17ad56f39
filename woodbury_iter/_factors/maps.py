"""Linear maps that are known by their products, and products of such maps."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial, reduce
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._support.caching import Snapshot, cached_property
from .._support.linalg import Array, Map


class Core(Protocol):
    """A linear map on blocks, with its adjoint. Every `Matrix` is one."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def matmat(self) -> Map: ...

    @property
    def rmatmat(self) -> Map: ...


class Stored(Snapshot):
    """A dense or sparse core."""

    def __init__(self, entries: Any) -> None:
        self.entries = entries
        self.shape: tuple[int, int] = entries.shape

    def matmat(self, Y: Array) -> Array:
        if len(Y) == 1 and isinstance(self.entries, np.ndarray):
            return self.entries * Y  # matmul takes a slow path for an inner dimension of 1
        return self.entries @ Y

    def rmatmat(self, X: Array) -> Array:
        return (self._transposed @ X.conj()).conj()

    @cached_property
    def _transposed(self) -> Any:
        return self.entries.T


class Mapped(NamedTuple):
    """A core given by its two products."""

    shape: tuple[int, int]
    matmat: Map
    rmatmat: Map


class Product:
    """The product of some cores, from left to right."""

    def __init__(self, *cores: Core) -> None:
        self.cores, self.shape = cores, (cores[0].shape[0], cores[-1].shape[1])

    def matmat(self, Y: Array) -> Array:
        return reduce(lambda Y, core: core.matmat(Y), reversed(self.cores), Y)

    def rmatmat(self, X: Array) -> Array:
        return reduce(lambda X, core: core.rmatmat(X), self.cores, X)


@dataclass(frozen=True)
class Outer:
    """``F Fᴴ``."""

    F: Core

    def __call__(self, C: Array) -> Array:
        return self.F.matmat(self.F.rmatmat(C))


def hermitian(n: int, function: Map) -> Mapped:
    return Mapped((n, n), function, function)


def transposed(core: Core) -> Mapped:
    """Return the conjugate transpose."""
    return Mapped(core.shape[::-1], core.rmatmat, core.matmat)


def _divided(d: Array, X: Array) -> Array:
    return X / d


def over(d: Array) -> Mapped:
    """Return the inverse of the diagonal matrix with the entries ``d``."""
    d = d.reshape(-1, 1)
    return Mapped((len(d), len(d)), partial(_divided, d), partial(_divided, d.conj()))


def permutation(order: Array) -> Mapped:
    """Return the matrix that puts rows in this order."""
    return Mapped((len(order), len(order)), itemgetter(order), itemgetter(np.argsort(order)))
