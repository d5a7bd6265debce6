"""The three criteria that a `TimedMDP` has."""

from dataclasses import dataclass
from typing import NoReturn

from rsmdp._core import ConvergenceError, check_number, internals
from rsmdp.measures import MeasureLike, RiskMeasure
from rsmdp.model import MDP, Measures, Model, TimedMDP, table_of
from rsmdp.policies import Policy
from rsmdp.solutions import (
    Solution,
    TimedAverageSolution,
    TimedDiscountedSolution,
    TimedTotalSolution,
    on_demand,
)
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._criterion import Option
from rsmdp.solvers.criteria._nested import Attempt, NestedCriterion, Task
from rsmdp.solvers.criteria._start import shared_fields, start_bounds
from rsmdp.solvers.criteria.average import Average, long_run_start
from rsmdp.solvers.criteria.discounted import Discounted
from rsmdp.solvers.criteria.timed._durations import gains_by_durations
from rsmdp.solvers.criteria.timed._gains import no_history
from rsmdp.solvers.criteria.timed._model import reward_scale
from rsmdp.solvers.criteria.timed._random_policy import TimedSolution, before_the_draw
from rsmdp.solvers.criteria.timed._rates import gains_by_rates
from rsmdp.solvers.criteria.timed._sums import sums_in_time
from rsmdp.solvers.criteria.total import Total
from rsmdp.solvers.operators import aversion_of, solvable_measure


def _timed(model: Model) -> TimedMDP:
    """The table of variants sends only this kind of model here."""
    assert isinstance(model, TimedMDP)
    return model


def _entropic(measure: MeasureLike) -> RiskMeasure:
    """Return the measure, provided that it is the expectation or an entropic one."""
    checked = solvable_measure(measure)
    if aversion_of(checked) is None:
        raise ValueError(
            f"a TimedMDP takes Expectation or Entropic, not {checked!r}: nesting any other measure "
            "jump by jump gives a value that depends on how time is cut into jumps"
        )
    return checked


class _InTime(NestedCriterion):
    """What the three criteria share."""

    def solvable(self, measure: MeasureLike) -> RiskMeasure:
        return _entropic(measure)

    def evaluate(
        self, mdp: MDP, policy: Policy, measure: MeasureLike, **options: Option
    ) -> TimedSolution:
        """With rates, a random policy's model has other states, so its solution is mapped back."""
        rule = policy.stationary_rule("it cannot be evaluated on a TimedMDP")
        if policy.is_random:
            options.pop("warm_start", None)
        try:
            solution = super().evaluate(mdp, policy, measure, **options)
        except ConvergenceError as error:
            error.solution = before_the_draw(error.solution, _timed(mdp), rule, _entropic(measure))
            raise
        return before_the_draw(solution, _timed(mdp), rule, _entropic(measure))

    def step(self, mdp: Model, measures: Measures, solution: Solution, time: int) -> NoReturn:
        raise internals(mdp).not_plain()

    def beaten_rows(
        self, mdp: Model, measure: RiskMeasure, solution: Solution, margin: float
    ) -> None:
        return None


@dataclass(frozen=True)
class TimedAverage(_InTime, Average):
    """The long-run average per unit of time."""

    name = "timed_average"
    solution_type = TimedAverageSolution
    title = "long-run average per unit of time"
    risk_in_words = " of the reward over a long time"

    def describe(self, mdp: Model) -> str:
        return super().describe(mdp).replace("per step", "per unit of time")

    def compute(self, mdp: Model, task: Task) -> Attempt:
        model = _timed(mdp)
        scale = reward_scale(model)
        tolerance = Tolerance(task.options.tol, unit=min(1.0, scale))
        find_gains = gains_by_rates if model.has_rates else gains_by_durations
        gains = find_gains(model, task.measure, tolerance, task.options)

        found = gains.found
        solution = TimedAverageSolution(
            gain=found.value,
            lower=found.lower,
            upper=found.upper,
            policy=gains.policy,
            bias=on_demand(gains.bias),
            converged=tolerance.has_converged(found, gains.at_rounding, lambda: scale),
            iterations=gains.iterations,
            method=gains.method,
            history=gains.history,
            certificate=gains.certificate,
            uniform_rate=gains.uniform_rate,
            **shared_fields(model, task.measure, long_run_start(model, task.measure, found)),
        )
        return Attempt(solution, gains.advice)


@dataclass(frozen=True)
class TimedTotal(_InTime, Total):
    """The total reward, with the risk in the time that each jump takes."""

    name = "timed_total"
    solution_type = TimedTotalSolution
    risk_in_words = " of the whole return"

    def compute(self, mdp: Model, task: Task) -> Attempt:
        found, discrete, failure = sums_in_time(_timed(mdp), task.measure, 1.0, task.options)
        solution = TimedTotalSolution(
            **found._asdict(),
            policy=discrete.policy,
            converged=discrete.converged and failure is None,
            iterations=discrete.iterations,
            **shared_fields(mdp, task.measure, start_bounds(mdp, task.measure, found)),
        )
        # The discrete solve has already judged whether open bounds are a failure.
        return Attempt(solution, advice="", excused=True, failure=failure)


@dataclass(frozen=True)
class TimedDiscounted(_InTime, Discounted):
    """The expected reward, with ``discount`` per unit of time. It has no use for a warm start."""

    name = "timed_discounted"
    solution_type = TimedDiscountedSolution
    risk_in_words = ""

    @property
    def title(self) -> str:
        return f"{super().title} per unit of time"

    def describe(self, mdp: Model) -> str:
        return f"{super().describe(mdp)} per unit of time"

    def solvable(self, measure: MeasureLike) -> RiskMeasure:
        checked = solvable_measure(measure)
        if aversion_of(checked) != 0:
            raise ValueError(
                f"a TimedMDP is discounted only under Expectation, not {checked!r}: discounting "
                "shrinks the stakes during each stay in a state, so under risk the best action "
                "would change with time, and no stationary policy is optimal. solve_average and "
                "solve_total take Entropic"
            )
        return checked

    def compute(self, mdp: Model, task: Task) -> Attempt:
        model = _timed(mdp)
        discount = check_number("discount", self.discount, 0, 1)  # 0 has no discount rate.
        found, discrete, failure = sums_in_time(model, task.measure, discount, task.options)

        # The rounding of the discount is added after the discrete solve, so it is judged here.
        table = table_of(model)
        tolerance = Tolerance.of(task.options.tol, table)
        is_close = tolerance.has_converged(
            found, True, lambda: max(table.largest_reward, reward_scale(model))
        )
        solution = TimedDiscountedSolution(
            **found._asdict(),
            policy=discrete.policy,
            converged=discrete.converged and failure is None and is_close,
            iterations=discrete.iterations,
            discount=discount,
            history=no_history(),
            **shared_fields(model, task.measure, start_bounds(model, task.measure, found)),
        )
        advice = (
            "The discount is so near 1, for the short time between jumps, that rounding keeps the "
            "bounds apart. Lower it, or use solve_average."
        )
        return Attempt(solution, advice, excused=is_close, failure=failure)
