"""Labels to and from text, keeping their types."""

import ast
import math
import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from decimal import Decimal

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._labels import NUMBER, Label
from rsmdp.io._cells import escape, unescape

#: A start, as `MDP.with_initial` takes it: probabilities, a label, or probabilities by label.
Start = ArrayLike | Hashable | Mapping[Label, float]

_CONSTANTS = {"True": True, "False": False, "None": None, "inf": math.inf, "-inf": -math.inf}
_PADDED = re.compile(r"[+-]?0[0-9]")
_INVISIBLE = "\u200b\u200e\u200f\u2060\ufeff"
_MOST_DIGITS = 400  # No float has more before its point. Longer numbers stay text.


def plain_label(label: object) -> Hashable:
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
    marked = unescape(cell)
    if marked is not None:
        return marked
    text = cell.strip()
    if not (literal or text.isascii()):  # What looks alike on the screen is one label.
        text = unicodedata.normalize("NFC", text).strip(_INVISIBLE).strip()
    if len(text) < _MOST_DIGITS and NUMBER.fullmatch(text) and not _PADDED.match(text):
        return _numeric_label(text, literal)
    if literal and text in _CONSTANTS:
        return _CONSTANTS[text]
    if literal and text.startswith("("):
        try:
            return plain_label(ast.literal_eval(text))
        except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            pass
    return text


def _numeric_label(text: str, literal: bool) -> Hashable:
    """Return the number that ``text`` spells, or the text if a float cannot hold it."""
    if text.lstrip("+-").isdigit():
        return int(text)
    value = float(text)
    underflows = value == 0 and text.lower().split("e")[0].strip("+-0.") != ""
    if underflows or not math.isfinite(value):
        return text
    if literal or not value.is_integer():
        return value
    return int(Decimal(text)) if value else 0


def typed_start(initial: Start, labels: Sequence[Hashable]) -> Start:
    """Return a start in which a label may have been typed as text, with the label itself."""
    place = find_label(initial, labels) if isinstance(initial, str) else None
    return initial if place is None else {labels[place]: 1.0}


def find_label(wanted: Hashable, labels: Sequence[Hashable]) -> int | None:
    """Return the place of a label that may have been typed as text, or None."""
    text = str(wanted)
    as_tuple = label_of(f"({text})", literal=True) if "," in text else text
    for guess in (wanted, label_of(text), label_of(text, literal=True), text, as_tuple):
        if guess in labels:
            return labels.index(guess)
    return None
