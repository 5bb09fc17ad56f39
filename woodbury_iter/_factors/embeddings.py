"""Random embeddings. None is stored: each is drawn again from its seed, block by block."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from math import sqrt
from operator import iadd, methodcaller
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from .._matrices.base import Matrix, blocks
from .._matrices.stored import Dense
from .._support.linalg import Array, Map

# Entries in a column of a sparse sign embedding; eight are enough even for coherent matrices.
SPARSITY = 8
# Entries in a block of the embedding or of the matrix: 32 MB.
SKETCH_BLOCK = 2**22
# The error falls by √(n / size) an iteration, and the QR costs 2 size n². So a sketch has
# 8n rows while that is cheap and 4n after, and a few more for very small n.
CHEAP_COLUMNS, EXTRA_ROWS = 1000, 16
# Bad sketches are rare; three in a row mean that the size is too small for this matrix.
DRAWS = 3


# Multiplies a matrix by a random ``S``, which is the same each time.
Embedding: TypeAlias = Callable[[Matrix], Array]
Seed: TypeAlias = tuple[int, int]


def _by_columns(embed: Map, matrix: Matrix) -> Array:
    m, n = matrix.shape
    groups = np.array_split(np.arange(n), min(1 + m * n // SKETCH_BLOCK, n))
    return np.hstack([embed(matrix.columns(group)) for group in groups])


def _by_blocks(draw: Callable[..., Any], height: int, seed: Seed, matrix: Matrix) -> Array:
    """``draw(rng, count)`` returns the next columns of the embedding."""
    if not matrix.explicit:
        return _by_columns(lambda X: _by_blocks(draw, height, seed, Dense(X)), matrix)
    rng, parts = np.random.default_rng(seed), blocks(matrix, height=height)
    return reduce(iadd, (block.premultiply(draw(rng, block.shape[0])) for (block,) in parts))


def _sparse_sign(size: int, seed: Seed, matrix: Matrix) -> Array:
    """In each column, one random sign in each of SPARSITY bands of rows."""
    k = min(SPARSITY, size)
    edges = np.arange(k + 1) * size // k

    def draw(rng: np.random.Generator, count: int) -> Any:
        # One draw gives both the row and, in its lowest bit, the sign.
        draws = (rng.random((count, k)) * (2 * np.diff(edges))).astype(np.int32)
        signs, rows = ((draws & 1) * 2 - 1) / sqrt(k), edges[:-1] + (draws >> 1)
        parts = signs.ravel(), rows.ravel(), np.arange(count + 1) * k
        return sp.csc_array(parts, shape=(size, count))

    height = max(min(SKETCH_BLOCK // matrix.shape[1], 2**15), 4 * size)
    return _by_blocks(draw, height, seed, matrix)


def _gaussian(size: int, seed: Seed, matrix: Matrix) -> Array:
    def draw(rng: np.random.Generator, count: int) -> Array:
        return rng.normal(scale=1 / sqrt(size), size=(count, size)).T

    return _by_blocks(draw, max(SKETCH_BLOCK // size, 1), seed, matrix)


def _cosine(size: int, seed: Seed, matrix: Matrix) -> Array:
    """Random signs, a DCT and row sampling. Shuffling first spreads adjacent heavy rows."""
    from scipy.fft import dct, next_fast_len

    def embed(X: Array) -> Array:
        rng, m = np.random.default_rng(seed), len(X)
        length = next_fast_len(m, real=True)
        mixed = np.zeros((X.shape[1], length), X.dtype)
        mixed[:, rng.permutation(length)[:m]] = X.T * rng.choice([-1.0, 1.0], m)
        sample = rng.choice(length, size, replace=False)
        return dct(mixed, norm="ortho", overwrite_x=True)[:, sample].T * sqrt(length / size)

    return _by_columns(embed, matrix)


KINDS = {"sparse": _sparse_sign, "dct": _cosine, "gaussian": _gaussian}


def of_top(embed: Embedding, m: int, matrix: Matrix) -> Array:
    """Embed the first ``m`` rows, and keep the others as they are."""
    top, rest = matrix.rows(slice(m)), matrix.rows(slice(m, None))
    return np.concatenate([embed(top), rest.dense()])


def default_size(kind: str, n: int) -> int:
    return (8 if n <= CHEAP_COLUMNS and kind != "gaussian" else 4) * n + EXTRA_ROWS


def draws(kind: str, size: int, m: int, seed: int) -> list[Embedding]:
    """Return the embeddings to try in turn. A matrix with no more rows is its own sketch."""
    if size >= m:
        return [methodcaller("dense")]
    return [partial(KINDS[kind], size, (seed, k)) for k in range(DRAWS)]
