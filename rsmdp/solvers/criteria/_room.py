"""*Room* between a value and its bounds, within which `verify` can find a certificate.

A certificate needs a margin at each step. With too little room its search takes many more digits.
A measure that exists only in floats has no more digits, and so needs the most room.
"""

import numpy as np

from rsmdp._core import Bounded, Floats, difference
from rsmdp.solvers.criteria._convergence import Tolerance

# Each side gets this share of tol. Bounds scaled alike often stay their own certificate.
_SHARE_OF_TOL = 1 / 8
# But it gets no more than this share of what its bounds leave to spare.
_SHARE_OF_SPARE = 1 / 3
#: A certificate is found for a level that lies beyond the gain, so even an exact gain gets this.
ROOM_OF_A_GAIN = 1e-11


def with_room(
    found: Bounded[Floats], tolerance: Tolerance, most: float = 1.0, unit: Floats | float = 0.0
) -> Bounded[Floats]:
    """Widen the bounds by no more than a share ``most`` of each value, or of its ``unit``.

    Those that meet ``tolerance`` still do, and a small value keeps its digits.
    """
    value = np.nan_to_num(found.value, posinf=0, neginf=0)
    allowed = tolerance.allowed(value)
    gap = difference(found.upper, found.lower)
    spare = np.where(gap <= allowed, allowed - gap, allowed)
    share = min(most, _SHARE_OF_TOL * tolerance.tol)
    room = np.minimum(_SHARE_OF_SPARE * spare, share * np.maximum(np.abs(value), unit))
    return Bounded(found.value, found.lower - room, found.upper + room)
