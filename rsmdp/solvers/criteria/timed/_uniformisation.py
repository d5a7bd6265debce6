"""The discrete model whose steps are the ticks of a Poisson clock, exact under entropic risk.

With rates q, jump rewards ℓ and a reward rate r, values solve an equation in

    G(w) = r + Σ q · (1 − exp(−a (ℓ + w′ − w))) / a.

At each tick of a clock of rate Λ, let a jump happen with probability q/Λ. With the rest, p₀, stay
put and pay the ℓ₀ for which ``p₀ (1 − exp(−a ℓ₀)) / a = r / Λ``. The discrete residual is then
``−ln(1 − a G / Λ) / a``, a rising function of G. The textbook's uniformisation pays r/Λ at every
tick instead, which leaves out the risk in the time between ticks.

Rounding enters in three places.

- p₀ misses ``1 − Σ q/Λ`` slightly. That multiplies the row's G by ``1 + δ``: its clock is a little
  off, which moves a gain by δ times itself and a total not at all.
- ℓ₀ is rounded, which is a relative change of r. So r is first moved outward by more than that.
- q/Λ is rounded, unless Λ is a power of 2. `slack_of_rates` bounds the effect.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from rsmdp._core import EPS, Floats, Ints, Table, gather_ranges, in_balanced_blocks, kernel
from rsmdp.model import MDP, TimedMDP
from rsmdp.solvers.criteria.timed._model import discrete_model, reward_scale

# The clock is this much faster than it must be, which leaves p₀ room to carry the reward rate.
_HEADROOM = 1 + 1 / 32
#: The relative change of a reward rate that covers the rounding of ℓ₀, before its logarithm.
REWARD_RATE_SHIFT = 8 * EPS
# Below this size, expm1(x) and log1p(x) round to x.
_LINEAR = EPS / 4


def slowest_clocks(model: TimedMDP, aversion: float) -> Floats:
    """Return the slowest clock that each row allows."""
    paid = np.asarray(model._reward_rates)
    return _HEADROOM * (
        model._exit_rates + np.maximum(aversion * paid, 0) if aversion else model._exit_rates
    )


def power_of_two(rates: Any) -> Any:
    """Round up to a power of 2, and 0 to 1."""
    return np.ldexp(1.0, np.frexp(rates)[1])


def _is_power_of_two(clock: Any) -> bool:
    return math.frexp(clock)[0] == 1 / 2


def uniformised(
    model: TimedMDP, aversion: float, clock: Floats | float, side: int = 1, ending: float = 0.0
) -> MDP:
    """Return the discrete model at one rate of the ``clock``, or one for each row.

    Reward rates are moved up if ``side`` is 1, and down if it is −1. The process also terminates,
    unpaid, at the rate ``ending``.
    """
    table, added = model._table, 1 + bool(ending)
    row_ptr = table.row_ptr + added * np.arange(table.n_rows + 1, dtype=np.int32)
    size = int(row_ptr[-1])
    # Where jumps pay nothing, one reward for each row will do, and makes sweeps faster.
    is_exact = np.ndim(clock) > 0 or _is_power_of_two(clock)
    by_row = not table.largest_reward and not (aversion and is_exact)
    out = (
        np.empty(size, np.int32),
        np.empty(size),
        np.empty(table.n_rows) if by_row else np.zeros(table.n_rows),
        np.empty(0 if by_row else size),
        np.zeros(size if ending or table.terminated.size else 0, bool),
    )
    rows = (
        table.row_state,
        model._exit_rates,
        model._reward_rates,
        np.broadcast_to(clock, table.n_rows),
    )
    options = float(aversion), side * REWARD_RATE_SHIFT, float(ending)
    in_balanced_blocks(
        partial(_ticks, table.arrays, model._rates, table.terminated, rows, options, out),
        table.row_ptr,
    )
    if len(model._terminal):  # A stand-in ends at once, by all of its outcomes.
        stand_ins = gather_ranges(row_ptr, table.state_ptr[model._terminal])[1]
        out[1][stand_ins], out[4][stand_ins] = 1 / (1 + added), True
    return discrete_model(model, Table(table.state_ptr, table.row_action, row_ptr, *out))


@kernel
def _ticks(
    table: Any, rates: Floats, ended: Any, rows: Any, options: Any, out: Any, start: int, stop: int
) -> None:
    _, row_ptr, successor, _, row_reward, outcome_reward = table
    row_state, exit_rates, reward_rates, clocks = rows
    aversion, shift, ending = options
    new_successor, probability, new_row_reward, reward, new_ended = out
    added = 2 if ending else 1
    for row in range(start, stop):
        clock, offset = clocks[row], added * row
        rest, paid = 1 - (exit_rates[row] + ending) / clock, reward_rates[row] / clock
        paid /= rest if reward.size else 1.0
        paid += shift * abs(paid) * (1 + np.log1p(max(-aversion * paid, 0.0)))
        tilt = -aversion * paid
        paid *= 1.0 if abs(tilt) < EPS / 4 else np.log1p(tilt) / tilt
        if not reward.size:  # Every outcome pays, and the stay gets the rest of the tilted weight.
            new_row_reward[row], rest, clock = paid, (rest + tilt) / (1 + tilt), clock * (1 + tilt)
        for k in range(row_ptr[row], row_ptr[row + 1]):
            new_successor[k + offset], probability[k + offset] = successor[k], rates[k] / clock
            if reward.size:
                reward[k + offset] = outcome_reward[k] if outcome_reward.size else row_reward[row]
            if ended.size:
                new_ended[k + offset] = ended[k]
        # A row that never jumps has one outcome, of rate 0. It shares the stay, to be possible.
        last = row_ptr[row + 1] + offset
        stays = last - 1 if exit_rates[row] == 0 else last
        if reward.size:
            reward[stays : last + 1] = paid
        new_successor[last] = row_state[row]
        probability[stays : last + 1] = rest / (last + 1 - stays)
        if ending:
            new_successor[last + 1], probability[last + 1] = row_state[row], ending / clock
            new_ended[last + 1] = True
            if reward.size:
                reward[last + 1] = 0.0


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
    paid = np.abs(np.asarray(model._reward_rates)[rows])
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
        tilt = max(-(aversion * np.asarray(model._reward_rates)).min(), 0.0) / clock
        return 8 * EPS * (1 + math.log1p(tilt)) * clock / abs(aversion)
    return 2 * EPS * (model.n_states + 1) * reward_scale(model)
