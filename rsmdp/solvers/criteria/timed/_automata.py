"""The long run of a Markov automaton: a model with rates, some of whose rows take no time.

Uniformise the other rows. A tick then stands for a fixed time, and an instant row for none, so what
is left is a model with durations.
"""

from dataclasses import replace

import numpy as np

from rsmdp._core import Floats, Ints, ModelError, Table, kernel, ordered_components, pointers
from rsmdp._labels import Names
from rsmdp.measures import RiskMeasure
from rsmdp.model import (
    TimedMDP,
    assemble_model,
    check_time_passes,
    names_of,
    table_of,
    until_time_passes,
    with_durations,
)
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._nested import Options
from rsmdp.solvers.criteria.timed._durations import gains_by_charges
from rsmdp.solvers.criteria.timed._estimate import Estimate
from rsmdp.solvers.criteria.timed._gains import TimedGains
from rsmdp.solvers.criteria.timed._model import instant_rows_of
from rsmdp.solvers.criteria.timed._uniformisation import power_of_two, slowest_clocks, uniformised
from rsmdp.solvers.criteria.total import solve_total
from rsmdp.solvers.operators import aversion_of

# The number of steps only limits a slope, so two digits of it are enough.
_COUNTING_TOL = 0.01


def gains_per_tick(
    model: TimedMDP,
    measure: RiskMeasure,
    clock: float,
    tolerance: Tolerance,
    options: Options,
    most_steps: float,
    estimate: Estimate,
) -> TimedGains:
    """Enclose the gains for each tick of the ``clock``, a power of 2 that suits every row."""
    aversion = aversion_of(measure) or 0.0
    clocks = np.full(table_of(model).n_rows, clock)
    if not aversion and estimate.bias is None:
        # Without risk a slow row may take several ticks in one step, which mixes faster.
        slowest = slowest_clocks(model, aversion)
        clocks = np.where(slowest > 0, power_of_two(slowest), clock)
    ticks = uniformised(model, aversion, clocks)

    row_durations = np.where(instant_rows_of(model), 0.0, clock / clocks)
    durations = np.repeat(row_durations, np.diff(table_of(ticks).row_ptr))
    timed = with_durations(ticks, durations)
    return gains_by_charges(timed, measure, tolerance, options, most_steps, estimate.gain / clock)


def most_steps_to_a_tick(model: TimedMDP, aversion: float) -> float:
    """Bound how many steps pass on average until one has taken time, counting restarts.

    Under risk that must hold however the probabilities are tilted, so no instant row may repeat.
    """
    instant = instant_rows_of(model)
    if not instant.any():
        return 1.0
    table = until_time_passes(model, instant, restarts=True)
    goes_on = ~table.terminated
    edge_ptr = pointers(goes_on)[table.outcome_ptr]
    successor = table.successor[goes_on]
    order, _ = ordered_components(edge_ptr, successor)
    steps = np.full(table.n_states, np.inf)
    _longest_paths(order, edge_ptr, successor, steps)
    if np.isfinite(steps).all():
        return float(steps.max())

    check_time_passes(model, instant, restarts=True)
    if aversion:
        on_cycle = order[np.isinf(steps[order]) & (order < model.n_states)][0]
        raise ModelError(
            f"{names_of(model).state(int(on_cycle))} is on a cycle that takes no time. Chance is "
            "sure to leave it, which is enough for the mean and for solve_total, but not for the "
            "long run under risk. Give one of its actions rates"
        )
    return _most_expected_steps(model, table)


def _most_expected_steps(model: TimedMDP, table: Table) -> float:
    """Bound the mean number of steps until ``table`` terminates, from any state by any policy."""
    size = table.n_states
    counting = replace(table, row_reward=np.ones(table.n_rows))
    names = Names(range(size), names_of(model).actions)
    steps = assemble_model(counting, names, np.full(size, 1 / size))
    return float(solve_total(steps, tol=_COUNTING_TOL, strict=False, progress=False).upper.max())


@kernel
def _longest_paths(order: Ints, edge_ptr: Ints, successor: Ints, steps: Floats) -> None:
    """Count the states on each state's longest path. With a cycle ahead it stays infinite."""
    for state in order:
        longest = 0.0
        for k in range(edge_ptr[state], edge_ptr[state + 1]):
            longest = max(longest, steps[successor[k]])
        steps[state] = longest + 1
