"""Find many minima of a nonlinear least-squares problem by deflated Gauss-Newton.

Every run starts from the same point. The minima y of ‖f‖ found so far are deflated by minimising
‖μ f‖, where μ(x) = ∏ (1 + ‖x − y‖⁻²) has a pole at each. The Jacobian of μ f is μ (J + f gᵀ), with
g = ∇ log μ: a rank-one update of J, so one factorisation serves the plain and the deflated step.

The method is from Bloor Riley, Webb and Baker, "Deflation techniques for finding multiple local
minima of a nonlinear least squares problem".
"""

import argparse
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.linalg import norm
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from woodbury_iter import PseudoinverseUpdate

try:
    from matplotlib import colormaps
    from matplotlib.figure import Figure
    from tqdm import trange
except ModuleNotFoundError as error:
    if not {"-h", "--help"} & set(sys.argv):  # the help needs no extra
        sys.exit(f'{error}. This example needs the extra "examples": pip install ".[examples]"')

Array = NDArray[np.float64]
Step = Callable[[PseudoinverseUpdate, Array, Array, Array], Array]

# gᵀp is the rate at which the step p raises log μ. Above this it heads for a known minimum.
DEFLATE_ABOVE = 0.01
# Comparing values of ‖f‖² locates a minimum with a nonzero residual to about √ε and no better.
STEP_TOLERANCE = 1e-7
MAX_STEPS = 1000


@dataclass(frozen=True)
class Problem:
    name: str
    f: Callable[[Array], Array]
    J: Callable[[Array], Array]
    start: tuple[float, float]
    minima: int
    extent: float  # half the width of the plot


def himmelblau() -> Problem:
    def f(z: Array) -> Array:
        x, y = z
        return np.array([x**2 + y - 11, x + y**2 - 7])

    def J(z: Array) -> Array:
        x, y = z
        return np.array([[2 * x, 1], [1, 2 * y]])

    return Problem("Himmelblau", f, J, start=(0, -1), minima=4, extent=5)


def lattice() -> Problem:
    """Truncated products for sin(x + y) and cos(x − y), whose 7 × 6 zeros cross in a bowl."""
    t, sin, cos = Polynomial([0, 1]), Polynomial([0, 10]), Polynomial([10])
    for k in (1, 2, 3):
        sin *= 1 - (t / (k * np.pi)) ** 2
        cos *= 1 - (t / ((k - 0.5) * np.pi)) ** 2
    dsin, dcos = sin.deriv(), cos.deriv()

    def f(z: Array) -> Array:
        x, y = z
        return np.array([sin(x + y), cos(x - y), 10 + (x**2 + y**2) / 100])

    def J(z: Array) -> Array:
        x, y = z
        a, b = dsin(x + y), dcos(x - y)
        return np.array([[a, a], [b, -b], [x / 50, y / 50]])

    return Problem("Lattice", f, J, start=(1, 3), minima=42, extent=10)


def updated_step(P: PseudoinverseUpdate, f: Array, g: Array, p: Array) -> Array:
    """−(J + f gᵀ)⁺ f, the Gauss-Newton step for μ f, from P = J⁺."""
    return -(P.update(f, g) @ f)


def scaled_step(P: PseudoinverseUpdate, f: Array, g: Array, p: Array) -> Array:
    """p / (1 − gᵀp), the cheaper variant. The two agree where f lies in the range of J."""
    return p / (1 - g @ p)


def backtrack(problem: Problem, x: Array, p: Array) -> Array:
    """Halve the step p until it lowers ‖f‖."""
    before = norm(problem.f(x))
    while norm(problem.f(x + p)) >= before and norm(p) > STEP_TOLERANCE:
        p = p / 2
    return p


def gauss_newton(problem: Problem, step: Step, poles: Array) -> tuple[Array, bool]:
    """Run with the rows of ``poles`` deflated. Return the last point, and if it is a minimum."""
    x = np.array(problem.start, dtype=float)
    for _ in range(MAX_STEPS):
        f, P = problem.f(x), PseudoinverseUpdate(problem.J(x))
        p = -(P @ f)
        squares = np.sum((x - poles) ** 2, axis=1)
        g = -2 * (1 / (squares * (1 + squares))) @ (x - poles)
        deflate = bool(g @ p > DEFLATE_ABOVE)
        dx = step(P, f, g, p) if deflate else backtrack(problem, x, p)
        x = x + dx
        if norm(dx) <= STEP_TOLERANCE:
            return x, not deflate
    return x, False


def find_minima(problem: Problem, step: Step, runs: int) -> Array:
    """Return one row for each minimum, in the order found."""
    poles, minima = np.empty((0, 2)), []
    for _ in trange(runs, desc=problem.name, leave=False, disable=None):
        x, is_minimum = gauss_newton(problem, step, poles)
        # Where f ≠ 0 at its minima, ‖μ f‖ has minima of its own that can trap the updated step.
        # So deflate the end of a failed run too, or the next would only repeat it.
        poles = np.vstack([poles, x])
        if is_minimum:
            minima.append(x)
    return np.reshape(minima, (-1, 2))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=42, help="most runs a problem (default: 42)")
    parser.add_argument("--plot", type=Path, default="deflated_gauss_newton.png", help="output")
    args = parser.parse_args(argv)

    steps = {"updated step": updated_step, "scaled step": scaled_step}
    shades = colormaps["Blues_r"](np.linspace(0.1, 1, 11))
    figure = Figure(figsize=(11, 10), layout="constrained")
    for problem, row in zip([himmelblau(), lattice()], figure.subplots(2, 2), strict=True):
        side = np.linspace(-problem.extent, problem.extent, 300)
        height = np.log10(norm(problem.f(np.array(np.meshgrid(side, side))), axis=0))
        levels = np.quantile(height, np.linspace(0, 0.5, 11))  # bands of equal area
        for (name, step), axes in zip(steps.items(), row, strict=True):
            found = find_minima(problem, step, min(args.runs, problem.minima))
            title = f"{problem.name}, {name}: {len(found)} of {problem.minima} minima"
            print(title)

            contours = axes.contourf(side, side, height, levels, colors=shades, extend="max")
            axes.plot(
                *found.T, "o", ms=14, mfc="white", mec="black", label="minima, in the order found"
            )
            axes.plot(*problem.start, "*", ms=14, color="tab:red", label="start of every run")
            for order, (x, y) in enumerate(found, start=1):
                axes.text(x, y, str(order), ha="center", va="center_baseline", size=8)
            axes.set(title=title, xlabel="x", ylabel="y", aspect="equal")
        figure.colorbar(contours, ax=row, label="log₁₀ ‖f‖", format="%.2f", shrink=0.8)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(args.plot)
    print(f"plot saved to {args.plot}")


if __name__ == "__main__":
    main()
