"""What a user would write with NumPy and SciPy alone. None of it checks its result."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from .harness import Array

Solve = Callable[[Array], Array]


def symmetric_lu(G: Any) -> SuperLU:
    """Factorise a positive definite matrix, with the settings that make ``splu`` quickest."""
    return splu(sp.csc_array(G), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})


def woodbury(solve: Solve, X: Array, Y: Array) -> Solve:
    """Return the solve with ``G + X Yᵀ``, given that with ``G``."""
    Z = solve(X)
    W = np.linalg.solve(np.eye(X.shape[1]) + Y.T @ Z, Y.T)

    def updated(c: Array) -> Array:
        x = solve(c)
        return x - Z @ (W @ x)

    return updated


def gram_update(AtU: Array, U: Array, V: Array) -> tuple[Array, Array]:
    """Return ``X`` and ``Y`` such that adding ``U Vᵀ`` to ``A`` adds ``X Yᵀ`` to ``AᵀA``."""
    return np.hstack([V, AtU]), np.hstack([AtU + V @ (U.T @ U), V])
