"""The rows of a sweep, split into lines.

A row has the model's parameters and the criterion, then ``measure`` and its parameters, then the
results.
"""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Protocol

import numpy as np

from rsmdp._core import Floats
from rsmdp.plots._axes import finite
from rsmdp.solutions import noun_of_rows

#: Its cells hold a user's parameters, as well as numbers and text.
Row = Mapping[str, Any]


class _Frame(Protocol):
    """A pandas data frame."""

    @property
    def columns(self) -> object: ...


#: Rows as a list, or as a data frame.
RowsLike = Sequence[Row] | _Frame


def as_records(table: object) -> object:
    """Return the rows of a data frame as a list, and anything else as it is."""
    if hasattr(table, "columns") and hasattr(table, "to_dict"):
        return table.to_dict("records")
    return table


def has_columns(row: object, *names: str) -> bool:
    """Tell whether this is a row, with all these columns."""
    return isinstance(row, Mapping) and all(name in row for name in names)


class Rows:
    """The solved rows of a sweep, given as a list or a data frame.

    Attributes:
        noun: ``"gain"`` or ``"value"``.
        sign: −1 if the models were given as costs, and else 1.
        shown_noun: What people call the values.
        settings: The columns before ``measure`` that vary.
        numbers: The columns of the measures' parameters.
    """

    def __init__(self, table: object, other: str) -> None:
        rows = as_records(table)
        if not isinstance(rows, Sequence) or not all(
            has_columns(row, "measure", "lower", "mean") for row in rows
        ):
            raise ValueError(f"expected the rows of a sweep, or {other} as a second argument")
        self.rows: list[Row] = [row for row in rows if not is_blank(row["lower"])]
        if not self.rows:
            raise ValueError("the sweep has no solved row to plot; each row's 'error' says why")

        columns = list(self.rows[0])
        self.noun = "gain" if "gain" in columns else "value"
        self.sign = -1 if "cost" in columns[columns.index("lower") :] else 1
        self.shown_noun = noun_of_rows(self.rows[0])
        first = columns.index("measure")
        last = columns.index(self.noun)
        self.settings = [name for name in columns[:first] if self.varies(name)]
        self.numbers = [name for name in columns[first + 1 : last] if name != "yardstick"]

    def varies(self, name: str) -> bool:
        """Tell whether a column has several values, blanks aside."""
        return len({str(row[name]) for row in self.rows if not is_blank(row.get(name))}) > 1

    def abscissas(self) -> list[str]:
        """Return the numeric inputs: those that vary first, and among them the aversion."""
        names = [name for name in (*self.numbers, *self.settings) if self._is_numeric(name)]
        return sorted(names, key=lambda name: (not self.varies(name), name != "aversion"))

    def _is_numeric(self, name: str) -> bool:
        return all(isinstance(row.get(name), Real | None) for row in self.rows)

    def lines(self, against: str | None, label: object) -> dict[str, list[Row]]:
        """Group the rows by what else varies. With no ``against``, a line runs over measures."""
        rows = [row for row in self.rows if against is None or not is_blank(row.get(against))]
        measures = [self._rest_of_measure(row, against) for row in rows]
        measures_differ = len(set(measures)) > 1
        lines: dict[str, list[Row]] = {}
        for row, measure in zip(rows, measures, strict=True):
            parts = [] if label is None else [str(label)]
            parts += [f"{name}={row.get(name)}" for name in self.settings if name != against]
            if measures_differ:
                parts.append(measure)
            lines.setdefault(", ".join(parts), []).append(row)
        return lines

    def _rest_of_measure(self, row: Row, against: str | None) -> str:
        """Describe a row's measure, but for the parameter that the line runs over."""
        if against is None:
            return ""
        if against not in self.numbers:
            return str(row["measure"])
        kind = str(row["measure"]).partition("(")[0].replace("Expectation", "Entropic")
        others = [name for name in self.numbers if name != against and not is_blank(row.get(name))]
        return " ".join([kind, *(f"{name}={row[name]}" for name in others)])


def column(rows: Sequence[Row], name: str) -> Floats:
    """Return a column, with NaN for what cannot be drawn."""
    return finite(np.array([row.get(name) for row in rows], np.float64))


def is_blank(cell: object) -> bool:
    """Tell whether a cell is empty, in a list of rows or in a data frame."""
    return cell is None or bool(cell != cell)
