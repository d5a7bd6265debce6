"""Policies written with labels. Whatever can be read as indices is read as indices."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from rsmdp._core import Floats, ModelError, internals, real_array, warn
from rsmdp._labels import Label, Names, is_index
from rsmdp.policies._rules import Choices, check_actions

#: What a user's policy says for one state: an action's index or label, a list of probabilities, or
#: a mapping from labels to probabilities.
Answer: TypeAlias = Any

# Answers whose sums are this near 1 are probabilities, though they could be labels too.
_LOOKS_LIKE_ONE = 1e-5


def by_observation(
    policy: Mapping[Label, Answer], names: Names, observations: range
) -> list[Answer] | None:
    """Return a mapping's entry for each observation, or None if its keys are labels instead."""
    missing = [observation for observation in observations if observation not in policy]
    if not missing:
        answers = [policy[observation] for observation in observations]
        _warn_if_also_labels(answers, names, observations)
        return answers

    keys_are_indices = all(is_index(key) for key in policy)
    if keys_are_indices and any(names.find_state(key) is None for key in policy):
        raise ModelError(f"the policy has no action for the observation {missing[0]}")
    return None


def _warn_if_also_labels(answers: list[Answer], names: Names, observations: range) -> None:
    """Warn if a mapping of integers would be another policy when read as labels."""
    n_actions = len(names.actions)
    if observations.start or names.actions == range(n_actions):
        return
    if not all(is_index(answer) and 0 <= answer < n_actions for answer in answers):
        return

    as_labels = [names.find_action(answer) for answer in answers]
    if None in as_labels or as_labels == answers:
        return
    if all(names.find_state(observation) is not None for observation in observations):
        warn(
            "the policy's integers were read as indices, but they are also labels of other "
            "actions. For labels write {state: {action: 1}}, and for indices pass an array"
        )


def answers_are_labels(answers: list[Answer], model: Choices, first_action: int) -> bool:
    """Whether an agent's answers are labels: they are neither indices nor probabilities."""
    record = internals(model)
    names = record.names
    n_actions = len(names.actions)
    try:
        numbers = real_array("answers", answers).reshape(len(answers), -1)
    except ModelError:
        # Text for a model without labels is left to the error that asks for numbers.
        has_labels = names.actions != range(n_actions)
        return has_labels or not all(isinstance(answer, str) for answer in answers)

    if any(answers[state] is None for state in record.terminal):
        return True
    if _are_indices_or_probabilities(numbers, n_actions, first_action):
        return False
    return all(names.find_action(answer) is not None for answer in answers)


def _are_indices_or_probabilities(numbers: np.ndarray, n_actions: int, first_action: int) -> bool:
    """``numbers`` has a row for each state."""
    if numbers.shape[1] == 1:
        are_indices = np.isin(numbers - first_action, range(n_actions)).all()
        is_chance_of_only_action = n_actions == 1 and numbers.min() == 1
        return bool(are_indices or is_chance_of_only_action)
    if numbers.shape[1] != n_actions:
        return False
    return np.allclose(numbers.sum(axis=1), 1, rtol=0, atol=_LOOKS_LIKE_ONE)


def rule_by_label(policy: Mapping[Label, Answer], model: Choices) -> np.ndarray:
    """Return the rule of a mapping from the states' labels. Terminal states may be left out."""
    record = internals(model)
    names = record.names
    n_states = len(names.states)

    answers: dict[int, Answer] = dict.fromkeys(record.terminal.tolist())
    for label, answer in policy.items():
        answers[names.state_index(label, "policy: ")] = answer
    for state in range(n_states):
        if state not in answers:
            noun = "the observation" if names.states == range(n_states) else "state"
            raise ModelError(f"the policy has no action for {noun} {names.states[state]!r}")
    return rule_of_labels([answers[state] for state in range(n_states)], model, 0)


def rule_of_labels(answers: list[Answer], model: Choices, first_action: int) -> np.ndarray:
    """Return the rule of one answer for each state: a label, or a mapping to probabilities.

    Integers are labels if all of them are, and else indices. A list holds probabilities.
    """
    record = internals(model)
    names = record.names
    integers = {int(answer) for answer in answers if is_index(answer)}
    integers_are_labels = all(names.find_action(integer) is not None for integer in integers)
    terminal = set(record.terminal.tolist())

    actions = np.zeros(len(answers), np.int64)
    random_choices = {}
    for state, answer in enumerate(answers):
        if state in terminal:
            continue
        if is_index(answer) and not integers_are_labels:
            action = answer - first_action
        else:
            action = names.find_action(answer)
        if action is None:
            random_choices[state] = chances_of(answer, names, f"policy, {names.state(state)}: ")
        else:
            actions[state] = action
    if not random_choices:
        return actions

    check_actions(actions[None], names, False)
    chances = np.zeros((len(answers), len(names.actions)))
    chances[np.arange(len(answers)), actions] = 1
    chances[list(random_choices)] = list(random_choices.values())
    return chances


def chances_of(answer: Answer, names: Names, place: str) -> Floats:
    """Return the probability of each action, from an answer that is no action's label."""
    chances = np.zeros(len(names.actions))
    if isinstance(answer, Mapping):
        actions = [names.action_index(label, place) for label in answer]
        chances[actions] = real_array(f"{place}the probabilities", list(answer.values()))
    elif isinstance(answer, list | np.ndarray) and np.shape(answer) == chances.shape:
        chances[:] = real_array(f"{place}the probabilities", answer)
    else:
        names.action_index(answer, place)  # It raises the error about an unknown label.
    return chances
