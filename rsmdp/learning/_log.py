"""Logged transitions, in the one form from which a model is estimated."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import Bools, Floats, Ints, ModelError, real_array
from rsmdp._labels import Labels
from rsmdp.model import bad_reward, first_bad_reward


class Transitions(NamedTuple):
    """One entry for each step. The states and actions are numbers that have yet to be checked."""

    state: np.ndarray
    action: np.ndarray
    next_state: np.ndarray
    reward: Floats
    terminated: Bools


@dataclass(frozen=True, kw_only=True)
class Log:
    """Transitions, and what else their source knows. None means that it does not.

    Attributes:
        opens: Whether each transition is the first of an episode, or of a stretch of one. If this
            is known, the transitions are in time order.
        starts: The states in which episodes began.
        available: (S, A). The actions that each state offered.
        terminal: The states that are known to end the process.
    """

    transitions: Transitions
    opens: Bools | None = None
    starts: Ints | None = None
    available: Bools | None = None
    terminal: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    state_labels: Labels | None = None
    action_labels: Labels | None = None
    state_variables: tuple[str, ...] | None = None


def checked_transitions(*given: ArrayLike | None) -> Transitions:
    """Check the columns of `Transitions`, given in its order. ``terminated`` may be None."""
    names = Transitions._fields
    columns = {
        name: real_array(name, column)
        for name, column in zip(names, given, strict=True)
        if column is not None
    }
    shapes = [column.shape for column in columns.values()]
    if len(set(shapes)) != 1 or len(shapes[0]) != 1 or shapes[0] == (0,):
        found = ", ".join(f"{name} has shape {column.shape}" for name, column in columns.items())
        raise ModelError(f"each column needs one entry a transition, and at least one, but {found}")
    flags = columns.setdefault("terminated", np.zeros(shapes[0], bool))
    if len(columns) < len(names):
        raise ModelError(f"{min(set(names) - set(columns))} is None; expected a column of the log")

    is_flag = (flags == 0) | (flags == 1)
    if not is_flag.all():
        first = int(np.argmin(is_flag))
        raise ModelError(
            f"transition {first}: terminated is {flags[first]}; expected True or False"
        )
    bad = first_bad_reward(columns["reward"])
    if bad is not None:
        raise ModelError(f"transition {bad}: {bad_reward(columns['reward'][bad])}")
    columns["terminated"] = flags.astype(bool)
    return Transitions(**columns)


def only_reached_by_termination(transitions: Transitions, starts: Ints) -> Ints:
    """Return the states that episodes ended in, and never went on from."""
    going_on = transitions.next_state[~transitions.terminated]
    live = np.concatenate([going_on, transitions.state, starts])
    return np.setdiff1d(transitions.next_state, live)
