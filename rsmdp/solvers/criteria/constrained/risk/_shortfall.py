"""A limit on expected shortfall: one on the mean loss below a threshold, which is searched for."""

from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bounded, Floats
from rsmdp.measures import ExpectedShortfall
from rsmdp.solvers.criteria.constrained._columns import COST_ROUNDING, Column, Mixture
from rsmdp.solvers.criteria.constrained.risk._augmented import ReturnFunction
from rsmdp.solvers.criteria.constrained.risk._problem import (
    Aim,
    ReturnPlan,
    RiskProblem,
    RiskSearch,
    mean_and_loss,
    mixed_probabilities,
)
from rsmdp.solvers.criteria.constrained.risk._thresholds import BestSearch, by_ranges, by_shifting


class ShortfallProblem(RiskProblem):
    """A threshold is known by its place among the returns.

    Attributes:
        threshold: The best one of the last search, with which the next one begins.
    """

    measure: ExpectedShortfall
    threshold: int | None = None

    def loss(self, first: int, last: int) -> ReturnFunction:
        """Return each return's least loss over the thresholds ``returns[first : last + 1]``."""
        return ReturnFunction(first, -self.model.returns[first : last + 1], -1 / self.measure.tail)

    def best_mean(self, level: float) -> BestSearch[ReturnPlan]:
        # The threshold is the value-at-risk, which is no less than the expected shortfall.
        size = self.model.largest_return or 1.0
        first = int(np.searchsorted(self.model.returns, level - COST_ROUNDING * size))
        return self._over_thresholds(first, Aim(-level, self.scale_of(level)))

    def _highest_level(self, aim: Aim, feasible: Mixture[ReturnPlan]) -> Bounded[float] | None:
        # The best threshold is no lower than the shortfall of any mixture within the limits.
        first = max(int(np.searchsorted(self.model.returns, self.level_of(feasible))) - 1, 0)
        search, upper = self._over_thresholds(first, aim)
        return None if search is None else Bounded(search.value, search.value, upper)

    def _over_thresholds(self, first: int, aim: Aim) -> BestSearch[ReturnPlan]:
        """Search the thresholds from ``first`` on."""
        thresholds = range(first, len(self.model.returns))
        if not thresholds:
            return BestSearch(None, -np.inf)

        problem = _AtThresholds(self, aim)
        allowed_gap = self._gap_for_level if aim.minimise_loss else self.allowed_gap
        if self.model.can_shift:
            guess = self.threshold or self._quantile(self.richest.probabilities)
            best = by_shifting(problem, thresholds, allowed_gap, guess)
        else:
            best = by_ranges(problem, thresholds, allowed_gap)
        if best.search is not None:
            self.threshold = self._quantile(mixed_probabilities(best.search.final_mixture(0)))
        return best

    def _quantile(self, probabilities: Floats) -> int:
        """Return the best threshold for a distribution: the place of its value-at-risk."""
        place = int(np.searchsorted(probabilities.cumsum(), self.measure.tail))
        return min(place, len(probabilities) - 1)


class _AtThresholds(NamedTuple):
    """A problem under expected shortfall, as the searches over thresholds see it."""

    problem: ShortfallProblem
    aim: Aim

    def search(self, first: int, last: int) -> RiskSearch:
        return self.problem.search(self.problem.loss(first, last), self.aim)

    def price(
        self, place: int, weights: Floats, shifts: range
    ) -> tuple[Column[ReturnPlan], Floats]:
        loss = self.problem.loss(place, place)
        column, bounds = self.problem.price(loss, weights, self.aim.minimise_loss, shifts)
        # A threshold that is higher by d moves the loss to the right, and lowers it by d.
        _, on_loss = mean_and_loss(weights, self.aim.minimise_loss)
        gains = -on_loss * self.problem.model.step * np.arange(shifts.start, shifts.stop)
        return column, bounds + gains + 4 * EPS * (np.abs(bounds) + np.abs(gains))
