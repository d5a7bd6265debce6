"""Gains that depend on the start, where nature has finitely many choices.

That is so for expected shortfall and the other measures that weigh outcomes by their order, and for
total-variation balls and intervals. The best choice then follows the order of the gains, and among
equal gains that of the bias (Puterman, §9.1).
"""

from dataclasses import dataclass

import numpy as np

from rsmdp._core import KULLBACK_LEIBLER, Bools, Bounded, Floats, Table
from rsmdp.measures import RiskMeasure
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria._checking import best_of_rows
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.average._accuracy import Accuracy
from rsmdp.solvers.criteria.average._bias import gain_groups
from rsmdp.solvers.criteria.average._gains import find_gains
from rsmdp.solvers.criteria.games import Choices, Position, Result, Rules, is_ranked, solve_game
from rsmdp.solvers.operators import aversion_of, bellman_operator

# For each ordinary model, as in `solve_average`.
_MOST_SWEEPS = 1_000_000


def is_finite_game(table: Table, measure: RiskMeasure) -> bool:
    """Whether nature has a choice, and one among finitely many."""
    ambiguity = table.ambiguity
    is_mean = aversion_of(measure) == 0
    if ambiguity is None:
        return not is_mean and is_ranked(measure)
    if ambiguity.kind == KULLBACK_LEIBLER:
        return False
    return is_mean or (is_ranked(measure) and not ambiguity.optimistic)


def gains_of_game(
    table: Table,
    restart: int,
    measure: RiskMeasure,
    tolerance: Tolerance,
    inner_tol: float,
    monitor: Monitor,
) -> Result:
    """Solve a table without termination. ``inner_tol`` is that of the ordinary models."""
    rules = _LongRun(tolerance, inner_tol, restart, monitor)
    return solve_game(table, measure, rules, np.zeros(table.n_states))


@dataclass
class _LongRun(Rules):
    tolerance: Tolerance
    tol: float
    restart: int
    monitor: Monitor
    by_order: bool = True

    def solve(self, table: Table, measure: RiskMeasure) -> Position:
        own = Monitor(_MOST_SWEEPS)
        operator = bellman_operator(measure, table)
        accuracy = Accuracy.of(self.tol, table)
        origin = max(self.restart, 0)
        start = np.zeros(table.n_states)
        run = find_gains(operator, self.restart, origin, accuracy, own, "policy_iteration", start)
        self.monitor.add(int(min(own.count, self.monitor.left)), np.inf)
        low, high = run.gains.interval()

        # Gains that cannot be told apart get one level.
        group = gain_groups(low, high)
        least = np.full(len(low), np.inf)
        most = np.full(len(low), -np.inf)
        np.minimum.at(least, group, low)
        np.maximum.at(most, group, high)
        level = (least[group] + most[group]) / 2
        found = Bounded((low + high) / 2, low, high)
        return Position(found, run.gains.rows, run.bias(), level, most[group] - least[group])

    def is_closed(self, found: Bounded[Floats]) -> Bools:
        return self.tolerance.is_met(found)

    def proven(self, choices: Choices, position: Position) -> Position:
        """A choice that stays at its level earns at most its residual at the bias."""
        weights = choices.against(position, by_order=True)
        stays = choices.sums(weights * (choices.steps(position.level) != 0)) == 0
        scores = choices.scores(weights, position)
        residuals = np.where(stays, scores.worth + scores.worth_error, -np.inf)
        most = best_of_rows(choices.table, residuals)
        excess = most - position.found.upper
        if self.restart >= 0:  # It takes no time, so the step before answers for it.
            excess[self.restart] = 0
            excess += max(most[self.restart], 0)
        return position.with_upper(position.found.upper + max(float(excess.max()), 0.0))
