"""The unit of rounding error. docs/architecture.md, "Rounding", derives the terms that use it."""

import numpy as np

from rsmdp._core._types import Floats

#: The distance from 1 to the next float64. One operation is off by at most half of it, relatively.
EPS = float(np.finfo(np.float64).eps)


def difference(first: Floats | float, second: Floats | float) -> Floats:
    """Subtract, taking equal infinities to differ by 0."""
    return np.subtract(first, second, out=np.zeros(np.shape(first)), where=first != second)
