"""The criteria of a model on a cluster: those that need nothing but sweeps.

Each replaces only the `compute` of its plain criterion. A `ShardedOperator` has no rows in this
process, so where other operators give the best row of each state, it gives the best action.
"""

from dataclasses import dataclass

import numpy as np

from rsmdp._core import Floats, internals
from rsmdp.measures import MeasureLike, RiskMeasure
from rsmdp.model import MDP, Model, ShardedMDP
from rsmdp.policies import Policy
from rsmdp.solutions import Solution
from rsmdp.solvers.algorithms import Enclosure, Equation, Monitor, stages, tuning
from rsmdp.solvers.criteria._convergence import MORE_SWEEPS, Tolerance, select
from rsmdp.solvers.criteria._criterion import Option
from rsmdp.solvers.criteria._horizon import Horizon
from rsmdp.solvers.criteria._nested import Attempt, NestedCriterion, Options, Task
from rsmdp.solvers.criteria._resuming import first_values
from rsmdp.solvers.criteria.average import Accuracy, Average, average_solution, one_gain
from rsmdp.solvers.criteria.discounted import (
    Discounted,
    Values,
    discounted_equation,
    enclose,
    history_of,
    rate_of,
)
from rsmdp.solvers.operators import Blocks, ShardedOperator

NEEDS_ONE_PROCESS = (
    "needs the whole model in one process, but it is spread over a cluster. solve_average, "
    "solve_discounted, solve_horizon and evaluate take it"
)
_NEEDS_THE_GRAPH = (
    "The model mixes too slowly for sweeps alone (it takes long to forget where it started), or "
    "its gain depends on the start. Both need the whole model in one process, so build it without "
    "a client if it fits. Or set max_iterations to go on sweeping."
)
# Unless max_iterations is given, a solve stops after this many sweeps.
_MOST_SWEEPS = 20_000
# It then stops sooner, from this many on, if doubling the sweeps has hardly narrowed the bounds.
_FEWEST_SWEEPS = 50


class _OnACluster(NestedCriterion):
    """What the three criteria share."""

    def run(
        self, mdp: MDP, measure: MeasureLike, policy: Policy | None, options: Options
    ) -> Solution:
        with internals(_sharded(mdp)).shards.in_use():
            return super().run(mdp, measure, policy, options)


class _StationaryOnACluster(_OnACluster):
    """The workers follow a policy themselves, so no model is built for it."""

    def evaluate(
        self, mdp: MDP, policy: Policy, measure: MeasureLike, **options: Option
    ) -> Solution:
        return self.run(mdp, measure, policy, Options(**options))

    def identity(self, mdp: MDP, task: Task) -> tuple[object, ...]:
        return *super().identity(mdp, task), _stationary_rule(task)


@dataclass(frozen=True)
class ShardedAverage(_StationaryOnACluster, Average):
    def compute(self, mdp: Model, task: Task) -> Attempt:
        if task.options.method == "policy_iteration":
            raise ValueError(
                "policy iteration needs the whole model in one process, so on a cluster use "
                "method='auto'"
            )
        operator = _operator(mdp, task.measure, _stationary_rule(task), restarts=True)
        table = operator.table
        monitor = _monitor(task)
        accuracy = Accuracy.of(task.options.tol, table)
        equation = Equation(operator, Blocks.whole(table), 0.0, accuracy.target, monitor)
        w = first_values(task.options.warm_start, "bias", mdp, table.n_states)

        best, advice = _sweep(equation, w, task)
        run = one_gain(equation, best, advice)
        solution = average_solution(
            mdp, task.measure, run, best.rows, accuracy, monitor.count, lambda: table.largest_reward
        )
        return Attempt(solution, advice)


@dataclass(frozen=True)
class ShardedDiscounted(_StationaryOnACluster, Discounted):
    def compute(self, mdp: Model, task: Task) -> Attempt:
        operator = _operator(mdp, task.measure, _stationary_rule(task), restarts=False)
        monitor = _monitor(task)
        tolerance = Tolerance.of(task.options.tol, operator.table)
        rate = rate_of(self.discount)
        equation = discounted_equation(operator, rate, tolerance, monitor)
        w = self._first_potential(mdp, task, operator.table)

        best, advice = _sweep(equation, w, task)
        found = select(enclose(best, rate, best.low, best.high), slice(mdp.n_states))
        finished = bool(best.done[0])
        values = Values(found, best.rows, [best.w], history_of(equation.records, rate), finished)
        converged = tolerance.has_converged(found, finished, lambda: tolerance.unit)
        solution = self._solution(mdp, task, values, best.rows, converged, monitor.count)
        return Attempt(solution, advice)


@dataclass(frozen=True)
class ShardedHorizon(_OnACluster, Horizon):
    def compute(self, mdp: MDP, task: Task) -> Attempt:
        induction = self._induction(mdp, task, _operator_at)
        tolerance = Tolerance.of(task.options.tol, internals(_sharded(mdp)).outline(1))

        estimate = induction.estimate(tolerance, task.checkpoint)
        found = estimate.bounded()
        converged = tolerance.has_converged(found, True, lambda: tolerance.unit)
        solution = self._solution(mdp, task, found, estimate.rows, converged)
        advice = (
            "The rewards differ too much in size: on a cluster the rounding error of the largest "
            "counts in every state. Make actions unavailable in place of huge penalties, or solve "
            "in one process."
        )
        return Attempt(solution, advice)


def _sharded(model: Model) -> ShardedMDP:
    """The table of variants sends only this kind of model here."""
    assert isinstance(model, ShardedMDP)
    return model


def _stationary_rule(task: Task) -> np.ndarray | None:
    if task.policy is None:
        return None
    return task.policy.stationary_rule("evaluate it with a horizon")


def _operator(
    model: Model, measure: RiskMeasure, rule: np.ndarray | None, *, restarts: bool
) -> ShardedOperator:
    return ShardedOperator(_sharded(model), measure, rule, restarts=restarts)


def _operator_at(
    model: Model, measure: RiskMeasure, policy: Policy | None, time: int
) -> ShardedOperator:
    rule = None if policy is None else policy.rule(time)
    return _operator(model, measure, rule, restarts=False)


def _monitor(task: Task) -> Monitor:
    return Monitor(task.options.users_limit or _MOST_SWEEPS, task.options.progress)


def _sweep(equation: Equation, w: Floats, task: Task) -> tuple[Enclosure, str]:
    """Sweep from ``w``. Return the best bounds, and the advice in case they are still open."""
    only_full_sweeps = task.options.method == "rvi" or task.policy is not None
    method = "rvi" if only_full_sweeps else "modified_policy_iteration"
    may_give_up = task.options.users_limit is None

    width_before = np.inf
    with equation.monitor as monitor:
        for best in stages(equation, w, method):
            stalled = best.width[0] >= tuning.NARROWED * width_before
            if stalled and may_give_up and monitor.count >= _FEWEST_SWEEPS:
                break
            width_before = best.width[0]
    return best, _NEEDS_THE_GRAPH if may_give_up else MORE_SWEEPS
