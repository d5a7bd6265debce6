"""A grid for the reward so far, and what one pass over it gives."""

from typing import NamedTuple

import numpy as np

from rsmdp._core import Floats
from rsmdp.solvers.criteria.static.termination._end_components import CANCELLED
from rsmdp.solvers.criteria.static.termination._plans import Choices

#: The most bytes for the values of one pass, and the most outcomes that it may visit.
MAX_GRID_BYTES = 2**30
MAX_WORK = 3e10
#: The most levels of one pass. The start's bounds are kept for each.
MAX_LEVELS = 2 * 10**7
# Off a lattice a plan switches this many steps early, so that a sum that rounding has left just
# short of a level counts as on it.
_EARLY = 1e-6


class Grid(NamedTuple):
    """Levels are ``step`` apart. If it ``is_exact``, every reward is a multiple of that."""

    step: float
    is_exact: bool

    def multiples(self, rewards: Floats, sizes: Floats) -> Floats:
        """Return the rewards in steps. Each is a sum of terms of about the given size."""
        multiples = rewards / self.step
        nearest = np.rint(multiples)
        if self.is_exact:
            return nearest
        is_whole = np.abs(multiples - nearest) * self.step <= CANCELLED * sizes
        return np.where(is_whole, nearest, multiples)

    def reward_at(self, levels: Floats) -> Floats:
        """Return the reward so far, less the threshold, from which a plan is at these levels."""
        return (levels - (0.5 if self.is_exact else _EARLY)) * self.step


class Pass(NamedTuple):
    """Bounds on the measure, in rewards, with the plan that earns the lower one.

    Attributes:
        n_levels: The number of levels that were solved.
        work: The number of outcomes that were visited.
        room: How many times finer a grid would still fit in memory.
        is_cut_short: Whether the upper bound is that of the thresholds beyond the levels.
    """

    lower: float
    upper: float
    threshold: float
    choices: Choices
    n_levels: int
    work: float
    room: float
    is_cut_short: bool
