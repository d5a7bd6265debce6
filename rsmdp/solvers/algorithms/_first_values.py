"""A first guess at the values of a problem that ends, spread backwards from its exits.

Sweeps from zero learn of an exit one step a sweep. Here each state is valued once, in breadth-first
order from the exits, by the mean over those of its successors that have a value already.
"""

import numpy as np

from rsmdp._core import Arrays, Bools, Floats, Graph, Ints, Table, inlined_kernel, lean_kernel


def values_from_exits(table: Table, w: Floats, exits: Ints, rate: float = 0.0) -> Floats | None:
    """Keep ``w`` at the ``exits``, and guess ``Tw = w + rate · w``. None if a state is shut in."""
    w = w.copy()
    queue = np.empty(table.n_states, np.int32)
    queue[: len(exits)] = exits
    is_known = np.zeros(table.n_states, bool)
    is_known[exits] = True
    into_ptr, into = Graph(table).reverse
    search = into_ptr, into, table.row_state, queue
    _spread(table.arrays, search, len(exits), is_known, is_known.copy(), float(rate), w)
    return w if is_known.all() else None


@lean_kernel
def _spread(
    table: Arrays,
    search: tuple[Ints, Ints, Ints, Ints],
    n_exits: int,
    is_known: Bools,
    is_queued: Bools,
    rate: float,
    w: Floats,
) -> None:
    into_ptr, into, row_state, queue = search
    head, tail = 0, n_exits
    while head < tail:
        state = queue[head]
        head += 1
        if not is_known[state]:
            w[state] = _best_guess(table, state, is_known, rate, w)
            is_known[state] = True

        for k in range(np.uint32(into_ptr[state]), np.uint32(into_ptr[state + 1])):
            before = np.uint32(row_state[np.uint32(into[k])])
            if not is_queued[before]:
                is_queued[before] = True
                queue[tail] = before
                tail += 1


@inlined_kernel
def _best_guess(table: Arrays, state: int, is_known: Bools, rate: float, w: Floats) -> float:
    """Value the state as if each successor without a value were the state itself."""
    state_ptr, row_ptr, successor, probability, row_reward, outcome_reward = table
    best = -np.inf
    for row in range(np.uint32(state_ptr[state]), np.uint32(state_ptr[state + 1])):
        total = row_reward[row]
        known = 0.0
        for k in range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])):
            after = np.uint32(successor[k])
            chance = probability[k] if is_known[after] else 0.0
            known += chance
            total += chance * w[after]
            if outcome_reward.size:
                total += probability[k] * outcome_reward[k]
        if known > 0:
            best = max(best, total / (known + rate))
    return best
