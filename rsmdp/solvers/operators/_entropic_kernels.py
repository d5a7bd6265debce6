"""Compiled Bellman kernels for the expectation and the entropic measure.

A row's *residual* is ``Ent[r + w(s′) − w(s)]``. Working with differences of ``w`` keeps the
rounding error at the size of one step rather than at the size of ``w``.
"""

import math
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Arrays, Floats, inlined_kernel, interpreted_as, kernel, lean_kernel
from rsmdp.solvers.operators import _entropic_arrays as on_arrays
from rsmdp.solvers.operators._entropic_arrays import (
    LEAST_WEIGHT,
    MOST_TERMS_IN_ERROR,
    NEGLIGIBLE_RISK,
    RARE,
    UNDERFLOWING_EXPONENT,
)

#: The largest exponent that leaves a sum of exponentials room in float64.
LARGEST_EXPONENT = 600.0
# A sum below this has lost digits to subnormal terms, at most `_SUBNORMAL_LOSS` over `EPS`.
_SUBNORMAL_SUM = 1e-290
_SUBNORMAL_LOSS = 1e-307


class _Form(NamedTuple):
    """How one row's sum of exponentials is taken.

    Attributes:
        centre: It is taken off every outcome.
        is_linear: The mean suffices.
        uses_expm1: The sum is near 1, so its distance from 1 is summed, which does not cancel.
        is_on_mean: The centre is the mean, and not the worst outcome.
    """

    centre: float
    is_linear: bool
    uses_expm1: bool
    is_on_mean: bool


@lean_kernel
@interpreted_as(on_arrays.back_up)
def back_up(
    table: Arrays,
    aversion: float,
    w: Floats,
    out: tuple[Floats, Floats, Floats],
    reach: float,
    start: int | np.int64,
    stop: int | np.int64,
) -> None:
    """Write the residual of each row of states ``start:stop``, and a bound on its error.

    ``out`` holds those and, unless its third array is empty, the tilted probabilities. A residual
    is within ``reach`` of its row's extreme outcome; a row that therefore cannot be the best of
    its state gets -inf.
    """
    state_ptr, _, _, _, row_reward, _ = table
    values, errors, _ = out
    # Outcomes are multiplied by this, which makes the seeking case the averse one.
    sign = -1.0 if aversion < 0 else 1.0
    rate = abs(aversion)
    for state in range(np.uint32(start), np.uint32(stop)):
        own = w[state]
        first_row, last_row = np.uint32(state_ptr[state]), np.uint32(state_ptr[state + 1])

        floor = -np.inf
        for row in range(first_row, last_row):
            worst = 0.0
            if rate > 0:
                worst = _worst_outcome(table, w, own, sign, row)
                floor = max(floor, row_reward[row] + sign * worst)
            values[row] = worst

        for row in range(first_row, last_row):
            worst = values[row]
            if row_reward[row] + sign * worst + reach < floor:
                values[row] = -np.inf
                errors[row] = 0.0
            else:
                form = _choose_form(table, w, own, sign, rate, row, worst)
                _back_up_row(table, w, own, sign, rate, row, form, out)


@inlined_kernel
def _worst_outcome(table: Arrays, w: Floats, own: float, sign: float, row: int) -> float:
    _, row_ptr, successor, _, _, reward = table
    worst = np.inf
    for k in range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])):
        step = w[np.uint32(successor[k])] - own
        x = sign * (step + reward[k] if reward.size else step)
        worst = x if x < worst else worst
    return worst


@inlined_kernel
def _choose_form(
    table: Arrays, w: Floats, own: float, sign: float, rate: float, row: int, worst: float
) -> _Form:
    _, row_ptr, successor, probability, _, reward = table
    spread = 0.0  # From the worst outcome to the best.
    lead = 0.0  # From the worst outcome to the mean.
    chance_of_worst = 0.0
    if rate > 0:
        for k in range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])):
            step = w[np.uint32(successor[k])] - own
            x = sign * (step + reward[k] if reward.size else step) - worst
            spread = max(spread, x)
            lead += probability[k] * x
            chance_of_worst += probability[k] * (x == 0)

    is_linear = rate * spread < NEGLIGIBLE_RISK
    is_rare = 0 < chance_of_worst < RARE
    if is_rare and rate * lead <= min(1 - math.log(chance_of_worst), LARGEST_EXPONENT):
        return _Form(worst + lead, is_linear, True, True)
    return _Form(worst, is_linear, rate * lead <= 1, False)


@inlined_kernel
def _back_up_row(
    table: Arrays,
    w: Floats,
    own: float,
    sign: float,
    rate: float,
    row: int,
    form: _Form,
    out: tuple[Floats, Floats, Floats],
) -> None:
    _, row_ptr, successor, probability, row_reward, reward = table
    values, errors, weights = out
    first, last = np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])

    total = total_lost = 0.0
    mass = mass_lost = 0.0
    size = paid = 0.0  # The sizes of the terms and of the rewards, with which the error grows.
    for k in range(first, last):
        step = w[np.uint32(successor[k])] - own
        x = sign * (step + reward[k] if reward.size else step) - form.centre
        term, tilted = _term(probability[k], x, rate, form)
        if form.is_linear:
            size += abs(term)
        elif form.is_on_mean:
            size += abs(term) / rate + tilted * abs(x)
        if weights.size:
            weights[k] = tilted
        if reward.size:
            paid += tilted * abs(reward[k])
        total, total_lost = _compensated_sum(total, total_lost, term)
        mass, mass_lost = _compensated_sum(mass, mass_lost, probability[k])

    excess, size, tilted_mass = _excess(total, mass, size, rate, form)
    if weights.size:
        for k in range(first, last):
            weight = weights[k] / tilted_mass
            weights[k] = weight if weight > LEAST_WEIGHT else 0.0

    value = row_reward[row] + sign * (form.centre + excess)
    values[row] = value
    # docs/architecture.md, "Rounding", derives this.
    factor = 2 * min(row_ptr[row + 1] - row_ptr[row], MOST_TERMS_IN_ERROR) + 12
    errors[row] = EPS * (factor * size + 6 * (abs(form.centre) + paid / tilted_mass + abs(value)))


@inlined_kernel
def _term(p: float, x: float, rate: float, form: _Form) -> tuple[float, float]:
    """Return an outcome's term of the sum, and its tilted probability before normalising."""
    if form.is_linear:
        return p * x, p
    if x == 0:
        return (0.0 if form.uses_expm1 else p), p
    if form.uses_expm1 and rate * x <= 1:
        term = p * math.expm1(-rate * x)
        return term, p + term
    tilted = p * math.exp(-rate * x) if rate * x < UNDERFLOWING_EXPONENT else 0.0
    return (tilted - p if form.uses_expm1 else tilted), tilted


@inlined_kernel
def _compensated_sum(total: float, lost: float, term: float) -> tuple[float, float]:
    """Add a term by Kahan's method, whose error does not grow with the number of terms."""
    corrected = term - lost
    return total + corrected, (total + corrected - total) - corrected


@inlined_kernel
def _excess(
    total: float, mass: float, size: float, rate: float, form: _Form
) -> tuple[float, float, float]:
    """Return the value less the centre, the size that its error goes with, and the tilted mass."""
    if form.is_linear:
        return total / mass, size, mass
    if form.uses_expm1:
        excess = -math.log1p(total / mass) / rate
        return excess, abs(excess) + size / (mass + total), mass + total

    excess = -math.log(total / mass) / rate
    size = excess + 1 / rate
    if total < _SUBNORMAL_SUM:
        size += _SUBNORMAL_LOSS / total / rate
    return excess, size, total


@kernel
def best_residual(
    table: Arrays, aversion: float, w: Floats, out: tuple[Floats, Floats, Floats], state: int
) -> float:
    """Return ``Tw − w`` at one state. ``out`` receives its rows, as in `back_up`."""
    back_up(table, aversion, w, out, np.inf, np.int64(state), np.int64(state + 1))
    best = -np.inf
    for row in range(table[0][state], table[0][state + 1]):
        best = max(best, out[0][row])
    return best


@kernel
@interpreted_as(on_arrays.sweep_repeatedly)
def sweep_repeatedly(
    table: Arrays,
    aversion: float,
    w: Floats,
    out: tuple[Floats, Floats, Floats],
    options: tuple[int, float, float, float],
    residual: Floats,
    records: Floats,
) -> int:
    """Repeat ``w += step · (Tw − w − rate · w)`` in place, and return the number of sweeps.

    It stops when the residuals span at most ``goal``, or ``records`` is full.
    """
    restart, rate, step, goal = options
    values, errors, _ = out
    state_ptr = table[0]
    size = len(w)
    for sweep in range(len(records)):
        if restart >= 0:
            back_up(table, aversion, w, out, np.inf, restart, restart + 1)
            w[restart] += values[state_ptr[restart]]
        back_up(table, aversion, w, out, np.inf, np.int64(0), size)
        low, high, error = np.inf, -np.inf, 0.0
        for state in range(size):
            best = -np.inf
            decay = rate * w[state]
            for row in range(state_ptr[state], state_ptr[state + 1]):
                best = values[row] if values[row] > best else best
            for row in range(state_ptr[state], state_ptr[state + 1]):
                error = max(error, errors[row] - (best - values[row]) + 2 * EPS * abs(decay))
            residual[state] = best - decay
            if state != restart:
                low, high = min(low, residual[state]), max(high, residual[state])
        records[sweep, 0] = low - 2 * error
        records[sweep, 1] = high + 2 * error
        records[sweep, 2] = (1 + rate) * w[0] + residual[0]
        records[sweep, 3] = 2 * error
        if high - low <= goal:
            return sweep + 1
        shift = w[size - 1] + step * (low if restart == size - 1 else residual[size - 1])
        for state in range(size):
            w[state] += step * residual[state] - shift
    return len(records)
