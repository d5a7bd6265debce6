"""The long run of a Markov automaton: a model with rates, some of whose rows take no time.

Uniformise the other rows. A tick then stands for a fixed time, and an instant row for none, so what
is left is a model with durations.
"""

from dataclasses import replace

import numpy as np

from rsmdp._core import Floats, Ints, ModelError, Table, kernel, ordered_components, pointers
from rsmdp._labels import Names
from rsmdp.measures import Expectation, RiskMeasure
from rsmdp.model import (
    TimedMDP,
    assemble_model,
    check_time_passes,
    names_of,
    table_of,
    until_time_passes,
    with_durations,
)
from rsmdp.solutions import TotalSolution
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._nested import Options
from rsmdp.solvers.criteria.timed._durations import ChargedOutcomes, gains_by_charges
from rsmdp.solvers.criteria.timed._estimate import Estimate
from rsmdp.solvers.criteria.timed._gains import TimedGains
from rsmdp.solvers.criteria.timed._model import instant_rows_of
from rsmdp.solvers.criteria.timed._roots import GainBounds
from rsmdp.solvers.criteria.timed._uniformisation import power_of_two, slowest_clocks, uniformised
from rsmdp.solvers.criteria.total import solve_total
from rsmdp.solvers.operators import aversion_of

# The totals until time passes only limit a search, so two digits of them are enough.
_ROUGH_TOL = 0.01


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
    problem = ChargedOutcomes(
        timed, measure, options, most_steps, first_charge=estimate.gain / clock
    )
    if most_steps < np.inf:
        return gains_by_charges(problem, tolerance)
    return gains_by_charges(problem, tolerance, _crude_bounds(model, measure, table_of(ticks)))


def most_steps_to_a_tick(model: TimedMDP, aversion: float) -> float:
    """Bound how many steps pass on average until one has taken time, counting restarts.

    Under risk that must hold however the probabilities are tilted, so a cycle makes it infinite.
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
        return np.inf
    counting = replace(table, row_reward=np.ones(table.n_rows), outcome_reward=np.empty(0))
    return float(_rough_totals(model, counting, Expectation()).upper.max())


def _crude_bounds(model: TimedMDP, measure: RiskMeasure, ticks: Table) -> GainBounds:
    """Bound the gains per tick by what can be earned from one tick to the next.

    Take as the bias each state's best total until time passes. No instant row improves on that, and
    a tick's residual is at most its reward and the span of those totals.
    """
    table = until_time_passes(model, instant_rows_of(model), restarts=True)
    totals = _rough_totals(model, table, measure)
    sizes = np.maximum(-totals.lower, totals.upper)
    unbounded = ~np.isfinite(sizes[: model.n_states])
    if unbounded.any():
        raise ModelError(
            f"{names_of(model).state(int(unbounded.argmax()))} leads to a cycle that takes no "
            f"time, and under {measure!r} the rewards of going round it add up to no finite "
            "value. Bring the aversion closer to 0, or give one of the cycle's actions rates"
        )

    # Twice as much leaves room for a solve to improve on it, and so to give a policy.
    most = 2 * (2 * sizes.max() + ticks.largest_reward)
    policy = table.row_action[table.state_ptr[: model.n_states]].astype(np.int64)
    return GainBounds(np.full(model.n_states, -most), np.full(model.n_states, most), policy)


def _rough_totals(model: TimedMDP, table: Table, measure: RiskMeasure) -> TotalSolution:
    """Solve a table of `until_time_passes`, which may have one more state for the restart."""
    size = table.n_states
    names = Names(range(size), names_of(model).actions)
    mdp = assemble_model(table, names, np.full(size, 1 / size))
    return solve_total(mdp, measure, tol=_ROUGH_TOL, strict=False, progress=False)


@kernel
def _longest_paths(order: Ints, edge_ptr: Ints, successor: Ints, steps: Floats) -> None:
    """Count the states on each state's longest path. With a cycle ahead it stays infinite."""
    for state in order:
        longest = 0.0
        for k in range(edge_ptr[state], edge_ptr[state + 1]):
            longest = max(longest, steps[successor[k]])
        steps[state] = longest + 1
