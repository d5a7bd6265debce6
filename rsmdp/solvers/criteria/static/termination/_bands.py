"""A plan's last rule as a table of *bands*: the ranges of reward so far between a state's switches.

A band has one row. An outcome may lead to any band that its range then overlaps, and a further node
chooses among those. So whatever the plan does, some policy of this table does too.
"""

from dataclasses import replace

import numpy as np

from rsmdp._core import Floats, Ints, Table, gather_ranges, internals, pointers
from rsmdp.policies import StaticPolicy


def banded_table(
    table: Table, plan: StaticPolicy, states: Ints, low: Floats, high: Floats
) -> tuple[Table, Ints]:
    """Return the table, and a node for each of the states with its range of reward so far."""
    time = len(plan.actions) - 1
    n_earlier = np.searchsorted(plan.switch_cell, time * table.n_states)
    switch_state = plan.switch_cell[n_earlier:] - time * table.n_states

    def band_of(state: Ints, so_far: Floats) -> Ints:
        return state + internals(plan).switches_passed(time, state, so_far) - n_earlier

    first_switches = np.searchsorted(switch_state, np.arange(table.n_states))
    state = np.insert(switch_state, first_switches, np.arange(table.n_states))
    bottom = np.insert(plan.switch_level[n_earlier:], first_switches, -np.inf)
    top = np.append(bottom[1:], -np.inf)
    top[top == -np.inf] = np.inf
    rows = table.find_rows(state, internals(plan).choose(time, state, bottom))
    # A band whose action is not available is never visited, and may take any.
    row_ptr, outcomes = gather_ranges(
        table.row_ptr, np.where(rows < 0, table.state_ptr[state], rows)
    )

    rewards = table.rewards()[outcomes]
    lengths = np.diff(row_ptr)
    successors = np.append(table.successor[outcomes], states)
    least = np.append(np.repeat(bottom, lengths) + rewards, low)
    most = np.append(np.nextafter(np.repeat(top, lengths) + rewards, -np.inf), high)
    first = band_of(successors, least)
    stop = np.maximum(band_of(successors, most), first) + 1
    ranges, chooser = np.unique(np.column_stack([first, stop]), axis=0, return_inverse=True)
    nodes = len(state) + chooser.ravel()
    choice_ptr, bands = gather_ranges(ranges.ravel(), np.arange(0, ranges.size, 2))

    n_rows = len(state) + len(bands)
    banded = Table(
        state_ptr=np.append(np.arange(len(state)), len(state) + choice_ptr),
        row_action=np.zeros(n_rows, int),
        row_ptr=pointers(np.append(lengths, np.ones(len(bands), int))),
        successor=np.append(nodes[: len(outcomes)], bands),
        probability=np.append(table.probability[outcomes], np.ones(len(bands))),
        row_reward=np.zeros(n_rows),
        outcome_reward=np.append(rewards, np.zeros(len(bands))),
    )
    terminated = np.append(table.terminations()[outcomes], np.zeros(len(bands), bool))
    return replace(banded, terminated=terminated), nodes[len(outcomes) :]
