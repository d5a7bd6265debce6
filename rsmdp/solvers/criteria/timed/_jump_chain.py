"""Narrow the entropic gains of a stiff model, by giving each row a clock of its own.

That changes the gain but not its sign, so with a charge for time it tells on which side of the
charge the true gain lies. A state's rounding then counts once a visit, however brief the visit.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rsmdp._core import EPS, Bounded, Floats, Ints
from rsmdp.model import TimedMDP
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.timed._roots import Charged, Roots, find_roots
from rsmdp.solvers.criteria.timed._uniformisation import (
    least_rates,
    per_unit_rate,
    power_of_two,
    shift_of_reward_rates,
    uniformised,
)
from rsmdp.solvers.operators import aversion_of

# With rates closer than this factor, one clock costs too few digits for several to be worth trying.
_STIFF = 1e3


def is_stiff(model: TimedMDP) -> bool:
    rates = np.asarray(model._rates)
    return bool(rates.max() > _STIFF * rates[rates > 0].min(initial=np.inf))


@dataclass(kw_only=True)
class JumpChain(Charged):
    """``known`` holds the bounds that are to be narrowed, between which every charge lies."""

    known: Roots

    def narrow(self, tolerance: Tolerance) -> Roots:
        size = self.model.n_states
        lower, upper, policy = find_roots(self, np.zeros(size, int), tolerance, self.known)
        every_row, shift = np.arange(self.model._table.n_rows), 0.0
        for charged in self._at_the_extremes:
            moved = shift_of_reward_rates(charged, self._aversion, self._clocks, every_row)
            shift = max(shift, moved.max())
        return Roots(lower - shift, upper, policy)

    def step_times(self) -> tuple[float, float]:
        """The factors of 2 cover the rounding of the clocks, and of ``h``."""
        return 1 / (2 * self._clocks.max()), 2 / self._clocks.min()

    def probe(self, charge: Floats, tolerance: Tolerance) -> tuple[Bounded, Ints]:
        ticks = uniformised(self._charged(charge[0]), self._aversion, self._clocks)
        found = self.solve(ticks._table, tolerance)
        with np.errstate(over="ignore"):
            scaled = (per_unit_rate(each, self._aversion) for each in found._by_state())
            return Bounded(*scaled), found.policy

    def _charged(self, charge: float) -> TimedMDP:
        paid = np.asarray(self.model._reward_rates) - charge
        return self.model._changed(_reward_rates=paid + EPS * np.abs(paid))

    @property
    def _aversion(self) -> float:
        return aversion_of(self.measure) or 0.0

    @cached_property
    def _at_the_extremes(self) -> list[TimedMDP]:
        return [self._charged(each) for each in (self.known.lower.min(), self.known.upper.max())]

    @cached_property
    def _clocks(self) -> Floats:
        rates = (least_rates(each, self._aversion) for each in self._at_the_extremes)
        return power_of_two(np.maximum(*rates))
