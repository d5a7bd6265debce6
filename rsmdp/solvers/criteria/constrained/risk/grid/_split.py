"""A grid for the entropic measure, on which rounding moves no plan's risk.

That measure depends on the return only through E[exp(−a R)], a product over the steps.

* The bound from above *splits* each reward between the two nearest steps, with chances that keep
  the mean of exp(−a r). Every policy has the same mean and risk in the split model, whose
  optimum is therefore no less.
* A real plan counts each reward to the nearest step. Its risk is found by weighing each outcome
  with exp(−a · what that leaves out).

So a coarse grid costs only some of the mean, which is of the second order in a · step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bools, Floats, Ints, Table, frozen
from rsmdp.measures import Entropic
from rsmdp.solvers.criteria.constrained._counted import can_weigh, entropic_value
from rsmdp.solvers.criteria.constrained.risk.grid._grid import Layer, ReturnGrid
from rsmdp.solvers.criteria.constrained.risk.grid._passes import extended
from rsmdp.solvers.criteria.constrained.risk.grid._reach import Windows
from rsmdp.solvers.criteria.constrained.risk.grid._rounding import Rounding, whole

# Dividing by an aversion that is smaller than this, times the returns, leaves too few digits.
_LEAST_AVERSION = 1e-7
# What is worked out for a time is kept, up to this many outcomes in all.
_MOST_KEPT = 10**6


class _Halves(NamedTuple):
    """For each outcome in turn, two entries: for the step below its reward, and for that above.

    Attributes:
        multiples: Those steps.
        split: Their probabilities in the split model.
        real: Their probabilities when the nearer one is taken.
        weighed: Likewise, times exp(−a · what that leaves out).
    """

    multiples: Ints
    split: Floats
    real: Floats
    weighed: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Split(Rounding):
    """Each outcome is counted as two, which pay the steps on either side of its reward."""

    aversion: float

    def has_digits(self, typical_return: float) -> bool:
        """Whether floating point can tell the risk from the product over the steps."""
        if self.is_lattice:  # Only the remainder is rounded, and nothing is weighed.
            return abs(self.aversion) * self.step > EPS and can_weigh(self.aversion, self.step, 2)
        is_strong_enough = abs(self.aversion) * typical_return >= _LEAST_AVERSION
        return is_strong_enough and can_weigh(self.aversion, self.step, self.n_steps)

    @cached_property
    def table(self) -> Table:
        table = self.problem.table
        return Table(
            state_ptr=table.state_ptr,
            row_action=table.row_action,
            row_ptr=2 * table.row_ptr,
            successor=np.repeat(table.successor, 2),
            probability=np.repeat(table.probability / 2, 2),
            row_reward=np.zeros(table.n_rows),
        )

    def multiples(self, time: int) -> Ints:
        return self.halves(time).multiples

    def probabilities(self, time: int) -> Floats:
        return self.halves(time).split

    @cached_property
    def added(self) -> tuple[Ints, Ints]:
        below = whole(np.floor(self._remainders))
        return below, below + 1

    @property
    def left_over(self) -> Floats:
        """The fraction of a step by which each state's remainder is above the least added."""
        return self._remainders - self.added[0]

    def error(self, is_reached: Bools) -> float:
        """The remainder is counted by its mean, which Hoeffding's lemma puts near its value."""
        spread = 0.0 if self.remainder is None else self.remainder.spread
        uncertain = 0.0 if self.remainder is None else self.remainder.mean_error
        return spread * min(1.0, abs(self.aversion) * spread / 8) + uncertain

    def chances(self, fractions: Floats) -> tuple[Floats, Floats]:
        """Return those of the step below and the step above, for these fractions of the way."""
        rate = -self.aversion * self.step
        below = np.exp(rate * fractions) * np.expm1(rate * (1 - fractions)) / np.expm1(rate)
        return below, np.expm1(rate * fractions) / np.expm1(rate)

    def halves(self, time: int) -> _Halves:
        """Return the outcomes at this time."""
        return self._remembered(0 if self.problem.discount == 1 else time)

    @cached_property
    def _remembered(self) -> Callable[[int], _Halves]:
        return lru_cache(1 + _MOST_KEPT // self.table.n_outcomes)(self._work_out)

    def _work_out(self, time: int) -> _Halves:
        paid = self._paid(time)
        nearest = np.rint(paid)
        if self.is_lattice:
            paid = nearest
        sides = np.column_stack([np.floor(paid), np.ceil(paid)])
        probability = self.problem.table.probability[:, None]

        goes_down = nearest == sides[:, 0]
        real = np.where(np.column_stack([goes_down, ~goes_down]), probability, 0.0)
        weighed = real * np.exp(-self.aversion * self.step * (paid - nearest))[:, None]
        split = probability * np.column_stack(self.chances(paid - sides[:, 0]))
        weights = (frozen(each.ravel(), np.float64) for each in (split, real, weighed))
        return _Halves(whole(sides.ravel()), *weights)


class SplitGrid(ReturnGrid):
    """A plan's distribution is here a stand-in, on two returns, with its true entropic value."""

    def __init__(self, split: Split) -> None:
        super().__init__(split)
        self._split = split
        if not split.is_lattice:
            self.error += self.flow_error / abs(split.aversion)

    @property
    def usual_error(self) -> float:
        return self.error

    def _utilities(self, windows: Windows, bent: Floats, first: int, slope: float) -> Floats:
        places = self._return_places(windows) - first
        widths = np.diff(windows.ptr)
        below, above = self._split.chances(self._split.left_over)
        from_below = np.repeat(below, widths) * extended(bent, places, slope)
        return from_below + np.repeat(above, widths) * extended(bent, places + 1, slope)

    def _real_probabilities(self, time: int) -> Floats:
        return self._split.halves(time).real

    def _distribution(self, plan: Ints, last: Layer) -> Floats:
        if not self._split.is_lattice:
            last, _ = self._last_layer(plan, lambda time: self._split.halves(time).weighed)
        steps = np.clip(self._entropic_place(last), 0, self.n_returns - 1)
        place = min(int(steps), self.n_returns - 2)
        probabilities = np.zeros(self.n_returns)
        probabilities[place : place + 2] = self._split.chances(steps - place)
        return probabilities

    def _entropic_place(self, last: Layer) -> float:
        """Return the entropic value of the last weighed masses, in steps above the least return."""
        reach, mass = last
        places = np.repeat(self._split.left_over, np.diff(reach.ptr))
        places += self._return_places(reach)
        aversion = self._split.aversion * self.step
        place = entropic_value(places, mass, aversion)
        if place is None:  # Paths that were lost can only add to E[exp(−a R)]. Err towards risk.
            return 0.0 if aversion > 0 else float(places @ mass / mass.sum())
        if self._split.is_lattice:  # The masses are probabilities, which keeps more digits.
            return float(Entropic(aversion=aversion).value(places, mass / mass.sum()))
        return place
