"""The best mean within a limit on the risk of the whole return, or at the least risk.

Where returns are rounded, the policy meets a limit that is tighter by the rounding, and the bound
from above comes from one that is looser by as much.

The best mean can be steep in the limit, and can jump, so no grid is sure to bring those bounds
together. The same two searches also bound the least risk at which the policy's mean can be had, and
those bounds are never further apart than twice the rounding. With the default ``tol``, either pair
may be the one that converges.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bounded, ConvergenceError, InfeasibleError, internals
from rsmdp.measures import RiskMeasure, ValueAtRisk
from rsmdp.policies import MixedPolicy, Policy
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.constrained._arguments import RiskRequest, read_resolution
from rsmdp.solvers.criteria.constrained._augmented import AugmentedModel
from rsmdp.solvers.criteria.constrained._columns import LIMIT_MARGIN
from rsmdp.solvers.criteria.constrained._counting import augmented_models
from rsmdp.solvers.criteria.constrained._limits import CostLimits
from rsmdp.solvers.criteria.constrained._occupancy import RowPayoffs
from rsmdp.solvers.criteria.constrained._outcome import Outcome, RiskReport, mean_has_converged
from rsmdp.solvers.criteria.constrained._risk_problem import (
    NO_LOSS,
    Aim,
    RiskProblem,
    RiskSearch,
    mixed_probabilities,
)
from rsmdp.solvers.criteria.constrained._scoring import cost_values, expectations
from rsmdp.solvers.criteria.static import EXACT_TOL, ROUNDED_TOL, Static, StaticProblem

# Where returns are rounded, a search gets this share of the gap, and the rounding gets the rest.
_SEARCH_SHARE = 1 / 16
# Each grid is about this many times as fine as the one before.
_REFINEMENT = 10
# A result that has converged only by its risk is improved on no more than this many grids in all.
_AFFORDABLE_GRIDS = 3


class _Attempt(NamedTuple):
    """The outcome on one model, and how many times too wide the bounds on its aim are."""

    outcome: Outcome
    excess: float

    def is_worth_refining(self, n_grids: int) -> bool:
        """Whether to try another grid after this many. The second one costs next to nothing."""
        if not self.outcome.converged:
            return True
        if self.excess <= 1:
            return False
        return n_grids == 1 or self.excess <= _REFINEMENT ** (_AFFORDABLE_GRIDS - n_grids)


def within_risk(
    problem: StaticProblem, request: RiskRequest, limits: CostLimits, resolution: int | None
) -> Outcome:
    """Maximise the mean under the ``request``, and the ``limits`` on further costs."""
    if limits and problem.horizon is None and problem.discount < 1:
        raise ValueError("limits on costs go with one on risk only over a horizon or until the end")

    best = None
    models = augmented_models(problem, request.measure, read_resolution(resolution))
    for count, model in enumerate(models, 1):
        on_model = risk_problem(model, request.measure, limits)
        best = _on_one_model(on_model, request, limits) or best
        if best is not None and not best.is_worth_refining(count):
            break
    if best is None:
        closest = model.error - _highest_level(on_model, request.least_mean, limits).value
        raise ConvergenceError(
            "no policy was found within the limit, nor proven impossible: it is too near the least "
            f"risk. A limit of {closest:.9g} can be met. {_rounding_advice(model)}"
        )
    return best.outcome


def risk_problem(model: AugmentedModel, measure: RiskMeasure, limits: CostLimits) -> RiskProblem:
    """Pose the searches on an augmented model."""
    mdp = model.problem.mdp
    payoffs = RowPayoffs(mdp, limits.signed_costs(mdp))
    return RiskProblem(model, payoffs, measure, limits.signed_limits, partial(_allowed_gap, model))


def _tolerance(model: AugmentedModel) -> Tolerance:
    """Return what is aimed for on this model."""
    if model.problem.tol or not model.error:
        return model.problem.tolerance
    return Tolerance(ROUNDED_TOL, model.problem.table.largest_reward)


def _allowed_gap(model: AugmentedModel, value: float) -> float:
    gap = float(_tolerance(model).allowed(value))
    return gap * _SEARCH_SHARE if model.error else gap


def _rounding_advice(model: AugmentedModel) -> str:
    return (
        f"Rewards are counted in multiples of {model.step:.2g}, which may move a return by "
        f"{model.error:.2g}. Raise the resolution or tol."
    )


def _on_one_model(
    problem: RiskProblem, request: RiskRequest, limits: CostLimits
) -> _Attempt | None:
    """Return the best policy, or None if rounding leaves it open whether there is one."""
    error = problem.model.error
    highest = None
    if request.limit is None:
        found = _highest_level(problem, request.least_mean + problem.model.unplanned_reward, limits)
        highest = Bounded(found.value, found.lower - error, found.upper + error)
        level = found.value
    else:
        level = error - request.limit

    search, upper = problem.best_mean(level)
    if error:
        upper = problem.best_mean(level - 2 * error).upper
    if search is not None:
        return _attempt(problem, search, upper, request, limits, highest)
    if upper > -np.inf or request.limit is None:
        return None

    closest = error - _highest_level(problem, -np.inf, limits).value
    raise InfeasibleError(
        f"no policy has a risk of at most {request.limit:.9g} under {problem.measure!r}. The "
        f"closest that can be met is {closest:.9g}",
        limits.by_name() | {"risk": closest},
    )


def _highest_level(problem: RiskProblem, least_mean: float, limits: CostLimits) -> Bounded[float]:
    """Return `RiskProblem.highest_level`, or say which of the other limits cannot be met."""
    finer = replace(problem, allowed_gap=lambda value: problem.allowed_gap(value) / 4)
    highest = finer.highest_level(least_mean)
    if highest is not None:
        return highest

    search = problem.search(NO_LOSS, Aim(1.0))
    if not search.find_feasible(closest=True):
        raise limits.not_met(search.closest_costs[1:], is_proven=search.is_proven_infeasible)
    search.run()
    raise InfeasibleError(
        f"no policy has a mean of at least {least_mean:.9g}. The closest that can be met is "
        f"{search.value:.9g}",
        limits.by_name() | {"mean": search.value},
    )


def _attempt(
    problem: RiskProblem,
    search: RiskSearch,
    upper: float,
    request: RiskRequest,
    limits: CostLimits,
    highest: Bounded[float] | None,
) -> _Attempt:
    """Describe the best mixture of a search. ``highest`` is the level, if that was maximised."""
    model = problem.model
    tolerance = _tolerance(model)
    mixture = search.final_mixture(LIMIT_MARGIN * min(tolerance.tol, EXACT_TOL))
    policy = problem.policy_of(mixture)
    prices = search.final_prices()
    totals = np.sum([weight * column.totals for weight, column in mixture], axis=0)
    value, mean_loss = totals[:2].tolist()

    # What rounding takes a total past its limit is paid for at the limit's price.
    excess = (totals[1:] - search.limits).clip(min=0)
    size = sum(weight * column.plan.mean_size for weight, column in mixture)
    lower = value - model.rounding * size - model.unplanned_reward - float(prices @ excess)
    mean = Bounded(value, lower, max(upper, value) + model.unplanned_reward)

    measure = problem.measure
    if isinstance(measure, ValueAtRisk) and excess[0]:  # Rounding must not move it by a whole atom.
        measure = ValueAtRisk(tail=min(mean_loss, 1 - EPS))
    risk = model.error - float(measure.value(model.returns, mixed_probabilities(mixture)))

    # At the least risk, the risk decides.
    aim = mean if highest is None else highest
    scale = size + float(prices @ search.scales)
    if highest is None and not model.error:
        converged = mean_has_converged(tolerance, mean, lambda: scale)
    else:
        converged = tolerance.has_converged(aim, at_rounding=False, scale=lambda: scale)
    if model.error and not model.problem.tol and not converged:
        converged = _risk_has_converged(problem, search, risk, highest)

    outcome = Outcome(
        mean=mean,
        policy=policy,
        limits=limits,
        costs=_all_costs(model.problem, policy, limits.costs_by_name(totals[2:])),
        prices=limits.prices_by_name(prices[1:]),
        converged=converged,
        advice=_rounding_advice(model) if model.error else "Raise tol.",
        risk=RiskReport(
            measure=repr(problem.measure),
            limit=request.limit,
            attained=risk,
            price=float(prices[0]),
            least=None if highest is None else 0.0 - highest.upper,
        ),
    )
    if not model.error:
        return _Attempt(outcome, 0.0)
    return _Attempt(outcome, (aim.upper - aim.lower) / tolerance.allowed(aim.value))


def _risk_has_converged(
    problem: RiskProblem, search: RiskSearch, risk: float, highest: Bounded[float] | None
) -> bool:
    """Apply the default tol, relative to the range of the returns, to the bounds on the risk.

    Under a limit, those are on the least risk at which the search's value can be beaten.
    """
    model = problem.model
    tolerance = Tolerance(ROUNDED_TOL, max(model.problem.span, model.problem.largest_return))
    bounds = highest
    if bounds is None:
        bounds = Bounded(risk, risk - 2 * model.error, risk)
    return tolerance.has_converged(bounds, at_rounding=False, scale=lambda: 0.0)


def _all_costs(
    problem: StaticProblem, policy: MixedPolicy, limited: dict[str, float]
) -> dict[str, float]:
    """Add the policy's mean of the costs without a limit to that of the ``limited`` ones."""
    if len(limited) == len(internals(problem.mdp).costs):
        return limited
    criterion = Static(problem.horizon, problem.discount)
    means = expectations(problem.mdp, Policy.of_plan(policy), criterion, EXACT_TOL)
    return cost_values(means) | limited
