"""Checks of environment parameters. Each error names the parameter and comes before any work."""

import math
import reprlib
from collections.abc import Callable
from numbers import Integral, Real
from typing import NoReturn

import numpy as np

from rsmdp import ModelError
from rsmdp_envs._base import Parameter

MAX_STATES = 5 * 10**6
MAX_OUTCOMES = 5 * 10**7
MAX_NUMBER = 1e100


def refuse(name: str, value: Parameter, expected: str) -> NoReturn:
    """Raise the error for a bad parameter."""
    if isinstance(value, np.generic):
        value = value.item()
    huge = isinstance(value, int) and value.bit_length() > 128
    shown = "a number of over 38 digits" if huge else reprlib.repr(value)
    raise ModelError(f"{name} is {shown}; expected {expected}")


def whole(name: str, value: Parameter, low: int = 1, high: int = MAX_STATES) -> int:
    """Return an integer within bounds. A float such as 1e5 will do."""
    valid = _real(value) and low <= value <= high
    if not (valid and (isinstance(value, Integral) or value == math.floor(value))):
        refuse(name, value, f"a whole number from {low:,} to {high:,}")
    return int(value)


def number(
    name: str, value: Parameter, low: float = -MAX_NUMBER, high: float = MAX_NUMBER
) -> float:
    """Return a real number within bounds."""
    if not (_real(value) and low <= value <= high):
        refuse(name, value, f"a number from {low:g} to {high:g}")
    return float(value)


def chance(name: str, value: Parameter) -> float:
    """Return a probability."""
    return number(name, value, 0, 1)


def rate(name: str, value: Parameter, zero: bool = True) -> float:
    """Return a rate or a length of time, which may be 0 if ``zero``."""
    return 0.0 if zero and _real(value) and value == 0 else number(name, value, 1e-40, 1e40)


def flag(name: str, value: Parameter) -> bool:
    """Return a boolean."""
    if not (isinstance(value, Integral | np.bool_) and value in (0, 1)):
        refuse(name, value, "True or False")
    return bool(value)


def several(
    name: str,
    values: Parameter,
    check: Callable[[str, Parameter], float],
    like: tuple[str, int] | None = None,
) -> np.ndarray:
    """Return a list of checked numbers; ``like`` names the parameter that fixes its length."""
    values = values.tolist() if isinstance(values, np.ndarray) else values
    values = [values] if _real(values) else values
    if not (isinstance(values, list | tuple | range) and 0 < len(values) <= 1000):
        refuse(name, values, "a list of 1 to 1,000 numbers")
    if like and len(values) != like[1]:
        refuse(name, values, f"{like[1]} numbers, one for each in {like[0]}")
    return np.array([check(f"{name}[{i}]", each) for i, each in enumerate(values)])


def remainder(names: str, total: float | np.ndarray) -> np.ndarray:
    """Return the probability that exclusive events leave over, with rounding removed."""
    if np.max(total) > 1 + 1e-12:
        refuse(names, float(np.max(total)), "at most 1, as one event at most happens in a step")
    return np.where(total < 1 - 1e-15, 1 - total, 0.0)


def check_size(states: int, outcomes_each: int, **causes: int) -> None:
    """Refuse a model that would be too large, naming the parameters that make it so."""
    if states > MAX_STATES or states * outcomes_each > MAX_OUTCOMES:
        given = ", ".join(f"{name}={value:,}" for name, value in causes.items())
        raise ModelError(
            f"{given} would give {states:,} states and up to {states * outcomes_each:,} outcomes; "
            f"the limits are {MAX_STATES:,} and {MAX_OUTCOMES:,}"
        )


def _real(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
