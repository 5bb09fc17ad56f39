"""The two products that an update's time goes into, each in the form that BLAS runs faster.

OpenBLAS's AVX-512 kernels are up to twice as fast on ``Wᵀ A`` as on ``Aᵀ W`` for a thin ``W``,
and on a general product as on a symmetric one. Its AVX2 kernels lean the other way. Timing
both would make the rounding differ from run to run, so the choice goes by the processor.
"""

import os

import numpy as np

from .._support.linalg import Array, adjoint


def _uses_avx512() -> bool:
    forced = os.environ.get("OPENBLAS_CORETYPE", "").lower()
    if forced:
        return forced in ("skylakex", "cooperlake", "sapphirerapids")
    found = np.show_config("dicts").get("SIMD Extensions", {}).get("found", [])
    return not {"AVX512_SKX", "X86_V4"}.isdisjoint(found)


AVX512 = _uses_avx512()
# Its AVX-512 kernels multiply small matrices in place, without packing them first.
TILE_HEIGHT, TILE_WIDTH, TILED_WIDTHS = 500, 16, range(8, 65)
# Up to this width, symmetry saves less than a second tile costs.
ONE_TILE = 25


def thin_product(A: Array, W: Array) -> Array:
    """Return ``A W`` for a thin ``W``."""
    return (W.T @ A.T).T if AVX512 else A @ W


def gram(W: Array) -> Array:
    """Return ``WᴴW``. The AVX-512 form sums small tiles of its lower triangle."""
    m, k = W.shape
    if not (AVX512 and W.dtype.kind == "f" and m >= TILE_HEIGHT and k in TILED_WIDTHS):
        return adjoint(W) @ W
    left, width = m % TILE_HEIGHT, k if k <= ONE_TILE else TILE_WIDTH
    G, runs = W[:left].T @ W[:left], W[left:].reshape(-1, TILE_HEIGHT, k)
    for j in range(0, k - 1, width):
        tile = slice(j, min(j + width, k - 1))  # operands that differ keep NumPy from syrk
        G[j:, tile] += (runs[:, :, j:].mT @ runs[:, :, tile]).sum(axis=0)
    G[-1, -1] += np.vecdot(runs[:, :, -1], runs[:, :, -1]).sum()
    return np.where(np.tri(k, dtype=bool), G, G.T)


def side_by_side(parts: list[Array]) -> Array:
    """Join thin blocks, and add a zero column if that makes their product faster.

    Kernels take four columns at a time, and three left over cost them two more rounds.
    """
    spare = sum(part.shape[1] for part in parts) % 4 == 3
    return np.concatenate([*parts, np.zeros((len(parts[0]), int(spare)))], axis=1)
