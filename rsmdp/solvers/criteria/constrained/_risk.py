"""Limits on the risk of the whole return R, each as an expectation on the unrolled model.

    value-at-risk ≥ c   ⇔   P(R < c) ≤ tail
    entropic ≥ c        ⇔   E[(exp(−a (R − c)) − 1) / a] ≤ 0
    shortfall ≥ c       ⇔   E[(η − R)⁺ / tail − η] ≤ −c   for some threshold η

The last is not convex in η, so the thresholds are searched by branch and bound. Only possible
returns need be tried. For a range of them, letting η depend on R gives a bound from above.
"""

import heapq
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rsmdp._core import EPS, Floats
from rsmdp.measures import Entropic, Expectation, ExpectedShortfall, RiskMeasure, ValueAtRisk
from rsmdp.policies import MixedPolicy
from rsmdp.solvers.criteria.constrained._columns import COST_ROUNDING, Column, Pricing, Search
from rsmdp.solvers.criteria.constrained._occupancy import RowMeans
from rsmdp.solvers.criteria.static import Unrolled
from rsmdp.solvers.operators import aversion_of

# exp of more than this would overflow in a product with a price.
_LARGEST_EXPONENT = 400.0
# Likewise one over a smaller tail.
_LEAST_TAIL = 1e-100
_MOST_CENTRINGS = 50
# The relative gap of a search whose result only steers the next one.
_ROUGH = 1e-3


class Priced(NamedTuple):
    """A plan on the graph: the arguments of `Unrolled.best` that give it, and what it leads to."""

    paid: Floats
    utility: Floats
    means: Floats
    chances: Floats

    def column(self, loss: Floats, minimises: bool) -> Column:
        mean, risk = self.means[0], self.chances @ loss
        return Column(
            np.append([-risk, -mean] if minimises else [mean, risk], self.means[1:]), self
        )


class Best(NamedTuple):
    """The search that found the best mixture, if there is one, and a bound over all thresholds."""

    search: Search | None
    upper: float


def check_limitable(measure: RiskMeasure) -> RiskMeasure:
    if type(measure) not in (ExpectedShortfall, ValueAtRisk, Entropic, Expectation):
        raise ValueError(
            f"a limit on risk takes ExpectedShortfall, ValueAtRisk or Entropic, not {measure!r}; "
            "solve_static optimises some others"
        )
    if getattr(measure, "tail", 1.0) < _LEAST_TAIL:
        raise ValueError(
            f"a limit on risk takes a tail of at least {_LEAST_TAIL:g}, not {measure!r}"
        )
    return measure


@dataclass
class RiskProblem:
    """Searches on one graph, which share their plans. ``limits`` are those of the further costs."""

    graph: Unrolled
    paid: RowMeans
    measure: Any
    limits: Floats
    allowed: Callable[[float], float]
    plans: dict[bytes, Priced] = field(default_factory=dict)

    def best_plan(self, weights: Floats, utility: Floats) -> tuple[Priced, float]:
        """Maximise the weighted mean and costs, plus the mean ``utility`` of the return."""
        paid = self.paid.priced(weights)
        rows, bound = self.graph.best(paid, utility)
        visits, chances = self.graph.follow(rows)
        self.graph.problem.monitor.add(1, 0.0)
        plan = Priced(paid, utility, self.paid.means @ visits, chances)
        self.plans.setdefault(plan.means.tobytes() + chances.tobytes(), plan)
        return plan, bound

    def pricing(self, loss: Floats, minimises: bool = False) -> Pricing:
        def price(weights: Floats, _: float) -> tuple[Column, float]:
            on_mean, on_loss = (-weights[1], -weights[0]) if minimises else weights[:2]
            utility = on_loss * loss
            plan, bound = self.best_plan(
                np.append(on_mean, weights[2:]), utility + 4 * EPS * np.abs(utility)
            )
            return plan.column(loss, minimises), bound

        return price

    def search(
        self, loss: Floats, limit: float, minimises: bool = False, scale: float | None = None
    ) -> Search:
        """Pose the best mean with ``E[loss] ≤ limit``; or the least loss with a mean ≥ −limit."""
        if not self.plans:
            self.best_plan(np.eye(len(self.limits) + 1)[0], np.zeros(len(loss)))
        columns = [plan.column(loss, minimises) for plan in self.plans.values()]
        limits = np.append(limit, self.limits)
        sizes = np.append(np.abs(loss).max(), self.paid.largest[1:])
        return Search(self.pricing(loss, minimises), columns, limits, self.allowed, sizes, scale)

    def best_mean(self, level: float) -> Best:
        """Maximise the mean, given that the measure's value is at least ``level``."""
        returns, size = self.graph.returns, float(np.abs(self.graph.returns).max()) or 1.0
        if isinstance(self.measure, ExpectedShortfall):
            first = int(
                np.searchsorted(returns, level - COST_ROUNDING * size)
            )  # The threshold is no less.
            return self._over_thresholds(
                first, lambda loss: self.search(loss, -level, scale=max(abs(level), size / 100))
            )
        if isinstance(self.measure, ValueAtRisk):
            search = self.search(
                (returns < level - 64 * EPS * size).astype(float), self.measure.tail
            )
        else:
            search = self.search(self.entropic_loss(level), 0.0, scale=max(abs(level), size / 100))
        search.run()
        return Best(search if search.mixture.is_feasible else None, search.upper)

    def entropic_loss(self, level: float) -> Floats:
        shortfall, aversion = level - self.graph.returns, aversion_of(self.measure)
        if not aversion or abs(aversion) * np.abs(shortfall).max() < EPS:
            return shortfall
        return np.expm1((aversion * shortfall).clip(max=_LARGEST_EXPONENT)) / aversion

    def shortfall_loss(self, first: int, last: int) -> Floats:
        """Return each return's least loss over these thresholds."""
        returns = self.graph.returns
        threshold = returns.clip(returns[first], returns[last])
        return (threshold - returns).clip(min=0) / self.measure.tail - threshold

    def _over_thresholds(self, first: int, pose: Callable[[Floats], Search]) -> Best:
        best, value, upper = None, -np.inf, -np.inf
        waiting = [(-np.inf, first, len(self.graph.returns) - 1)] * (
            first < len(self.graph.returns)
        )
        while waiting:
            bound, first, last = heapq.heappop(waiting)
            enough = value + self.allowed(value) / 2 if best else -np.inf
            if best and -bound <= enough:
                upper = max(upper, -bound)
                continue
            search = pose(self.shortfall_loss(first, last))
            if first < last:  # A rough bound will do to choose where to look.
                search.allowed = partial(self._roughly, value)
            search.run(enough)
            if first == last and search.value > value:
                best, value = search, search.value
            if first == last or search.upper <= enough:
                upper = max(upper, min(search.upper, -bound))
                continue
            middle, bound = (first + last) // 2, max(bound, -search.upper)
            heapq.heappush(waiting, (bound, first, middle))
            heapq.heappush(waiting, (bound, middle + 1, last))
        return Best(best, upper)

    def _roughly(self, best: float, at: float) -> float:
        """Return a gap at ``at`` that is enough to compare it with the ``best`` so far."""
        return max(self.allowed(at), (at - best) / 4 if best > -np.inf else _ROUGH * abs(at))

    def safest(self, least_mean: float) -> tuple[float, float] | None:
        """Bound the measure's greatest value among the plans with this mean, if there are any."""
        returns = self.graph.returns
        limit = min(-least_mean, 2 * float(np.abs(returns).max()) + self.graph.error + 1)
        if not self.search(0 * returns, limit, True).become_feasible(False):
            return None
        if isinstance(self.measure, ExpectedShortfall):
            best = self._over_thresholds(0, lambda loss: self.search(loss, limit, True))
            return (best.search.value, best.upper) if best.search else None
        if isinstance(self.measure, ValueAtRisk):

            def is_missed(place: int) -> bool:
                search = self.search(1.0 * (returns < returns[place]), limit, True)
                search.allowed = lambda _: COST_ROUNDING * self.measure.tail / 2
                return -search.run(
                    -self.measure.tail * (1 + COST_ROUNDING)
                ).value > self.measure.tail * (1 + COST_ROUNDING / 2)

            level = float(returns[bisect_left(range(1, len(returns)), True, key=is_missed)])
            return level, level
        return self._safest_entropic(limit)

    def _safest_entropic(self, limit: float) -> tuple[float, float]:
        """The loss is most accurate near its own level, so that is moved to the optimum."""
        aversion, level = (
            aversion_of(self.measure),
            float(self.graph.returns[len(self.graph.returns) // 2]),
        )
        for _ in range(_MOST_CENTRINGS):
            search = self.search(self.entropic_loss(level), limit, True)
            search.allowed = partial(_rough_or, self.allowed(level))
            value = self.value_of(search.run().settled(0.0))
            if abs(value - level) <= self.allowed(level):
                break
            level = value
        gain = (
            search.upper
            if not aversion
            else -np.log1p(max(-aversion * search.upper, -1 + EPS)) / aversion
        )
        return value, max(level + float(gain), value)

    def value_of(self, mixture: list[tuple[float, Column]]) -> float:
        """Return the measure of a mixture's counted return."""
        chances = sum(weight * column.plan.chances for weight, column in mixture)
        return float(self.measure.value(self.graph.returns, chances))

    def policy_of(self, mixture: list[tuple[float, Column]]) -> MixedPolicy:
        plans = (self.graph.policy(self.graph.best(*column.plan[:2])[0]) for _, column in mixture)
        return MixedPolicy(weights=np.array([weight for weight, _ in mixture]), plans=tuple(plans))


def _rough_or(least: float, at: float) -> float:
    return max(least, _ROUGH * abs(at))
