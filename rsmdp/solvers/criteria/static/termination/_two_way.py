"""Interval iteration on a window of levels, where the level can both rise and fall without limit.

Outside the window the plan follows one rule, and Chernoff's bounds stand in for the values. What
that costs falls exponentially with the width of the window.
"""

import itertools
import math

import numpy as np

from rsmdp._core import Floats, Ints, ordered_components
from rsmdp.solvers.criteria.static.termination._goals import Goal, Prospects, Reading, lines_of
from rsmdp.solvers.criteria.static.termination._grid import MAX_GRID_BYTES, MAX_WORK, Grid, Pass
from rsmdp.solvers.criteria.static.termination._levels import LOWER, UPPER, Moves, Window, relax
from rsmdp.solvers.criteria.static.termination._outlook import Outlook
from rsmdp.solvers.criteria.static.termination._plans import Choices

# The first window reaches to where the tails have fallen to exp(−this) times the measure's tail.
_FIRST_DEPTH = 3.0
_WIDENING = 1.6
# Two bounds, a row, and the arrays from which the first bounds are made.
_BYTES_PER_CELL = 48
# The bounds have settled once as many sweeps again would move them by less than this.
_PRECISION = 1e-13
# On a rounded grid it is enough, after the first rounds of sweeps, if they would narrow the start's
# bounds by less than this share.
_STALLED = 0.2
_FIRST_ROUNDS = 4


class TwoWay:
    """The passes of one problem."""

    def __init__(self, outlook: Outlook, goal: Goal) -> None:
        self._outlook = outlook
        self._reduced = outlook.reduced
        self._goal = goal
        self._depth = _FIRST_DEPTH - math.log(goal.tail)
        self._least_rounds = _FIRST_ROUNDS
        table = self._reduced.table
        order, _ = ordered_components(table.outcome_ptr, table.successor)
        self._nodes = order[order < self._reduced.end]

    @property
    def extent(self) -> float:
        """The width of the window, in rewards."""
        lowest, highest = self._ends()
        return highest - lowest

    def widen(self) -> bool:
        """Let the next passes use a wider window, and sweep it for longer."""
        self._depth *= _WIDENING
        self._least_rounds *= 2
        return True

    def run(self, grid: Grid, gap: float, most_levels: float) -> Pass:
        """Sweep up and down until the bounds are within ``gap``, or have settled."""
        table = self._reduced.table
        fitting = MAX_GRID_BYTES / (_BYTES_PER_CELL * table.n_states)
        kept = min(1.0, min(most_levels, fitting) * grid.step / self.extent)
        lowest, highest = (kept * end / grid.step for end in self._ends())
        levels = np.arange(math.floor(lowest) - 1.0, math.ceil(highest) + 1.0)
        window, ceilings = self._first_window(grid, levels)
        multiples = grid.multiples(table.outcome_reward, np.abs(table.outcome_reward))
        moves = Moves.of(table, multiples, 1, self._outlook.rule)
        rows = np.tile(moves.rule, (len(levels), 1))

        at_start = window.values[:, self._reduced.start]
        work = 0.0
        for rounds in itertools.count(1):
            before = at_start.copy()
            change = max(relax(moves, window, self._nodes, rows, way) for way in (1, -1))
            work += 2.0 * len(levels) * table.n_outcomes
            reading = self._goal.read(levels, at_start, ceilings, is_exact=grid.is_exact)
            upper = max(reading.upper, reading.beyond)
            gap_left = (upper - reading.lower) * grid.step
            self._reduced.problem.monitor.add(2, gap_left)
            if gap_left <= gap or work > MAX_WORK or change * rounds <= _PRECISION:
                break

            # On a rounded grid, cells far from the start may go on changing for long, to no effect.
            is_open = (levels >= reading.open_levels[0]) & (levels <= reading.open_levels[1])
            progress = np.abs(at_start[is_open] - before[is_open]).sum()
            has_stalled = progress * rounds <= _STALLED * np.diff(at_start[is_open]).sum()
            if has_stalled and not grid.is_exact and rounds >= self._least_rounds:
                break

        return Pass(
            lower=reading.lower * grid.step,
            upper=upper * grid.step,
            threshold=-reading.level * grid.step,
            choices=self._choices(grid, levels, rows, reading),
            n_levels=len(levels),
            work=work,
            room=fitting / len(levels),
            is_cut_short=reading.beyond > reading.upper or gap_left == math.inf,
        )

    def _ends(self) -> tuple[float, float]:
        """Return the lowest and the highest level, in rewards."""
        upper_tail = self._outlook.upper_tail
        lower_tail = self._outlook.lower_tail
        start = self._reduced.start
        below, above = self._goal.rates_at_the_ends(upper_tail.rate, lower_tail.rate)
        lowest = -max(upper_tail.edge[start], 0) - self._depth / below
        return lowest, -min(lower_tail.edge[start], 0) + self._depth / above

    def _first_window(self, grid: Grid, levels: Floats) -> tuple[Window, Floats]:
        """Return the window with Chernoff's bounds in it, and the start's two ceilings."""
        outlook = self._outlook
        goal = self._goal
        n_open = self._reduced.end
        _, least_loss, most_loss = (each[:n_open] for each in outlook.loss_chance)
        gain_chance = outlook.gaining.found.upper[:n_open]
        low = Prospects(outlook.lower_tail.edge[:n_open] / grid.step, most_loss, gain_chance)
        high = Prospects(outlook.upper_tail.edge[:n_open] / grid.step, least_loss, gain_chance)
        low_rate = outlook.lower_tail.rate * grid.step
        high_rate = outlook.upper_tail.rate * grid.step

        values = np.zeros((len(levels), n_open + 3, 2))
        values[:, :n_open, LOWER] = goal.floor(levels[:, None], low, low_rate)
        values[:, :n_open, UPPER] = goal.ceiling(levels[:, None], high, high_rate)
        values[:, n_open] = goal.utility(levels)[:, None]
        values[:, -1] = goal.worst

        lines = np.zeros((2, n_open + 3, 2, 2))
        lines[:, :n_open, LOWER] = self._floors(levels, values[:, :n_open, LOWER])
        lines[:, :n_open, UPPER] = goal.ceilings(levels[0], high, high_rate)
        nothing = np.zeros(1)
        lines[:, n_open] = goal.lines(Prospects(nothing, nothing, nothing))
        lines[:, -1, :, 0] = goal.worst
        ceilings = lines[:, self._reduced.start, UPPER].copy()
        lines[..., 0] += lines[..., 1] * levels[0]  # From the level to the index.
        return Window(values, lines, len(levels)), ceilings

    def _floors(self, levels: Floats, floor: Floats) -> tuple[Floats, Floats]:
        """Return lines that stay below the ``floor`` on each side of the window."""
        steepest, flattest = self._goal.floor_slopes()
        after = lines_of(floor[-1] - flattest * levels[-1], flattest)
        if steepest == math.inf:
            return lines_of(np.full(floor.shape[1], self._goal.worst), 0.0), after
        return lines_of(floor[0] - steepest * levels[0], steepest), after

    def _choices(self, grid: Grid, levels: Floats, rows: Ints, reading: Reading) -> Choices:
        rule = self._outlook.rule
        padded = np.vstack([rule, rows, rule], dtype=np.int32)
        index, node = np.nonzero(padded[1:] != padded[:-1])
        rewards = grid.reward_at(levels[0] + index) - reading.level * grid.step
        return Choices.of_rule(rule).with_switches(node, rewards, padded[index + 1, node])
