"""The best mean within limits on expected costs.

Column generation finds the best mixture of deterministic policies. The Markov policy with that
mixture's occupancy measure is then evaluated afresh, which gives the bound from below.
"""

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
    "The value is unbounded: some cycle pays, and no limit holds it back. Put a limit on a cost of "
    "that cycle, or use a discount or a horizon."
)
_CANCELS = (
    "Round some cycle the rewards cancel against the costs, each charged at the price of its "
    "limit, so it cannot be proven that going round does not pay. Charge a little for each step, "
    "or use a discount or a horizon."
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
        raise limits.not_met(
            search.closest_costs,
            is_proven=search.is_proven_infeasible,
            only_proper=occupancy.leaves_policies_out,
        )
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
        visits = np.zeros(occupancy.table.n_rows)
        for weight, column in mixture:
            visits += weight * (column.plan if column.is_ray else occupancy.row_visits(column.plan))
        return float(occupancy.payoffs.sizes[0] @ visits + prices @ search.scales)

    return Outcome(
        mean=mean,
        policy=_policy_field(policy, criterion),
        limits=limits,
        costs=cost_values(means),
        prices=limits.prices_by_name(prices),
        bound_prices=limits.prices_by_name(search.prices),
        converged=mean_has_converged(tolerance, mean, scale),
        advice=_advice(occupancy, search),
        bounds_cover=occupancy.bounds_cover,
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

    # The size of the value is not known yet, and a rough solve tells it.
    first, upper = pricing(value_only(len(limits)), np.inf)
    if first.is_ray:
        columns = [occupancy.any_column(), first]
    else:
        columns = [first._replace(prices=np.zeros(len(limits)))]
    return ColumnGeneration(
        pricing=pricing,
        columns=columns,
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
    """Return the simplest policy that attains the mixture's totals, or else the last one tried."""
    slack = max(tolerance.tol / 4, 2 * COST_ROUNDING) * search.scales

    def evaluated(policy: Policy) -> _Evaluated:
        tol = _EVALUATION_SHARE * tolerance.tol
        means = expectations(occupancy.mdp, policy, occupancy.criterion, tol)
        least_costs = np.array([each.signed(means[each.name]).lower for each in limits])
        return _Evaluated(policy, means, bool((least_costs <= search.limits + slack).all()))

    required = search.value - tolerance.allowed(search.value) / 4
    for policy in occupancy.policies(mixture, search.room(mixture)):
        tried = evaluated(policy)
        if tried.meets_limits and tried.means[REWARD].upper >= required:
            break
    return tried


def _advice(occupancy: Occupancy, search: ColumnGeneration[Rule]) -> str:
    if search.master.is_unbounded:
        return _UNBOUNDED
    if search.upper == np.inf:
        return _CANCELS
    return occupancy.advice or "Raise tol."


def _policy_field(policy: Policy, criterion: Criterion) -> Floats | MixedPolicy:
    """Return the policy in the form that a `ConstrainedSolution` holds."""
    if policy.mixture:
        return policy.as_mixed()
    return policy.rules[0] if criterion.stationary else policy.rules
