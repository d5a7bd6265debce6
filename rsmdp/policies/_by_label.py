"""Policies written with labels. Whatever can be read as indices is read as indices."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rsmdp._core import ModelError, internals, real_array, warn
from rsmdp._labels import Names, is_index
from rsmdp.policies._rules import Choices, check_actions


def by_observation(
    policy: Mapping[Any, Any], model: Choices, observations: range
) -> list[Any] | None:
    """Return a mapping's entry for each observation, or None if its keys are labels instead."""
    missing = [each for each in observations if each not in policy]
    if not missing:
        _warn_if_also_labels(policy, internals(model).names, observations)
        return [policy[each] for each in observations]
    if all(map(is_index, policy)) and any(
        internals(model).names.find_state(key) is None for key in policy
    ):
        raise ModelError(f"the policy has no action for the observation {missing[0]}")
    return None


def _warn_if_also_labels(policy: Mapping[Any, Any], names: Names, observations: range) -> None:
    if observations.start or names.actions == range(len(names.actions)):
        return
    answers = [policy[each] for each in observations]
    if not all(is_index(answer) and 0 <= answer < len(names.actions) for answer in answers):
        return
    as_labels = list(map(names.find_action, answers))
    if (
        None not in as_labels
        and as_labels != answers
        and None not in map(names.find_state, observations)
    ):
        warn(
            "the policy's integers were read as indices, but they are also labels of other "
            "actions. For labels write {state: {action: 1}}, and for indices pass an array"
        )


def names_actions(answers: list[Any], model: Choices, first_action: int) -> bool:
    """Whether an agent's answers are labels: they are neither indices nor probabilities."""
    names = internals(model).names
    try:
        numbers = real_array("answers", answers).reshape(len(answers), -1)
    except ModelError:
        return names.actions != range(len(names.actions)) or not all(
            isinstance(a, str) for a in answers
        )
    if any(answers[state] is None for state in internals(model).terminal):
        return True
    count = len(names.actions)
    if numbers.shape[1] == 1:
        valid = np.isin(numbers - first_action, range(count)).all() or count == 1 == numbers.min()
    else:
        valid = numbers.shape[1] == count and np.allclose(numbers.sum(axis=1), 1, 0, 1e-5)
    return not valid and all(names.find_action(answer) is not None for answer in answers)


def rule_by_label(policy: Mapping[Any, Any], model: Choices) -> np.ndarray:
    """Return the rule of a mapping from the states' labels. Terminal states may be left out."""
    names, absent = internals(model).names, object()
    answers = [absent] * len(names.states)
    for state in internals(model).terminal:
        answers[state] = None
    for label, answer in policy.items():
        answers[names.state_index(label, "policy: ")] = answer
    for state, answer in enumerate(answers):
        if answer is absent:
            noun = "the observation" if names.states == range(len(answers)) else "state"
            raise ModelError(f"the policy has no action for {noun} {names.states[state]!r}")
    return rule_of_labels(answers, model, 0)


def rule_of_labels(answers: list[Any], model: Choices, first_action: int) -> np.ndarray:
    """Return the rule of one answer for each state: a label, or a mapping to probabilities.

    Integers are labels if all of them are, and else indices. A list holds probabilities.
    """
    names, count = internals(model).names, len(internals(model).names.actions)
    whole = {int(answer) for answer in answers if is_index(answer)}
    are_labels = all(names.find_action(answer) is not None for answer in whole)
    stand_ins = set(internals(model).terminal.tolist())
    rule, mixes = np.zeros(len(answers), np.int64), {}
    for state, answer in enumerate(answers):
        if state in stand_ins:
            continue
        if is_index(answer) and not are_labels:
            rule[state] = answer - first_action
        elif (action := names.find_action(answer)) is not None:
            rule[state] = action
        else:
            mixes[state] = _mix(answer, names, f"policy, {names.state(state)}: ")
    if not mixes:
        return rule
    check_actions(rule[None], names, False)
    chances = np.zeros((len(answers), count))
    chances[np.arange(len(answers)), rule] = 1
    chances[list(mixes)] = list(mixes.values())
    return chances


def _mix(answer: Any, names: Names, place: str) -> np.ndarray:
    chances = np.zeros(len(names.actions))
    if isinstance(answer, Mapping):
        actions = [names.action_index(label, place) for label in answer]
        chances[actions] = real_array(f"{place}the probabilities", list(answer.values()))
    elif isinstance(answer, list | np.ndarray) and np.shape(answer) == chances.shape:
        chances[:] = real_array(f"{place}the probabilities", answer)
    else:
        names.action_index(answer, place)
    return chances
