"""The searches that all the measures share: column generation with a limit on a loss."""

import copy
import hashlib
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsmdp._core import Bounded, Floats
from rsmdp.measures import RiskMeasure
from rsmdp.policies import MixedPolicy
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.constrained._columns import (
    Column,
    ColumnGeneration,
    Mixture,
    Pricing,
    value_only,
)
from rsmdp.solvers.criteria.constrained._limits import CostLimits
from rsmdp.solvers.criteria.constrained._occupancy import RowPayoffs
from rsmdp.solvers.criteria.constrained.risk._augmented import AugmentedModel, ReturnFunction
from rsmdp.solvers.criteria.constrained.risk._thresholds import BestSearch
from rsmdp.solvers.criteria.static import ROUNDED_TOL

# Where returns are rounded, a search gets this share of the gap, and the rounding gets the rest.
_SEARCH_SHARE = 1 / 16
# The search for the highest level gets this share of a search's gap, since another one follows.
_FIRST_SHARE = 1 / 4
# The scale of a level near 0 is this share of the returns.
_LEAST_SCALE = 1 / 100
# A tol with which a search ends at its first mixture within the limits.
_ANY_GAP = 1e100

NO_LOSS = ReturnFunction(0, np.zeros(1))


class ReturnPlan(NamedTuple):
    """A deterministic policy on the augmented model.

    Its rows would take too much memory, so it keeps the arguments of `AugmentedModel.best` that
    give them again.

    Attributes:
        row_rewards: What it was paid for each row.
        utility: What it was paid for the return.
        means: Its mean reward, and then its mean costs.
        visits: Its discounted visits to each row.
        probabilities: Its probability of each return.
    """

    row_rewards: Floats
    utility: ReturnFunction
    shifts: range
    means: Floats
    visits: Floats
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


class RiskProblem(ABC):
    """The searches on one augmented model. A subclass for each measure says what the loss is.

    Attributes:
        payoffs: The reward and the signed costs of each row, and then of each remainder.
        tolerance: What is aimed for on this model.
        plans: Those found so far, by what they lead to. All the searches share them.
    """

    def __init__(self, model: AugmentedModel, measure: RiskMeasure, limits: CostLimits) -> None:
        self.model = model
        self.measure = measure
        self.plans: dict[bytes, ReturnPlan] = {}
        self._cost_limits = limits.signed_limits

        problem = model.problem
        self.payoffs = RowPayoffs(problem.mdp, limits.signed_costs(problem.mdp))
        if model.remainder is not None:
            self.payoffs.append(model.remainder.amounts)
        self.tolerance = problem.tolerance
        if not (problem.tol or model.is_exact):
            self.tolerance = Tolerance(ROUNDED_TOL, problem.table.largest_reward)

    @abstractmethod
    def best_mean(self, level: float) -> BestSearch[ReturnPlan]:
        """Maximise the mean, given that the measure's value is at least ``level``."""

    @abstractmethod
    def _highest_level(self, aim: Aim, feasible: Mixture[ReturnPlan]) -> Bounded[float] | None:
        """Maximise the measure, given a mixture that is within the limits."""

    def may_reach(self, level: float) -> bool:
        """Return False if it is proven that no policy within the limits has this level."""
        hasty = copy.copy(self)
        hasty.tolerance = Tolerance(_ANY_GAP, 1.0)
        return hasty.best_mean(level).upper > -np.inf

    def highest_level(self, least_mean: float) -> Bounded[float] | None:
        """Maximise the measure among the policies with this mean. Return None if there are none."""
        below_every_return = -(2 * float(np.abs(self.model.returns).max()) + self.model.error + 1)
        aim = Aim(-max(least_mean, below_every_return), minimise_loss=True)
        search = self.search(NO_LOSS, aim)
        if not search.find_feasible():
            return None
        return self._highest_level(aim, search.final_mixture(0))

    @property
    def advice(self) -> str | None:
        """What about the measure may keep the bounds apart, if anything."""
        return None

    def level_of(self, mixture: Mixture[ReturnPlan]) -> float:
        """Return the measure's value of a mixture's counted return."""
        return float(self.measure.value(self.model.returns, mixed_probabilities(mixture)))

    def allowed_gap(self, value: float) -> float:
        """Return the gap that a search for the best mean may leave at this value."""
        gap = float(self.tolerance.allowed(value))
        return gap if self.model.is_exact else gap * _SEARCH_SHARE

    def _gap_for_level(self, level: float) -> float:
        return self.allowed_gap(level) * _FIRST_SHARE

    def scale_of(self, level: float) -> float:
        """Return the size that the rounding of a limit on the risk is relative to."""
        return max(abs(level), _LEAST_SCALE * (self.model.largest_return or 1.0))

    def pricing(self, loss: ReturnFunction, *, minimise_loss: bool = False) -> Pricing[ReturnPlan]:
        """Return the pricing problem for a loss. It ignores the accuracy that is asked."""

        def solve(weights: Floats, _accuracy: float) -> tuple[Column[ReturnPlan], float]:
            column, bounds = self.price(loss, weights, minimise_loss, range(1))
            return column, float(bounds[0])

        return solve

    def price(
        self, loss: ReturnFunction, weights: Floats, minimise_loss: bool, shifts: range
    ) -> tuple[Column[ReturnPlan], Floats]:
        """Solve a pricing problem, and bound it with the loss moved by each of the ``shifts``."""
        on_mean, on_loss = mean_and_loss(weights, minimise_loss)
        if _is_mean_alone(weights) and not minimise_loss:
            plan, (bound,) = self._without_limits
            bounds = np.full(len(shifts), bound)
        else:
            on_rows = np.append(on_mean, weights[2:])
            plan, bounds = self._best_plan(on_rows, loss.times(on_loss), shifts)
        return plan.column(loss.at(self.model.returns), minimise_loss), bounds

    def bound(self, loss: ReturnFunction, weights: Floats) -> float:
        """Return only the bound of a pricing problem for the best mean."""
        if _is_mean_alone(weights):
            _, bounds = self._without_limits
        else:
            row_rewards = self.payoffs.weighted(np.delete(weights, 1))
            _, bounds = self.model.best(row_rewards, loss.times(weights[1]))
        return float(bounds[0])

    def _best_plan(
        self, weights: Floats, utility: ReturnFunction, shifts: range
    ) -> tuple[ReturnPlan, Floats]:
        """Maximise the weighted reward and costs, plus the mean ``utility`` of the return."""
        row_rewards = self.payoffs.weighted(weights)
        rows, bounds = self.model.best(row_rewards, utility, shifts)
        visits, probabilities = self.model.follow(rows)
        self.model.problem.monitor.add(1, 0.0)

        means = self.payoffs.means @ visits
        plan = ReturnPlan(row_rewards, utility, shifts, means, visits, probabilities)
        key = hashlib.sha256(means.tobytes() + probabilities.tobytes()).digest()
        self.plans.setdefault(key, plan)
        return plan, bounds

    @cached_property
    def _without_limits(self) -> tuple[ReturnPlan, Floats]:
        return self._best_plan(value_only(len(self._cost_limits)), NO_LOSS, range(1))

    @property
    def richest(self) -> ReturnPlan:
        """The plan with the best mean, whatever the limits."""
        plan, _ = self._without_limits
        return plan

    def search(self, loss: ReturnFunction, aim: Aim) -> RiskSearch:
        """Set up a search, with all the plans so far as its columns."""
        plans = list(self.plans.values()) or [self.richest]
        losses = loss.at(self.model.returns)
        return ColumnGeneration(
            pricing=self.pricing(loss, minimise_loss=aim.minimise_loss),
            columns=[plan.column(losses, aim.minimise_loss) for plan in plans],
            limits=np.append(aim.limit, self._cost_limits),
            allowed_gap=self._gap_for_level if aim.minimise_loss else self.allowed_gap,
            cost_sizes=np.append(np.abs(loss.values).max(), self.payoffs.largest[1:]),
            first_scale=aim.scale,
        )

    def policy_of(self, mixture: Mixture[ReturnPlan]) -> MixedPolicy:
        """Return a mixture in the form that users run."""
        plans = []
        for _, column in mixture:
            plan = column.plan
            rows, _ = self.model.best(plan.row_rewards, plan.utility, plan.shifts)
            plans.append(self.model.policy(rows))
        weights = np.array([weight for weight, _ in mixture])
        return MixedPolicy(weights=weights, plans=tuple(plans))


def best_of(search: RiskSearch) -> BestSearch[ReturnPlan]:
    """Run a search to its end."""
    search.run()
    return BestSearch(search if search.master.is_feasible else None, search.upper)


def _is_mean_alone(weights: Floats) -> bool:
    return weights[0] == 1 and not weights[1:].any()


def mean_and_loss(weights: Floats, minimise_loss: bool) -> tuple[float, float]:
    """Return the weights of the mean and of the loss, given those of a column's first totals."""
    first, second = weights[:2].tolist()
    return (-second, -first) if minimise_loss else (first, second)


def mixed_visits(mixture: Mixture[ReturnPlan]) -> Floats:
    """Return the mixture's discounted visits to each row."""
    return np.sum([weight * column.plan.visits for weight, column in mixture], axis=0)


def mixed_probabilities(mixture: Mixture[ReturnPlan]) -> Floats:
    """Return the mixture's probability of each return."""
    return np.sum([weight * column.plan.probabilities for weight, column in mixture], axis=0)
