"""Look inside a solution: its proof, the value of each action, and the model it guards against."""

import numpy as np

from rsmdp._core import Floats, ModelError, owners
from rsmdp.measures import MeasureLike
from rsmdp.model import MDP, ModelLike
from rsmdp.solutions import THIS_POLICY, Solution
from rsmdp.solvers.criteria import BellmanStep, NestedCriterion, criterion_of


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


def action_values(
    model: ModelLike, measure: MeasureLike, solution: Solution, *, time: int = 0
) -> Floats:
    """Return the (S, A) value of taking each action once and acting optimally after.

    Unavailable actions get -inf. For a finite horizon, the action is taken at ``time``. For the
    long-run average the values are relative, like the bias; they are -inf for an action that
    lowers the gain. For the expected total, an action other than the policy's that may lead to
    both +inf and -inf gets NaN.
    """
    mdp = criterion_of(solution).read_model(model)
    values = _step(mdp, measure, solution, time).values
    table, result = mdp._at(time)._table, np.full((mdp.n_states, mdp.n_actions), -np.inf)
    result[table.row_state, table.row_action] = values[: table.n_rows]
    return result


def worst_case_model(
    model: ModelLike, measure: MeasureLike, solution: Solution, *, time: int = 0
) -> MDP:
    """Return the model with the tilted probabilities that the solution guards against.

    Each row gets the probabilities that attain the measure's dual form at the solution's values;
    for the entropic measure they are proportional to ``p · exp(-a · (r + w(s′)))``. Under a seeking
    measure this is the best case. Rewards stay as they are, so the dual's penalty is left out.
    For a finite horizon, the tilt is that of step ``time``.

    Under ambiguity it has the probabilities that nature chooses, and the measure still applies.
    """
    mdp = criterion_of(solution).read_model(model)
    table, _, weights, initial, chances = _step(mdp, measure, solution, time)
    if chances is not None:
        weights, initial = chances, mdp.initial
    row = owners(table.row_ptr)
    tilted = MDP.from_outcomes(
        table.row_state[row],
        table.row_action[row],
        table.successor,
        weights[: table.n_outcomes],
        table.rewards(),
        table.terminations(),
        initial,
        state_labels=mdp.state_labels,
        action_labels=mdp.action_labels,
    )._changed(_names=mdp._names)
    # Where restarts have been spelled out, no state is terminal any more.
    return (
        mdp.with_initial(tilted.initial)._with_table(tilted._table)
        if table.terminated.size
        else tilted
    )


def _step(mdp: MDP, measure: MeasureLike, solution: Solution, time: int) -> BellmanStep:
    criterion = criterion_of(solution).on(mdp)
    if not isinstance(criterion, NestedCriterion):
        raise ValueError(
            "expected a result of solve_average, solve_discounted, solve_horizon or solve_total, "
            f"not {type(solution).__name__}"
        )
    if (size := len(solution.state_labels)) != mdp.n_states:
        raise ValueError(f"the solution has {size} states, but the model has {mdp.n_states}")
    return criterion.step(mdp, criterion.read_measure(measure), solution, time)
