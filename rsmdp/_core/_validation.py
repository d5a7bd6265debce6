"""The checks of arguments. Each error names the argument, what was found and what to do."""

import math
import numbers
from collections.abc import Iterator, KeysView, Mapping, ValuesView
from decimal import Decimal
from typing import cast

import numpy as np

from rsmdp._core._errors import ModelError
from rsmdp._core._types import Bools, Floats, Ints

# A distribution computed in float32 misses 1 by up to about this much.
SUM_TOLERANCE = 4e-6
# Sums of values up to this size stay far from overflow.
_LARGEST_VALUE = 1e200


def check_number(
    name: str,
    value: object,
    low: float = -math.inf,
    high: float = math.inf,
    ends: str = "()",
    hint: str = "",
) -> float:
    """Return ``value`` as a float if it lies in the interval, whose brackets are ``ends``."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, np.float32):  # Its 0.7 is meant as 0.7, not as 0.699999988.
        value = float(str(value))
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        raise ValueError(f"{name} must be a number, found {value!r}")
    try:
        number = float(value) + 0.0
    except OverflowError:
        number = math.inf
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        unbounded = math.isinf(low) and math.isinf(high)
        expected = "finite" if unbounded else f"in {ends[0]}{low:g}, {high:g}{ends[1]}"
        advice = f"; {hint}" if hint else ""
        raise ValueError(f"{name} must be {expected}, found {number!r}{advice}")
    return number


def check_count(name: str, value: object, least: int = 0, limit: float = math.inf) -> int:
    """Return ``value`` as an int from ``least`` to ``limit``. A whole float, as 1e6, will do."""
    number = _real_number(value)
    is_in_range = number is not None and least <= number <= limit and number != math.inf
    if number is not None and is_in_range and number == int(number):
        return int(number)

    if limit < math.inf:
        expected = f"a whole number from {least} to {int(limit):,}"
    elif least == 1:
        expected = "a positive integer"
    else:
        expected = f"a whole number of at least {least}"
    beyond = ", which is beyond the limit" if number is not None and number > limit else ""
    raise ValueError(f"{name} must be {expected}, not {value!r}{beyond}")


def _real_number(value: object) -> float | None:
    """Return a real number as it is, so that a large int stays exact; or else None."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return None
    return cast(float, value)  # Type checkers do not know that a Real compares as a float does.


def check_seed(seed: object) -> int | None:
    """Return ``seed`` as None, for fresh randomness, or as an int."""
    try:
        return None if seed is None else check_count("seed", seed)
    except ValueError:
        raise ValueError(
            f"seed is {seed!r}, but it must be None or a whole number from 0"
        ) from None


def check_tol(tol: object) -> float:
    """Return ``tol`` as a positive float."""
    return check_number("tol", tol, 0, hint="it is a relative gap such as 1e-8")


def check_discount(discount: object, *, allow_one: bool = True) -> float:
    """Return ``discount`` as a float from 0 to 1."""
    number = check_number("discount", discount, 0, 1, "[]")
    if number == 1 and not allow_one:
        raise ValueError(
            "discount is 1 and there is no horizon, so the sum may not converge. Use solve_total "
            "for the reward until termination, solve_average, or a discount below 1"
        )
    return number


def check_state_values(name: str, values: object, n_states: int) -> Floats:
    """Return a copy of one finite number for each state."""
    try:
        array = np.array(values, np.float64)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be one number for each state, not {type(values).__name__}"
        ) from None
    if array.shape != (n_states,):
        raise ValueError(f"{name} has shape {array.shape}; expected ({n_states},), one per state")
    valid = np.abs(array) <= _LARGEST_VALUE
    if not valid.all():
        state = int(np.argmin(valid))
        raise ValueError(f"{name}, state {state}: {array[state]} is not finite, or is too large")
    return array


def real_array(name: str, values: object) -> np.ndarray:
    """Return ``values`` as an array of real numbers, without a copy where possible."""
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(
            f"{name} must be a rectangular array of numbers, but it holds other things "
            "or its rows differ in length"
        ) from None
    if array.dtype.kind == "m":
        raise ModelError(
            f"{name} holds spans of time; expected numbers. Choose the unit of time and divide "
            "by it, as in spans / numpy.timedelta64(1, 'h')"
        )
    if array.dtype.kind not in "biuf":
        found = "text" if array.dtype.kind in "SU" else f"values of type {array.dtype}"
        raise ModelError(f"{name} must hold real numbers, but it holds {found}")
    return array


def bad_probability(value: float) -> str:
    """Say what is wrong with a probability."""
    return f"the probability is {value}, but it must be finite and not negative"


def finite_array(name: str, values: object) -> Floats:
    """Return a float64 copy of ``values``, which must be finite real numbers."""
    if isinstance(values, Mapping):
        raise ValueError(f"{name} must be an array, found a mapping; pass its keys and values")
    if isinstance(values, Iterator | KeysView | ValuesView):
        values = list(values)
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; remove or fill them")
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO" or values is None:
            found = "text" if array.dtype.kind in "US" else repr(values)[:60]
            raise TypeError(f"found {found}")
        array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
    refuse_entries(name, array, ~np.isfinite(array), "a finite number")
    return array


def vector(name: str, values: object, length: int, each: str) -> Floats:
    """Return ``values`` as ``length`` finite numbers, one for ``each`` of something."""
    array = finite_array(name, values)
    if array.shape != (length,):
        raise ValueError(f"{name} has shape {array.shape}, expected ({length},): one per {each}")
    return array


def refuse_entries(name: str, array: Floats, bad: Bools, expected: str) -> None:
    """Name the first entry that is ``bad``, if any."""
    if bad.any():
        index = np.unravel_index(np.argmax(bad), bad.shape)
        place = f"[{', '.join(map(str, index))}]" if index else ""
        found = "NaN" if np.isnan(array[index]) else array[index]
        raise ValueError(f"{name}{place} is {found}, expected {expected}")


def check_indices(name: str, indices: Ints, count: int) -> None:
    """Refuse an array of integers with an entry outside ``range(count)``."""
    if indices.size and not 0 <= indices.min() <= indices.max() < count:
        raise ValueError(f"{name} holds an index outside 0 to {count - 1}")
