"""Tables for notebooks: pandas data frames and HTML."""

import html
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from rsmdp._labels._labels import GridLabels, Labels, parts_of, short_floats
from rsmdp._labels._text import printable

_FIRST_ROWS, _LAST_ROWS = 10, 5
_LONGEST_CELL = 60


def import_pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("a data frame needs pandas: pip install pandas") from None
    return pandas


def label_array(labels: Labels) -> np.ndarray:
    """Return labels as numbers if all are numbers of one type, and else as objects."""
    if isinstance(labels, range):
        return np.arange(labels.start, labels.stop, labels.step)
    if len(kinds := set(map(type, labels))) == 1 and kinds <= {int, float, bool}:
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


def data_frame(columns: Mapping[str, np.ndarray]) -> Any:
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


def html_table(caption: str, columns: Sequence[tuple[str, Any]], count: int) -> str:
    """Return a caption above the `shown_rows` of a table of ``count`` rows. All text is escaped."""
    titles, values = zip(*columns, strict=True)
    rows = [_row("td", cells) for cells in zip(*values, strict=True)]
    if hidden := count - len(rows):
        gap = f'<td colspan="{len(columns)}">… {hidden:,} more rows; see to_frame()</td>'
        rows.insert(_FIRST_ROWS, f"<tr>{gap}</tr>")
    # These classes keep a notebook from reading a label with dollar signs as a formula.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{html.escape(printable(caption))}</p>'
        f"<table><thead>{_row('th', titles)}</thead><tbody>{''.join(rows)}</tbody></table></div>"
    )


def _row(tag: str, cells: Iterable[Any]) -> str:
    texts = (
        ""
        if cell is None
        else f"{cell + 0.0:.8g}"
        if isinstance(cell, float)
        else printable(short_floats(cell))
        for cell in cells
    )
    short = (text[:_LONGEST_CELL] + "…" * (len(text) > _LONGEST_CELL) for text in texts)
    return f"<tr>{''.join(f'<{tag}>{html.escape(text)}</{tag}>' for text in short)}</tr>"


def heading(noun: str, variables: Sequence[str] | None) -> str:
    """Return the title of a column of labels: ``state``, ``stock`` or ``(stock, season)``."""
    if not variables:
        return noun
    return variables[0] if len(variables) == 1 else f"({', '.join(variables)})"
