"""The search for the best threshold η under expected shortfall, in which it is not concave.

At each threshold the problem is one of column generation. Two methods find the best threshold
without solving at all of them, and both prove a bound over all:

    `by_ranges`     branch and bound; letting η depend on the return relaxes a range of them
    `by_shifting`   where one pricing problem bounds every threshold, as on an even grid
"""

import heapq
from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, Protocol

import numpy as np

from rsmdp._core import Floats, Ints
from rsmdp.solvers.criteria.constrained._columns import Column, ColumnGeneration, Plan

#: The relative gap of a search whose result only steers the next one.
ROUGH_GAP = 1e-3

#: Gives the gap between the bounds that is wanted at a value.
AllowedGap = Callable[[float], float]


class BestSearch(NamedTuple, Generic[Plan]):
    """The search that found the best mixture, if there is one, and a bound over all thresholds."""

    search: ColumnGeneration[Plan] | None
    upper: float


class ThresholdProblem(Protocol[Plan]):
    """One problem for each threshold. A threshold is known by its place among the returns."""

    def search(self, first: int, last: int) -> ColumnGeneration[Plan]:
        """Set up the search in which each return takes its best threshold of ``first..last``."""

    def price(self, place: int, weights: Floats, shifts: range) -> tuple[Column[Plan], Floats]:
        """Solve the pricing problem of one threshold, and bound it at these distances from it."""


def by_ranges(
    problem: ThresholdProblem[Plan], thresholds: range, allowed_gap: AllowedGap
) -> BestSearch[Plan]:
    """Branch and bound, most promising range first."""
    best = None
    best_value = -np.inf
    upper = -np.inf
    ranges = [(-np.inf, thresholds[0], thresholds[-1])]  # A heap, so each bound is negated.
    while ranges:
        negated, first, last = heapq.heappop(ranges)
        bound = -negated
        cutoff = best_value + allowed_gap(best_value) / 2 if best else -np.inf
        if best and bound <= cutoff:
            upper = max(upper, bound)
            continue

        search = problem.search(first, last)
        if first < last:  # A rough bound will do to choose where to look.
            search.allowed_gap = partial(_gap_to_compare, allowed_gap, best_value)
        search.run(cutoff)
        bound = min(bound, search.upper)
        if first == last and search.value > best_value:
            best = search
            best_value = search.value

        if first == last or search.upper <= cutoff:
            upper = max(upper, bound)
        else:
            middle = (first + last) // 2
            heapq.heappush(ranges, (-bound, first, middle))
            heapq.heappush(ranges, (-bound, middle + 1, last))
    return BestSearch(best, upper)


def _gap_to_compare(allowed_gap: AllowedGap, best_value: float, value: float) -> float:
    """Return a gap at ``value`` that is small enough to compare it with the best so far."""
    rough = (value - best_value) / 4 if best_value > -np.inf else ROUGH_GAP * abs(value)
    return max(allowed_gap(value), rough)


def by_shifting(
    problem: ThresholdProblem[Plan], thresholds: range, allowed_gap: AllowedGap, guess: int
) -> BestSearch[Plan]:
    """Work a little on the threshold with the highest bound, until none can beat the best."""
    bounds = _ThresholdBounds(problem, thresholds)
    best = None
    best_place = place = min(max(guess, thresholds[0]), thresholds[-1])
    while True:
        search = bounds.search(place)
        gap = search.upper - search.value
        search.allowed_gap = partial(_gap_of_one_turn, allowed_gap, gap)
        search.run(bounds.cutoff)
        search.allowed_gap = allowed_gap
        if search.value > (best.value if best else -np.inf):
            best, best_place = search, place
            bounds.cutoff = search.value + allowed_gap(search.value) / 2

        has_narrowed = search.master.is_feasible and search.upper - search.value < gap / 2
        if not has_narrowed:
            bounds.is_open[place] = False
        candidates = bounds.candidates()
        if not len(candidates):
            break
        highest = bounds.upper[candidates].max()
        tied = candidates[bounds.upper[candidates] == highest]
        place = int(tied[len(tied) // 2])

    if best is not None:
        bounds.inform(best, best_place)
    return BestSearch(best, float(bounds.upper.max()))


def _gap_of_one_turn(allowed_gap: AllowedGap, gap_before: float, value: float) -> float:
    """Return a gap that is well below the one before. A wide one will do for a start."""
    return max(allowed_gap(value), gap_before / 2 if gap_before < np.inf else abs(value))


class _ThresholdBounds(Generic[Plan]):
    """The least Lagrangian bound so far at each threshold.

    Attributes:
        upper: The bounds; −inf where the limits cannot be met.
        is_open: Marks the thresholds at which more work may help.
        cutoff: A threshold whose bound is no higher than this is of no more interest.
    """

    def __init__(self, problem: ThresholdProblem[Plan], thresholds: range) -> None:
        self._problem = problem
        self.is_open = np.arange(thresholds.stop) >= thresholds.start
        self.upper = np.where(self.is_open, np.inf, -np.inf)
        self.cutoff = -np.inf
        #: The prices of each pricing problem, and which of them proved each bound.
        self._prices: list[Floats] = []
        self._proof = np.zeros(thresholds.stop, int)

    def candidates(self) -> Ints:
        return np.flatnonzero(self.is_open & (self.upper > self.cutoff))

    def search(self, place: int) -> ColumnGeneration[Plan]:
        """Set up the search at one threshold, whose pricing problems then bound the others too."""
        search = self._problem.search(place, place)
        search.pricing = partial(self._price, search, place)
        self.inform(search, place)
        return search

    def inform(self, search: ColumnGeneration[Plan], place: int) -> None:
        """Give a search the bound at its threshold, with the prices that proved it."""
        if np.isfinite(self.upper[place]):
            search.upper = float(self.upper[place])
            search.prices = self._prices[self._proof[place]]

    def _price(
        self, search: ColumnGeneration[Plan], place: int, weights: Floats, _accuracy: float
    ) -> tuple[Column[Plan], float]:
        candidates = self.candidates()
        first = int(candidates.min(initial=place))
        stop = int(candidates.max(initial=place)) + 1
        column, maxima = self._problem.price(place, weights, range(first - place, stop - place))

        bounds = maxima + search.priced_limits(weights)
        upper = self.upper[first:stop]
        if weights[0]:
            self._proof[first:stop][bounds < upper] = len(self._prices)
            self._prices.append(-weights[1:])
            np.minimum(upper, bounds, out=upper)
        else:  # The value has no weight, so a negative bound is an excess that cannot be avoided.
            upper[bounds < 0] = -np.inf
        return column, float(maxima[place - first])
