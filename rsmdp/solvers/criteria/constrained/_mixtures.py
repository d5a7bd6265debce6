"""Evaluate a policy that draws one of several plans at the start."""

from dataclasses import replace

from rsmdp._core import ModelError
from rsmdp.measures import MeasureLike, as_measure
from rsmdp.model import MDP, table_of
from rsmdp.policies import Policy
from rsmdp.solutions import THIS_POLICY, ConstrainedSolution
from rsmdp.solvers.criteria._convergence import Tolerance, not_converged
from rsmdp.solvers.criteria._criterion import Criterion, Option
from rsmdp.solvers.criteria.constrained._arguments import horizon_and_discount
from rsmdp.solvers.criteria.constrained._limits import CostLimits
from rsmdp.solvers.criteria.constrained._outcome import Outcome, as_solution
from rsmdp.solvers.criteria.constrained._scoring import REWARD, cost_values, expectations
from rsmdp.solvers.criteria.constrained._whole_value import measure_of_return
from rsmdp.solvers.criteria.static import EXACT_TOL, ROUNDED_TOL
from rsmdp.solvers.operators import aversion_of


def evaluate_mixture(
    mdp: MDP,
    policy: Policy,
    measure: MeasureLike,
    criterion: Criterion,
    tol: float | None = None,
    strict: bool = True,
    **_: Option,
) -> ConstrainedSolution:
    """Return the value from the start, with the draw of the plan inside the measure."""
    measure = as_measure(measure)
    is_neutral = aversion_of(measure) == 0
    if not is_neutral and criterion.family != "static":
        raise ModelError(
            "the policy draws one of several plans at the start, so under risk evaluate it with "
            "static=True"
        )

    horizon, discount = horizon_and_discount(criterion)
    tolerance = Tolerance.of(tol or EXACT_TOL, table_of(mdp))
    means = expectations(mdp, policy, criterion, tolerance.tol / 2)
    value = means[REWARD]
    if not is_neutral:
        value = measure_of_return(mdp, policy, measure, horizon, discount)
        if not tol:
            tolerance = Tolerance(ROUNDED_TOL, table_of(mdp).largest_reward)

    mixed = policy.as_mixed()
    if policy.memory is None:
        plans = tuple(replace(plan, horizon=horizon, discount=discount) for plan in mixed.plans)
        mixed = replace(mixed, plans=plans)
    outcome = Outcome(
        mean=value,
        policy=mixed,
        limits=CostLimits({}, {}),
        costs=cost_values(means),
        prices={},
        converged=bool(tolerance.is_met(value)),
        advice="rsmdp.simulate estimates its value.",
        bounds_cover=THIS_POLICY,
    )
    solution = as_solution(outcome, mdp, criterion, measure, iterations=0)
    if strict and not solution.converged:
        raise not_converged(solution, outcome.advice)
    return solution
