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

_MOST_OPERATIONS = 4e9
_MOST_ENTRIES = 5e7


class Eliminated(NamedTuple):
    """The share of the steps that begin in each state, and bounds on the mean reward."""

    visits: Floats
    low: float
    high: float


def eliminate(table: Table, rows: Ints, restart: int = -1) -> Eliminated | None:
    """Solve the closed class with these rows, one a state, or return None if it is too wide."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size, states = len(rows), table.row_state[rows]
    ptr, (after, p, paid) = gather(
        table.row_ptr, rows, table.successor, table.probability, table.outcome_reward
    )
    source, target = owners(ptr), np.searchsorted(states, after)
    chain = Table(np.arange(size + 1), np.zeros(size, int), ptr, target, p, np.zeros(size))
    reordered = np.argsort(reverse_cuthill_mckee(Graph(chain).adjacency()))
    place = min(
        np.arange(size), reordered, key=lambda place: np.abs(place[source] - place[target]).max()
    )
    width = int(np.abs(place[source] - place[target]).max())
    if size * width**2 > _MOST_OPERATIONS or size * width > _MOST_ENTRIES:
        return None
    band, p = np.zeros((size, 2 * width + 1)), p / np.add.reduceat(p, ptr[:-1])[source]
    np.add.at(band, (place[source], place[target] - place[source] + width), p)
    digits, exponents = np.ones(size), np.zeros(size, np.int64)
    roundings = _reduce(band, digits, exponents) + 4.0 * len(p)
    if not np.isfinite(roundings):
        return None
    visits, timed = np.ldexp(digits, exponents - exponents.max())[place], states != restart
    visits /= visits[timed].sum()
    reward = table.row_reward[rows][source] + (paid if paid.size else 0)
    mean = float((visits[source] * p * reward).sum())
    error = EPS * (
        4 * roundings * np.ptp(reward) + (table.longest_row + 100) * np.abs(reward).max()
    )
    return Eliminated(visits, mean - error, mean + error)


@kernel
def _reduce(band: Floats, digits: Floats, exponents: Ints) -> float:
    """Leave the stationary weights as ``digits · 2**exponents``, which cannot overflow.

    Returns how many roundings each may have suffered, or inf if a probability underflowed.
    """
    size, width, roundings = len(band), band.shape[1] // 2, 0.0
    for last in range(size - 1, 0, -1):
        first, outflow, least, terms = max(0, last - width), 0.0, 1.0, 3
        for j in range(first, last):
            if band[last, j - last + width] > 0:
                outflow += band[last, j - last + width]
                least, terms = min(least, band[last, j - last + width]), terms + 1
        band[last, width] = outflow
        for i in range(first, last):
            share = band[i, last - i + width] / outflow
            if share > 0:
                roundings += terms if share * least > 1e-300 else np.inf
                for j in range(first, last):
                    band[i, j - i + width] += share * band[last, j - last + width]
    for state in range(1, size):
        first, inflow, top = max(0, state - width), 0.0, -(1 << 60)
        for i in range(first, state):
            top = max(top, exponents[i]) if band[i, state - i + width] > 0 else top
        for i in range(first, state):
            shift = max(min(exponents[i] - top, 0), -2000)
            inflow += math.ldexp(digits[i] * band[i, state - i + width], shift)
        digits[state], exponent = math.frexp(inflow / band[state, width])
        exponents[state] = top + exponent
        roundings += state - first + 2 if 0 < digits[state] < np.inf else np.inf
    return roundings
