"""The discounted criterion: ``v = T(discount · v)``.

With ``w = discount · v`` and ``rate = 1/discount − 1`` this is ``F(w) = Tw − w − rate · w = 0``.
For any ``w``, and any monotone, cash-additive measure,

    Tw + min F(w) / rate  ≤  v  ≤  Tw + max F(w) / rate,

and the greedy policy earns at least the left side. These bounds ignore a constant in ``w``, so
they close as fast as the model mixes, however near 1 the discount is.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from rsmdp._types import EPS, Floats
from rsmdp.measures import RiskMeasure
from rsmdp.model._closing import with_sink
from rsmdp.model._graph import Graph
from rsmdp.model._mdp import as_mdp
from rsmdp.model._solutions import DiscountedSolution
from rsmdp.solvers._blocks import Blocks
from rsmdp.solvers._equation import Equation
from rsmdp.solvers._iteration import Iteration
from rsmdp.solvers._options import (
    Monitor,
    OutOfIterationsError,
    allowed_gap,
    check_discount,
    check_state_values,
    check_tol,
    deliver,
)
from rsmdp.solvers._problem import operator, solvable_measure

# A smaller discount changes no digit of the answer, and its rate would overflow.
_LEAST_DISCOUNT = 1e-100


def solve_discounted(
    model: Any,
    measure: RiskMeasure | None = None,
    *,
    discount: float,
    tol: float = 1e-8,
    max_iterations: int | None = 1_000_000,
    warm_start: Any = None,
    strict: bool = True,
    progress: bool | None = None,
) -> DiscountedSolution:
    """Maximise the discounted reward, with the risk nested step by step.

    The value solves ``v(s) = max over actions of measure[r + discount · v(s′)]``. For the risk
    of the whole return, see `solve_static`.

    Args:
        model: An `MDP` or a Gymnasium environment. Nothing follows termination.
        measure: Any monotone, cash-additive measure. By default, the expectation.
        discount: At least 0 and below 1.
        tol: The gap allowed between the bounds, relative to the larger of ``|value|`` and
            ``min(1, largest |reward|)``.
        max_iterations: The most sweeps over all actions.
        warm_start: An earlier discounted solution, or (S,) values to start from.
        strict: Raise `ConvergenceError` if the bounds do not close.
        progress: Show progress; by default, only on a terminal and for long solves.
    """
    mdp, measure, tol = as_mdp(model), solvable_measure(measure), check_tol(tol)
    discount, size = check_discount(discount, allow_one=False), mdp.n_states
    table, rate = with_sink(mdp._table), (1 - discount) / max(discount, _LEAST_DISCOUNT)
    start = np.zeros(table.n_states)
    if warm_start is not None:
        earlier = getattr(warm_start, "value", warm_start)
        start[:size] = discount * check_state_values(earlier, "warm_start", size)

    def target(found: Iteration) -> Floats:
        middle = (found.low[0] + found.high[0]) / (2 * rate)
        value = found.residual + (1 + rate) * found.w + middle
        least = max(0.0, np.abs(value[:size]).min() - (found.high[0] - found.low[0]) / rate)
        return np.array([allowed_gap(least, tol, table.largest_reward) * rate / 2])

    with Monitor(max_iterations, progress) as monitor:
        equation = Equation(
            operator(table, measure), Blocks.whole(table), rate, monitor, final=True
        )
        found = Iteration(equation, target, start)
        with suppress(OutOfIterationsError):
            found.run()
    low, high = found.low, found.high
    value, radius = _enclose(found, low, high)
    if (2 * radius > allowed_gap(value, tol, table.largest_reward))[:size].any():
        # Rounding among large values elsewhere need not blur a state that cannot reach them.
        low = Graph(table.follow(found.rows)).least_reachable(found.residual - found.error)
        high = -Graph(table).least_reachable(-found.residual - found.error)
        value, radius = _enclose(found, low, high)
    value, radius = value[:size], radius[:size]
    solution = DiscountedSolution(
        value=value,
        policy=table.row_action[found.rows[:size]].astype(np.int64),
        lower=value - radius,
        upper=value + radius,
        converged=bool(found.done[0]),
        iterations=monitor.count,
        history=value[0] + np.diff(monitor.history()) / rate * [-1, 1],
        discount=discount,
        measure=repr(measure),
        state_labels=mdp.state_labels,
        action_labels=mdp.action_labels,
    )
    return deliver(solution, strict, "Raise max_iterations or tol.")


def _enclose(found: Iteration, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Return the middle of the bounds on each value, and half their width."""
    rate = found.equation.rate
    scaled = (1 + rate) * found.w
    size = np.abs(scaled) + np.abs(found.residual) + (np.abs(low) + np.abs(high)) / rate
    radius = (high - low) / (2 * rate) + found.error + 4 * EPS * size
    return scaled + found.residual + (low + high) / (2 * rate), radius
