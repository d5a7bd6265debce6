"""Match the states and actions of a solution with those of a model, by their labels.

Two models of one problem may list their states in different orders, as `MDP.from_function` does
from different starts. Positions count only where one side has no labels of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rsmdp._core import Ints, ModelError
from rsmdp._labels._labels import Finder, Labels, is_index, parts_of, same_labels
from rsmdp._labels._names import Names
from rsmdp._labels._text import some

#: Stands for the index of a label that has no match.
UNMATCHED = -1


class _Side(NamedTuple):
    """The states or the actions of one of the two."""

    labels: Labels
    variables: tuple[str, ...] | None
    finder: Callable[[], Finder]  # Making one takes a pass over the labels.


def _states(names: Names) -> _Side:
    return _Side(names.states, names.state_variables, lambda: names.find_state)


def _actions(names: Names) -> _Side:
    return _Side(names.actions, names.action_variables, lambda: names.find_action)


def match_states(solution: Names, model: Names) -> Ints | None:
    """Return the solution's index of each state of the model, or None if positions count."""
    return _match(_states(model), _states(solution))


def match_actions(solution: Names, model: Names) -> Ints | None:
    """Return the model's index of each action of the solution, or None if positions count."""
    return _match(_actions(solution), _actions(model))


def require_states(matches: Ints, solution: Names, model: Names, context: str = "") -> None:
    """Refuse a solution that lacks a state of the model. ``context`` opens the error."""
    missing = np.flatnonzero(matches == UNMATCHED)
    if len(missing):
        raise ModelError(
            f"{context}the solution has no {model.state(int(missing[0]))}, which the model has; "
            f"its states are {some(solution.states)}. States are matched by label, so solve this "
            "model, or pass an array in the model's order"
        )


def _match(wanted: _Side, known: _Side) -> Ints | None:
    """Return the index among the ``known`` of each ``wanted`` label."""
    order = _order_of_variables(wanted, known)
    if order is None and same_labels(wanted.labels, known.labels):
        return None
    if _only_positions_count(wanted.labels, known.labels):
        return None

    labels = list(wanted.labels)
    if order is not None:
        labels = [tuple(parts_of(label)[k] for k in order) for label in labels]
    find = known.finder()
    found = [find(label) for label in labels]
    return np.array([UNMATCHED if index is None else index for index in found], np.int64)


def _order_of_variables(wanted: _Side, known: _Side) -> list[int] | None:
    """If both list the same variables in different orders, return where the ``known`` ones are."""
    if not wanted.variables or not known.variables or wanted.variables == known.variables:
        return None
    if set(wanted.variables) != set(known.variables):
        return None
    return [wanted.variables.index(name) for name in known.variables]


def _only_positions_count(first: Labels, second: Labels) -> bool:
    """Whether one side has no labels. Indices are labels if the other side's are among them."""
    for indices, other in ((first, second), (second, first)):
        if _are_indices(indices):
            if _are_indices(other):
                return True
            if not all(is_index(label) for label in other):
                return True
            shared = len(set(other).intersection(indices))
            return shared < min(len(indices), len(other))
    return False


def _are_indices(labels: Labels) -> bool:
    return isinstance(labels, range) and labels == range(len(labels))
