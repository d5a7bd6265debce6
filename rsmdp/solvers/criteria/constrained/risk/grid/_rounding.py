"""The ways in which a grid counts each discounted reward as a whole number of steps.

A plan that users run counts every reward to the nearest step. What differs is how the error of that
is bounded.

    `OnLattice`   There is none.
    `Nearest`     Every return is within one ``error`` of the counted one.
    `Downward`    No return is below the counted one, so a plan keeps to its limit.
    `Upward`      No return is above the counted one, so the optimum is bounded from above.

The last two are for episodes of any length. They leave short episodes little error.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rsmdp._core import EPS, Bools, Floats, Ints, Table
from rsmdp.solvers.criteria.constrained.risk._augmented import Remainder
from rsmdp.solvers.criteria.static import StaticProblem


@dataclass(frozen=True, eq=False)
class Rounding:
    """Multiples of ``step`` for ``n_steps`` steps, and for the ``remainder`` after them."""

    problem: StaticProblem
    n_steps: int
    step: float
    remainder: Remainder | None = None
    #: Whether every reward is a whole number of steps.
    is_lattice: bool = False

    @property
    def table(self) -> Table:
        """The outcomes that are counted."""
        return self.problem.table

    def multiples(self, time: int) -> Ints:
        """Return what each outcome pays at this time, in steps."""
        if self.problem.discount == 1:
            return self._undiscounted
        return whole(self._paid(time))

    def probabilities(self, time: int) -> Floats:
        """Return the probability of each outcome at this time."""
        return self.table.probability

    @cached_property
    def added(self) -> tuple[Ints, Ints]:
        """The least and the most steps that the remainder of each state adds."""
        added = self._counted_remainders()
        return added, added

    def error(self, is_reached: Bools) -> float:
        """Bound how far a return is on the wrong side of the counted one.

        ``is_reached`` marks the states that can occur, for each time.
        """
        return 4 * EPS * self.n_steps * self.problem.largest_return

    def _counted_remainders(self) -> Ints:
        return whole(self._remainders)

    def _paid(self, time: int) -> Floats:
        """Return what each of the model's outcomes pays at this time, in steps and unrounded."""
        return self.problem.discount**time * self._rewards / self.step

    @cached_property
    def _rewards(self) -> Floats:
        return self.problem.table.rewards()

    @cached_property
    def _undiscounted(self) -> Ints:
        return whole(self._paid(0))

    @cached_property
    def _remainders(self) -> Floats:
        """What the remainder of each state adds, in steps and unrounded."""
        returns = np.empty(0) if self.remainder is None else self.remainder.returns
        return self.table.padded(returns) / self.step


class OnLattice(Rounding):
    """Every reward is a whole number of steps. A remainder is rounded to the safe side."""

    def error(self, is_reached: Bools) -> float:
        return 0.0

    def _counted_remainders(self) -> Ints:
        is_real = self.remainder is not None and self.remainder.actions is not None
        return whole(np.floor(self._remainders) if is_real else np.ceil(self._remainders))


class Nearest(Rounding):
    """The error is the sum over the times of the greatest one that can occur."""

    def error(self, is_reached: Bools) -> float:
        source = self.table.sources()
        steps = float(np.abs(self.added[0] - self._remainders).max())
        for time in range(self.n_steps):
            errors = np.abs(self.multiples(time) - self._paid(time))
            steps += float(errors[is_reached[time, source]].max())
        unplanned = 0.0 if self.remainder is None else self.remainder.spread
        return steps * self.step + unplanned + super().error(is_reached)


class Upward(Rounding):
    """Every reward is rounded up."""

    def multiples(self, time: int) -> Ints:
        return self._rounded_up

    @cached_property
    def _rounded_up(self) -> Ints:
        return whole(np.ceil(self._paid(0)))

    def _counted_remainders(self) -> Ints:
        return whole(np.ceil(self._remainders))


class Downward(Rounding):
    """Once an episode is over, all that rounding can have added to it is taken back."""

    def multiples(self, time: int) -> Ints:
        taken_back = math.ceil((time + 1) * self._most_too_high)
        return np.where(self._is_last, self._undiscounted - taken_back, self._undiscounted)

    def _counted_remainders(self) -> Ints:
        taken_back = math.ceil(self.n_steps * self._most_too_high)
        return whole(np.floor(self._remainders)) - np.where(self._goes_on, taken_back, 0)

    @cached_property
    def _most_too_high(self) -> float:
        """The most steps by which one reward is counted too high."""
        return max(float((self._undiscounted - self._paid(0)).max()), 0.0)

    @cached_property
    def _goes_on(self) -> Bools:
        assert self.remainder is not None
        assert self.remainder.is_final is not None
        return self.table.padded(~self.remainder.is_final)

    @cached_property
    def _is_last(self) -> Bools:
        """Marks the outcomes after which nothing more can be paid."""
        return self._goes_on[self.table.sources()] & ~self._goes_on[self.table.successor]


def whole(numbers: Floats) -> Ints:
    """Return the nearest whole numbers."""
    return np.rint(numbers).astype(np.int64)
