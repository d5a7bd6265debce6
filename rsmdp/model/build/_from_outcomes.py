"""Build a table from a list of outcomes. The order of the list never changes the result."""

from typing import Any

import numpy as np

from rsmdp._core import (
    MAX_ACTIONS,
    MAX_OUTCOMES,
    Bools,
    Floats,
    Ints,
    ModelError,
    Table,
    bad_probability,
    frozen,
    in_balanced_blocks,
    kernel,
    pointers,
    real_array,
)
from rsmdp._labels import Labels, Names, did_you_mean
from rsmdp.model._checks import bad_reward, check_labels, finish, first_bad_reward
from rsmdp.model.build._numbering import numbered_ids
from rsmdp.model.build._order import sort_outcomes

_COLUMNS = ("state", "action", "next_state", "probability", "reward", "terminated")
_CHUNK = 1 << 18


def table_from_outcomes(
    columns: tuple[Any, ...],
    state_labels: Any,
    action_labels: Any,
    normalize: bool,
    further: dict[str, Any] | None = None,
) -> tuple[Table, Names, Bools]:
    """Validate the arguments of `MDP.from_outcomes` and copy them into a table.

    Also returns which states have outcomes of their own. The others are reached only by
    terminating outcomes; each gets one action that terminates and pays nothing.

    Each of the ``further`` columns is replaced by one in the order of the table.
    """
    *ids, state_labels, action_labels = numbered_ids(
        columns[0], columns[1], columns[2], state_labels, action_labels
    )
    state, action, successor, probability, reward, terminated = equal_columns(
        (*ids, *columns[3:]), further := further or {}
    )
    del ids
    # Each outcome mentions two states, so a larger id leaves a state with no action.
    state = _ids(state, "state", 2 * len(state))
    action = _ids(action, "action", MAX_ACTIONS)
    successor = _ids(successor, "next_state", 2 * len(state))
    last_state = int(state.max())
    ended = successor[terminated & (probability != 0)] if terminated.size else successor[:0]
    names = Names(
        _labels(state_labels, max(last_state, int(ended.max(initial=0))) + 1, "state_labels"),
        _labels(action_labels, int(action.max()) + 1, "action_labels"),
    )
    _check_numbers(state, action, probability, reward, names)
    counts = np.zeros(len(names.states), np.int64)
    for start in range(0, len(state), _CHUNK):
        np.add.at(counts, state[start : start + _CHUNK], 1)
    listed = counts > 0
    if not listed.all() or successor.max() >= len(listed):
        ends = _end_states(state, action, successor, probability, terminated, listed, names)
        added: tuple[Any, ...] = (ends, 0, ends, 1.0, 0.0, True)
        given = (state, action, successor, probability, reward, terminated)
        if ends.size:
            state, action, successor, probability, reward, terminated = (
                frozen(np.concatenate([old, np.broadcast_to(new, ends.shape)]), old.dtype)
                for old, new in zip(given, added, strict=True)
            )
        counts[ends] = 1

    state_starts, order = pointers(counts), np.empty(len(state), np.int32)
    _group(state, state_starts[:-1].copy(), order)
    del state
    keys = (action, successor, reward, probability, terminated)
    in_balanced_blocks(lambda *block: _sort(state_starts, order, keys, *block), state_starts)
    action, keys = _take(action, order), ()  # type: ignore[assignment]
    opens_row = np.empty(len(order) + 1, bool)
    np.not_equal(action[1:], action[:-1], out=opens_row[1:-1])
    opens_row[state_starts] = True
    row_ptr: Ints = np.flatnonzero(opens_row)
    state_ptr, row_action = np.searchsorted(row_ptr, state_starts), action[row_ptr[:-1]]
    del action, opens_row
    if not probability.all():
        possible = _take(probability != 0, order)
        row_ptr = pointers(np.add.reduceat(possible, row_ptr[:-1], dtype=np.int32))
        order = order[possible]
    successor, probability = _take(successor, order), _take(probability, order)
    table = Table(
        state_ptr,
        row_action,
        row_ptr,
        successor,
        probability,
        np.zeros(len(row_action)),
        _take(reward, order),
        _take(terminated, order) if terminated.size else terminated,
    )
    for name, column in further.items():
        further[name] = _take(np.pad(column, (0, int((~listed).sum()))), order)
    return finish(table, probability, names, normalize), names, listed


def equal_columns(columns: tuple[Any, ...], further: dict[str, Any]) -> list[np.ndarray]:
    """Return six columns of one length. A single number stands for a constant column.

    The ``further`` columns get that length too.
    """
    arrays = {
        name: real_array(name, column)
        for name, column in zip(_COLUMNS, columns, strict=True)
        if column is not None or name != "terminated"
    }
    arrays |= {f"the {name}": real_array(name, column) for name, column in further.items()}
    for name, array in arrays.items():
        if array.ndim > 1:
            raise ModelError(f"{name} has shape {array.shape}; expected one entry for each outcome")
    lengths = {name: len(array) for name, array in arrays.items() if array.ndim}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ModelError(f"every column needs the same length, one entry an outcome, but {found}")
    size = max(lengths.values(), default=1)
    if not 0 < size <= MAX_OUTCOMES // 2:
        raise ModelError(f"there are {size:,} outcomes; expected 1 to {MAX_OUTCOMES // 2:,}")
    arrays = {name: np.broadcast_to(array, size) for name, array in arrays.items()}
    further.update({name: arrays.pop(f"the {name}").astype(float) for name in further})
    flags = arrays.pop("terminated", np.empty(0, bool))
    if flags.dtype != bool and not (valid := (flags == 0) | (flags == 1)).all():
        first = int(np.argmin(valid))
        raise ModelError(f"outcome {first}: terminated is {flags[first]}; expected True or False")
    *ids, probability, reward = arrays.values()
    return [*ids, frozen(probability, float), frozen(reward, float), frozen(flags, bool)]


def _ids(column: np.ndarray, name: str, limit: int) -> Ints:
    fractional = column.dtype.kind == "f" and (column != np.floor(column)).any()
    if fractional or column.min() < 0:
        first = int(np.argmax((column != np.floor(column)) | (column < 0)))
        raise ModelError(
            f"outcome {first}: {name} is {column[first]}, which is out of range; "
            "ids must be whole numbers from 0"
        )
    if column.max() >= max(limit, _CHUNK):
        first = int(np.argmax(column))
        reason = (
            f"the limit is {limit:,} actions"
            if name == "action"
            else f"{len(column):,} outcomes cannot give that many states an action each"
        )
        raise ModelError(
            f"outcome {first}: {name} {column[first]} is out of range: {reason}. Number them "
            "from 0 without gaps, and pass your own ids as labels"
        )
    return frozen(column, np.int32)


def _labels(labels: Any, needed: int, name: str) -> Labels:
    """Labels may name more states or actions than the outcomes mention."""
    count = len(labels) if hasattr(labels, "__len__") and not isinstance(labels, str) else 0
    return check_labels(labels, max(needed, count), name)


def _check_numbers(
    state: Ints, action: Ints, probability: Floats, reward: Floats, names: Names
) -> None:
    first = first_bad_reward(reward)
    if first is not None:
        cause = bad_reward(reward[first])
    elif not 0 <= probability.min() <= probability.max() < np.inf:
        first = int(np.argmin((probability >= 0) & (probability < np.inf)))
        cause = bad_probability(probability[first])
    else:
        return
    raise ModelError(f"outcome {first} ({names.pair(state[first], action[first])}): {cause}")


def _end_states(
    state: Ints,
    action: Ints,
    successor: Ints,
    probability: Floats,
    terminated: Bools,
    listed: Bools,
    names: Names,
) -> Ints:
    """Return the states with no outcomes, provided that only terminating outcomes reach them."""
    dangling = (probability != 0) & ~np.append(listed, False)[successor.clip(max=len(listed))]
    if (wrong := dangling & ~terminated if terminated.size else dangling).any():
        first = int(np.argmax(wrong))
        target = int(successor[first])
        cause = (
            f"{names.state(target)} has no action of its own"
            + did_you_mean(
                names.states[target], [names.states[k] for k in np.flatnonzero(listed).tolist()]
            )
            if target < len(listed)
            else f"state {target} is out of range: states run from 0 to {len(listed) - 1}"
        )
        raise ModelError(
            f"outcome {first} ({names.pair(state[first], action[first])}): the next {cause}. "
            "Give it outcomes, or mark the outcomes that reach it as terminated"
        )
    known = listed.copy()
    known[successor[dangling]] = True
    if not known.all():
        raise ModelError(
            f"{names.state(int(np.argmin(known)))} has no action; every state from 0 to "
            f"{len(listed) - 1} needs at least one outcome"
        )
    return np.flatnonzero(~listed)


def _take(array: np.ndarray, order: Ints) -> np.ndarray:
    """Return ``array[order]`` without widening the whole of ``order`` to 64 bits."""
    out = np.empty(len(order), array.dtype)
    for start in range(0, len(order), _CHUNK):
        part = slice(start, start + _CHUNK)
        np.take(array, order[part], out=out[part], mode="clip")
    return out


@kernel
def _group(state: Ints, places: Ints, order: Ints) -> None:
    """Counting sort by state."""
    for k in range(len(state)):
        order[places[state[k]]] = k
        places[state[k]] += 1


@kernel
def _sort(starts: Ints, order: Ints, keys: tuple[np.ndarray, ...], start: int, stop: int) -> None:
    for state in range(start, stop):
        sort_outcomes(order, starts[state], starts[state + 1], keys)
