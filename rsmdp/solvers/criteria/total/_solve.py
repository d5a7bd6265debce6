"""The total reward until termination: ``v = Tv``, with nothing after the end.

1. Sets of states where a policy can stay for ever at no reward become single states that may stop.
2. The long-run gain shows which values are unbounded: it is positive or negative exactly there.
3. The rest is a problem that ends, which `_bounds` encloses.

See Bertsekas and Tsitsiklis, *An analysis of stochastic shortest path problems*, 1991, and under
risk Denardo and Rothblum, *Optimal stopping, exponential utility, and linear programming*, 1979.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from rsmdp._core import Bools, Graph, Ints, Table, scattered
from rsmdp.measures import MeasureLike
from rsmdp.model import MDP, ModelLike, as_mdp, with_sink
from rsmdp.solutions import Bounded, TotalSolution
from rsmdp.solvers.algorithms import Monitor, OutOfIterationsError
from rsmdp.solvers.criteria._convergence import MORE_SWEEPS, Tolerance, deliver, largest_in_reach
from rsmdp.solvers.criteria._criterion import Criterion
from rsmdp.solvers.criteria._start import shared_fields, start_bounds
from rsmdp.solvers.criteria._transient import collapse
from rsmdp.solvers.criteria.average import Accuracy, GainProblem, gains_by_parts
from rsmdp.solvers.criteria.total._bounds import Totals, enclose
from rsmdp.solvers.operators import (
    EntropicOperator,
    aversion_of,
    restrict_to_components,
    solvable_measure,
)

# An aversion this near to the one at which a value becomes unbounded counts as having reached it.
_CRITICAL = 2.5e-13


def solve_total(
    model: ModelLike,
    measure: MeasureLike = None,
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
    mdp, measure = as_mdp(model), solvable_measure(measure)
    if (aversion := aversion_of(measure)) is None:
        raise ValueError(
            f"solve_total takes Expectation or Entropic, not {measure!r}. "
            "solve_horizon and solve_discounted take other measures"
        )
    table, size, tolerance = with_sink(mdp._table), mdp.n_states, Tolerance.of(tol, mdp._table)
    graph = Graph(table)
    label, inner = graph.end_components(_pays_nothing(table, aversion))
    quotient = collapse(table, label, inner)
    totals, advice = Totals.unknown(quotient.table), MORE_SWEEPS
    with Monitor(max_iterations, progress) as monitor, suppress(OutOfIterationsError):
        nodes = EntropicOperator(_without_free_waits(quotient.table), aversion)
        totals = _solve(nodes, monitor, tolerance)
        advice = (
            "The best policies take too long to end for float64 to prove more. "
            "Use a discount or a horizon, or raise tol."
        )
        if (undefined := np.isnan(totals.value[quotient.node[:size]])).any():
            totals.provable = True
            advice = (
                f"From {mdp._names.state(int(undefined.argmax()))} the process need not end, and "
                "its rewards have no sum: they oscillate, or endless gains and losses cancel. "
                "Use solve_average or a discount."
            )
    staying = scattered(table.n_states, table.row_state[inner], np.flatnonzero(inner), -1)
    rows, node = quotient.lift(totals.rows, graph, inner, staying), quotient.node[:size]
    found = Bounded(totals.value[node], totals.lower[node], totals.upper[node])

    def has_converged(found: Bounded) -> bool:
        scale = lambda: largest_in_reach(table.follow(rows))[:size]  # noqa: E731
        return tolerance.has_converged(found, advice != MORE_SWEEPS, scale)

    solution = TotalSolution(
        **found._asdict(),
        policy=table.row_action[rows[:size]].astype(np.int64),
        converged=has_converged(found),
        iterations=monitor.count,
        **shared_fields(mdp, measure, start_bounds(mdp, measure, found)),
    )
    if not totals.provable:  # No effort would close those bounds, so they are no cause to raise.
        lower = np.where(np.isinf(found.value), found.value, found.lower)
        upper = np.where(np.isinf(found.value) | np.isinf(found.upper), found.value, found.upper)
        strict = strict and not has_converged(Bounded(found.value, lower, upper))
    return deliver(solution, strict, advice)


@dataclass(frozen=True)
class Total(Criterion):
    name, solver, solution_type = "total", solve_total, TotalSolution
    title = "total reward"
    risk_in_words = ", nested step by step (here the same as of the whole return)"

    def describe(self, mdp: MDP) -> str:
        return "total reward until termination"


def _pays_nothing(table: Table, aversion: float) -> Bools:
    if aversion == 0:
        return np.add.reduceat(table.probability * table.rewards(), table.row_ptr[:-1]) == 0
    return ~np.logical_or.reduceat(table.rewards() != 0, table.row_ptr[:-1])


def _without_free_waits(table: Table) -> Table:
    """Drop the outcomes that stay put and pay nothing: they only prolong the wait."""
    kept = (table.successor != table.sources()) | (table.rewards() != 0)
    kept[-1] = True
    return table.conditioned_on(kept)


def _solve(operator: EntropicOperator, monitor: Monitor, tolerance: Tolerance) -> Totals:
    table, aversion = operator.table, operator.aversion
    sign, rows = _growth(table, aversion, monitor)
    totals = _bounded_part(operator, monitor, tolerance, sign, rows)
    fragile = totals.lower if aversion > 0 else totals.upper
    if aversion == 0 or np.isfinite(fragile[sign == 0]).all():
        return totals
    # On the very edge of divergence the gain is zero too. Step over the edge to find those states.
    beyond, rows = _growth(table, aversion * (1 + _CRITICAL), monitor)
    if (beyond == sign).all():
        return totals
    edge = _bounded_part(operator, monitor, tolerance, beyond, rows)
    if aversion > 0:
        edge.upper = totals.upper
    else:
        edge.lower, edge.rows = totals.lower, np.where(beyond > sign, edge.rows, totals.rows)
    edge.value, edge.provable = edge.value.clip(edge.lower, edge.upper), False
    return edge


def _growth(table: Table, aversion: float, monitor: Monitor) -> tuple[Ints, Ints]:
    """Return the sign of each node's gain where that is proven, else 0, and a policy earning it."""
    problem = GainProblem(EntropicOperator(table, aversion), -1, Accuracy.of(1e-15, table), monitor)
    gains = gains_by_parts(problem, np.zeros(table.n_states), table.state_ptr[:-1])
    low, high = gains.interval()
    sign, rows = (low > 0).astype(int) - (high < 0), gains.rows
    if aversion == 0:  # A chance too small to show in the gain still makes the sum unbounded.
        graph, winners = problem.graph, np.flatnonzero(sign > 0)
        safe = (graph.successor_range(sign)[0] >= 0) | (sign[table.row_state] > 0)
        lost = ~graph.prune(safe)
        source, via = graph.backward_search(winners, np.zeros(len(winners)), safe)
        rows = np.where(via >= 0, via, rows)
        sign[lost & ~graph.reaches(sign > 0)] = -1
        sign[source >= 0] = 1
    return sign, rows


def _bounded_part(
    operator: EntropicOperator, monitor: Monitor, tolerance: Tolerance, sign: Ints, rows: Ints
) -> Totals:
    graph, totals = Graph(operator.table), Totals.unknown(operator.table)
    totals.rows = rows.copy()
    for bound in (totals.value, totals.lower, totals.upper):
        bound[sign != 0] = np.inf * sign[sign != 0]
    ending, alive = _ending(graph, sign, operator.aversion)
    part = restrict_to_components(operator, -1, np.where(ending, 0, -1), alive)
    found = enclose(part.operator, monitor, tolerance)
    totals.value[part.states], totals.rows[part.states] = found.value, part.rows[found.rows]
    totals.lower[part.states], totals.upper[part.states] = found.lower, found.upper
    # Rows left out because they may never end could be worth anything.
    doubtful = ((sign == 0) & ~ending) | ((sign > 0) & (operator.aversion == 0))
    if doubtful.any():
        totals.upper[ending & graph.reaches(doubtful)] = np.inf
    totals.provable = found.provable and not doubtful.any()
    return totals


def _ending(graph: Graph, sign: Ints, aversion: float) -> tuple[Bools, Bools]:
    """Return the nodes of gain zero from which a policy can end, and the rows that it may use."""
    table, ending = graph.table, sign == 0
    while True:
        least, most = graph.successor_range(
            np.where(ending, 0, np.where(sign > 0, aversion > 0, 0) * 2 - 1)
        )
        alive = ending[table.row_state] & ((most if aversion < 0 else least) == 0)
        reached = graph.backward_search(np.array([table.n_states - 1]), np.zeros(1), alive)[0] >= 0
        if (reached == ending).all():
            return ending, alive
        ending = reached
