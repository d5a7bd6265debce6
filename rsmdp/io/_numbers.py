"""Numbers as people write them: ``0.25``, ``0,25``, ``25%``, ``1/4``, ``1 234,5``, ``($5)``."""

import re
from decimal import Decimal
from fractions import Fraction

# How a cell is written. POINT or COMMA is its decimal mark; DOUBTFUL is added where that mark
# could separate thousands instead, as in 1,234.
NO_MARK, POINT, COMMA, DOUBTFUL, OTHER, EMPTY = 0, 1, 2, 2, 5, 6
MARKS = {".": POINT, ",": COMMA}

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
    if (match := _FRACTION.fullmatch(text)) and int(match[2]):
        return float(Fraction(int(match[1]), int(match[2]))), NO_MARK
    percent, text = text.endswith("%"), text.removesuffix("%").rstrip()
    if match := _DECIMAL.fullmatch(text):
        style = MARKS.get(match[1], NO_MARK) + DOUBTFUL * bool(_DOUBTFUL.fullmatch(text))
    elif match := _GROUPED.fullmatch(text):
        style = MARKS.get(match[2] or {".": ",", ",": "."}.get(match[1], ""), NO_MARK)
        text = text.replace(match[1], "")
    else:
        return 0.0, OTHER
    text = text.replace(",", ".")
    if percent:
        sign, digits, exponent = Decimal(text).as_tuple()
        return float(Decimal((sign, digits, int(exponent) - 2))), style
    return float(text), style
