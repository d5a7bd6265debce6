"""The chance of reaching a label, as a cost.

It is the expected total of a cost that is 1 on the first visit. If there can be no second visit,
entering the label pays. Otherwise the states must remember the first, and each gets a twin: the
same state after a visit.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from rsmdp._core import Bools, Floats, Ints, ModelError
from rsmdp._labels import parts_of, unused_name
from rsmdp.io.checkers._explicit import Explicit, Rewards

# Each label that is remembered doubles the model. This many branches take some 5 GB to lay out.
_MOST_BRANCHES = 1 << 26


def needs_memory(explicit: Explicit, holds: Bools, in_target: Bools, start: Floats) -> bool:
    """Whether the label ``holds`` at the start, or can be left and reached again."""
    if start[holds].any():
        return True
    source = _sources(explicit)
    is_taken = ~in_target[source] & (explicit.probability != 0)
    source = source[is_taken]
    successor = explicit.successor[is_taken]
    exits = np.unique(successor[holds[source] & ~holds[successor]])
    if not len(exits):
        return False
    from scipy.sparse.csgraph import dijkstra

    # SciPy's searches take only 32-bit indices in its older releases.
    edges = source.astype(np.int32), successor.astype(np.int32)
    graph = sparse.csr_array((np.ones(len(source)), edges), (len(holds), len(holds)))
    distance = dijkstra(graph, indices=exits, unweighted=True, min_only=True)
    return bool(np.isfinite(distance[holds]).any())


def cost_of_entering(explicit: Explicit, holds: Bools) -> Rewards:
    """Return the cost that is 1 for each branch from outside these states into them."""
    enters = holds[explicit.successor] & ~holds[_sources(explicit)]
    return Rewards(branch=enters.astype(float))


def remembering(explicit: Explicit, holds: Bools, name: str) -> Explicit:
    """Return the model with twins, in which the reward structure ``name`` pays for a first visit.

    The twins follow the original states, in the same order.
    """
    n_states = explicit.n_states
    n_branches = len(explicit.successor)
    if 2 * n_branches > _MOST_BRANCHES:
        raise ModelError(
            f"the states must remember a visit to the label {name!r} to give its chance, and that "
            f"takes more than {_MOST_BRANCHES:,} transitions. Make the label absorbing in the "
            "source model, or add it to target="
        )
    # Only a start can be in the label without having entered it. Its first step pays.
    visits = holds[explicit.successor] | holds[_sources(explicit)]
    successor = explicit.successor.astype(np.int64)
    rewards = {key: partial(_read_for_twins_too, read) for key, read in explicit.rewards.items()}
    rewards[name] = partial(Rewards, branch=np.append(visits, np.zeros(n_branches)))
    variables, valuations = _with_flag(explicit, f"reached {name}")
    return replace(
        explicit,
        state_ptr=_pointers_twice(explicit.state_ptr),
        choice_ptr=_pointers_twice(explicit.choice_ptr),
        successor=np.append(successor + n_states * visits, successor + n_states),
        probability=np.tile(explicit.probability, 2),
        lower=_twice(explicit.lower),
        rate=_twice(explicit.rate),
        markovian=_twice(explicit.markovian),
        action=_twice(explicit.action),
        labels={key: np.append(each, each + n_states) for key, each in explicit.labels.items()},
        rewards=rewards,
        variables=variables,
        valuations=valuations,
    )


def for_twins_too(rewards: Rewards) -> Rewards:
    """Return the same rewards for the model that `remembering` makes."""
    return Rewards(*map(_twice, rewards))


def _sources(explicit: Explicit) -> Ints:
    return np.repeat(np.arange(explicit.n_states), np.diff(explicit.branch_ptr))


def _twice(column: np.ndarray | None) -> np.ndarray | None:
    return None if column is None else np.tile(column, 2)


def _pointers_twice(ptr: Ints) -> Ints:
    return np.append(ptr, ptr[1:] + ptr[-1])


def _read_for_twins_too(read: Callable[[], Rewards]) -> Rewards:
    return for_twins_too(read())


def _with_flag(explicit: Explicit, name: str) -> tuple[list[str], list[Hashable]]:
    """Return the variables and the valuations, with one more that is true in the twins."""
    variables = list(explicit.variables) or ["state"]
    valuations = explicit.valuations or range(explicit.n_states)
    flagged: list[Hashable] = [
        (*parts_of(label), is_twin) for is_twin in (False, True) for label in valuations
    ]
    return [*variables, unused_name(name, variables, "has ")], flagged
