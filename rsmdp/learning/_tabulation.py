"""Ask an agent what it does in every state."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rsmdp._errors import ModelError
from rsmdp._types import Bools, Ints
from rsmdp.learning._agent import TabularAgent
from rsmdp.model import MDP, StaticPolicy
from rsmdp.model._checks import numbers
from rsmdp.model._mdp import as_mdp
from rsmdp.model._policies import policy_rows

# Stable-Baselines3 encodes each observation as S numbers; a batch holds about this many.
_BATCH_ENTRIES = 4 * 10**6
# A function is asked again this many times, to notice if it samples.
_SECOND_OPINIONS = 64


def policy_table(agent: Any, model: Any) -> np.ndarray:
    """Return an agent's stationary policy: (S,) action indices, or (S, A) probabilities.

    An unavailable action is replaced by the state's first available one, as in `MDPEnv`.

    Args:
        agent: One of these:

            - An object with Stable-Baselines3's ``predict``. It gets ``deterministic=True`` and
              ``action_masks`` if it takes them.
            - A function from an observation to an action, or to the probability of each action.
              It must not sample; one that is seen to is refused.
            - A solution, a policy array, or a dictionary from observations to actions.
        model: An `MDP` or an environment.
    """
    return tabulate(agent, as_mdp(model), model)[0]


def tabulate(agent: Any, mdp: MDP, model: Any) -> tuple[np.ndarray, Ints]:
    """Return the policy table, and the states in which an unavailable action was replaced."""
    table, choices = mdp._table, _choices(agent, mdp, getattr(model, "unwrapped", model))
    first, states = table.row_action[table.state_ptr[:-1]], np.arange(mdp.n_states)
    replaced = np.zeros(mdp.n_states, bool)
    if choices.shape == states.shape:
        valid = (choices >= 0) & (choices < mdp.n_actions) & (choices == np.floor(choices))
        if valid.all():
            replaced = table.find_rows(states, choices.astype(np.int64)) < 0
            choices = np.where(replaced, first, choices).astype(np.int64)
    elif choices.shape == (mdp.n_states, mdp.n_actions) and (choices >= 0).all():
        stray = np.where(mdp.available, 0.0, choices).sum(axis=1)
        choices, replaced = np.where(mdp.available, choices.astype(float), 0.0), stray > 0
        choices[states, first] += stray
    policy_rows(table, mdp._names, choices)  # Refuses whatever the branches above left alone.
    return choices, np.flatnonzero(replaced)


def is_stationary(plan: StaticPolicy) -> bool:
    """Whether a whole-return plan follows one rule for ever."""
    return plan.horizon is None and len(plan.actions) == 1 and not plan.uses_reward


def _choices(agent: Any, mdp: MDP, env: Any) -> np.ndarray:
    first_state, first_action = (
        int(getattr(getattr(env, space, None), "start", 0))
        for space in ("observation_space", "action_space")
    )
    observations = range(first_state, first_state + mdp.n_states)
    if inspect.ismethod(agent) and agent.__name__ == "predict":
        agent = agent.__self__
    if isinstance(agent, TabularAgent):
        return agent.policy
    if hasattr(agent, "predict"):
        answers = _predictions(agent, mdp, env, observations)
    elif callable(agent):
        answers = [_action(agent(observation)) for observation in observations]
        _refuse_sampling(agent, observations, answers)
    elif isinstance(agent, Mapping):
        if (
            missing := next((each for each in observations if each not in agent), None)
        ) is not None:
            raise ModelError(f"the policy has no action for the observation {missing}")
        answers = [agent[observation] for observation in observations]
    else:
        return _stored(agent)
    choices = numbers(answers, "the agent's actions").reshape(mdp.n_states, -1)
    if choices.shape[1] > 1 or (mdp.n_actions == 1 and choices.dtype.kind == "f" and choices.all()):
        return choices
    return choices[:, 0] - first_action if first_action else choices[:, 0]


def _refuse_sampling(agent: Callable[..., Any], observations: range, answers: list[Any]) -> None:
    for place in np.linspace(0, len(answers), _SECOND_OPINIONS, endpoint=False, dtype=int):
        first, again = (
            numbers([each], "the agent's actions")
            for each in (answers[place], _action(agent(observations[place])))
        )
        if first.shape != again.shape or not np.allclose(first, again, 0, 1e-6, equal_nan=True):
            raise ModelError(
                f"the agent answered {first[0]} and then {again[0]} to the observation "
                f"{observations[place]}. It must not sample: return its greedy action, or the "
                "probability of each action"
            )


def _stored(agent: Any) -> np.ndarray:
    if isinstance(plan := getattr(agent, "policy", agent), StaticPolicy) and is_stationary(plan):
        return plan.actions[0]
    if hasattr(agent, "horizon"):
        raise ModelError(
            "this solution's policy changes with time, but only a stationary one can be "
            "tabulated; grade and simulate take it as it is"
        )
    if not np.iterable(policy := getattr(agent, "policy", agent)) or isinstance(policy, str):
        raise ModelError(
            f"the agent is of type {type(agent).__name__}; expected an object with a predict "
            "method, a function of the observation, or a policy array"
        )
    return numbers(policy, "policy")


def _predictions(agent: Any, mdp: MDP, env: Any, observations: range) -> list[Any]:
    _check_spaces(agent, mdp)
    takes = _parameters(agent.predict)

    def predict(observation: Any, states: int | slice) -> Any:
        options: dict[str, Any] = {"deterministic": True} if "deterministic" in takes else {}
        if "action_masks" in takes:
            options["action_masks"] = masks[states]
        return _action(agent.predict(observation, **options))

    masks: Any = _masks(mdp, env) if "action_masks" in takes else None
    if not any(kind.__module__.startswith("stable_baselines3.") for kind in type(agent).__mro__):
        return [predict(np.int64(each), state) for state, each in enumerate(observations)]
    size = max(_BATCH_ENTRIES // mdp.n_states, 1)
    batches = (slice(start, start + size) for start in range(0, mdp.n_states, size))
    return [action for batch in batches for action in predict(np.array(observations[batch]), batch)]


def _check_spaces(agent: Any, mdp: MDP) -> None:
    for name, size in {"observation_space": mdp.n_states, "action_space": mdp.n_actions}.items():
        if (space := getattr(agent, name, None)) is not None and getattr(space, "n", 0) != size:
            raise ModelError(
                f"the agent's {name} is {space}, but the model's is Discrete({size}). If it was "
                "trained behind a wrapper, pass a function from a state to its action"
            )


def _parameters(function: Callable[..., Any]) -> set[str]:
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:  # Compiled functions may have no signature.
        return set()
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {*parameters, "deterministic"} if takes_any else set(parameters)


def _masks(mdp: MDP, env: Any) -> Bools:
    """Return the masks that an agent saw in training. Taxi's are not part of its table."""
    if hasattr(env, "decode") and callable(getattr(env, "action_mask", None)):
        return np.array([env.action_mask(state) for state in range(mdp.n_states)], bool)
    return mdp.available.copy()


def _action(answer: Any) -> Any:
    """Drop the hidden state that ``predict`` returns beside the action."""
    if isinstance(answer, tuple) and len(answer) == 2 and not np.isscalar(answer[1]):
        return answer[0]
    return answer
