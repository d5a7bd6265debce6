"""Look inside a solution: the value of every action, and the model that it guards against."""

from typing import Any

import numpy as np

from rsmdp._types import Floats, Ints
from rsmdp.measures import RiskMeasure
from rsmdp.model._closing import with_sink
from rsmdp.model._graph import Graph
from rsmdp.model._mdp import MDP, as_mdp
from rsmdp.model._solutions import (
    AverageSolution,
    DiscountedSolution,
    HorizonSolution,
    TotalSolution,
)
from rsmdp.model._table import Table, owners
from rsmdp.solvers._exponential import ExponentialBellman
from rsmdp.solvers._options import check_count
from rsmdp.solvers._problem import aversion_of, operator, solvable_measure, with_restart
from rsmdp.solvers.average._bias import gain_groups

_Solution = AverageSolution | DiscountedSolution | HorizonSolution | TotalSolution


def action_values(
    model: Any, measure: RiskMeasure | None, solution: _Solution, *, time: int = 0
) -> Floats:
    """Return the (S, A) value of taking each action once and acting optimally after.

    Unavailable actions get -inf. For a finite horizon, the action is taken at ``time``. For the
    long-run average the values are relative, like the bias; they are -inf for an action that
    lowers the gain. For the expected total, an action other than the policy's that may lead to
    both +inf and -inf gets NaN.
    """
    mdp, measure = as_mdp(model), solvable_measure(measure)
    step = _Step(mdp, measure, solution, time)
    values = step.values + step.w[step.table.row_state]
    if isinstance(solution, AverageSolution):
        values -= step.level[step.table.row_state]
    rows, result = mdp._table.n_rows, np.full((mdp.n_states, mdp.n_actions), -np.inf)
    result[mdp._table.row_state, mdp._table.row_action] = values[:rows]
    return result


def worst_case_model(
    model: Any, measure: RiskMeasure | None, solution: _Solution, *, time: int = 0
) -> MDP:
    """Return the model with the tilted probabilities that the solution guards against.

    Each row gets the probabilities that attain the measure's dual form at the solution's values;
    for the entropic measure they are proportional to ``p · exp(-a · (r + w(s′)))``. Under a seeking
    measure this is the best case. Rewards stay as they are, so the dual's penalty is left out.
    For a finite horizon, the tilt is that of step ``time``.
    """
    mdp, measure = as_mdp(model), solvable_measure(measure)
    step = _Step(mdp, measure, solution, time)
    count, initial = mdp.n_outcomes, mdp.initial
    if step.table.n_states == mdp.n_states and step.table.n_outcomes > count:
        table, count = step.table, step.table.n_outcomes  # Restarts have been spelled out.
    else:
        table = mdp._table
        if isinstance(solution, AverageSolution) and step.table.n_states > mdp.n_states:
            initial = np.bincount(
                step.table.successor[count:], step.weights[count:], len(initial)
            ).astype(float)
    row = owners(table.row_ptr)
    return MDP.from_outcomes(
        table.row_state[row],
        table.row_action[row],
        table.successor,
        step.weights[:count],
        table.rewards(),
        table.terminations(),
        initial,
        state_labels=mdp.state_labels,
        action_labels=mdp.action_labels,
    )


class _Step:
    """One Bellman step at a solution's values: each row's residual and each outcome's weight.

    ``level`` ranks states whose values differ by an infinite amount: it is the gain, or the sign
    of an unbounded total.
    """

    def __init__(self, mdp: MDP, measure: RiskMeasure, solution: _Solution, time: int) -> None:
        if not isinstance(solution, _Solution):
            raise ValueError(
                "expected a result of solve_average, solve_discounted, solve_horizon or "
                f"solve_total, not {type(solution).__name__}"
            )
        if (size := len(solution.state_labels)) != mdp.n_states:
            raise ValueError(f"the solution has {size} states, but the model has {mdp.n_states}")
        if isinstance(solution, AverageSolution):
            self._from_bias(mdp, measure, solution)
        else:
            self._from_values(mdp, measure, _next_values(solution, time), solution.policy)

    def _from_bias(self, mdp: MDP, measure: RiskMeasure, solution: AverageSolution) -> None:
        aversion = aversion_of(measure)
        self.table, restart = with_restart(mdp._table, mdp.initial, measure)
        low, high = (_padded(end, self.table) for end in (solution.lower, solution.upper))
        if restart >= 0:
            pick = np.min if (aversion or 0) > 0 else np.max
            low[-1], high[-1] = (
                pick(end[:-1][mdp.initial > 0]) if aversion else end[:-1] @ mdp.initial
                for end in (low, high)
            )
        self.w, self.level = _padded(solution.bias, self.table), (low + high) / 2
        rank = gain_groups(low, high)
        if restart >= 0:
            self._evaluate(measure, rank)
            self.w[-1] += self.values[-1]
        self._evaluate(measure, rank)
        self.values[self._loses_gain(aversion, rank, float((high - low).max()))] = -np.inf

    def _from_values(self, mdp: MDP, measure: RiskMeasure, later: Floats, policy: Ints) -> None:
        aversion, self.table = aversion_of(measure), with_sink(mdp._table)
        values = _padded(later, self.table)
        finite = np.isfinite(values)
        self.w = np.where(finite, values, 0)
        self.level = np.sign(np.nan_to_num(values, nan=-1)) * ~finite
        self._evaluate(measure, self.level)
        if finite.all():
            return
        least, most = Graph(self.table).successor_range(self.level)
        ruling = np.where(aversion > 0 if aversion else least < 0, least, most)
        self.values[ruling != 0] = np.inf * ruling[ruling != 0]
        if not aversion:  # Between endless gains and losses, only the policy's choice is known.
            self.values[(least < 0) & (most > 0)] = np.nan
            states = np.flatnonzero(~finite)
            self.values[self.table.find_rows(states, policy[states])] = values[states]

    def _evaluate(self, measure: RiskMeasure, rank: np.ndarray) -> None:
        """Under an entropic measure, only the outcomes of the worst (or best) rank count."""
        table, aversion = self.table, aversion_of(measure)
        if not aversion or rank.min() == rank.max():
            self.values, _, self.weights = operator(table, measure).row_values(self.w, weights=True)
            return
        ruling = Graph(table).successor_range(rank)[aversion < 0]
        kept = rank[table.successor] == ruling[owners(table.row_ptr)]
        lost = np.add.reduceat(table.probability * ~kept, table.row_ptr[:-1])
        mass = np.add.reduceat(table.probability * kept, table.row_ptr[:-1])
        ruled = ExponentialBellman(table.conditioned_on(kept), aversion)
        values, _, weights = ruled.row_values(self.w, weights=True)
        self.values, self.weights = values + np.log1p(lost / mass) / aversion, np.zeros(len(kept))
        self.weights[kept] = weights

    def _loses_gain(self, aversion: float | None, rank: np.ndarray, gap: float) -> np.ndarray:
        table = self.table
        if aversion:
            return Graph(table).successor_range(rank)[aversion < 0] < rank[table.row_state]
        after = np.add.reduceat(table.probability * self.level[table.successor], table.row_ptr[:-1])
        own = self.level[table.row_state]
        return after < own - gap - 1e-12 * np.abs(own)


def _next_values(
    solution: DiscountedSolution | HorizonSolution | TotalSolution, time: int
) -> Floats:
    if isinstance(solution, HorizonSolution):
        if (time := check_count(time, "time", 0)) >= solution.horizon:
            raise ValueError(f"time must be below the horizon, {solution.horizon}, not {time}")
        return solution.discount * solution.value[time + 1]
    return getattr(solution, "discount", 1.0) * solution.value


def _padded(values: Floats, table: Table) -> Floats:
    return np.append(values, np.zeros(table.n_states - len(values)))
