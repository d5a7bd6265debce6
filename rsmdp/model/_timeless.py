"""The part of a Markov automaton in which no time passes: its instant rows.

A cycle of them is harmless if chance is sure to leave it. But if a policy can stay in one for ever,
time stands still, and nothing is defined per unit of time. Such a model is called *Zeno*.
"""

from dataclasses import replace

import numpy as np

from rsmdp._core import Bools, Graph, ModelError, Table, internals
from rsmdp._labels import some
from rsmdp.model._closing import restarting
from rsmdp.model._internals import HasModelInternals

# A message lists five labels. A sixth tells it that there are more.
_STATES_LISTED = 6


def until_time_passes(model: HasModelInternals, instant: Bools, restarts: bool) -> Table:
    """Return the table in which each row that takes time terminates.

    If the process ``restarts``, termination leads back to the start, which takes no time.
    """
    record = internals(model)
    table = record.table
    if restarts:
        table, _ = restarting(table, record.initial, shared=True)
    takes_time = np.zeros(table.n_rows, bool)
    takes_time[: len(instant)] = ~instant
    ends = table.terminations() | np.repeat(takes_time, np.diff(table.row_ptr))
    return replace(table, terminated=ends)


def check_time_passes(model: HasModelInternals, instant: Bools, restarts: bool = False) -> None:
    """Refuse a model in which a policy can take ``instant`` rows for ever, perhaps by restarts."""
    if not instant.any():
        return
    table = until_time_passes(model, instant, restarts)
    graph = Graph(table)
    goes_on = ~np.logical_or.reduceat(table.terminated, table.row_ptr[:-1])
    if not graph.prune(goes_on).any():
        return

    component, stays = graph.end_components(goes_on)
    row = int(stays.argmax())
    names = internals(model).names
    members = np.flatnonzero(component[: len(names.states)] == component[table.row_state[row]])
    through = some([names.states[state] for state in members[:_STATES_LISTED].tolist()])
    if restarts:
        through += " and a restart"
    raise ModelError(
        f"{names.row(table, row)}: this is on a cycle that takes no time, through {through}, and "
        "a policy could stay on it for ever. Give one of its actions rates, or a chance to leave"
    )
