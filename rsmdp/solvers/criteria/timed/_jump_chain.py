"""Narrow the entropic gains of a stiff model, by giving each row a clock of its own.

A row then ticks about as often as it jumps, as in the *jump chain*, which has one step for each
jump. That changes the gain but not its sign, so with a charge for time it tells on which side of
the charge the true gain lies. A state's rounding then counts once a visit, however brief it is.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rsmdp._core import EPS, Bounded, Floats, Ints
from rsmdp.model import TimedMDP, table_of, with_rates
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.timed._model import instant_rows_of, jump_rates_of, reward_rates_of
from rsmdp.solvers.criteria.timed._roots import ChargedModel, GainBounds, find_roots
from rsmdp.solvers.criteria.timed._uniformisation import (
    per_unit_of_time,
    power_of_two,
    shift_of_reward_rates,
    slowest_clocks,
    uniformised,
)
from rsmdp.solvers.operators import aversion_of

# With rates closer than this factor, one clock costs too few digits for several to be worth trying.
_STIFF = 1e3


def is_stiff(model: TimedMDP) -> bool:
    """Whether the rates differ so much that a clock for each row may be more accurate than one."""
    timed = np.repeat(~instant_rows_of(model), np.diff(table_of(model).row_ptr))
    rates = jump_rates_of(model)[timed]
    return bool(rates.max() > _STIFF * rates[rates > 0].min(initial=np.inf))


@dataclass(kw_only=True)
class JumpChain(ChargedModel):
    """``known`` holds the bounds that are to be narrowed, between which every charge lies."""

    known: GainBounds

    def narrow(self, tolerance: Tolerance) -> GainBounds:
        """Return closer bounds. The lower ones allow for reward rates that were rounded up."""
        one_group = np.zeros(self.model.n_states, int)
        bounds = find_roots(self, one_group, tolerance, self.known)

        every_row = np.arange(table_of(self.model).n_rows)
        shift = max(
            shift_of_reward_rates(charged, self._aversion, self._clocks, every_row).max()
            for charged in self._at_extreme_charges
        )
        return bounds._replace(lower=bounds.lower - shift)

    def step_times(self) -> tuple[float, float]:
        """The factors of 2 cover the rounding of the clocks, and of the gain per step."""
        return 1 / (2 * self._clocks.max() * self.most_steps), 2 / self._clocks.min()

    def gain_per_step(self, charge: Floats, tolerance: Tolerance) -> tuple[Bounded[Floats], Ints]:
        """All states are one group, so they have the same charge."""
        ticks = uniformised(self._charged(charge[0]), self._aversion, self._clocks)
        solution = self.solve(table_of(ticks), tolerance)
        per_tick = solution.gain, solution.lower, solution.upper
        with np.errstate(over="ignore"):
            found = Bounded(*(per_unit_of_time(each, self._aversion, 1.0) for each in per_tick))
        return found, solution.policy

    def _charged(self, charge: float) -> TimedMDP:
        """Return the model with the charge taken from its reward rates, which are rounded up."""
        instant = instant_rows_of(self.model)
        paid = np.where(instant, 0.0, reward_rates_of(self.model) - charge)
        return with_rates(self.model, jump_rates_of(self.model), paid + EPS * np.abs(paid), instant)

    @property
    def _aversion(self) -> float:
        return aversion_of(self.measure) or 0.0

    @cached_property
    def _at_extreme_charges(self) -> tuple[TimedMDP, TimedMDP]:
        return self._charged(self.known.lower.min()), self._charged(self.known.upper.max())

    @cached_property
    def _clocks(self) -> Floats:
        """The rate of each row's clock, which is fast enough at every charge."""
        at_least, at_most = (
            slowest_clocks(charged, self._aversion) for charged in self._at_extreme_charges
        )
        return power_of_two(np.maximum(at_least, at_most))
