"""Find the bias of a model that runs in episodes, from the total reward of one episode.

Cut the model where it returns to its *origin*, and charge ``g`` for each step. The gain is the
charge at which an episode is worth 0, and the totals until its end are then the bias (the
renewal–reward theorem; Dinkelbach, *On nonlinear fractional programming*, 1967). That holds under
entropic risk too. The result is only a guess: the next sweep proves it, or does not.
"""

from dataclasses import replace

import numpy as np

from rsmdp._core import Floats
from rsmdp.solvers.algorithms import Enclosure, Equation, decompose, guess_by_components

# The cut is worth using if no component that it leaves has more than this share of the states.
_LARGEST_SHARE = 1 / 2
# The secant method takes five to ten totals. A charge at which they are infinite is a failure.
_MOST_TOTALS, _MOST_FAILURES = 30, 4
# The first two charges lie this share of the bounds' width inside them, and apart.
_NUDGE = 1e-3


def bias_by_renewal(
    equation: Equation, aversion: float, found: Enclosure, origin: int
) -> Floats | None:
    """Improve on ``found`` in the block that holds ``origin``, or return None."""
    table, blocks = equation.operator.table, equation.blocks
    block = np.searchsorted(blocks.ptr, origin, "right") - 1
    inside = blocks.each(np.arange(len(blocks)) == block)
    ends = (table.successor == origin) | ~inside[table.successor]
    parts = decompose(replace(table, terminated=ends), aversion == 0, may_rest=False)
    if np.diff(parts.ptr).max() > _LARGEST_SHARE * blocks.sizes[block]:
        return None
    low, high = found.low[block], found.high[block]
    nudge = _NUDGE * (high - low)
    # Under aversion, too high a charge makes never ending worth −inf. Else, too low a one, +inf.
    charge, other = (low + nudge, high) if aversion > 0 else (high, None)
    last, failures, w, worth = None, 0, None, np.inf
    for _ in range(int(min(_MOST_TOTALS, equation.monitor.left - 1))):
        values, _ = guess_by_components(parts, (aversion, 1.0, 1.0, float(charge)))
        equation.record(equation.records[-1:])
        if np.isnan(values).any():
            failures += 1
            if failures > _MOST_FAILURES or (last is None and other is None):
                return None
            charge, other = other if last is None else (charge + last[0]) / 2, None
            continue
        worth = values[origin] + charge * (origin == blocks.restart)
        values[origin] = 0.0
        w = np.where(inside, values, found.w)
        if abs(worth) <= found.wanted[block] / 4 or (
            last and (last[0] == charge or last[1] == worth)
        ):
            break
        low, high = (charge, high) if worth > 0 else (low, charge)
        step = worth * (charge - last[0]) / (last[1] - worth) if last else np.sign(worth) * nudge
        last = charge, worth
        charge = charge + step if low <= charge + step <= high else (low + high) / 2
    # Where a transient class sets the gain, no charge makes an episode worth 0.
    return w if abs(worth) <= nudge else None
