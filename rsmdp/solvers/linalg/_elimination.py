"""Stationary distributions by Grassmann, Taksar and Heyman's elimination.

A chain with two wells can take 10¹⁰⁰ steps to cross between them. Its bias is then that large, and
no residual proves anything in float64. This elimination never subtracts, so every probability has
a small relative error however slowly the chain mixes: by the Markov chain tree theorem, changing
``k`` rows by a relative ``ε`` changes each stationary probability by at most about ``2kε``.
"""

import math
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Floats, Graph, Ints, Table, gather, kernel, owners

# A band that needs more arithmetic, or more memory, than this is not attempted.
_MOST_OPERATIONS = 4e9
_MOST_ENTRIES = 5e7
# A product below this may have lost digits to underflow.
_LEAST_PRODUCT = 1e-300
# Stands for the exponent of zero; and the shift that takes any float to zero.
_NO_EXPONENT = -(1 << 60)
_LEAST_SHIFT = -2000


class Eliminated(NamedTuple):
    """The share of the steps that begin in each state, and bounds on the mean reward."""

    visits: Floats
    low: float
    high: float


def eliminate(table: Table, rows: Ints, restart: int = -1) -> Eliminated | None:
    """Solve the closed class with these rows, one a state, or return None if it is too wide."""
    size = len(rows)
    states = table.row_state[rows]
    ptr, (successor, probability, outcome_reward) = gather(
        table.row_ptr, rows, table.successor, table.probability, table.outcome_reward
    )
    source = owners(ptr)
    target = np.searchsorted(states, successor)
    chain = Table(
        np.arange(size + 1), np.zeros(size, int), ptr, target, probability, np.zeros(size)
    )

    place, width = _narrow_ordering(chain, source, target)
    if size * width**2 > _MOST_OPERATIONS or size * width > _MOST_ENTRIES:
        return None

    # Entry (i, j) of the transition matrix is band[i, j - i + width].
    probability = probability / np.add.reduceat(probability, ptr[:-1])[source]
    band = np.zeros((size, 2 * width + 1))
    np.add.at(band, (place[source], place[target] - place[source] + width), probability)

    mantissas = np.ones(size)
    exponents = np.zeros(size, np.int64)
    roundings = _eliminate_states(band) + _substitute(band, mantissas, exponents)
    roundings += 4.0 * len(probability)
    if not np.isfinite(roundings):
        return None
    visits = np.ldexp(mantissas, exponents - exponents.max())[place]
    visits /= visits[states != restart].sum()

    reward = table.row_reward[rows][source] + (outcome_reward if outcome_reward.size else 0)
    mean = float((visits[source] * probability * reward).sum())
    from_visits = 4 * roundings * np.ptp(reward)
    from_sum = (table.longest_row + 100) * np.abs(reward).max()
    error = EPS * (from_visits + from_sum)
    return Eliminated(visits, mean - error, mean + error)


def _narrow_ordering(chain: Table, source: Ints, target: Ints) -> tuple[Ints, int]:
    """Return each state's place, as given or by reverse Cuthill–McKee, and the bandwidth."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    def bandwidth(place: Ints) -> int:
        return int(np.abs(place[source] - place[target]).max())

    as_given = np.arange(chain.n_states)
    reordered = np.argsort(reverse_cuthill_mckee(Graph(chain).adjacency()))
    place = min(as_given, reordered, key=bandwidth)
    return place, bandwidth(place)


@kernel
def _eliminate_states(band: Floats) -> float:
    """Eliminate the states from the last down, and leave each one's outflow on the diagonal.

    Returns how many roundings a result may have suffered, or inf if a probability underflowed.
    """
    width = band.shape[1] // 2
    roundings = 0.0
    for last in range(len(band) - 1, 0, -1):
        first = max(0, last - width)
        outflow = 0.0
        least = 1.0
        terms = 3
        for j in range(first, last):
            probability = band[last, j - last + width]
            if probability > 0:
                outflow += probability
                least = min(least, probability)
                terms += 1
        band[last, width] = outflow

        for i in range(first, last):
            share = band[i, last - i + width] / outflow
            if share > 0:
                roundings += terms if share * least > _LEAST_PRODUCT else np.inf
                for j in range(first, last):
                    band[i, j - i + width] += share * band[last, j - last + width]
    return roundings


@kernel
def _substitute(band: Floats, mantissas: Floats, exponents: Ints) -> float:
    """Write the stationary weights as ``mantissas · 2**exponents``, which cannot overflow.

    Returns the count of roundings, as `_eliminate_states` does.
    """
    width = band.shape[1] // 2
    roundings = 0.0
    for state in range(1, len(band)):
        first = max(0, state - width)
        top = _NO_EXPONENT
        for i in range(first, state):
            if band[i, state - i + width] > 0:
                top = max(top, exponents[i])

        inflow = 0.0
        for i in range(first, state):
            shift = max(min(exponents[i] - top, 0), _LEAST_SHIFT)
            inflow += math.ldexp(mantissas[i] * band[i, state - i + width], shift)

        mantissas[state], exponent = math.frexp(inflow / band[state, width])
        exponents[state] = top + exponent
        roundings += state - first + 2 if 0 < mantissas[state] < np.inf else np.inf
    return roundings
