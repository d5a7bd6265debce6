"""One sweep for each level, where the level can move only one way (Meggendorfer, AAAI 2022).

With costs alone the level only falls. At or below 0 the threshold is surely missed, and the best
mean is optimal; each higher level needs only lower ones. With gains alone it is the other way up.
Only as many levels are held as one reward spans.

Rewards of both signs are brought to one sign by a *potential*, the best or the worst return of
each node: an outcome then pays its reward plus the change in the potential.
"""

import math
from collections.abc import Iterator

import numpy as np

from rsmdp._core import Floats, Ints, ordered_components, owners, pointers
from rsmdp.solvers.criteria.static.termination._end_components import CANCELLED
from rsmdp.solvers.criteria.static.termination._extremes import extreme_returns
from rsmdp.solvers.criteria.static.termination._goals import Goal, Prospects, Reading
from rsmdp.solvers.criteria.static.termination._grid import (
    MAX_GRID_BYTES,
    MAX_LEVELS,
    MAX_WORK,
    Grid,
    Pass,
)
from rsmdp.solvers.criteria.static.termination._levels import Moves, Order, Window, climb
from rsmdp.solvers.criteria.static.termination._outlook import Outlook
from rsmdp.solvers.criteria.static.termination._plans import Choices

#: The direction in which the levels are solved, with costs alone and with gains alone.
UP, DOWN = 1, -1
# Outcomes to visit between two looks at the bounds.
_BETWEEN_LOOKS = 10**7
# A potential spreads the reads over more levels, so with rewards of one sign it is used only if it
# is this share of the mean, and so saves many levels.
_WORTHWHILE_POTENTIAL = 0.5
# A cycle that pays nothing is iterated until its bounds move by less than this.
_EXACT_PRECISION = 1e-16
_ROUNDED_PRECISION = 1e-9


def one_way_route(outlook: Outlook, goal: Goal) -> "OneWay | None":
    """Return the route, or None if there are both cycles that gain and cycles that lose."""
    reduced = outlook.reduced
    if reduced.may_reach(reduced.gain):
        return None
    rewards = reduced.table.outcome_reward
    for direction in (UP, DOWN):
        if (direction * rewards <= 0).all():
            potential = extreme_returns(reduced.table, reduced.end, direction)
            saving = _WORTHWHILE_POTENTIAL * abs(outlook.mean.value[reduced.start])
            if potential is None or abs(potential[reduced.start]) < saving:
                potential = np.zeros(reduced.table.n_states)
            return OneWay(outlook, goal, direction, potential)
    for direction in (UP, DOWN):
        potential = extreme_returns(reduced.table, reduced.end, direction)
        if potential is not None:
            return OneWay(outlook, goal, direction, potential)
    return None


class OneWay:
    """The passes of one problem.

    Attributes:
        extent: About how far the best threshold lies from the first one, in rewards.
    """

    def __init__(self, outlook: Outlook, goal: Goal, direction: int, potential: Floats) -> None:
        self._outlook = outlook
        self._reduced = outlook.reduced
        self._goal = goal
        self._direction = direction
        self._potential = potential
        self._edge = goal.last_low_level if direction == UP else 0
        # Earlier passes have ruled out the thresholds that are further than this, in rewards.
        self._furthest = math.inf
        start = self._reduced.start
        self.extent = abs(float(outlook.mean.value[start] - potential[start]))

    def widen(self) -> bool:
        """A pass already goes as far as it needs to."""
        return False

    def run(self, grid: Grid, gap: float, most_levels: float) -> Pass:
        """Solve level after level, until the later ones cannot be better."""
        start = self._reduced.start
        missed, met = self._lines(grid)
        outside = missed if self._direction == UP else met
        ceilings = np.array([missed[start, 1], met[start, 1]])
        at_edge = outside[start, :, 0] + outside[start, :, 1] * self._edge
        sweep = _Sweep(self._outlook, self._moves(grid), self._by_index(outside), self._goal.worst)
        precision = _EXACT_PRECISION if grid.is_exact else _ROUNDED_PRECISION

        bounds = at_edge[None]
        reading = self._read(bounds, ceilings, grid)
        gap_left = math.inf
        for indices in sweep.chunks(min(most_levels, MAX_LEVELS)):
            utility = self._goal.utility(self._level(indices))
            bounds = np.vstack([bounds, sweep.solve(utility, precision)])
            reading = self._read(bounds, ceilings, grid)
            gap_left = (max(reading.upper, reading.beyond) - reading.lower) * grid.step
            self._reduced.problem.monitor.add(len(indices), gap_left)
            if reading.beyond <= reading.upper < math.inf:
                last_open = max(self._direction * level for level in reading.open_levels)
                self._furthest = min(self._furthest, last_open * grid.step)
                break

        base = float(self._potential[start])
        threshold = base - reading.level * grid.step
        n_levels = len(bounds)
        needed = max(min(n_levels, self._furthest / grid.step), 1)
        return Pass(
            lower=base + reading.lower * grid.step,
            upper=base + max(reading.upper, reading.beyond) * grid.step,
            threshold=threshold,
            choices=self._choices(sweep, grid, threshold, reading.level),
            n_levels=n_levels,
            work=sweep.work * needed / n_levels,
            room=min(MAX_GRID_BYTES / sweep.window.values.nbytes, MAX_LEVELS / 2 / needed),
            is_cut_short=reading.beyond > reading.upper or gap_left == math.inf,
        )

    def _level(self, indices: Ints) -> Floats:
        return self._edge + self._direction * (indices + 1.0)

    def _read(self, bounds: Floats, ceilings: Floats, grid: Grid) -> Reading:
        """The first of the ``bounds`` is that of the edge."""
        levels = self._level(np.arange(-1, len(bounds) - 1))
        reading = self._goal.read(levels, bounds, ceilings, is_exact=grid.is_exact)
        is_bounded = math.isfinite(reading.upper - reading.lower)
        if is_bounded and abs(levels[-1]) * grid.step >= self._furthest:
            return reading._replace(beyond=reading.upper)
        # The line at the edge bounds the same number as the edge itself, but for rounding.
        if reading.beyond <= reading.upper + CANCELLED * abs(reading.upper):
            return reading._replace(upper=max(reading.upper, reading.beyond))
        return reading

    def _moves(self, grid: Grid) -> Moves:
        table = self._reduced.table
        before = self._potential[table.sources()]
        after = self._potential[table.successor]
        rewards = table.outcome_reward + (after - before)
        sizes = np.abs(table.outcome_reward) + np.abs(before) + np.abs(after)
        multiples = grid.multiples(rewards, sizes)
        return Moves.of(table, multiples, self._direction, self._outlook.rule)

    def _lines(self, grid: Grid) -> tuple[Floats, Floats]:
        """Return (nodes, 2, 2) lines for each bound: for a missed threshold, and for a met one."""
        outlook = self._outlook
        no_gain = outlook.gaining.found.value
        means = (np.array(outlook.mean[1:]) - self._potential) / grid.step
        lower = self._goal.lines(Prospects(means[0], outlook.loss_chance.upper, no_gain))
        upper = self._goal.lines(Prospects(means[1], outlook.loss_chance.lower, no_gain))
        return np.stack([lower[0], upper[0]], axis=1), np.stack([lower[1], upper[1]], axis=1)

    def _by_index(self, lines: Floats) -> Floats:
        """Turn lines in the level into those of a `Window`."""
        slope = lines[..., 1]
        intercept = lines[..., 0] + slope * (self._edge + self._direction)
        before = np.stack([intercept, self._direction * slope], axis=-1)
        return np.array([before, before])

    def _choices(self, sweep: "_Sweep", grid: Grid, threshold: float, level: float) -> Choices:
        """Return the choices at the levels that can be reached from this one."""
        index, node, old_row, new_row = np.concatenate(sweep.changes, axis=1)
        reachable = self._direction * self._level(index) <= self._direction * level
        index, node, old_row, new_row = (
            each[reachable] for each in (index, node, old_row, new_row)
        )
        lowest_rows = self._outlook.rule.copy()
        if self._direction == UP:
            levels, rows = self._level(index), new_row
        else:
            levels, rows = self._level(index - 1), old_row
            changed, last = np.unique(node[::-1], return_index=True)
            lowest_rows[changed] = new_row[::-1][last]
        rewards = grid.reward_at(levels) + threshold - self._potential[node]
        return Choices.of_rule(lowest_rows).with_switches(node, rewards, rows)


class _Sweep:
    """The latest levels of one pass.

    Attributes:
        changes: Arrays with the index, the node, the old row and the new row of each change.
        work: The number of outcomes visited so far.
    """

    def __init__(self, outlook: Outlook, moves: Moves, lines: Floats, worst: float) -> None:
        self._table = outlook.reduced.table
        self._moves = moves
        self._order = _order_within_a_level(outlook, moves)
        self._worst = worst
        self._span = 1 - int(np.minimum(moves.shift, moves.shift + moves.extra).min())
        self._rows = moves.rule
        self._n_solved = 0
        self.window = Window(np.empty((0, self._table.n_states, 2)), lines, 2**62)
        self.changes = [np.empty((4, 0), np.int64)]
        self.work = 0.0

    def chunks(self, most_levels: float) -> Iterator[Ints]:
        """Yield the next indices to `solve`, for as long as there is room and time."""
        longest = max(1, _BETWEEN_LOOKS // self._table.n_outcomes)
        highest = MAX_GRID_BYTES // (16 * self._table.n_states)
        if self._span > highest:
            most_levels = min(most_levels, highest)
        while self._n_solved < most_levels and self.work < MAX_WORK:
            count = min(16 + self._n_solved // 4, longest, most_levels - self._n_solved)
            stop = self._n_solved + math.ceil(count)
            if len(self.window.values) < min(stop, self._span):
                self._grow(min(2 * stop, self._span, highest))
            yield np.arange(self._n_solved, stop)

    def _grow(self, height: int) -> None:
        """No index has wrapped round yet, so each keeps its place."""
        values = np.zeros((height, self._table.n_states, 2))
        values[: len(self.window.values)] = self.window.values
        values[:, -1] = self._worst
        self.window = self.window._replace(values=values)

    def solve(self, utility: Floats, precision: float) -> Floats:
        """Solve the next levels, which have this utility. Return the bounds of the start."""
        first = self._n_solved
        rows = np.tile(self._rows, (len(utility) + 1, 1))
        at_start = np.empty((len(utility), 2))
        backups = climb(
            self._moves, self.window, self._order, first, utility, precision, rows, at_start
        )
        turn, node = np.divmod(np.flatnonzero(rows[1:] != rows[:-1]), self._table.n_states)
        self.changes.append(np.array([first + turn, node, rows[turn, node], rows[turn + 1, node]]))
        self._rows = rows[-1]
        self._n_solved += len(utility)
        self.work += backups * self._table.n_outcomes / len(self._order.nodes)
        return at_start


def _order_within_a_level(outlook: Outlook, moves: Moves) -> Order:
    """Group the nodes by the outcomes that may keep the level."""
    table = outlook.reduced.table
    end = outlook.reduced.end
    keeps_level = (moves.shift == 0) | (moves.shift + moves.extra == 0)
    keeps_level &= table.successor < end
    edge_ptr = pointers(keeps_level)[table.outcome_ptr[: end + 1]]
    successor = table.successor[keeps_level]
    nodes, ptr = ordered_components(edge_ptr, successor)
    has_loop = np.zeros(end, bool)
    has_loop[successor[successor == owners(edge_ptr)]] = True
    return Order(nodes, ptr, (np.diff(ptr) > 1) | has_loop[nodes[ptr[:-1]]])
