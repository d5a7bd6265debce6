"""The total reward until termination: ``v = Tv``, with nothing after the end.

1. Sets of states where a policy can stay for ever at no reward become single states that may stop.
2. The long-run gain shows which values are unbounded: it is positive or negative exactly there.
3. The rest is a problem that ends, which `_bounds` encloses.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from rsmdp._types import Bools, Ints
from rsmdp.measures import RiskMeasure
from rsmdp.model._closing import with_sink
from rsmdp.model._graph import Graph
from rsmdp.model._mdp import as_mdp
from rsmdp.model._solutions import TotalSolution
from rsmdp.model._table import Table
from rsmdp.solvers._blocks import restrict
from rsmdp.solvers._exponential import ExponentialBellman
from rsmdp.solvers._options import Monitor, OutOfIterationsError, check_tol, deliver
from rsmdp.solvers._problem import aversion_of, solvable_measure
from rsmdp.solvers._transient import collapse
from rsmdp.solvers.average._setting import Accuracy, Setting, scattered
from rsmdp.solvers.average._solve import gains_by_parts
from rsmdp.solvers.total._bounds import Totals, enclose

# An aversion this near to the one at which a value becomes unbounded counts as having reached it.
_CRITICAL = 2.5e-13


def solve_total(
    model: Any,
    measure: RiskMeasure | None = None,
    *,
    tol: float = 1e-8,
    max_iterations: int | None = 1_000_000,
    strict: bool = True,
    progress: bool | None = None,
) -> TotalSolution:
    """Maximise the expectation or the entropic value of the reward until termination.

    Staying for ever where nothing is paid, as in a zero-reward absorbing state, counts as an end.
    An unbounded value is -inf or +inf, and a bound that cannot be proven is infinite. For these
    measures, nesting the risk step by step and measuring the whole return are the same.

    Args:
        model: An `MDP` or a Gymnasium environment.
        measure: `Expectation` (the default) or `Entropic`.
        tol: The gap allowed between the bounds, relative to the larger of ``|value|`` and
            ``min(1, largest |reward|)``.
        max_iterations: The most sweeps over all actions.
        strict: Raise `ConvergenceError` if the iteration does not finish, or a value does not
            exist because the sum of rewards oscillates for ever.
        progress: Show progress; by default, only on a terminal and for long solves.
    """
    mdp, measure, tol = as_mdp(model), solvable_measure(measure), check_tol(tol)
    if (aversion := aversion_of(measure)) is None:
        raise ValueError(
            f"solve_total takes Expectation or Entropic, not {measure!r}. "
            "solve_horizon and solve_discounted take other measures"
        )
    table, size = with_sink(mdp._table), mdp.n_states
    graph = Graph(table)
    label, inner = graph.end_components(_pays_nothing(table, aversion))
    quotient = collapse(table, label, inner)
    totals, advice = Totals.unknown(quotient.table), "Raise max_iterations or tol."
    with Monitor(max_iterations, progress) as monitor, suppress(OutOfIterationsError):
        nodes = ExponentialBellman(_without_free_waits(quotient.table), aversion)
        totals = _solve(nodes, monitor, tol)
        advice = (
            "The best policies take too long to end for float64 to prove more. "
            "Use a discount or a horizon, or raise tol."
        )
        if (undefined := np.isnan(totals.value[quotient.node[:size]])).any():
            totals.finished = False
            advice = (
                f"From {mdp._names.state(int(undefined.argmax()))} the process need not end, and "
                "its rewards have no sum: they oscillate, or endless gains and losses cancel. "
                "Use solve_average or a discount."
            )
    staying = scattered(table.n_states, table.row_state[inner], np.flatnonzero(inner), -1)
    rows, node = quotient.lift(totals.rows, graph, inner, staying), quotient.node[:size]
    solution = TotalSolution(
        value=totals.value[node],
        policy=table.row_action[rows[:size]].astype(np.int64),
        lower=totals.lower[node],
        upper=totals.upper[node],
        converged=totals.finished,
        iterations=monitor.count,
        measure=repr(measure),
        state_labels=mdp.state_labels,
        action_labels=mdp.action_labels,
    )
    return deliver(solution, strict, advice)


def _pays_nothing(table: Table, aversion: float) -> Bools:
    if aversion == 0:
        return np.add.reduceat(table.probability * table.rewards(), table.row_ptr[:-1]) == 0
    return ~np.logical_or.reduceat(table.rewards() != 0, table.row_ptr[:-1])


def _without_free_waits(table: Table) -> Table:
    """Drop the outcomes that stay put and pay nothing: they only prolong the wait."""
    lengths = np.diff(table.row_ptr)
    kept = (table.successor != np.repeat(table.row_state, lengths)) | (table.rewards() != 0)
    kept[-1] = True
    return table.conditioned_on(kept)


def _solve(bellman: ExponentialBellman, monitor: Monitor, tol: float) -> Totals:
    table, aversion = bellman.table, bellman.aversion
    sign, rows = _growth(table, aversion, monitor)
    totals = _bounded_part(bellman, monitor, tol, sign, rows)
    fragile = totals.lower if aversion > 0 else totals.upper
    if aversion == 0 or np.isfinite(fragile[sign == 0]).all():
        return totals
    # On the very edge of divergence the gain is zero too. Step over the edge to find those states.
    beyond, rows = _growth(table, aversion * (1 + _CRITICAL), monitor)
    if (beyond == sign).all():
        return totals
    edge = _bounded_part(bellman, monitor, tol, beyond, rows)
    if aversion > 0:
        edge.upper = totals.upper
    else:
        edge.lower, edge.rows = totals.lower, np.where(beyond > sign, edge.rows, totals.rows)
    edge.value = edge.value.clip(edge.lower, edge.upper)
    return edge


def _growth(table: Table, aversion: float, monitor: Monitor) -> tuple[Ints, Ints]:
    """Return the sign of each node's gain where that is proven, else 0, and a policy earning it."""
    least, most = table.reward_range
    accuracy = Accuracy(1e-15, table.largest_reward, most - least)
    setting = Setting(ExponentialBellman(table, aversion), -1, accuracy, monitor, "auto")
    gains = gains_by_parts(setting, np.zeros(table.n_states), table.state_ptr[:-1])
    low, high = gains.interval()
    sign, rows = (low > 0).astype(int) - (high < 0), gains.rows
    if aversion == 0:  # A chance too small to show in the gain still makes the sum unbounded.
        graph, winners = setting.graph, np.flatnonzero(sign > 0)
        safe = (graph.successor_range(sign)[0] >= 0) | (sign[table.row_state] > 0)
        lost = ~graph.prune(safe)
        source, via = graph.flood(winners, np.zeros(len(winners)), safe)
        rows = np.where(via >= 0, via, rows)
        sign[lost & (graph.least_reachable(-1.0 * (sign > 0)) == 0)] = -1
        sign[source >= 0] = 1
    return sign, rows


def _bounded_part(
    bellman: ExponentialBellman, monitor: Monitor, tol: float, sign: Ints, rows: Ints
) -> Totals:
    graph, totals = Graph(bellman.table), Totals.unknown(bellman.table)
    totals.rows = rows.copy()
    for bound in (totals.value, totals.lower, totals.upper):
        bound[sign != 0] = np.inf * sign[sign != 0]
    ending, alive = _ending(graph, sign, bellman.aversion)
    part = restrict(bellman, -1, np.where(ending, 0, -1), alive)
    found = enclose(part.bellman, monitor, tol, bellman.table.largest_reward)
    totals.value[part.states], totals.rows[part.states] = found.value, part.rows[found.rows]
    totals.lower[part.states], totals.upper[part.states] = found.lower, found.upper
    # Rows left out because they may never end could be worth anything.
    doubtful = ((sign == 0) & ~ending) | ((sign > 0) & (bellman.aversion == 0))
    if doubtful.any():
        totals.upper[ending & (graph.least_reachable(-1.0 * doubtful) < 0)] = np.inf
    totals.finished = found.finished
    return totals


def _ending(graph: Graph, sign: Ints, aversion: float) -> tuple[Bools, Bools]:
    """Return the nodes of gain zero from which a policy can end, and the rows that it may use."""
    table, ending = graph.table, sign == 0
    while True:
        least, most = graph.successor_range(
            np.where(ending, 0, np.where(sign > 0, aversion > 0, 0) * 2 - 1)
        )
        alive = ending[table.row_state] & ((most if aversion < 0 else least) == 0)
        reached = graph.flood(np.array([table.n_states - 1]), np.zeros(1), alive)[0] >= 0
        if (reached == ending).all():
            return ending, alive
        ending = reached
