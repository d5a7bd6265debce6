"""Ask an agent what it does in every state."""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from rsmdp._core import ModelError, internals, real_array
from rsmdp._environments import first_index, layers_of
from rsmdp._labels import Names
from rsmdp.policies._by_label import (
    Answer,
    answers_are_labels,
    by_observation,
    rule_by_label,
    rule_of_labels,
)
from rsmdp.policies._masks import Layer, masks_of
from rsmdp.policies._rules import Choices

#: A user's function, mapping, or object with a ``predict`` method.
Agent: TypeAlias = Any

# Stable-Baselines3 encodes each observation as S numbers; a batch holds about this many.
_BATCH_ENTRIES = 4 * 10**6
# A function is asked again this many times, to notice if it samples.
_REPEATED_QUESTIONS = 64
# Two answers to one question may differ by this much, as a network's float32 results do.
_SAME_ANSWER_TOLERANCE = 1e-6


def is_agent(source: object) -> bool:
    """Whether ``source`` has to be asked for its actions."""
    return callable(source) or hasattr(source, "predict")


def ask_agent(agent: Agent, model: Choices, env: object) -> np.ndarray:
    """Return the decision rule of a predictor, a function or a mapping from observations."""
    names = internals(model).names
    layers = layers_of(env)
    first_state = first_index(layers, "observation_space")
    first_action = first_index(layers, "action_space")
    observations = range(first_state, first_state + len(names.states))
    if inspect.ismethod(agent) and agent.__name__ == "predict":
        agent = agent.__self__

    if hasattr(agent, "predict"):
        answers = _predictions(agent, model, layers, observations)
    elif callable(agent):
        answers = [_without_hidden_state(agent(observation)) for observation in observations]
        _refuse_sampling(agent, observations, answers)
    else:
        entries = by_observation(agent, names, observations)
        if entries is None:
            return rule_by_label(agent, model)
        answers = entries

    if answers_are_labels(answers, model, first_action):
        return rule_of_labels(answers, model, first_action)
    return _rule_of_numbers(answers, names, first_action)


def _rule_of_numbers(answers: list[Answer], names: Names, first_action: int) -> np.ndarray:
    """Return the rule of answers that are all actions, or all probabilities."""
    n_states = len(names.states)
    n_actions = len(names.actions)
    rule = real_array("the agent's actions", answers).reshape(n_states, -1)

    # With one action, floats other than 0 are its probability and not its index.
    is_chance_of_only_action = n_actions == 1 and rule.dtype.kind == "f" and rule.all()
    if rule.shape[1] == 1 and not is_chance_of_only_action:
        return rule[:, 0] - first_action
    if rule.shape[1] != n_actions:
        raise ModelError(
            f"the agent's answers have shape {rule.shape}; expected an action for each state, or "
            f"({n_states}, {n_actions}) probabilities"
        )
    return rule


def _refuse_sampling(
    agent: Callable[[int], Answer], observations: range, answers: list[Answer]
) -> None:
    """Ask a function again, and raise if it changes its answer."""
    for state in np.linspace(0, len(answers), _REPEATED_QUESTIONS, endpoint=False, dtype=int):
        first = answers[state]
        again = _without_hidden_state(agent(observations[state]))
        if not _same_answer(first, again):
            raise ModelError(
                f"the agent answered {first} and then {again} to the observation "
                f"{observations[state]}. It must not sample: return its greedy action, or the "
                "probability of each action"
            )


def _same_answer(first: Answer, again: Answer) -> bool:
    try:
        one = real_array("answer", [first])
        other = real_array("answer", [again])
    except ModelError:  # They are labels.
        return bool(np.all(first == again))
    if one.shape != other.shape:
        return False
    return np.allclose(one, other, rtol=0, atol=_SAME_ANSWER_TOLERANCE, equal_nan=True)


def _predictions(
    agent: Agent, model: Choices, layers: list[Layer], observations: range
) -> list[Answer]:
    """Call ``agent.predict`` on each observation; that of Stable-Baselines3, on batches."""
    _check_spaces(agent, internals(model).names)
    parameters = _parameter_names(agent.predict)
    masks = masks_of(model, layers) if "action_masks" in parameters else None

    def predict(observation: np.int64 | np.ndarray, states: int | slice) -> Answer:
        options: dict[str, object] = {}
        if "deterministic" in parameters:
            options["deterministic"] = True
        if masks is not None:
            options["action_masks"] = masks[states]
        return _without_hidden_state(agent.predict(observation, **options))

    if not _is_stable_baselines(agent):
        return [predict(np.int64(each), state) for state, each in enumerate(observations)]

    batch_size = max(_BATCH_ENTRIES // len(observations), 1)
    answers = []
    for start in range(0, len(observations), batch_size):
        batch = slice(start, start + batch_size)
        answers.extend(predict(np.array(observations[batch]), batch))
    return answers


def _is_stable_baselines(agent: object) -> bool:
    return any(base.__module__.startswith("stable_baselines3.") for base in type(agent).__mro__)


def _check_spaces(agent: object, names: Names) -> None:
    sizes = {"observation_space": len(names.states), "action_space": len(names.actions)}
    for name, size in sizes.items():
        space = getattr(agent, name, None)
        if space is not None and getattr(space, "n", 0) != size:
            raise ModelError(
                f"the agent's {name} is {space}, but the model's is Discrete({size}). If it was "
                "trained behind a wrapper, pass a function from a state to its action"
            )


def _parameter_names(function: Callable[..., object]) -> set[str]:
    """Return the names that a function takes. One with ``**`` is taken to know "deterministic"."""
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:  # Compiled functions may have no signature.
        return set()

    names = set(parameters)
    if any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        names.add("deterministic")
    return names


def _without_hidden_state(answer: Answer) -> Answer:
    """Drop the hidden state that ``predict`` returns beside the action."""
    if isinstance(answer, tuple) and len(answer) == 2 and not np.isscalar(answer[1]):
        return answer[0]
    return answer
