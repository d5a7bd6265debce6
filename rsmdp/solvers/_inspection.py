"""Look inside a solution: the value of each action, and the model that it guards against."""

from dataclasses import fields, replace
from typing import NamedTuple, Self

import numpy as np

from rsmdp._core import Bools, Floats, Ints, gather_ranges, internals, owners, pointers
from rsmdp._labels import match_states, require_states
from rsmdp.measures import MeasureLike, RiskMeasure
from rsmdp.model import MDP, ModelLike, changed, following, model_at, names_of, table_of
from rsmdp.policies import read_policy
from rsmdp.solutions import Solution
from rsmdp.solvers.criteria import BellmanStep, NestedCriterion, criterion_of, measure_at
from rsmdp.solvers.operators import aversion_of

# The fields of a solution whose last axis runs over the states.
_BY_STATE = ("value", "gain", "bias", "lower", "upper")


def action_values(
    model: ModelLike, measure: MeasureLike, solution: Solution, *, time: int = 0
) -> Floats:
    """Return the (S, A) value of taking each action once and acting optimally after.

    Unavailable actions get -inf. For a finite horizon, the action is taken at ``time``. For the
    long-run average the values are relative, like the bias; they are -inf for an action that
    lowers the gain. For the expected total, an action other than the policy's that may lead to
    both +inf and -inf gets NaN.

    The rows and columns are the model's. The solution's states and actions are matched to them by
    label, and `ModelError` is raised if that cannot be done.

    Returns:
        An (S, A) array, whose largest entry in each row belongs to an optimal action.

    Raises:
        ModelError: The solution's states or actions are not the model's.
        ValueError: The solution is about the whole return or limits, has another number of states,
            or ``time`` is past its horizon.

    Examples:
        Action 0 pays 1 for sure, and action 1 pays 0 or 3. Under expected shortfall, one toss loses
        1.

        >>> import rsmdp
        >>> bet = rsmdp.MDP.from_outcomes(
        ...     state=0, action=[0, 1, 1], next_state=0,
        ...     probability=[1, 0.5, 0.5], reward=[1, 0, 3],
        ... )
        >>> solution = rsmdp.solve_discounted(bet, "es:0.5", discount=0.9)
        >>> rsmdp.action_values(bet, "es:0.5", solution).round(6).tolist()
        [[10.0, 9.0]]
    """
    mdp, criterion, solution = _read(model, solution)
    by_row = criterion.row_values(mdp, criterion.read_measure(measure), solution, time)
    table = table_of(model_at(mdp, time))
    values = np.full((mdp.n_states, mdp.n_actions), -np.inf)
    values[table.row_state, table.row_action] = by_row[: table.n_rows]
    return values


def worst_case_model(
    model: ModelLike, measure: MeasureLike, solution: Solution, *, time: int = 0
) -> MDP:
    """Return the model with the tilted probabilities that the solution guards against.

    Each row gets the probabilities that attain the measure's dual form at the solution's values;
    for the entropic measure they are proportional to ``p · exp(-a · (r + w(s′)))``. Under a seeking
    measure this is the best case. Rewards and further costs stay as they are, so the dual's penalty
    is left out. For a finite horizon, the tilt is that of step ``time``.

    A random choice of action is tilted like any other chance. So in a state where the solution's
    policy is random, each action that it may take gets the tilted outcomes of the whole draw.

    Under ambiguity it has the probabilities that nature chooses, and the measure still applies.

    Returns:
        A model with the same states and actions, and the worst-case probabilities.

    Raises:
        ModelError: The solution's states or actions are not the model's.
        ValueError: The solution is about the whole return or limits, has another number of states,
            or ``time`` is past its horizon.

    Examples:
        Expected shortfall at tail 1/2 plans as if a loss were twice as likely as it is.

        >>> import rsmdp
        >>> mdp = rsmdp.MDP.from_outcomes(0, 0, 0, probability=[0.1, 0.9], reward=[-5, 1])
        >>> solution = rsmdp.solve_discounted(mdp, "es:0.5", discount=0.9)
        >>> feared = rsmdp.worst_case_model(mdp, "es:0.5", solution)
        >>> [(round(each.probability, 6), each.reward) for each in feared.outcomes(0, 0)]
        [(0.2, -5.0), (0.8, 1.0)]
    """
    mdp, criterion, solution = _read(model, solution)
    measures = criterion.read_measure(measure)
    step = criterion.step(mdp, measures, solution, time)
    own = changed(model_at(mdp, time), initial=mdp.initial, steps=())
    outcomes = _Outcomes.of_step(own, step)

    policy = internals(solution).as_policy()
    own_measure = measure_at(measures, time)
    if policy.is_random and step.chances is None and aversion_of(own_measure) != 0:
        rule = policy.rule(time)
        drawn = _tilted_draws(own, criterion, own_measure, solution, rule, time)
        outcomes = _with_draws(outcomes, drawn, rule)

    tilted = MDP.from_outcomes(
        outcomes.state,
        outcomes.action,
        outcomes.successor,
        outcomes.weight,
        outcomes.reward,
        outcomes.terminated,
        step.initial if step.chances is None else mdp.initial,
        state_labels=mdp.state_labels,
        action_labels=mdp.action_labels,
        costs={name: cost[outcomes.origin] for name, cost in internals(own).costs.items()},
    )
    # Where restarts have been spelled out, no state is terminal any more.
    terminal = own.terminal_states if step.table.terminated.size else None
    return changed(tilted, names=names_of(mdp), terminal=terminal)


def _read(model: ModelLike, solution: Solution) -> tuple[MDP, NestedCriterion, Solution]:
    """Return the model, the solution's criterion for it, and the solution in the model's order."""
    mdp = criterion_of(solution).read_model(model)
    criterion = criterion_of(solution).on(mdp)
    if not isinstance(criterion, NestedCriterion):
        raise ValueError(
            "expected a result of solve_average, solve_discounted, solve_horizon or solve_total, "
            f"not {type(solution).__name__}"
        )
    return mdp, criterion, _in_order_of(mdp, solution)


def _in_order_of(mdp: MDP, solution: Solution) -> Solution:
    """Return the solution with its values and its policy in the indices of the model."""
    names = internals(solution).names()
    states = match_states(names, names_of(mdp))
    if states is not None:
        require_states(states, names, names_of(mdp))
    elif len(names.states) != mdp.n_states:
        raise ValueError(
            f"the solution has {len(names.states)} states, but the model has {mdp.n_states}"
        )

    policy = read_policy(solution, mdp, check=False)
    rules = policy.rules[0] if policy.horizon is None else policy.rules
    order = slice(None) if states is None else states
    by_state = [field.name for field in fields(solution) if field.name in _BY_STATE]
    reordered = {name: getattr(solution, name)[..., order] for name in by_state}
    return replace(solution, policy=rules, **reordered)


class _Outcomes(NamedTuple):
    """Tilted outcomes, in order of state. ``origin`` is the place of each in the model's table."""

    state: Ints
    action: Ints
    successor: Ints
    weight: Floats
    reward: Floats
    terminated: Bools
    origin: Ints

    @classmethod
    def of_step(cls, mdp: MDP, step: BellmanStep) -> Self:
        table = step.table
        own = table_of(mdp)
        origin = np.arange(own.n_outcomes)
        if table.n_outcomes > own.n_outcomes:  # Restarts have been spelled out.
            origin = np.repeat(origin, np.where(own.terminated, np.count_nonzero(mdp.initial), 1))
        weights = step.weights if step.chances is None else step.chances
        row = owners(table.row_ptr)
        return cls(
            state=table.row_state[row],
            action=table.row_action[row],
            successor=table.successor,
            weight=weights[: table.n_outcomes],
            reward=table.rewards(),
            terminated=table.terminations(),
            origin=origin,
        )

    def select(self, index: Ints | Bools) -> Self:
        columns: list[np.ndarray] = [column[index] for column in self]
        return type(self)(*columns)


def _tilted_draws(
    mdp: MDP,
    criterion: NestedCriterion,
    measure: RiskMeasure,
    solution: Solution,
    rule: np.ndarray,
    time: int,
) -> _Outcomes:
    """Return the tilted outcomes of drawing an action from ``rule`` and taking it."""
    chain = following(mdp, rule)
    drawn = _Outcomes.of_step(chain, criterion.step(chain, measure, solution, time))
    return drawn._replace(origin=internals(mdp).outcomes_under(rule)[drawn.origin])


def _with_draws(outcomes: _Outcomes, drawn: _Outcomes, rule: np.ndarray) -> _Outcomes:
    """Give each action among which ``rule`` draws the outcomes of its state's whole draw."""
    possible = rule > 0
    is_drawn = possible & (possible.sum(axis=1, keepdims=True) > 1)
    states, actions = np.nonzero(is_drawn)
    state_ptr = pointers(np.bincount(drawn.state, minlength=len(rule)))
    copy_ptr, copied = gather_ranges(state_ptr, states)
    copies = drawn.select(copied)._replace(action=np.repeat(actions, np.diff(copy_ptr)))
    others = outcomes.select(~is_drawn[outcomes.state, outcomes.action])
    return _Outcomes._make(np.concatenate(pair) for pair in zip(others, copies, strict=True))
