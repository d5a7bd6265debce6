"""Decision rules. One holds (S,) action indices, or (S, A) probabilities."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from rsmdp._core import (
    SUM_TOLERANCE,
    Bools,
    Ints,
    ModelError,
    Table,
    bad_probability,
    gather_ranges,
)
from rsmdp._labels import Names


class Choices(Protocol):
    """What a policy needs to know of a model: the actions that each state offers, and names."""

    _table: Table
    _names: Names
    _terminal: Ints

    @property
    def available(self) -> Bools: ...


def check_actions(actions: np.ndarray, names: Names, timed: bool) -> None:
    """Refuse (T, S) entries that are not action indices."""
    top = len(names.actions) - 1
    if not (valid := (actions >= 0) & (actions <= top) & (actions == np.floor(actions))).all():
        time, state = np.argwhere(~valid)[0].tolist()
        hint = ". If these are probabilities, their shape must be (states, actions)"
        raise ModelError(
            f"{_place(time, timed)}, {names.state(state)}: the action is {actions[time, state]}; "
            f"expected an action index from 0 to {top}{hint * bool(0 < actions[time, state] < 1)}"
        )


def check_probabilities(chances: np.ndarray, names: Names, timed: bool) -> None:
    """Refuse (T, S, A) entries that are not distributions over the actions."""
    if not (valid := np.isfinite(chances) & (chances >= 0)).all():
        time, state, action = np.argwhere(~valid)[0].tolist()
        cause = bad_probability(chances[time, state, action])
        raise ModelError(f"{_place(time, timed)}, {names.pair(state, action)}: {cause}")
    totals = chances.sum(axis=2, dtype=np.float64)
    if (wrong := np.abs(totals - 1) > SUM_TOLERANCE).any():
        time, state = np.argwhere(wrong)[0].tolist()
        raise ModelError(
            f"{_place(time, timed)}, {names.state(state)}: the probabilities sum to "
            f"{totals[time, state]:.9g}, not 1"
        )


def available_rows(model: Choices, states: Ints, actions: Ints, time: int | None = None) -> Ints:
    """Return the row of each state and action, or say which one the policy may not take."""
    rows = model._table.find_rows(states, actions)
    if (rows < 0).any():
        first = int(np.argmin(rows))
        pair = model._names.pair(states[first], actions[first])
        raise ModelError(
            f"{_place(time or 0, time is not None)}, {pair}: the action is not available in that "
            "state"
        )
    return rows


def followed_table(model: Choices, rule: np.ndarray, time: int | None = None) -> Table:
    """Return the table of following a checked rule: one row a state, with its chance folded in."""
    size = len(rule)
    states, actions = _pairs(rule)
    chosen = model._table.select_rows(available_rows(model, states, actions, time))
    only_action = np.zeros(size, np.int32)
    if len(states) == size:
        return replace(chosen, row_action=only_action)
    weights = rule[states, actions] / rule.sum(axis=1, dtype=np.float64)[states]
    probability = chosen.probability * np.repeat(weights, np.diff(chosen.row_ptr))
    if sets := chosen.ambiguity:
        opens = sets.opens.copy() if sets.opens.size else np.zeros(chosen.n_outcomes, bool)
        opens[chosen.row_ptr[:-1]] = True
        sets = replace(sets, opens=opens)
    return Table(
        np.arange(size + 1),
        only_action,
        chosen.outcome_ptr,
        chosen.successor,
        np.maximum(probability, np.finfo(float).smallest_subnormal),
        np.zeros(size),
        chosen.rewards(),
        chosen.terminated,
        sets,
    )


def followed_outcomes(model: Choices, rule: np.ndarray) -> Ints:
    """Return the place in the model of each outcome of `followed_table`."""
    return gather_ranges(model._table.row_ptr, available_rows(model, *_pairs(rule)))[1]


def _pairs(rule: np.ndarray) -> tuple[Any, ...]:
    return np.nonzero(rule) if rule.ndim == 2 else (np.arange(len(rule)), rule)


def _place(time: int, timed: bool) -> str:
    return f"policy, time {time}" if timed else "policy"


def check_mixture(weights: Any) -> None:
    if not (len(weights) and np.min(weights) >= 0 and abs(np.sum(weights) - 1) <= SUM_TOLERANCE):
        raise ModelError(f"the weights of the plans are {weights}; expected probabilities")
