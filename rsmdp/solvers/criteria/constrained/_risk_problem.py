"""Limits on the risk of the whole return R, each as a limit on the expectation of a *loss*.

    value-at-risk ≥ c   ⇔   P(R < c) ≤ tail
    entropic ≥ c        ⇔   E[(exp(−a (R − c)) − 1) / a] ≤ 0
    shortfall ≥ c       ⇔   E[(η − R)⁺ / tail − η] ≤ −c   for some threshold η

Here c is the *level*: the least value of the measure, and so minus the limit on its risk. A loss is
an array with an entry for each possible return. On the unrolled model its expectation is one more
cost, so column generation applies, and one backward pass solves the pricing problem.

The last line is not convex in η, so the thresholds are searched by branch and bound. Only possible
returns need be tried. For a range of them, letting η depend on R gives a bound from above.
"""

import heapq
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bounded, Floats, Ints
from rsmdp.measures import ExpectedShortfall, RiskMeasure, ValueAtRisk
from rsmdp.policies import MixedPolicy
from rsmdp.solvers.criteria.constrained._columns import (
    COST_ROUNDING,
    Column,
    ColumnGeneration,
    Mixture,
    Pricing,
    value_only,
)
from rsmdp.solvers.criteria.constrained._occupancy import RowPayoffs
from rsmdp.solvers.criteria.static import Unrolled
from rsmdp.solvers.operators import aversion_of

# exp of more than this would overflow in a product with a price.
_LARGEST_EXPONENT = 400.0
# The most times that the entropic loss is centred on a better level.
_MOST_CENTRINGS = 50
# The relative gap of a search whose result only steers the next one.
_ROUGH_GAP = 1e-3


class GraphPlan(NamedTuple):
    """A deterministic policy on the unrolled model.

    Its rows would take too much memory, so it keeps the two arguments of `Unrolled.best` that give
    them again.

    Attributes:
        row_rewards: What it was paid for each row.
        utility: What it was paid for each return.
        means: Its mean reward, and then its mean costs.
        probabilities: Its probability of each return.
    """

    row_rewards: Floats
    utility: Floats
    means: Floats
    probabilities: Floats

    def column(self, loss: Floats, minimise_loss: bool) -> Column["GraphPlan"]:
        """Return it as a column: the objective, what the first limit is on, and the costs."""
        mean = self.means[0]
        mean_loss = self.probabilities @ loss
        first_two = [-mean_loss, -mean] if minimise_loss else [mean, mean_loss]
        return Column(np.append(first_two, self.means[1:]), self)


RiskSearch = ColumnGeneration[GraphPlan]


class BestSearch(NamedTuple):
    """The search that found the best mixture, if there is one, and a bound over all thresholds."""

    search: RiskSearch | None
    upper: float


@dataclass
class RiskProblem:
    """The searches on one unrolled model, which share the plans that they find.

    Attributes:
        cost_limits: The limits on the further costs, which hold in every search.
        allowed_gap: Gives the gap between the bounds that is wanted at a value.
        plans: Those found so far, by what they lead to.
    """

    graph: Unrolled
    payoffs: RowPayoffs
    measure: RiskMeasure
    cost_limits: Floats
    allowed_gap: Callable[[float], float]
    plans: dict[bytes, GraphPlan] = field(default_factory=dict)

    @property
    def _tail(self) -> float:
        assert isinstance(self.measure, ExpectedShortfall | ValueAtRisk)
        return self.measure.tail

    def entropic_loss(self, level: float) -> Floats:
        """Return the loss whose mean is at most 0 if the entropic measure reaches ``level``."""
        shortfall = level - self.graph.returns
        aversion = aversion_of(self.measure)
        if not aversion or abs(aversion) * np.abs(shortfall).max() < EPS:
            return shortfall
        return np.expm1((aversion * shortfall).clip(max=_LARGEST_EXPONENT)) / aversion

    def shortfall_loss(self, first: int, last: int) -> Floats:
        """Return each return's least loss over the thresholds ``returns[first : last + 1]``."""
        returns = self.graph.returns
        threshold = returns.clip(returns[first], returns[last])
        return (threshold - returns).clip(min=0) / self._tail - threshold

    def pricing(self, loss: Floats, *, minimise_loss: bool = False) -> Pricing[GraphPlan]:
        """Return the pricing problem for a loss. It is exact, whatever accuracy is asked."""

        def solve(weights: Floats, _accuracy: float) -> tuple[Column[GraphPlan], float]:
            if minimise_loss:
                on_loss, on_mean = -weights[:2]
            else:
                on_mean, on_loss = weights[:2]
            utility = on_loss * loss
            rounded_up = utility + 4 * EPS * np.abs(utility)
            plan, bound = self._best_plan(np.append(on_mean, weights[2:]), rounded_up)
            return plan.column(loss, minimise_loss), bound

        return solve

    def _best_plan(self, weights: Floats, utility: Floats) -> tuple[GraphPlan, float]:
        """Maximise the weighted reward and costs, plus the mean ``utility`` of the return."""
        row_rewards = self.payoffs.weighted(weights)
        rows, bound = self.graph.best(row_rewards, utility)
        visits, probabilities = self.graph.follow(rows)
        self.graph.problem.monitor.add(1, 0.0)

        plan = GraphPlan(row_rewards, utility, self.payoffs.means @ visits, probabilities)
        self.plans.setdefault(plan.means.tobytes() + probabilities.tobytes(), plan)
        return plan, bound

    def search_for_mean(self, loss: Floats, limit: float, scale: float | None = None) -> RiskSearch:
        """Set up the search for the best mean with ``E[loss] ≤ limit``."""
        return self._search(loss, limit, scale, minimise_loss=False)

    def _search_for_loss(self, loss: Floats, least_mean: float) -> RiskSearch:
        """Set up the search for the least ``E[loss]``, which is minus its value."""
        return self._search(loss, -least_mean, None, minimise_loss=True)

    def _search(
        self, loss: Floats, limit: float, scale: float | None, *, minimise_loss: bool
    ) -> RiskSearch:
        if not self.plans:
            self._best_plan(value_only(len(self.cost_limits)), np.zeros(len(loss)))
        return ColumnGeneration(
            pricing=self.pricing(loss, minimise_loss=minimise_loss),
            columns=[plan.column(loss, minimise_loss) for plan in self.plans.values()],
            limits=np.append(limit, self.cost_limits),
            allowed_gap=self.allowed_gap,
            cost_sizes=np.append(np.abs(loss).max(), self.payoffs.largest[1:]),
            first_scale=scale,
        )

    def best_mean(self, level: float) -> BestSearch:
        """Maximise the mean, given that the measure's value is at least ``level``."""
        returns = self.graph.returns
        size = float(np.abs(returns).max()) or 1.0
        scale = max(abs(level), size / 100)
        if isinstance(self.measure, ExpectedShortfall):
            # The threshold is the value-at-risk, which is no less than the expected shortfall.
            first = int(np.searchsorted(returns, level - COST_ROUNDING * size))
            search_for = partial(self.search_for_mean, limit=-level, scale=scale)
            return self._over_thresholds(first, search_for)

        if isinstance(self.measure, ValueAtRisk):
            falls_short = returns < level - 64 * EPS * size
            search = self.search_for_mean(falls_short.astype(float), self._tail)
        else:
            search = self.search_for_mean(self.entropic_loss(level), 0.0, scale)
        search.run()
        return BestSearch(search if search.master.is_feasible else None, search.upper)

    def _over_thresholds(
        self, first: int, search_for: Callable[[Floats], RiskSearch]
    ) -> BestSearch:
        """Branch and bound over the thresholds from ``first`` on, most promising range first."""
        last = len(self.graph.returns) - 1
        if first > last:
            return BestSearch(None, -np.inf)

        best = None
        best_value = -np.inf
        upper = -np.inf
        ranges = [(-np.inf, first, last)]  # A heap, so each bound is negated.
        while ranges:
            negated, first, last = heapq.heappop(ranges)
            bound = -negated
            cutoff = best_value + self.allowed_gap(best_value) / 2 if best else -np.inf
            if best and bound <= cutoff:
                upper = max(upper, bound)
                continue

            search = search_for(self.shortfall_loss(first, last))
            if first < last:  # A rough bound will do to choose where to look.
                search.allowed_gap = partial(self._gap_to_compare, best_value)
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

    def _gap_to_compare(self, best_value: float, value: float) -> float:
        """Return a gap at ``value`` that is small enough to compare it with the best so far."""
        rough = (value - best_value) / 4 if best_value > -np.inf else _ROUGH_GAP * abs(value)
        return max(self.allowed_gap(value), rough)

    def highest_level(self, least_mean: float) -> Bounded[float] | None:
        """Maximise the measure among the policies with this mean. Return None if there are none."""
        returns = self.graph.returns
        below_every_return = -(2 * float(np.abs(returns).max()) + self.graph.error + 1)
        least_mean = max(least_mean, below_every_return)
        if not self._search_for_loss(np.zeros(len(returns)), least_mean).find_feasible():
            return None

        if isinstance(self.measure, ValueAtRisk):
            return self._highest_quantile(least_mean)
        if not isinstance(self.measure, ExpectedShortfall):
            return self._highest_entropic(least_mean)
        search_for = partial(self._search_for_loss, least_mean=least_mean)
        search, upper = self._over_thresholds(0, search_for)
        return None if search is None else Bounded(search.value, search.value, upper)

    def _highest_quantile(self, least_mean: float) -> Bounded[float]:
        """Bisect for the greatest return that can be missed with a probability within the tail."""
        returns = self.graph.returns
        tail = self._tail

        def is_missed_too_often(place: int) -> bool:
            search = self._search_for_loss((returns < returns[place]).astype(float), least_mean)
            search.allowed_gap = lambda _: COST_ROUNDING * tail / 2
            search.run(cutoff=-tail * (1 + COST_ROUNDING))
            return -search.value > tail * (1 + COST_ROUNDING / 2)

        place = bisect_left(range(1, len(returns)), True, key=is_missed_too_often)
        level = float(returns[place])
        return Bounded(level, level, level)

    def _highest_entropic(self, least_mean: float) -> Bounded[float]:
        """Minimise the entropic loss. It is most accurate near its level, which moves along."""
        returns = self.graph.returns
        level = float(returns[len(returns) // 2])
        for _ in range(_MOST_CENTRINGS):
            search = self._search_for_loss(self.entropic_loss(level), least_mean)
            search.allowed_gap = partial(_rough_gap, self.allowed_gap(level))
            search.run()
            value = float(self.measure.value(returns, mixed_probabilities(search.final_mixture(0))))
            if abs(value - level) <= self.allowed_gap(level):
                break
            level = value

        # Turn the bound on the loss back into one on the measure.
        aversion = aversion_of(self.measure)
        above_level = search.upper
        if aversion:
            above_level = -np.log1p(max(-aversion * search.upper, -1 + EPS)) / aversion
        return Bounded(value, value, max(level + float(above_level), value))

    def rows_of(self, plan: GraphPlan) -> Ints:
        """Return the row that a plan takes at each node."""
        rows, _ = self.graph.best(plan.row_rewards, plan.utility)
        return rows

    def policy_of(self, mixture: Mixture[GraphPlan]) -> MixedPolicy:
        weights = np.array([weight for weight, _ in mixture])
        plans = tuple(self.graph.policy(self.rows_of(column.plan)) for _, column in mixture)
        return MixedPolicy(weights=weights, plans=plans)


def mixed_probabilities(mixture: Mixture[GraphPlan]) -> Floats:
    """Return the mixture's probability of each return."""
    return np.sum([weight * column.plan.probabilities for weight, column in mixture], axis=0)


def _rough_gap(least: float, value: float) -> float:
    return max(least, _ROUGH_GAP * abs(value))
