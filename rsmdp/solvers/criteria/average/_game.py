"""Gains that depend on the start, where nature has finitely many choices.

That is so for expected shortfall and the other measures that weigh outcomes by their order, and for
total-variation balls and intervals. The best choice then follows the order of the gains, and among
equal gains that of the bias (Puterman, §9.1).

Under the entropic measure a row has the least gain among its possible successors, or the greatest
if it seeks risk, and only the successors of that gain count for its bias. The best choice follows
the same order, since it is the best for every monotone measure at once.
"""

from dataclasses import dataclass, replace

import numpy as np

from rsmdp._core import EPS, KULLBACK_LEIBLER, Bools, Bounded, Floats, Table
from rsmdp.measures import RiskMeasure
from rsmdp.solvers.algorithms import Monitor, tuning
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._residuals import best_of_rows
from rsmdp.solvers.criteria.average._accuracy import Accuracy
from rsmdp.solvers.criteria.average._bias import gain_groups
from rsmdp.solvers.criteria.average._gains import find_gains
from rsmdp.solvers.criteria.average._run import LongRun
from rsmdp.solvers.criteria.games import Choices, Position, Result, Rules, is_ranked, solve_game
from rsmdp.solvers.operators import EntropicOperator, aversion_of

# For each ordinary model, as in `solve_average`.
_MOST_SWEEPS = 1_000_000
# The gap needs room for this many times the rounding error of the bias that residuals are taken at.
_BIAS_ROUNDING = 128
# Each refinement of a huge bias gains at least three digits.
_MOST_REFINEMENTS = 5


def is_finite_game(table: Table, measure: RiskMeasure) -> bool:
    """Whether nature has a choice, and one among finitely many."""
    ambiguity = table.ambiguity
    is_entropic = aversion_of(measure) is not None
    if ambiguity is None:
        return not is_entropic and is_ranked(measure)
    if ambiguity.kind == KULLBACK_LEIBLER:
        return False
    return is_entropic or (is_ranked(measure) and not ambiguity.optimistic)


def gains_of_game(
    table: Table,
    restart: int,
    measure: RiskMeasure,
    tolerance: Tolerance,
    inner_tol: float,
    monitor: Monitor,
    guess: Floats | None = None,
) -> Result:
    """Solve a table without termination. ``inner_tol`` is that of the ordinary models.

    On a large model, nature's first choice is the one against the ``guess`` at the bias.
    """
    rules = _LongRun(tolerance, inner_tol, restart, monitor)
    if guess is None or table.n_states <= tuning.FEW_STATES:
        guess = np.zeros(table.n_states)
    return solve_game(table, measure, rules, guess)


@dataclass
class _LongRun(Rules):
    tolerance: Tolerance
    tol: float
    restart: int
    monitor: Monitor
    by_order: bool = True

    def solve(self, table: Table, measure: RiskMeasure) -> Position:
        operator = EntropicOperator(table, aversion_of(measure) or 0.0)
        accuracy = Accuracy.of(self.tol, table)
        run = self._find_gains(operator, accuracy)
        low, high = run.gains.interval()
        w = run.bias()
        shaping = None
        for _ in range(_MOST_REFINEMENTS):
            if _BIAS_ROUNDING * EPS * np.abs(w).max() <= self.tolerance.allowed(low).min():
                break
            # A huge bias leaves no digits for its fine detail. Move it into the rewards and repeat.
            shaping = w if shaping is None else shaping + w
            w = self._find_gains(_shaped(operator, shaping), accuracy).bias()

        # Gains that cannot be told apart get one level.
        group = gain_groups(low, high)
        least = np.full(len(low), np.inf)
        most = np.full(len(low), -np.inf)
        np.minimum.at(least, group, low)
        np.maximum.at(most, group, high)
        level = (least[group] + most[group]) / 2
        level_error = most[group] - least[group]
        charge = np.where(np.arange(len(level)) == self.restart, 0.0, level)
        found = Bounded((low + high) / 2, low, high)
        return Position(found, run.gains.rows, w, level, level_error, charge, shaping)

    def _find_gains(self, operator: EntropicOperator, accuracy: Accuracy) -> LongRun:
        own = Monitor(_MOST_SWEEPS)
        origin = max(self.restart, 0)
        start = np.zeros(operator.table.n_states)
        method = "auto" if len(start) > tuning.FEW_STATES else "policy_iteration"
        run = find_gains(operator, self.restart, origin, accuracy, own, method, start)
        self.monitor.add(int(min(own.count, self.monitor.left)), np.inf)
        return run

    def is_closed(self, found: Bounded[Floats]) -> Bools:
        return self.tolerance.is_met(found)

    def proven(self, choices: Choices, position: Position) -> Position:
        """A choice that stays at its level earns at most its residual at the bias."""
        weights = choices.against(position, by_order=True)
        scores = choices.scores(weights, position)
        is_entropic = bool(aversion_of(choices.measure))
        if is_entropic:
            if (scores.rise > 0).any():
                return position.without_upper()
            stays = scores.rise == 0
        else:
            stays = choices.sums(weights * (choices.steps(position.level) != 0)) == 0

        residuals = np.where(stays, scores.worth + scores.worth_error, -np.inf)
        most = best_of_rows(choices.table, residuals)
        if self.restart >= 0:  # It takes no time, so the step before answers for it.
            most += max(most[self.restart], 0)
            most[self.restart] = -np.inf
        upper = position.found.upper
        if is_entropic:
            return position.with_upper(np.maximum(upper, _most_up_to_level(most, position.level)))
        return position.with_upper(upper + max(float((most - upper).max()), 0.0))


def _shaped(operator: EntropicOperator, shaping: Floats) -> EntropicOperator:
    """Move ``shaping`` into the rewards, and pay each row more than the error of doing so.

    A row with huge steps is then left with room for its error. It is taken too rarely for that to
    change the gain.
    """
    table = operator.table
    _, _, weights = operator.row_values(shaping, weights=True)
    steps = np.abs(shaping[table.successor] - shaping[table.sources()])
    mean_step = np.add.reduceat(weights * steps, table.row_ptr[:-1])
    room = 16 * EPS * (np.diff(table.row_ptr) + 2) * mean_step
    paying_more = replace(table, row_reward=table.row_reward + room)
    return EntropicOperator(paying_more, operator.aversion).shaped(shaping)


def _most_up_to_level(residuals: Floats, level: Floats) -> Floats:
    """Return, for each state, the greatest residual at its level or a lower one."""
    levels, group = np.unique(level, return_inverse=True)
    most = np.full(len(levels), -np.inf)
    np.maximum.at(most, group, residuals)
    return np.maximum.accumulate(most)[group]
