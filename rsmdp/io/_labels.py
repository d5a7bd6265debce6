"""Labels to and from CSV cells and JSON, keeping their types and their order."""

import ast
import math
import re
import unicodedata
from collections.abc import Hashable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from rsmdp._labels import NUMBER
from rsmdp.io._cells import escape, unescape

_CONSTANTS = {"True": True, "False": False, "None": None, "inf": math.inf, "-inf": -math.inf}
_PADDED = re.compile(r"[+-]?0[0-9]")
_INVISIBLE = "\u200b\u200e\u200f\u2060\ufeff"
_MOST_DIGITS = 400


def plain_label(label: Any) -> Hashable:
    """Return an equal label made of built-in types, or refuse one that a file cannot hold."""
    if isinstance(label, np.generic):
        label = label.item()
    if label is None or isinstance(label, bool):
        return label
    if isinstance(label, str):
        return str.__str__(label)
    if isinstance(label, int):
        return int(label)
    if isinstance(label, float) and not math.isnan(label):
        return float(label)
    if isinstance(label, tuple):
        return tuple(map(plain_label, label))
    raise ValueError(
        f"cannot store the label {label!r} of type {type(label).__name__}; a label in a file is "
        "text, a number other than NaN, True, False, None, or a tuple of these"
    )


def cell_of(label: Hashable) -> str:
    """Return the cell for a plain label, before any quoting."""
    return escape(label) if isinstance(label, str) else repr(label)


def label_of(cell: str, literal: bool = False) -> Hashable:
    """Return the label in a cell. ``1``, ``1.0`` and ``1e0`` are one number; ``01`` is text.

    If ``literal``, ``1.0`` stays a float, and ``True``, ``None`` and ``(0, 1)`` are not text.
    """
    if (marked := unescape(cell)) is not None:
        return marked
    text = cell.strip()
    if not (literal or text.isascii()):  # What looks alike on the screen is one label.
        text = unicodedata.normalize("NFC", text).strip(_INVISIBLE).strip()
    if len(text) < _MOST_DIGITS and NUMBER.fullmatch(text) and not _PADDED.match(text):
        if text.lstrip("+-").isdigit():
            return int(text)
        value = float(text)
        if not math.isfinite(value) or (value == 0 and text.lower().split("e")[0].strip("+-0.")):
            return text
        if literal or not value.is_integer():
            return value
        return int(Decimal(text)) if value else 0
    if literal and text in _CONSTANTS:
        return _CONSTANTS[text]
    if literal and text.startswith("("):
        try:
            return plain_label(ast.literal_eval(text))
        except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            pass
    return text


def find_label(wanted: Hashable, labels: Sequence[Hashable]) -> int | None:
    """Return the place of a label that may have been typed as text, or None."""
    text = str(wanted)
    as_tuple = label_of(f"({text})", literal=True) if "," in text else text
    for guess in (wanted, label_of(text), label_of(text, literal=True), text, as_tuple):
        if guess in labels:
            return labels.index(guess)
    return None


def labels_to_json(labels: Sequence[Hashable]) -> Any:
    """Return labels as JSON values, in which a list stands for a tuple."""
    if isinstance(labels, range):
        return {"range": [labels.start, labels.stop, labels.step]}
    return [plain_label(label) for label in labels]


def labels_from_json(stored: Any) -> Sequence[Hashable]:
    """Undo `labels_to_json`."""
    if isinstance(stored, dict):
        return range(*stored["range"])
    if not isinstance(stored, list):
        raise ValueError("the labels are not a list")
    return _tuples(stored)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
