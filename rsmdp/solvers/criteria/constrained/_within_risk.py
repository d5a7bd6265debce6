"""The best mean within a limit on the risk of the whole return, or at the least risk.

Where returns are rounded, the policy meets a limit that is tighter by the rounding, and the bound
from above comes from one that is looser by as much.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from rsmdp._core import EPS, Bounded, ConvergenceError, InfeasibleError, check_count, internals
from rsmdp.measures import RiskMeasure, ValueAtRisk
from rsmdp.policies import MixedPolicy, Policy
from rsmdp.solvers.criteria.constrained._arguments import RiskRequest
from rsmdp.solvers.criteria.constrained._columns import LIMIT_MARGIN, Mixture
from rsmdp.solvers.criteria.constrained._limits import CostLimits
from rsmdp.solvers.criteria.constrained._occupancy import RowPayoffs
from rsmdp.solvers.criteria.constrained._outcome import Outcome, RiskReport, mean_has_converged
from rsmdp.solvers.criteria.constrained._risk_problem import (
    BestSearch,
    GraphPlan,
    RiskProblem,
    RiskSearch,
    mixed_probabilities,
)
from rsmdp.solvers.criteria.constrained._scoring import cost_values, expectations
from rsmdp.solvers.criteria.static import (
    EXACT_TOL,
    LEAST_RESOLUTION,
    Static,
    StaticProblem,
    Unrolled,
    unrollings,
)

# Where returns are rounded, a search gets this share of the gap, and the rounding gets the rest.
_SEARCH_SHARE = 1 / 16


def within_risk(
    problem: StaticProblem, request: RiskRequest, limits: CostLimits, resolution: int | None
) -> Outcome:
    """Maximise the mean under the ``request``, and the ``limits`` on further costs."""
    if limits and problem.horizon is None:
        raise ValueError("limits on costs go with one on risk only over a horizon")

    for risk_problem in risk_problems(problem, request.measure, limits, resolution):
        outcome = _on_one_graph(risk_problem, request, limits)
        if outcome is not None and outcome.converged:
            break
    if outcome is None:
        raise ConvergenceError(
            "no policy was found within the limit, nor proven impossible. "
            f"{risk_problem.graph.rounding_advice}"
        )
    return outcome


def risk_problems(
    problem: StaticProblem, measure: RiskMeasure, limits: CostLimits, resolution: int | None
) -> Iterator[RiskProblem]:
    """Yield the problem on the exact unrolled model, or else on ever finer rounded ones."""
    payoffs = RowPayoffs(problem.mdp, limits.signed_costs(problem.mdp))
    cost_limits = limits.signed_limits
    if resolution is not None:
        resolution = check_count("resolution", resolution, LEAST_RESOLUTION)
    for graph in unrollings(problem, resolution):
        yield RiskProblem(graph, payoffs, measure, cost_limits, partial(_allowed_gap, graph))


def _allowed_gap(graph: Unrolled, value: float) -> float:
    gap = float(graph.tolerance.allowed(value))
    return gap if graph.is_exact else gap * _SEARCH_SHARE


def _return_error(graph: Unrolled) -> float:
    """Return how far rounding to the graph's step may move a return."""
    return 0.0 if graph.is_exact else graph.error


def _on_one_graph(problem: RiskProblem, request: RiskRequest, limits: CostLimits) -> Outcome | None:
    """Return the best policy, or None if rounding leaves it open whether there is one."""
    error = _return_error(problem.graph)
    highest = None
    if request.limit is None:
        found = _highest_level(problem, request.least_mean + problem.graph.unplanned_reward, limits)
        highest = Bounded(found.value, found.lower - error, found.upper + error)
        level = found.value
    else:
        level = error - request.limit

    search, upper = _best_mean(problem, level, error)
    if search is not None:
        return _outcome(problem, search, upper, request, limits, highest)
    if upper > -np.inf or request.limit is None:
        return None

    closest = error - _highest_level(problem, -np.inf, limits).value
    raise InfeasibleError(
        f"no policy has a risk of at most {request.limit:.9g} under {problem.measure!r}. The "
        f"closest that can be met is {closest:.9g}",
        limits.by_name() | {"risk": closest},
    )


def _best_mean(problem: RiskProblem, level: float, error: float) -> BestSearch:
    """Search at ``level``. Where returns have an ``error``, the bound needs a looser level."""
    best = problem.best_mean(level)
    if error:
        return BestSearch(best.search, problem.best_mean(level - 2 * error).upper)
    return best


def _highest_level(problem: RiskProblem, least_mean: float, limits: CostLimits) -> Bounded[float]:
    """Return `RiskProblem.highest_level`, or say which of the other limits cannot be met."""
    finer = replace(problem, allowed_gap=lambda value: problem.allowed_gap(value) / 4)
    highest = finer.highest_level(least_mean)
    if highest is not None:
        return highest

    no_loss = np.zeros(len(problem.graph.returns))
    search = problem.search_for_mean(no_loss, 1.0)
    if not search.find_feasible(closest=True):
        raise limits.not_met(search.attained[2:], is_proven=search.is_proven_infeasible)
    search.run()
    raise InfeasibleError(
        f"no policy has a mean of at least {least_mean:.9g}. The closest that can be met is "
        f"{search.value:.9g}",
        limits.by_name() | {"mean": search.value},
    )


def _outcome(
    problem: RiskProblem,
    search: RiskSearch,
    upper: float,
    request: RiskRequest,
    limits: CostLimits,
    highest: Bounded[float] | None,
) -> Outcome:
    """Describe the best mixture of a search. ``highest`` is the level, if that was maximised."""
    graph = problem.graph
    tolerance = graph.tolerance
    mixture = search.final_mixture(LIMIT_MARGIN * min(tolerance.tol, EXACT_TOL))
    policy = problem.policy_of(mixture)
    prices = search.final_prices()
    totals = np.sum([weight * column.totals for weight, column in mixture], axis=0)
    value, mean_loss = totals[:2].tolist()

    # What rounding takes a total past its limit is paid for at the limit's price.
    excess = (totals[1:] - search.limits).clip(min=0)
    size = _mean_absolute_rewards(problem, mixture)
    rounding = 8 * EPS * len(graph.time_ptr) * (graph.table.longest_row + 2) * size
    lower = value - rounding - graph.unplanned_reward - float(prices @ excess)
    mean = Bounded(value, lower, max(upper, value) + graph.unplanned_reward)

    scale = size + float(prices @ search.scales)
    if highest is not None:
        # At the least risk the best mean can be arbitrarily steep in the limit: the risk decides.
        converged = tolerance.has_converged(highest, at_rounding=False, scale=lambda: scale)
    elif graph.is_exact:
        converged = mean_has_converged(tolerance, mean, lambda: scale)
    else:
        converged = tolerance.has_converged(mean, at_rounding=False, scale=lambda: scale)

    measure = problem.measure
    if isinstance(measure, ValueAtRisk) and excess[0]:  # Rounding must not move it by a whole atom.
        measure = ValueAtRisk(tail=min(mean_loss, 1 - EPS))
    level = float(measure.value(graph.returns, mixed_probabilities(mixture)))
    return Outcome(
        mean=mean,
        policy=policy,
        limits=limits,
        costs=_all_costs(graph.problem, policy, limits.costs_by_name(totals[2:])),
        prices=limits.prices_by_name(prices[1:]),
        converged=converged,
        advice="Raise tol." if graph.is_exact else graph.rounding_advice,
        risk=RiskReport(
            measure=repr(problem.measure),
            limit=request.limit,
            attained=_return_error(graph) - level,
            price=float(prices[0]),
            least=None if highest is None else 0.0 - highest.upper,
        ),
    )


def _mean_absolute_rewards(problem: RiskProblem, mixture: Mixture[GraphPlan]) -> float:
    """Return the mixture's mean of the sum of the absolute rewards."""
    visits = np.zeros(problem.graph.table.n_rows)
    for weight, column in mixture:
        visits += weight * problem.graph.follow(problem.rows_of(column.plan)).visits
    return float(problem.payoffs.sizes[0] @ visits)


def _all_costs(
    problem: StaticProblem, policy: MixedPolicy, limited: dict[str, float]
) -> dict[str, float]:
    """Add the policy's mean of the costs without a limit to that of the ``limited`` ones."""
    if len(limited) == len(internals(problem.mdp).costs):
        return limited
    criterion = Static(problem.horizon, problem.discount)
    means = expectations(problem.mdp, Policy.of_plan(policy), criterion, EXACT_TOL)
    return cost_values(means) | limited
