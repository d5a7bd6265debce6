"""A limit on value-at-risk: one on the chance of a return below the level."""

import numpy as np

from rsmdp._core import EPS, Bounded
from rsmdp.measures import ValueAtRisk
from rsmdp.solvers.criteria.constrained._columns import COST_ROUNDING, Mixture
from rsmdp.solvers.criteria.constrained.risk._augmented import ReturnFunction
from rsmdp.solvers.criteria.constrained.risk._problem import (
    Aim,
    ReturnPlan,
    RiskProblem,
    best_of,
    mixed_probabilities,
)
from rsmdp.solvers.criteria.constrained.risk._thresholds import BestSearch

# A return that is below a level by this share of the returns' size is at it, but for rounding.
_SAME_RETURN = 64 * EPS


class QuantileProblem(RiskProblem):
    """The loss is 1 for a return below the level, and else 0."""

    measure: ValueAtRisk

    def best_mean(self, level: float) -> BestSearch[ReturnPlan]:
        size = self.model.largest_return or 1.0
        n_short = int(np.searchsorted(self.model.returns, level - _SAME_RETURN * size))
        return best_of(self.search(self._loss(n_short), Aim(self.measure.tail)))

    def level_of(self, mixture: Mixture[ReturnPlan]) -> float:
        """Rounding may take the mixture's loss past the tail, which must not move it by an atom."""
        chance = sum(weight * column.totals[1] for weight, column in mixture)
        measure = ValueAtRisk(tail=min(max(chance, self.measure.tail), 1 - EPS))
        return float(measure.value(self.model.returns, mixed_probabilities(mixture)))

    def _loss(self, place: int) -> ReturnFunction:
        """Return the loss that is 1 for the returns before this place, and else 0."""
        if place in (0, len(self.model.returns)):
            return ReturnFunction(0, np.array([float(place > 0)]))
        return ReturnFunction(place - 1, np.array([1.0, 0.0]))

    def _highest_level(self, aim: Aim, feasible: Mixture[ReturnPlan]) -> Bounded[float]:
        """Bisect for the greatest return that can be missed with a probability within the tail."""
        returns = self.model.returns
        tail = self.measure.tail

        def allowed_gap(value: float) -> float:
            """Any mixture within the tail settles the matter."""
            return np.inf if -value <= tail else COST_ROUNDING * tail / 2

        def is_missed_too_often(place: int) -> bool:
            search = self.search(self._loss(place), aim)
            search.allowed_gap = allowed_gap
            search.run(cutoff=-tail * (1 + COST_ROUNDING))
            return -search.value > tail * (1 + COST_ROUNDING / 2)

        # The return at ``low`` can be had, and none above that at ``high``.
        known = self.measure.value(returns, mixed_probabilities(feasible))
        low = int(np.searchsorted(returns, known))
        high = len(returns) - 1
        while returns[high] - returns[low] > self.allowed_gap(returns[low]):
            middle = (low + high + 1) // 2
            if is_missed_too_often(middle):
                high = middle - 1
            else:
                low = middle
        return Bounded(float(returns[low]), float(returns[low]), float(returns[high]))
