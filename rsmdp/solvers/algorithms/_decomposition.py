"""A table's strongly connected components, in the order in which they can be solved."""

from typing import NamedTuple, cast

import numpy as np

from rsmdp._core import (
    Arrays,
    Bools,
    Ints,
    Table,
    frozen,
    gather,
    gather_ranges,
    lean_kernel,
    ordered_components,
    owners,
    scattered,
)

# A component of more states is solved up to three times faster once they lie side by side.
_CACHED_STATES = 20_000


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
        return scattered(len(self.order) + 1, self.order, owners(self.ptr), -1)

    def in_order(self) -> tuple[Arrays, Ints, Ints] | None:
        """Renumber the states by ``order``, if a component is too large for the processor's cache.

        Also returns the new number of each state, and the original of each new row.
        """
        if len(self.order) < _CACHED_STATES or np.diff(self.ptr).max() < _CACHED_STATES:
            return None
        state_ptr, row_ptr, successor, probability, row_reward, outcome_reward = self.arrays
        size = len(self.order)
        place = scattered(size + 1, self.order, np.arange(size, dtype=np.int32), size)
        state_ptr, rows = gather_ranges(state_ptr, self.order)
        row_ptr, (after, *numbers) = gather(row_ptr, rows, successor, probability, outcome_reward)
        whole = (frozen(each, np.int32) for each in (state_ptr, row_ptr, place.take(after)))
        real = (frozen(each, float) for each in (numbers[0], row_reward.take(rows), numbers[1]))
        return cast(Arrays, (*whole, *real)), place[:-1], rows


def decompose(table: Table, by_mean: bool, may_rest: bool = True) -> Components:
    """Find the components. ``by_mean`` counts a row as free if its mean reward is 0.

    If the process ``may_rest``, staying put for free is the same as ending.
    """
    successor, free = np.empty(table.n_outcomes, np.int32), np.empty(table.n_rows, bool)
    _redirect(table.arrays, table.terminated, by_mean, may_rest, successor, free)
    arrays = (*table.arrays[:2], frozen(successor, np.int32), *table.arrays[3:])
    return Components(table, arrays, *ordered_components(table.outcome_ptr, arrays[2]), free)


@lean_kernel
def _redirect(
    table: Arrays, terminated: Bools, by_mean: bool, may_rest: bool, out: Ints, free: Bools
) -> None:
    state_ptr, row_ptr, successor, probability, row_reward, outcome_reward = table
    end = len(state_ptr) - 1
    for state in range(end):
        for row in range(np.uint32(state_ptr[state]), np.uint32(state_ptr[state + 1])):
            outcomes = range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1]))
            paid, stays = 0.0, may_rest
            for k in outcomes:
                out[k] = end if terminated.size and terminated[k] else successor[k]
                reward = row_reward[row] + (outcome_reward[k] if outcome_reward.size else 0.0)
                paid, stays = (
                    paid + (probability[k] * reward if by_mean else abs(reward)),
                    stays & (out[k] == state),
                )
            free[row] = paid == 0
            if stays and paid == 0:
                for k in outcomes:
                    out[k] = end
