"""Limits on the risk of the whole return R, each as a limit on the expectation of a *loss*.

    value-at-risk ≥ c   ⇔   P(R < c) ≤ tail
    entropic ≥ c        ⇔   E[(exp(−a (R − c)) − 1) / a] ≤ 0
    shortfall ≥ c       ⇔   E[(η − R)⁺ / tail − η] ≤ −c   for some threshold η

Here c is the *level*: the least value of the measure, and so minus the limit on its risk. A loss is
a function of the return. On an augmented model its expectation is one more cost, so column
generation applies. The last line needs a search over η too, among the possible returns.
"""

import hashlib
from bisect import bisect_left
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bounded, Floats
from rsmdp.measures import ExpectedShortfall, RiskMeasure, ValueAtRisk
from rsmdp.policies import MixedPolicy
from rsmdp.solvers.criteria.constrained._augmented import AugmentedModel, ReturnFunction
from rsmdp.solvers.criteria.constrained._columns import (
    COST_ROUNDING,
    Column,
    ColumnGeneration,
    Mixture,
    Pricing,
    value_only,
)
from rsmdp.solvers.criteria.constrained._occupancy import RowPayoffs
from rsmdp.solvers.criteria.constrained._thresholds import (
    ROUGH_GAP,
    AllowedGap,
    BestSearch,
    by_ranges,
    by_shifting,
)
from rsmdp.solvers.operators import aversion_of

# exp of more than this would overflow in a product with a price.
_LARGEST_EXPONENT = 400.0
# The most times that the entropic loss is centred on a better level.
_MOST_CENTRINGS = 50

NO_LOSS = ReturnFunction(0, np.zeros(1))


class ReturnPlan(NamedTuple):
    """A deterministic policy on the augmented model.

    Its rows would take too much memory, so it keeps the arguments of `AugmentedModel.best` that
    give them again.

    Attributes:
        row_rewards: What it was paid for each row.
        utility: What it was paid for the return.
        means: Its mean reward, and then its mean costs.
        probabilities: Its probability of each return.
    """

    row_rewards: Floats
    utility: ReturnFunction
    shifts: range
    means: Floats
    probabilities: Floats

    def column(self, losses: Floats, minimise_loss: bool) -> Column["ReturnPlan"]:
        """Return it as a column: the objective, what the first limit is on, and the costs."""
        mean = self.means[0]
        mean_loss = self.probabilities @ losses
        first_two = [-mean_loss, -mean] if minimise_loss else [mean, mean_loss]
        return Column(np.append(first_two, self.means[1:]), self)


RiskSearch = ColumnGeneration[ReturnPlan]


class Aim(NamedTuple):
    """The best mean with ``E[loss] ≤ limit``; or the least ``E[loss]`` with ``−mean ≤ limit``.

    In the second case the value of the search is minus the loss. ``scale`` is that of the limit,
    if that is not its own size.
    """

    limit: float
    scale: float | None = None
    minimise_loss: bool = False


@dataclass
class RiskProblem:
    """The searches on one augmented model, which share the plans that they find.

    Attributes:
        cost_limits: The limits on the further costs, which hold in every search.
        allowed_gap: Gives the gap between the bounds that is wanted at a value.
        plans: Those found so far, by what they lead to.
    """

    model: AugmentedModel
    payoffs: RowPayoffs
    measure: RiskMeasure
    cost_limits: Floats
    allowed_gap: AllowedGap
    plans: dict[bytes, ReturnPlan] = field(default_factory=dict)

    @property
    def _tail(self) -> float:
        assert isinstance(self.measure, ExpectedShortfall | ValueAtRisk)
        return self.measure.tail

    def entropic_loss(self, level: float) -> ReturnFunction:
        """Return the loss whose mean is at most 0 if the entropic measure reaches ``level``."""
        shortfall = level - self.model.returns
        aversion = aversion_of(self.measure)
        if not aversion or abs(aversion) * np.abs(shortfall).max() < EPS:
            return ReturnFunction(0, shortfall)
        exponents = (aversion * shortfall).clip(max=_LARGEST_EXPONENT)
        return ReturnFunction(0, np.expm1(exponents) / aversion)

    def shortfall_loss(self, first: int, last: int) -> ReturnFunction:
        """Return each return's least loss over the thresholds ``returns[first : last + 1]``."""
        return ReturnFunction(first, -self.model.returns[first : last + 1], -1 / self._tail)

    def _quantile_loss(self, place: int) -> ReturnFunction:
        """Return the loss that is 1 for the returns before this place, and else 0."""
        if place in (0, len(self.model.returns)):
            return ReturnFunction(0, np.array([float(place > 0)]))
        return ReturnFunction(place - 1, np.array([1.0, 0.0]))

    def pricing(self, loss: ReturnFunction, *, minimise_loss: bool = False) -> Pricing[ReturnPlan]:
        """Return the pricing problem for a loss. It is exact, whatever accuracy is asked."""

        def solve(weights: Floats, _accuracy: float) -> tuple[Column[ReturnPlan], float]:
            column, bounds = self.price(loss, weights, minimise_loss, range(1))
            return column, float(bounds[0])

        return solve

    def price(
        self, loss: ReturnFunction, weights: Floats, minimise_loss: bool, shifts: range
    ) -> tuple[Column[ReturnPlan], Floats]:
        """Solve a pricing problem, and bound it with the loss moved by each of the ``shifts``."""
        on_mean, on_loss = _mean_and_loss(weights, minimise_loss)
        plan, bounds = self._best_plan(np.append(on_mean, weights[2:]), loss.times(on_loss), shifts)
        return plan.column(loss.at(self.model.returns), minimise_loss), bounds

    def _best_plan(
        self, weights: Floats, utility: ReturnFunction, shifts: range
    ) -> tuple[ReturnPlan, Floats]:
        """Maximise the weighted reward and costs, plus the mean ``utility`` of the return."""
        row_rewards = self.payoffs.weighted(weights)
        rows, bounds = self.model.best(row_rewards, utility, shifts)
        visits, probabilities = self.model.follow(rows)
        self.model.problem.monitor.add(1, 0.0)

        means = self.payoffs.means @ visits
        plan = ReturnPlan(row_rewards, utility, shifts, means, probabilities)
        key = hashlib.sha256(means.tobytes() + probabilities.tobytes()).digest()
        self.plans.setdefault(key, plan)
        return plan, bounds

    def _latest_plan(self) -> ReturnPlan:
        """Return the last plan that was found. The first is the one with the best mean."""
        if not self.plans:
            self._best_plan(value_only(len(self.cost_limits)), NO_LOSS, range(1))
        return next(reversed(self.plans.values()))

    def search(self, loss: ReturnFunction, aim: Aim) -> RiskSearch:
        """Set up a search, with all the plans so far as its columns."""
        self._latest_plan()
        losses = loss.at(self.model.returns)
        return ColumnGeneration(
            pricing=self.pricing(loss, minimise_loss=aim.minimise_loss),
            columns=[plan.column(losses, aim.minimise_loss) for plan in self.plans.values()],
            limits=np.append(aim.limit, self.cost_limits),
            allowed_gap=self.allowed_gap,
            cost_sizes=np.append(np.abs(loss.values).max(), self.payoffs.largest[1:]),
            first_scale=aim.scale,
        )

    def best_mean(self, level: float) -> BestSearch[ReturnPlan]:
        """Maximise the mean, given that the measure's value is at least ``level``."""
        returns = self.model.returns
        size = self.model.largest_return or 1.0
        scale = max(abs(level), size / 100)
        if isinstance(self.measure, ExpectedShortfall):
            # The threshold is the value-at-risk, which is no less than the expected shortfall.
            first = int(np.searchsorted(returns, level - COST_ROUNDING * size))
            return self._over_thresholds(first, Aim(-level, scale))

        if isinstance(self.measure, ValueAtRisk):
            n_short = int(np.searchsorted(returns, level - 64 * EPS * size))
            search = self.search(self._quantile_loss(n_short), Aim(self._tail))
        else:
            search = self.search(self.entropic_loss(level), Aim(0.0, scale))
        search.run()
        return BestSearch(search if search.master.is_feasible else None, search.upper)

    def _over_thresholds(self, first: int, aim: Aim) -> BestSearch[ReturnPlan]:
        """Search the thresholds from ``first`` on."""
        thresholds = range(first, len(self.model.returns))
        if not thresholds:
            return BestSearch(None, -np.inf)
        problem = _AtThresholds(self, aim)
        if not self.model.can_shift:
            return by_ranges(problem, thresholds, self.allowed_gap)

        # A plan's best threshold is its value-at-risk.
        guess = np.searchsorted(self._latest_plan().probabilities.cumsum(), self._tail)
        return by_shifting(problem, thresholds, self.allowed_gap, int(guess))

    def highest_level(self, least_mean: float) -> Bounded[float] | None:
        """Maximise the measure among the policies with this mean. Return None if there are none."""
        below_every_return = -(2 * float(np.abs(self.model.returns).max()) + self.model.error + 1)
        aim = Aim(-max(least_mean, below_every_return), minimise_loss=True)
        any_mixture = self.search(NO_LOSS, aim)
        if not any_mixture.find_feasible():
            return None

        if isinstance(self.measure, ValueAtRisk):
            return self._highest_quantile(aim)
        if not isinstance(self.measure, ExpectedShortfall):
            return self._highest_entropic(aim)

        # The best threshold is no lower than the shortfall of any mixture within the limits.
        returns = self.model.returns
        known = self.measure.value(returns, mixed_probabilities(any_mixture.final_mixture(0)))
        first = max(int(np.searchsorted(returns, known)) - 1, 0)
        search, upper = self._over_thresholds(first, aim)
        return None if search is None else Bounded(search.value, search.value, upper)

    def _highest_quantile(self, aim: Aim) -> Bounded[float]:
        """Bisect for the greatest return that can be missed with a probability within the tail."""
        returns = self.model.returns
        tail = self._tail

        def is_missed_too_often(place: int) -> bool:
            search = self.search(self._quantile_loss(place), aim)
            search.allowed_gap = lambda _: COST_ROUNDING * tail / 2
            if -search.value > tail:
                search.run(cutoff=-tail * (1 + COST_ROUNDING))
            return -search.value > tail * (1 + COST_ROUNDING / 2)

        place = bisect_left(range(1, len(returns)), True, key=is_missed_too_often)
        level = float(returns[place])
        return Bounded(level, level, level)

    def _highest_entropic(self, aim: Aim) -> Bounded[float]:
        """Minimise the entropic loss. It is most accurate near its level, which moves along."""
        returns = self.model.returns
        # At the best mean the losses that matter are large, and so keep their digits.
        level = float(next(iter(self.plans.values())).means[0])
        for _ in range(_MOST_CENTRINGS):
            search = self.search(self.entropic_loss(level), aim)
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

    def policy_of(self, mixture: Mixture[ReturnPlan]) -> tuple[MixedPolicy, Floats]:
        """Return a mixture in the form that users run, and its visits to each row."""
        plans, visits = [], []
        for weight, column in mixture:
            plan = column.plan
            rows, _ = self.model.best(plan.row_rewards, plan.utility, plan.shifts)
            plans.append(self.model.policy(rows))
            visits.append(weight * self.model.follow(rows).visits)
        weights = np.array([weight for weight, _ in mixture])
        return MixedPolicy(weights=weights, plans=tuple(plans)), np.sum(visits, axis=0)


class _AtThresholds(NamedTuple):
    """A problem under expected shortfall, as the searches over thresholds see it."""

    problem: RiskProblem
    aim: Aim

    def search(self, first: int, last: int) -> RiskSearch:
        return self.problem.search(self.problem.shortfall_loss(first, last), self.aim)

    def price(
        self, place: int, weights: Floats, shifts: range
    ) -> tuple[Column[ReturnPlan], Floats]:
        loss = self.problem.shortfall_loss(place, place)
        column, bounds = self.problem.price(loss, weights, self.aim.minimise_loss, shifts)
        # A threshold that is higher by d moves the loss to the right, and lowers it by d.
        _, on_loss = _mean_and_loss(weights, self.aim.minimise_loss)
        gains = -on_loss * self.problem.model.step * np.arange(shifts.start, shifts.stop)
        return column, bounds + gains + 4 * EPS * (np.abs(bounds) + np.abs(gains))


def _mean_and_loss(weights: Floats, minimise_loss: bool) -> tuple[float, float]:
    """Return the weights of the mean and of the loss, given those of a column's first totals."""
    first, second = weights[:2].tolist()
    return (-second, -first) if minimise_loss else (first, second)


def mixed_probabilities(mixture: Mixture[ReturnPlan]) -> Floats:
    """Return the mixture's probability of each return."""
    return np.sum([weight * column.plan.probabilities for weight, column in mixture], axis=0)


def _rough_gap(least: float, value: float) -> float:
    return max(least, ROUGH_GAP * abs(value))
