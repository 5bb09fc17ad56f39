"""Solve least squares after a low-rank update, and compare with LAPACK from scratch.

The matrix A is factorised once; min ‖b − (A + U Vᴴ) x‖ then costs a few products with A.
"""

import argparse
import sys
import zlib
from pathlib import Path
from time import perf_counter

import numpy as np
import pyamg
import scipy.io
import scipy.sparse as sp

from woodbury_iter import PseudoinverseUpdate, factorize

# A + U Vᴴ is dense, so the comparison takes about m n min(m, n) operations: skip it above this.
MAX_DENSE_WORK = 2e10


def damped_diffusion() -> sp.csr_array:
    """Return PyAMG's discontinuous Galerkin diffusion matrix, with Tikhonov rows below it."""
    K = pyamg.gallery.load_example("local_disc_galerkin_diffusion")["A"]
    return sp.csr_array(sp.vstack([K, 0.1 * sp.eye_array(K.shape[1])]))


def read_matrix(path: Path) -> sp.csr_array:
    """Read a Matrix Market file, or exit saying what is wrong with it."""
    if not path.is_file():
        sys.exit(f"{path}: no such file")
    try:
        A = sp.csr_array(sp.coo_array(scipy.io.mmread(path, spmatrix=False)))
    except (OSError, EOFError, ValueError, OverflowError, zlib.error) as error:
        sys.exit(f"{path}: cannot be read as Matrix Market (.mtx or .mtx.gz): {error}")
    if not np.isfinite(A.data).all():
        sys.exit(f"{path}: the matrix contains NaN or infinity")
    if not A.data.any():
        sys.exit(f"{path}: the matrix has no nonzero entries")
    return A


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("matrix", nargs="?", type=Path, help=".mtx or .mtx.gz (default: PyAMG's)")
    parser.add_argument("--rank", type=int, default=5, help="rank of the update (default: 5)")
    args = parser.parse_args(argv)
    if args.rank < 1:
        parser.error(f"--rank must be at least 1, not {args.rank}")

    A = read_matrix(args.matrix) if args.matrix else damped_diffusion()
    (m, n), r = A.shape, args.rank
    rng = np.random.default_rng(0)
    U = rng.standard_normal((m, r)) * abs(A).max() / np.sqrt(m)  # as large as A itself
    V = rng.standard_normal((n, r)) / np.sqrt(n)
    b = rng.standard_normal(m)
    print(f"A:              {m}x{n}, {A.nnz} entries; update of rank {r}")

    start = perf_counter()
    solver = factorize(A)
    print(f"backend:        {solver}")
    print(f"factorize once: {1e3 * (perf_counter() - start):.1f} ms")

    start = perf_counter()
    P = PseudoinverseUpdate(solver, U, V)
    solution = P.solve(b)  # P @ b, with an error estimate
    print(f"update + solve: {1e3 * (perf_counter() - start):.1f} ms")
    print(f"error estimate: {solution.error_estimate:.1e}")

    if m * n * min(m, n) > MAX_DENSE_WORK:
        print("from scratch:   skipped, as A + U V^H is too large for a quick dense solve")
        return
    start = perf_counter()
    x = np.linalg.lstsq(A.toarray() + U @ V.T, b)[0]
    print(f"from scratch:   {1e3 * (perf_counter() - start):.1f} ms (numpy.linalg.lstsq)")
    print(f"relative error: {np.linalg.norm(solution.x - x) / np.linalg.norm(x):.1e} against it")


if __name__ == "__main__":
    main()
