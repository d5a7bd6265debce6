"""The columns of a pandas or a polars data frame. Neither library is imported."""

import datetime
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rsmdp._core import Bools, Floats, ModelError
from rsmdp._labels import DataFrame, Label

# A column of either library, which need not be installed.
_Series: TypeAlias = Any

_FLAGS = {"yes": 1, "no": 0, "true": 1, "false": 0, "y": 1, "n": 0}
_SPANS = (datetime.timedelta, np.timedelta64)


class FrameColumn(NamedTuple):
    """A column with its title."""

    title: str
    series: _Series

    def cells(self) -> list[Label]:
        """Return the cells as Python's own objects."""
        return list(self.series.to_list())

    def is_missing(self) -> Bools:
        is_pandas = hasattr(self.series, "isna")
        return np.asarray(self.series.isna() if is_pandas else self.series.is_null(), bool)

    def floats(self, words: Mapping[str, float] | None = None) -> Floats:
        """Return the numbers, with NaN for a missing one. ``words`` may stand for some."""
        array = np.asarray(self.series)
        if array.dtype.kind in "biuf":
            return array.astype(float, copy=False)
        cells = self.cells()
        numbers = np.full(len(cells), np.nan)
        for row in np.flatnonzero(~self.is_missing()).tolist():
            numbers[row] = self._number(row, cells[row], words or {})
        return numbers

    def flags(self) -> Floats:
        """Return the numbers, with 1 and 0 for words such as yes and no."""
        return self.floats(_FLAGS)

    def _number(self, row: int, cell: Label, words: Mapping[str, float]) -> float:
        if isinstance(cell, _SPANS):
            raise ModelError(
                f"the column {self.title!r} holds spans of time, such as {cell}; expected numbers. "
                "Choose the unit of time, in which the results will be too, and divide by it: "
                f"frame[{self.title!r}] / datetime.timedelta(hours=1)"
            )
        if isinstance(cell, str) and cell.strip().lower() in words:
            return words[cell.strip().lower()]
        if not isinstance(cell, np.datetime64 | np.complexfloating):  # These convert in silence.
            with suppress(TypeError, ValueError, OverflowError):
                return float(cell)
        raise ModelError(f"row {row}: the {self.title} is {cell!r:.60}; expected a number")


class FrameContents(NamedTuple):
    """The columns of a frame, and what pandas keeps in its ``attrs``."""

    columns: list[FrameColumn]
    attributes: Mapping[str, object]


def contents_of(frame: DataFrame) -> FrameContents:
    """Take a frame apart. The named levels of a pandas index are columns too."""
    if hasattr(frame, "iloc") and hasattr(frame, "columns"):
        flat = frame
        if any(name is not None for name in frame.index.names):
            flat = frame.reset_index(allow_duplicates=True)
        titles = enumerate(flat.columns)
        columns = [FrameColumn(str(title), flat.iloc[:, place]) for place, title in titles]
        return FrameContents(columns, frame.attrs)
    if hasattr(frame, "get_columns"):
        return FrameContents([FrameColumn(each.name, each) for each in frame.get_columns()], {})
    advice = ". Call its collect() first" if hasattr(frame, "collect") else ""
    raise ModelError(
        f"expected a pandas data frame or a polars one, not {type(frame).__name__}{advice}"
    )
