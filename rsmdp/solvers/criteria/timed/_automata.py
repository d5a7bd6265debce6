"""The long run of a Markov automaton: a model with rates, some of whose rows take no time.

Uniformise the other rows. A tick then stands for a fixed time, and an instant row for none, so what
is left is a model with durations.
"""

from dataclasses import replace

import numpy as np

from rsmdp._core import Floats, Graph, ModelError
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
from rsmdp.solvers.criteria.timed._gains import TimedGains
from rsmdp.solvers.criteria.timed._model import instant_rows_of
from rsmdp.solvers.criteria.timed._uniformisation import power_of_two, slowest_clocks, uniformised
from rsmdp.solvers.criteria.total import solve_total
from rsmdp.solvers.operators import aversion_of

# The number of steps only limits a slope, so two digits of it are enough.
_COUNTING_TOL = 0.01


def gains_per_tick(
    model: TimedMDP, measure: RiskMeasure, clock: float, tolerance: Tolerance, options: Options
) -> TimedGains:
    """Enclose the gains for each tick of the ``clock``, a power of 2 that suits every row."""
    aversion = aversion_of(measure) or 0.0
    most_steps = most_steps_to_a_tick(model, aversion)
    clocks = _clocks_of_rows(model, aversion, clock)
    ticks = uniformised(model, aversion, clocks)

    row_durations = np.where(instant_rows_of(model), 0.0, clock / clocks)
    durations = np.repeat(row_durations, np.diff(table_of(ticks).row_ptr))
    return gains_by_charges(
        with_durations(ticks, durations), measure, tolerance, options, most_steps
    )


def _clocks_of_rows(model: TimedMDP, aversion: float, fastest: float) -> Floats:
    """Without risk a slow row may take several ticks in one step, which mixes faster."""
    slowest = slowest_clocks(model, aversion)
    if aversion:
        return np.full(len(slowest), fastest)
    return np.where(slowest > 0, power_of_two(slowest), fastest)


def most_steps_to_a_tick(model: TimedMDP, aversion: float) -> float:
    """Bound how many steps pass on average until one has taken time, counting restarts.

    Under risk that must hold however the probabilities are tilted, so no instant row may repeat.
    """
    instant = instant_rows_of(model)
    if not instant.any():
        return 1.0
    check_time_passes(model, instant, restarts=True)
    table = until_time_passes(model, instant, restarts=True)

    goes_on = ~np.logical_and.reduceat(table.terminated, table.row_ptr[:-1])
    graph = Graph(table)
    on_cycle = goes_on & (graph.count_inside(graph.strong_components(goes_on)) > 0)
    if not on_cycle.any():
        return np.count_nonzero(graph.has_row(goes_on)) + 1.0
    if aversion:
        place = names_of(model).row(table, int(on_cycle.argmax()))
        raise ModelError(
            f"{place}: this is on a cycle that takes no time. Chance is sure to leave it, which is "
            "enough for the mean and for solve_total, but not for the long run under risk. Give "
            "one of its actions rates"
        )

    size = table.n_states
    counting = replace(table, row_reward=np.ones(table.n_rows))
    names = Names(range(size), names_of(model).actions)
    steps = assemble_model(counting, names, np.full(size, 1 / size))
    return float(solve_total(steps, tol=_COUNTING_TOL, strict=False, progress=False).upper.max())
