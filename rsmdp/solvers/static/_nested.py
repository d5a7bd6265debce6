"""The measures whose nested and whole-return optima agree, by their tower property.

They are the expectation, the worst case, and the entropic measure without a discount.
"""

import numpy as np

from rsmdp._types import EPS
from rsmdp.measures import RiskMeasure
from rsmdp.solvers._discounted import solve_discounted
from rsmdp.solvers._horizon import solve_horizon
from rsmdp.solvers.static._task import EXACT_TOL, Found, Task


def solve_nested(task: Task, measure: RiskMeasure, progress: bool | None) -> Found:
    """Solve the nested problem, and apply the measure once more to the start."""
    found = _solve(task, measure, task.tol or EXACT_TOL, progress)
    if not found.advice and found.upper - found.lower > task.allowed(found.value):
        # The values of the starts have cancelled, so each is needed to more digits.
        size = max(map(abs, task.return_range))
        found = _solve(task, measure, max(task.allowed(found.value) / size / 2, 1e-17), progress)
    return found


def _solve(task: Task, measure: RiskMeasure, tol: float, progress: bool | None) -> Found:
    mdp, discount, advice = task.mdp, task.discount, ""
    if task.horizon is None:
        endless = solve_discounted(
            mdp, measure, discount=discount, tol=tol, strict=False, progress=progress
        )
        vectors, actions = (endless.value, endless.lower, endless.upper), endless.policy[None]
        advice = "" if endless.converged else "Raise tol."
        task.monitor.count += endless.iterations
    else:
        timed = solve_horizon(
            mdp, measure, horizon=task.horizon, discount=discount, tol=tol, progress=progress
        )
        vectors, actions = (timed.value[0], timed.lower[0], timed.upper[0]), timed.policy
        task.monitor.count += timed.iterations
    starts = np.array(vectors)[:, task.start.successor]
    value, lower, upper = measure.value(starts, task.start.probability).tolist()
    rounding = (2 * min(starts.shape[1], 40) + 12) * EPS * float(np.abs(starts).max())
    return Found(value, lower - rounding, upper + rounding, task.policy(actions), advice)
