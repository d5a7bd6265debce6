"""A limit on the entropic measure: one on the mean of an exponential of the return."""

from functools import partial

import numpy as np

from rsmdp._core import EPS, Bounded
from rsmdp.solvers.criteria.constrained._columns import Mixture
from rsmdp.solvers.criteria.constrained.risk._augmented import ReturnFunction
from rsmdp.solvers.criteria.constrained.risk._problem import Aim, ReturnPlan, RiskProblem, best_of
from rsmdp.solvers.criteria.constrained.risk._thresholds import ROUGH_GAP, BestSearch
from rsmdp.solvers.operators import aversion_of

# exp of more than this would overflow in a product with a price.
_LARGEST_EXPONENT = 400.0
# The most times that the loss is centred on a better level.
_MOST_CENTRINGS = 50
# Where a loss is this many times the level's scale, its price is bisected, up to the second number.
_STEEP = 1e3
_DEAREST = 1e12


class EntropicProblem(RiskProblem):
    """The expectation is the case of no aversion."""

    @property
    def aversion(self) -> float:
        return aversion_of(self.measure) or 0.0

    def loss(self, level: float) -> ReturnFunction:
        """Return the loss whose mean is at most 0 if the measure reaches ``level``."""
        shortfall = level - self.model.returns
        if abs(self.aversion) * np.abs(shortfall).max() < EPS:
            return ReturnFunction(0, shortfall)
        exponents = (self.aversion * shortfall).clip(max=_LARGEST_EXPONENT)
        return ReturnFunction(0, np.expm1(exponents) / self.aversion)

    def best_mean(self, level: float) -> BestSearch[ReturnPlan]:
        scale = self.scale_of(level)
        search = self.search(self.loss(level), Aim(0.0, scale))
        greatest_loss = float(search.totals[:, 1].max())
        if greatest_loss > _STEEP * scale and search.find_feasible():
            search.bisect_first_price(self.allowed_gap(search.value) / greatest_loss, _DEAREST)
        return best_of(search)

    @property
    def advice(self) -> str | None:
        if abs(self.aversion) * np.ptp(self.model.returns) < _LARGEST_EXPONENT:
            return None
        return (
            "At this aversion, the risk may turn on paths that are too rare for floating point. "
            "Lower the aversion, or shorten the episodes; solve_static has no such limit."
        )

    def _highest_level(self, aim: Aim, feasible: Mixture[ReturnPlan]) -> Bounded[float]:
        """Minimise the loss. It is most accurate near its level, which moves along."""
        # At the best mean the losses that matter are large, and so keep their digits.
        level = float(self.richest.means[0])
        for _ in range(_MOST_CENTRINGS):
            search = self.search(self.loss(level), aim)
            search.allowed_gap = partial(_rough_gap, self._gap_for_level(level))
            search.run()
            value = self.level_of(search.final_mixture(0))
            if abs(value - level) <= self._gap_for_level(level):
                break
            level = value

        # Turn the bound on the loss back into one on the measure.
        above_level = search.upper
        if self.aversion:
            above_level = -np.log1p(max(-self.aversion * search.upper, -1 + EPS)) / self.aversion
        return Bounded(value, value, max(level + float(above_level), value))


def _rough_gap(least: float, value: float) -> float:
    return max(least, ROUGH_GAP * abs(value))
