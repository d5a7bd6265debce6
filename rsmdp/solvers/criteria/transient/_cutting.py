"""Cut one component out of a table, as a problem of its own."""

from typing import NamedTuple

import numpy as np

from rsmdp._core import Arrays, Floats, Ints, Table, gather_ranges, lean_kernel


class CutOut(NamedTuple):
    """The component's states, then one absorbing state for each exit, and last the end.

    Attributes:
        states: The original of each of its states.
        n_inside: How many of them are the component's.
        first_rows: The first original row of each of those.
    """

    table: Table
    states: Ints
    n_inside: int
    first_rows: Ints

    def original_rows(self, rows: Ints) -> Ints:
        """Turn a policy of the cut table into the original rows of the component's states."""
        choice = rows - self.table.state_ptr[:-1]
        return self.first_rows + choice[: self.n_inside]


def cut_out(arrays: Arrays, component: Ints) -> CutOut:
    """Keep the states in their own order, in which neighbours usually lie close in memory."""
    old_state_ptr, old_row_ptr, _, _, old_row_reward, old_outcome_reward = arrays
    end = len(old_state_ptr) - 1
    inside = np.sort(component)
    state_ptr, rows = gather_ranges(old_state_ptr, inside)
    counts = old_row_ptr[old_state_ptr[inside + 1]] - old_row_ptr[old_state_ptr[inside]]
    n_outcomes = int(counts.sum())
    most_exits = min(n_outcomes, end - len(inside)) + 1

    place = np.full(end + 1, -1, np.int32)
    place[inside] = np.arange(len(inside))
    room = n_outcomes + most_exits
    out = _Copy(
        states=np.append(inside, np.empty(most_exits, np.int32)).astype(np.int32),
        row_ptr=np.zeros(len(rows) + most_exits + 1, np.int32),
        successor=np.empty(room, np.int32),
        probability=np.empty(room),
        outcome_reward=np.empty(room if old_outcome_reward.size else 0),
    )
    size = _copy(arrays, rows, len(inside), place, out)

    n_exits = size - len(inside)
    n_rows = len(rows) + n_exits
    used = n_outcomes + n_exits
    table = Table(
        state_ptr=np.append(state_ptr, len(rows) + 1 + np.arange(n_exits)),
        row_action=np.zeros(n_rows, np.int32),
        row_ptr=out.row_ptr[: n_rows + 1],
        successor=out.successor[:used],
        probability=out.probability[:used],
        row_reward=np.append(old_row_reward[rows], np.zeros(n_exits)),
        outcome_reward=out.outcome_reward[:used],
    )
    return CutOut(table, out.states[:size], len(inside), old_state_ptr[inside])


class _Copy(NamedTuple):
    states: Ints
    row_ptr: Ints
    successor: Ints
    probability: Floats
    outcome_reward: Floats


@lean_kernel
def _copy(arrays: Arrays, rows: Ints, n_inside: int, place: Ints, out: _Copy) -> int:
    """Copy the rows, number the exits as they turn up, and give each a row. Count the states."""
    _, row_ptr, successor, probability, _, outcome_reward = arrays
    end = len(place) - 1
    size = n_inside
    count = 0
    for i, row in enumerate(rows):
        for k in range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])):
            after = np.uint32(successor[k])
            if place[after] < 0 and after != end:
                place[after] = size
                out.states[size] = after
                size += 1
            out.successor[np.uint32(count)] = place[after]
            out.probability[np.uint32(count)] = probability[k]
            if outcome_reward.size:
                out.outcome_reward[np.uint32(count)] = outcome_reward[k]
            count += 1
        out.row_ptr[i + 1] = count

    out.states[size] = end
    for k in range(count):
        if out.successor[k] < 0:
            out.successor[k] = size
    for state in range(n_inside, size + 1):
        out.successor[count] = state
        out.probability[count] = 1.0
        if outcome_reward.size:
            out.outcome_reward[count] = 0.0
        count += 1
        out.row_ptr[len(rows) + state - n_inside + 1] = count
    return size + 1
