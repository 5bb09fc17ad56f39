"""Two-way fixed effects: which groups move the estimate most when they are left out?

The model is y = β x + a[group] + c[other] + noise. Both factors are absorbed by their labels, so no
dummies are built. The estimate without each group is exact, and comes from that one fit. Rows with
a missing value are dropped, and counted.

The data are simulated ratings of lecturers by students, three of whom are planted. To analyse your
own, run this in the folder of this file, with the columns in the order y, x, group, other:

    import pandas as pd
    from sparse_regression import analyse

    table = pd.read_csv("wages.csv")
    analyse(table[["wage", "tenure", "firm", "year"]])
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

import numpy as np

from woodbury_iter.regression import Model, fit

try:
    import pandas as pd
    from matplotlib.figure import Figure
    from tqdm import tqdm
except ModuleNotFoundError as error:
    if not {"-h", "--help"} & set(sys.argv):  # the help needs no extra
        sys.exit(f'{error}. This example needs the extra "examples": pip install ".[examples]"')


def simulate(students: int) -> pd.DataFrame:
    """Ratings with β = 0.5, but for students 0, 1 and 2, whose β is 8, −6 and 5."""
    rng, lecturers = np.random.default_rng(0), students // 5 + 2
    student = np.repeat(np.arange(students), rng.integers(10, 40, size=students))
    lecturer = rng.integers(lecturers, size=len(student))
    a, c = rng.standard_normal(students), rng.standard_normal(lecturers)
    x = rng.standard_normal(len(student)) + c[lecturer]  # confounded, hence the fixed effects
    slope = np.concatenate([[8, -6, 5], np.full(students - 3, 0.5)])
    y = slope[student] * x + a[student] + c[lecturer] + rng.standard_normal(len(student))
    return pd.DataFrame({"rating": y, "workload": x, "student": student, "lecturer": lecturer})


def complete_rows(table: pd.DataFrame) -> pd.DataFrame:
    kept = table.dropna()
    if dropped := len(table) - len(kept):
        where = ", ".join(f"{n} in {name!r}" for name, n in table.isna().sum().items() if n)
        print(f"dropped {dropped} of {len(table)} rows for missing values: {where}")
    return kept


def regress(table: pd.DataFrame) -> Model:
    y, x, *factors = table.columns
    return fit(table[[x]], table[y], absorb=table[factors])


def analyse(table: pd.DataFrame, top: int = 5, plot: Path | str = "sparse_regression.png") -> None:
    """Report on a frame with four columns: the response, the regressor and the two factors."""
    if table.shape[1] != 4:
        raise ValueError(f"table must have the 4 columns y, x, group and other, not {list(table)}")
    table = complete_rows(table)
    y_name, x_name, group_name, _ = table.columns
    model, groups = regress(table), table[group_name]
    summary = model.summary("HC1", groups=groups)
    (beta,), (error,) = summary.estimate, summary.error
    if np.isnan(beta):
        raise ValueError(f"{x_name!r} is explained by the fixed effects")
    if np.isnan(error):
        raise ValueError(f"too few rows, or levels of {group_name!r}, for a standard error")
    print(f"{y_name} on {x_name}, clustered by {group_name}\n\n{summary}\n")

    labels, sizes = np.unique(groups, return_counts=True)  # in the order of leave_out's rows
    without = model.leave_out(groups)[:, 0]
    shift = (without - beta) / error
    leaders = np.argsort(-abs(shift), kind="stable")[:top]
    refits = [
        regress(table[groups != labels[g]]).coef[0]
        for g in tqdm(leaders, desc="checking by refits", leave=False, disable=None)
    ]
    print(f"{'left out':>12} {'rows':>6} {'estimate':>10} {'refitted':>10} {'shift/s.e.':>10}")
    for g, refit in zip(leaders, refits, strict=True):
        print(f"{labels[g]!s:>12} {sizes[g]:6} {without[g]:10.6f} {refit:10.6f} {shift[g]:+10.2f}")

    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.subplots()
    axes.axhline(0, color="gray", lw=1)
    axes.plot(sizes, shift, ".", color="gray", alpha=0.4)
    for g in leaders:
        axes.plot(sizes[g], shift[g], "D", mec="black", label=labels[g])
    axes.set(title=f"Effect of '{x_name}' on '{y_name}': {beta:.4g} ± {error:.2g}")
    axes.set(xlabel="rows in the group", ylabel="shift when it is left out, in standard errors")
    figure.legend(loc="outside right upper", title=f"most influential\nlevels of '{group_name}'")
    figure.savefig(plot)
    print(f"plot saved to {plot}")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--students", type=int, default=1000, help="to simulate (default: 1000)")
    parser.add_argument("--top", type=int, default=5, help="groups to list (default: 5)")
    parser.add_argument("--plot", type=Path, default="sparse_regression.png", help="output")
    args = parser.parse_args(argv)

    if args.students < 3 or args.top < 1:
        parser.error("--students must be at least 3, and --top at least 1")
    analyse(simulate(args.students), args.top, args.plot)


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")  # labels may not fit the console's encoding
    main()
