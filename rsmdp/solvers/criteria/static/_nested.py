"""The measures whose nested and whole-return optima agree, by their tower property.

They are the expectation, the worst case, and the entropic measure without a discount.
"""

from rsmdp._core import EPS, Bounded, internals
from rsmdp.measures import RiskMeasure
from rsmdp.solvers.criteria._criterion import Criterion
from rsmdp.solvers.criteria._horizon import Horizon
from rsmdp.solvers.criteria.discounted import Discounted
from rsmdp.solvers.criteria.static._problem import StaticOptimum, StaticProblem
from rsmdp.solvers.criteria.total import Total


def nested_criterion(horizon: int | None, discount: float) -> Criterion:
    """Return the criterion that adds up the same rewards, with the risk nested step by step."""
    if horizon is not None:
        return Horizon(horizon, discount)
    return Total() if discount == 1 else Discounted(discount)


def solve_nested(
    problem: StaticProblem, measure: RiskMeasure, progress: bool | None
) -> StaticOptimum:
    """Solve the nested problem, whose start value is the optimum."""
    best = _solve(problem, measure, problem.tolerance.tol, progress)
    if best.at_rounding and not problem.tolerance.is_met(best.found):
        # The values of the starts have cancelled, so each is needed to more digits.
        tol = max(problem.allowed(best.found.value) / problem.largest_return / 2, EPS / 16)
        best = _solve(problem, measure, tol, progress)
    return best


def _solve(
    problem: StaticProblem, measure: RiskMeasure, tol: float, progress: bool | None
) -> StaticOptimum:
    criterion = nested_criterion(problem.horizon, problem.discount)
    solution = criterion.solve(problem.mdp, measure, tol=tol, strict=False, progress=progress)
    problem.monitor.count += solution.iterations
    found = Bounded(solution.start_value, solution.start_lower, solution.start_upper)
    policy = problem.policy(internals(solution).as_policy().rules)
    return StaticOptimum(found, policy, problem.tolerance, at_rounding=solution.converged)
