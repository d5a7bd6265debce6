"""The measure of the whole return of any policy, with the draw of a mixture inside it."""

import math

import numpy as np

from rsmdp._core import EPS, Bounded, Floats
from rsmdp.measures import RiskMeasure
from rsmdp.model import MDP, following, table_of
from rsmdp.policies import Policy
from rsmdp.solutions import ReturnDistribution
from rsmdp.solvers.criteria.constrained._copies import as_one_plan
from rsmdp.solvers.criteria.constrained._counted import (
    can_weigh,
    counting_step,
    entropic_value,
    follow_counted,
    sum_of_masses,
)
from rsmdp.solvers.criteria.constrained._scoring import max_atoms
from rsmdp.solvers.criteria.static import Episodes, Static, bounds_from_distribution, follow_mixture
from rsmdp.solvers.criteria.total import solve_total
from rsmdp.solvers.operators import aversion_of

# Under a discount, steps are followed until the later ones count for this share of the whole.
_UNFOLLOWED = 1e-6


def measure_of_return(
    mdp: MDP, policy: Policy, measure: RiskMeasure, horizon: int | None, discount: float
) -> Bounded[float]:
    """Return the value with its bounds."""
    policy.require_steps(horizon)
    counted = _by_counting(mdp, policy, measure, horizon, discount)
    if counted is not None:
        return counted

    if horizon is None and discount == 1 and policy.horizon is None:
        joined = as_one_plan(mdp, policy.as_mixed())
        if joined is not None:
            copies, plan = joined
            found = Static(None, 1.0).evaluate(
                copies, Policy.of_plan(plan), measure, strict=False, progress=False
            )
            return Bounded(found.value, found.lower, found.upper)

    runs = [(weight, Episodes.of(mdp, part, horizon, discount)) for weight, part in policy.parts]
    distribution, steps = follow_mixture(runs, max(max_atoms(part) for _, part in policy.parts))
    return bounds_from_distribution(distribution, steps, measure)


def _by_counting(
    mdp: MDP, policy: Policy, measure: RiskMeasure, horizon: int | None, discount: float
) -> Bounded[float] | None:
    """Return the value of plans that count in whole steps, or None if they are not such plans."""
    n_steps = horizon
    if n_steps is None:
        n_steps = max(len(part.rules) for _, part in policy.parts)
        if 0 < discount < 1:
            n_steps = max(n_steps, math.ceil(math.log(_UNFOLLOWED, discount)))
    step = counting_step(mdp, policy, n_steps, discount)
    if step is None:
        return None

    table = table_of(mdp)
    is_endless = horizon is None and discount == 1
    unfollowed = 0.0
    if horizon is None and discount < 1:
        unfollowed = discount**n_steps * table.largest_reward / (1 - discount)
    aversion = aversion_of(measure)
    if aversion and can_weigh(aversion, step, n_steps):
        lost_digits = 16 * EPS * n_steps * (table.longest_row + 2) / abs(aversion)
        if lost_digits < step:
            values = [
                _entropic(mdp, part, measure, step, n_steps, discount, is_endless=is_endless)
                for _, part in policy.parts
            ]
            return _drawn(values, policy, measure, lost_digits + unfollowed)
    if is_endless:
        return None

    parts, errors = [], []
    for weight, part in policy.parts:
        counted = follow_counted(mdp, part, step, n_steps, discount)
        parts += [(weight, each) for each in counted.masses.values()]
        errors.append(counted.error)
    total = sum_of_masses(parts)
    is_possible = total.mass > 0
    distribution = ReturnDistribution(
        outcomes=total.earned(step)[is_possible],
        probabilities=total.mass[is_possible] / total.mass.sum(),
        error=max(errors) + unfollowed,
        error_probability=0.0,
    )
    return bounds_from_distribution(distribution, n_steps, measure)


def _entropic(
    mdp: MDP,
    policy: Policy,
    measure: RiskMeasure,
    step: float,
    n_steps: int,
    discount: float,
    *,
    is_endless: bool,
) -> list[float | None]:
    """Return the two bounds on the value of one plan, or None for one that cannot be found."""
    aversion = aversion_of(measure) or 0.0
    masses = follow_counted(mdp, policy, step, n_steps, discount, aversion).masses
    rests = [np.zeros(mdp.n_states)] * 2
    if is_endless:
        chain = following(mdp, policy.rules[-1])
        last_rule = solve_total(chain, measure, strict=False, progress=False)
        rests = [last_rule.lower, last_rule.upper]

    weights = np.concatenate([each.mass for each in masses.values()])

    def value_with(rest: Floats) -> float | None:
        later = np.append(rest, 0.0)  # The last entry is that of an episode that has ended.
        returns = np.concatenate([each.earned(step) + later[s] for s, each in masses.items()])
        if not np.isfinite(returns[weights > 0]).all():
            return None
        return entropic_value(returns, weights, aversion)

    return [value_with(rest) for rest in rests]


def _drawn(
    bounds: list[list[float | None]], policy: Policy, measure: RiskMeasure, error: float
) -> Bounded[float] | None:
    """Return the entropic value of the draw among parts that have these ``bounds``."""
    if any(None in each for each in bounds):
        return None
    weights = np.array([weight for weight, _ in policy.parts])
    lower, upper = (float(measure.value(side, weights)) for side in np.array(bounds).T)
    error += 16 * EPS * max(abs(lower), abs(upper))
    return Bounded((lower + upper) / 2, lower - error, upper + error)
