"""Track a drifting system from a stream: with all rows, with forgetting, and with a window.

An unknown filter turns a known input into a noisy output. Its first tap drifts slowly, its second
jumps half-way, and one reading is a wild outlier. Each sample is one row of a least-squares
problem, which is solved again at every step.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.linalg import norm
from numpy.typing import NDArray

from woodbury_iter import RecursiveLeastSquares

try:
    from matplotlib.figure import Figure
    from tqdm import tqdm
except ModuleNotFoundError as error:
    if not {"-h", "--help"} & set(sys.argv):  # the help needs no extra
        sys.exit(f'{error}. This example needs the extra "examples": pip install ".[examples]"')

Array = NDArray[np.float64]

TAPS, NOISE, OUTLIER = 8, 0.1, 1e6


def simulate(steps: int) -> tuple[Array, Array, Array]:
    """Return, for each step, the latest inputs, the output, and the true taps."""
    rng, t = np.random.default_rng(0), np.arange(steps) / steps
    taps = np.tile(0.7 ** np.arange(TAPS), (steps, 1))
    taps[:, 0] += 0.5 * np.sin(2 * np.pi * t)
    taps[t >= 0.5, 1] *= -1
    rows = sliding_window_view(rng.standard_normal(steps + TAPS - 1), TAPS)[:, ::-1]
    values = np.vecdot(rows, taps) + NOISE * rng.standard_normal(steps)
    values[3 * steps // 4] = OUTLIER
    return rows, values, taps


def track(stream: RecursiveLeastSquares, rows: Array, values: Array) -> Array:
    """Return the estimate after each row."""
    estimates = np.empty(rows.shape)
    for step in tqdm(range(len(rows)), leave=False, disable=None):
        stream.add(rows[step], values[step])
        estimates[step] = stream.solve().x
    return estimates


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=4000, help="samples (default: 4000)")
    parser.add_argument("--window", type=int, default=80, help="rows that count (default: 80)")
    parser.add_argument("--plot", type=Path, default="tracking.png", help="output")
    args = parser.parse_args(argv)
    if not TAPS <= args.window <= args.steps:
        parser.error(f"--window must be at least {TAPS}, and at most --steps")

    rows, values, taps = simulate(args.steps)
    forgetting = 1 - 2 / (args.window + 1)  # the rows then have the same mean age as in the window
    streams = {
        "all rows": RecursiveLeastSquares(TAPS),
        f"forgetting {forgetting:.3f}": RecursiveLeastSquares(TAPS, forgetting=forgetting),
        f"window of {args.window}": RecursiveLeastSquares(TAPS, window=args.window),
    }

    figure = Figure(figsize=(10, 8), layout="constrained")
    drift, jump, below = figure.subplots(3, sharex=True)
    print(f"{'':18} median error   last error")
    for name, stream in streams.items():
        estimates = track(stream, rows, values)
        errors = norm(estimates - taps, axis=1) / norm(taps, axis=1)
        print(f"{name + ':':18} {np.median(errors):12.1e} {errors[-1]:12.1e}")
        shown = np.where(errors < 2, estimates.T, np.nan)  # the rest is far off the scale
        drift.plot(shown[0], lw=1, label=name)
        jump.plot(shown[1], lw=1)
        below.semilogy(errors, lw=1)
    for axes, truth, title in (drift, taps[:, 0], "drifts"), (jump, taps[:, 1], "jumps"):
        axes.plot(truth, "k--", lw=1, label="truth")
        axes.set(title=f"A tap that {title}", ylim=(truth.min() - 0.3, truth.max() + 0.3))
    below.set(title=f"Relative error of all taps; one reading is {OUTLIER:,.0f}", xlabel="step")
    figure.legend(*drift.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(args.plot)
    print(f"plot saved to {args.plot}")


if __name__ == "__main__":
    main()
