"""The long run of a model with durations: an outcome pays ``r − g·τ``, and ``g`` is a root.

Without risk a state may lead to several classes, and its gain is a mean of ratios. There the roots
are found within the end components, and a last solve chooses in which to end.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rsmdp._core import EPS, Bounded, Floats, Graph, Ints, Table
from rsmdp.measures import Expectation, RiskMeasure
from rsmdp.model import TimedMDP, check_durations
from rsmdp.solutions import on_demand
from rsmdp.solvers.criteria._convergence import MORE_SWEEPS, Tolerance
from rsmdp.solvers.criteria.average import gain_groups
from rsmdp.solvers.criteria.timed._roots import (
    SOLVE_SHARE,
    Charged,
    Roots,
    find_roots,
    least_of_group,
)
from rsmdp.solvers.operators import aversion_of, with_restart


@dataclass
class _ChargedOutcomes(Charged):
    """``components`` gives the end components' labels, and the only rows that may be taken."""

    components: tuple[Ints, Ints] | None = None

    def table(self, charge: Floats, side: int = 0) -> Table:
        """Charge each state's outcomes, and with ``side`` 1 round their rewards up."""
        table = self.model._table
        reward, cost = table.rewards(), charge[table.sources()] * np.asarray(self.model._durations)
        paid = reward - cost + side * 2 * EPS * (np.abs(reward) + np.abs(cost))
        return replace(table, row_reward=np.zeros(table.n_rows), outcome_reward=paid)

    def step_times(self) -> tuple[float, float]:
        durations = np.asarray(self.model._durations)
        instant = np.unique(self.model._table.sources()[durations == 0])
        return durations[durations > 0].min() / (len(instant) + 1), durations.max()

    def probe(self, charge: Floats, tolerance: Tolerance) -> tuple[Bounded, Ints]:
        table, charged = self.model._table, self.table(charge, side=1)
        label, rows = self.components or (np.zeros(len(charge), int), None)
        found = self.solve(charged if rows is None else charged.select_rows(rows), tolerance)
        own = table.find_rows(np.arange(len(charge)), found.policy)
        longest = np.maximum.reduceat(np.asarray(self.model._durations), table.row_ptr[:-1])[own]
        sizes = table.largest_in_rows(own) + np.abs(charge) * longest
        low = found.lower - 4 * EPS * sizes[label >= 0].max()
        if rows is not None:  # An end component has one gain, and takes one solve's policy.
            low = least_of_group(low, label)
        return Bounded(found.gain, low, found.upper), found.policy


def gains_by_durations(
    model: TimedMDP, measure: RiskMeasure, tolerance: Tolerance, **options: Any
) -> tuple[Bounded, dict[str, Any], str]:
    """Return the gains, the other fields of the solution, and advice."""
    check_durations(model, np.asarray(model._durations), restarts=True)
    problem, size = _ChargedOutcomes(model, measure, options), model.n_states
    if aversion_of(measure):
        roots = find_roots(problem, np.zeros(size, int), tolerance)
    else:
        roots = _neutral_gains(problem, tolerance)
    lower, upper, policy = roots
    fields = {
        "policy": policy,
        "bias": on_demand(lambda: _bias(model._following(policy), measure, lower, upper)),
        "iterations": problem.sweeps,
        "method": problem.method,
        "history": np.empty((0, 2)),
        "certificate": None,
        "converged": not problem.advice and problem.left > 0,
    }
    advice = problem.advice or ("Raise tol." if problem.left > 0 else MORE_SWEEPS)
    return roots.with_room(tolerance), fields, advice


def _neutral_gains(problem: _ChargedOutcomes, tolerance: Tolerance) -> Roots:
    model, table = problem.model, problem.model._table
    closed = with_restart(table, model.initial, Expectation())[0]
    label, inner = Graph(closed).end_components()
    label, inner = label[: table.n_states], inner[: table.n_rows]
    problem.components = label, np.flatnonzero(inner | (label < 0)[table.row_state])
    # Gains of both signs can average to zero, so all are needed to the same absolute accuracy.
    lower, upper, policy = find_roots(problem, label, tolerance)
    inside = label >= 0
    if lower[inside].min() < 0 < upper[inside].max() and not inside.all() and label.max():
        scale = np.abs([lower[inside], upper[inside]]).max()
        finer = Tolerance(
            tolerance.tol * min(tolerance.unit / scale, 1.0), max(scale, tolerance.unit)
        )
        lower, upper, policy = find_roots(problem, label, finer)
    if not label.max():
        return Roots(
            np.full(len(label), lower[inside].min()),
            np.full(len(label), upper[inside].max()),
            policy,
        )
    problem.options["warm_start"] = None
    ways = []
    for bound in (lower, upper):
        paying = replace(
            table,
            row_reward=np.where(inner, bound[table.row_state], 0.0),
            outcome_reward=np.empty(0),
        )
        ways.append(problem.solve(paying, Tolerance(SOLVE_SHARE * tolerance.tol, tolerance.unit)))
    chosen = closed.find_rows(np.arange(closed.n_states), closed.padded(ways[0].policy))
    recurrent = Graph(closed.follow(chosen)).end_components()[0][: table.n_states] >= 0
    stays = np.isin(label, label[recurrent])
    return Roots(
        np.where(stays, lower, ways[0].lower),
        ways[1].upper,
        np.where(stays, policy, ways[0].policy),
    )


def _bias(chain: TimedMDP, measure: RiskMeasure, lower: Floats, upper: Floats) -> Floats:
    """Return a policy's bias. A small reward for each rank of gain keeps the ranks apart."""
    problem = _ChargedOutcomes(chain, measure, {"max_iterations": None})
    table = problem.table((lower + upper) / 2)
    if aversion_of(measure):
        rank = gain_groups(lower, upper)[table.sources()]
        table = replace(
            table, outcome_reward=table.outcome_reward + 1e-3 * (table.largest_reward or 1.0) * rank
        )
    return problem.solve(table, Tolerance.of(1e-9, table)).bias
