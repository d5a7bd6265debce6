"""The criteria of a model on a cluster: those that need nothing but sweeps."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import numpy as np

from rsmdp._core import Bounded, Floats, check_count, check_discount
from rsmdp._files import FilePath
from rsmdp.measures import MeasureLike
from rsmdp.model import SHARDED, ShardedMDP
from rsmdp.policies import Policy
from rsmdp.solutions import DiscountedSolution, HorizonSolution
from rsmdp.solvers.algorithms import Enclosure, Equation, Monitor, check_method, stages, tuning
from rsmdp.solvers.criteria._convergence import MORE_SWEEPS, Tolerance, not_converged
from rsmdp.solvers.criteria._criterion import Criterion, refuse_family
from rsmdp.solvers.criteria._horizon import Horizon, reusing
from rsmdp.solvers.criteria._resuming import checkpoint_of, first_values
from rsmdp.solvers.criteria._start import shared_fields, start_bounds
from rsmdp.solvers.criteria._steps import listed_steps, measure_at
from rsmdp.solvers.criteria.average import Accuracy, Average, average_solution, one_gain
from rsmdp.solvers.criteria.discounted import (
    Discounted,
    discounted_equation,
    enclose,
    history_of,
    rate_of,
)
from rsmdp.solvers.operators import Blocks, ShardedOperator, solvable_measure

_NEEDS_ONE_PROCESS = (
    "needs the whole model in one process, but it is spread over a cluster. solve_average, "
    "solve_discounted, solve_horizon and evaluate take it"
)
for _family in ("total", "static", "constrained"):
    refuse_family(_family, SHARDED, f"this criterion {_NEEDS_ONE_PROCESS}")
# Unless max_iterations is given, a solve stops after this many sweeps; and sooner, from the second
# number on, if doubling them has hardly narrowed the bounds.
_MOST_SWEEPS, _FEWEST_SWEEPS = 20_000, 50
_NEEDS_THE_GRAPH = (
    "The model mixes too slowly for sweeps alone, or its gain depends on the start. Both need the "
    "whole graph, which a cluster does not have in one place. Set max_iterations to go on sweeping."
)


def _sweep(equation: Equation, w: Floats, is_plain: bool) -> tuple[Enclosure, str]:
    """Sweep, over all actions alone if ``is_plain``. Also return advice for open bounds."""
    before, monitor = np.inf, equation.monitor
    if not (is_patient := monitor.limit < np.inf):
        monitor.limit = _MOST_SWEEPS
    with monitor:
        for state in stages(equation, w, "rvi" if is_plain else "modified_policy_iteration"):
            stalled, before = state.width[0] >= tuning.NARROWED * before, state.width[0]
            if stalled and not is_patient and monitor.count >= _FEWEST_SWEEPS:
                break
    return state, MORE_SWEEPS if is_patient else _NEEDS_THE_GRAPH


class _OnACluster(Criterion):
    """What the three share."""

    model_kind = SHARDED

    @abstractmethod
    def run(self, mdp: ShardedMDP, given: Any, policy: Policy | None) -> tuple[Any, str]:
        """Solve over all actions or following a policy, and give advice for open bounds."""

    def evaluate(
        self, mdp: Any, policy: Policy | None, measure: Any, strict: bool = True, **options: Any
    ) -> Any:
        """With no policy, find the best."""
        solution, advice = self.run(mdp, measure, policy, **options)
        if policy is not None:
            solution = self._as_evaluation(solution, mdp, policy)
        if strict and not solution.converged:
            raise not_converged(solution, advice)
        return solution

    def verify(self, mdp: Any, measure: Any, solution: Any) -> NoReturn:
        raise ValueError(f"verify {_NEEDS_ONE_PROCESS}")

    def verify_evaluation(self, mdp: Any, measure: Any, solution: Any, policy: Policy) -> NoReturn:
        self.verify(mdp, measure, solution)


def _rule(policy: Policy | None) -> Any:
    return policy and policy.stationary_rule("evaluate it with a horizon")


def _solve_average(model: ShardedMDP, measure: MeasureLike = None, **options: Any) -> Any:
    return ShardedAverage().evaluate(model, None, measure, **options)


def _solve_discounted(
    model: ShardedMDP, measure: MeasureLike = None, *, discount: float, **options: Any
) -> Any:
    criterion = ShardedDiscounted(check_discount(discount, allow_one=False))
    return criterion.evaluate(model, None, measure, **options)


def _solve_horizon(
    model: ShardedMDP,
    measure: Any = None,
    *,
    horizon: int | None = None,
    discount: float = 1.0,
    **options: Any,
) -> Any:
    horizon = check_count("horizon", listed_steps(horizon, model, measure))
    return ShardedHorizon(horizon, check_discount(discount)).evaluate(
        model, None, measure, **options
    )


@dataclass(frozen=True)
class ShardedAverage(_OnACluster, Average):
    solver = _solve_average  # type: ignore[assignment]

    def run(
        self,
        mdp: ShardedMDP,
        given: MeasureLike,
        policy: Policy | None,
        *,
        method: str = "auto",
        tol: float = 1e-8,
        max_iterations: int | None = None,
        warm_start: Any = None,
        checkpoint: FilePath | None = None,
        progress: bool | None = None,
    ) -> tuple[Any, str]:
        if check_method(method) == "policy_iteration":
            raise ValueError(
                "policy iteration factorises the whole model, so on a cluster use method='auto'"
            )
        measure, monitor = solvable_measure(given), Monitor(max_iterations, progress)
        operator = ShardedOperator(mdp, measure, _rule(policy), restarts=True)
        accuracy, table = Accuracy.of(tol, operator.table), operator.table
        equation = Equation(operator, Blocks.whole(table), 0.0, accuracy.target, monitor)
        w = first_values(warm_start, "bias", mdp, table.n_states)
        with checkpoint_of(checkpoint, mdp, "average", measure, _rule(policy)):
            run = one_gain(equation, *_sweep(equation, w, method == "rvi" or policy is not None))
        scale = partial(getattr, table, "largest_reward")
        return average_solution(
            mdp, measure, run, run.gains.rows, accuracy, monitor.count, scale
        ), run.advice


@dataclass(frozen=True)
class ShardedDiscounted(_OnACluster, Discounted):
    solver = _solve_discounted  # type: ignore[assignment]

    def run(
        self,
        mdp: ShardedMDP,
        given: MeasureLike,
        policy: Policy | None,
        *,
        tol: float = 1e-8,
        max_iterations: int | None = None,
        warm_start: Any = None,
        checkpoint: FilePath | None = None,
        progress: bool | None = None,
    ) -> tuple[Any, str]:
        measure, size, rate = solvable_measure(given), mdp.n_states, rate_of(self.discount)
        operator = ShardedOperator(mdp, measure, _rule(policy), restarts=False)
        tolerance, monitor = Tolerance.of(tol, operator.table), Monitor(max_iterations, progress)
        equation = discounted_equation(operator, rate, tolerance, monitor)
        w = self.discount * first_values(warm_start, "value", mdp, operator.table.n_states)
        with checkpoint_of(checkpoint, mdp, self.discount, measure, _rule(policy)):
            best, advice = _sweep(equation, w, policy is not None)
        found = Bounded(*(each[:size] for each in enclose(best, rate, best.low, best.high)))
        solution = DiscountedSolution(
            **found._asdict(),
            policy=best.rows[:size].astype(np.int64),
            converged=tolerance.has_converged(found, bool(best.done[0]), lambda: tolerance.unit),
            iterations=monitor.count,
            history=history_of(equation.records, rate),
            discount=self.discount,
            certificate=best.w[None],
            **shared_fields(mdp, measure, start_bounds(mdp, measure, found)),
        )
        return solution, advice


@dataclass(frozen=True)
class ShardedHorizon(_OnACluster, Horizon):
    solver = _solve_horizon  # type: ignore[assignment]

    def run(
        self,
        mdp: ShardedMDP,
        given: Any,
        policy: Policy | None,
        *,
        terminal_reward: Any = None,
        tol: float = 1e-8,
        checkpoint: FilePath | None = None,
        progress: bool | None = None,
    ) -> tuple[Any, str]:
        if policy is not None:
            self.check_policy(policy)
        measures, last = self.read_measure(given), self.terminal_values(mdp, terminal_reward)
        tolerance, at = Tolerance.of(tol, mdp._outline(1)), partial(measure_at, measures)

        def build(time: int) -> ShardedOperator:
            rule = policy.rule(time) if policy else None
            return ShardedOperator(mdp, at(time), rule, restarts=False)

        operator_at = reusing(build, policy, mdp, at)
        with checkpoint_of(
            checkpoint, mdp, self.flags, measures, last, policy and policy.rules
        ) as kept:
            value, error, actions = self.recursion(operator_at, last, progress, tolerance, 0, kept)
        found = Bounded(value, value - error, value + error)
        start = start_bounds(mdp, measure_at(measures, 0), Bounded(*(each[0] for each in found)))
        solution = HorizonSolution(
            **found._asdict(),
            policy=actions.astype(np.int64),
            converged=tolerance.has_converged(found, True, lambda: tolerance.unit),
            iterations=self.horizon,
            **self.flags,
            **shared_fields(mdp, measures, start),
        )
        return solution, "The rewards differ too much in size for one bound on the rounding."
