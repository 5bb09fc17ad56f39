"""``Aᵀ W`` for a real ``A`` stored by columns, in tiles that are shared out among threads.

OpenBLAS spends half the time of a thin product on packing ``A``. Its AVX-512 kernels for small
matrices do not pack, but they do not use threads either, so the threads have to be ours.
On an ``A`` stored by rows they gain too little to pay for that.
"""

import ctypes
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from .._linalg import Array
from . import blas
from .base import Matrix, T
from .stored import Dense

# A tile's product stays below the 1e6 multiplications up to which OpenBLAS calls it small.
# With fewer columns in W than these, reading A takes all the time and tiles gain nothing.
TILE_COLUMNS, WIDTHS = 48, range(16, 41)
# Rows that a thread takes at a time, and the least matrix that repays starting threads.
SHARE, MIN_ENTRIES = 10 * blas.TILE_HEIGHT, 2**22
# Beyond this many, threads would queue for the interpreter.
MAX_THREADS = 8


def blas_threads() -> int:
    """Return the current thread limit of the OpenBLAS in NumPy's wheels, or 0 for another BLAS."""
    try:
        library = ctypes.CDLL(vars(np.linalg)["_umath_linalg"].__file__)
        return int(library.scipy_openblas_get_num_threads64_())
    except (KeyError, OSError, AttributeError):
        return 0


def threads_for(A: Matrix, *factors: Matrix) -> int:
    """Return the threads on which to multiply ``Aᵀ`` by the factors in tiles, or 0 not to."""
    (m, n), width = A.shape, sum(factor.shape[1] for factor in factors)
    suits = (
        blas.AVX512
        and m * n >= MIN_ENTRIES
        and m >= MAX_THREADS * SHARE
        and width in WIDTHS
        and isinstance(A, Dense)
        and A.by_columns
        and all(matrix.dtype.kind == "f" for matrix in (A, *factors))
    )
    limit = blas_threads() if suits else 0
    # After any product OpenBLAS's idle threads spin, and keep their cores unless outnumbered.
    return limit + (limit > 1) if limit <= MAX_THREADS else 0


def tiled_product(A: Array, W: Array) -> Array:
    """Return ``Aᵀ W``, on the calling thread."""
    (m, n), k, height, width = A.shape, W.shape[1], blas.TILE_HEIGHT, TILE_COLUMNS
    (runs, top), (panels, left) = divmod(m, height), divmod(n, width)
    Wt = np.ascontiguousarray(W[top:]).reshape(runs, height, k).mT
    edge = Wt @ A[top:, :left].reshape(runs, height, left)
    tiles = A[top:, left:].reshape(runs, height, panels, width).swapaxes(1, 2)
    return np.hstack([edge.sum(axis=0), *(Wt[:, None] @ tiles).sum(axis=0)]).T + A[:top].T @ W[:top]


def shared_out(function: Callable[..., T], jobs: Sequence[Any], threads: int) -> list[T]:
    """Return ``function(*job)`` for each job. The calling thread takes its share."""
    results: dict[int, T] = {}
    queue = iter(range(len(jobs)))

    def work() -> None:
        for i in queue:
            results[i] = function(*jobs[i])

    with ThreadPoolExecutor(threads) as pool:
        others = [pool.submit(work) for _ in range(threads - 1)]
        work()
    for other in others:
        other.result()
    return [results[i] for i in range(len(jobs))]
