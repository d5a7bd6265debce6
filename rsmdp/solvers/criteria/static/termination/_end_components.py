"""What staying for ever is worth, in each set of states where a policy can stay.

That depends on the best mean reward a step, the *gain*, that can be had inside the set.

* Above 0, the sum of rewards goes to +inf. Below 0 it goes to -inf.
* At 0, the rewards of every cycle may cancel. Moving about in such a *free* set changes nothing
  but an offset that the state determines. Where every reward is 0, staying is an end: a *rest*.
* Otherwise at 0 the sum is a fair random walk, which passes every level and has no limit.
"""

from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Floats, Graph, Ints, Table, scattered
from rsmdp.solvers.criteria.average import solve_average
from rsmdp.solvers.criteria.static.termination._tables import any_in_rows, model_of, rows_reaching

#: Sums of rewards that cancel to this share of their terms count as zero.
CANCELLED = 1e-13
# The accuracy of the gains; and the share of the rewards by which a row may miss a gain of 0.
_GAIN_TOL = 1e-12
_TIGHT = 1e-9


class EndComponents(NamedTuple):
    """One entry for each state, but for ``is_inner``. A label or a row is -1 where there is none.

    Attributes:
        gaining_row: The row with which the sum goes to +inf.
        free_label: The free set.
        is_inner: For each row, whether it moves about in a free set.
        offset: What is paid on any way from the state to the first one of its free set.
        resting_label: The set in which it can rest.
        resting_row: The row with which it does.
        is_fair_walk: Whether the state lies in a fair random walk.
    """

    gaining_row: Ints
    free_label: Ints
    is_inner: Bools
    offset: Floats
    resting_label: Ints
    resting_row: Ints
    is_fair_walk: Bools


def classify_end_components(graph: Graph, alive: Bools) -> EndComponents:
    """Describe the end components of the ``alive`` rows."""
    table = graph.table
    rewards = table.rewards()
    label, stays = graph.end_components(alive)
    gains = stays & any_in_rows(table, rewards > 0)
    loses = stays & any_in_rows(table, rewards < 0)
    has_gains = _in_sets_of(label, graph.has_row(gains))
    has_losses = _in_sets_of(label, graph.has_row(loses))

    gaining_row = _rows_of_pure_gain(graph, stays, gains & ~has_losses[table.row_state])
    pays_nothing = stays & ~gains & ~loses
    breaks_even = pays_nothing.copy()
    is_mixed = has_gains & has_losses
    if is_mixed.any():
        rows = np.flatnonzero(stays & is_mixed[table.row_state])
        mixed_row, is_tight = _by_long_run(table, np.where(is_mixed, label, -1), rows)
        gaining_row[is_mixed] = mixed_row
        breaks_even[rows[is_tight]] = True
    breaks_even &= gaining_row[table.row_state] < 0

    resting_label, rests = _end_components(graph, breaks_even & pays_nothing)
    free_label, is_inner = resting_label, rests
    if is_mixed.any():
        free_label, is_inner = _end_components(graph, breaks_even)
    offset, is_inconsistent = _offsets(table, free_label, is_inner)
    return EndComponents(
        gaining_row=gaining_row,
        free_label=free_label,
        is_inner=is_inner,
        offset=offset,
        resting_label=resting_label,
        resting_row=scattered(table.n_states, table.row_state[rests], np.flatnonzero(rests), -1),
        is_fair_walk=_in_sets_of(free_label, is_inconsistent),
    )


def _end_components(graph: Graph, alive: Bools) -> tuple[Ints, Bools]:
    if not alive.any():
        return np.full(graph.table.n_states, -1), alive
    return graph.end_components(alive)


def _in_sets_of(label: Ints, marked: Bools) -> Bools:
    """Mark the states that share their label with a marked state."""
    return np.isin(label, label[marked & (label >= 0)])


def _rows_of_pure_gain(graph: Graph, stays: Bools, gains: Bools) -> Ints:
    """In a set with no losses, it is enough to keep coming back to a row that may gain."""
    table = graph.table
    if not gains.any():
        return np.full(table.n_states, -1)
    rows = rows_reaching(graph, graph.has_row(gains), stays)
    rows[table.row_state[gains]] = np.flatnonzero(gains)
    return rows


def _by_long_run(table: Table, label: Ints, rows: Ints) -> tuple[Ints, Bools]:
    """Return the gaining row of each labelled state, and which ``rows`` keep a gain of 0."""
    inside = table.until_leaving(label, rows)
    # Each set gets rewards of size 1, so that its gain is as accurate as the others'.
    row_label = label[table.row_state[rows]]
    sizes = np.zeros(label.max() + 1)
    np.maximum.at(sizes, row_label, inside.largest_in_rows())
    means = inside.mean_rewards() / sizes[row_label]
    scaled = Table(
        inside.state_ptr,
        inside.row_action,
        inside.row_ptr,
        inside.successor,
        inside.probability,
        means,
    )
    best = solve_average(model_of(scaled), tol=_GAIN_TOL, strict=False, progress=False)
    is_gaining = best.lower > _GAIN_TOL
    gaining_row = np.where(is_gaining, rows[inside.state_ptr[:-1] + best.policy], -1)

    own_bias = best.bias[inside.row_state]
    advantage = means + inside.mean(best.bias) - own_bias
    return gaining_row, advantage >= -_TIGHT * (1 + np.abs(own_bias))


def _offsets(table: Table, label: Ints, is_inner: Bools) -> tuple[Floats, Bools]:
    """Return the offsets, and mark the states that have an inner outcome that contradicts them."""
    inner = np.repeat(is_inner, np.diff(table.row_ptr))
    rewards = table.rewards()[inner]
    if not rewards.any():
        return np.zeros(table.n_states), np.zeros(table.n_states, bool)

    source = table.sources()[inner]
    successor = table.successor[inner]
    offset = np.where(label < 0, 0.0, np.nan)
    _, first_states = np.unique(label, return_index=True)
    offset[first_states] = 0.0
    while np.isnan(offset).any():
        is_new = np.isnan(offset[source]) & ~np.isnan(offset[successor])
        offset[source[is_new]] = rewards[is_new] + offset[successor[is_new]]

    miss = np.abs(rewards + offset[successor] - offset[source])
    size = np.abs(rewards) + np.abs(offset[successor]) + np.abs(offset[source])
    is_inconsistent = np.zeros(table.n_states, bool)
    is_inconsistent[source[miss > CANCELLED * size]] = True
    return offset, is_inconsistent
