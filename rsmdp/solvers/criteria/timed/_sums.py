"""Total and discounted rewards in time, both as the total reward of a discrete model.

A total does not depend on how fast the clock runs, so with rates each row gets its own clock; for
the one exception, see `_gambles`.
To discount is to terminate, unpaid, at the *discount rate* ``−ln(discount)``. Unless the model is
stiff, a discrete discounted model gives the same values faster.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bounded, ConvergenceError, Floats, Table, difference, pointers
from rsmdp.measures import RiskMeasure
from rsmdp.model import MDP, TimedMDP, durations_of, following, table_of
from rsmdp.solutions import DiscountedSolution, TotalSolution
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._nested import Options
from rsmdp.solvers.criteria.discounted import solve_discounted
from rsmdp.solvers.criteria.timed._gambles import EndlessStates, may_gamble
from rsmdp.solvers.criteria.timed._model import (
    discrete_model,
    is_automaton,
    most_steps_until_time_passes,
    reward_rates_of,
)
from rsmdp.solvers.criteria.timed._uniformisation import (
    REWARD_RATE_SHIFT,
    exact_clocks,
    slowest_clocks,
    uniformised,
)
from rsmdp.solvers.criteria.total import solve_total
from rsmdp.solvers.operators import aversion_of

# The share of tol for each discrete solve, which leaves room for the rounding and for `verify`.
_SOLVE_SHARE = 1 / 4
# The expected number of steps only scales a rounding error, so two digits of it are enough.
_COUNTING_TOL = 0.01
_EVEN_GAMBLE = (
    "the rewards have no sum that can be proven: from the start an endless gain and an endless "
    "loss cancel, or do so to within tol. Use solve_average or a discount. Pass strict=False to "
    "get the other states' totals."
)


class TimedSums(NamedTuple):
    """The values, the discrete solution behind them, and the message of any solve that failed."""

    found: Bounded[Floats]
    discrete: DiscountedSolution | TotalSolution
    failure: str | None = None


def sums_in_time(
    model: TimedMDP, measure: RiskMeasure, discount: float, options: Options
) -> TimedSums:
    """Enclose the values at this discount per unit of time, which is 1 for the total."""
    discount_rate = -math.log(discount)
    if discount_rate and not is_automaton(model):  # An instant step must not be discounted.
        sums = _as_discounted(model, discount_rate, options)
        if sums is not None:
            return sums
    return _as_total(model, measure, discount_rate, options)


def _as_total(
    model: TimedMDP, measure: RiskMeasure, discount_rate: float, options: Options
) -> TimedSums:
    """Solve for the total reward of a discrete model that the discount terminates."""
    aversion = aversion_of(measure) or 0.0
    best, failure = _solved(_in_steps(model, 1, aversion, discount_rate), measure, options)
    if not aversion and may_gamble(model, best.value):
        return _with_gambles(model, measure, options)

    lower = best.lower
    upper = best.upper
    if model.has_rates and reward_rates_of(model).any():
        # The reward rates were rounded up, so the lower bounds are not yet proven.
        if not aversion and _pays_one_sign(model):
            # Nothing cancels, so a relative change of the rewards moves a mean by no more.
            lower = lower * (1 - 4 * REWARD_RATE_SHIFT * np.sign(lower))
        else:
            chain = _in_steps(following(model, best.policy), -1, aversion, discount_rate)
            earned, second_failure = _solved(chain, measure, options)
            lower = np.minimum(earned.lower, lower)
            failure = failure or second_failure

    if discount_rate:
        size = float(np.abs([lower, upper]).max())
        if model.has_rates:
            slack = 4 * EPS * size
        else:
            slack = _slack_of_durations(model, discount_rate, size, options.tol)
        lower = lower - slack
        upper = upper + slack
    found = Bounded(best.value, lower, upper)
    if model.has_rates or discount_rate:  # Otherwise the bounds are their own certificate.
        found = _with_room(found, options.tol)
    return TimedSums(found, best, failure)


def _solved(mdp: MDP, measure: RiskMeasure, options: Options) -> tuple[TotalSolution, str | None]:
    """Return the totals of a discrete model, and the message if their solve failed."""
    tol, limit, progress = _SOLVE_SHARE * options.tol, options.max_iterations, options.progress
    try:
        return solve_total(mdp, measure, tol=tol, max_iterations=limit, progress=progress), None
    except ConvergenceError as error:
        return error.solution, str(error)


def _with_gambles(model: TimedMDP, measure: RiskMeasure, options: Options) -> TimedSums:
    """Solve with the gains rounded each way. Where that changes the answer, a gamble is even."""
    endless = EndlessStates(model, options)
    below, above = (endless.paying_their_gains(_in_steps(model, side), side) for side in (-1, 1))
    least, failure = _solved(below, measure, options)
    most, second_failure = _solved(above, measure, options)
    is_infinite = np.isinf(least.value) | np.isinf(most.value)
    is_even = is_infinite & (least.value != most.value)
    found = Bounded(
        np.where(is_even, np.nan, least.value),
        np.where(is_even, -np.inf, least.lower),
        np.where(is_even, np.inf, most.upper),
    )
    if is_even[model.initial > 0].any():
        failure = _EVEN_GAMBLE
    discrete = replace(least, policy=endless.with_their_actions(least.policy))
    return TimedSums(_with_room(found, options.tol), discrete, failure or second_failure)


def _in_steps(model: TimedMDP, side: int, aversion: float = 0.0, discount_rate: float = 0.0) -> MDP:
    """Return the discrete model. Its reward rates are rounded up if ``side`` is 1, else down."""
    if not model.has_rates:
        return discrete_model(model, _ended_by_discount(model, discount_rate))
    clocks = exact_clocks(model, aversion, discount_rate)
    return uniformised(model, aversion, clocks, side, discount_rate)


def _pays_one_sign(model: TimedMDP) -> bool:
    """Whether a model with rates has only rewards, or only costs."""
    least, most = table_of(model).reward_range
    reward_rates = reward_rates_of(model)
    return min(least, reward_rates.min()) >= 0 or max(most, reward_rates.max()) <= 0


def _as_discounted(model: TimedMDP, discount_rate: float, options: Options) -> TimedSums | None:
    """Discount each step by as much as the shortest one, unless that leaves too much to rounding.

    Rounding the discount, the probabilities and the rewards moves each step's residual a little,
    and the process lasts ``1 / (1 − discount)`` steps.
    """
    tol = options.tol
    if model.has_rates:
        clock = float(slowest_clocks(model, 0.0).max()) or discount_rate
        mdp = uniformised(model, 0.0, clock, side=0)
        discount = clock / (clock + discount_rate)
        first_step = discount  # A tick pays at its end, so even the first is discounted.
    else:
        shortest = float(durations_of(model).min())
        mdp = discrete_model(model, _ended_by_discount(model, discount_rate, shortest))
        discount = math.exp(-discount_rate * shortest)
        first_step = 1.0

    rounding = EPS * (table_of(model).longest_row + 16)
    if rounding > _SOLVE_SHARE * tol * (1 - discount) / 4:
        return None
    best = solve_discounted(
        mdp,
        discount=discount,
        tol=_SOLVE_SHARE * tol,
        max_iterations=options.max_iterations,
        strict=False,
        progress=options.progress,
    )

    largest = table_of(mdp).largest_reward
    value = first_step * best.value
    slack = rounding * (np.abs(value).max() + largest) / (1 - discount)
    found = Bounded(value, first_step * best.lower - slack, first_step * best.upper + slack)
    found = _with_room(found, tol)
    tolerance = Tolerance(tol, unit=min(1.0, largest / (1 - discount)))
    if best.converged and tolerance.is_met(found).all():
        return TimedSums(found, best)
    return None


def _with_room(found: Bounded[Floats], tol: float) -> Bounded[Floats]:
    """Widen the bounds, which leaves room for a certificate within them."""
    value, lower, upper = found
    room = np.maximum(difference(upper, lower) / 2, _SOLVE_SHARE * tol * np.abs(value) / 4)
    room[~np.isfinite(room)] = 0
    return Bounded(value, lower - room, upper + room)


def _ended_by_discount(model: TimedMDP, discount_rate: float, spared: float = 0.0) -> Table:
    """Split each outcome into one that goes on, and one that the discount ends after paying.

    The first ``spared`` of each duration is left for the solver to discount.
    """
    table = table_of(model)
    if not discount_rate:
        return table

    # Column 0 is the part of each outcome that goes on, and column 1 the part that ends.
    exponent = -discount_rate * (durations_of(model) - spared)
    shares = np.column_stack([np.exp(exponent), -np.expm1(exponent)])
    probability = (table.probability[:, None] * shares).ravel()
    terminated = np.column_stack([table.terminations(), np.ones(table.n_outcomes, bool)]).ravel()
    possible = probability > 0
    if not terminated[possible].any():
        return table

    outcome_reward = table.outcome_reward
    if outcome_reward.size:
        outcome_reward = np.repeat(outcome_reward, 2)[possible]
    return Table(
        state_ptr=table.state_ptr,
        row_action=table.row_action,
        row_ptr=pointers(possible)[2 * table.row_ptr],
        successor=np.repeat(table.successor, 2)[possible],
        probability=probability[possible],
        row_reward=table.row_reward,
        outcome_reward=outcome_reward,
        terminated=terminated[possible],
    )


def _slack_of_durations(model: TimedMDP, discount_rate: float, size: float, tol: float) -> float:
    """Bound the effect of rounding in `_ended_by_discount`, given values up to ``size``.

    That moves each residual by a few roundings of the rewards and the values, once for each step
    that the process lasts.
    """
    table = table_of(model)
    durations = durations_of(model)
    per_step = 4 * EPS * (2 * size + table.largest_reward)
    shortest = durations[durations > 0].min(initial=np.inf)
    steps = most_steps_until_time_passes(model) / -math.expm1(-discount_rate * shortest)

    if per_step * steps > _SOLVE_SHARE * tol * min(size, table.largest_reward, 1.0):
        # That bound on the steps is too crude. Count them, as the total of a reward of 1 for each.
        ending = _ended_by_discount(model, discount_rate)
        counting = replace(ending, row_reward=np.ones(table.n_rows), outcome_reward=np.empty(0))
        counted = solve_total(discrete_model(model, counting), tol=_COUNTING_TOL, strict=False)
        steps = min(steps, 2 * counted.upper.max())
    return float(per_step * steps)
