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
from .quantities import GRAM, apply, find_rank
from .solve import ADJOINT, FORWARD


def correction(problem: Problem) -> tuple[Array, Array]:
    if problem.plan.form.parts:
        raise TypeError("correction() needs a matrix, but A is linear over the reals only")
    if problem.damp is not None:
        raise ValueError("correction() does not apply to an operator with damp")
    if problem.is_reshaped:
        raise ValueError("correction() needs an unchanged shape; call refactorize() first")
    origin, (m, n) = problem.origin or problem, problem.matrix.shape
    for name, each in ("the factorised matrix", origin), ("the updated matrix", problem):
        if (rank := find_rank(each)) < min(m, n):
            raise np.linalg.LinAlgError(
                f"correction() needs full rank, but {name} has rank {rank} of {min(m, n)}"
            )
    U, V = factors(problem.since.terms if problem.since else (), (m, n))
    solved = apply(origin, FORWARD, U)
    if m >= n:
        F, G = apply(problem, GRAM, V), U - origin.matrix.matmat(solved)
    else:
        F, G = V - apply(problem, FORWARD, problem.matrix.matmat(V)), apply(origin, ADJOINT, solved)
    F, G = np.hstack([F, -apply(problem, FORWARD, U)]), np.hstack([G, apply(origin, ADJOINT, V)])
    spare = (0, 0), (0, 2 * (problem.since.rank if problem.since else 0) - F.shape[1])
    return np.pad(F.astype(problem.dtype), spare), np.pad(G.astype(problem.dtype), spare)
