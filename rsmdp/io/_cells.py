"""CSV cells in which text stays text.

A spreadsheet runs a cell that starts with ``=``, ``+``, ``-`` or ``@``, and a reader takes
``007`` for a number and trims spaces. Such text gets a leading apostrophe, which `unescape`
removes. Other text, with or without an apostrophe of its own, is left alone.
"""

import re
from collections.abc import Iterable

import numpy as np

from rsmdp._labels import NUMBER

_FORMULA_SIGNS = "=+-@＝＋－＠−#"
_CONSTANTS = ("True", "False", "None", "inf", "nan")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|\s$')


def escape(text: str) -> str:
    """Return ``text``, with an apostrophe in front if it could be taken for something else."""
    return "'" + text if _needs_escape(text) else text


def unescape(cell: str) -> str | None:
    """Return the text that `escape` marked, or None if the cell is not marked."""
    return cell[1:] if cell.startswith("'") and _needs_escape(cell[1:]) else None


def quote(text: str) -> str:
    """Put ``text`` in double quotes if a CSV reader needs them."""
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def csv_cell(value: object) -> str:
    """Return a number exactly, None as an empty cell, and anything else as safe text."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None:
        return ""
    if isinstance(value, int | float | tuple):
        return quote(str(value))
    return quote(escape(str(value)))


def csv_line(values: Iterable[object]) -> str:
    """Return one row of a CSV file, with its line end."""
    return ",".join(map(csv_cell, values)) + "\n"


def _needs_escape(text: str) -> bool:
    """Whether a spreadsheet or our reader would take ``text`` for anything but that text."""
    text = text.lstrip("'")
    return (
        not text
        or text != text.strip()
        or text[0] in _FORMULA_SIGNS
        or not text[0].isprintable()
        or text in _CONSTANTS
        or (text[0] == "(" and text[-1] == ")")
        or NUMBER.fullmatch(text) is not None
    )
