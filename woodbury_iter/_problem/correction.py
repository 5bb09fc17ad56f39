"""The paper's theorem as explicit factors: ``Â⁺ = A⁺ + F Gᴴ``, of rank 2r.

For full column rank, the paper's formula rearranges to

    Â⁺ − A⁺ = (ÂᴴÂ)⁻¹V · (U − A A⁺U)ᴴ − Â⁺U · (A⁺ᴴV)ᴴ,

in which every block is a checked solve. For full row rank the first term becomes
``(V − Â⁺Â V) · (A⁺ᴴA⁺U)ᴴ``. For a square matrix it vanishes, and Woodbury's formula is left.
"""

import numpy as np

from .._matrices.updated import factors
from .._support.linalg import Array
from .problem import Problem


def correction(problem: Problem) -> tuple[Array, Array]:
    if problem.form.parts:
        raise TypeError("correction() needs a matrix, but A is linear over the reals only")
    if problem.damp is not None:
        raise ValueError("correction() does not apply to an operator with damp")
    if problem.reshaped:
        raise ValueError("correction() needs an unchanged shape; call refactorize() first")
    origin, (m, n) = problem.origin or problem, problem.matrix.shape
    for name, each in ("the factorised matrix", origin), ("the updated matrix", problem):
        if (rank := each.find_rank()) < min(m, n):
            raise np.linalg.LinAlgError(
                f"correction() needs full rank, but {name} has rank {rank} of {min(m, n)}"
            )
    U, V = factors(problem.since, (m, n))
    solved = origin.solve(U)
    if m >= n:
        F, G = problem.gram(V), U - origin.matrix.matmat(solved)
    else:
        F, G = V - problem.solve(problem.matrix.matmat(V)), origin.solve_adjoint(solved)
    F, G = np.hstack([F, -problem.solve(U)]), np.hstack([G, origin.solve_adjoint(V)])
    spare = (0, 0), (0, 2 * problem.rank_since - F.shape[1])
    return np.pad(F.astype(problem.dtype), spare), np.pad(G.astype(problem.dtype), spare)
