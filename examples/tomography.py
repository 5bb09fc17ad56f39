"""Reconstruct an image from a few projections, with and without the constraint x >= 0.

There are fewer rays than pixels, so many images fit the readings. The one of least norm is streaked
and partly negative. A density cannot be negative, and where much of the image is empty, that fact
alone rules out most of the wrong images.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from numpy.linalg import norm
from numpy.typing import NDArray

from woodbury_iter import PseudoinverseUpdate
from woodbury_iter.optimize import nnls

try:
    from matplotlib.figure import Figure
except ModuleNotFoundError as error:
    if not {"-h", "--help"} & set(sys.argv):  # the help needs no extra
        sys.exit(f'{error}. This example needs the extra "examples": pip install ".[examples]"')

Array = NDArray[np.float64]

NOISE, DAMP = 0.005, 0.1
# The centre, inner and outer radius, and density of each ring, in a square from −1 to 1.
RINGS = (
    (0, 0.78, 0.88, 1),
    (-0.3 + 0.25j, 0, 0.2, 0.7),
    (0.35 + 0.15j, 0, 0.12, 1),
    (0.05 - 0.4j, 0.12, 0.24, 0.5),
)


def scan(side: int, angles: int) -> tuple[sp.csr_array, Array, Array]:
    """Return the matrix of parallel rays, the noisy readings, and the true image as a vector."""
    axis = np.linspace(-1, 1, side)
    pixels = (axis + 1j * axis[:, None]).ravel()
    image = np.zeros(len(pixels))
    for centre, inner, outer, density in RINGS:
        image[(inner <= abs(pixels - centre)) & (abs(pixels - centre) < outer)] = density

    # At each angle, a pixel is shared between the two detectors nearest to its shadow.
    views, columns = [], np.tile(np.arange(len(pixels)), 2)
    for angle in np.pi * (np.arange(angles) + 0.5) / angles:
        shadow = (pixels * np.exp(1j * angle)).real * side / 2
        detector, share = np.divmod(shadow - shadow.min(), 1)
        rows = np.r_[detector, detector + 1].astype(int)
        views.append(sp.csr_array((np.r_[1 - share, share], (rows, columns))))
    A = sp.vstack(views, format="csr")
    b = A @ image
    return A, b + NOISE * b.mean() * np.random.default_rng(0).standard_normal(len(b)), image


def reconstruct(A: sp.csr_array, b: Array) -> dict[str, Array]:
    """Solve the same damped problem without and with the constraint."""
    P = PseudoinverseUpdate(A, damp=DAMP)
    return {"unconstrained": P @ b, "non-negative": nnls(P, b)[0]}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=48, help="pixels across (default: 48)")
    parser.add_argument("--angles", type=int, default=14, help="projections (default: 14)")
    parser.add_argument("--plot", type=Path, default="tomography.png", help="output")
    args = parser.parse_args(argv)
    if args.side < 8 or args.angles < 1:
        parser.error("--side must be at least 8, and --angles at least 1")

    A, b, truth = scan(args.side, args.angles)
    print(f"{A.shape[0]} rays, {A.shape[1]} pixels\n{'':14} {'error':>6} {'least':>6}")
    images = {"truth": truth}
    for name, x in reconstruct(A, b).items():
        error = norm(x - truth) / norm(truth)
        print(f"{name + ':':14} {error:6.3f} {x.min():6.2f}")
        images[f"{name}: error {error:.0%}"] = x

    figure = Figure(figsize=(12, 4), layout="constrained")
    panels = figure.subplots(1, 3)
    for panel, (title, x) in zip(panels, images.items(), strict=True):
        shown = panel.imshow(x.reshape(args.side, -1), "RdBu", vmin=-1, vmax=1, origin="lower")
        panel.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, ax=panels, label="density")
    figure.savefig(args.plot)
    print(f"plot saved to {args.plot}")


if __name__ == "__main__":
    main()
