"""Ask an agent what it does in every state."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from rsmdp._core import ModelError, internals, real_array
from rsmdp._environments import first_index, layers_of
from rsmdp._labels import Names
from rsmdp.policies._by_label import by_observation, names_actions, rule_by_label, rule_of_labels
from rsmdp.policies._masks import masks_of
from rsmdp.policies._rules import Choices

# Stable-Baselines3 encodes each observation as S numbers; a batch holds about this many.
_BATCH_ENTRIES = 4 * 10**6
# A function is asked again this many times, to notice if it samples.
_SECOND_OPINIONS = 64


def is_agent(source: Any) -> bool:
    """Whether ``source`` has to be asked for its actions."""
    return callable(source) or hasattr(source, "predict")


def ask_agent(agent: Any, model: Choices, env: Any) -> np.ndarray:
    """Return the decision rule of a predictor, a function or a mapping from observations."""
    layers, size, count = (
        layers_of(env),
        len(internals(model).names.states),
        len(internals(model).names.actions),
    )
    first_state = first_index(layers, "observation_space")
    first_action = first_index(layers, "action_space")
    observations = range(first_state, first_state + size)
    if inspect.ismethod(agent) and agent.__name__ == "predict":
        agent = agent.__self__
    if hasattr(agent, "predict"):
        answers = _predictions(agent, model, layers, observations)
    elif callable(agent):
        answers = [_action(agent(observation)) for observation in observations]
        _refuse_sampling(agent, observations, answers)
    elif (listed := by_observation(agent, model, observations)) is None:
        return rule_by_label(agent, model)
    else:
        answers = listed
    if names_actions(answers, model, first_action):
        return rule_of_labels(answers, model, first_action)
    rule = real_array("the agent's actions", answers).reshape(size, -1)
    if rule.shape[1] == 1 and not (count == 1 and rule.dtype.kind == "f" and rule.all()):
        return rule[:, 0] - first_action
    if rule.shape[1] != count:
        raise ModelError(
            f"the agent's answers have shape {rule.shape}; expected an action for each state, or "
            f"({size}, {count}) probabilities"
        )
    return rule


def _refuse_sampling(agent: Callable[..., Any], observations: range, answers: list[Any]) -> None:
    for place in np.linspace(0, len(answers), _SECOND_OPINIONS, endpoint=False, dtype=int):
        first, again = answers[place], _action(agent(observations[place]))
        if not _same_answer(first, again):
            raise ModelError(
                f"the agent answered {first} and then {again} to the observation "
                f"{observations[place]}. It must not sample: return its greedy action, or the "
                "probability of each action"
            )


def _same_answer(first: Any, again: Any) -> bool:
    try:
        one, other = (real_array("answer", [each]) for each in (first, again))
    except ModelError:  # They are labels.
        return bool(np.all(first == again))
    return one.shape == other.shape and np.allclose(one, other, 0, 1e-6, equal_nan=True)


def _predictions(agent: Any, model: Choices, layers: list[Any], observations: range) -> list[Any]:
    _check_spaces(agent, internals(model).names)
    takes = _parameters(agent.predict)

    def predict(observation: Any, states: int | slice) -> Any:
        options: dict[str, Any] = {"deterministic": True} if "deterministic" in takes else {}
        if "action_masks" in takes:
            options["action_masks"] = masks[states]
        return _action(agent.predict(observation, **options))

    masks: Any = masks_of(model, layers) if "action_masks" in takes else None
    if not any(kind.__module__.startswith("stable_baselines3.") for kind in type(agent).__mro__):
        return [predict(np.int64(each), state) for state, each in enumerate(observations)]
    size = max(_BATCH_ENTRIES // len(observations), 1)
    batches = (slice(start, start + size) for start in range(0, len(observations), size))
    return [action for batch in batches for action in predict(np.array(observations[batch]), batch)]


def _check_spaces(agent: Any, names: Names) -> None:
    for name, size in (
        ("observation_space", len(names.states)),
        ("action_space", len(names.actions)),
    ):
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


def _action(answer: Any) -> Any:
    """Drop the hidden state that ``predict`` returns beside the action."""
    if isinstance(answer, tuple) and len(answer) == 2 and not np.isscalar(answer[1]):
        return answer[0]
    return answer
