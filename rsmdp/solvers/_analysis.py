"""Check a solution's proof."""

import numpy as np

from rsmdp._core import ModelError
from rsmdp.measures import MeasureLike
from rsmdp.model import ModelLike
from rsmdp.solutions import THIS_POLICY, Solution
from rsmdp.solvers.criteria import NestedCriterion, criterion_of


def verify(model: ModelLike, measure: MeasureLike, solution: Solution) -> bool:
    """Return whether the solution's bounds can be proven again for this model and measure.

    If so, ``solution.policy`` earns at least ``solution.lower`` from each state, and no policy
    that the bounds cover earns more than ``solution.upper``. Rounding counts against the proof.
    It takes the result of any criterion but the whole return.
    """
    mdp = (own := criterion_of(solution)).read_model(model)
    criterion = own.on(mdp)
    if not isinstance(criterion, NestedCriterion):
        raise ValueError(
            "verify takes a result of solve_average, solve_discounted, solve_horizon or "
            f"solve_total, not {type(solution).__name__}; check that one with evaluate"
        )
    measure, value = criterion.read_measure(measure), getattr(solution, criterion.noun)
    shapes = {np.shape(each)[-1:] for each in (value, solution.lower, solution.upper)}
    if criterion.solution_type is not own.solution_type:  # One is timed, and the other is not.
        return False
    if shapes != {(mdp.n_states,)} or ((value < solution.lower) | (value > solution.upper)).any():
        return False
    try:
        policy = solution._as_policy().checked(mdp._names)
        if solution.bounds_cover == THIS_POLICY and criterion.stationary:
            return criterion.verify_evaluation(mdp, measure, solution, policy)
        return criterion.verify(mdp, measure, solution)
    except ModelError:  # The policy is not one of this model.
        return False
