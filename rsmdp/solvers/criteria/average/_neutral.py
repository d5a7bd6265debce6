"""Risk-neutral gains on any model.

Every policy ends up in an end component, and each of those has one optimal gain. What remains is
to choose where to end up. The graph alone settles that for states that can reach their best
component for sure. For the others it is a problem that ends, whose bounds are kept as sums of two
floats, because a rare way out multiplies every rounding error by the time spent waiting for it.
See Puterman, chapter 9, and Ashok et al., *Value iteration for long-run average reward*, 2017.
"""

from dataclasses import replace

import numpy as np

from rsmdp._core import EPS, Bools, Floats, Graph, Ints, Table, first_least, pointers, scattered
from rsmdp.solvers.algorithms import HighPrecision, Monitor
from rsmdp.solvers.criteria._transient import Quotient, collapse, solve_transient, strict_solution
from rsmdp.solvers.criteria.average._problem import Bound, GainProblem, Gains, best_parts
from rsmdp.solvers.linalg import eliminate
from rsmdp.solvers.operators import EntropicOperator, Subproblem

# Bounds this close, for the size of the rewards, are as good as elimination would give.
_CLOSE_ENOUGH = 1e-11
# The slack a step, as a share of the gap wanted. It adds up over the time to reach a component,
# which is not known, so ever less is tried.
_SLACKS = np.array([1e-5, 1e-9, 1e-13])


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

    quotient = collapse(problem.table, label, inner)
    choice = _Destinations(quotient, *_merge_close(low, high, wanted), problem.monitor)
    solved = choice.solve(wanted)
    greedy = scattered(size, part.states[settled], part.rows[chosen[settled]], -1)
    rows = quotient.lift(choice.rows, problem.graph, inner, greedy)
    potential = scattered(size, part.states, found.w, 0.0)
    lower, upper = (Bound(a[quotient.node], potential, b[quotient.node]) for a, b in choice.bounds)
    return Gains(rows, lower, upper, solved and bool(finished.all()))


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


def _jumps(table: Table) -> Table:
    """Keep only where the moves lead: waiting in a node does not change where the process ends."""
    moves = table.successor != table.sources()
    moves[-1] = True
    unpaid = replace(table, row_reward=np.zeros(table.n_rows), outcome_reward=np.empty(0))
    return unpaid.conditioned_on(moves)


class _Destinations:
    """Maximises the expected gain of the component where the process stays.

    Attributes:
        rows: The policy on the nodes.
        bounds: The lower and the upper bound of each node, each as a level and a correction.
    """

    def __init__(self, quotient: Quotient, low: Floats, high: Floats, monitor: Monitor) -> None:
        self._table = table = _jumps(quotient.table)
        self._graph, self._monitor, self._ends = Graph(self._table), monitor, (low, high)
        self._stays = table.state_ptr[: len(low)]

        components = np.arange(len(low))
        source = self._graph.backward_search(components, -high)[0]
        kind = np.unique(np.stack([low, high]), axis=1, return_inverse=True)[1].ravel()
        best = np.append(kind[source[:-1]], -1)
        sure = self._graph.stays_inside(best)
        sure[self._stays] = kind == best[components]
        self._mixed = ~self._graph.prune(sure)
        self.rows = first_least(np.where(sure, 0.0, 1.0), table.state_ptr)
        self._worst = self._graph.least_reachable(scattered(len(best), components, low, np.inf))
        self._worst[-1], self._best = 0.0, np.append(high[source[:-1]], 0.0)
        lower = np.where(self._mixed, self._worst, np.append(low[source[:-1]], 0.0))
        self.bounds = [(lower, np.zeros(len(best))), (self._best, np.zeros(len(best)))]

    def solve(self, wanted: float) -> bool:
        """Narrow the bounds of the nodes whose end is left to chance; say if that worked."""
        if not self._mixed.any():
            return True
        guess = np.where(self._mixed, self._best, (self.bounds[0][0] + self._best) / 2)
        middle = (self._ends[0] + self._ends[1]) / 2
        table, nodes, _ = self._shaped(guess, middle, self._mixed, 0)
        found = solve_transient(
            EntropicOperator(table, 0.0), self._monitor, wanted * _SLACKS[0] / 10
        )
        guess[nodes] += found.w[:-1]
        wanted = max(wanted, 16 * EPS * float(np.abs(guess).max()))
        for slack in wanted * _SLACKS:
            for side in (-1, 1):
                self._prove(guess, side, slack, wanted / 4)
            (low, low_rest), (high, high_rest) = self.bounds
            stays = self.rows[: len(self._stays)] == self._stays
            widest = (self._ends[1] - self._ends[0])[stays].max(initial=0)
            if ((high - low) + (high_rest - low_rest)).max() <= widest + 2 * wanted:
                return True
        return False

    def _prove(self, guess: Floats, side: int, slack: float, margin: float) -> None:
        """Replace one bound by ``guess`` plus a correction under which no step can cross it."""
        index = (side + 1) // 2
        extreme = self._best if side > 0 else self._worst
        # Nodes that are as good as at their extreme may take astronomically long to leave.
        free = self._mixed & (side * (extreme - guess) > margin)
        level = np.where(free, guess, np.where(self._mixed, extreme, self.bounds[index][0]))
        table, nodes, rows = self._shaped(level, self._ends[index], free, side)
        found = strict_solution(EntropicOperator(table, 0.0), self._monitor, side * slack)
        if found is None:
            return
        correction = scattered(len(level), nodes, found.w[:-1], 0.0)
        total = level + correction
        absorbed = total - level
        correction = (level - (total - absorbed)) + (correction - absorbed)  # Knuth's exact sum.
        beyond = side * ((total - extreme) + correction) >= 0
        self.bounds[index] = np.where(beyond, extreme, total), np.where(beyond, 0.0, correction)
        if side < 0:
            self.rows[nodes] = rows[found.rows[:-1]]

    def _shaped(
        self, level: Floats, ends: Floats, free: Bools, side: int
    ) -> tuple[Table, Ints, Ints]:
        """Return the problem of correcting ``level`` on the ``free`` nodes, and its nodes and rows.

        A row pays the expected change of level, rounded towards ``side``.
        """
        reward = scattered(self._table.n_rows, self._stays, ends, 0.0)
        values, errors, _ = EntropicOperator(replace(self._table, row_reward=reward), 0).row_values(
            level
        )
        values[self._stays] = ends - level[: len(ends)]
        errors[self._stays] = np.abs(np.spacing(values[self._stays]))
        nodes, wanted = np.flatnonzero(free), free[self._table.row_state]
        wanted[-1] = True
        rows = np.flatnonzero(wanted)
        chosen = self._table.select_rows(rows)
        place = np.where(free, np.cumsum(free) - 1, len(nodes))
        table = replace(
            chosen,
            state_ptr=pointers(np.append(np.diff(chosen.state_ptr)[nodes], 1)),
            successor=place[chosen.successor],
            row_reward=(values + side * errors)[rows],
        )
        return table, nodes, rows
