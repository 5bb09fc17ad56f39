"""The two products that an update's time goes into, each in the form that BLAS runs faster.

OpenBLAS's AVX-512 kernels are up to twice as fast on ``Wᵀ A`` as on ``Aᵀ W`` for a thin ``W``,
and on a general product as on a symmetric one. Its AVX2 kernels lean the other way. Timing
both would make the rounding differ from run to run, so the choice goes by the processor.
"""

import os

import numpy as np

from .._linalg import Array, adjoint, inner


def _uses_avx512() -> bool:
    forced = os.environ.get("OPENBLAS_CORETYPE", "").lower()
    if forced:
        return forced in ("skylakex", "cooperlake", "sapphirerapids")
    found = np.show_config("dicts").get("SIMD Extensions", {}).get("found", [])
    return not {"AVX512_SKX", "X86_V4"}.isdisjoint(found)


AVX512 = _uses_avx512()


def thin_product(A: Array, W: Array) -> Array:
    """Return ``A W`` for a thin ``W``."""
    return (W.T @ A.T).T if AVX512 else A @ W


def gram(W: Array) -> Array:
    """Return ``WᴴW``."""
    if not AVX512 or W.shape[1] < 8:
        return adjoint(W) @ W
    G = np.empty((W.shape[1],) * 2, W.dtype)
    G[:, :-1] = adjoint(W) @ W[:, :-1]  # operands that differ keep NumPy from syrk
    G[:-1, -1], G[-1, -1:] = G[-1, :-1].conj(), inner(W[:, -1:], W[:, -1:])
    return G
