"""The total reward under a nested coherent measure, or under ambiguity.

Three kinds of choice look no better for one step, and are searched for apart: resting for ever
instead of losing, a sure way out of states that seem to lose without bound, and barring the way out
of states that gain. And where the values are too large to show the order of a row's outcomes, every
order is tried.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np

from rsmdp._core import (
    EPS,
    KULLBACK_LEIBLER,
    Bools,
    Bounded,
    Floats,
    Graph,
    Table,
    difference,
    owners,
)
from rsmdp.measures import Entropic, RiskMeasure
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._residuals import best_of_rows
from rsmdp.solvers.criteria.games import (
    Choices,
    Position,
    Result,
    Rules,
    game_tol,
    is_ranked,
    patient_values,
    solve_game,
)
from rsmdp.solvers.criteria.total._totals import find_totals
from rsmdp.solvers.operators import aversion_of, bellman_operator

# Among infinite totals, states are compared by their values at 1 minus this discount.
_IMPATIENCE = 1e-6
# Values of this many rewards may be running away, and nature's weights below the inverse to 0.
_RUNAWAY = 1e6
# For each ordinary model, as in `solve_total`.
_MOST_SWEEPS = 1_000_000
# Every order is tried only in rows of up to this many outcomes, which have 24.
_MOST_ORDERED = 4
# The difference of two values is known to this share of their size.
_STEP_ROUNDING = 4 * EPS


def is_game(table: Table, measure: RiskMeasure) -> bool:
    """Whether nature has a choice: of probabilities, or of a coherent measure's weights."""
    return table.ambiguity is not None or aversion_of(measure) is None


def totals_of_game(
    table: Table, measure: RiskMeasure, tol: float, monitor: Monitor, inner_tol: float | None = None
) -> Result:
    """Solve a table with a sink. ``inner_tol`` is that of the ordinary models."""
    bellman_operator(measure, table)  # It refuses what does not go together.
    least, most = table.reward_range
    tolerance = Tolerance.of(tol, table) if least < 0 < most else Tolerance(tol, 0.0)
    is_smooth = table.ambiguity is not None and table.ambiguity.kind == KULLBACK_LEIBLER
    by_order = not is_smooth and (aversion_of(measure) is not None or is_ranked(measure))
    rules = _Total(tolerance, inner_tol or game_tol(tol), monitor, by_order)
    return solve_game(table, measure, rules, np.zeros(table.n_states))


@dataclass
class _Total(Rules):
    tolerance: Tolerance
    tol: float
    monitor: Monitor
    by_order: bool
    _patient: tuple[Choices, Floats] | None = field(default=None, init=False)

    def solve(self, table: Table, measure: RiskMeasure) -> Position:
        if aversion_of(measure) is None:  # An optimist's probabilities under a coherent measure.
            found, rows, _ = totals_of_game(table, measure, 16 * self.tol, self.monitor, self.tol)
        else:
            own = Monitor(_MOST_SWEEPS)
            totals = find_totals(table, measure, self.tol, own).with_sign_of(table)
            self.monitor.add(int(min(own.count, self.monitor.left)), np.inf)
            found, rows = totals.found, totals.rows
        finite_value = np.nan_to_num(found.value, posinf=0, neginf=0)
        w = np.where(np.isfinite(found.upper), found.upper, finite_value)
        level = np.sign(np.where(np.isinf(found.value), found.value, 0))
        return Position(found, rows, w, level, np.zeros(len(w)))

    def is_closed(self, found: Bounded[Floats]) -> Bools:
        least_unit = np.finfo(float).tiny / EPS / self.tol
        rounding = EPS * self.tol * max(self.tolerance.unit, least_unit)
        return self.tolerance.is_met(found) | (difference(found.upper, found.lower) <= rounding)

    def further_choices(self, choices: Choices, position: Position) -> list[Floats]:
        upper = position.found.upper
        further = []
        resting = _resting(choices, upper < 0) if _can_bar_outcomes(choices) else None
        if resting is not None:
            further.append(resting)

        lost = upper == -np.inf
        if lost.any():
            further.append(_way_out(choices, ~lost))
            further.append(choices.at(self._patient_outcomes(choices)))

        is_running_away = np.abs(position.w).max() > _RUNAWAY * choices.table.largest_reward
        if is_running_away and not self.by_order:
            further.append(_barring(choices, choices.outcomes(position.w)))
            further.append(_barring(choices, self._patient_outcomes(choices)))
        if self.by_order and _needed_more_digits(choices, position):
            further += _every_order(choices, position)
        return further

    def proven(self, choices: Choices, position: Position) -> Position:
        """With no sure way out, the loss is unbounded if every step in there loses strictly."""
        position = _allowing_for_order(choices, position, self.by_order)
        lost = position.found.upper == -np.inf
        if not lost.any():
            return position
        outcomes = self._patient_outcomes(choices)
        best_step = best_of_rows(choices.table, choices.worth(choices.at(outcomes), outcomes))
        return position if (best_step[lost] < 0).all() else position.without_upper()

    def _patient_outcomes(self, choices: Choices) -> Floats:
        """Return each outcome's worth under a discount near 1, which is finite."""
        if self._patient is None or self._patient[0] is not choices:
            own = choices if choices.sign > 0 else choices.from_natures_side(choices.measure)
            aversion = choices.sign * (aversion_of(choices.measure) or 0.0)
            measure = choices.coherent
            if measure is None:
                measure = Entropic(aversion=aversion) if aversion else choices.measure
            start = np.zeros(choices.table.n_states)
            w = patient_values(own.table, measure, _IMPATIENCE, start, self.monitor)
            self._patient = choices, choices.sign * w
        return choices.outcomes(self._patient[1])


def _needed_more_digits(choices: Choices, position: Position) -> bool:
    """Whether one step raises a finite upper bound, which float64 then cannot have proven."""
    outcomes = choices.outcomes(position.w)
    weights = choices.against(position, by_order=True)
    rounding = _STEP_ROUNDING * choices.table.longest_row * choices.sums(weights * np.abs(outcomes))
    rises = choices.worth(weights, outcomes) > rounding
    return bool(rises[np.isfinite(position.found.upper)[choices.table.row_state]].any())


def _rows_in_doubt(choices: Choices, position: Position) -> Bools:
    """Mark the rows in which two successors are closer in value than those values are known."""
    table = choices.table
    gap = difference(position.found.upper, position.found.lower)
    is_finite = (position.level == 0) & (gap < np.inf)
    doubt = np.where(is_finite, gap + _STEP_ROUNDING * np.abs(position.w), -np.inf)

    row = owners(table.row_ptr)
    outcomes = choices.outcomes(position.w)
    order = np.lexsort((outcomes, row))
    successor = table.successor[order]
    are_neighbours = (row[1:] == row[:-1]) & (successor[1:] != successor[:-1])
    are_close = np.diff(outcomes[order]) < doubt[successor[1:]] + doubt[successor[:-1]]
    in_doubt = np.zeros(table.n_rows, bool)
    in_doubt[row[1:][are_neighbours & are_close]] = True
    return in_doubt


def _every_order(choices: Choices, position: Position) -> list[Floats]:
    """Return all of nature's choices in the short rows whose order is in doubt."""
    table = choices.table
    lengths = np.diff(table.row_ptr)
    chosen = _rows_in_doubt(choices, position) & (lengths <= _MOST_ORDERED)
    if not chosen.any():
        return []

    longest = int(lengths[chosen].max())
    place = np.arange(table.n_outcomes) - choices.for_outcomes(table.row_ptr[:-1])
    best = choices.against(position, by_order=True)
    every = []
    for order in itertools.permutations(range(longest)):
        ranks = np.array(order, float)[place.clip(max=longest - 1)]
        every.append(np.where(choices.for_outcomes(chosen), choices.at(ranks), best))
    return every


def _allowing_for_order(choices: Choices, position: Position, by_order: bool) -> Position:
    """Raise the upper bound for the rows in doubt whose orders were not all tried.

    A wrong order there loses the rounding of a value at each step, where a reward is earned.
    """
    table = choices.table
    in_doubt = _rows_in_doubt(choices, position)
    if by_order:
        in_doubt &= np.diff(table.row_ptr) > _MOST_ORDERED
    if not (in_doubt.any() and table.largest_reward):
        return position

    size = np.abs(position.w[table.row_state[in_doubt]]).max()
    share = _STEP_ROUNDING * size / table.largest_reward
    if share > 1 / 2:
        return position.without_upper()
    upper = position.found.upper
    return position.with_upper(upper * (1 + 2 * share * np.sign(upper)))


def _can_bar_outcomes(choices: Choices) -> bool:
    """Whether nature may be able to give some outcome no weight."""
    ambiguity = choices.table.ambiguity
    if choices.coherent is not None or ambiguity is None:
        return True
    return not (ambiguity.floor.size and ambiguity.floor.all())


def _barring(choices: Choices, outcomes: Floats) -> Floats:
    """Return nature's weights, with none on the outcomes that they nearly bar, if that may be.

    A tilt never bars a way out altogether, so it would only approach a value that is infinite.
    """
    table = choices.table
    rare = choices.at(outcomes) < table.probability / _RUNAWAY
    typical = np.where(rare, 0.0, outcomes)
    repellent = -(np.ptp(typical) + table.largest_reward) * _RUNAWAY**2
    return choices.at(np.where(rare, repellent, typical))


def _resting(choices: Choices, inside: Bools) -> Floats | None:
    """Return weights that stay for ever in these states without a loss, wherever any can."""
    table = choices.table
    if not inside.any():
        return None
    # It comes to rest within one strongly connected component, so only those matter.
    harmless = (table.rewards() >= 0) & (choices.steps(Graph(table).strong_components()) == 0)
    while True:
        good = harmless & inside[table.successor] & inside[table.sources()]
        if not good.any():
            return None
        weights = choices.at(good.astype(float))
        stays = best_of_rows(table, choices.sums(weights * ~good) == 0).astype(bool)
        if (stays == inside).all():
            return weights
        inside = stays


def _way_out(choices: Choices, goal: Bools) -> Floats:
    """Return weights that surely reach the ``goal``, wherever any can."""
    possible = np.ones(len(goal), bool)
    while True:
        weights, reached = _way_within(choices, goal, possible)
        if (reached == possible).all():
            return weights
        possible = reached


def _way_within(choices: Choices, goal: Bools, allowed: Bools) -> tuple[Floats, Bools]:
    """Return weights that may reach the ``goal`` and keep to the ``allowed`` states, and whence."""
    table = choices.table
    reached = goal.copy()
    inside = allowed[table.successor]
    found = safest = choices.at(inside.astype(float))
    while True:
        before = reached.copy()
        near = reached[table.successor]
        for weights in (safest, choices.at(inside.astype(float) + near)):
            is_safe = choices.sums(weights * ~inside) == 0
            gets_nearer = choices.sums(weights * near) > 0
            leads = is_safe & gets_nearer & (allowed & ~reached)[table.row_state]
            found = np.where(choices.for_outcomes(leads), weights, found)
            reached[table.row_state[leads]] = True
        if (reached == before).all():
            return found, reached
