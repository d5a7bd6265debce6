"""Build a table from a vectorised function of states, actions and noise.

`MDP.from_dynamics` takes these steps.

1. `read_dynamics` checks the arguments. States and actions become grids (`_variables.py`), and
   each noise variable a finite list of values (`_noise.py`).
2. `seems_to_share` tries a few states, to see if their rows repeat each other (`_sharing.py`).
3. `_check_fits` refuses a model that would not fit in memory (`_size.py`).
4. `evaluate_states` calls the function on a chunk of states and actions at a time, for every
   combination of the noise, and merges equal outcomes (`_evaluation.py`).
5. A `GrowingTable` collects the chunks (`_growing_table.py`); or, if rows repeat, a `SharingTable`.

On a cluster, each worker takes the last two steps for its own states, through `build_states`.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from rsmdp._core import Floats, Table, progress_bar
from rsmdp.model.build._dynamics import Dynamics, evaluated_in_a_state
from rsmdp.model.build._evaluation import Chunk, evaluate_states
from rsmdp.model.build._growing_table import GrowingTable
from rsmdp.model.build._noise import Cuts, cuts_of, is_cut
from rsmdp.model.build._sharing import SharingTable, is_worth_sharing, seems_to_share
from rsmdp.model.build._size import (
    BYTES_OF_A_REWARD,
    BYTES_OF_A_ROW,
    BYTES_OF_AN_OUTCOME,
    Size,
    extrapolated,
    sample_of,
)

# This many outcomes take about twenty seconds to evaluate. A model with more is not built in the
# mere hope that sharing will make it fit.
_MOST_EVALUATED_IN_HOPE = 5 * 10**8


class Built(NamedTuple):
    """A table, where its noise was cut if anywhere, and its further costs."""

    table: Table
    cuts: Cuts | None
    costs: dict[str, Floats]


def table_from_dynamics(dynamics: Dynamics, progress: bool | None) -> Built:
    """Build all the states."""
    n_states = dynamics.states.size
    shares = seems_to_share(dynamics)
    if not shares or n_states * evaluated_in_a_state(dynamics) > _MOST_EVALUATED_IN_HOPE:
        _check_fits(dynamics)

    with progress_bar("building", n_states, 0, progress, "states", delay=1.0) as bar:

        def chunks() -> Iterator[Chunk]:
            for chunk in evaluate_states(dynamics, range(n_states)):
                yield chunk
                bar.update(int(chunk.state[-1]) - bar.n)

        if shares:
            return _collect_shared(dynamics, chunks())
        return collect(dynamics, chunks(), range(n_states))


def build_states(dynamics: Dynamics, start: int, stop: int) -> Built:
    """Build the states from ``start`` to ``stop``, with the outcomes of each row apart."""
    states = range(start, stop)
    return collect(dynamics, evaluate_states(dynamics, states), states)


def collect(dynamics: Dynamics, chunks: Iterable[Chunk], states: range) -> Built:
    """Return the plain table of the chunks, which hold the rows of ``states``."""
    growing = GrowingTable(states.start, states.stop, has_cuts=is_cut(dynamics.noise))
    for chunk in chunks:
        growing.add(chunk)
    cuts = cuts_of(dynamics.noise, growing.cut_shares())
    return Built(growing.table(dynamics.names), cuts, growing.costs())


def _collect_shared(dynamics: Dynamics, chunks: Iterable[Chunk]) -> Built:
    sharing = SharingTable(dynamics.states.size)
    for chunk in chunks:
        sharing.add(chunk)
    table = sharing.table(dynamics.names)
    cuts = cuts_of(dynamics.noise, sharing.cut_shares())
    if is_worth_sharing(table):
        return Built(table, cuts, {})

    if cuts is not None:
        cuts = cuts._replace(shares=table.spell_out(cuts.shares))
    return Built(table.spelled_out(), cuts, {})


def _check_fits(dynamics: Dynamics) -> None:
    """Refuse a model that is too large for one process, going by a sample of its states."""
    n_states = dynamics.states.size
    most = n_states * evaluated_in_a_state(dynamics)
    if Size(most, most * (BYTES_OF_A_ROW + BYTES_OF_AN_OUTCOME + BYTES_OF_A_REWARD)).fits():
        return
    sample = evaluate_states(dynamics, sample_of(n_states))
    extrapolated(map(size_of, sample), n_states).require_room(
        "outcomes",
        "If a sure decision is followed by chance, MDP.from_stages stores far less. Otherwise "
        "spread it over a Dask cluster with MDP.from_dynamics(..., client=client)",
    )


def size_of(chunk: Chunk) -> Size:
    """Return the number of a chunk's outcomes, and the bytes that it takes in a table."""
    n_amounts = len(chunk.costs)
    if chunk.row_rewards() is None:
        n_amounts += 1
    count = len(chunk.successor)
    bytes_each = BYTES_OF_AN_OUTCOME + n_amounts * BYTES_OF_A_REWARD
    return Size(count, count * bytes_each + len(chunk.counts) * BYTES_OF_A_ROW)
