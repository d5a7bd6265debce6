"""A model's own terms: what it calls its states and actions, and whether it counts costs."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

from rsmdp._core import Floats, ModelError, Table, check_state_values, segment_of
from rsmdp._labels._labels import Finder, Label, Labels, finder, parts_of
from rsmdp._labels._spelling import did_you_mean
from rsmdp._labels._text import some

# What a user gives for each state: a vector, a mapping from labels, or an untyped pandas series.
PerState: TypeAlias = Any


@dataclass(frozen=True)
class Names:
    """The terms in which a model was given, and in which messages and results speak of it.

    Attributes:
        state_variables: The name of each part of a state's label, if they have names.
        action_variables: Likewise for an action's.
        minimize: Whether it was given as costs. Its table holds rewards all the same.
    """

    states: Labels
    actions: Labels
    state_variables: tuple[str, ...] | None = None
    action_variables: tuple[str, ...] | None = None
    minimize: bool = False

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Names, tuple(getattr(self, each.name) for each in fields(self))

    @property
    def paid(self) -> str:
        """The user's word for what an outcome pays."""
        return "cost" if self.minimize else "reward"

    def state(self, state: int) -> str:
        """Name a state in a message."""
        return f"state {with_variables(self.states[state], self.state_variables)}"

    def pair(self, state: int, action: int) -> str:
        """Name a state and an action in a message."""
        shown = with_variables(self.actions[action], self.action_variables)
        return f"{self.state(state)}, action {shown}"

    def row(self, table: Table, row: int) -> str:
        """Name the state and the action of a row in a message."""
        return self.pair(segment_of(table.state_ptr, row), int(table.row_action[row]))

    @cached_property
    def find_state(self) -> Finder:
        """Gives the index of a state's label, or None."""
        return _LenientFinder(self.states, self.state_variables).find

    @cached_property
    def find_action(self) -> Finder:
        """Gives the index of an action's label, or None."""
        return _LenientFinder(self.actions, self.action_variables).find

    def state_index(self, label: Label, context: str = "") -> int:
        """Return the index of a state's label. ``context`` opens the error if there is none."""
        index = self.find_state(label)
        if index is None:
            raise ModelError(context + _unknown("state", label, self.states))
        return index

    def action_index(self, label: Label, context: str = "") -> int:
        """Return the index of an action's label. ``context`` opens the error if there is none."""
        index = self.find_action(label)
        if index is None:
            raise ModelError(context + _unknown("action", label, self.actions))
        return index


def with_variables(label: Label, variables: tuple[str, ...] | None) -> str:
    """Return a label as text, such as ``'worn'`` or ``(stock=3, season='dry')``."""
    if variables is None or not isinstance(label, tuple | Real | str):
        return repr(label)
    parts = zip(variables, parts_of(label), strict=False)
    return f"({', '.join(f'{name}={part!r}' for name, part in parts)})"


def _unknown(noun: str, label: Label, labels: Labels) -> str:
    guess = did_you_mean(label, labels)
    return f"no {noun} has the label {label!r:.200}{guess}; they are {some(labels)}"


class _LenientFinder:
    """Also takes a mapping from variables to values, and floats that differ by rounding."""

    def __init__(self, labels: Labels, variables: tuple[str, ...] | None) -> None:
        self._labels = labels
        self._variables = variables
        self._find_exactly = finder(labels)

    def find(self, label: Label) -> int | None:
        index = self._find_exactly(label)
        if index is not None:
            return index

        variables = self._variables
        if variables and isinstance(label, Mapping) and label.keys() == set(variables):
            label = tuple(label[name] for name in variables)
        parts = parts_of(label)
        if variables and len(parts) == len(variables) == 1:
            label = parts[0]
        index = self._find_exactly(label)
        if index is not None or isinstance(self._labels, range):
            return index

        if not (variables or any(isinstance(part, float) for part in parts)):
            return None
        try:
            return self._index_by_rounded_parts.get(_rounded_parts(label))
        except TypeError:  # It is not hashable.
            return None

    @cached_property
    def _index_by_rounded_parts(self) -> dict[Hashable, int]:
        return {_rounded_parts(label): index for index, label in enumerate(self._labels)}


def _rounded_parts(label: Label) -> tuple[Label, ...]:
    """Keep 12 digits, so that 0.3 names the label 0.1 + 0.2, and 0 the label 1e-17."""
    return tuple(
        float(f"{round(part, 15):.12g}") if isinstance(part, float) else part
        for part in parts_of(label)
    )


def by_label(values: PerState, names: Names) -> PerState:
    """Turn a pandas series into a mapping if its index holds labels. Integers stay positions."""
    is_series = hasattr(values, "iloc") and values.ndim == 1
    if not is_series or values.index.dtype.kind in "iu":
        return values
    if all(names.find_state(label) is not None for label in values.index):
        return dict(values.items())
    return values


def state_values(name: str, values: PerState, names: Names) -> Floats:
    """Return one finite number for each state, from a vector or a mapping from labels.

    A mapping gives 0 to the states that it leaves out.
    """
    values = by_label(values, names)
    if isinstance(values, Mapping):
        vector = [0.0] * len(names.states)
        for label, value in values.items():
            vector[names.state_index(label, f"{name}: ")] = value
        values = vector
    return check_state_values(name, values, len(names.states))
