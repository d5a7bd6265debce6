"""Bounds on the gains, and how close they are wanted."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Floats, Ints, Table
from rsmdp.solvers.algorithms import Iterate
from rsmdp.solvers.criteria._convergence import Tolerance

# Asking for more than this share of the default tol would run into rounding.
_MOST_EXTRA_ACCURACY = 1e-5


class Bound(NamedTuple):
    """One side of the bounds on each state's gain, with its proof.

    Attributes:
        level: The bound is ``level + correction``, which may have more digits than one float.
        potential: The values ``w`` whose residuals ``Tw − w`` prove it.
    """

    level: Floats
    potential: Floats
    correction: Floats | float = 0.0

    def rounded(self, side: int) -> Floats:
        """Return the bound as one float, rounded down if ``side`` is −1 and up if it is 1."""
        if not np.any(self.correction):
            return self.level
        total = self.level + self.correction
        rounding = np.where(self.correction != 0, np.abs(total) * EPS, 0.0)
        return total + side * rounding


class Gains(NamedTuple):
    """A policy, bounds on every gain, and whether only rounding keeps them from being closer."""

    rows: Ints
    lower: Bound
    upper: Bound
    finished: bool

    def interval(self) -> tuple[Floats, Floats]:
        """Return the lower and the upper bound of each state."""
        return self.lower.rounded(-1), self.upper.rounded(1)


@dataclass(frozen=True)
class Accuracy:
    """Turns a tolerance into the width wanted of bounds on gains.

    Attributes:
        unit_is_fixed: Whether the tolerance's unit holds even where only small rewards matter.
    """

    tolerance: Tolerance
    largest_reward: float
    reward_span: float
    unit_is_fixed: bool = False

    @classmethod
    def of(cls, tol: float, table: Table) -> "Accuracy":
        least, most = table.reward_range
        return cls(Tolerance.of(tol, table), table.largest_reward, most - least)

    def allowed(self, low: Floats, high: Floats) -> Floats:
        """Return the width that ``tol`` allows of gains between ``low`` and ``high``."""
        least_size = np.maximum(low, -high).clip(min=0)
        return self.tolerance.allowed(least_size)

    def wanted(self, low: Floats, high: Floats) -> Floats:
        """Return a quarter of `allowed`, and less if the rewards differ little for their size.

        The policy then does not get worse when a large constant is added to every reward.
        """
        allowed = self.allowed(low, high)
        by_span = self.tolerance.tol * self.reward_span
        return np.minimum(allowed, np.maximum(by_span, _MOST_EXTRA_ACCURACY * allowed)) / 4

    def accepts(self, gains: Gains) -> bool:
        """Whether every gain is known to within ``tol``."""
        low, high = gains.interval()
        return bool((high - low <= self.allowed(low, high)).all())

    def excess(self, gains: Gains) -> float:
        """Return how many times too wide the worst bounds are."""
        low, high = gains.interval()
        allowed = self.allowed(low, high) + np.finfo(float).tiny
        with np.errstate(over="ignore"):
            return float(((high - low) / allowed).max())

    def target(self, best: Iterate) -> Floats:
        """Return the width wanted of each block of an equation."""
        return self.wanted(best.low, best.high)
