"""Numbers as people write them: ``0.25``, ``0,25``, ``25%``, ``1/4``, ``1 234,5``, ``($5)``."""

import re
from decimal import Decimal
from fractions import Fraction

# How a cell is written. POINT or COMMA is its decimal mark; DOUBTFUL is added where that mark
# could separate thousands instead, as in 1,234.
NO_MARK = 0
POINT = 1
COMMA = 2
DOUBTFUL = 2
OTHER = 5  # Not a number.
EMPTY = 6
MARKS = {".": POINT, ",": COMMA}
# The decimal mark that goes with a separator of thousands.
_MARK_BESIDE = {".": COMMA, ",": POINT}

# Typographic minus signs, apostrophes and spaces, and the full-width forms of ASCII.
_PLAIN_SIGNS = {0x2212: "-", 0x2013: "-", 0x2019: "'", 0xA0: " ", 0x2009: " ", 0x202F: " "}
_PLAIN_SIGNS |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}
_CURRENCY = re.compile(r"(?<![\d.,])[$€£¥] ?| ?[$€£¥](?=\)?$)")
_DECIMAL = re.compile(r"[+-]?(?=[.,]?\d)\d*(?:([.,])\d*)?(?:[eE][+-]?0*\d{1,6})?")
_DOUBTFUL = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_FRACTION = re.compile(r"([+-]?\d{1,100}) */ *(\d{1,100})")


def parse_number(cell: str) -> tuple[float, int]:
    """Return the value of a cell and its style, which is OTHER if it is not a number."""
    text = cell.translate(_PLAIN_SIGNS).strip()
    if not text:
        return 0.0, EMPTY
    text = _CURRENCY.sub("", text, count=1)
    if text.startswith("(") and text.endswith(")"):  # An accountant's minus.
        text = "-" + text[1:-1].strip()

    fraction = _FRACTION.fullmatch(text)
    if fraction and int(fraction[2]):
        return float(Fraction(int(fraction[1]), int(fraction[2]))), NO_MARK

    is_percent = text.endswith("%")
    text, style = _as_decimal(text.removesuffix("%").rstrip())
    if style == OTHER:
        return 0.0, OTHER
    if is_percent:  # Moving the exponent is exact, where dividing by 100 would round twice.
        sign, digits, exponent = Decimal(text).as_tuple()
        return float(Decimal((sign, digits, int(exponent) - 2))), style
    return float(text), style


def _as_decimal(text: str) -> tuple[str, int]:
    """Return a number with a point and without separators of thousands, and its style."""
    decimal = _DECIMAL.fullmatch(text)
    if decimal:
        style = MARKS.get(decimal[1], NO_MARK)
        if _DOUBTFUL.fullmatch(text):
            style += DOUBTFUL
        return text.replace(",", "."), style

    grouped = _GROUPED.fullmatch(text)
    if not grouped:
        return text, OTHER
    separator, mark = grouped.groups()
    style = MARKS[mark] if mark else _MARK_BESIDE.get(separator, NO_MARK)
    return text.replace(separator, "").replace(",", "."), style
