"""The measures that are a best threshold for an expected utility of the level.

Everything here is in steps of the grid. The level at the start is minus the threshold.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rsmdp._core import Floats
from rsmdp.solvers.criteria.static._problem import TAIL_SLACK


class Prospects(NamedTuple):
    """One bound, for each node, on its mean return and on its chances of never ending."""

    mean: Floats
    loss_chance: Floats
    gain_chance: Floats


class Reading(NamedTuple):
    """What the values of the start say of the measure.

    Attributes:
        level: The level from which the plan earns ``lower``.
        lower: The plan earns this.
        upper: No plan earns more, at a threshold among those that were solved.
        beyond: No plan earns more at any other threshold.
        open_levels: The least and the greatest level that may still be the best.
    """

    level: float
    lower: float
    upper: float
    beyond: float
    open_levels: tuple[float, float]


def lines_of(intercept: Floats, slope: Floats | float) -> Floats:
    """Return (nodes, 2) linear functions of the level."""
    return np.column_stack(np.broadcast_arrays(intercept, slope))


def _soft_plus(x: Floats, rate: float) -> Floats:
    """Return a smooth bound from above on ``max(x, 0)``."""
    return np.logaddexp(0, rate * x) / rate


@dataclass(frozen=True)
class Shortfall:
    """Mean–ES: the greatest ``threshold + E[utility]`` (Rockafellar and Uryasev)."""

    tail: float
    weight: float

    #: The highest level that surely has the utility of low levels, if only costs are to come.
    last_low_level = 0
    #: The value of ``loss``, which no row risks.
    worst = 0.0

    @property
    def steepest(self) -> float:
        """The slope of the utility at low levels."""
        return 1 - self.weight + self.weight / self.tail

    def utility(self, levels: Floats) -> Floats:
        return (1 - self.weight) * levels + self.weight / self.tail * np.minimum(levels, 0)

    def lines(self, prospects: Prospects) -> tuple[Floats, Floats]:
        """Return the value if the threshold is surely missed, and if it is surely met."""
        flattest = 1 - self.weight
        missed = lines_of(self.steepest * prospects.mean, self.steepest)
        return missed, lines_of(flattest * prospects.mean, flattest)

    def floor(self, levels: Floats, prospects: Prospects, rate: float) -> Floats:
        """Bound the value of a rule from below, given the edge of its lower tail as the mean."""
        total = levels + prospects.mean
        return (1 - self.weight) * total - self.weight / self.tail * _soft_plus(-total, rate)

    def floor_slopes(self) -> tuple[float, float]:
        """Return the most and the least that `floor` rises with the level."""
        return self.steepest, 1 - self.weight

    def rates_at_the_ends(self, upper_rate: float, lower_rate: float) -> tuple[float, float]:
        """Return how fast the error of a window falls as it extends down, and up."""
        slowest = min(upper_rate, lower_rate)
        return slowest, slowest

    def ceilings(self, lowest: float, prospects: Prospects, rate: float) -> tuple[Floats, Floats]:
        """Return lines above the optimum, given the edge of the upper tail as the mean."""
        missed, met = self.lines(prospects)
        may_gain = prospects.gain_chance > 0
        finite_gains = _soft_plus(prospects.mean, rate)
        missed[may_gain] = lines_of(finite_gains, 1 - prospects.gain_chance)[may_gain] / self.tail
        return missed, met

    def ceiling(self, levels: Floats, prospects: Prospects, rate: float) -> Floats:
        """Bound the optimum from above at these levels."""
        missed, met = self.ceilings(0.0, prospects, rate)
        return np.minimum(missed[:, 0] + missed[:, 1] * levels, met[:, 0] + met[:, 1] * levels)

    def read(self, levels: Floats, bounds: Floats, lines: Floats, *, is_exact: bool) -> Reading:
        """``bounds`` are the start's at these levels, and ``lines`` its two ceilings."""
        lower = bounds[:, 0] - levels
        upper = bounds[:, 1] - levels
        if not is_exact:  # The best threshold may lie between two steps.
            upper += self.weight
        best = int(np.argmax(lower))
        ends = np.array([levels.min(), levels.max()])
        beyond = lines[:, 0] + (lines[:, 1] - 1) * ends
        candidates = np.append(levels[upper >= lower[best]], levels[best])
        open_levels = candidates.min() - 1, candidates.max() + 1
        return Reading(levels[best], lower[best], upper.max(), beyond.max(), open_levels)


@dataclass(frozen=True)
class Quantile:
    """Value-at-risk: the greatest threshold that is missed with a chance of at most the tail.

    The utility is minus that chance, over the tail.
    """

    tail: float

    last_low_level = -1

    @property
    def worst(self) -> float:
        """The value of missing the threshold."""
        return -1 / self.tail

    def utility(self, levels: Floats) -> Floats:
        return np.where(levels < 0, self.worst, 0.0)

    def lines(self, prospects: Prospects) -> tuple[Floats, Floats]:
        """Return the value if every finite return misses the threshold, and if none does."""
        missed = lines_of(self.worst * (1 - prospects.gain_chance), 0.0)
        return missed, lines_of(self.worst * prospects.loss_chance, 0.0)

    def floor(self, levels: Floats, prospects: Prospects, rate: float) -> Floats:
        """Bound the value of a rule from below, given the edge of its lower tail as the mean."""
        low_return = np.exp(np.minimum(-rate * (levels + prospects.mean), 0))
        return self.worst * np.minimum(prospects.loss_chance + low_return, 1)

    def floor_slopes(self) -> tuple[float, float]:
        """Return the most and the least that `floor` rises with the level."""
        return math.inf, 0.0

    def rates_at_the_ends(self, upper_rate: float, lower_rate: float) -> tuple[float, float]:
        """Far down only a high return meets the threshold, and far up only a low one misses it."""
        return upper_rate, lower_rate

    def ceilings(self, lowest: float, prospects: Prospects, rate: float) -> tuple[Floats, Floats]:
        """Return lines above the optimum: up to the ``lowest`` level, and at all levels."""
        _, met = self.lines(prospects)
        return lines_of(self.ceiling(np.array(lowest), prospects, rate), 0.0), met

    def ceiling(self, levels: Floats, prospects: Prospects, rate: float) -> Floats:
        """Bound the optimum from above, given the edge of the upper tail as the mean."""
        high_return = np.exp(np.minimum(rate * (levels + prospects.mean), 0))
        chance = np.maximum(1 - prospects.gain_chance - high_return, prospects.loss_chance)
        return self.worst * chance

    def read(self, levels: Floats, bounds: Floats, lines: Floats, *, is_exact: bool) -> Reading:
        """``bounds`` are the start's at these levels."""
        is_met = bounds >= -(1 + TAIL_SLACK)
        surely_met = levels[is_met[:, 0]].min(initial=np.inf)
        surely_missed = levels[~is_met[:, 1]].max(initial=-np.inf)
        upper = -surely_missed - 1 if is_exact else -surely_missed
        is_bracketed = np.isfinite(surely_met - surely_missed)
        beyond = upper if is_bracketed else np.inf
        level = min(surely_met, levels.max())
        return Reading(level, -surely_met, upper, beyond, (surely_missed, surely_met))


Goal = Shortfall | Quantile
