"""Decision rules. One holds (S,) action indices, or (S, A) probabilities."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from rsmdp._core import (
    SUM_TOLERANCE,
    Ambiguity,
    Bools,
    Floats,
    Ints,
    ModelError,
    Table,
    bad_probability,
    internals,
)
from rsmdp._labels import Names


class ChoicesRecord(Protocol):
    """The part of a model's `ModelInternals` that a policy needs."""

    @property
    def table(self) -> Table: ...

    @property
    def names(self) -> Names: ...

    @property
    def terminal(self) -> Ints: ...


class Choices(Protocol):
    """A model, as far as a policy needs to know it: the actions of each state, and their names."""

    def __internals__(self) -> ChoicesRecord: ...

    @property
    def available(self) -> Bools: ...


def check_actions(actions: np.ndarray, names: Names, timed: bool) -> None:
    """Refuse (T, S) entries that are not action indices. If ``timed``, errors name the time."""
    last_action = len(names.actions) - 1
    if actions.dtype.kind == "i" and actions.size:  # A large plan needs no array of its size.
        are_in_range = actions.min() >= 0 and actions.max() <= last_action
        if are_in_range:
            return

    valid = (actions >= 0) & (actions <= last_action) & (actions == np.floor(actions))
    if valid.all():
        return

    time, state = np.argwhere(~valid)[0].tolist()
    action = actions[time, state]
    message = (
        f"{_place(time if timed else None)}, {names.state(state)}: the action is {action}; "
        f"expected an action index from 0 to {last_action}"
    )
    if 0 < action < 1:
        message += ". If these are probabilities, their shape must be (states, actions)"
    raise ModelError(message)


def check_probabilities(chances: np.ndarray, names: Names, timed: bool) -> None:
    """Refuse (T, S, A) entries that are not distributions over the actions."""
    valid = np.isfinite(chances) & (chances >= 0)
    if not valid.all():
        time, state, action = np.argwhere(~valid)[0].tolist()
        cause = bad_probability(chances[time, state, action])
        raise ModelError(f"{_place(time if timed else None)}, {names.pair(state, action)}: {cause}")

    totals = chances.sum(axis=2, dtype=np.float64)
    misses_one = np.abs(totals - 1) > SUM_TOLERANCE
    if misses_one.any():
        time, state = np.argwhere(misses_one)[0].tolist()
        raise ModelError(
            f"{_place(time if timed else None)}, {names.state(state)}: the probabilities sum to "
            f"{totals[time, state]:.9g}, not 1"
        )


def check_mixture(weights: Floats) -> None:
    """Refuse weights of plans that are not a distribution."""
    if not (len(weights) and np.min(weights) >= 0 and abs(np.sum(weights) - 1) <= SUM_TOLERANCE):
        raise ModelError(f"the weights of the plans are {weights}; expected probabilities")


def available_rows(model: Choices, states: Ints, actions: Ints, time: int | None = None) -> Ints:
    """Return the row of each state and action, or say which one the policy may not take."""
    record = internals(model)
    return _rows_of_pairs(record.table, record.names, states, actions, time)


def followed_table(model: Choices, rule: np.ndarray, time: int | None = None) -> Table:
    """Return `table_under_rule` of a model."""
    record = internals(model)
    return table_under_rule(record.table, record.names, rule, time)


def rows_under_rule(table: Table, names: Names, rule: np.ndarray) -> Ints:
    """Return, in order, the rows that a checked rule may take."""
    states, actions = _pairs_taken(rule)
    return _rows_of_pairs(table, names, states, actions, None)


def table_under_rule(
    table: Table, names: Names, rule: np.ndarray, time: int | None = None
) -> Table:
    """Return the table of following a checked rule, with one row for each state.

    The chance of a random action is folded into the probabilities of its outcomes. ``names`` and
    ``time`` serve the error about an action that is not available.
    """
    n_states = len(rule)
    states, actions = _pairs_taken(rule)
    chosen = table.select_rows(_rows_of_pairs(table, names, states, actions, time))
    only_action = np.zeros(n_states, np.int32)
    if len(states) == n_states:
        return chosen.with_actions(only_action)

    chances = rule[states, actions] / rule.sum(axis=1, dtype=np.float64)[states]
    probability = chosen.probability * np.repeat(chances, np.diff(chosen.row_ptr))
    return Table(
        state_ptr=np.arange(n_states + 1),
        row_action=only_action,
        row_ptr=chosen.outcome_ptr,
        successor=chosen.successor,
        # A product that underflows must not make a possible outcome impossible.
        probability=np.maximum(probability, np.finfo(float).smallest_subnormal),
        row_reward=np.zeros(n_states),
        outcome_reward=chosen.rewards(),
        terminated=chosen.terminated,
        ambiguity=_sets_of_merged_rows(chosen),
    )


def _sets_of_merged_rows(table: Table) -> Ambiguity | None:
    """Mark where each row's set opens, so that it stays apart when a state's rows become one."""
    sets = table.ambiguity
    if sets is None:
        return None
    opens = sets.opens.copy() if sets.opens.size else np.zeros(table.n_outcomes, bool)
    opens[table.row_ptr[:-1]] = True
    return replace(sets, opens=opens)


def _pairs_taken(rule: np.ndarray) -> tuple[Ints, Ints]:
    """Return the states and the actions that have a positive chance."""
    if rule.ndim == 1:
        return np.arange(len(rule)), rule
    states, actions = np.nonzero(rule)
    return states, actions


def _rows_of_pairs(
    table: Table, names: Names, states: Ints, actions: Ints, time: int | None
) -> Ints:
    rows = table.find_rows(states, actions)
    if (rows < 0).any():
        first = int(np.argmin(rows))
        pair = names.pair(states[first], actions[first])
        raise ModelError(f"{_place(time)}, {pair}: the action is not available in that state")
    return rows


def _place(time: int | None) -> str:
    return "policy" if time is None else f"policy, time {time}"
