"""What the searches for a gain and for a sum have in common. All values are oriented."""

from typing import TypeAlias

import numpy as np

from rsmdp._core import Floats, Ints, scattered
from rsmdp.certificates._arithmetic import Arithmetic, Array
from rsmdp.checking import Goal, Numbers
from rsmdp.solutions import Witness

#: How often an equation is solved, each time from the last solution as its anchor.
ROUNDS = 3
#: Values this close, relatively, may belong to one class or region.
SAME_VALUE = 1e-7

#: A witness, and by how much it misses the claims, relative to the size of the numbers.
Attempt: TypeAlias = tuple[Witness, float]


def marked_rows(goal: Goal) -> np.ndarray:
    return scattered(goal.process.table.n_rows, goal.rows, np.ones(len(goal.rows), bool), False)


def rooms_of(goal: Goal, bound: Array, arithmetic: Arithmetic) -> Array:
    """Return how far the claims lie above these oriented bounds. Only a mean has a start's."""
    is_claimed = np.isfinite(goal.claim)
    rooms = arithmetic.cast(goal.side * goal.claim[is_claimed]) - bound[is_claimed]
    process = goal.process
    if goal.start is None or not np.isfinite(goal.start) or is_claimed.any():
        return rooms
    chances = arithmetic.cast(process.initial)
    mean = (chances * bound[: len(chances)]).sum() / chances.sum()
    return np.append(rooms, arithmetic.cast(goal.side * goal.start) - mean)


def miss_of(rooms: Array, scale: Array) -> float:
    return float(-rooms.min(initial=0) / scale) if scale else 0.0


def groups(values: Array, gap: Array) -> Ints:
    """Number the values in rising order, so that those within ``gap`` of each other share one.

    The gap is one number, or one for each value.
    """
    order = np.argsort(values, kind="stable")
    opens = np.diff(values[order]) > np.broadcast_to(gap, len(values))[order[1:]]
    return scattered(len(values), order, np.append(0, np.cumsum(opens)), 0)


def groups_of_claims(claims: Floats) -> Ints:
    """Group the bounds that may be of one gain. They are accurate relative to it, or to 1."""
    sizes = np.abs(claims)
    return groups(claims, SAME_VALUE * np.maximum(sizes, min(1.0, sizes.max())))


def greatest_of_group(values: Array, group: Ints) -> Array:
    greatest = np.full(group.max() + 1, values.min(), values.dtype)
    np.maximum.at(greatest, group, values)
    return greatest[group]


def level_within(w: Array, region: Ints) -> Array:
    """Give all states of a region the greatest of their values."""
    by_value = np.argsort(Numbers.of(w).order(), kind="stable")
    highest = np.zeros(region.max() + 1, int)
    highest[region[by_value]] = by_value
    return w[..., highest[region]]


def capped(vector: Array, cap: Floats, arithmetic: Arithmetic) -> Array:
    is_finite = np.isfinite(cap)
    capping = arithmetic.vector(arithmetic.cast(np.where(is_finite, cap, 0.0)))
    return np.where(is_finite & (arithmetic.subtract(vector, capping) > 0), capping, vector)


def first_vector(goal: Goal, arithmetic: Arithmetic) -> Array:
    guess = np.zeros(len(goal.claim)) if goal.guess is None else goal.side * goal.guess
    return arithmetic.vector(arithmetic.cast(guess))
