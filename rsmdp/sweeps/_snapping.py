"""Replace a grid's values with the stored ones that differ from them only by rounding.

``np.linspace(0, 1, 11)`` holds 0.30000000000000004 where a finer one holds 0.3. A cell's id hashes
its exact values, so the stored value has to stand in for the new one.
"""

import copy
import dataclasses
import re
from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from rsmdp._core import EPS, Floats, internals
from rsmdp.measures import RiskMeasure
from rsmdp.sweeps._models import Parameter

_FLOAT = re.compile(r"(?<![\w.])(-?\d+(?:\.\d+(?:e[+-]\d+)?|e[+-]\d+))")
_ROUNDING = 16 * EPS  # The error of linspace and geomspace, relative to their largest value.
# Beside a far larger value that error is large, yet 1e-20 is not 1e-19. So two values must also
# agree to this fraction of themselves, unless they are what rounding leaves of a zero.
_APART = 1e-9


def snapped(
    values: list[Parameter],
    stored: Iterable[str],
    text: Callable[[Parameter], str],
    origin: float = 0.0,
) -> list[Parameter]:
    """Return ``values``, with the nearest to each missing stored value changed into it.

    Args:
        values: One axis of the grid.
        stored: The text of each value in the file.
        text: Gives the text of a value.
        origin: Where small differences matter most: 1 for a discount.
    """
    stored = set(stored)
    if not stored:
        return values
    texts = list(map(text, values))
    missing = _by_form(sorted(stored - set(texts)))
    if not missing:
        return values
    from scipy.spatial import KDTree  # Slow to import, and seldom needed.

    changes: dict[str, dict[float, float]] = {}
    for form, axis in _by_form(texts).items():
        free = [each for each in axis if each not in stored]
        if not (free and form in missing and axis[free[0]]):
            continue
        everything = np.array([*axis.values(), *missing[form].values()])
        limits = everything.min(axis=0), everything.max(axis=0)
        nearest = KDTree([axis[each] for each in free]).query([*missing[form].values()], p=np.inf)
        for old, index in zip(missing[form].values(), nearest[1], strict=True):
            if _same_but_for_rounding(np.array(old), np.array(axis[free[index]]), limits, origin):
                changes[free[index]] = dict(zip(axis[free[index]], old, strict=True))
    return [
        _replaced(value, changes[each]) if each in changes else value
        for value, each in zip(values, texts, strict=True)
    ]


def _by_form(texts: Iterable[str]) -> dict[tuple[str, ...], dict[str, list[float]]]:
    """Group texts by all but their floats, and give the floats of each."""
    groups: dict[tuple[str, ...], dict[str, list[float]]] = defaultdict(dict)
    for text in texts:
        parts = _FLOAT.split(text)
        numbers = [float(each) for each in parts[1::2]]
        if np.isfinite(numbers).all():
            groups[tuple(parts[::2])][text] = numbers
    return groups


def _same_but_for_rounding(
    old: Floats, new: Floats, limits: tuple[Floats, Floats], origin: float
) -> bool:
    low, high = limits
    gap = np.abs(old - new)
    error = _ROUNDING * np.maximum(-low, high)
    at_zero = np.maximum(np.abs(old), np.abs(new)) <= np.minimum(error, _APART)
    at_zero &= (old == 0) | (new == 0) | ((low < -error) & (high > error))
    return bool((at_zero | (gap <= np.minimum(error, _APART * np.abs(old - origin)))).all())


def _replaced(value: Parameter, changes: dict[float, float]) -> Parameter:
    """Return a number, a collection or a measure with some of its floats changed."""
    if isinstance(value, float):
        return type(value)(changes.get(value, value))
    if isinstance(value, np.ndarray):
        return np.array(_replaced(value.tolist(), changes), value.dtype)
    if type(value) in (list, tuple):
        return type(value)(_replaced(each, changes) for each in value)
    if type(value) is dict:
        return {name: _replaced(each, changes) for name, each in value.items()}
    if isinstance(value, RiskMeasure):
        return _with_parameters(value, _replaced(internals(value).parameters(), changes))
    return value


def _with_parameters(measure: RiskMeasure, parameters: dict[str, Parameter]) -> RiskMeasure:
    is_built_in = type(measure).__module__.startswith("rsmdp.")
    if is_built_in and dataclasses.is_dataclass(measure):
        return dataclasses.replace(measure, **parameters)
    duplicate = copy.copy(measure)
    vars(duplicate).update(parameters)
    return duplicate
