"""The best mean within limits on expected costs.

Column generation finds the best mixture of deterministic policies. The Markov policy with that
mixture's occupancy measure is then evaluated afresh, which gives the bound from below.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsmdp._core import Bounded, Floats
from rsmdp.model import MDP
from rsmdp.policies import MixedPolicy, Policy
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._criterion import Criterion
from rsmdp.solvers.criteria.constrained._columns import (
    COST_ROUNDING,
    LIMIT_MARGIN,
    Column,
    ColumnGeneration,
    Mixture,
    value_only,
)
from rsmdp.solvers.criteria.constrained._limits import CostLimits
from rsmdp.solvers.criteria.constrained._occupancy import (
    AverageOccupancy,
    HorizonOccupancy,
    Occupancy,
    Rule,
)
from rsmdp.solvers.criteria.constrained._outcome import Outcome, mean_has_converged
from rsmdp.solvers.criteria.constrained._scoring import REWARD, Means, cost_values, expectations
from rsmdp.solvers.criteria.constrained._total import TotalOccupancy

#: The pricing problem and the occupancy measure of each family of criteria.
OCCUPANCIES: dict[str, type[Occupancy]] = {
    "discounted": Occupancy,
    "horizon": HorizonOccupancy,
    "average": AverageOccupancy,
    "total": TotalOccupancy,
}

# The share of tol to which the final policy is evaluated.
_EVALUATION_SHARE = 1 / 128
_UNBOUNDED = (
    "The value may be unbounded: some cycle pays or breaks even, and no limit holds it back."
)


class _Evaluated(NamedTuple):
    """A policy with its mean reward and costs."""

    policy: Policy
    means: Means
    meets_limits: bool


def within_costs(
    mdp: MDP, criterion: Criterion, limits: CostLimits, tolerance: Tolerance, monitor: Monitor
) -> Outcome:
    """Maximise the mean reward, with each cost within its limits."""
    occupancy = OCCUPANCIES[criterion.family](mdp, criterion, limits.signed_costs(mdp))
    search = _start_search(occupancy, limits, tolerance, monitor)
    if not search.find_feasible(closest=True):
        raise limits.not_met(search.attained[1:], is_proven=search.is_proven_infeasible)
    search.run()

    mixture = search.final_mixture(LIMIT_MARGIN * tolerance.tol)
    prices = search.final_prices()
    policy, means, meets_limits = _best_form(occupancy, search, mixture, limits, tolerance)

    reward = means[REWARD]
    lower = -np.inf
    if meets_limits:
        # What rounding may take a cost past its limit is paid for at the limit's price.
        excess = np.array([each.signed(means[each.name]).upper for each in limits]) - search.limits
        lower = reward.lower - float(prices @ excess.clip(min=0))
    mean = Bounded(reward.value, lower, max(search.upper, reward.value))

    def scale() -> float:
        visits = sum(weight * occupancy.row_visits(column.plan) for weight, column in mixture)
        return float(occupancy.payoffs.sizes[0] @ visits + prices @ search.scales)

    advice = _UNBOUNDED if search.upper == np.inf else "Raise tol."
    return Outcome(
        mean=mean,
        policy=_policy_field(policy, criterion),
        limits=limits,
        costs=cost_values(means),
        prices=limits.prices_by_name(prices),
        bound_prices=limits.prices_by_name(search.prices),
        converged=mean_has_converged(tolerance, mean, scale),
        advice=occupancy.advice or advice,
    )


def _start_search(
    occupancy: Occupancy, limits: CostLimits, tolerance: Tolerance, monitor: Monitor
) -> ColumnGeneration[Rule]:
    """Set up column generation, with the unconstrained optimum as its first column."""

    def pricing(weights: Floats, accuracy: float) -> tuple[Column[Rule], float]:
        sweeps_before = occupancy.sweeps
        column, bound = occupancy.pricing(weights, accuracy)
        monitor.add(occupancy.sweeps - sweeps_before, accuracy)
        return column, bound

    first, upper = pricing(value_only(len(limits)), tolerance.allowed(0.0) / 8)
    return ColumnGeneration(
        pricing=pricing,
        columns=[Column(first.totals, first.plan, prices=np.zeros(len(limits)))],
        limits=limits.signed_limits,
        allowed_gap=tolerance.allowed,
        cost_sizes=occupancy.payoffs.largest[1:],
        upper=upper,
    )


def _best_form(
    occupancy: Occupancy,
    search: ColumnGeneration[Rule],
    mixture: Mixture[Rule],
    limits: CostLimits,
    tolerance: Tolerance,
) -> _Evaluated:
    """Evaluate the mixture's Markov policy and, if that falls short, the mixture itself.

    A stationary policy can fall short, as when the policies settle in different closed classes.
    """
    slack = max(tolerance.tol / 4, 2 * COST_ROUNDING) * search.scales

    def evaluated(policy: Policy) -> _Evaluated:
        tol = _EVALUATION_SHARE * tolerance.tol
        means = expectations(occupancy.mdp, policy, occupancy.criterion, tol)
        least_costs = np.array([each.signed(means[each.name]).lower for each in limits])
        return _Evaluated(policy, means, bool((least_costs <= search.limits + slack).all()))

    markov = evaluated(occupancy.markov_policy(mixture))
    required = search.value - tolerance.allowed(search.value) / 4
    is_good = markov.meets_limits and markov.means[REWARD].upper >= required
    if is_good or len(mixture) == 1 or not occupancy.criterion.stationary:
        return markov

    parts = tuple((weight, occupancy.policy_of(column.plan)) for weight, column in mixture)
    _, likeliest = parts[0]
    return evaluated(replace(likeliest, mixture=parts))


def _policy_field(policy: Policy, criterion: Criterion) -> Floats | MixedPolicy:
    """Return the policy in the form that a `ConstrainedSolution` holds."""
    if policy.mixture:
        return policy.as_mixed()
    return policy.rules[0] if criterion.stationary else policy.rules
