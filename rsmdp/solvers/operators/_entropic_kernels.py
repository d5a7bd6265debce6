"""Compiled Bellman kernels for the expectation and the entropic measure.

A row's *residual* is ``Ent[r + w(s′) − w(s)]``. Working with differences of ``w`` keeps the
rounding error at the size of one step rather than at the size of ``w``.
"""

import math

import numpy as np

from rsmdp._core import EPS, Arrays, Floats, kernel

#: Sums are centred on a row's worst outcome, which keeps ``exp`` in range. If that is rarer than
#: this, they are centred on the mean, lest a huge outcome that hardly counts set the error.
RARE = 1e-3
#: The largest exponent that leaves a sum of exponentials room in float64.
LARGEST_EXPONENT = 600.0


@kernel
def back_up(
    table: Arrays,
    aversion: float,
    w: Floats,
    out: tuple[Floats, Floats, Floats],
    reach: float,
    start: int,
    stop: int,
) -> None:
    """Write the residual of each row of states ``start:stop``, and a bound on its error.

    ``out`` holds those and, unless its third array is empty, the tilted probabilities. A residual
    is within ``reach`` of its row's extreme outcome; a row that therefore cannot be the best of
    its state gets -inf.
    """
    state_ptr, row_ptr, successor, probability, row_reward, outcome_reward = table
    values, errors, weights = out
    sign = -1.0 if aversion < 0 else 1.0
    rate = abs(aversion)
    varied = outcome_reward.size > 0
    for state in range(np.uint32(start), np.uint32(stop)):
        own, floor = w[state], -np.inf
        first_row, last_row = np.uint32(state_ptr[state]), np.uint32(state_ptr[state + 1])
        for row in range(first_row, last_row):
            worst = np.inf  # Of sign · outcome, which makes the seeking case the averse one.
            if rate > 0:
                for k in range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])):
                    x = w[np.uint32(successor[k])] - own
                    x = sign * (x + outcome_reward[k] if varied else x)
                    worst = x if x < worst else worst
                floor = max(floor, row_reward[row] + sign * worst)
            values[row] = worst if rate > 0 else 0.0
        for row in range(first_row, last_row):
            worst = values[row]
            if row_reward[row] + sign * worst + reach < floor:
                values[row], errors[row] = -np.inf, 0.0
                continue
            first, last = np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])
            spread = lead = chance = 0.0
            if rate > 0:
                for k in range(first, last):
                    x = w[np.uint32(successor[k])] - own
                    x = sign * (x + outcome_reward[k] if varied else x) - worst
                    spread, lead = max(spread, x), lead + probability[k] * x
                    chance += probability[k] * (x == 0)
            # The mean suffices below rounding; expm1 avoids cancellation while the sum is near 1.
            linear, gentle = rate * spread < 1e-17, rate * lead <= 1
            on_mean = 0 < chance < RARE and rate * lead <= min(
                1 - math.log(chance), LARGEST_EXPONENT
            )
            centre, gentle = worst + lead if on_mean else worst, gentle or on_mean
            total = total_lost = mass = mass_lost = size = paid = 0.0
            for k in range(first, last):
                x = w[np.uint32(successor[k])] - own
                x = sign * (x + outcome_reward[k] if varied else x) - centre
                p = tilted = probability[k]
                if linear:
                    term = p * x
                    size += abs(term)
                elif x == 0:
                    term = 0.0 if gentle else p
                elif gentle and rate * x <= 1:
                    term = p * math.expm1(-rate * x)
                    tilted += term
                else:
                    tilted = p * math.exp(-rate * x) if rate * x < 750 else 0.0
                    term = tilted - p if gentle else tilted
                if on_mean and not linear:
                    size += abs(term) / rate + tilted * abs(x)
                if weights.size:
                    weights[k] = tilted
                if varied:
                    paid += tilted * abs(outcome_reward[k])
                # Compensated sums keep the error independent of the length of the row.
                term, p = term - total_lost, p - mass_lost
                total_lost, mass_lost = (total + term - total) - term, (mass + p - mass) - p
                total, mass = total + term, mass + p
            if linear:
                excess = total / mass
            elif gentle:
                excess = -math.log1p(total / mass) / rate
                mass += total
                size = abs(excess) + size / mass
            else:
                excess = -math.log(total / mass) / rate
                size = excess + 1 / rate
                if total < 1e-290:  # Subnormal terms have lost digits.
                    size += 1e-307 / total / rate
                mass = total
            if weights.size:
                for k in range(first, last):
                    tilted = weights[k] / mass
                    weights[k] = tilted if tilted > 1e-300 else 0.0
            values[row] = row_reward[row] + sign * (centre + excess)
            # docs/architecture.md, "Rounding", derives this.
            factor = 2 * min(row_ptr[row + 1] - row_ptr[row], 40) + 12
            errors[row] = EPS * (factor * size + 6 * (abs(centre) + paid / mass + abs(values[row])))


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
    (restart, rate, step, goal), (values, errors, _) = options, out
    state_ptr, size = table[0], len(w)
    for sweep in range(len(records)):
        if restart >= 0:
            back_up(table, aversion, w, out, np.inf, restart, restart + 1)
            w[restart] += values[state_ptr[restart]]
        back_up(table, aversion, w, out, np.inf, np.int64(0), size)
        low, high, error = np.inf, -np.inf, 0.0
        for state in range(size):
            best, decay = -np.inf, rate * w[state]
            for row in range(state_ptr[state], state_ptr[state + 1]):
                best = values[row] if values[row] > best else best
            for row in range(state_ptr[state], state_ptr[state + 1]):
                error = max(error, errors[row] - (best - values[row]) + 2 * EPS * abs(decay))
            residual[state] = best - decay
            if state != restart:
                low, high = min(low, residual[state]), max(high, residual[state])
        records[sweep, 0], records[sweep, 1] = low - 2 * error, high + 2 * error
        records[sweep, 2], records[sweep, 3] = (1 + rate) * w[0] + residual[0], 2 * error
        if high - low <= goal:
            return sweep + 1
        shift = w[size - 1] + step * (low if restart == size - 1 else residual[size - 1])
        for state in range(size):
            w[state] += step * residual[state] - shift
    return len(records)
