"""Tables for notebooks: pandas data frames and HTML."""

import html
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from rsmdp._labels._labels import GridLabels, Labels, parts_of
from rsmdp._labels._text import printable, short_floats

#: A data frame of pandas, which is optional and has no types.
DataFrame: TypeAlias = Any

# How much of a table fits a notebook's cell.
_FIRST_ROWS = 10
_LAST_ROWS = 5
_LONGEST_CELL = 60


def import_pandas() -> ModuleType:
    """Return pandas, or say how to install it."""
    try:
        import pandas
    except ImportError:
        raise ImportError("a data frame needs pandas: pip install pandas") from None
    return pandas


def label_array(labels: Labels) -> np.ndarray:
    """Return labels as numbers if all are numbers of one type, and else as objects."""
    if isinstance(labels, range):
        return np.arange(labels.start, labels.stop, labels.step)
    kinds = set(map(type, labels))
    if len(kinds) == 1 and kinds <= {int, float, bool}:
        with suppress(OverflowError):
            return np.array(labels, kinds.pop())
    return np.fromiter(labels, object, len(labels))


def variable_columns(labels: Labels, variables: Sequence[str]) -> dict[str, np.ndarray]:
    """Return the value of each variable in each label."""
    if isinstance(labels, GridLabels):
        grids = np.meshgrid(*map(label_array, labels.axes), indexing="ij")
        return {name: grid.ravel() for name, grid in zip(variables, grids, strict=True)}
    columns = [labels] if isinstance(labels, range) else zip(*map(parts_of, labels), strict=True)
    return dict(zip(variables, map(label_array, columns), strict=True))


def unused_name(name: str, taken: Iterable[str], prefix: str) -> str:
    """Return ``name``, with ``prefix`` as often as it takes to be new."""
    taken = set(taken)
    while name in taken:
        name = prefix + name
    return name


def data_frame(columns: Mapping[str, np.ndarray]) -> DataFrame:
    """Return a frame in which a label None stays None, where pandas would make it NaN."""
    pandas = import_pandas()
    return pandas.DataFrame(
        {
            name: pandas.Series(column, dtype=object) if _holds_none(column) else column
            for name, column in columns.items()
        }
    )


def _holds_none(column: np.ndarray) -> bool:
    return column.dtype == object and any(each is None for each in column)


def shown_rows(count: int) -> np.ndarray:
    """Return the rows that a compact view shows: all, or the first and the last few."""
    if count <= _FIRST_ROWS + _LAST_ROWS + 1:
        return np.arange(count)
    return np.r_[:_FIRST_ROWS, count - _LAST_ROWS : count]


def html_table(caption: str, columns: Sequence[tuple[str, Iterable[object]]], count: int) -> str:
    """Return a caption above the `shown_rows` of a table of ``count`` rows. All text is escaped."""
    titles, values = zip(*columns, strict=True)
    rows = [_html_row("td", cells) for cells in zip(*values, strict=True)]
    hidden = count - len(rows)
    if hidden:
        gap = f'<td colspan="{len(columns)}">… {hidden:,} more rows; see to_frame()</td>'
        rows.insert(_FIRST_ROWS, f"<tr>{gap}</tr>")
    header = _html_row("th", titles)
    # These classes keep a notebook from reading a label with dollar signs as a formula.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{html.escape(printable(caption))}</p>'
        f"<table><thead>{header}</thead><tbody>{''.join(rows)}</tbody></table></div>"
    )


def _html_row(tag: str, cells: Iterable[object]) -> str:
    elements = [f"<{tag}>{html.escape(_cell_text(cell))}</{tag}>" for cell in cells]
    return f"<tr>{''.join(elements)}</tr>"


def _cell_text(cell: object) -> str:
    if cell is None:
        return ""
    if isinstance(cell, float):
        return f"{cell + 0.0:.8g}"  # Adding 0 turns −0 into 0.
    text = printable(short_floats(cell))
    return text if len(text) <= _LONGEST_CELL else text[:_LONGEST_CELL] + "…"
