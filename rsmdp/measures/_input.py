"""Checks of what users pass to a measure, and its conversion to segments.

A batch of distributions is three flat arrays: distribution ``i`` has the outcomes
``x[ptr[i]:ptr[i + 1]]`` with the positive probabilities ``p[ptr[i]:ptr[i + 1]]``.
"""

from dataclasses import is_dataclass
from decimal import Decimal
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from rsmdp._core import EPS, SUM_TOLERANCE, Bools, Floats, Ints, finite_array, refuse_entries


class Batch(NamedTuple):
    """Validated segments, and what is needed to lay results out like the input."""

    x: Floats
    p: Floats
    ptr: Ints
    kept: Bools  # Which entries have positive probability; the outcomes' axis is last.

    def per_distribution(self, values: Floats) -> Any:
        """Shape one number per segment like the batch; a float for a single distribution."""
        return float(values[0]) if self.kept.ndim == 1 else values.reshape(self.kept.shape[:-1])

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
    return weights / np.where(miss > 4 * EPS, total, 1.0)


def unwrapped(values: Any) -> Any:
    """Return the returns of a simulation, and anything else as it is."""
    return getattr(values, "returns", values) if is_dataclass(values) else values


def as_series(values: Any) -> Any:
    """Return the column of a data frame that has only one, and anything else as it is."""
    one_column = hasattr(values, "columns") and np.shape(values)[1:] == (1,)
    return np.asarray(values)[:, 0] if one_column else values


def as_batch(outcomes: Any, probabilities: Any, axis: int) -> Batch:
    """Validate outcomes and probabilities, and drop the outcomes of probability zero."""
    if is_dataclass(outcomes) and hasattr(outcomes, "outcomes") and probabilities is None:
        outcomes, probabilities = attrgetter("outcomes", "probabilities")(outcomes)
    if axis == -1:  # With another axis, a table of any width is meant as a batch.
        outcomes = as_series(outcomes)
    probabilities = as_series(probabilities)
    x = np.atleast_1d(finite_array("outcomes", unwrapped(outcomes)))
    shape = x.shape
    x = np.moveaxis(x, np.lib.array_utils.normalize_axis_index(axis, x.ndim), -1)
    count = x.shape[-1]
    if count == 0:
        raise ValueError("outcomes is empty, expected at least one outcome")
    if probabilities is None:
        p = np.full(count, 1 / count)
    else:
        p = _aligned(np.atleast_1d(finite_array("probabilities", probabilities)), shape, axis)
    x, p = np.broadcast_arrays(x, p)
    kept = p > 0
    ptr = np.concatenate(([0], np.cumsum(kept.sum(axis=-1), dtype=np.int64)))
    return Batch(x[kept], p[kept], ptr, kept)


def _aligned(p: Floats, shape: tuple[int, ...], axis: int) -> Floats:
    """Move the outcomes' axis of ``p`` last, after checking that it fits outcomes of ``shape``."""
    if p.ndim == 1:
        fits = p.size == shape[axis]
    else:
        fits = p.ndim == len(shape) and p.shape[axis] == shape[axis]
        fits = fits and all(n in (1, m) for n, m in zip(p.shape, shape, strict=True))
    if not fits:
        expected = f"({shape[axis]},)" + (f" or {shape}" if len(shape) > 1 else "")
        raise ValueError(
            f"probabilities has shape {p.shape}, expected {expected} to match the outcomes"
        )
    refuse_entries("probabilities", p, p < 0, "a non-negative number")
    return normalized("probabilities", p if p.ndim == 1 else np.moveaxis(p, axis, -1))
