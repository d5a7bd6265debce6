"""The discounted criterion: ``v = T(discount · v)``.

With ``w = discount · v`` and ``rate = 1/discount − 1`` this is ``F(w) = Tw − w − rate · w = 0``.
For any ``w``, and any monotone, cash-additive measure,

    Tw + min F(w) / rate  ≤  v  ≤  Tw + max F(w) / rate,

and the greedy policy earns at least the left side. These bounds ignore a constant in ``w``, so
they close as fast as the model mixes, however near 1 the discount is (MacQueen, 1966; Puterman,
§6.6.3; Ruszczyński, *Risk-averse dynamic programming for Markov decision processes*, 2010).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import EPS, Bools, Floats, Graph, check_discount, check_state_values
from rsmdp.measures import MeasureLike, RiskMeasure
from rsmdp.model import MDP, ModelLike, as_mdp, with_sink
from rsmdp.solutions import Bounded, DiscountedSolution
from rsmdp.solvers.algorithms import Equation, Iterate, Monitor, Record, solve_equation
from rsmdp.solvers.criteria._convergence import MORE_SWEEPS, Tolerance, deliver, largest_in_reach
from rsmdp.solvers.criteria._criterion import Criterion
from rsmdp.solvers.criteria._one_step import falling_short
from rsmdp.solvers.criteria._start import shared_fields, start_bounds
from rsmdp.solvers.operators import Blocks, bellman_operator, solvable_measure

# A smaller discount changes no digit of the answer, and its rate would overflow.
_LEAST_DISCOUNT = 1e-100


def solve_discounted(
    model: ModelLike,
    measure: MeasureLike = None,
    *,
    discount: float,
    tol: float = 1e-8,
    max_iterations: int | None = 1_000_000,
    warm_start: DiscountedSolution | ArrayLike | None = None,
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
    mdp, measure = as_mdp(model), solvable_measure(measure)
    table, size, tolerance = with_sink(mdp._table), mdp.n_states, Tolerance.of(tol, mdp._table)
    discount, start = check_discount(discount, allow_one=False), np.zeros(table.n_states)
    rate = (1 - discount) / max(discount, _LEAST_DISCOUNT)
    if warm_start is not None:
        earlier = getattr(warm_start, "value", warm_start)
        start[:size] = discount * check_state_values("warm_start", earlier, size)

    def target(best: Iterate) -> Floats:
        value = best.residual + (1 + rate) * best.w + (best.low[0] + best.high[0]) / (2 * rate)
        least = max(0.0, np.abs(value[:size]).min() - (best.high[0] - best.low[0]) / rate)
        return np.array([tolerance.allowed(least) * rate / 2])

    with Monitor(max_iterations, progress) as monitor:
        operator = bellman_operator(measure, table)
        equation = Equation(operator, Blocks.whole(table), rate, target, monitor)
        best = solve_equation(equation, start)
    found = _enclose(best, rate, best.low, best.high, size)
    if not tolerance.is_met(found).all():
        # Rounding among large values elsewhere need not blur a state that cannot reach them.
        low = Graph(table.follow(best.rows)).least_reachable(best.residual - best.error)
        high = -Graph(table).least_reachable(-best.residual - best.error)
        found = _enclose(best, rate, low, high, size)
    solution = DiscountedSolution(
        **found._asdict(),
        policy=table.row_action[best.rows[:size]].astype(np.int64),
        converged=tolerance.has_converged(
            found, bool(best.done[0]), lambda: largest_in_reach(table.follow(best.rows))[:size]
        ),
        iterations=monitor.count,
        history=_history(equation.records, rate),
        discount=discount,
        **shared_fields(mdp, measure, start_bounds(mdp, measure, found)),
    )
    advice = "Rounding grows as 1 / (1 − discount). Lower the discount, or use solve_average."
    return deliver(solution, strict, advice if best.done[0] else MORE_SWEEPS)


def _enclose(best: Iterate, rate: float, low: Floats, high: Floats, size: int) -> Bounded:
    """Turn bounds on ``F(w)`` into bounds on each value."""
    scaled = (1 + rate) * best.w
    terms = np.abs(scaled) + np.abs(best.residual) + (np.abs(low) + np.abs(high)) / rate
    radius = ((high - low) / (2 * rate) + best.error + 4 * EPS * terms)[:size]
    value = (scaled + best.residual + (low + high) / (2 * rate))[:size]
    return Bounded(value, value - radius, value + radius)


def _history(records: list[Record], rate: float) -> Floats:
    """Return the bounds that each sweep proved on the value of state 0."""
    ends, backed_up, error = np.split(np.array(records), [2, 3], axis=1)
    rounding = error + 4 * EPS * (np.abs(backed_up) + np.abs(ends) / rate)
    return backed_up + ends / rate + rounding * [-1, 1]


@dataclass(frozen=True)
class Discounted(Criterion):
    discount: float

    name, solver, solution_type = "discounted", solve_discounted, DiscountedSolution

    def describe(self, mdp: MDP) -> str:
        return f"discounted reward, discount {self.discount}"

    def beaten_rows(self, mdp: MDP, measure: RiskMeasure, solution: Any, margin: float) -> Bools:
        operator = bellman_operator(measure, with_sink(mdp._table))
        margin += 2 * solution._widest_gap()
        return falling_short(operator, self.discount * solution.value, margin)[: mdp._table.n_rows]
