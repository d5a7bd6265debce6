"""Risk-neutral gains on any model.

Every policy ends up in an end component, and each of those has one optimal gain. What remains is
to choose where to end up.
See Puterman, chapter 9, and Ashok et al., *Value iteration for long-run average reward*, 2017.
"""

from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Floats, Ints, Table, scattered
from rsmdp.solvers.algorithms import HighPrecision, tuning
from rsmdp.solvers.criteria.average._accuracy import Bound, Gains
from rsmdp.solvers.criteria.average._destinations import choose_destinations
from rsmdp.solvers.criteria.average._problem import GainProblem, best_parts
from rsmdp.solvers.criteria.transient import collapse
from rsmdp.solvers.linalg import eliminate
from rsmdp.solvers.operators import Subproblem

# Bounds this close, for the size of the rewards, are as good as elimination would give.
_CLOSE_ENOUGH = 1e-11
# With more digits, a gain is found to this share of the width wanted. Its bounds are then moved
# apart by the second share, which leaves `verify` room to find it again.
_PRECISE_SHARE = 1 / 1024
_ROOM_TO_VERIFY = 1 / 64


class _ComponentGains(NamedTuple):
    """Bounds on the gain of each end component.

    Attributes:
        w: The values that prove them.
        rows: The greedy policy.
        settled: The states from which it is proven to earn ``low``. The others must walk there.
        finished: Whether only rounding keeps the bounds from being closer.
    """

    low: Floats
    high: Floats
    w: Floats
    rows: Ints
    settled: Bools
    finished: bool


def neutral_gains(problem: GainProblem, w: Floats) -> Gains:
    """Solve the end components, then the way into them."""
    size = problem.table.n_states
    label, inner = problem.end_components
    # Large gains of both signs can average to zero, so all are needed to the same accuracy.
    wanted = float(problem.accuracy.wanted(np.zeros(1), np.zeros(1))[0])
    part = problem.cut(label, inner)
    found = _solve_components(problem, part, w, wanted)
    low, high = _merge_close(found.low, found.high, wanted)
    settled = found.settled
    greedy = scattered(size, part.states[settled], part.rows[found.rows[settled]], -1)
    potential = scattered(size, part.states, found.w, 0.0)

    all_alike = settled.all() and np.ptp(low) == 0 and np.ptp(high) == 0
    if all_alike and size > tuning.FEW_STATES:  # Then it does not matter where the process ends.
        return Gains(
            rows=np.where(greedy >= 0, greedy, problem.table.state_ptr[:-1]),
            lower=Bound(np.full(size, low[0]), potential),
            upper=Bound(np.full(size, high[0]), potential),
            finished=found.finished,
        )
    quotient = collapse(problem.table, label, inner)
    choice = choose_destinations(quotient, low, high, wanted, problem.monitor)
    node = quotient.node
    return Gains(
        rows=quotient.lift(choice.rows, problem.graph, inner, greedy),
        lower=Bound(choice.lower.level[node], potential, choice.lower.correction[node]),
        upper=Bound(choice.upper.level[node], potential, choice.upper.correction[node]),
        finished=choice.solved and found.finished,
    )


def _solve_components(
    problem: GainProblem, part: Subproblem, w: Floats, wanted: float
) -> _ComponentGains:
    """Iterate on all components, and prove by other means those that mix too slowly for that."""
    table = part.operator.table
    blocks = part.blocks
    found = problem.solve(part, w, lambda best: np.full(len(best.low), wanted))
    settled, low = best_parts(part, found)
    low = low.copy()
    high = found.high.copy()
    rows = found.rows.copy()
    finished = found.done.copy()

    precise = HighPrecision(table.arrays)
    too_wide = high - low > np.maximum(wanted, _CLOSE_ENOUGH * _reward_sizes(part))
    for block in np.flatnonzero(too_wide):
        states = np.arange(blocks.ptr[block], blocks.ptr[block + 1])
        better = _gain_of_slow_class(table, states, rows[states], blocks.restart, precise, wanted)
        if better is None:
            continue
        better_low, better_high, better_rows = better
        if better_high - better_low < high[block] - low[block]:
            low[block] = better_low
            high[block] = better_high
            rows[states] = better_rows
            finished[block] = True
            settled[states] = True
    return _ComponentGains(low, high, found.w, rows, settled, bool(finished.all()))


def _reward_sizes(part: Subproblem) -> Floats:
    """Return the least that each block's largest reward can be under any policy."""
    table = part.operator.table
    return part.blocks.greatest(np.minimum.reduceat(table.largest_in_rows(), table.state_ptr[:-1]))


def _gain_of_slow_class(
    table: Table, states: Ints, rows: Ints, restart: int, precise: HighPrecision, wanted: float
) -> tuple[float, float, Ints] | None:
    """Bound the optimal gain of a closed class, without a residual in float64."""
    has_choice = np.diff(table.state_ptr)[states].max() > 1
    eliminated = None if has_choice else eliminate(table, rows, restart)
    if eliminated is not None and eliminated.high - eliminated.low <= wanted:
        return eliminated.low, eliminated.high, rows
    found = precise.gain(states, rows, restart, _PRECISE_SHARE * wanted)
    if found is not None:
        low, high, best_rows = found
        room = _ROOM_TO_VERIFY * wanted
        return low - room, high + room, best_rows
    if eliminated is not None:
        return eliminated.low, eliminated.high, rows
    return None


def _merge_close(low: Floats, high: Floats, width: float) -> tuple[Floats, Floats]:
    """Give components of practically equal gain the same bounds, so that they count as one."""
    narrow = high - low <= width
    if not (narrow.any() and width > 0):
        return low, high
    _, bins = np.unique(np.round((low + high)[narrow] / (2 * width)), return_inverse=True)
    least = np.full(bins.max() + 1, np.inf)
    most = np.full(bins.max() + 1, -np.inf)
    np.minimum.at(least, bins, low[narrow])
    np.maximum.at(most, bins, high[narrow])
    low = low.copy()
    high = high.copy()
    low[narrow] = least[bins]
    high[narrow] = most[bins]
    return low, high
