"""Maximise ``measure[Σ discount^t · reward_t]`` over all policies, whatever they remember."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rsmdp._core import EPS, ConvergenceError, check_count, check_discount, check_tol
from rsmdp.measures import Entropic, Expectation, MeasureLike, RiskMeasure, as_measure
from rsmdp.model import MDP, Model, ModelLike, as_mdp, table_of, with_sink, with_table
from rsmdp.policies import Policy, StaticPolicy
from rsmdp.solutions import StaticSolution
from rsmdp.solvers.algorithms import Monitor, backward_induction
from rsmdp.solvers.criteria._criterion import Criterion, Option
from rsmdp.solvers.criteria._one_step import BellmanStep, step_from_values
from rsmdp.solvers.criteria._start import shared_fields
from rsmdp.solvers.criteria.static._capping import largest_paid
from rsmdp.solvers.criteria.static._cut_off import share_cut_off
from rsmdp.solvers.criteria.static._episodes import episode_length
from rsmdp.solvers.criteria.static._evaluation import value_of_plan
from rsmdp.solvers.criteria.static._measures import can_optimise
from rsmdp.solvers.criteria.static._memory_budget import LEAST_RESOLUTION
from rsmdp.solvers.criteria.static._nested import nested_criterion
from rsmdp.solvers.criteria.static._problem import StaticProblem
from rsmdp.solvers.criteria.static._routes import optimise
from rsmdp.solvers.operators import aversion_of, bellman_operator

# How far the check of the cuts looks for the effect of one step's noise.
_STEPS_AHEAD = 4
# Episodes of bounded length get a rule for each time, unless that makes more decisions than this.
_MOST_CELLS = 10**7


def solve_static(
    model: ModelLike,
    measure: MeasureLike = None,
    *,
    horizon: int | None = None,
    discount: float = 1.0,
    tol: float | None = None,
    resolution: int | None = None,
    strict: bool = True,
    progress: bool | None = None,
) -> StaticSolution:
    """Maximise the risk measure of the whole return, with the start distribution inside it.

    The plan is optimal as seen from time 0, and solving again later may abandon it. For risk
    that is nested step by step, see `solve_horizon` and `solve_discounted`.

    Args:
        model: An `MDP` or a Gymnasium environment. Nothing follows termination.
        measure: `Expectation` (the default), `Entropic`, `EVaR`, `ExpectedShortfall`, `MeanES`,
            `ValueAtRisk` or `WorstCase`.
        horizon: The number of steps. With None and no discount, the return is that until
            termination; staying for ever where nothing is paid counts as an end.
        discount: From 0 to 1.
        tol: The gap allowed between the bounds, relative to the larger of ``|value|`` and
            ``min(1, largest |reward|)``. By default 1e-8. Where the accumulated reward needs a
            grid, the default accepts a share of the larger of ``|value|`` and the largest
            ``|reward|``, and gets as much closer as is cheap: 1e-3 for ES and mean–ES, and 1e-2
            for VaR, until termination, and for a horizon too long for a rule for each time.
        resolution: For ES, mean–ES and VaR, the most grid points for one time and state. By
            default it is set from the size of the problem.
        strict: Raise `ConvergenceError` if the bounds do not close.
        progress: Show progress; by default, only on a terminal and for long solves.

    Returns:
        The optimum with its bounds, and the plan. Until termination, it may be -inf or +inf.

    Raises:
        ConvergenceError: The bounds did not close, or the return does not exist because its rewards
            oscillate for ever.
        ModelError: The model is timed, has ambiguity or is on a cluster.
        ValueError: The measure is another one, or the problem is too large for memory. The message
            then gives a setting that would fit.

    Examples:
        One state pays 1 at each step, and ends with probability ½:

        >>> import rsmdp
        >>> mdp = rsmdp.MDP.from_outcomes(0, 0, 0, [0.5, 0.5], 1, [False, True])
        >>> round(rsmdp.solve_static(mdp, "es:0.8").value, 8)
        1.4375
    """
    discount = check_discount(discount)
    criterion = Static(None if horizon is None else check_count("horizon", horizon), discount)
    mdp = criterion.read_model(model)
    return criterion.on(mdp).search(mdp, None, measure, tol, resolution, strict, progress)


@dataclass(frozen=True)
class Static(Criterion):
    horizon: int | None
    discount: float

    name = family = "static"
    solution_type = StaticSolution
    options = ("tol", "resolution", "strict", "progress")
    risk, risk_in_words = "whole return", " of the whole return (static, not nested)"
    stationary = False

    def on(self, model: Model) -> "Static":
        """With neither a horizon nor a discount, plan for the longest episode if there is one."""
        super().on(model)  # This refuses the kinds of model that have no whole return.
        if self.horizon is not None or self.discount < 1:
            return self
        steps = episode_length(as_mdp(model))
        if steps is None or steps * model.n_states > _MOST_CELLS:
            return self
        return Static(steps, 1.0)

    def describe(self, mdp: Model) -> str:
        return nested_criterion(self.horizon, self.discount).describe(mdp)

    def check_measure(self, measure: MeasureLike) -> RiskMeasure:
        return as_measure(measure)

    def can_optimise(self, measure: MeasureLike) -> bool:
        return can_optimise(as_measure(measure))

    def solve(self, model: ModelLike, measure: MeasureLike, **options: Option) -> StaticSolution:
        return solve_static(model, measure, **self.flags, **options)

    def evaluate(
        self, mdp: MDP, policy: Policy, measure: MeasureLike, **options: Option
    ) -> StaticSolution:
        policy.require_steps(self.horizon)
        if policy.is_stationary and self.can_optimise(measure):
            return super().evaluate(mdp, policy, measure, **options)
        return self.search(mdp, policy, measure, **options)

    def _policy_field(self, policy: Policy) -> StaticPolicy:
        return replace(policy.plan(), horizon=self.horizon, discount=self.discount)

    def _tilt(
        self, mdp: MDP, measure: RiskMeasure, solution: StaticSolution, time: int
    ) -> BellmanStep:
        """There is no value by state, so a few steps of the nested problem stand in for one."""
        aversion = solution.aversion or aversion_of(measure)
        if aversion is not None:
            measure = Entropic(aversion=aversion * self.discount**time)
        elif not (measure.monotone and measure.cash_additive):
            measure = Expectation()
        operator = bellman_operator(measure, with_sink(table_of(mdp)))
        later = np.zeros(mdp.n_states)
        steps = min(_STEPS_AHEAD, (self.horizon or _STEPS_AHEAD + 1) - time - 1)
        for stage in backward_induction(lambda _: operator, later, steps, self.discount):
            later = self.discount * stage.value
        return step_from_values(mdp, measure, later, solution)

    def search(
        self,
        mdp: MDP,
        policy: Policy | None,
        given: MeasureLike,
        tol: float | None = None,
        resolution: int | None = None,
        strict: bool = True,
        progress: bool | None = None,
    ) -> StaticSolution:
        """Enclose the optimum or, given a ``policy``, its value."""
        measure, horizon, discount = as_measure(given), self.horizon, self.discount
        tol = None if tol is None else check_tol(tol)
        if resolution is not None:
            resolution = check_count("resolution", resolution, LEAST_RESOLUTION)
        # A horizon so far away that it changes no digit is treated as none, at this cost.
        table = table_of(mdp)
        last_weight = discount ** min(horizon or 0, 2**62)
        planned = horizon
        beyond = 0.0
        if last_weight < EPS**2:
            planned = None
            beyond = 2 * last_weight * table.largest_reward / (1 - discount)

        with Monitor(progress=progress) as monitor:
            problem = StaticProblem(with_table(mdp, table), planned, discount, tol, monitor)
            if policy is None:
                best = optimise(problem, measure, resolution, progress)
            else:
                best = value_of_plan(problem, policy, measure, resolution)
        cut_off = share_cut_off(problem, best, measure)
        value, lower, upper = map(float, best.found)
        solution = StaticSolution(
            value=value,
            lower=lower - beyond,
            upper=upper + beyond,
            policy=replace(best.policy, horizon=horizon),
            converged=best.tolerance.has_converged(
                best.found,
                best.at_rounding,
                lambda: max(problem.length, 1.0) * largest_paid(problem, best.policy),
            ),
            iterations=monitor.count,
            horizon=horizon,
            discount=discount,
            aversion=best.aversion,
            threshold=best.threshold,
            cut_off=cut_off,
            **shared_fields(mdp, measure, None),
        )
        if policy is not None:
            solution = self._as_evaluation(solution, mdp, policy)
        if strict and math.isnan(value) and policy is None:  # The advice says why there is none.
            raise ConvergenceError(best.advice, solution)
        advice = f"They are {lower:.10g} and {upper:.10g}. {best.advice}"
        return self.deliver(mdp, measure, solution, strict, advice)
