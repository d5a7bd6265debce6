"""The types of arrays, and the one record of a value with its bounds."""

from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

Value = TypeVar("Value", covariant=True)


class Bounded(NamedTuple, Generic[Value]):
    """An estimate with bounds that enclose the truth: `Bounded[float]` or `Bounded[Floats]`."""

    value: Value
    lower: Value
    upper: Value
