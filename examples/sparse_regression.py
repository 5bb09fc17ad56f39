"""Two-way fixed effects: which groups move the estimate most when they are left out?

The model is y = β x + a[group] + c[other] + noise. Both factors are absorbed by their labels, so no
dummies are built. The estimate without each group is exact, and comes from that one fit. Rows with
an empty cell are dropped, and counted.

Without a CSV file, the data are students' ratings of lecturers, three of the students planted.
"""

from __future__ import annotations

import argparse
import csv
import gzip
import io
import re
import sys
import zlib
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from pathlib import Path
from unicodedata import normalize

import numpy as np

from woodbury_iter.regression import Model, fit

try:
    import pandas as pd
    from matplotlib.figure import Figure
    from tqdm import tqdm
except ModuleNotFoundError as error:
    if not {"-h", "--help"} & set(sys.argv):  # the help needs no extra
        sys.exit(f'{error}. This example needs the extra "examples": pip install ".[examples]"')

MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null"]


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


def read_text(path: Path, encoding: str) -> str:
    data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    try:
        text = data.decode("utf-16" if data.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else encoding)
    except UnicodeDecodeError as error:
        raise ValueError(f"not {error.encoding} text; pass --encoding, such as cp1252") from None
    if "\0" in text:
        raise ValueError("not plain text; save it as CSV, or pass --encoding, such as utf-16-le")
    return text.removeprefix("\ufeff")


def tidy(cell: str) -> str:
    """Make labels that look alike equal, whatever their spaces and accents are made of."""
    return " ".join(normalize("NFC", cell).split())


def find(name: str, header: list[str]) -> list[int]:
    """Return the positions of a column's name, ignoring case unless some match it exactly."""
    alike = [j for j, cell in enumerate(header) if cell.casefold() == tidy(name).casefold()]
    return [j for j in alike if header[j] == tidy(name)] or alike


def read_table(text: str, names: list[str]) -> tuple[pd.DataFrame, str]:
    """Return the named columns as text or NaN, indexed by line number, and the delimiter.

    The header is the first row that has all the names, which also settles the delimiter.
    """
    for delimiter in ",;\t|":
        lines = io.StringIO(text + "\n\n", newline="")  # only an open quote swallows the blank line
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows = ([tidy(cell) for cell in row] for row in reader)
        if header := next((row for row in rows if all(find(n, row) for n in names)), None):
            break
    else:
        first = text.strip().partition("\n")[0][:200]
        raise ValueError(f"no row names all of the columns {names}; the first row is {first!r}")
    if repeated := [name for name in names if len(find(name, header)) > 1]:
        raise ValueError(f"the header names column {repeated[0]!r} more than once")

    body = [(reader.line_num, row) for row in rows]
    if not body or body[-1][1]:
        raise ValueError("a quotation mark is never closed")
    columns, records = [find(name, header)[0] for name in names], {}
    for line, row in body:
        if not any(row):
            continue
        if len(row) <= max(columns) or any(row[len(header) :]):
            raise ValueError(f"line {line} has {len(row)} fields, not {len(header)}")
        records[line] = [row[j] for j in columns]
    if not records:
        raise ValueError("no rows below the header")
    table = pd.DataFrame.from_dict(records, orient="index", columns=names)
    gaps = table.isin(MISSING)
    if gaps.any(axis=1).all():
        raise ValueError(f"every row has an empty cell, most often in {gaps.sum().idxmax()!r}")
    return table.mask(gaps), delimiter


def refuse(column: pd.Series, bad: pd.Series, reason: str) -> None:
    if bad.any():
        line = bad.idxmax()
        raise ValueError(f"line {line}, column {column.name!r}: {column[line]!r} {reason}")


def to_numbers(column: pd.Series, delimiter: str, decimal: str | None) -> pd.Series:
    """Parse decimal points or decimal commas, but never guess what 1,234 means."""
    if decimal is None:
        decimal = "," if column.str.contains(",").sum() > column.str.contains(r"\.").sum() else "."
        marked = column.str.contains(decimal, regex=False)
        grouped = column.str.fullmatch(rf"[+-]?[1-9]\d{{0,2}}{re.escape(decimal)}\d{{3}}")
        if grouped.equals(marked) and (decimal == "," or delimiter == ";"):
            refuse(column, grouped, "is ambiguous; pass --decimal, or drop thousands separators")
    plain = column.str.translate(str.maketrans(",.", ".,")) if decimal == "," else column
    numbers = pd.to_numeric(plain.str.replace("−", "-"), errors="coerce").astype(float)
    refuse(column, ~np.isfinite(numbers), f"is not a number like -1234{decimal}5")
    return numbers


def read_csv(path: Path, names: list[str], encoding: str, decimal: str | None) -> pd.DataFrame:
    """Read two numeric columns and two of labels, or exit saying what is wrong with the file."""
    try:
        table, delimiter = read_table(read_text(path, encoding), names)
        for name in names[:2]:
            table[name] = to_numbers(table[name].dropna(), delimiter, decimal)
        return table
    except (OSError, EOFError, LookupError, ValueError, csv.Error, zlib.error) as error:
        sys.exit(f"{path}: {error}")


def complete_rows(table: pd.DataFrame) -> pd.DataFrame:
    kept = table.dropna()
    if dropped := len(table) - len(kept):
        where = ", ".join(f"{n} in {name!r}" for name, n in table.isna().sum().items() if n)
        print(f"dropped {dropped} of {len(table)} rows for empty cells: {where}")
    return kept


def regress(table: pd.DataFrame) -> Model:
    y, x, *factors = table.columns
    return fit(table[[x]], table[y], absorb=table[factors])


def analyse(table: pd.DataFrame, top: int, plot: Path) -> None:
    y_name, x_name, group_name, _ = table.columns
    model, groups = regress(table), table[group_name]
    summary = model.summary("HC1", groups=groups)
    (beta,), (error,) = summary.estimate, summary.error
    if np.isnan(beta):
        sys.exit(f"{x_name!r} is explained by the fixed effects")
    if np.isnan(error):
        sys.exit(f"too few rows, or levels of {group_name!r}, for a standard error")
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
        print(f"{labels[g]:>12} {sizes[g]:6} {without[g]:10.6f} {refit:10.6f} {shift[g]:+10.2f}")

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
    parser.add_argument("csv", nargs="?", type=Path, help=".csv or .csv.gz (default: simulate)")
    parser.add_argument("--y", help="column of the response")
    parser.add_argument("--x", help="column of the regressor")
    parser.add_argument("--group", help="column of the factor whose levels are left out")
    parser.add_argument("--other", help="column of the other factor")
    parser.add_argument("--encoding", default="utf-8", help="of the file (default: utf-8)")
    parser.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="point or comma")
    parser.add_argument("--students", type=int, default=1000, help="to simulate (default: 1000)")
    parser.add_argument("--top", type=int, default=5, help="groups to list (default: 5)")
    parser.add_argument("--plot", type=Path, default="sparse_regression.png", help="output")
    args = parser.parse_args(argv)

    names = [args.y, args.x, args.group, args.other]
    if args.students < 3 or args.top < 1:
        parser.error("--students must be at least 3, and --top at least 1")
    if len(set(names) - {None}) != (4 if args.csv else 0):
        parser.error("a CSV file goes with four different columns: --y, --x, --group and --other")
    if args.csv:
        table = complete_rows(read_csv(args.csv, names, args.encoding, args.decimal))
    else:
        table = simulate(args.students)
    analyse(table, args.top, args.plot)


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")  # labels may not fit the console's encoding
    main()
