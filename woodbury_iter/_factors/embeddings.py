"""Random embeddings. None is stored: each is drawn again from its seed, block by block."""

from __future__ import annotations

from dataclasses import dataclass
from math import sqrt
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from .._matrices.base import Matrix, blocks
from .._matrices.stored import Dense
from .._support.linalg import Array, double

# Entries in a column of a sparse sign embedding; eight are enough even for coherent matrices.
SPARSITY = 8
# Entries in a block of the embedding or of the matrix: 32 MB.
SKETCH_BLOCK = 2**22
# The error falls by √(n / size) an iteration, and the QR costs 2 size n². So a sketch has
# 8n rows while that is cheap and 4n after, and a few more for very small n.
CHEAP_COLUMNS, EXTRA_ROWS = 1000, 16
# Bad sketches are rare; three in a row mean that the size is too small for this matrix.
DRAWS = 3


@dataclass(frozen=True)
class _Identity:
    def apply(self, matrix: Matrix) -> Array:
        return matrix.dense()


@dataclass(frozen=True)
class _Random:
    size: int
    seed: tuple[int, int]
    n: int

    def _by_columns(self, matrix: Matrix) -> Array:
        m, n = matrix.shape
        groups = np.array_split(np.arange(n), min(1 + m * n // SKETCH_BLOCK, n))
        return np.hstack([self._of_dense(matrix.columns(group)) for group in groups])

    def _of_dense(self, X: Array) -> Array:
        return self.apply(Dense(X))

    def _height(self) -> int:
        raise NotImplementedError

    def _draw(self, rng: np.random.Generator, height: int) -> Any:
        """Return the next ``height`` columns of the embedding."""
        raise NotImplementedError

    def apply(self, matrix: Matrix) -> Array:
        if not matrix.explicit:
            return self._by_columns(matrix)
        rng = np.random.default_rng(self.seed)
        total = np.zeros((self.size, matrix.shape[1]), double(matrix.dtype))
        for (block,) in blocks(matrix, height=self._height()):
            total += block.premultiply(self._draw(rng, block.shape[0]))
        return total


class _SparseSign(_Random):
    """In each column, one random sign in each of SPARSITY bands of rows."""

    def _height(self) -> int:
        return max(min(SKETCH_BLOCK // self.n, 2**15), 4 * self.size)

    def _draw(self, rng: np.random.Generator, height: int) -> Any:
        k = min(SPARSITY, self.size)
        edges = np.arange(k + 1) * self.size // k
        # One draw gives both the row and, in its lowest bit, the sign.
        draws = (rng.random((height, k)) * (2 * np.diff(edges))).astype(np.int32)
        signs, rows = ((draws & 1) * 2 - 1) / sqrt(k), edges[:-1] + (draws >> 1)
        parts = signs.ravel(), rows.ravel(), np.arange(height + 1) * k
        return sp.csc_array(parts, shape=(self.size, height))


class _Gaussian(_Random):
    def _height(self) -> int:
        return max(SKETCH_BLOCK // self.size, 1)

    def _draw(self, rng: np.random.Generator, height: int) -> Any:
        return rng.normal(scale=1 / sqrt(self.size), size=(height, self.size)).T


class _Cosine(_Random):
    """Random signs, a DCT and row sampling. Shuffling first spreads adjacent heavy rows."""

    def apply(self, matrix: Matrix) -> Array:
        return self._by_columns(matrix)

    def _of_dense(self, X: Array) -> Array:
        from scipy.fft import dct, next_fast_len

        rng, m = np.random.default_rng(self.seed), len(X)
        length = next_fast_len(m, real=True)
        mixed = np.zeros((X.shape[1], length), X.dtype)
        mixed[:, rng.permutation(length)[:m]] = X.T * rng.choice([-1.0, 1.0], m)
        sample = rng.choice(length, self.size, replace=False)
        return dct(mixed, norm="ortho", overwrite_x=True)[:, sample].T * sqrt(length / self.size)


KINDS = {"sparse": _SparseSign, "dct": _Cosine, "gaussian": _Gaussian}


class Embedding(Protocol):
    """A random matrix ``S`` that is the same each time it is applied."""

    def apply(self, matrix: Matrix) -> Array:
        """Return ``S`` times the matrix."""


@dataclass(frozen=True)
class OfTop:
    """Embeds the first ``m`` rows, and keeps the others as they are."""

    embedding: Embedding
    m: int

    def apply(self, matrix: Matrix) -> Array:
        top, rest = matrix.rows(slice(self.m)), matrix.rows(slice(self.m, None))
        return np.concatenate([self.embedding.apply(top), rest.dense()])


def default_size(kind: str, n: int) -> int:
    return (8 if n <= CHEAP_COLUMNS and kind != "gaussian" else 4) * n + EXTRA_ROWS


def draws(kind: str, size: int, shape: tuple[int, int], seed: int) -> list[Embedding]:
    """Return the embeddings to try in turn. A matrix with no more rows is its own sketch."""
    m, n = shape
    return [KINDS[kind](size, (seed, k), n) for k in range(DRAWS)] if size < m else [_Identity()]
