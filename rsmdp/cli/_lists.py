"""A LIST on the command line: values and ranges, separated by commas."""

import argparse
import re
from collections.abc import Callable

from rsmdp.cli._options import Argument, number

_MOST_VALUES = 10**6
# A point of a range that is this small beside its ends is a 0 that rounding has missed.
_ROUNDED_ZERO = 1e-14


def number_list(text: str) -> list[float]:
    """Read a LIST of numbers."""
    return value_list(text, number)


def value_list(text: str, read: Callable[[str], Argument]) -> list[Argument]:
    """Read a LIST, with ``read`` for each part that is not a range."""
    values: list[Argument] = []
    for part in _split(text):
        is_range = re.match(r"\s*[-+.\d][^:]*:", part)
        if is_range:
            values += _range(part)
        else:
            values.append(read(part))
        if len(values) > _MOST_VALUES:
            raise argparse.ArgumentTypeError(f"a list may have up to {_MOST_VALUES:,} values")
    return values


def _split(text: str) -> list[str]:
    """Split at the commas. Those inside brackets belong to one value."""
    parts = [""]
    depth = 0
    for character in text:
        if character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        if character == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    if depth != 0 or not all(part.strip() for part in parts):
        raise argparse.ArgumentTypeError(f"expected values separated by commas, not {text!r}")
    return parts


def _range(text: str) -> list[float]:
    """Read ``FIRST:LAST:COUNT``, or that with ``:log``. Whole numbers come as integers."""
    import numpy as np

    match = re.fullmatch(r"([^:]+):([^:]+):(\d{1,18})(:log)?", text.strip())
    if not match or not 2 <= int(match[3]) <= _MOST_VALUES:
        raise argparse.ArgumentTypeError(
            f"expected FIRST:LAST:COUNT with a count from 2 to {_MOST_VALUES:,}, such as 0:1:11, "
            f"not {text!r}"
        )
    first = number(match[1])
    last = number(match[2])
    count = int(match[3])
    is_logarithmic = match[4] is not None

    if is_logarithmic:
        if np.sign(first) * np.sign(last) <= 0:
            raise argparse.ArgumentTypeError(f"the logarithmic range {text!r} cannot include 0")
        spaced = np.geomspace(first, last, count)
    else:
        spaced = np.linspace(first, last, count)
        spaced[np.abs(spaced) < _ROUNDED_ZERO * np.abs(spaced).max()] = 0

    values = [float(f"{each:.13g}") for each in spaced]  # 0.3, not 0.30000000000000004.
    are_whole = "." not in text and all(each.is_integer() for each in values)
    return [int(each) for each in values] if are_whole else values
