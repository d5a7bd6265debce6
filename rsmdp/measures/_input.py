"""Checks of what users pass to a measure, and its conversion to segments.

A batch of distributions is three flat arrays: distribution ``i`` has the outcomes
``x[ptr[i]:ptr[i + 1]]`` with the positive probabilities ``p[ptr[i]:ptr[i + 1]]``.
"""

from collections.abc import Iterable
from dataclasses import is_dataclass
from decimal import Decimal
from typing import Any, NamedTuple, SupportsFloat

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import EPS, SUM_TOLERANCE, Bools, Floats, Ints, finite_array, refuse_entries

#: Numbers as users give them: an array, a list, a series, or any other iterable.
Numbers = ArrayLike | Iterable[SupportsFloat]

#: A user's argument that is yet to be checked, and is told apart by its attributes.
Unchecked = Any

# A sum this near 1 is left alone, so that exact probabilities stay exact.
_SUM_ROUNDING = 4 * EPS


class Batch(NamedTuple):
    """Validated segments, and what is needed to lay results out like the input."""

    x: Floats
    p: Floats
    ptr: Ints
    kept: Bools  # Which entries have positive probability; the outcomes' axis is last.

    def per_distribution(self, values: Floats) -> float | Floats:
        """Shape one number per segment like the batch; a float for a single distribution."""
        if self.kept.ndim == 1:
            return float(values[0])
        return values.reshape(self.kept.shape[:-1])

    def per_outcome(self, values: Floats, axis: int) -> Floats:
        """Shape one number per outcome like the input, with 0 for impossible outcomes."""
        result = np.zeros(self.kept.shape)
        result[self.kept] = values
        return np.moveaxis(result, -1, axis)


def parse_number(text: str) -> float:
    """Read a decimal, a fraction such as ``2/3`` or a percentage, or raise ValueError."""
    text = text.strip()
    try:
        if text.endswith("%"):
            return float(Decimal(text[:-1]) / 100)
        numerator, slash, denominator = text.partition("/")
        return float(numerator) / float(denominator) if slash else float(text)
    except (ArithmeticError, ValueError):
        raise ValueError(f"{text[:40]!r} is not a number") from None


def normalized(name: str, weights: Floats) -> Floats:
    """Check that ``weights`` are probabilities along the last axis, and remove rounding error."""
    refuse_entries(name, weights, weights < 0, "a non-negative number")
    with np.errstate(over="ignore"):
        total = np.ascontiguousarray(weights).sum(axis=-1, keepdims=True)
    miss = np.abs(total - 1)
    if (miss > SUM_TOLERANCE).any():
        index = np.unravel_index(np.argmax(miss), miss.shape)
        place = f" of distribution {', '.join(map(str, index[:-1]))}" if miss.ndim > 1 else ""
        raise ValueError(f"{name}{place} sum to {total[index]:.10g}, expected 1")
    return weights / np.where(miss > _SUM_ROUNDING, total, 1.0)


def unwrapped(values: Unchecked) -> Unchecked:
    """Return the returns of a simulation, and anything else as it is."""
    return getattr(values, "returns", values) if is_dataclass(values) else values


def as_series(values: Unchecked) -> Unchecked:
    """Return the column of a data frame that has only one, and anything else as it is."""
    one_column = hasattr(values, "columns") and np.shape(values)[1:] == (1,)
    return np.asarray(values)[:, 0] if one_column else values


def as_batch(outcomes: Unchecked, probabilities: Unchecked, axis: int) -> Batch:
    """Validate outcomes and probabilities, and drop the outcomes of probability zero."""
    is_return_distribution = is_dataclass(outcomes) and hasattr(outcomes, "outcomes")
    if is_return_distribution and probabilities is None:
        probabilities = outcomes.probabilities
        outcomes = outcomes.outcomes
    if axis == -1:  # With another axis, a table of any width is meant as a batch.
        outcomes = as_series(outcomes)
    probabilities = as_series(probabilities)

    given = np.atleast_1d(finite_array("outcomes", unwrapped(outcomes)))
    x = np.moveaxis(given, np.lib.array_utils.normalize_axis_index(axis, given.ndim), -1)
    count = x.shape[-1]
    if count == 0:
        raise ValueError("outcomes is empty, expected at least one outcome")

    if probabilities is None:
        p = np.full(count, 1 / count)
    else:
        p = np.atleast_1d(finite_array("probabilities", probabilities))
        p = _aligned(p, given.shape, axis)

    x, p = np.broadcast_arrays(x, p)
    kept = p > 0
    ptr = np.concatenate(([0], np.cumsum(kept.sum(axis=-1), dtype=np.int64)))
    return Batch(x[kept], p[kept], ptr, kept)


def _aligned(p: Floats, shape: tuple[int, ...], axis: int) -> Floats:
    """Move the outcomes' axis of ``p`` last, after checking that it fits outcomes of ``shape``."""
    if not _fits(p, shape, axis):
        expected = f"({shape[axis]},)"
        if len(shape) > 1:
            expected += f" or {shape}"
        raise ValueError(
            f"probabilities has shape {p.shape}, expected {expected} to match the outcomes"
        )
    refuse_entries("probabilities", p, p < 0, "a non-negative number")
    if p.ndim > 1:
        p = np.moveaxis(p, axis, -1)
    return normalized("probabilities", p)


def _fits(p: Floats, shape: tuple[int, ...], axis: int) -> bool:
    """Tell whether ``p`` lists every outcome along ``axis``, and broadcasts along the others."""
    if p.ndim == 1:
        return p.size == shape[axis]
    if p.ndim != len(shape) or p.shape[axis] != shape[axis]:
        return False
    return all(length in (1, wanted) for length, wanted in zip(p.shape, shape, strict=True))
