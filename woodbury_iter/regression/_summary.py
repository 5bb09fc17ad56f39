"""The table of a fit."""

from __future__ import annotations

from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
from scipy.special import stdtr, stdtrit

from .._support.linalg import Array

HEADS = "estimate", "error", "t", "p", "lower", "upper"


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Estimates with their inference. It prints as a table, also in notebooks.

    Attributes
    ----------
    names : tuple
        One for each row, with ``"intercept"`` first if there is one.
    estimate, error : ndarray
        NaN where a coefficient is not identified.
    freedom : int
        The degrees of freedom of ``t``.
    facts : dict
        The kind of error, the counts and R².

    Examples
    --------
    >>> from woodbury_iter.regression import fit
    >>> table = fit([[0], [1], [2], [3]], [1, 3, 4, 8]).summary()
    >>> table.names, table.estimate.round(12)
    (('intercept', 'x0'), array([0.7, 2.2]))
    """

    names: tuple[Any, ...]
    estimate: Array
    error: Array
    freedom: int
    facts: dict[str, Any]

    @property
    def t(self) -> Array:
        """Each estimate over its standard error.

        Examples
        --------
        >>> from woodbury_iter.regression import fit
        >>> table = fit([[0], [1], [2], [3]], [1, 3, 4, 8]).summary()
        >>> table.t.round(2)
        array([0.88, 5.19])
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.estimate / self.error

    @property
    def p(self) -> Array:
        """Two-sided p-values.

        Examples
        --------
        >>> from woodbury_iter.regression import fit
        >>> table = fit([[0], [1], [2], [3]], [1, 3, 4, 8]).summary()
        >>> table.p.round(3)
        array([0.471, 0.035])
        """
        return 2 * stdtr(self.freedom if self.freedom > 0 else np.nan, -np.abs(self.t))

    @property
    def interval(self) -> Array:
        """The 95 % confidence intervals, one in each row.

        Examples
        --------
        >>> from woodbury_iter.regression import fit
        >>> table = fit([[0], [1], [2], [3]], [1, 3, 4, 8]).summary()
        >>> table.interval[1].round(2)
        array([0.37, 4.03])
        """
        width = stdtrit(self.freedom if self.freedom > 0 else np.nan, 0.975) * self.error
        return np.column_stack([self.estimate - width, self.estimate + width])

    def _values(self) -> Array:
        return np.column_stack([self.estimate, self.error, self.t, self.p, self.interval])

    def to_frame(self) -> Any:
        """Return the table as a pandas frame.

        Returns
        -------
        pandas.DataFrame
            A row for each of ``names``.

        Examples
        --------
        >>> from woodbury_iter.regression import fit
        >>> table = fit([[0], [1], [2], [3]], [1, 3, 4, 8]).summary()
        >>> list(table.to_frame().columns)
        ['estimate', 'error', 't', 'p', 'lower', 'upper']
        """
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError(
                "to_frame() needs pandas: install woodbury-iter with the extra [examples]"
            ) from error
        return pd.DataFrame(self._values(), index=list(self.names), columns=list(HEADS))

    def _cells(self) -> list[list[str]]:
        rows = [["", *HEADS[:4], "2.5 %", "97.5 %"]]
        for name, values in zip(self.names, self._values(), strict=True):
            cells = [
                f"{v:.{digits}g}" for v, digits in zip(values, (6, 4, 4, 3, 5, 5), strict=True)
            ]
            rows.append(
                [str(name), *(["not identified", *[""] * 5] if np.isnan(values[0]) else cells)]
            )
        return rows

    def _facts(self) -> list[str]:
        shown = (f"{v:.4f}" if isinstance(v, float) else v for v in self.facts.values())
        return [f"{key}: {value}" for key, value in zip(self.facts, shown, strict=True)]

    def __repr__(self) -> str:
        rows = self._cells()
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
        return "\n".join([*(line.rstrip() for line in lines), "", *self._facts()])

    def _repr_html_(self) -> str:
        def line(tag: str, row: list[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in row)}</tr>"

        head, *rows = self._cells()
        body = "".join(line("td", row) for row in rows)
        facts = escape("; ".join(self._facts()))
        return (
            f"<table><thead>{line('th', head)}</thead><tbody>{body}</tbody></table><p>{facts}</p>"
        )
