"""Numbers, labels and tables as text. Printed bounds are rounded outward, so they still hold."""

import math
import unicodedata
from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

from rsmdp._labels import printable, short_floats

_DIGITS = 9
# Bounds that enclose 0 and are closer than this show a value of 0, and need few digits.
_ZERO_WIDTH = 1e-7
# A shorter decimal may stand for a value if it is this close, relatively.
_CLOSE = 1e-8
_LONGEST_LABEL = 40


def bounds(lower: float, upper: float) -> str:
    """Return an interval of short decimals that contains the given one."""
    digits = 2 if _is_zero(lower, upper) else _DIGITS
    low = _rounded(lower, digits, ROUND_FLOOR)
    high = _rounded(upper, digits, ROUND_CEILING)
    return f"[{low:.{_DIGITS}g}, {high:.{_DIGITS}g}]"


def at_most(number: float) -> str:
    """Return a number rounded up to two digits."""
    return f"{_rounded(number, 2, ROUND_CEILING):.2g}"


def estimate(value: float, lower: float, upper: float) -> str:
    """Return a value without the digits that its bounds show to be noise: 3.24, not 3.23999999."""
    if math.isnan(value):
        return "undefined"
    if _is_zero(lower, upper):
        return "0"
    for digits in range(1, _DIGITS):
        short = float(f"{value:.{digits}g}")
        if lower <= short <= upper and math.isclose(short, value, rel_tol=_CLOSE):
            value = short
            break
    return f"{value + 0.0:.{_DIGITS}g}"


def label_text(label: object) -> str:
    """Return a label on one line, cut in the middle if it is long."""
    text = printable(short_floats(label)) or "''"
    return text if len(text) <= _LONGEST_LABEL else f"{text[:24]}...{text[-13:]}"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the lines of an indented table whose columns are flush left."""
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [_padded(cell, width) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join(["", *cells]).rstrip())
    return lines


def _rounded(number: float, digits: int, direction: str) -> float:
    decimal = Context(digits, direction).create_decimal_from_float(float(number))
    return float(decimal) + 0.0  # Adding 0 turns −0 into 0.


def _is_zero(lower: float, upper: float) -> bool:
    return lower <= 0 <= upper < lower + _ZERO_WIDTH


def _padded(text: str, width: int) -> str:
    return text + " " * (width - _width(text))


def _width(text: str) -> int:
    """Return the number of terminal columns that ``text`` takes."""
    letters = [each for each in text if not unicodedata.combining(each)]
    return sum(2 if unicodedata.east_asian_width(each) in "WF" else 1 for each in letters)
