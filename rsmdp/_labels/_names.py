"""A model's own terms: what it calls its states and actions, and whether it counts costs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Real
from typing import Any

from rsmdp._core import Floats, ModelError, Table, check_state_values, segment_of
from rsmdp._labels._labels import Labels, did_you_mean, finder, parts_of, some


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

    def __reduce__(self) -> tuple[Any, ...]:
        return Names, tuple(getattr(self, each.name) for each in fields(self))

    @property
    def paid(self) -> str:
        return "cost" if self.minimize else "reward"

    def state(self, state: int) -> str:
        return f"state {with_variables(self.states[state], self.state_variables)}"

    def pair(self, state: int, action: int) -> str:
        shown = with_variables(self.actions[action], self.action_variables)
        return f"{self.state(state)}, action {shown}"

    def row(self, table: Table, row: int) -> str:
        return self.pair(segment_of(table.state_ptr, row), int(table.row_action[row]))

    @cached_property
    def find_state(self) -> Callable[[Any], int | None]:
        """Gives the index of a state's label, or None."""
        return _lenient_finder(self.states, self.state_variables)

    @cached_property
    def find_action(self) -> Callable[[Any], int | None]:
        """Gives the index of an action's label, or None."""
        return _lenient_finder(self.actions, self.action_variables)

    def state_index(self, label: Any, context: str = "") -> int:
        if (index := self.find_state(label)) is None:
            raise ModelError(context + _unknown("state", label, self.states))
        return index

    def action_index(self, label: Any, context: str = "") -> int:
        if (index := self.find_action(label)) is None:
            raise ModelError(context + _unknown("action", label, self.actions))
        return index


def with_variables(label: Any, variables: tuple[str, ...] | None) -> str:
    """Return a label as text, such as ``'worn'`` or ``(stock=3, season='dry')``."""
    if variables is None or not isinstance(label, tuple | Real | str):
        return repr(label)
    parts = zip(variables, parts_of(label), strict=False)
    return f"({', '.join(f'{name}={part!r}' for name, part in parts)})"


def _unknown(noun: str, label: Any, labels: Labels) -> str:
    guess = did_you_mean(label, labels)
    return f"no {noun} has the label {label!r:.200}{guess}; they are {some(labels)}"


def _lenient_finder(
    labels: Labels, variables: tuple[str, ...] | None
) -> Callable[[Any], int | None]:
    """Also take a mapping from variables to values, and floats that differ by rounding."""
    exact, rounded = finder(labels), dict[Any, int]()

    def find(label: Any) -> int | None:
        if (index := exact(label)) is not None:
            return index
        if variables and isinstance(label, Mapping) and label.keys() == set(variables):
            label = tuple(label[name] for name in variables)
        parts = parts_of(label)
        if variables and len(parts) == len(variables) == 1:
            label = parts[0]
        if (index := exact(label)) is not None or isinstance(labels, range):
            return index
        if not (variables or any(isinstance(part, float) for part in parts)):
            return None
        if not rounded:
            rounded.update((_rounded(each), place) for place, each in enumerate(labels))
        try:
            return rounded.get(_rounded(label))
        except TypeError:  # It is not hashable.
            return None

    return find


def _rounded(label: Any) -> tuple[Any, ...]:
    """Keep 12 digits, so that 0.3 names the label 0.1 + 0.2, and 0 the label 1e-17."""
    return tuple(
        float(f"{round(part, 15):.12g}") if isinstance(part, float) else part
        for part in parts_of(label)
    )


def by_label(values: Any, names: Names) -> Any:
    """Turn a pandas series into a mapping if its index holds labels. Integers stay positions."""
    if not hasattr(values, "iloc") or values.ndim != 1 or values.index.dtype.kind in "iu":
        return values
    return (
        dict(values.items())
        if all(names.find_state(k) is not None for k in values.index)
        else values
    )


def state_values(name: str, values: Any, names: Names) -> Floats:
    """Return one finite number for each state, from a vector or a mapping from labels.

    A mapping gives 0 to the states that it leaves out.
    """
    if isinstance(values := by_label(values, names), Mapping):
        vector: list[Any] = [0.0] * len(names.states)
        for label, value in values.items():
            vector[names.state_index(label, f"{name}: ")] = value
        values = vector
    return check_state_values(name, values, len(names.states))
