"""The exact value of an agent's policy, and its regret: the optimum less that value."""

from collections.abc import Mapping

import numpy as np

from rsmdp._core import ModelError
from rsmdp.gym import view_of
from rsmdp.learning._grade import Grade
from rsmdp.learning._reading import looks_at_history, read_agent
from rsmdp.learning._tasks import task_for
from rsmdp.measures import MeasureLike
from rsmdp.model import ModelLike, as_model, table_of
from rsmdp.policies import PolicyLike
from rsmdp.solvers import Option, criterion_for


def grade(
    agent: PolicyLike,
    model: ModelLike,
    measure: MeasureLike = None,
    *,
    discount: float | None = None,
    horizon: int | None = None,
    total: bool = False,
    static: bool = False,
    deterministic: bool = True,
    max_atoms: int | None = None,
    limits: Mapping[str, float] | None = None,
    at_least: Mapping[str, float] | None = None,
    risk_limit: tuple[MeasureLike, float] | None = None,
    **options: Option,
) -> Grade:
    """Solve for the value of an agent's policy and for the optimum. Nothing is sampled.

    Args:
        agent: Anything that `policy_table` takes. With ``horizon`` or ``static``, also (H, S)
            actions, a solution whose policy changes with time, or a function of the state and the
            time. With ``static``, also a function of the state, the time and the reward so far, or
            an agent that sees these through `ReturnObservation`.
        model: An `MDP`, or the environment that the agent was trained on, with its observation
            wrappers. Its time limit plays no part.
        measure: The risk measure, or its text; the expectation by default.
        discount: Grade the discounted reward. With no criterion, the long-run average is graded.
        horizon: Grade this many steps.
        total: Grade the total reward until termination.
        static: Apply the measure to the whole return, start included, and not step by step. The
            horizon and the discount are then by default those of a `ReturnObservation`.
        deterministic: If false, grade a Stable-Baselines3 agent as it acts at random.
        max_atoms: For an agent that looks at the reward so far, how many pairs of a state and such
            a reward to keep apart. With more than that, the value has an ``error``, which shrinks
            as this grows. By default 200,000, and fewer once they do not suffice.
        limits: Grade the mean against the best within these limits, as in `solve_constrained`.
        at_least: Likewise.
        risk_limit: Likewise.
        options: Passed to the solver, such as ``tol``.

    Returns:
        The agent's value, the optimum and the regret. To grade many times, use a `Grader`.

    Raises:
        ModelError: The agent is recurrent, or samples its answers, or they are no actions; or a
            wrapper shows more than the state, the time and the reward so far.
        ValueError: The arguments do not name one criterion, or the measure does not go with it.
        ConvergenceError: The bounds on the optimum or on the agent's value did not close.

    Examples:
        Action 0 pays 1 for sure, and action 1 pays 0 or 3. This agent gambles until it has won.

        >>> import rsmdp
        >>> bet = rsmdp.MDP.from_outcomes(
        ...     state=0, action=[0, 1, 1], next_state=0,
        ...     probability=[1, 0.5, 0.5], reward=[1, 0, 3],
        ... )
        >>> def gambler(state, time, accumulated):
        ...     return 1 if accumulated < 3 else 0
        >>> result = rsmdp.grade(gambler, bet, "es:0.5", static=True, horizon=2)
        >>> round(result.value, 6), round(result.optimum, 6), round(result.regret, 6)
        (1.5, 2.0, 0.5)
    """
    constraints = {"limits": limits, "at_least": at_least, "risk_limit": risk_limit}
    task = task_for(model, measure, discount, horizon, total, static, constraints | options)
    return task.grade(agent, deterministic, max_atoms)


def policy_table(agent: PolicyLike, model: ModelLike, *, deterministic: bool = True) -> np.ndarray:
    """Return an agent's stationary policy: (S,) action indices, or (S, A) probabilities.

    An unavailable action is replaced by the state's first available one, as in `MDPEnv`.

    Args:
        agent: One of these:

            - An object with Stable-Baselines3's ``predict``. It gets ``deterministic=True`` and
              ``action_masks`` if it takes them.
            - A function from an observation to an action, or to the probability of each action.
              It must not sample; one that is seen to is refused.
            - A function of labels in `ByLabel`.
            - A solution, a policy array, or a dictionary from observations to actions.
        model: An `MDP`, or an environment with any observation wrappers of the state alone.
        deterministic: If false, return a Stable-Baselines3 agent's probabilities.

    Returns:
        A policy array, which `evaluate`, `simulate` and `MDP.with_policy` take.

    Raises:
        ModelError: The agent looks at more than the state.

    Examples:
        >>> import gymnasium
        >>> import rsmdp
        >>> env = gymnasium.make("rsmdp_envs:rsmdp/Forest-v0")
        >>> rsmdp.learning.policy_table(lambda age: int(age == 2), env).tolist()
        [0, 0, 1]
    """
    view = view_of(model)
    mdp = as_model(view.env)
    criterion = criterion_for()
    advice = "it has no one table of an action for each state; grade takes it as it is"
    if looks_at_history(agent, view, criterion):
        raise ModelError(f"the agent sees the time or the reward so far, so {advice}")
    policy, _ = read_agent(agent, mdp, view, criterion, deterministic).as_played(table_of(mdp))
    return policy.stationary_rule(
        "it has no one table of an action for each state; grade and simulate take it as it is"
    )
