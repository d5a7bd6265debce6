"""The kernels of `_entropic_kernels` on whole arrays, for the time before they are compiled.

Each does the same operations in the same order, and so gives the same bits. It takes the common
case only, and returns `NotImplemented` for the kernel itself to take any other.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from types import NotImplementedType

import numpy as np

from rsmdp._core import EPS, Arrays, Bools, Floats, check_deadline

#: Sums are centred on a row's worst outcome, which keeps ``exp`` in range. If that is rarer than
#: this, they are centred on the mean, lest a huge outcome that hardly counts set the error.
RARE = 1e-3
#: If aversion × spread is below this, the entropic value is the mean within rounding.
NEGLIGIBLE_RISK = 1e-17
#: ``exp(−x)`` is 0 from here on.
UNDERFLOWING_EXPONENT = 750
#: A smaller tilted probability counts as 0, since subnormal products are slow.
LEAST_WEIGHT = 1e-300
#: The bound on a compensated sum's error grows with its terms only up to this many.
MOST_TERMS_IN_ERROR = 40

# NumPy's cost for each call pays only with about this many entries.
_LEAST_ENTRIES = 20
# Rows are padded to the longest, as long as that makes at most this many entries an outcome.
_MOST_PADDING = 10

Out = tuple[Floats, Floats, Floats]


class _Rows:
    """The rows of some states, as the columns of matrices. Short rows are padded.

    A padding entry repeats its row's last outcome, with probability 0.
    """

    def __init__(self, table: Arrays, start: int, stop: int) -> None:
        state_ptr, row_ptr, successor, probability, row_reward, reward = table
        self.span = slice(state_ptr[start], state_ptr[stop])
        self._firsts = state_ptr[start:stop] - state_ptr[start]
        self.counts = np.diff(state_ptr[start : stop + 1])
        self.owner = np.repeat(np.arange(start, stop), self.counts)
        self.row_reward = row_reward[self.span]

        ptr = row_ptr[state_ptr[start] : state_ptr[stop] + 1]
        self.lengths = np.diff(ptr)
        position = np.arange(self.lengths.max())[:, None]
        self.is_real = position < self.lengths
        self.outcome = np.minimum(ptr[:-1] + position, ptr[1:] - 1)
        self.successor = successor[self.outcome]
        self.probability = probability[self.outcome] * self.is_real
        self.reward = reward[self.outcome] if reward.size else None

    def greatest_by_state(self, by_row: Floats) -> Floats:
        return np.maximum.reduceat(by_row, self._firsts)

    def compensated_sums(self, terms: Floats) -> Floats:
        if len(self.lengths) == 1:
            return np.array([_compensated_sum(terms[:, 0].tolist())])
        total = lost = np.zeros(len(self.lengths))
        for term, is_real in zip(terms, self.is_real, strict=True):
            corrected = term - lost
            larger = total + corrected
            lost = (larger - total) - corrected
            total = np.where(is_real, larger, total)
        return total


def _compensated_sum(terms: list[float]) -> float:
    total = lost = 0.0
    for term in terms:
        corrected = term - lost
        larger = total + corrected
        lost = (larger - total) - corrected
        total = larger
    return total


def _in_parts(table: Arrays, start: int, stop: int) -> list[_Rows]:
    """Lay out the rows of some states, or none if that does not pay.

    The last state may go apart, since a restart has one row that leads to every start.
    """
    state_ptr, row_ptr = table[:2]
    if state_ptr[stop] - state_ptr[start] < _LEAST_ENTRIES:
        return []
    for edges in ((start, stop), (start, stop - 1, stop)):
        spans = list(pairwise(edges))
        lengths = [np.diff(row_ptr[state_ptr[i] : state_ptr[j] + 1]) for i, j in spans]
        if all(each.size and each.max() <= _MOST_PADDING * each.mean() for each in lengths):
            return [_Rows(table, *span) for span in spans]
    return []


def back_up(
    table: Arrays, aversion: float, w: Floats, out: Out, reach: float, start: int, stop: int
) -> NotImplementedType | None:
    """See `_entropic_kernels.back_up`."""
    parts = _in_parts(table, start, stop)
    if parts and all(_back_up_rows(rows, aversion, w, out, reach) for rows in parts):
        return None
    return NotImplemented


def _back_up_rows(rows: _Rows, aversion: float, w: Floats, out: Out, reach: float) -> bool:
    """Return False, with nothing written, if a number is not finite or a worst outcome is rare."""
    sign = -1.0 if aversion < 0 else 1.0
    rate = abs(aversion)
    p = rows.probability
    steps = w[rows.successor] - w[rows.owner]
    x = sign * (steps if rows.reward is None else steps + rows.reward)
    worst = x.min(axis=0) if rate > 0 else np.zeros(p.shape[1])
    x -= worst
    if not np.isfinite(x).all():
        return False

    terms = p * x
    tilted = p
    mass = rows.compensated_sums(p)
    size = _sums(np.abs(terms))
    is_kept = np.ones(len(mass), bool)
    if rate > 0:
        if (_sums(p * (x == 0)) < RARE).any():
            return False
        extreme = rows.row_reward + sign * worst
        is_kept = ~(extreme + reach < np.repeat(rows.greatest_by_state(extreme), rows.counts))
        excess, size, tilted, tilted_mass = _under_risk(rows, x, rate, mass, size)
    else:
        excess = rows.compensated_sums(terms) / mass
        tilted_mass = mass

    paid = 0.0 if rows.reward is None else _sums(tilted * np.abs(rows.reward))
    value = rows.row_reward + sign * (worst + excess)
    factor = 2 * np.minimum(rows.lengths, MOST_TERMS_IN_ERROR) + 12
    error = EPS * (factor * size + 6 * (np.abs(worst) + paid / tilted_mass + np.abs(value)))

    values, errors, weights = out
    values[rows.span] = np.where(is_kept, value, -np.inf)
    errors[rows.span] = np.where(is_kept, error, 0.0)
    if weights.size:
        weight = tilted / tilted_mass
        wanted = rows.is_real & is_kept
        weights[rows.outcome[wanted]] = np.where(weight > LEAST_WEIGHT, weight, 0.0)[wanted]
    return True


def _under_risk(
    rows: _Rows, x: Floats, rate: float, mass: Floats, linear_size: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return each row's value less its worst outcome, the size for its error, and its tilt.

    The tilt is given as the tilted probabilities before normalising, and their mass.
    """
    p = rows.probability
    exponent = rate * x
    is_linear = rate * x.max(axis=0) < NEGLIGIBLE_RISK
    uses_expm1 = ~is_linear & (rate * _sums(p * x) <= 1)
    uses_exp = ~is_linear & ~uses_expm1

    is_near = uses_expm1 & (exponent <= 1)
    is_far = ~is_linear & ~is_near & (exponent < UNDERFLOWING_EXPONENT)
    near_terms = p * _where(is_near, math.expm1, -exponent)
    far_tilted = p * _where(is_far, math.exp, -exponent)
    tilted = np.where(is_linear | is_near, p + near_terms, far_tilted)
    terms = np.where(is_near, near_terms, np.where(uses_expm1, tilted - p, tilted))
    total = rows.compensated_sums(np.where(is_linear, p * x, terms))

    mean = total / mass
    logarithm = _where(uses_expm1, math.log1p, mean) + _where(uses_exp, math.log, mean)
    excess = np.where(is_linear, mean, -logarithm / rate)
    size = np.where(is_linear, linear_size, np.where(uses_exp, excess + 1 / rate, np.abs(excess)))
    tilted_mass = np.where(is_linear, mass, np.where(uses_exp, total, mass + total))
    return excess, size, tilted, tilted_mass


def _sums(terms: Floats) -> Floats:
    """Sum each column from the top down, which NumPy's own sum does not promise."""
    return np.cumsum(terms, axis=0)[-1] if len(terms) > 1 else terms[0]


def _where(is_wanted: Bools, function: Callable[[float], float], x: Floats) -> Floats:
    """Apply a function of ``math``, which rounds as compiled code does. Other entries are 0."""
    result = np.zeros(x.shape)
    result[is_wanted] = list(map(function, x[is_wanted].tolist()))
    return result


def sweep_repeatedly(
    table: Arrays,
    aversion: float,
    w: Floats,
    out: Out,
    options: tuple[int, float, float, float],
    residual: Floats,
    records: Floats,
) -> NotImplementedType | int:
    """See `_entropic_kernels.sweep_repeatedly`."""
    restart, rate, step, goal = options
    values, errors, _ = out
    state_ptr = table[0]
    size = len(w)
    n_counted = size if restart < 0 else size - 1
    parts = _in_parts(table, 0, size)
    if not parts or restart not in (-1, n_counted):
        return NotImplemented
    restarting = [] if restart < 0 else [_Rows(table, restart, size)]
    owner = np.concatenate([rows.owner for rows in parts])
    values = values[: len(owner)]
    errors = errors[: len(owner)]

    first_w = w.copy()
    for sweep in range(len(records)):
        check_deadline()
        for rows in restarting + parts:
            if not _back_up_rows(rows, aversion, w, out, np.inf):
                w[:] = first_w
                return NotImplemented
            if rows in restarting:
                w[restart] += values[state_ptr[restart]]

        best = np.maximum.reduceat(values, state_ptr[:size])
        decay = rate * w
        error = (errors - (best[owner] - values) + 2 * EPS * np.abs(decay)[owner]).max(initial=0)
        residual[:] = best - decay
        low = residual[:n_counted].min()
        high = residual[:n_counted].max()
        level = (1 + rate) * w[0] + residual[0]
        records[sweep, :4] = low - 2 * error, high + 2 * error, level, 2 * error
        if high - low <= goal:
            return sweep + 1
        w += step * residual - (w[-1] + step * (residual[-1] if restart < 0 else low))
    return len(records)
