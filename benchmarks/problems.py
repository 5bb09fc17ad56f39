"""Real updated problems, their solutions without the library, and the peers that solve them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.typing import NDArray

from tests.helpers.extended import Extended
from woodbury_iter import lstsq

from .harness import Run, data
from .report import Error, Seconds

Array = NDArray[Any]
Solve = Callable[[Array], Array]

# SciPy's solvers are asked for all the accuracy they have, and never run out of iterations.
TOLERANCE, ITERATIONS = 1e-15, 1_000_000
# Makes a singular Gram matrix factorable, where the factor only preconditions.
SHIFT = 1e-9
# Rows split for extended precision at a time.
BLOCK = 256


def error(x: Array, reference: Array) -> Error:
    return Error(np.linalg.norm(x - reference) / np.linalg.norm(reference))


def cholesky(G: Array) -> Solve:
    return partial(la.cho_solve, la.cho_factor(G, check_finite=False), check_finite=False)


def superlu(G: Any) -> Solve:
    options = {"SymmetricMode": True}
    return sla.splu(sp.csc_array(G), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve


def normal_equations(A: Any, b: Array) -> Array:
    """Solve on the shorter side by SuperLU, with two steps of refinement."""
    tall = A.shape[0] >= A.shape[1]
    solve, x = superlu(A.T @ A if tall else A @ A.T), np.zeros(A.shape[1])
    for _ in range(3):
        x += solve(A.T @ (b - A @ x)) if tall else A.T @ solve(b - A @ x)
    return x


def shifted_gram(A: Any) -> sp.csr_array:
    G = A.T @ A
    return sp.csr_array(G + SHIFT * sp.diags_array(G.diagonal()))


def dense(A: Any) -> Array:
    return A.toarray() if sp.issparse(A) else A


def lsmr(A: Any, b: Array, maxiter: int) -> tuple[Array, bool]:
    """Return SciPy's solution at tolerances of 1e-14, and whether the cap stopped it."""
    x, reason, *_ = sla.lsmr(A, b, atol=1e-14, btol=1e-14, conlim=0, maxiter=maxiter)
    return x, reason == 7


def krylov(name: str, A: Any, b: Array) -> tuple[Array, int]:
    """Return the solution and iteration count of SciPy's "lsmr" or "lsqr"."""
    limit = {"maxiter" if name == "lsmr" else "iter_lim": ITERATIONS}
    x, _, iterations, *_ = getattr(sla, name)(
        A, b, atol=TOLERANCE, btol=TOLERANCE, conlim=0, **limit
    )
    return x, iterations


@dataclass(frozen=True)
class Problem:
    """``min ‖b − (A + U Vᵀ) x‖``, of full column rank, with ``A`` dense or sparse."""

    A: Any
    b: Array
    U: Array
    V: Array

    @classmethod
    def around(cls, A: Any, r: int, b: Array | None = None, seed: int = 1) -> "Problem":
        """Draw a Gaussian update, and ``b`` unless given.

        On dense ``A`` the entries are standard, as in the paper. On sparse ``A`` each term
        has the norm of a typical column, so that the update does not drown the matrix.
        """
        (m, n), normal = A.shape, np.random.default_rng(seed).standard_normal
        sizes = sla.norm(A, axis=0) if sp.issparse(A) else np.sqrt([m * n])
        scale = np.median(sizes[sizes > 0]) / np.sqrt(m * n)
        return cls(A, normal(m) if b is None else b, scale * normal((m, r)), normal((n, r)))

    @property
    def arguments(self) -> tuple[Array, Array, Array]:
        """What `woodbury_iter.lstsq` takes after the base."""
        return self.b, self.U, self.V

    def __str__(self) -> str:
        return "{:,}×{:,}, r = {}".format(*self.A.shape, self.U.shape[1])

    def formed(self) -> Array:
        matrix = self.U @ self.V.T
        matrix += dense(self.A)
        return matrix

    def operator(self) -> sla.LinearOperator:
        A, At, U, V = self.A, self.A.T, np.asfortranarray(self.U), np.asfortranarray(self.V)
        return sla.LinearOperator(
            A.shape, lambda x: A @ x + U @ (x @ V), lambda y: At @ y + V @ (y @ U), dtype=float
        )

    def by_qr(self) -> Array:
        Q, R = la.qr(self.formed(), mode="economic", overwrite_a=True, check_finite=False)
        return la.solve_triangular(R, Q.T @ self.b, check_finite=False)

    def by_lstsq(self) -> Array:
        return np.linalg.lstsq(self.formed(), self.b)[0]

    def by_normal_equations(self) -> Array:
        """Solve by dense Cholesky of the whole Gram matrix, without forming ``A + U Vᵀ``."""
        (X, Y), G = self.gram_update(), dense(self.A.T @ self.A)
        G += X @ Y.T
        return cholesky(G)(self.A.T @ self.b + self.V @ (self.b @ self.U))

    def by_paper(self, solve: Solve, x0: Array | None = None) -> Array:
        """Solve by the paper's algorithm, where ``solve`` applies ``(AᵀA)⁻¹``."""
        x0 = solve(self.A.T @ self.b) if x0 is None else x0
        (X, Y), r = self.gram_update(), self.U.shape[1]
        Z = solve(X)
        w = x0 + Z[:, :r] @ (self.b @ self.U)
        return w - Z @ np.linalg.solve(np.eye(2 * r) + Y.T @ Z, Y.T @ w)

    def gram_update(self) -> tuple[Array, Array]:
        """Return ``X`` and ``Y`` such that the update adds ``X Yᵀ`` to the Gram matrix."""
        AtU, V = (self.U.T @ self.A).T, self.V
        return np.hstack([V, AtU]), np.hstack([AtU + V @ (self.U.T @ self.U), V])

    def against_floor(self, run: Run, solver: Any) -> tuple[Seconds, Seconds]:
        """Time ``lstsq``, and one product of ``Aᵀ`` with ``U`` in the faster of its layouts."""
        A, U = self.A, self.U
        ours, *products = run.race(
            lambda: lstsq(solver, *self.arguments), lambda: A.T @ U, lambda: U.T @ A
        )
        return ours, min(products)

    def reference(self, solve: Solve | None = None) -> Array:
        """Solve the normal equations, and refine with residuals in extended precision.

        A dense ``A`` needs ``solve``, which applies ``(AᵀA)⁻¹``. For a sparse one it is an
        optional preconditioner for conjugate gradients.
        """
        if sp.issparse(self.A):
            updated, n = self.operator(), self.A.shape[1]
            M = solve and sla.LinearOperator((n, n), solve, dtype=float)

            def correct(g: Array) -> Array:
                step, failed = sla.cg(updated.T @ updated, g, rtol=1e-8, M=M, maxiter=20_000)
                if failed:
                    raise RuntimeError(f"no reference for {self}: CG did not converge")
                return step

            x = np.zeros(n)
            for _ in range(3):
                x += correct(self._gradient(x, self.A.shape[0]))
            return x
        assert solve is not None
        X, Y = self.gram_update()
        x, Z = self.by_paper(solve), solve(X)
        w = solve(self._gradient(x, BLOCK))
        return x + (w - Z @ np.linalg.solve(np.eye(Y.shape[1]) + Y.T @ Z, Y.T @ w))

    def _gradient(self, x: Array, block: int) -> Array:
        """Return ``Âᵀ(b − Âx)``, computed in extended precision."""
        unknowns, V = Extended(x), Extended(self.V)
        Vtx, total = V.adjoint() @ unknowns, Extended(np.zeros_like(x))
        for start in range(0, len(self.b), block):
            A, U, b = (Extended(part[start : start + block]) for part in (self.A, self.U, self.b))
            residual = b - A @ unknowns - U @ Vtx
            total += A.adjoint() @ residual + V @ (U.adjoint() @ residual)
        return total.rounded


def gaussian(m: int, n: int) -> Array:
    return np.random.default_rng(0).standard_normal((m, n))


def scattered(m: int, n: int) -> sp.csr_array:
    """Return a matrix with five Gaussian entries a row, in random columns."""
    rng = np.random.default_rng(0)
    columns, starts = rng.integers(n, size=5 * m, dtype=np.int32), np.arange(m + 1, dtype=np.int32)
    A = sp.csr_array((rng.standard_normal(5 * m), columns, 5 * starts), shape=(m, n))
    A.sum_duplicates()
    return A


def twins(rows: Array) -> Array:
    """Repeat each row. With `opposed` noise, the least-squares solution is then known."""
    return np.repeat(rows, 2, axis=0)


def opposed(rng: np.random.Generator, m: int) -> Array:
    """Return Gaussian noise that is exactly orthogonal to every matrix of `twins`."""
    return np.outer(rng.standard_normal(m // 2), [1, -1]).ravel()


def dummies(*factors: Array) -> sp.csr_array:
    """Return one indicator column for each level of each factor, in sorted order."""
    blocks = []
    for factor in factors:
        codes, m = np.unique(factor, return_inverse=True)[1].astype(np.int32), len(factor)
        blocks.append(sp.csr_array((np.ones(m), codes, np.arange(m + 1, dtype=np.int32))))
    return sp.hstack(blocks, format="csr")


def insteval(run: Run) -> Any:
    """Return the InstEval ratings as a frame: in a quick run, those of a few lecturers."""
    import pandas as pd  # not at the top: it would count in every process's peak memory

    frame = pd.read_csv(data("tables/InstEval.csv.gz"))
    return frame[frame.d.isin(frame.d.value_counts().index[:8])][:300] if run.quick else frame
