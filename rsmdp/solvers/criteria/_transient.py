"""Problems that end: a table whose last state is a sink that pays nothing.

Collapsing end components into single states removes the cycles on which a policy could stay for
free. What is left has one solution of ``Tw = w`` that is zero at the sink. Adding a little to
every reward, or taking a little away, and solving to less than that little, gives values with
``Tw < w`` or ``Tw > w``, which bound the true solution from above or below.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rsmdp._core import Arrays, Bools, Bounded, Floats, Graph, Ints, Table, gather, pointers
from rsmdp.solvers.algorithms import (
    Components,
    Enclosure,
    Equation,
    HighPrecision,
    Monitor,
    Rescue,
    by_components,
    solve_equation,
)
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.operators import Blocks, EntropicOperator, Operator

# An aversion this near to the one at which a value becomes unbounded counts as having reached it.
CRITICAL = 2.5e-13
# A component gets more digits if its bounds take more than this share of the relative gap allowed.
_SHARE_OF_TOL = 1 / 2
# A lone component cannot be expected to do better than this, so a smaller tol asks for no more.
LEAST_TOL = 1e-11


class Quotient(NamedTuple):
    """A table of *nodes*, the node of each original state, and the original of each row.

    Node ``i`` of the first few is end component ``i``. Its first row, whose original is -1, stands
    for staying there for ever and leads to the sink, which is the last node.
    """

    table: Table
    node: Ints
    origin: Ints

    def lift(self, choice: Ints, graph: Graph, inner: Bools, settled: Ints) -> Ints:
        """Turn one row of each node into one row of each state.

        In a component that is left, the states walk to the one that holds the way out. In one
        that stays, they walk to those that have a row in ``settled``, which is -1 elsewhere.
        """
        chosen = self.origin[choice]
        rows = np.where(chosen[self.node] < 0, settled, -1)
        exits = chosen[chosen >= 0]
        rows[graph.table.row_state[exits]] = exits
        if (rows < 0).any():
            seeds = np.flatnonzero(rows >= 0)
            rows = np.where(
                rows >= 0, rows, graph.backward_search(seeds, np.zeros(len(seeds)), inner)[1]
            )
        return rows


def collapse(table: Table, label: Ints, inner: Bools) -> Quotient:
    """Merge each labelled end component into a node, dropping its ``inner`` rows."""
    count, outside = int(label.max()) + 1, label < 0
    node = np.where(outside, count + np.cumsum(outside) - 1, label)
    sink, kept = int(node.max()) + 1, np.flatnonzero(~inner)
    owner = np.concatenate([np.arange(count), node[table.row_state[kept]], [sink]])
    origin = np.concatenate([np.full(count, -1), kept, [-1]])[np.argsort(owner, kind="stable")]
    source, stays = origin.clip(min=0), origin < 0
    # A row that stays borrows the layout of one outcome, which is then overwritten.
    ptr = np.stack([table.row_ptr[source], table.row_ptr[source + 1]], axis=1)
    ptr[stays] = 0, 1
    arrays = (table.successor, table.probability, table.outcome_reward)
    row_ptr, (successor, probability, reward) = gather(
        ptr.ravel(), 2 * np.arange(len(ptr)), *arrays
    )
    successor, ends = node[successor], row_ptr[:-1][stays]
    successor[ends], probability[ends] = sink, 1
    if reward.size:
        reward[ends] = 0
    nodes = Table(
        pointers(np.bincount(owner)),
        np.zeros(len(origin), np.int32),
        row_ptr,
        successor,
        probability,
        np.where(stays, 0, table.row_reward[source]),
        reward,
    )
    return Quotient(nodes, node, origin)


def totals_by_components(
    parts: Components, aversion: float, tolerance: Tolerance, monitor: Monitor, patient: bool
) -> tuple[Bounded, Ints, bool]:
    """Return bounds, NaN where there are none; a policy; and whether float64 was enough.

    Unless ``patient``, little time goes to components that need more digits.
    """
    share, rescued = _SHARE_OF_TOL * max(tolerance.tol, LEAST_TOL), list[bool]()

    def rescue(precise: HighPrecision, states: Ints, *known: Any) -> bool:
        """A value on the very edge of divergence counts as unbounded, whatever digits may say."""
        if aversion and not precise.is_finite(aversion * (1 + CRITICAL), states, known[-1]):
            return False
        rescued.append(precise.total(aversion, share, states, *known))
        return rescued[-1]

    def rescue_for(table: Arrays) -> Rescue:
        return partial(rescue, HighPrecision(table) if patient else HighPrecision.briefly(table))

    step = aversion, 1.0, 1.0, 0.0
    found, rows = by_components(parts, step, monitor, rescue_for, share / 2, tolerance.unit)
    return found, rows, not any(rescued)


def solve_transient(
    operator: Operator, monitor: Monitor, accuracy: float, start: Floats | None = None
) -> Enclosure:
    """Solve ``Tw = w`` to within ``accuracy``."""
    table, wanted = operator.table, np.array([accuracy])
    monitor.require_a_sweep()
    equation = Equation(operator, Blocks.whole(table), 0.0, lambda _: wanted, monitor)
    found = solve_equation(equation, np.zeros(table.n_states) if start is None else start)
    if not found.done[0]:
        monitor.require_a_sweep()
    return found


def strict_solution(
    operator: EntropicOperator, monitor: Monitor, slack: float, start: Floats | None = None
) -> Enclosure | None:
    """Find values with ``Tw < w`` (positive ``slack``) or ``Tw > w`` (negative), or return None.

    In the second case the inequality holds for the greedy policy.
    """
    table = operator.table
    reward = table.row_reward.copy()
    reward[:-1] += slack
    error = np.abs(np.spacing(reward)) + (0 if operator.row_error is None else operator.row_error)
    shifted = EntropicOperator(replace(table, row_reward=reward), operator.aversion, error)
    found = solve_transient(shifted, monitor, abs(slack) / 2, start)
    holds = found.high[0] < 0.75 * slack if slack > 0 else found.low[0] > 0.75 * slack
    return found if holds else None
