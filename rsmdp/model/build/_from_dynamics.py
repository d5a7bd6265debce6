"""Build a table from a vectorised function of states, actions and noise.

`MDP.from_dynamics` takes these steps.

1. `read_dynamics` checks the arguments. States and actions become grids (`_variables.py`), and
   each noise variable a finite list of values (`_noise.py`).
2. `check_fits` refuses a model that would not fit in memory.
3. `evaluate_states` calls the function on a chunk of states and actions at a time, for every
   combination of the noise, and merges equal outcomes (`_evaluation.py`).
4. A `GrowingTable` collects the chunks (`_growing_table.py`).

On a cluster, each worker takes the last two steps for its own states, through `build_states`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rsmdp._core import MAX_OUTCOMES, Floats, ModelError, Table, local_memory, progress_bar
from rsmdp.model.build._dynamics import Dynamics, evaluated_in_a_state
from rsmdp.model.build._evaluation import evaluate_states
from rsmdp.model.build._growing_table import GrowingTable
from rsmdp.model.build._noise import Cuts, describe_cuts

# An outcome holds a successor and a probability, and a reward unless its row has only one.
_BYTES_WITHOUT_REWARD = 12
_BYTES_WITH_REWARD = 20
# The size of a model is estimated from this many of its states, which costs next to nothing.
_SAMPLED_STATES = 24


class Built(NamedTuple):
    """A table, where its noise was cut if anywhere, and its further costs."""

    table: Table
    cuts: Cuts | None
    costs: dict[str, Floats]


def table_from_dynamics(dynamics: Dynamics, progress: bool | None) -> Built:
    """Build all the states."""
    n_states = dynamics.states.size
    with progress_bar("building", n_states, 0, progress, "states", delay=1.0) as bar:

        def show(states_done: int) -> None:
            bar.update(states_done - bar.n)

        return build_states(dynamics, 0, n_states, show)


def build_states(
    dynamics: Dynamics, start: int, stop: int, report: Callable[[int], None] | None = None
) -> Built:
    """Build the states from ``start`` to ``stop``, and ``report`` how many are done."""
    cuts_in_words = describe_cuts(dynamics.noise)
    growing = GrowingTable(start, stop, has_cuts=bool(cuts_in_words))
    for chunk in evaluate_states(dynamics, start, stop):
        growing.add(chunk)
        if report is not None:
            report(int(chunk.state[-1]) - start)

    costs = growing.costs()
    cuts = Cuts(cuts_in_words, growing.cut_shares()) if cuts_in_words else None
    return Built(growing.table(dynamics.names), cuts, costs)


def check_fits(dynamics: Dynamics) -> None:
    """Refuse a model that is too large for one process, going by a sample of its states."""
    memory = local_memory()
    most_outcomes = dynamics.states.size * evaluated_in_a_state(dynamics)
    if most_outcomes <= min(memory / _BYTES_WITH_REWARD, MAX_OUTCOMES):
        return

    outcomes, needed = _estimate_size(dynamics)
    if needed > memory:
        limit = f"this machine has {memory / 1e9:,.1f} GB"
    elif outcomes > MAX_OUTCOMES:
        limit = f"one process holds {MAX_OUTCOMES:,}"
    else:
        return
    raise ModelError(
        f"the model would have about {outcomes:.2g} outcomes and take {needed / 1e9:,.1f} GB, "
        f"but {limit}. Spread it over a Dask cluster with MDP.from_dynamics(..., client=client)"
    )


def _estimate_size(dynamics: Dynamics) -> tuple[float, float]:
    """Return about how many outcomes the model has, and how many bytes they take."""
    n_states = dynamics.states.size
    sample = np.random.default_rng(0).integers(n_states, size=_SAMPLED_STATES)
    outcomes = 0
    n_bytes = 0
    for state in sample.tolist():
        for chunk in evaluate_states(dynamics, state, state + 1):
            rewards_vary = chunk.row_rewards() is None
            bytes_each = _BYTES_WITH_REWARD if rewards_vary else _BYTES_WITHOUT_REWARD
            outcomes += len(chunk.successor)
            n_bytes += len(chunk.successor) * bytes_each
    return outcomes * n_states / _SAMPLED_STATES, n_bytes * n_states / _SAMPLED_STATES
