"""A table's strongly connected components, in the order in which they can be solved."""

from typing import NamedTuple

import numpy as np

from rsmdp._core import (
    Arrays,
    Bools,
    Ints,
    Table,
    frozen,
    gather,
    gather_ranges,
    inlined_kernel,
    lean_kernel,
    ordered_components,
    owners,
    scattered,
)

# A component of more states is solved up to three times faster once they lie side by side.
_CACHED_STATES = 20_000


class Renumbered(NamedTuple):
    """A table's arrays in a new order, each state's new number, and each new row's old one."""

    arrays: Arrays
    new_state: Ints
    old_row: Ints


class Components(NamedTuple):
    """A table's components, each of which leads only to earlier ones.

    Attributes:
        arrays: The table, with one more state for the end. It may have no rows.
        order: Component ``i`` holds the states ``order[ptr[i]:ptr[i + 1]]``.
        free: The rows that pay nothing.
    """

    table: Table
    arrays: Arrays
    order: Ints
    ptr: Ints
    free: Bools

    def labels(self) -> Ints:
        """Return the component of each state, and -1 for the end."""
        return scattered(len(self.order) + 1, self.order, owners(self.ptr), -1)

    def renumbered(self) -> Renumbered | None:
        """Renumber the states by ``order``, if a component is too large for the CPU's cache."""
        size = len(self.order)
        if size < _CACHED_STATES or np.diff(self.ptr).max() < _CACHED_STATES:
            return None

        state_ptr, row_ptr, successor, probability, row_reward, outcome_reward = self.arrays
        new_state = scattered(size + 1, self.order, np.arange(size, dtype=np.int32), size)
        state_ptr, old_row = gather_ranges(state_ptr, self.order)
        row_ptr, (successor, probability, outcome_reward) = gather(
            row_ptr, old_row, successor, probability, outcome_reward
        )
        arrays = (
            frozen(state_ptr, np.int32),
            frozen(row_ptr, np.int32),
            frozen(new_state.take(successor), np.int32),
            frozen(probability, float),
            frozen(row_reward.take(old_row), float),
            frozen(outcome_reward, float),
        )
        return Renumbered(arrays, new_state[:-1], old_row)


def decompose(table: Table, by_mean: bool, may_rest: bool = True) -> Components:
    """Find the components. ``by_mean`` counts a row as free if its mean reward is 0.

    If the process ``may_rest``, staying put for free is the same as ending, and so is entering
    states from which nothing is ever paid.
    """
    successor = np.empty(table.n_outcomes, np.int32)
    free = np.empty(table.n_rows, bool)
    _redirect_to_end(table.arrays, table.terminated, by_mean, may_rest, successor, free)
    order, ptr = ordered_components(table.outcome_ptr, successor)
    if may_rest and len(ptr) <= table.n_states and free.any():
        new_ptr = np.zeros(table.n_states + 1, np.int32)
        idle = np.ones(table.n_states + 1, bool)
        pointers = table.state_ptr, table.outcome_ptr
        ptr = new_ptr[: _end_idle_states(pointers, free, order, ptr, successor, idle, new_ptr) + 1]
    successor = frozen(successor, np.int32)

    state_ptr, row_ptr, _, probability, row_reward, outcome_reward = table.arrays
    arrays = state_ptr, row_ptr, successor, probability, row_reward, outcome_reward
    return Components(table, arrays, order, ptr, free)


@lean_kernel
def _end_idle_states(
    pointers: tuple[Ints, Ints],
    free: Bools,
    order: Ints,
    ptr: Ints,
    successor: Ints,
    idle: Bools,
    new_ptr: Ints,
) -> int:
    """Lead the states that can reach no reward to the end, each as a component of its own.

    ``idle`` starts out true. Returns the new number of components.
    """
    _, outcome_ptr = pointers
    end = len(order)
    count = 0
    for component in range(len(ptr) - 1):
        states = order[ptr[component] : ptr[component + 1]]
        if not _is_idle(pointers, free, states, successor, idle):
            for state in states:
                idle[state] = False
            count += 1
            new_ptr[count] = ptr[component + 1]
            continue

        for state in states:
            for k in range(outcome_ptr[state], outcome_ptr[state + 1]):
                successor[k] = end
            count += 1
            new_ptr[count] = new_ptr[count - 1] + 1
    return count


@inlined_kernel
def _is_idle(
    pointers: tuple[Ints, Ints], free: Bools, states: Ints, successor: Ints, idle: Bools
) -> bool:
    state_ptr, outcome_ptr = pointers
    for state in states:
        for k in range(np.uint32(outcome_ptr[state]), np.uint32(outcome_ptr[state + 1])):
            if not idle[np.uint32(successor[k])]:
                return False
        for row in range(np.uint32(state_ptr[state]), np.uint32(state_ptr[state + 1])):
            if not free[row]:
                return False
    return True


@lean_kernel
def _redirect_to_end(
    table: Arrays, terminated: Bools, by_mean: bool, may_rest: bool, out: Ints, free: Bools
) -> None:
    """Write the successors, with the end for terminating and for resting; and the free rows."""
    state_ptr, row_ptr, successor, probability, row_reward, outcome_reward = table
    end = len(state_ptr) - 1
    for state in range(end):
        for row in range(np.uint32(state_ptr[state]), np.uint32(state_ptr[state + 1])):
            outcomes = range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1]))
            paid = 0.0
            stays = may_rest
            for k in outcomes:
                out[k] = end if terminated.size and terminated[k] else successor[k]
                reward = row_reward[row] + (outcome_reward[k] if outcome_reward.size else 0.0)
                paid += probability[k] * reward if by_mean else abs(reward)
                stays &= out[k] == state

            free[row] = paid == 0
            if stays and paid == 0:
                for k in outcomes:
                    out[k] = end
