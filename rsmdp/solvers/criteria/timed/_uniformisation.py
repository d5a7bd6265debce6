"""The discrete model whose steps are the ticks of a Poisson clock, exact under entropic risk.

With rates q, jump rewards ℓ and a reward rate r, values solve an equation in

    G(w) = r + Σ q · (1 − exp(−a (ℓ + w′ − w))) / a.

At each tick of a clock of rate Λ, let a jump happen with probability q/Λ. With the rest, p₀, stay
put and pay the ℓ₀ for which ``p₀ (1 − exp(−a ℓ₀)) / a = r / Λ``. The discrete residual is then
``−ln(1 − a G / Λ) / a``, a rising function of G. The textbook's uniformisation pays r/Λ at every
tick instead, which leaves out the risk in the time between ticks.

An instant row needs no clock, and is copied as it is.

Rounding enters in three places.

- p₀ misses ``1 − Σ q/Λ`` slightly. That multiplies the row's G by ``1 + δ``: its clock is a little
  off, which moves a gain by δ times itself and a total not at all.
- ℓ₀ is rounded, which is a relative change of r. So r is first moved outward by more than that.
- q/Λ is rounded, unless Λ is a power of 2. `slack_of_rates` bounds the effect.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from rsmdp._core import (
    EPS,
    Arrays,
    Bools,
    Floats,
    Ints,
    Table,
    in_balanced_blocks,
    kernel,
    pointers,
)
from rsmdp.model import MDP, TimedMDP, table_of
from rsmdp.solvers.criteria.timed._model import (
    discrete_model,
    exit_rates_of,
    instant_rows_of,
    jump_rates_of,
    reward_rates_of,
    reward_scale,
)

# The clock is this much faster than it must be, which leaves p₀ room to carry the reward rate.
_HEADROOM = 1 + 1 / 32
#: The relative change of a reward rate that covers the rounding of ℓ₀, before its logarithm.
REWARD_RATE_SHIFT = 8 * EPS
# Below this size, expm1(x) and log1p(x) round to x.
_LINEAR = EPS / 4


class _Stays(NamedTuple):
    """For each row: p₀, ℓ₀, and the number that turns its rates into probabilities."""

    probability: Floats
    reward: Floats
    divisor: Floats


class _Outcomes(NamedTuple):
    """The columns of the discrete table. ``reward`` and ``terminated`` may be empty."""

    successor: Ints
    probability: Floats
    reward: Floats
    terminated: Bools


def slowest_clocks(model: TimedMDP, aversion: float) -> Floats:
    """Return the slowest clock that each row allows, which is 0 for an instant row."""
    needed = exit_rates_of(model)
    if aversion:
        needed = needed + np.maximum(aversion * reward_rates_of(model), 0)
    return _HEADROOM * needed


def power_of_two(rates: Floats | float) -> Floats:
    """Round up to a power of 2, and 0 to 1."""
    return np.asarray(np.ldexp(1.0, np.frexp(rates)[1]))


def exact_clocks(model: TimedMDP, aversion: float, ending: float) -> Floats:
    """Return a clock for each row, by which its rates are divided without rounding."""
    clocks = power_of_two(slowest_clocks(model, aversion) + 2 * ending)
    table = table_of(model)
    if aversion or ending or table.largest_reward:
        return clocks
    # No stay is needed to carry the reward rate, so a row with one jump can make it at every tick.
    exit_rates = exit_rates_of(model)
    has_one_jump = (np.diff(table.row_ptr) == 1) & (exit_rates > 0)
    return np.where(has_one_jump, exit_rates, clocks)


def _is_power_of_two(clock: float) -> bool:
    return math.frexp(clock)[0] == 1 / 2


def uniformised(
    model: TimedMDP, aversion: float, clock: Floats | float, side: int = 1, ending: float = 0.0
) -> MDP:
    """Return the discrete model at one rate of the ``clock``, or at those of `exact_clocks`.

    Reward rates are moved up if ``side`` is 1, and down if it is −1. While time passes, the process
    also terminates, unpaid, at the rate ``ending``.
    """
    table = table_of(model)
    timed = ~instant_rows_of(model)
    # Where jumps pay nothing, one reward for each row makes sweeps faster. Under risk it rounds
    # the probabilities, which a power of 2 was chosen to avoid.
    is_exact = isinstance(clock, np.ndarray) or _is_power_of_two(clock)
    by_row = not table.largest_reward and not (aversion and is_exact)
    stays = _stays(model, aversion, np.where(timed, clock, 1.0), side, ending, by_row)

    # A row's jumps come first, then its stay, and then its end. A row that never jumps has one
    # outcome, of rate 0, which becomes its stay.
    may_stay = timed & (stays.probability > 0)
    counts = np.diff(table.row_ptr) + (may_stay & (exit_rates_of(model) > 0))
    if ending:
        counts += may_stay
    row_ptr = pointers(counts).astype(np.int32)
    size = int(row_ptr[-1])
    new = _Outcomes(
        successor=np.empty(size, np.int32),
        probability=np.empty(size),
        reward=np.zeros(0 if by_row else size),
        terminated=np.zeros(size if ending or table.terminated.size else 0, bool),
    )
    rates = jump_rates_of(model)
    copy = partial(_copy_jumps, table.arrays, rates, table.terminated, stays.divisor, row_ptr, new)
    in_balanced_blocks(copy, table.row_ptr)

    rows = np.flatnonzero(may_stay)
    place = row_ptr[rows + 1] - 1
    if ending:
        new.successor[place] = table.row_state[rows]
        new.probability[place] = ending / stays.divisor[rows]
        new.terminated[place] = True
        place -= 1
    new.successor[place] = table.row_state[rows]
    new.probability[place] = stays.probability[rows]
    if not by_row:
        new.reward[place] = stays.reward[rows]

    ticks = Table(
        state_ptr=table.state_ptr,
        row_action=table.row_action,
        row_ptr=row_ptr,
        successor=new.successor,
        probability=new.probability,
        row_reward=np.where(timed, stays.reward, 0.0) if by_row else np.zeros(table.n_rows),
        outcome_reward=new.reward,
        terminated=new.terminated,
    )
    return discrete_model(model, ticks)


def _stays(
    model: TimedMDP, aversion: float, clocks: Floats, side: int, ending: float, by_row: bool
) -> _Stays:
    """Work out what staying put pays; or, if ``by_row``, what every outcome of a tick pays."""
    timed = ~instant_rows_of(model)
    probability = 1 - (exit_rates_of(model) + np.where(timed, ending, 0.0)) / clocks
    paid = np.where(timed, reward_rates_of(model), 0.0) / clocks
    if not by_row:
        paid /= probability
    shift = side * REWARD_RATE_SHIFT * np.abs(paid)
    if not aversion:
        return _Stays(probability, paid + shift, clocks)

    paid += shift * (1 + np.log1p(np.maximum(-aversion * paid, 0.0)))
    tilt = -aversion * paid
    reward = np.where(np.abs(tilt) < _LINEAR, paid, np.log1p(tilt) / -aversion)
    if not by_row:
        return _Stays(probability, reward, clocks)
    # The reward scales the weight of every outcome by 1 + tilt, so the probabilities undo that.
    return _Stays((probability + tilt) / (1 + tilt), reward, clocks * (1 + tilt))


@kernel
def _copy_jumps(
    table: Arrays,
    rates: Floats,
    terminated: Bools,
    divisors: Floats,
    new_row_ptr: Ints,
    new: _Outcomes,
    start: int,
    stop: int,
) -> None:
    """Write the jumps of each row to the beginning of its place in the discrete table."""
    _, row_ptr, successor, _, row_reward, outcome_reward = table
    new_successor, new_probability, new_reward, new_terminated = new
    for row in range(start, stop):
        offset = new_row_ptr[row] - row_ptr[row]
        for k in range(row_ptr[row], row_ptr[row + 1]):
            new_successor[k + offset] = successor[k]
            new_probability[k + offset] = rates[k] / divisors[row]
            if new_reward.size:
                new_reward[k + offset] = (
                    outcome_reward[k] if outcome_reward.size else row_reward[row]
                )
            if terminated.size:
                new_terminated[k + offset] = terminated[k]


def per_unit_of_time(gains: Floats, aversion: float, clock: float) -> Floats:
    """Turn gains per tick into gains per unit of time: ``Λ (1 − exp(−a · gain)) / a``."""
    if not aversion:
        return clock * gains
    exponent = -aversion * gains
    return clock * np.where(np.abs(exponent) < _LINEAR, gains, np.expm1(exponent) / -aversion)


def shift_of_reward_rates(
    model: TimedMDP, aversion: float, clock: Floats | float, rows: Ints
) -> Floats:
    """Return how far above its true value `uniformised` may have put each row's reward rate."""
    paid = np.abs(reward_rates_of(model)[rows])
    tilt = abs(aversion) * paid / (clock * (1 - 1 / _HEADROOM))
    return 2 * REWARD_RATE_SHIFT * paid * (1 + np.log1p(tilt))


def slack_of_rates(model: TimedMDP, aversion: float, clock: float) -> float:
    """Bound the change of any gain when each rate changes by a few roundings, relatively.

    Under risk that changes G by at most ``δ Σ q (1 + exp(…)) / |a|``, which is ``2δΛ/|a|`` and a
    share of G that is charged elsewhere. Without risk, the Markov chain tree theorem makes each
    long-run share of time a ratio of sums of products of at most S rates.
    """
    if _is_power_of_two(clock):
        return 0.0
    if aversion:
        tilt = max(-(aversion * reward_rates_of(model)).min(), 0.0) / clock
        return 8 * EPS * (1 + math.log1p(tilt)) * clock / abs(aversion)
    return 2 * EPS * (model.n_states + 1) * reward_scale(model)
