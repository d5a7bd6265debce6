"""Find the bias of a model that runs in episodes, from the total reward of one episode.

Cut the model where it returns to its *origin*, and charge ``g`` for each step. The gain is the
charge at which an episode is worth 0, and the totals until its end are then the bias (the
renewal–reward theorem; Dinkelbach, *On nonlinear fractional programming*, 1967). That holds under
entropic risk too. The result is only a guess: the next sweep proves it, or does not.
"""

import math
from dataclasses import replace

import numpy as np

from rsmdp._core import Floats
from rsmdp.solvers.algorithms import Enclosure, Equation, decompose, guess_by_components, tuning


def bias_by_renewal(
    equation: Equation, aversion: float, found: Enclosure, origin: int
) -> Floats | None:
    """Improve on ``found`` in the block that holds ``origin``, or return None."""
    table, blocks = equation.operator.table, equation.blocks
    block = np.searchsorted(blocks.ptr, origin, "right") - 1
    inside = blocks.each(np.arange(len(blocks)) == block)
    ends = (table.successor == origin) | ~inside[table.successor]
    parts = decompose(replace(table, terminated=ends), aversion == 0, may_rest=False)
    if np.diff(parts.ptr).max() > tuning.EPISODE_LARGEST_SHARE * blocks.sizes[block]:
        return None

    search = _ChargeSearch(float(found.low[block]), float(found.high[block]), aversion)
    w = None
    worth = np.inf
    for _ in range(int(min(tuning.EPISODE_MOST_TOTALS, equation.monitor.left - 1))):
        values, _ = guess_by_components(parts, (aversion, 1.0, 1.0, search.charge), briefly=True)
        equation.record(equation.records[-1:])
        if np.isnan(values).any():
            if not search.retreat():
                return None
            continue

        worth = float(values[origin]) + (search.charge if origin == blocks.restart else 0.0)
        values[origin] = 0.0
        w = np.where(inside, values, found.w)
        if abs(worth) <= found.wanted[block] / 4 or not search.advance(worth):
            break
    # Where the gain is set by a class that never returns, no charge makes an episode worth 0.
    return w if abs(worth) <= search.nudge else None


class _ChargeSearch:
    """The secant method within a bracket, for the charge at which an episode is worth 0."""

    def __init__(self, low: float, high: float, aversion: float) -> None:
        self._low, self._high = low, high
        self.nudge = tuning.EPISODE_NUDGE * (high - low)
        # Under aversion, too high a charge makes staying infinitely bad. Else, too low a one pays.
        self.charge = low + self.nudge if aversion > 0 else high
        self._spare_charge = high if aversion > 0 else None
        self._last: tuple[float, float] | None = None
        self._failures = 0

    def retreat(self) -> bool:
        """Leave a charge at which the totals are infinite. False means that there is no other."""
        self._failures += 1
        if self._last is not None:
            self.charge = (self.charge + self._last[0]) / 2
        elif self._spare_charge is not None:
            self.charge = self._spare_charge
        else:
            return False
        self._spare_charge = None
        return self._failures <= tuning.EPISODE_MOST_FAILURES

    def advance(self, worth: float) -> bool:
        """Go on from what an episode is worth at the charge. False means that nothing changes."""
        charge = self.charge
        step = math.copysign(self.nudge, worth)
        if self._last is not None:
            last_charge, last_worth = self._last
            if last_charge == charge or last_worth == worth:
                return False
            step = worth * (charge - last_charge) / (last_worth - worth)

        if worth > 0:
            self._low = charge
        else:
            self._high = charge
        self._last = charge, worth
        is_inside = self._low <= charge + step <= self._high
        self.charge = charge + step if is_inside else (self._low + self._high) / 2
        return True
