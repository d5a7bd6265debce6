"""Ask an agent what it does in every state."""

import numpy as np

from rsmdp._core import ModelError, internals, real_array
from rsmdp._environments import first_index, layers_of
from rsmdp._labels import Names
from rsmdp.policies._asking import Observer, Respondent
from rsmdp.policies._by_label import (
    Answer,
    answers_are_labels,
    by_observation,
    rule_by_label,
    rule_of_labels,
)
from rsmdp.policies._functions import ByLabel, arguments_of
from rsmdp.policies._predictors import Agent
from rsmdp.policies._rules import Choices


def is_agent(source: object) -> bool:
    """Whether ``source`` has to be asked for its actions."""
    return callable(source) or hasattr(source, "predict")


def ask_agent(
    agent: Agent,
    model: Choices,
    env: object,
    observer: Observer | None = None,
    deterministic: bool = True,
) -> np.ndarray:
    """Return the decision rule of a predictor, a function or a mapping from observations."""
    if not is_agent(agent):
        return _rule_of_mapping(agent, model, env)
    if arguments_of(agent) > 1:
        raise ModelError(
            "the function takes the time as well as the state, so it has no one rule of an action "
            "for each state. rsmdp.grade takes it, with a horizon or static=True"
        )

    respondent = Respondent(agent, model, env, observer=observer, deterministic=deterministic)
    names = internals(model).names
    states = np.arange(len(names.states))
    if isinstance(agent, ByLabel):
        chances = respondent.chances(states, 0, np.zeros(len(states)))
        is_sure = (chances.max(axis=1) == 1).all()
        return chances.argmax(axis=1) if is_sure else chances

    answers = list(respondent.answers(states, 0, np.zeros(len(states))))
    if answers_are_labels(answers, model, respondent.first_action):
        return rule_of_labels(answers, model, respondent.first_action)
    respondent.warn_of_labels(answers)
    return _rule_of_numbers(answers, names, respondent.first_action)


def _rule_of_mapping(mapping: Agent, model: Choices, env: object) -> np.ndarray:
    names = internals(model).names
    layers = layers_of(env)
    first_state = first_index(layers, "observation_space")
    first_action = first_index(layers, "action_space")
    answers = by_observation(mapping, names, range(first_state, first_state + len(names.states)))
    if answers is None:
        return rule_by_label(mapping, model)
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
