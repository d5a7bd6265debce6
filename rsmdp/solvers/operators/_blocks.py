"""Independent pieces of a model, laid out as consecutive blocks of states and solved together."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from rsmdp._core import (
    EPS,
    Arrays,
    Bools,
    Floats,
    Graph,
    Ints,
    Table,
    gather_ranges,
    in_balanced_blocks,
    kernel,
    pointers,
)
from rsmdp.solvers.operators._entropic import EntropicOperator

# A leak term beyond this counts as infinite; sums of such terms still do not overflow.
LARGEST_LEAK = 1e200

Entry = TypeVar("Entry", bound=np.generic)
Real = TypeVar("Real", np.float64, np.float32)


@dataclass(frozen=True)
class Blocks:
    """Block ``i`` holds states ``ptr[i]:ptr[i + 1]``.

    ``restart`` is the state that takes no time, or -1. It is the last of its block.
    """

    ptr: Ints
    restart: int = -1

    @classmethod
    def whole(cls, table: Table, restart: int = -1) -> "Blocks":
        return cls(np.array([0, table.n_states]), restart)

    def __len__(self) -> int:
        return len(self.ptr) - 1

    @cached_property
    def last(self) -> Ints:
        return self.ptr[1:] - 1

    @cached_property
    def sizes(self) -> Ints:
        return self.ptr[1:] - self.ptr[:-1]

    def least(self, values: NDArray[Real]) -> NDArray[Real]:
        return np.minimum.reduceat(values, self.ptr[:-1])

    def greatest(self, values: NDArray[Real]) -> NDArray[Real]:
        return np.maximum.reduceat(values, self.ptr[:-1])

    def span(self, values: NDArray[Real]) -> NDArray[Real]:
        return self.greatest(values) - self.least(values)

    def middle(self, values: NDArray[Real]) -> NDArray[Real]:
        return (self.greatest(values) + self.least(values)) / 2

    def spread(self, values: NDArray[Entry]) -> NDArray[Entry]:
        """Turn one value a block into something that broadcasts over the states."""
        return values if len(values) == 1 else np.repeat(values, self.sizes)

    def each(self, values: NDArray[Entry]) -> NDArray[Entry]:
        """Turn one value a block into one a state."""
        return np.repeat(values, self.sizes)

    def durations(self) -> Floats:
        """Return the time that a step from each state takes."""
        result = np.ones(self.ptr[-1])
        if self.restart >= 0:
            result[self.restart] = 0
        return result


class Subproblem(NamedTuple):
    """Blocks cut out of a table, the original of each state and row, and each row's leak term."""

    operator: EntropicOperator
    blocks: Blocks
    states: Ints
    rows: Ints
    leak: Floats


def restrict_to_components(
    whole: EntropicOperator,
    restart: int,
    label: Ints,
    alive: Bools,
    leak_limit: float = LARGEST_LEAK,
) -> Subproblem:
    """Cut out the states of each label from 0 up as one block, with their ``alive`` rows.

    Each of those rows must have an outcome inside its block. Its other outcomes *leak*: they drop
    out of the entropic sum, as if they were infinitely good (averse) or bad (seeking). That is the
    same as conditioning on the rest and adding ``-ln(their mass) / a`` to the reward, so the part
    is an ordinary model. ``leak_limit`` caps that term.
    """
    table = whole.table
    inside = np.flatnonzero(label >= 0)
    if len(inside) == table.n_states and not label.any() and alive.all():
        rows: Ints = np.arange(table.n_rows)
        return Subproblem(whole, Blocks.whole(table, restart), inside, rows, np.zeros(len(rows)))
    states = inside[np.argsort(label[inside], kind="stable")]
    place = np.full(table.n_states, -1, np.int32)
    place[states] = np.arange(len(states))
    ptr, every = gather_ranges(table.state_ptr, states)
    state_ptr = pointers(alive[every])[ptr]
    rows = every[alive[every]]
    row_ptr = pointers(Graph(table).count_inside(label)[rows])

    size = int(row_ptr[-1])
    successor = np.empty(size, np.int32)
    probability = np.empty(size)
    outcome_reward = np.empty(size if table.outcome_reward.size else 0)
    leak = np.zeros(len(rows))
    maps = (table.row_state, label.astype(np.int32), place, rows)
    out = (row_ptr, successor, probability, outcome_reward, leak)
    in_balanced_blocks(partial(_copy_inside, table.arrays, maps, out), row_ptr)

    reward = table.row_reward[rows]
    error = None if whole.row_error is None else whole.row_error[rows]
    if leak.any():
        with np.errstate(over="ignore"):
            leak = (leak / whole.aversion).clip(-leak_limit, leak_limit)
        lengths = np.diff(table.row_ptr)[rows]
        reward = reward + leak
        leak_error = EPS * ((4 * lengths + 16) * np.abs(leak) + np.abs(reward))
        error = leak_error if error is None else leak_error + error

    piece = Table(
        state_ptr, table.row_action[rows], row_ptr, successor, probability, reward, outcome_reward
    )
    new_restart = int(place[restart]) if restart >= 0 else -1
    blocks = Blocks(pointers(np.bincount(label[inside])), new_restart)
    return Subproblem(EntropicOperator(piece, whole.aversion, error), blocks, states, rows, leak)


@kernel
def _copy_inside(
    table: Arrays,
    maps: tuple[Ints, ...],
    out: tuple[Ints, Ints, Floats, Floats, Floats],
    start: int,
    stop: int,
) -> None:
    """Copy the outcomes that stay inside their block, and write −ln of their mass."""
    _, row_ptr, successor, probability, _, reward = table
    row_state, label, place, rows = maps
    new_ptr, new_successor, new_probability, new_reward, leak = out
    for i in range(start, stop):
        row = rows[i]
        own = label[row_state[row]]
        at = np.uint32(new_ptr[i])
        kept = lost = 0.0
        for k in range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])):
            after = np.uint32(successor[k])
            if label[after] != own:
                lost += probability[k]
                continue
            new_successor[at] = place[after]
            new_probability[at] = probability[k]
            if reward.size:
                new_reward[at] = reward[k]
            kept += probability[k]
            at = np.uint32(at + 1)
        if lost > 0:
            leak[i] = np.log1p(lost / kept) if kept > 1e-300 else np.log(lost) - np.log(kept)
            for j in range(new_ptr[i], new_ptr[i + 1]):
                new_probability[j] /= kept
