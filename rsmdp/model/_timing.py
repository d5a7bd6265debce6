"""Read and check the rates and the durations of a `TimedMDP`."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from rsmdp._core import Floats, ModelError, Table, real_array, scattered, segment_of
from rsmdp._labels import by_label, some, state_values
from rsmdp.model._base import Model
from rsmdp.model._checks import bad_reward, first_bad_reward
from rsmdp.model.build import equal_columns, numbered_ids
from rsmdp.model.tabular import ByOutcome

# Positive rates and durations lie between these, so that no ratio or product of two overflows.
LEAST_TIMING, MOST_TIMING = 1e-100, 1e100


def rate_columns(
    state: Any,
    action: Any,
    next_state: Any,
    rate: Any,
    reward: Any,
    terminated: Any,
    reward_rate: Any,
    options: dict[str, Any],
) -> tuple[tuple[Any, ...], dict[str, Any], dict[str, Any]]:
    """Return the columns of the jumps, those that go with them, and the options with any labels.

    A jump of rate 0 becomes one that stays put, to keep its action available. One that terminates
    is left out only where it stands in for a terminal state, or names an action that none offers.
    """
    labels = options.get("state_labels"), options.get("action_labels")
    *ids, states, actions = numbered_ids(state, action, next_state, *labels)
    further = {"rate": rate} | (
        {"reward rate": reward_rate.values} if isinstance(reward_rate, ByOutcome) else {}
    )
    state, action, successor, _, reward, ends = equal_columns(
        (*ids, 1.0, reward, terminated), further
    )
    if (
        actions is None
        and isinstance(reward_rate, list | np.ndarray)
        and real_array("reward_rate", reward_rate).ndim == 2
        and np.shape(reward_rate)[1] > action.max()
    ):
        actions = range(np.shape(reward_rate)[1])
    idle, ends = further["rate"] == 0, ends if ends.size else np.zeros(len(state), bool)
    weights = np.where(
        (further["rate"] > 0) & (further["rate"] <= MOST_TIMING), further["rate"], 1.0
    )
    columns = (
        state,
        action,
        np.where(idle, state, successor),
        weights,
        np.where(idle, 0.0, reward),
        ends & ~idle,
    )
    if (unlisted := idle & ends & (successor == state)).any():
        is_alone = np.bincount(state.astype(np.int64))[state.astype(np.int64)] == 1
        names_actions = isinstance(reward_rate, ByOutcome) and reward_rate.names_actions
        unlisted &= (is_alone & ~np.isin(state, successor[~ends])) | names_actions
        unlisted &= _pays_nothing(further.get("reward rate"), reward_rate, state)
    if unlisted.any():
        columns = tuple(each[~unlisted] for each in columns)  # type: ignore[assignment]
        further = {name: each[~unlisted] for name, each in further.items()}
    return columns, further, options | {"state_labels": states, "action_labels": actions}


def _pays_nothing(by_outcome: Floats | None, given: Any, state: Any) -> Any:
    """Mark the jumps whose state has no reward rate, as far as that shows before it is built."""
    if by_outcome is not None:
        return by_outcome == 0
    if given is None or callable(given) or isinstance(given, Mapping):
        return True
    array = real_array("reward_rate", given)
    paying: Any = array.reshape(len(array), -1).any(axis=1) if array.ndim else array[None] != 0
    return ~paying[state.astype(np.int64).clip(max=len(paying) - 1)]


def without_idle_jumps(
    model: Model, further: dict[str, Floats]
) -> tuple[Table, Floats, Floats | None]:
    """Drop the jumps of rate 0, but for one in a row that has no other.

    Also returns the rates, and any reward rates by outcome, of those that are kept.
    """
    table, rates = model._table, further["rate"]
    check_timings(model, rates, "rate")
    kept = rates > 0
    kept[table.row_ptr[:-1][~np.logical_or.reduceat(kept, table.row_ptr[:-1])]] = True
    if (paid := further.get("reward rate")) is not None:
        first = np.repeat(paid[table.row_ptr[:-1]], np.diff(table.row_ptr))
        if (differs := (paid != first) & (paid == paid)).any():
            k = int(differs.argmax())
            raise ModelError(
                f"{_place(model, k)}: the reward rate is both {first[k]} and {paid[k]}; give one "
                "value"
            )
    if not kept.all():
        table = replace(table, probability=np.where(rates > 0, rates, 1.0)).conditioned_on(kept)
    return table, rates[kept], None if paid is None else paid[kept]


def read_reward_rates(model: Model, given: Any, by_outcome: Floats | None) -> Floats:
    """Return the reward rate of each row."""
    table, names = model._table, model._names
    live = ~np.isin(table.row_state, model._terminal)
    if by_outcome is not None:
        paid = by_outcome[table.row_ptr[:-1]]
    elif callable(given):
        _check_takes_two(given)
        pairs = zip(table.row_state[live].tolist(), table.row_action[live].tolist(), strict=True)
        found = real_array(
            "reward_rate", [given(names.states[s], names.actions[a]) for s, a in pairs]
        )
        if found.ndim != 1:
            raise ModelError("reward_rate must return one number for a state and an action")
        paid = scattered(table.n_rows, np.flatnonzero(live), found.astype(float), 0.0)
    elif isinstance(given := by_label(given, names), Mapping):
        paid = state_values("reward_rate", given, names)[table.row_state]
    else:
        if hasattr(given, "columns"):  # A data frame.
            given = _in_order(given, list(names.states), list(names.actions))
        array, shape = (
            real_array("reward_rate", 0.0 if given is None else given),
            (model.n_states, model.n_actions),
        )
        if array.shape not in ((), shape[:1], shape):
            raise ModelError(
                f"reward_rate has shape {array.shape}; expected (S, A) = {shape}, (S,) or a number"
                + ". For one on each jump, use from_frame" * (array.shape == (table.n_outcomes,))
            )
        grid = np.broadcast_to(array[:, None] if array.ndim == 1 else array, shape)
        paid = grid[table.row_state, table.row_action]
    paid = np.where(live, paid, 0.0)
    if (row := first_bad_reward(paid)) is not None:
        raise ModelError(
            f"{names.row(table, row)}: "
            f"{bad_reward(paid[row]).replace('reward is', 'reward rate is')}"
        )
    return paid


def _check_takes_two(function: Any) -> None:
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        raise ModelError("reward_rate must be a function of a state and an action") from None
    except ValueError:  # A built-in function may have no signature.
        return


def _in_order(frame: Any, states: list[Any], actions: list[Any]) -> Any:
    """Sort the axes of a data frame that carry the labels."""
    frame = frame.reindex(index=states) if set(frame.index) == set(states) else frame
    return frame.reindex(columns=actions) if set(frame.columns) == set(actions) else frame


def check_timings(model: Model, values: Floats, noun: str) -> None:
    if not (valid := (values == 0) | ((values >= LEAST_TIMING) & (values <= MOST_TIMING))).all():
        value = values[k := int(valid.argmin())]
        limits = f"0, or from {LEAST_TIMING:g} to {MOST_TIMING:g}"
        expected = limits if 0 < value < np.inf else "finite and not negative"
        after = model._names.state(int(model._table.successor[k]))
        raise ModelError(
            f"{_place(model, k)}, next {after}: the {noun} is {value}, but it must be {expected}"
        )


def check_durations(model: Model, durations: Floats, restarts: bool = False) -> None:
    """Refuse bad durations, and a cycle that takes no time, which may count ``restarts``."""
    check_timings(model, durations, "duration")
    table, size = model._table, model.n_states
    instant = np.flatnonzero((durations == 0) & (restarts | ~table.terminations()))
    if not len(instant):
        return
    from scipy.sparse.csgraph import connected_components

    # State S is the moment of a restart. A cycle through it ends in the long run's start.
    starts = np.flatnonzero(model.initial)
    source = np.append(table.sources()[instant], np.full(len(starts), size))
    target = np.append(np.where(table.terminations(), size, table.successor)[instant], starts)
    graph = sparse.coo_array((np.ones(len(source)), (source, target)), (size + 1, size + 1))
    label = connected_components(graph, connection="strong")[1]
    if (on_cycle := (label[source] == label[target])[: len(instant)]).any():
        members = np.flatnonzero(label[:size] == label[source[on_cycle.argmax()]])[:6].tolist()
        through = some([model.state_labels[k] for k in members]) + " and a restart" * restarts
        raise ModelError(
            f"{_place(model, int(instant[on_cycle.argmax()]))}: this is on a cycle that takes no "
            f"time, through {through}. Give one of its outcomes a positive duration"
        )


def _place(model: Model, outcome: int) -> str:
    return model._names.row(model._table, segment_of(model._table.row_ptr, outcome))
