"""A backend of one's own: deconvolution by FFT, with corrupted samples removed by an update.

A = [K; λ D] stacks a periodic blur and a penalty on differences. Both are circulant, so the FFT
diagonalises AᵀA. Dropping samples destroys that structure, but only by a low rank.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray
from scipy.fft import irfft, rfft
from scipy.sparse.linalg import LinearOperator

from woodbury_iter import PseudoinverseUpdate, edits

try:
    from matplotlib.figure import Figure
except ModuleNotFoundError as error:
    if not {"-h", "--help"} & set(sys.argv):  # the help needs no extra
        sys.exit(f'{error}. This example needs the extra "examples": pip install ".[examples]"')

Array = NDArray[np.float64]

BLUR_WIDTH, NOISE, PENALTY = 0.015, 1e-3, 0.05


def circulant(eigenvalues: NDArray[np.inexact], X: Array) -> Array:
    """Apply a real circulant matrix to a vector, or to each column of X."""
    return irfft(eigenvalues * rfft(X.T), len(X)).T


class Deconvolution:
    """An AtASolver: all that it takes is the attribute ``A`` and the method ``solve_gram``."""

    def __init__(self, kernel: Array, penalty: float) -> None:
        n = len(kernel)
        K, D = rfft(kernel), penalty * rfft([1, -1], n)
        self.gram_eigenvalues = abs(K) ** 2 + abs(D) ** 2
        self.A = LinearOperator(
            shape=(2 * n, n),
            matvec=lambda x: np.concatenate([circulant(K, x), circulant(D, x)]),
            rmatvec=lambda y: circulant(K.conj(), y[:n]) + circulant(D.conj(), y[n:]),
            dtype=float,
        )

    def solve_gram(self, C: Array) -> Array:
        """Return (AᵀA)⁻¹ C."""
        return circulant(1 / self.gram_eigenvalues, C)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=4096, help="(default: 4096)")
    parser.add_argument("--corrupted", type=int, default=12, help="(default: 12)")
    parser.add_argument("--plot", type=Path, default="custom_backend.png", help="output")
    args = parser.parse_args(argv)
    if not 0 <= args.corrupted < args.samples:
        parser.error("--corrupted must be at least 0, and less than --samples")

    n, rng = args.samples, np.random.default_rng(0)
    t = np.arange(n) / n
    peaks = [(0.2, 0.04, 0.6), (0.45, 0.015, 1.0), (0.495, 0.015, 0.8), (0.8, 0.02, -0.7)]
    signal = sum(height * np.exp(-(((t - at) / width) ** 2)) for at, width, height in peaks)
    kernel = np.exp(-((np.minimum(t, 1 - t) / BLUR_WIDTH) ** 2) / 2)
    solver = Deconvolution(kernel / kernel.sum(), PENALTY)

    samples = (solver.A @ signal)[:n] + NOISE * rng.standard_normal(n)
    bad = rng.choice(n, args.corrupted, replace=False)  # flagged by the instrument, say
    samples[bad] = rng.uniform(-2, 2, len(bad))
    b = np.concatenate([samples, np.zeros(n)])

    spoiled = PseudoinverseUpdate(solver) @ b
    P = edits.delete_rows(solver, bad)  # one column of U and V for each row
    repaired = P @ np.delete(b, bad)

    print(P)
    figure = Figure(figsize=(9, 8), layout="constrained")
    top, *panels = figure.subplots(3, sharex=True)
    top.plot(np.delete(t, bad), np.delete(samples, bad), ".", ms=2, label="intact")
    top.plot(t[bad], samples[bad], "x", color="tab:red", label="corrupted")
    top.set(title="Blurred samples")
    results = {"all samples": spoiled, f"{len(bad)} samples removed": repaired}
    for (name, x), axes in zip(results.items(), panels, strict=True):
        error = norm(x - signal) / norm(signal)
        print(f"relative error with {name}: {error:.3f}")
        axes.plot(t, x, label="reconstruction")
        axes.plot(t, signal, "k--", lw=1, label="true signal")
        axes.set(title=f"Deconvolved with {name}: relative error {error:.3f}")
    axes.set(xlabel="t")
    for axes in figure.axes:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(args.plot)
    print(f"plot saved to {args.plot}")


if __name__ == "__main__":
    main()
