"""What a solution's policy is worth under another measure, averaged over the start."""

import numpy as np

from rsmdp._core import Floats, internals
from rsmdp.measures import RiskMeasure
from rsmdp.model import MDP
from rsmdp.solutions import Solution
from rsmdp.solvers import EXACT_TOL, criterion_of


def policy_value(
    mdp: MDP, solution: Solution, measure: RiskMeasure, tol: float | None
) -> float | None:
    """Return the value of a solution's policy by its criterion, or None if it misses ``tol``."""
    options = {"tol": tol or EXACT_TOL, "strict": False, "progress": False}
    policy = internals(solution).as_policy()
    found = criterion_of(solution).on(mdp).evaluate(mdp, policy, measure, **options)
    if not found.converged:
        return None
    by_state = internals(found).by_state()
    return found.start_value if by_state is None else from_start(mdp, by_state.value)


def from_start(mdp: MDP, values: Floats, outward: int = 0) -> float:
    """Average over the start distribution, rounding down or up if ``outward`` is −1 or 1."""
    starts = mdp.initial > 0
    weights = mdp.initial[starts]
    values = values[starts]
    low, high = values.min(), values.max()
    if np.isinf(low) or np.isinf(high):
        has_no_mean = low == -high
        return outward * np.inf if has_no_mean and outward else float(low) + float(high)
    # Averaging the excess over the least keeps equal values exact.
    excess = weights @ (values - low)
    slack = np.spacing(excess) * 2 * (len(values) + 2) + 2 * np.spacing(abs(low) + excess)
    return float(np.clip(low + excess + outward * slack, low, high))
