"""Place sensors one by one where they tell most, by a scan of all the sites for each.

A smooth field on a square is a sum of cosines, whose coefficients have a Gaussian prior. A sensor
adds one row to the damped problem. The best next one raises the determinant of the posterior
precision most, which is greedy D-optimal design. For comparison, the sites are drawn at random.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from woodbury_iter import PseudoinverseUpdate, edits, scan

try:
    from matplotlib.figure import Figure
except ModuleNotFoundError as error:
    if not {"-h", "--help"} & set(sys.argv):  # the help needs no extra
        sys.exit(f'{error}. This example needs the extra "examples": pip install ".[examples]"')

Array = NDArray[np.float64]

MODES, NOISE = 8, 0.02


def field(side: int) -> tuple[Array, Array]:
    """Return the row of each site, in units of the noise, and the damping of the prior."""
    waves = np.arange(MODES)
    cosines = np.cos(np.pi * np.outer((np.arange(side) + 0.5) / side, waves))
    return np.kron(cosines, cosines) / NOISE, 1 + np.add.outer(waves**2, waves**2).ravel()


def greedy(rows: Array, damp: Array, count: int) -> list[int]:
    """Return the sites in the order of their choice. The determinants need no readings."""
    P, sites = PseudoinverseUpdate(rows[:0], damp=damp), list[int]()
    for k in range(count):
        gains = scan.append_rows(P, np.zeros(k), rows, np.zeros(len(rows))).logdets
        sites.append(int(gains.argmax()))
        P = edits.append_rows(P, rows[sites[-1]])
    return sites


def errors(rows: Array, damp: Array, sites: list[int]) -> Array:
    """Return the standard error of the field at every site, given sensors at some."""
    covariance = PseudoinverseUpdate(rows[sites], damp=damp).covariance(slice(None))
    return NOISE * np.sqrt(np.sum(rows @ covariance * rows, axis=1))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=60, help="sites along an edge (default: 60)")
    parser.add_argument("--sensors", type=int, default=40, help="how many (default: 40)")
    parser.add_argument("--plot", type=Path, default="sensor_placement.png", help="output")
    args = parser.parse_args(argv)
    if args.side < 1 or not 0 < args.sensors <= args.side**2:
        parser.error("--side must be positive, and --sensors from 1 to its square")

    rows, damp = field(args.side)
    drawn = np.random.default_rng(0).permutation(len(rows))[: args.sensors].tolist()
    plans = {"greedy": greedy(rows, damp, args.sensors), "random": drawn}
    maps = {name: errors(rows, damp, sites) for name, sites in plans.items()}

    figure = Figure(figsize=(9, 4), layout="constrained")
    highest = max(each.max() for each in maps.values())
    for axes, (name, sites) in zip(figure.subplots(1, 2), plans.items(), strict=True):
        print(f"{name} sites: largest standard error {maps[name].max():.3f}")
        image = axes.imshow(maps[name].reshape(args.side, -1), vmin=0, vmax=highest)
        axes.scatter(
            *np.divmod(sites, args.side)[::-1], c="white", edgecolors="black", clip_on=False
        )
        axes.set(title=f"{args.sensors} {name} sites", xticks=[], yticks=[])
    figure.colorbar(image, label="standard error of the field")
    figure.savefig(args.plot, dpi=80)
    print(f"plot saved to {args.plot}")


if __name__ == "__main__":
    main()
