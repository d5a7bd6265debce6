"""Total rewards on any model, infinite ones included.

1. Sets of states where a policy can stay for ever at no reward become single states that may stop.
2. The long-run gain shows which values are unbounded: it is positive or negative exactly there.
3. The rest is a problem that ends, which `_bounds` encloses.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rsmdp._core import Bools, Graph, Ints, Table, scattered
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.average import Accuracy, GainProblem, Gains, gains_by_parts
from rsmdp.solvers.criteria.total._bounds import enclose
from rsmdp.solvers.criteria.total._record import Totals
from rsmdp.solvers.criteria.transient import CRITICAL, collapse
from rsmdp.solvers.operators import EntropicOperator, restrict_to_components

# A gain is wanted to this relative accuracy, down to this share of the rewards.
_TOL_OF_A_SIGN = 1e-2
_ROUNDING_OF_A_GAIN = 1e-15
# A longer step over the edge of divergence would cost the other states their accuracy.
_LONGEST_STEP = 1e-10


def totals_by_gains(
    table: Table, aversion: float, tolerance: Tolerance, monitor: Monitor
) -> Totals:
    """Solve a table without termination."""

    def solve(nodes: Table) -> Totals:
        return _solve(EntropicOperator(_without_free_waits(nodes), aversion), monitor, tolerance)

    totals = on_quotient(table, _pays_nothing(table, aversion), solve)
    return totals if aversion else _with_gambles_timed(table, totals, tolerance, monitor)


def _with_gambles_timed(
    table: Table, totals: Totals, tolerance: Tolerance, monitor: Monitor
) -> Totals:
    """Solve again if a state may lead to an endless gain and to an endless loss.

    Leaving out free steps keeps the sign of a class's gain but not its size, which decides there.
    """
    wins, loses = totals.value == np.inf, totals.value == -np.inf
    if not (wins.any() and loses.any()):
        return totals
    graph = Graph(table)
    may_gamble = graph.reaches(wins) & graph.reaches(loses)
    if not may_gamble.any():
        return totals

    timed_sign, timed_rows = _growth(table, 0.0, monitor)
    sign = np.where(may_gamble, timed_sign, wins.astype(int) - loses)
    free = _pays_nothing(table, 0.0)
    node = collapse(table, *graph.end_components(free)).node

    def solve(nodes: Table) -> Totals:
        operator = EntropicOperator(_without_free_waits(nodes), 0.0)
        node_sign = scattered(nodes.n_states, node, sign, 0)
        return _bounded_part(operator, monitor, tolerance, node_sign, nodes.state_ptr[:-1])

    again = on_quotient(table, free, solve)
    rows = np.select([timed_sign != 0, sign != 0], [timed_rows, totals.rows], again.rows)
    return replace(again, rows=rows)


def on_quotient(table: Table, free: Bools, solve: Callable[[Table], Totals]) -> Totals:
    """Collapse the end components of the ``free`` rows, solve, and carry the result back."""
    graph = Graph(table)
    label, inner = graph.end_components(free)
    quotient = collapse(table, label, inner)
    totals = solve(quotient.table)
    staying = scattered(table.n_states, table.row_state[inner], np.flatnonzero(inner), -1)
    rows = quotient.lift(totals.rows, graph, inner, staying)
    node = quotient.node
    return Totals(totals.value[node], totals.lower[node], totals.upper[node], rows, totals.provable)


def _pays_nothing(table: Table, aversion: float) -> Bools:
    if aversion == 0:
        return table.mean_rewards() == 0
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
    # A gain's sign is known only beyond the rounding of the largest reward.
    step = CRITICAL * max(1.0, abs(aversion) * table.largest_reward)
    beyond, rows = _growth(table, aversion * (1 + min(step, _LONGEST_STEP)), monitor)
    if (beyond == sign).all():
        return totals
    edge = _bounded_part(operator, monitor, tolerance, beyond, rows)
    if aversion > 0:
        edge.upper = totals.upper
    else:
        edge.lower = totals.lower
        edge.rows = np.where(beyond > sign, edge.rows, totals.rows)
    edge.value = edge.value.clip(edge.lower, edge.upper)
    edge.provable = False
    return edge


def signs_of_gains(table: Table, aversion: float, monitor: Monitor) -> Ints:
    """Return the sign of each state's long-run gain where that is proven, and else 0."""
    return _sign_of(_gains_for_their_sign(table, aversion, monitor))


def _sign_of(gains: Gains) -> Ints:
    low, high = gains.interval()
    return (low > 0).astype(int) - (high < 0)


def _gains_for_their_sign(table: Table, aversion: float, monitor: Monitor) -> Gains:
    """Find each gain to a few digits. Only one that is nearly zero is followed down to rounding."""
    exact = Accuracy.of(_ROUNDING_OF_A_GAIN, table)
    unit = exact.tolerance.unit * _ROUNDING_OF_A_GAIN / _TOL_OF_A_SIGN
    accuracy = replace(exact, tolerance=Tolerance(_TOL_OF_A_SIGN, unit))
    problem = GainProblem(EntropicOperator(table, aversion), -1, accuracy, monitor)
    return gains_by_parts(problem, np.zeros(table.n_states), table.state_ptr[:-1])


def _growth(table: Table, aversion: float, monitor: Monitor) -> tuple[Ints, Ints]:
    """Return the sign of each node's gain where that is proven, else 0, and a policy earning it."""
    gains = _gains_for_their_sign(table, aversion, monitor)
    sign = _sign_of(gains)
    rows = gains.rows
    if aversion == 0:  # A chance too small to show in the gain still makes the sum unbounded.
        graph = Graph(table)
        winners = np.flatnonzero(sign > 0)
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
    """Give the nodes with a ``sign`` their infinite values, and enclose those of the others."""
    graph = Graph(operator.table)
    totals = Totals.unknown(operator.table)
    totals.rows = rows.copy()
    for bound in (totals.value, totals.lower, totals.upper):
        bound[sign != 0] = np.inf * sign[sign != 0]
    ending, alive = _ending(graph, sign, operator.aversion)
    part = restrict_to_components(operator, -1, np.where(ending, 0, -1), alive)
    found = enclose(part.operator, monitor, tolerance)
    totals.rows[part.states] = part.rows[found.rows]
    totals.value[part.states] = found.value
    totals.lower[part.states] = found.lower
    totals.upper[part.states] = found.upper
    # Rows left out because they may never end could be worth anything.
    doubtful = ((sign == 0) & ~ending) | ((sign > 0) & (operator.aversion == 0))
    if doubtful.any():
        totals.upper[ending & graph.reaches(doubtful)] = np.inf
    totals.provable = found.provable and not doubtful.any()
    return totals


def _ending(graph: Graph, sign: Ints, aversion: float) -> tuple[Bools, Bools]:
    """Return the nodes of gain zero from which a policy can end, and the rows that it may use."""
    table = graph.table
    ending = sign == 0
    # An averse row may also lead to an unbounded gain, to which it gives no weight.
    outside = np.where((sign > 0) & (aversion > 0), 1, -1)
    while True:
        least, most = graph.successor_range(np.where(ending, 0, outside))
        alive = ending[table.row_state] & ((most if aversion < 0 else least) == 0)
        reached = graph.backward_search(np.array([table.n_states - 1]), np.zeros(1), alive)[0] >= 0
        if (reached == ending).all():
            return ending, alive
        ending = reached
