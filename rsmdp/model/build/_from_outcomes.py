"""Build a table from a list of outcomes. The order of the list never changes the result."""

from collections.abc import Iterable, Sequence, Sized
from functools import partial
from typing import NamedTuple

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
    take_into,
)
from rsmdp._labels import Label, Labels, Names, did_you_mean
from rsmdp.model._checks import bad_reward, check_labels, finish, first_bad_reward
from rsmdp.model.build._numbering import Column, numbered_ids
from rsmdp.model.build._ordering import SortKeys, sort_outcomes

_COLUMNS = ("state", "action", "next_state", "probability", "reward", "terminated")
# NumPy widens indices to 64 bits. Given this many at a time, it needs little memory to do so.
_CHUNK = 1 << 18
# An id below this takes little memory even if it is wrong, so a later check can say more of it.
_HARMLESS_ID = 1 << 18


class OutcomeColumns(NamedTuple):
    """One entry for each outcome. ``terminated`` is empty if it was not given."""

    state: np.ndarray
    action: np.ndarray
    successor: np.ndarray
    probability: Floats
    reward: Floats
    terminated: Bools


def table_from_outcomes(
    columns: Sequence[Column],
    state_labels: Iterable[Label] | None,
    action_labels: Iterable[Label] | None,
    normalize: bool,
    further: dict[str, Column] | None = None,
) -> tuple[Table, Names, Bools]:
    """Validate the arguments of `MDP.from_outcomes` and copy them into a table.

    Also returns which states have outcomes of their own. The others are terminal: only
    terminating outcomes reach them, and each gets a stand-in that terminates and pays nothing.

    Each of the ``further`` columns is replaced by one in the order of the table.
    """
    further = further or {}
    outcomes, names = _read_outcomes(columns, state_labels, action_labels, further)

    counts = _count_by_state(outcomes.state, len(names.states))
    has_outcomes = counts > 0
    terminal = _terminal_states(outcomes, has_outcomes, names)
    if terminal.size:
        outcomes = _with_stand_ins(outcomes, terminal)
        counts[terminal] = 1

    # From here on each column is let go once it has served, which lowers the peak of memory.
    state, action, successor, probability, reward, terminated = outcomes
    del outcomes
    state_starts = pointers(counts)
    order = _sorted_order(state, state_starts, (action, successor, reward, probability, terminated))
    del state
    action = _take(action, order)
    state_ptr, row_action, row_ptr = _find_rows(action, state_starts)
    del action

    if not probability.all():
        is_possible = _take(probability != 0, order)
        row_ptr = pointers(np.add.reduceat(is_possible, row_ptr[:-1], dtype=np.int32))
        order = order[is_possible]
    successor = _take(successor, order)
    probability = _take(probability, order)
    table = Table(
        state_ptr=state_ptr,
        row_action=row_action,
        row_ptr=row_ptr,
        successor=successor,
        probability=probability,
        row_reward=np.zeros(len(row_action)),
        outcome_reward=_take(reward, order),
        terminated=_take(terminated, order) if terminated.size else terminated,
    )
    for name, column in further.items():
        further[name] = _take(np.pad(column, (0, len(terminal))), order)
    return finish(table, probability, names, normalize), names, has_outcomes


def _read_outcomes(
    columns: Sequence[Column],
    state_labels: Iterable[Label] | None,
    action_labels: Iterable[Label] | None,
    further: dict[str, Column],
) -> tuple[OutcomeColumns, Names]:
    """Return checked columns, with indices for states and actions, and the labels of those."""
    ids = numbered_ids(columns[0], columns[1], columns[2], state_labels, action_labels)
    outcomes = equal_columns((ids.state, ids.action, ids.next_state, *columns[3:]), further)
    # Each outcome mentions two states, so a larger id leaves a state with no action.
    most_states = 2 * len(outcomes.state)
    outcomes = outcomes._replace(
        state=_check_ids(outcomes.state, "state", most_states),
        action=_check_ids(outcomes.action, "action", MAX_ACTIONS),
        successor=_check_ids(outcomes.successor, "next_state", most_states),
    )

    last_state = int(outcomes.state.max())
    if outcomes.terminated.size:
        end_states = outcomes.successor[outcomes.terminated & (outcomes.probability != 0)]
        last_state = max(last_state, int(end_states.max(initial=0)))
    names = Names(
        _at_least_labels(ids.state_labels, last_state + 1, "state_labels"),
        _at_least_labels(ids.action_labels, int(outcomes.action.max()) + 1, "action_labels"),
    )
    _check_numbers(outcomes, names)
    return outcomes, names


def equal_columns(columns: Sequence[Column], further: dict[str, Column]) -> OutcomeColumns:
    """Return six columns of one length. A single number stands for a constant column.

    Each of the ``further`` columns is replaced by floats of that length.
    """
    given = dict(zip(_COLUMNS, columns, strict=True))
    if given["terminated"] is None:
        del given["terminated"]
    arrays = {name: real_array(name, column) for name, column in given.items()}
    for name, column in further.items():
        arrays[f"the {name}"] = real_array(name, column)

    length = _common_length(arrays)
    arrays = {name: np.broadcast_to(array, length) for name, array in arrays.items()}
    for name in further:
        further[name] = arrays[f"the {name}"].astype(float)
    return OutcomeColumns(
        state=arrays["state"],
        action=arrays["action"],
        successor=arrays["next_state"],
        probability=frozen(arrays["probability"], float),
        reward=frozen(arrays["reward"], float),
        terminated=_check_terminated(arrays.get("terminated", np.empty(0, bool))),
    )


def _common_length(arrays: dict[str, np.ndarray]) -> int:
    """Return the length that all the vectors share; 1 if there are only single numbers."""
    for name, array in arrays.items():
        if array.ndim > 1:
            raise ModelError(f"{name} has shape {array.shape}; expected one entry for each outcome")
    lengths = {name: len(array) for name, array in arrays.items() if array.ndim}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ModelError(f"every column needs the same length, one entry an outcome, but {found}")
    length = max(lengths.values(), default=1)
    if not 0 < length <= MAX_OUTCOMES // 2:
        raise ModelError(f"there are {length:,} outcomes; expected 1 to {MAX_OUTCOMES // 2:,}")
    return length


def _check_terminated(flags: np.ndarray) -> Bools:
    if flags.dtype != bool:
        is_valid = (flags == 0) | (flags == 1)
        if not is_valid.all():
            first = int(np.argmin(is_valid))
            raise ModelError(
                f"outcome {first}: terminated is {flags[first]}; expected True or False"
            )
    return frozen(flags, bool)


def _check_ids(column: np.ndarray, name: str, limit: int) -> Ints:
    """Return a column of whole numbers from 0 as 32-bit integers."""
    has_fraction = column.dtype.kind == "f" and (column != np.floor(column)).any()
    if has_fraction or column.min() < 0:
        first = int(np.argmax((column != np.floor(column)) | (column < 0)))
        raise ModelError(
            f"outcome {first}: {name} is {column[first]}, which is out of range; "
            "ids must be whole numbers from 0"
        )
    if column.max() >= max(limit, _HARMLESS_ID):
        first = int(np.argmax(column))
        if name == "action":
            reason = f"the limit is {limit:,} actions"
        else:
            reason = f"{len(column):,} outcomes cannot give that many states an action each"
        raise ModelError(
            f"outcome {first}: {name} {column[first]} is out of range: {reason}. Number them "
            "from 0 without gaps, and pass your own ids as labels"
        )
    return frozen(column, np.int32)


def _at_least_labels(labels: Iterable[Label] | None, needed: int, name: str) -> Labels:
    """Check the labels, which may name more states or actions than the outcomes mention."""
    if isinstance(labels, Sized) and not isinstance(labels, str):
        needed = max(needed, len(labels))
    return check_labels(labels, needed, name)


def _check_numbers(outcomes: OutcomeColumns, names: Names) -> None:
    """Refuse the first bad reward, or else the first bad probability."""
    first = first_bad_reward(outcomes.reward)
    if first is not None:
        raise _error(outcomes, first, names, bad_reward(outcomes.reward[first]))
    probability = outcomes.probability
    if not 0 <= probability.min() <= probability.max() < np.inf:
        first = int(np.argmin((probability >= 0) & (probability < np.inf)))
        raise _error(outcomes, first, names, bad_probability(probability[first]))


def _error(outcomes: OutcomeColumns, index: int, names: Names, cause: str) -> ModelError:
    pair = names.pair(outcomes.state[index], outcomes.action[index])
    return ModelError(f"outcome {index} ({pair}): {cause}")


def _count_by_state(state: Ints, n_states: int) -> Ints:
    counts = np.zeros(n_states, np.int64)
    for start in range(0, len(state), _CHUNK):
        np.add.at(counts, state[start : start + _CHUNK], 1)
    return counts


def _terminal_states(outcomes: OutcomeColumns, has_outcomes: Bools, names: Names) -> Ints:
    """Return the states with no outcomes. Terminating outcomes, and no others, must reach each."""
    n_states = len(has_outcomes)
    successor = outcomes.successor
    if has_outcomes.all() and successor.max() < n_states:
        return np.empty(0, np.int64)

    # The appended entry answers for every successor that is out of range.
    successor_has_outcomes = np.append(has_outcomes, False)[successor.clip(max=n_states)]
    is_dead_end = (outcomes.probability != 0) & ~successor_has_outcomes
    is_faulty = is_dead_end & ~outcomes.terminated if outcomes.terminated.size else is_dead_end
    if is_faulty.any():
        first = int(np.argmax(is_faulty))
        cause = _why_dead_end(int(successor[first]), has_outcomes, names)
        advice = "Give it outcomes, or mark the outcomes that reach it as terminated"
        raise _error(outcomes, first, names, f"the next {cause}. {advice}")

    is_mentioned = has_outcomes.copy()
    is_mentioned[successor[is_dead_end]] = True
    if not is_mentioned.all():
        raise ModelError(
            f"{names.state(int(np.argmin(is_mentioned)))} has no action; every state from 0 to "
            f"{n_states - 1} needs at least one outcome"
        )
    return np.flatnonzero(~has_outcomes)


def _why_dead_end(state: int, has_outcomes: Bools, names: Names) -> str:
    if state >= len(has_outcomes):
        return f"state {state} is out of range: states run from 0 to {len(has_outcomes) - 1}"
    others = [names.states[each] for each in np.flatnonzero(has_outcomes).tolist()]
    guess = did_you_mean(names.states[state], others)
    return f"{names.state(state)} has no action of its own{guess}"


def _with_stand_ins(outcomes: OutcomeColumns, terminal: Ints) -> OutcomeColumns:
    """Give each terminal state action 0, whose one outcome terminates and pays nothing."""

    def extended(column: np.ndarray, added: Ints | float) -> np.ndarray:
        joined = np.concatenate([column, np.broadcast_to(added, terminal.shape)])
        return frozen(joined, column.dtype)

    return OutcomeColumns(
        state=extended(outcomes.state, terminal),
        action=extended(outcomes.action, 0),
        successor=extended(outcomes.successor, terminal),
        probability=extended(outcomes.probability, 1.0),
        reward=extended(outcomes.reward, 0.0),
        terminated=extended(outcomes.terminated, True),
    )


def _sorted_order(state: Ints, state_starts: Ints, keys: SortKeys) -> Ints:
    """Return the order that sorts the outcomes by state, and within a state by the keys."""
    order = np.empty(len(state), np.int32)
    _counting_sort(state, state_starts[:-1].copy(), order)
    in_balanced_blocks(partial(_sort_within_states, state_starts, order, keys), state_starts)
    return order


def _find_rows(action: Ints, state_starts: Ints) -> tuple[Ints, Ints, Ints]:
    """Return ``state_ptr``, ``row_action`` and ``row_ptr``, given the sorted outcomes' actions."""
    opens_row = np.empty(len(action) + 1, bool)
    np.not_equal(action[1:], action[:-1], out=opens_row[1:-1])
    opens_row[state_starts] = True
    row_ptr = np.flatnonzero(opens_row)
    return np.searchsorted(row_ptr, state_starts), action[row_ptr[:-1]], row_ptr


def _take(array: np.ndarray, order: Ints) -> np.ndarray:
    """Return ``array[order]`` without widening the whole of ``order`` to 64 bits."""
    out = np.empty(len(order), array.dtype)
    take_into(frozen(array, array.dtype), order, out)
    return out


@kernel
def _counting_sort(state: Ints, next_free: Ints, order: Ints) -> None:
    for k in range(len(state)):
        order[next_free[state[k]]] = k
        next_free[state[k]] += 1


@kernel
def _sort_within_states(starts: Ints, order: Ints, keys: SortKeys, start: int, stop: int) -> None:
    for state in range(start, stop):
        sort_outcomes(order, starts[state], starts[state + 1], keys)
