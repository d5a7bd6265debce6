"""Risk-neutral gains on any model.

Every policy ends up in an end component, and each of those has one optimal gain. What remains is
to choose where to end up.
See Puterman, chapter 9, and Ashok et al., *Value iteration for long-run average reward*, 2017.
"""

import numpy as np

from rsmdp._core import Floats, Ints, Table, scattered
from rsmdp.solvers.algorithms import HighPrecision, tuning
from rsmdp.solvers.criteria._transient import collapse
from rsmdp.solvers.criteria.average._accuracy import Bound, Gains
from rsmdp.solvers.criteria.average._destinations import choose_destinations
from rsmdp.solvers.criteria.average._problem import GainProblem, best_parts
from rsmdp.solvers.linalg import eliminate
from rsmdp.solvers.operators import Subproblem

# Bounds this close, for the size of the rewards, are as good as elimination would give.
_CLOSE_ENOUGH = 1e-11


def neutral_gains(problem: GainProblem, w: Floats) -> Gains:
    """Solve the end components, then the way into them."""
    size, (label, inner) = problem.table.n_states, problem.end_components
    # Large gains of both signs can average to zero, so all are needed to the same accuracy.
    wanted = float(problem.accuracy.wanted(np.zeros(1), np.zeros(1))[0])
    part = problem.cut(label, inner)
    found = problem.solve(part, w, lambda found: np.full(len(found.low), wanted))
    settled, low = best_parts(part, found)
    low, high, finished = low.copy(), found.high.copy(), found.done.copy()
    chosen, precise = found.rows.copy(), HighPrecision(part.operator.table.arrays)
    # A component that mixes too slowly for float64 allows other proofs.
    for block in np.flatnonzero(high - low > np.maximum(wanted, _CLOSE_ENOUGH * _largest(part))):
        states = np.arange(*part.blocks.ptr[block : block + 2])
        better = gain_of_slow_class(
            part.operator.table, states, chosen[states], part.blocks.restart, precise, wanted
        )
        if better is not None and better[1] - better[0] < high[block] - low[block]:
            low[block], high[block], chosen[states] = better
            finished[block], settled[states] = True, True

    low, high = _merge_close(low, high, wanted)
    greedy = scattered(size, part.states[settled], part.rows[chosen[settled]], -1)
    potential = scattered(size, part.states, found.w, 0.0)
    if settled.all() and np.ptp(low) == np.ptp(high) == 0 and size > tuning.FEW_STATES:
        rows = np.where(greedy >= 0, greedy, problem.table.state_ptr[:-1])  # All ends are alike.
        lower, upper = (Bound(np.full(size, end[0]), potential) for end in (low, high))
        return Gains(rows, lower, upper, bool(finished.all()))
    quotient = collapse(problem.table, label, inner)
    choice = choose_destinations(quotient, low, high, wanted, problem.monitor)
    rows = quotient.lift(choice.rows, problem.graph, inner, greedy)
    lower, upper = (Bound(a[quotient.node], potential, b[quotient.node]) for a, b in choice.bounds)
    return Gains(rows, lower, upper, choice.solved and bool(finished.all()))


def _largest(part: Subproblem) -> Floats:
    """Return the least that each block's largest reward can be under any policy."""
    table = part.operator.table
    return part.blocks.greatest(np.minimum.reduceat(table.largest_in_rows(), table.state_ptr[:-1]))


def gain_of_slow_class(
    table: Table, states: Ints, rows: Ints, restart: int, precise: HighPrecision, wanted: float
) -> tuple[float, float, Ints] | None:
    """Bound the optimal gain of a closed class, without a residual in float64."""
    no_choice = np.diff(table.state_ptr)[states].max() == 1
    if (
        no_choice
        and (exact := eliminate(table, rows, restart))
        and exact.high - exact.low <= wanted
    ):
        return exact.low, exact.high, rows
    if (found := precise.gain(states, rows, restart, wanted / 1024)) is None:
        return (exact.low, exact.high, rows) if no_choice and exact else None
    return found[0] - wanted / 64, found[1] + wanted / 64, found[2]  # Room to verify it again.


def _merge_close(low: Floats, high: Floats, width: float) -> tuple[Floats, Floats]:
    """Give components of practically equal gain the same bounds, so that they count as one."""
    narrow = high - low <= width
    if narrow.any() and width > 0:
        low, high = low.copy(), high.copy()
        bins = np.unique(np.round((low + high)[narrow] / (2 * width)), return_inverse=True)[1]
        least, most = np.full(bins.max() + 1, np.inf), np.full(bins.max() + 1, -np.inf)
        np.minimum.at(least, bins, low[narrow])
        np.maximum.at(most, bins, high[narrow])
        low[narrow], high[narrow] = least[bins], most[bins]
    return low, high
