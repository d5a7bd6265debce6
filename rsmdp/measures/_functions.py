"""Functions that users supply: distortions, spectra and utilities."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rsmdp._core import EPS, Floats

#: A user's function of one number. It may be written for floats, for arrays, or for both.
Function = Callable[[Any], Any]

# A function may fall by this share of its value, or of `_LEAST_SIZE`, through rounding alone.
_ROUNDING = 1e-12
_LEAST_SIZE = 1e-3
# A value may lie this far, relatively, below the chord of a concave function.
_CHORD_ROUNDING = 256 * EPS


def check_function(name: str, function: object) -> None:
    """Raise unless ``function`` can be called."""
    if not callable(function):
        raise ValueError(f"{name} must be a function of one number, found {function!r}")


def apply(function: Function, points: Floats) -> Floats:
    """Evaluate ``function``, written for arrays or for numbers; NaN marks where it is undefined."""
    with np.errstate(all="ignore"):
        try:
            values = np.asarray(function(points.copy()), dtype=np.float64)
            if values.shape == points.shape and points.size > 1:
                return values
        except (TypeError, ValueError, ArithmeticError):
            pass  # It takes one number at a time.
        values = np.array([_at(function, point) for point in points.ravel().tolist()])
    return values.reshape(points.shape)


def _at(function: Function, point: float) -> float:
    try:
        value = function(point)
    except OverflowError:
        return np.copysign(np.inf, point)
    except (ValueError, ZeroDivisionError):
        return np.nan
    return np.nan if isinstance(value, complex) else float(value)


def check_increasing(name: str, points: Floats, values: Floats, sign: float = 1.0) -> None:
    """Raise if ``sign * values`` falls by more than rounding along the ascending ``points``."""
    size = np.maximum(np.abs(values[1:]), _LEAST_SIZE)
    falls = sign * np.diff(values) < -_ROUNDING * size
    if falls.any():
        k = int(np.argmax(falls))
        raise ValueError(
            f"{name} must not {'decrease' if sign > 0 else 'increase'}, but it is {values[k]:.10g} "
            f"at {points[k]:.6g} and {values[k + 1]:.10g} at {points[k + 1]:.6g}"
        )


def is_concave(points: Floats, values: Floats) -> bool:
    """Tell whether each value lies on or above the chord of its neighbours, within rounding."""
    share = (points[1:-1] - points[:-2]) / (points[2:] - points[:-2])
    chords = (1 - share) * values[:-2] + share * values[2:]
    size = np.maximum(np.maximum(np.abs(values[:-2]), np.abs(values[2:])), 1.0)
    return bool((values[1:-1] >= chords - _CHORD_ROUNDING * size).all())
