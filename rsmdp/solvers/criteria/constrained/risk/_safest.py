"""The plan of least risk as `solve_static` finds it, for limits that are very near that risk.

That solver pins the least risk down more finely than the grid of a search within limits does.
"""

from typing import NamedTuple

import numpy as np

from rsmdp._core import Bounded
from rsmdp.measures import RiskMeasure
from rsmdp.policies import MixedPolicy, Policy
from rsmdp.solvers.criteria.constrained._limits import CostLimits
from rsmdp.solvers.criteria.constrained._scoring import REWARD, cost_values, expectations
from rsmdp.solvers.criteria.static import EXACT_TOL, Static, StaticProblem


class SafestPlan(NamedTuple):
    """A plan of least risk.

    Attributes:
        risk: Its risk is at most this.
        least_risk: No policy has less.
        is_usable: Whether those two are as close as by default, and it is a policy that counts: its
            mean is finite, and it keeps to the limits on costs.
    """

    policy: MixedPolicy
    risk: float
    least_risk: float
    mean: Bounded[float]
    costs: dict[str, float]
    is_usable: bool


def safest_plan(problem: StaticProblem, measure: RiskMeasure, limits: CostLimits) -> SafestPlan:
    """Minimise the risk, whatever the mean and the costs."""
    criterion = Static(problem.horizon, problem.discount)
    found = criterion.solve(problem.mdp, measure, strict=False, progress=False)
    problem.monitor.add(found.iterations, 0.0)

    policy = Policy.of_plan(found.policy)
    means = expectations(problem.mdp, policy, criterion, EXACT_TOL)
    if not np.isfinite(means[REWARD]).all():  # Another rule of the plan might circle for ever.
        scored = criterion.evaluate(problem.mdp, policy, None, strict=False, progress=False)
        means[REWARD] = Bounded(scored.value, scored.lower, scored.upper)
    costs = [each.signed(means[each.name]).upper for each in limits]
    counts = np.isfinite(means[REWARD]).all() and (costs <= limits.signed_limits).all()
    return SafestPlan(
        policy=policy.as_mixed(),
        risk=0.0 - found.lower,
        least_risk=0.0 - found.upper,
        mean=means[REWARD],
        costs=cost_values(means),
        is_usable=bool(found.converged and counts),
    )
