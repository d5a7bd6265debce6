"""What a solution's policy is worth under another measure, by the same criterion."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rsmdp._types import EPS, Floats
from rsmdp.learning._distribution import exact_distribution
from rsmdp.learning._plan_values import nested_values
from rsmdp.measures import Expectation, RiskMeasure
from rsmdp.model._mdp import MDP
from rsmdp.model._plans import StaticPolicy
from rsmdp.solvers import solve


def policy_value(
    mdp: MDP, policy: Any, measure: RiskMeasure, criterion: Mapping[str, Any], **options: Any
) -> float | None:
    """Return a policy's value from the start, or None if that could not be worked out."""
    if isinstance(policy, StaticPolicy):
        return _static_value(mdp, policy, measure)
    if policy.ndim == 2:
        discount = 1.0 if criterion["discount"] is None else criterion["discount"]
        values, _ = nested_values(
            mdp, policy, measure, len(policy), discount, np.zeros(mdp.n_states)
        )
        return from_start(mdp, values)
    chain = mdp.with_policy(policy)
    solution = solve(chain, measure, **criterion, **options, strict=False, progress=False)
    return from_start(mdp, state_values(solution)) if solution.converged else None


def state_values(solution: Any) -> Floats:
    """Return each state's gain, or its value at time 0."""
    return np.atleast_2d(solution.gain if hasattr(solution, "gain") else solution.value)[0]


def from_start(mdp: MDP, values: Floats, outward: int = 0) -> float:
    """Average over the start distribution, rounding down or up if ``outward`` is −1 or 1."""
    starts = mdp.initial > 0
    weights, values = mdp.initial[starts], values[starts]
    low, high = values.min(), values.max()
    if np.isinf(low) or np.isinf(high):
        return float(outward * np.inf if low == -high and outward else float(low) + float(high))
    # Averaging the excess over the least keeps equal values exact.
    excess = weights @ (values - low)
    slack = np.spacing(excess) * 2 * (len(values) + 2) + 2 * np.spacing(abs(low) + excess)
    return float(np.clip(low + excess + outward * slack, low, high))


def _static_value(mdp: MDP, policy: StaticPolicy, measure: RiskMeasure) -> float | None:
    if type(measure) is Expectation and not policy.uses_reward:
        steps, last = policy.horizon, np.zeros(mdp.n_states)
        if steps is None or policy.discount ** min(steps, 2**62) < EPS**2:  # As good as endless.
            steps, chain = len(policy.actions) - 1, mdp.with_policy(policy.actions[-1])
            last = state_values(solve(chain, discount=policy.discount, progress=False))
        values, _ = nested_values(mdp, policy.actions, measure, steps, policy.discount, last)
        return from_start(mdp, values)
    law = exact_distribution(mdp, policy)
    return None if law is None else float(measure.value(*law))
