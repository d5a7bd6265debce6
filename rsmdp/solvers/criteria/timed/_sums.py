"""Total and discounted rewards in time, both as the total reward of a discrete model.

A total does not depend on how fast the clock runs, so with rates each row gets its own power of 2.
To discount is to end, unpaid, at the rate ``−ln(discount)``. Unless the model is stiff, a discrete
discounted model gives the same values faster.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rsmdp._core import EPS, Bounded, ConvergenceError, Table, difference, pointers
from rsmdp.measures import RiskMeasure
from rsmdp.model import MDP, TimedMDP
from rsmdp.solutions import Solution, TotalSolution
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.discounted import solve_discounted
from rsmdp.solvers.criteria.timed._uniformisation import (
    least_rates,
    plain,
    power_of_two,
    uniformised,
)
from rsmdp.solvers.criteria.total import solve_total
from rsmdp.solvers.operators import aversion_of

# The share of tol for each discrete solve, which leaves room for the rounding and for `verify`.
_SOLVE_SHARE = 1 / 4
#: `_with_room` at least doubles the gap, so each end has a quarter of it to spare, less rounding.
ROOM = 0.24


def sums_in_time(
    model: TimedMDP, measure: RiskMeasure, discount: float, tol: float, **options: Any
) -> tuple[Bounded, Solution, ConvergenceError | None]:
    """Return the values, the discrete solution behind them, and the error that it raised."""
    aversion, ending, error = aversion_of(measure) or 0.0, -math.log(discount), None

    if ending and (quick := _by_discounting(model, ending, tol, options)) is not None:
        return *quick, None

    def solve(mdp: MDP) -> TotalSolution:
        nonlocal error
        try:
            return solve_total(mdp, measure, tol=_SOLVE_SHARE * tol, **options)
        except ConvergenceError as raised:
            error = error or raised
            return raised.solution

    def ticks(timed: TimedMDP, side: int) -> MDP:
        clocks = power_of_two(least_rates(timed, aversion) + 2 * ending)
        return uniformised(timed, aversion, clocks, side, ending)

    best = solve(ticks(model, 1) if model.has_rates else plain(model, _surviving(model, ending)))
    lower, upper = best.lower, best.upper
    if model.has_rates and np.any(model._reward_rates):
        lower = np.minimum(solve(ticks(model._following(best.policy), -1)).lower, lower)
    if ending:
        size = float(np.abs([lower, upper]).max())
        slack = 4 * EPS * size if model.has_rates else _slack_of_durations(model, ending, size, tol)
        lower, upper = lower - slack, upper + slack
    return _with_room(Bounded(best.value, lower, upper), tol), best, error


def _with_room(found: Bounded, tol: float) -> Bounded:
    """Leave room for `verify`, which solves again."""
    value, lower, upper = found
    room = np.maximum(difference(upper, lower) / 2, _SOLVE_SHARE * tol * np.abs(value) / 4)
    room[~np.isfinite(room)] = 0
    return Bounded(value, lower - room, upper + room)


def _by_discounting(
    model: TimedMDP, ending: float, tol: float, options: dict[str, Any]
) -> tuple[Bounded, Solution] | None:
    """Discount each step by as much as the shortest one, unless that leaves too much to rounding.

    Rounding the discount, the probabilities and the rewards moves each step's residual a little,
    and the process lasts ``1 / (1 − discount)`` steps.
    """
    if model.has_rates:
        clock = float(least_rates(model, 0.0).max()) or ending
        mdp, discount = uniformised(model, 0.0, clock, 0), clock / (clock + ending)
    else:
        shortest = float(np.asarray(model._durations).min())
        mdp, discount = (
            plain(model, _surviving(model, ending, shortest)),
            math.exp(-ending * shortest),
        )
    if (rounding := EPS * (model._table.longest_row + 16)) > _SOLVE_SHARE * tol * (
        1 - discount
    ) / 4:
        return None
    best = solve_discounted(mdp, discount=discount, tol=_SOLVE_SHARE * tol, strict=False, **options)
    first = discount if model.has_rates else 1.0  # A tick pays at its end.
    value, lower, upper = (first * each for each in best._by_state())
    slack = rounding * (np.abs(value).max() + mdp._table.largest_reward) / (1 - discount)
    found = _with_room(Bounded(value, lower - slack, upper + slack), tol)
    unit = min(1.0, mdp._table.largest_reward / (1 - discount))
    return (found, best) if best.converged and Tolerance(tol, unit).is_met(found).all() else None


def _surviving(model: TimedMDP, ending: float, spared: float = 0.0) -> Table:
    """Split each outcome into one that goes on, and one that the discount ends after paying.

    The first ``spared`` of each duration is left for the solver to discount.
    """
    table = model._table
    if not ending:
        return table
    decay = -ending * (np.asarray(model._durations) - spared)
    probability = (
        table.probability[:, None] * np.column_stack([np.exp(decay), -np.expm1(decay)])
    ).ravel()
    kept = probability > 0
    columns = (
        np.repeat(table.successor, 2)[kept],
        probability[kept],
        table.row_reward,
        np.repeat(table.outcome_reward, 2)[kept if table.outcome_reward.size else slice(None)],
        np.column_stack([table.terminations(), np.ones(table.n_outcomes, bool)]).ravel()[kept],
    )
    split = Table(table.state_ptr, table.row_action, pointers(kept)[2 * table.row_ptr], *columns)
    return split if split.terminated.any() else table


def _slack_of_durations(model: TimedMDP, ending: float, size: float, tol: float) -> float:
    """Bound the effect of rounding each probability of `_surviving`, given values up to ``size``.

    That moves each residual by a few roundings of the rewards and the values, once for each step
    that the process lasts.
    """
    table, durations = model._table, np.asarray(model._durations)
    each, instant = (
        4 * EPS * (2 * size + table.largest_reward),
        np.unique(table.sources()[durations == 0]),
    )
    shortest = durations[durations > 0].min(initial=np.inf)
    steps = (len(instant) + 1) / -math.expm1(-ending * shortest)
    if each * steps > _SOLVE_SHARE * tol * min(size, table.largest_reward, 1.0):  # Count them.
        counting = replace(
            _surviving(model, ending), row_reward=np.ones(table.n_rows), outcome_reward=np.empty(0)
        )
        steps = min(
            steps, 2 * solve_total(plain(model, counting), tol=0.01, strict=False).upper.max()
        )
    return float(each * steps)
