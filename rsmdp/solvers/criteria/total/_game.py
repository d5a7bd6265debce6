"""The total reward under a nested coherent measure, or under ambiguity.

Three kinds of choice look no better for one step, and are searched for apart: resting for ever
instead of losing, a sure way out of states that seem to lose without bound, and barring the way out
of states that gain.
"""

from dataclasses import dataclass, field

import numpy as np

from rsmdp._core import EPS, KULLBACK_LEIBLER, Bools, Bounded, Floats, Graph, Table, difference
from rsmdp.measures import Entropic, RiskMeasure
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria._checking import best_of_rows
from rsmdp.solvers.criteria._convergence import Tolerance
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


def is_game(table: Table, measure: RiskMeasure) -> bool:
    return table.ambiguity is not None or aversion_of(measure) is None


def totals_of_game(
    table: Table, measure: RiskMeasure, tol: float, monitor: Monitor, inner_tol: float | None = None
) -> Result:
    """Solve a table with a sink. ``inner_tol`` is that of the ordinary models."""
    bellman_operator(measure, table)  # It refuses what does not go together.
    least, most = table.reward_range
    tolerance = Tolerance.of(tol, table) if least < 0 < most else Tolerance(tol, 0.0)
    smooth = table.ambiguity is not None and table.ambiguity.kind == KULLBACK_LEIBLER
    by_order = not smooth and (aversion_of(measure) is not None or is_ranked(measure))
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
        w = np.where(
            np.isfinite(found.upper), found.upper, np.nan_to_num(found.value, posinf=0, neginf=0)
        )
        level = np.sign(np.where(np.isinf(found.value), found.value, 0))
        return Position(found, rows, w, level, np.zeros(len(w)))

    def is_closed(self, found: Bounded) -> Bools:
        rounding = EPS * self.tol * max(self.tolerance.unit, np.finfo(float).tiny / EPS / self.tol)
        return self.tolerance.is_met(found) | (difference(found.upper, found.lower) <= rounding)

    def further_choices(self, choices: Choices, position: Position) -> list[Floats]:
        upper, found, sets = position.found.upper, [], choices.table.ambiguity
        keeps_all = choices.weigher is None and sets and sets.floor.size and sets.floor.all()
        if not keeps_all and (resting := _resting(choices, upper < 0)) is not None:
            found.append(resting)
        if (lost := upper == -np.inf).any():
            found += [_way_out(choices, ~lost), choices.at(self._among_the_lost(choices, lost))]
        if not self.by_order and np.abs(position.w).max() > _RUNAWAY * choices.table.largest_reward:
            everywhere = np.ones(len(upper), bool)
            guesses = choices.outcomes(position), self._among_the_lost(choices, everywhere)
            found += [_barring(choices, x) for x in guesses]
        return found

    def proven(self, choices: Choices, position: Position) -> Position:
        """With no sure way out, the loss is unbounded if every step in there loses strictly."""
        if not (lost := position.found.upper == -np.inf).any():
            return position
        x = self._among_the_lost(choices, lost)
        if not (best_of_rows(choices.table, choices.worth(choices.at(x), x))[lost] < 0).all():
            unproven = position.found._replace(upper=np.full(len(lost), np.inf))
            return position._replace(found=unproven)
        return position

    def _among_the_lost(self, choices: Choices, lost: Bools) -> Floats:
        """Return each outcome's worth under a discount near 1, which is finite."""
        table = choices.table
        if self._patient is None or self._patient[0] is not choices:
            own = choices if choices.sign > 0 else choices.from_natures_side(choices.measure)
            aversion = choices.sign * (aversion_of(choices.measure) or 0.0)
            measure = choices.weigher or (
                Entropic(aversion=aversion) if aversion else choices.measure
            )
            w = patient_values(own.table, measure, _IMPATIENCE, np.zeros(len(lost)), self.monitor)
            self._patient = choices, choices.sign * w
        return table.rewards() + choices.steps(self._patient[1])


def _barring(choices: Choices, x: Floats) -> Floats:
    """Return the weights at ``x``, with none on the outcomes that they nearly bar, if that may be.

    A tilt never bars a way out altogether, so it would only approach a value that is infinite.
    """
    table = choices.table
    rare = choices.at(x) < table.probability / _RUNAWAY
    typical = np.where(rare, 0.0, x)
    return choices.at(typical - rare * (np.ptp(typical) + table.largest_reward) * _RUNAWAY**2)


def _resting(choices: Choices, inside: Bools) -> Floats | None:
    """Return weights that stay for ever in these states without a loss, wherever any can."""
    table = choices.table
    if not inside.any():
        return None
    # It comes to rest within one strongly connected component, so only those matter.
    harmless = (table.rewards() >= 0) & (choices.steps(Graph(table).strong_components()) == 0)
    while (good := harmless & inside[table.successor] & inside[table.sources()]).any():
        weights = choices.at(good.astype(float))
        stays = best_of_rows(table, choices.sums(weights * ~good) == 0).astype(bool)
        if (stays == inside).all():
            return weights
        inside = stays
    return None


def _way_out(choices: Choices, goal: Bools) -> Floats:
    """Return weights that surely reach the ``goal``, wherever any can."""
    table, possible = choices.table, np.ones(len(goal), bool)
    counts = np.diff(table.row_ptr)
    while True:
        reached, inside = goal.copy(), possible[table.successor]
        found = safe = choices.at(inside.astype(float))
        while True:
            before, near = reached.copy(), reached[table.successor]
            for weights in (safe, choices.at(1.0 * inside + near)):
                leads = (choices.sums(weights * ~inside) == 0) & (choices.sums(weights * near) > 0)
                leads &= (possible & ~reached)[table.row_state]
                found = np.where(np.repeat(leads, counts), weights, found)
                reached[table.row_state[leads]] = True
            if (reached == before).all():
                break
        if (reached == possible).all():
            return found
        possible = reached
