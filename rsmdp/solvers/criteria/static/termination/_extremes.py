"""The best and the worst return that any path from a node has."""

import numpy as np

from rsmdp._core import Floats, Ints, Table, lean_kernel, ordered_components
from rsmdp.solvers.criteria.static.termination._end_components import CANCELLED

# The most outcomes to visit.
_MOST_WORK = 10**9


def extreme_returns(table: Table, end: int, sign: int) -> Floats | None:
    """Return each node's best return for the ``sign`` 1, and its worst for -1.

    A path stops at the nodes from ``end`` on. Returns None if the returns do not settle.
    """
    order, _ = ordered_components(table.outcome_ptr, table.successor)
    rewards = sign * table.outcome_reward
    lengths = np.where(np.arange(table.n_states) < end, -np.inf, 0.0)
    for _ in range(min(table.n_states, 1 + _MOST_WORK // table.n_outcomes)):
        if not _lengthen(
            table.outcome_ptr, table.successor, rewards, order, lengths, CANCELLED / 4
        ):
            return sign * lengths
    return None


@lean_kernel
def _lengthen(
    outcome_ptr: Ints, successor: Ints, rewards: Floats, nodes: Ints, lengths: Floats, margin: float
) -> bool:
    """Make one pass of Bellman and Ford. Return whether a length grew by the share ``margin``."""
    has_grown = False
    for node in nodes:
        for k in range(outcome_ptr[node], outcome_ptr[node + 1]):
            length = rewards[k] + lengths[successor[k]]
            if length - margin * (abs(length) + abs(rewards[k])) > lengths[node]:
                lengths[node] = length
                has_grown = True
    return has_grown
