"""The paper's theorem as explicit factors: ``Â⁺ = A⁺ + F Gᴴ``, of rank 2r.

For full column rank, the paper's formula rearranges to

    Â⁺ − A⁺ = (ÂᴴÂ)⁻¹V · (U − A A⁺U)ᴴ − Â⁺U · (A⁺ᴴV)ᴴ,

in which every block is a checked solve. For full row rank the first term becomes
``(V − Â⁺Â V) · (A⁺ᴴA⁺U)ᴴ``. For a square matrix it vanishes, and Woodbury's formula is left.
"""

import numpy as np

from ._linalg import Array
from ._matrices.updated import factors
from ._solving import apply, backward, forward, gram, rank_of
from ._state import State


def correction(state: State) -> tuple[Array, Array]:
    if state.form.parts:
        raise TypeError("correction() needs a matrix, but A is linear over the reals only")
    if state.reshaped:
        raise ValueError("correction() needs an unchanged shape; call refactorize() first")
    origin, (m, n) = state.origin or state, state.matrix.shape
    for name, each in ("the factorised matrix", origin), ("the updated matrix", state):
        if (rank := rank_of(each)) < min(m, n):
            raise np.linalg.LinAlgError(
                f"correction() needs full rank, but {name} has rank {rank} of {min(m, n)}"
            )
    U, V = factors(state.since, (m, n))
    solved = apply(origin, forward, U)
    if m >= n:
        F, G = apply(state, gram, V), U - origin.matrix.matmat(solved)
    else:
        F, G = V - apply(state, forward, state.matrix.matmat(V)), apply(origin, backward, solved)
    F, G = np.hstack([F, -apply(state, forward, U)]), np.hstack([G, apply(origin, backward, V)])
    return F.astype(state.dtype), G.astype(state.dtype)
