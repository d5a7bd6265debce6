"""Enclose the discounted values, ``v = T(discount · v)``.

With ``w = discount · v`` and ``rate = 1/discount − 1`` this is ``F(w) = Tw − w − rate · w = 0``.
For any ``w``, and any monotone, cash-additive measure,

    Tw + min F(w) / rate  ≤  v  ≤  Tw + max F(w) / rate,

and the greedy policy earns at least the left side. These bounds ignore a constant in ``w``, so
they close as fast as the model mixes, however near 1 the discount is (MacQueen, 1966; Puterman,
§6.6.3; Ruszczyński, *Risk-averse dynamic programming for Markov decision processes*, 2010).
"""

import itertools
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bools, Bounded, Floats, Graph, Ints, Table, absorbing_states
from rsmdp.measures import RiskMeasure
from rsmdp.solvers.algorithms import (
    Equation,
    Iterate,
    Monitor,
    Record,
    by_components,
    can_sweep_in_place,
    decompose,
    is_over,
    stages,
    towards_exits,
    tuning,
)
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._residuals import best_of_rows, row_residuals
from rsmdp.solvers.criteria._scales import (
    may_have_smaller_part,
    not_provably_bad,
    smaller_problem,
    wider_than_tol,
)
from rsmdp.solvers.operators import NO_FLOATS, Blocks, Operator, bellman_operator

# A smaller discount changes no digit of the answer, and its rate would overflow.
_LEAST_DISCOUNT = 1e-100
# A component with this share of the states, unless they are few, leaves nothing to gain.
_MOSTLY = 0.9


class Values(NamedTuple):
    """Bounds and a policy over all states of a table.

    Attributes:
        potentials: Each ``w`` that the bounds rest on.
        history: The bounds on state 0 after each sweep over the whole table.
        finished: Whether only rounding keeps the bounds from being closer.
    """

    found: Bounded
    rows: Ints
    potentials: list[Floats]
    history: Floats
    finished: bool


def rate_of(discount: float) -> float:
    return (1 - discount) / max(discount, _LEAST_DISCOUNT)


def find_values(
    table: Table, measure: RiskMeasure, discount: float, tol: float, monitor: Monitor, w: Floats
) -> Values:
    """Solve from ``w``; then solve again any part whose bounds larger rewards have widened."""
    tolerance, largest = Tolerance.of(tol, table), table.largest_reward
    values = _iterate(bellman_operator(measure, table), discount, tolerance, monitor, w, True)
    short = wider_than_tol(values.found, tolerance, table, values.rows)
    if not (
        values.finished and values.potentials and may_have_smaller_part(table, values.rows, short)
    ):
        return values
    found, rows, potentials = values[:3]
    while monitor.left >= 1:
        alive = not_provably_bad(table, measure, found, discount)
        alive[rows] = True
        part = smaller_problem(table, alive, short, largest)
        if part is None:
            return values._replace(found=found, rows=rows)
        operator, largest = bellman_operator(measure, part.table), part.table.largest_reward
        inner = _iterate(operator, discount, Tolerance.of(tol, part.table), monitor, 0 * w, False)
        rows = np.where(part.inside, part.origin[inner.rows], rows)
        potentials += inner.potentials
        found = proven_bounds(table, measure, discount, rows, potentials)
        short = wider_than_tol(found, tolerance, table, rows)
    return values._replace(found=found, rows=rows, finished=False)


def values_by_components(operator: Operator, discount: float, monitor: Monitor) -> Values | None:
    """Solve one component at a time, unless the operator or the graph is not suited to that."""
    form = operator.compiled_form
    if form is None:
        return None
    table = operator.table
    parts = decompose(table, by_mean=form == (0, 1))
    largest = np.diff(parts.ptr).max()
    if largest > max(_MOSTLY * table.n_states, tuning.FEW_STATES):
        return None
    found, rows = by_components(parts, (*form, discount, 0.0), monitor)
    return None if np.isnan(found.value).any() else Values(found, rows, [], NO_FLOATS, True)


def discounted_equation(
    operator: Operator, rate: float, tolerance: Tolerance, monitor: Monitor
) -> Equation:
    def target(best: Iterate) -> Floats:
        value = best.residual + (1 + rate) * best.w + (best.low[0] + best.high[0]) / (2 * rate)
        least = max(0.0, np.abs(value).min() - (best.high[0] - best.low[0]) / rate)
        return np.array([tolerance.allowed(least) * rate / 2])

    return Equation(operator, Blocks.whole(operator.table), rate, target, monitor)


def _iterate(
    operator: Operator,
    discount: float,
    tolerance: Tolerance,
    monitor: Monitor,
    w: Floats,
    may_split: bool,
) -> Values:
    """Sweep. If that is slow, try the routes that suit the graph, and then sweep on."""
    table = operator.table
    rate = rate_of(discount)
    equation = discounted_equation(operator, rate, tolerance, monitor)
    later = stages(equation, w)
    best = next(later)

    exits = np.empty(0, np.int64)
    if can_sweep_in_place(equation) and not best.done[0]:
        exits = np.flatnonzero(absorbing_states(table))
    is_swept = exits.size > 0 and table.n_outcomes >= tuning.THICK * table.n_states
    if may_split and not (is_swept or is_over(equation, best)):
        values = values_by_components(operator, discount, monitor)
        if values and not wider_than_tol(values.found, tolerance, table, values.rows).any():
            return values._replace(history=history_of(equation.records, rate))

    nearer = towards_exits(equation, best, exits) if exits.size else best
    if nearer is not best:
        best = nearer
        later = iter(()) if is_over(equation, best) else stages(equation, best.latest.w)
    best = deque(itertools.chain([best], later), maxlen=1)[0]
    found = enclose(best, rate, best.low, best.high)
    if not tolerance.is_met(found).all():
        # Rounding among large values elsewhere need not affect a state that cannot reach them.
        low = Graph(table.follow(best.rows)).least_reachable(best.residual - best.error)
        high = -Graph(table).least_reachable(-best.residual - best.error)
        found = enclose(best, rate, low, high)
    return Values(
        found, best.rows, [best.w], history_of(equation.records, rate), bool(best.done[0])
    )


def enclose(best: Iterate, rate: float, low: Floats, high: Floats) -> Bounded:
    """Turn bounds on ``F(w)`` into bounds on each value."""
    scaled = (1 + rate) * best.w
    terms = np.abs(scaled) + np.abs(best.residual) + (np.abs(low) + np.abs(high)) / rate
    radius = (high - low) / (2 * rate) + best.error + 4 * EPS * terms
    value = scaled + best.residual + (low + high) / (2 * rate)
    return Bounded(value, value - radius, value + radius)


def _underflow(w: Floats, residual: Floats) -> Floats:
    """Bound what a residual loses where numbers are too small for a relative error."""
    return np.finfo(float).tiny * ((w != 0) | (residual != 0))


def history_of(records: list[Record], rate: float) -> Floats:
    """Return the bounds that each sweep proved on the value of state 0."""
    ends, backed_up, error = np.split(np.array(records), [2, 3], axis=1)
    rounding = error + 4 * EPS * (np.abs(backed_up) + np.abs(ends) / rate)
    return backed_up + ends / rate + rounding * [-1, 1]


def proven_bounds(
    table: Table, measure: RiskMeasure, discount: float, rows: Ints, potentials: Iterable[Floats]
) -> Bounded:
    """Return what the potentials prove of the policy ``rows`` and of the optimum, in one pass each.

    Only the residuals that a state can reach count, and rows that are provably bad drop out.
    """
    rate, graph, policy = rate_of(discount), Graph(table), Graph(table.follow(rows))
    lower, upper = np.full((2, table.n_states), [[-np.inf], [np.inf]])
    alive = np.ones(table.n_rows, bool)

    def ceiling(w: Floats, residual: Floats, graph: Graph, alive: Bools | None) -> Floats:
        decay = rate * w
        rise = residual - decay + 2 * EPS * np.abs(decay) + _underflow(w, residual)
        rest = -graph.least_reachable(-rise, alive) / rate
        return w + residual + rest + 2 * EPS * (np.abs(w + residual) + np.abs(rest))

    for w in potentials:
        least, most = row_residuals(table, measure, w)
        best = best_of_rows(table, np.where(alive, most, -np.inf))
        lower = np.maximum(lower, -ceiling(-w, -least[rows], policy, None))
        upper = np.minimum(upper, ceiling(w, best, graph, alive))
        found = Bounded((lower + upper) / 2, lower, upper)
        alive &= not_provably_bad(table, measure, found, discount)
        alive[rows] = True
    return found
