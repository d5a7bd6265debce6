"""Which points of a grid a pass has to cover.

A backward pass covers only a *window* of each time and state. Outside it, the reward so far either
cannot occur, or leaves no doubt on which side of the utility's bend the return will lie. There the
value is a straight line, and the best action that of the window's nearer end.
"""

from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Ints, pointers
from rsmdp.solvers.criteria.constrained.risk.grid._passes import FAR
from rsmdp.solvers.criteria.constrained.risk.grid._rounding import Rounding

# Choosing among the rows of one point costs as much as this many outcomes for each row.
_OUTCOMES_PER_ROW = 4


class Windows(NamedTuple):
    """For each state, the least reward so far of its points, and where they lie in an array."""

    low: Ints
    ptr: Ints


class GridSize(NamedTuple):
    """The most points of a backward pass, and its outcomes touched."""

    points: float
    work: float


class Reach:
    """The rewards that can occur, in steps, by time and state.

    Attributes:
        least_return: The least counted return.
        most_return: The greatest.
    """

    def __init__(self, rounding: Rounding) -> None:
        self._table = rounding.table
        self._least, self._most = _range_so_far(rounding)
        self._least_to_come, self._most_to_come = _range_to_come(rounding)
        self.least_return = int((self._least[-1] + self._least_to_come[-1]).min())
        self.most_return = int((self._most[-1] + self._most_to_come[-1]).max())

    @property
    def is_reached(self) -> Bools:
        """Marks the states that can occur at each time, the end included."""
        return self._least <= self._most

    @property
    def size(self) -> GridSize:
        """The size of a pass for a utility with one bend, wherever that is."""
        widths = self._most_to_come - self._least_to_come + 1
        return self._size_of(np.where(self.is_reached, widths, 0))

    @property
    def full_size(self) -> GridSize:
        """The size of a pass for a utility that bends everywhere."""
        return self._size_of((self._most - self._least + 1).clip(min=0))

    def _size_of(self, widths: Ints) -> GridSize:
        points = widths[:-1].sum(axis=0, dtype=float)
        table = self._table
        outcomes = np.diff(table.outcome_ptr) + _OUTCOMES_PER_ROW * np.diff(table.state_ptr)
        return GridSize(float(points.sum()), float(points @ outcomes))

    @property
    def start(self) -> Windows:
        """One point for each state in which an episode can start."""
        return Windows(self._least[0], pointers(self.is_reached[0].astype(np.int64)))

    def windows(self, first: int, last: int, least_shift: int, most_shift: int) -> list[Windows]:
        """Return those of each time, the end included.

        The utility bends between the returns at the places ``first`` and ``last``, and is moved to
        the right by any number of steps between the two shifts.
        """
        # To move the utility to the right is to start with less.
        least, most = self._least - most_shift, self._most - least_shift
        low = np.clip(self.least_return + first - self._most_to_come, least, most)
        high = np.clip(self.least_return + last - self._least_to_come, least, most)
        if first > last:  # The utility has no bend.
            high = low
        high = np.where(self.is_reached, high, low - 1)
        ptr = np.zeros((len(low), self._table.n_states + 1), np.int64)
        np.cumsum(high - low + 1, axis=1, out=ptr[:, 1:])
        return [Windows(*each) for each in zip(low, ptr, strict=True)]


def _range_so_far(rounding: Rounding) -> tuple[Ints, Ints]:
    """Return the least and the most earned by each time and state."""
    table = rounding.table
    starts = rounding.problem.start.successor
    least = np.full((rounding.n_steps + 1, table.n_states), FAR)
    most = np.full(least.shape, -FAR)
    least[0, starts] = most[0, starts] = 0
    source = table.sources()
    for time in range(rounding.n_steps):
        occurs = (least[time] <= most[time])[source]
        multiples = rounding.multiples(time)[occurs]
        before, after = source[occurs], table.successor[occurs]
        np.minimum.at(least[time + 1], after, least[time, before] + multiples)
        np.maximum.at(most[time + 1], after, most[time, before] + multiples)
    return least, most


def _range_to_come(rounding: Rounding) -> tuple[Ints, Ints]:
    """Return the least and the most that can still be earned from each time and state."""
    table = rounding.table
    first_outcomes = table.outcome_ptr[:-1]
    least = np.zeros((rounding.n_steps + 1, table.n_states), np.int64)
    most = np.zeros(least.shape, np.int64)
    least[-1], most[-1] = rounding.added
    for time in reversed(range(rounding.n_steps)):
        paid = rounding.multiples(time)
        least[time] = np.minimum.reduceat(paid + least[time + 1, table.successor], first_outcomes)
        most[time] = np.maximum.reduceat(paid + most[time + 1, table.successor], first_outcomes)
    return least, most
