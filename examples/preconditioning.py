"""Preconditioners after a low-rank change: left stale, or updated along with the matrix.

First, LSQR on A + U Vᵀ with each preconditioner. Then the other way round: an updated
factorisation as the preconditioner M of SciPy's CG, for a sequence of nearby systems.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pyamg
import scipy.sparse as sp
from numpy.linalg import norm
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import KDTree

from woodbury_iter import AMG, LSQR, Jacobi, PseudoinverseUpdate, Sketch

try:
    from matplotlib.figure import Figure
except ModuleNotFoundError as error:
    if not {"-h", "--help"} & set(sys.argv):  # the help needs no extra
        sys.exit(f'{error}. This example needs the extra "examples": pip install ".[examples]"')

Array = NDArray[np.float64]

NEIGHBOURS = 12
CG_TOLERANCE = 1e-10


def levelling_network(n: int, rng: np.random.Generator) -> sp.csr_array:
    """Weighted differences of height between neighbouring stations, and one absolute height."""
    stations = rng.random((n, 2))
    i = np.repeat(np.arange(n), NEIGHBOURS)
    j = KDTree(stations).query(stations, NEIGHBOURS + 1)[1][:, 1:].ravel()
    quality = 10 ** (1.5 * stations[:, 0])  # uneven weights give Jacobi something to do
    eye = sp.eye_array(n, format="csr")
    return sp.csr_array(sp.vstack([sp.diags_array(quality[i]) @ (eye[i] - eye[j]), eye[[0]]]))


def errors(P: PseudoinverseUpdate, b: Array, exact: Array) -> Array:
    """Return the relative error of each iterate on the way to P @ b."""
    history: list[float] = []
    P.solve(b, monitor=lambda step: history.append(norm(step.x - exact) / norm(exact)))
    return np.array(history)


def cg_iterations(G: LinearOperator, c: Array, M: LinearOperator) -> int:
    iterates: list[Array] = []
    _, info = cg(G, c, M=M, rtol=CG_TOLERANCE, callback=iterates.append)
    if info:
        raise RuntimeError(f"CG did not converge in {info} iterations")
    return len(iterates)


def nearby_systems(A: sp.csr_array, U: Array, V: Array, b: Array) -> dict[str, list[int]]:
    """Count CG's iterations on the normal equations as A gains one term u vᵀ after another."""
    P = first = PseudoinverseUpdate(A)
    counts: dict[str, list[int]] = {"stale": [], "updated": []}
    for u, v in zip(U.T, V.T, strict=True):
        P = P.update(u, v)
        G, c = P.matrix.H @ P.matrix, P.matrix.H @ b
        counts["stale"].append(cg_iterations(G, c, M=first.preconditioner))
        counts["updated"].append(cg_iterations(G, c, M=P.preconditioner))
    return counts


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stations", type=int, default=400, help="columns of A (default: 400)")
    parser.add_argument("--rank", type=int, default=10, help="rank of the update (default: 10)")
    parser.add_argument("--plot", type=Path, default="preconditioning.png", help="output")
    args = parser.parse_args(argv)
    if args.stations <= NEIGHBOURS or args.rank < 1:
        parser.error(f"--stations must exceed {NEIGHBOURS}, and --rank must be at least 1")

    rng = np.random.default_rng(0)
    A = levelling_network(args.stations, rng)
    (m, n), r = A.shape, args.rank
    U, V = rng.standard_normal((m, r)), rng.standard_normal((n, r)) * np.geomspace(0.03, 0.3, r)
    b = (A + U @ V.T) @ rng.standard_normal(n) + rng.standard_normal(m)
    exact = np.linalg.lstsq(A + U @ V.T, b)[0]

    figure = Figure(figsize=(12, 7), layout="constrained")
    figure.suptitle(f"A is {m}×{n}, and the update has rank {r}")
    *panels, last = figure.subplots(2, 3).flat

    P = PseudoinverseUpdate(LSQR(A, preconditioner=None), U, V)
    plain = errors(P, b, exact)
    print(f"{'preconditioner':18} iterations   error")
    print(f"{'none':24} {len(plain):>4} {plain[-1]:.1e}")
    preconditioners = {
        "Jacobi": Jacobi(),
        "AMG": AMG(pyamg.ruge_stuben_solver),
        "sparse sketch": Sketch("sparse", 4 * n),
        "DCT sketch": Sketch("dct", 4 * n),
        "Gaussian sketch": Sketch("gaussian", 4 * n),
    }
    for (name, kind), axes in zip(preconditioners.items(), panels, strict=True):
        before = PseudoinverseUpdate(LSQR(A, preconditioner=kind))
        stale = PseudoinverseUpdate(LSQR(P.matrix, preconditioner=before.preconditioner))
        updated = before.update(U, V)
        for label, operator in {"stale": stale, "updated": updated}.items():
            history = errors(operator, b, exact)
            print(f"{name + ', ' + label:24} {len(history):>4} {history[-1]:.1e}")
            axes.semilogy(np.arange(len(history)) + 1, history, label=label)
        axes.set(xlim=(0, axes.get_xlim()[1]), ylim=(1e-15, 1e2))
        axes.semilogy(np.arange(len(plain)) + 1, plain, ":", c="gray", label="no preconditioner")
        axes.set(title=f"LSQR with {name}", xlabel="iteration", ylabel="relative error")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)

    for label, counts in nearby_systems(A, U, V, b).items():
        print(f"CG iterations, {label} M:", *counts)
        last.plot(range(1, r + 1), counts, "o-", label=f"{label} M")
    last.set(title="SciPy's CG with a factorisation as M", ylim=0)
    last.set(xlabel="rank-one updates so far", ylabel="iterations")
    last.locator_params(integer=True)
    last.legend()
    figure.savefig(args.plot)
    print(f"plot saved to {args.plot}")


if __name__ == "__main__":
    main()
