"""Paths that have reached a state with about the same reward so far, merged into atoms.

An agent may treat the paths of one atom differently, and what it does then is known only within
limits. So an atom has an interval for its reward so far, and another for its probability.
"""

from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bounded, Floats, Ints, internals
from rsmdp.measures import RiskMeasure
from rsmdp.solutions import ReturnDistribution

#: The state of an episode that has ended.
ENDED = -1
#: Sums that differ by less than this share of the largest differ only by rounding.
ROUNDING = 2.0**-42
# Keeps a possible path possible when its probability underflows.
_LEAST_MASS = 1e-300


class Atoms(NamedTuple):
    """One entry for each atom.

    Attributes:
        accumulated: The mean reward so far of its paths, which lies from ``low`` to ``high``.
        mass: Their probability, which lies from ``least`` to ``most``.
    """

    state: Ints
    accumulated: Floats
    low: Floats
    high: Floats
    mass: Floats
    least: Floats
    most: Floats

    @classmethod
    def at_start(cls, initial: Floats) -> "Atoms":
        states = np.flatnonzero(initial)
        zeros = np.zeros(len(states))
        mass = initial[states]
        return cls(states, zeros, zeros, zeros, mass, mass, mass)

    @classmethod
    def joined(cls, parts: list["Atoms"]) -> "Atoms":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    @property
    def size(self) -> int:
        return len(self.state)

    @property
    def magnitude(self) -> float:
        """The largest absolute reward so far."""
        return float(np.abs(self.accumulated).max(initial=0))

    def take(self, chosen: np.ndarray | slice) -> "Atoms":
        return Atoms._make(column[chosen] for column in self)

    def merged(self, width: float) -> "Atoms":
        """Merge the atoms of a state that round to one multiple of ``width``; at 0, equal ones."""
        cell = np.rint(self.accumulated / width) if width else self.accumulated
        order = np.argsort(cell)
        # A stable sort of small integers takes linear time.
        keys = (self.state[order] - ENDED).astype(np.min_scalar_type(self.state.max() - ENDED))
        order = order[np.argsort(keys, kind="stable")]
        state, accumulated, low, high, mass, least, most = self.take(order)
        differs = (np.diff(state) != 0) | (np.diff(cell[order]) != 0)
        firsts = np.flatnonzero(np.append(True, differs))

        low = np.minimum.reduceat(low, firsts)
        high = np.maximum.reduceat(high, firsts)
        weight = np.maximum(mass, _LEAST_MASS)
        totals = np.add.reduceat(weight, firsts)
        shares = weight / np.repeat(totals, np.diff(firsts, append=len(weight)))
        mean = np.add.reduceat(shares * accumulated, firsts).clip(low, high)
        masses = (np.add.reduceat(each, firsts) for each in (mass, least, most))
        return Atoms(state[firsts], mean, low, high, *masses)

    def branched(
        self, parents: Ints, states: Ints, rewards: Floats, chances: Bounded[Floats]
    ) -> "Atoms":
        """Return the atoms that follow when these ones earn a reward, with such a chance."""
        return Atoms(
            state=states,
            accumulated=self.accumulated[parents] + rewards,
            low=self.low[parents] + rewards,
            high=self.high[parents] + rewards,
            mass=_product(self.mass[parents], chances.value),
            least=_product(self.least[parents], chances.lower),
            most=_product(self.most[parents], chances.upper),
        )


def _product(mass: Floats, chance: Floats) -> Floats:
    return np.where((mass > 0) & (chance > 0), np.maximum(mass * chance, _LEAST_MASS), 0.0)


def distribution_of(returns: Atoms, minimize: bool) -> ReturnDistribution:
    """Return the distribution of the atoms of ended episodes."""
    rounding = ROUNDING * returns.magnitude
    spread = np.maximum(returns.accumulated - returns.low, returns.high - returns.accumulated)
    error = float(spread[returns.least > 0].max(initial=0))
    possible = returns.take(returns.mass > 0)
    first = np.append(True, np.diff(possible.accumulated) > rounding)
    masses = np.add.reduceat(possible.mass, np.flatnonzero(first))
    return ReturnDistribution(
        outcomes=possible.accumulated[first],
        probabilities=masses / masses.sum(),
        error=error if error > rounding else 0.0,
        error_probability=min(float(np.sum(returns.mass - returns.least)), 1.0),
        minimize=minimize,
    )


def measure_of(
    returns: Atoms, distribution: ReturnDistribution, measure: RiskMeasure, steps: int
) -> Bounded[float]:
    """Return the measure of the returns. A monotone one lies between two extreme distributions."""
    value = float(measure.value(*distribution))
    relative = 16 * EPS * (steps + 1) + ROUNDING + internals(measure).accuracy
    rounding = relative * returns.magnitude
    if distribution.exact:
        return Bounded(value, value - rounding, value + rounding)
    if not measure.monotone:
        return Bounded(value, -np.inf, np.inf)

    worst = _filled(returns, np.argsort(returns.low))
    best = _filled(returns, np.argsort(-returns.high))
    lower = float(measure.value(returns.low, worst)) - rounding
    upper = float(measure.value(returns.high, best)) + rounding
    return Bounded(value, min(lower, value), max(upper, value))


def _filled(atoms: Atoms, order: Ints) -> Floats:
    """Give each atom its least probability, and what is left to the first that can take more."""
    left = float(np.sum(atoms.mass - atoms.least))
    room = (atoms.most - atoms.least)[order].clip(0, 1)
    given_before = np.append(0, np.cumsum(room)[:-1])
    masses = atoms.least.copy()
    masses[order] += (left - given_before).clip(0, room)
    return masses / masses.sum()
