"""Until termination, a risk-seeking entropic value can be +inf while the mean is finite.

Any chance of the policy that has that value then meets every limit on the risk. So the best mean
is the one without that limit.
"""

import numpy as np

from rsmdp._core import Bounded
from rsmdp.policies import MixedPolicy, Policy, StaticPolicy
from rsmdp.solvers.criteria.constrained._arguments import RiskRequest
from rsmdp.solvers.criteria.constrained._columns import COST_ROUNDING
from rsmdp.solvers.criteria.constrained._limits import CostLimits
from rsmdp.solvers.criteria.constrained._outcome import Outcome, RiskReport, mean_out_of_reach
from rsmdp.solvers.criteria.constrained._scoring import REWARD, expectations
from rsmdp.solvers.criteria.constrained._whole_value import measure_of_return
from rsmdp.solvers.criteria.constrained._within_costs import within_costs
from rsmdp.solvers.criteria.static import EXACT_TOL, StaticProblem
from rsmdp.solvers.criteria.total import Total, solve_total
from rsmdp.solvers.operators import aversion_of


def with_infinite_value(
    problem: StaticProblem, request: RiskRequest, limits: CostLimits
) -> Outcome | None:
    """Return the best policy if one with finite means has the value +inf, and else None."""
    if not (problem.is_until_termination and (aversion_of(request.measure) or 0) < 0):
        return None
    mdp = problem.mdp
    seeking = solve_total(mdp, request.measure, strict=False, progress=False)
    if seeking.start_lower != np.inf:
        return None
    rule = np.eye(mdp.n_actions)[seeking.policy][None]
    means = expectations(mdp, Policy(rule), Total(), EXACT_TOL)
    if not np.isfinite(list(means.values())).all():
        return None

    richest = within_costs(mdp, Total(), limits, problem.tolerance, problem.monitor)
    if richest.mean.upper < request.least_mean:
        raise mean_out_of_reach(request.least_mean, richest.mean.value, limits)
    mixed = richest.policy
    if not isinstance(mixed, MixedPolicy):
        mixed = Policy(mixed[None]).as_mixed()
    risk = -measure_of_return(mdp, Policy.of_plan(mixed), request.measure, None, 1.0).lower

    mean = richest.mean
    if risk > (-np.inf if request.limit is None else request.limit):
        # At this chance, the mean and the costs move by less than their rounding. A limit of 0 has
        # no rounding.
        if any(not each.limit and each.signed(means[each.name]).upper > 0 for each in limits):
            return None
        largest = float(np.abs(list(means.values())).max()) + abs(mean.value)
        chance = COST_ROUNDING * min(1.0, problem.tolerance.unit / (largest or 1.0)) / 16
        plan = StaticPolicy(actions=rule, horizon=None, discount=1.0)
        weights = np.append((1 - chance) * mixed.weights, chance)
        mixed = MixedPolicy(weights=weights, plans=(*mixed.plans, plan))
        lost = chance * abs(mean.lower - means[REWARD].lower)
        mean = Bounded(mean.value, mean.lower - lost, mean.upper)
        risk = -np.inf

    least = -np.inf if request.limit is None else None
    report = RiskReport(repr(request.measure), request.limit, risk, 0.0, least)
    return richest._replace(mean=mean, policy=mixed, risk=report, bound_prices=None)
