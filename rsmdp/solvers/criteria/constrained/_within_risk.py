"""The best mean within a limit on the risk of the whole return, or at the least risk.

Where returns are rounded, the policy meets a limit that is tighter by the rounding, and the bound
from above comes from one that is looser by as much.

The best mean can be steep in the limit, and can jump, so no grid is sure to bring those bounds
together. One more search bounds the least risk at which the policy's mean can be beaten, and that
is close to the limit on any fine grid. With the default ``tol``, either pair
may be the one that converges.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bounded, ConvergenceError, Floats, InfeasibleError, internals
from rsmdp.measures import RiskMeasure, ValueAtRisk
from rsmdp.policies import MixedPolicy, Policy
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.constrained._arguments import RiskRequest, read_resolution
from rsmdp.solvers.criteria.constrained._augmented import AugmentedModel
from rsmdp.solvers.criteria.constrained._columns import LIMIT_MARGIN
from rsmdp.solvers.criteria.constrained._counting import Bracket, brackets
from rsmdp.solvers.criteria.constrained._grid import TooLargeError
from rsmdp.solvers.criteria.constrained._limits import CostLimits
from rsmdp.solvers.criteria.constrained._occupancy import RowPayoffs
from rsmdp.solvers.criteria.constrained._outcome import Outcome, RiskReport, mean_has_converged
from rsmdp.solvers.criteria.constrained._risk_problem import (
    NO_LOSS,
    Aim,
    RiskProblem,
    RiskSearch,
    mixed_probabilities,
)
from rsmdp.solvers.criteria.constrained._scoring import cost_values, expectations
from rsmdp.solvers.criteria.static import EXACT_TOL, ROUNDED_TOL, Static, StaticProblem
from rsmdp.solvers.operators import aversion_of

# Where returns are rounded, a search gets this share of the gap, and the rounding gets the rest.
_SEARCH_SHARE = 1 / 16
# The share of the default tol by which a limit is tightened, to show that the mean then falls.
_SPARE = 1 / 4


class _Attempt(NamedTuple):
    """The outcome on one model, and how many times too wide the bounds on its aim are."""

    outcome: Outcome
    excess: float

    def is_worth_refining(self, bracket: Bracket) -> bool:
        """Whether to try a finer or a longer model than this one."""
        is_accepted = self.outcome.converged or self.outcome.excused
        return not is_accepted or (self.excess > 1 and bracket.has_cheap_successor)


def within_risk(
    problem: StaticProblem, request: RiskRequest, limits: CostLimits, resolution: int | None
) -> Outcome:
    """Maximise the mean under the ``request``, and the ``limits`` on further costs."""
    if limits and problem.horizon is None and problem.discount < 1:
        raise ValueError(
            "limits on costs go with one on risk only over a horizon or until the end. Pass a "
            "horizon, or leave out the discount"
        )

    best = None
    ladder = brackets(problem, request.measure, limits, read_resolution(resolution))
    try:
        for bracket in ladder:
            question = _Question(bracket, request, limits)
            best = question.attempt() or best
            if best is not None and not best.is_worth_refining(bracket):
                break
    except TooLargeError:
        if best is None:
            raise
    if best is None:
        raise question.undecided()
    return best.outcome


def risk_problem(model: AugmentedModel, measure: RiskMeasure, limits: CostLimits) -> RiskProblem:
    """Pose the searches on an augmented model."""
    mdp = model.problem.mdp
    payoffs = RowPayoffs(mdp, limits.signed_costs(mdp))
    if model.remainder is not None:
        payoffs.append(model.remainder.amounts)
    return RiskProblem(model, payoffs, measure, limits.signed_limits, partial(_allowed_gap, model))


def _tolerance(model: AugmentedModel) -> Tolerance:
    """Return what is aimed for on this model."""
    if model.problem.tol or not model.error:
        return model.problem.tolerance
    return Tolerance(ROUNDED_TOL, model.problem.table.largest_reward)


def _allowed_gap(model: AugmentedModel, value: float) -> float:
    gap = float(_tolerance(model).allowed(value))
    return gap * _SEARCH_SHARE if model.error else gap


class _Question:
    """A request on one pair of models: policies come from the inner, bounds from the outer."""

    def __init__(self, bracket: Bracket, request: RiskRequest, limits: CostLimits) -> None:
        self._bracket = bracket
        self._request = request
        self._limits = limits
        self._model = bracket.inner
        self._tolerance = _tolerance(bracket.inner)
        self._inner = self._outer = risk_problem(bracket.inner, request.measure, limits)
        if bracket.outer is not bracket.inner:
            self._outer = risk_problem(bracket.outer, request.measure, limits)
        self._error = max(bracket.inner.error, bracket.outer.error)
        self._is_exact = self._outer is self._inner and not self._error

    def attempt(self) -> _Attempt | None:
        """Return the best policy, or None if these models leave it open whether there is one."""
        limit = self._request.limit
        highest = None
        if limit is None:
            highest = self._highest_level(self._request.least_mean)
            if highest is None:
                return None
            level = highest.value
        else:
            level = self._error - limit

        search, upper = self._inner.best_mean(level)
        if not self._is_exact:
            upper = self._outer.best_mean(level - 2 * self._error).upper
        if search is not None:
            return self._describe(search, upper, level, highest)
        if upper > -np.inf or limit is None:
            return None

        closest = self._closest_limit()
        if closest is None:
            return None
        raise InfeasibleError(
            f"no policy has a risk of at most {limit:.9g} under {self._request.measure!r}. The "
            f"closest that can be met is {closest:.9g}",
            self._limits.by_name() | {"risk": closest},
        )

    def undecided(self) -> ConvergenceError:
        """Return the error for a request that the last models could not settle."""
        closest = self._closest_limit()
        can_be_met = "" if closest is None else f" A limit of {closest:.9g} on the risk can be met."
        return ConvergenceError(
            "no policy was found within the limits, nor proven impossible: they are too near the "
            f"edge of what can be met.{can_be_met} {self._advice()}"
        )

    def _advice(self) -> str:
        if self._error:
            return (
                f"Rewards are counted in multiples of {self._model.step:.2g}. Raise the resolution "
                "or tol."
            )
        if self._model.remainder is not None:
            return "Episodes can go on for longer than is planned for. Pass a horizon."
        return "Raise tol."

    def _closest_limit(self) -> float | None:
        highest = self._highest_level(-np.inf)
        return None if highest is None else self._error - highest.value

    def _highest_level(self, least_mean: float) -> Bounded[float] | None:
        """Return the highest counted level, with bounds on the true one.

        Returns None if no policy was found that has this mean and is within the limits on costs.
        Raises `InfeasibleError` if there is none.
        """
        unplanned = self._model.unplanned_reward
        inner = _finer(self._inner).highest_level(least_mean + unplanned)
        outer = inner
        if self._outer is not self._inner or (unplanned and least_mean > -np.inf):
            outer = _finer(self._outer).highest_level(least_mean - unplanned)
        if outer is None:
            raise self._impossible(least_mean)
        if inner is None:
            return None
        return Bounded(inner.value, inner.lower - self._error, outer.upper + self._error)

    def _impossible(self, least_mean: float) -> Exception:
        """Return the error that says whether the limits on costs or the mean cannot be met."""
        limits = self._limits
        search = self._inner.search(NO_LOSS, Aim(1.0))
        if not search.find_feasible(closest=True):
            return limits.not_met(search.closest_costs[1:], is_proven=search.is_proven_infeasible)
        search.run()
        closest = search.value - self._model.unplanned_reward
        return InfeasibleError(
            f"no policy has a mean of at least {least_mean:.9g}. The closest that can be met is "
            f"{closest:.9g}",
            limits.by_name() | {"mean": closest},
        )

    def _describe(
        self, search: RiskSearch, upper: float, level: float, highest: Bounded[float] | None
    ) -> _Attempt | None:
        """Describe a search's best mixture. ``highest`` is the level, if that was maximised."""
        model, tolerance = self._model, self._tolerance
        mixture = search.final_mixture(LIMIT_MARGIN * min(tolerance.tol, EXACT_TOL))
        policy, visits = self._inner.policy_of(mixture)
        tail = getattr(self._request.measure, "tail", 1.0)
        if self._unfinished(visits) > min(self._bracket.most_unfinished, tail / 2):
            self._bracket.was_too_short = True
            return None
        prices = search.final_prices()
        totals = np.sum([weight * column.totals for weight, column in mixture], axis=0)
        value, mean_loss = totals[:2].tolist()

        # What rounding takes a total past its limit is paid for at the limit's price.
        excess = (totals[1:] - search.limits).clip(min=0)
        size = float(self._inner.payoffs.sizes[0] @ visits)
        lower = value - model.rounding * size - model.unplanned_reward - float(prices @ excess)
        mean = Bounded(value, lower, max(upper, value) + model.unplanned_reward)

        measure = self._request.measure
        if isinstance(measure, ValueAtRisk) and excess[0]:  # Rounding must not move it by an atom.
            measure = ValueAtRisk(tail=min(mean_loss, 1 - EPS))
        risk = self._error - float(measure.value(model.returns, mixed_probabilities(mixture)))

        aim = mean if highest is None else highest  # At the least risk, the risk decides.
        scale = size + float(prices @ search.scales)
        if highest is None and not self._error:
            converged = mean_has_converged(tolerance, mean, lambda: scale)
        else:
            converged = tolerance.has_converged(aim, at_rounding=False, scale=lambda: scale)
        excused = False
        if self._error and not model.problem.tol and not converged:
            excused = self._range_tolerance.has_converged(
                highest or self._levels_that_beat(value, level),
                at_rounding=False,
                scale=lambda: 0.0,
            )

        outcome = Outcome(
            mean=mean,
            policy=policy,
            limits=self._limits,
            costs=self._all_costs(policy, visits) | self._limits.costs_by_name(totals[2:]),
            prices=self._limits.prices_by_name(prices[1:]),
            converged=converged,
            advice=self._advice(),
            risk=RiskReport(
                measure=repr(self._request.measure),
                limit=self._request.limit,
                attained=risk,
                price=float(prices[0]),
                least=None if highest is None else 0.0 - highest.upper,
            ),
            bounds_cover=self._bracket.bounds_cover,
            excused=excused,
        )
        if not self._error:
            return _Attempt(outcome, 0.0)
        return _Attempt(outcome, (aim.upper - aim.lower) / tolerance.allowed(aim.value))

    def _unfinished(self, visits: Floats) -> float:
        """Return the chance that an episode goes on after the planned steps, until termination."""
        remainder = self._model.remainder
        if remainder is None or aversion_of(self._request.measure):  # Its remainder is no guess.
            return 0.0
        return float(visits[-len(remainder.is_over) :] @ ~remainder.is_over)

    def _levels_that_beat(self, value: float, level: float) -> Bounded[float]:
        """Bound the highest true level at which a mean of ``value``, and a little more, is had."""
        beyond = level + self._error + _SPARE * self._range_tolerance.allowed(level)
        _, best_beyond = self._outer.best_mean(beyond)
        is_out_of_reach = best_beyond <= value + self._tolerance.allowed(value)
        upper = beyond + self._error if is_out_of_reach else np.inf
        return Bounded(level, level - self._error, upper)

    @property
    def _range_tolerance(self) -> Tolerance:
        """The default tol for bounds on the measure, relative to the range of the returns."""
        problem = self._model.problem
        return Tolerance(ROUNDED_TOL, max(problem.span, problem.largest_return))

    def _all_costs(self, policy: MixedPolicy, visits: Floats) -> dict[str, float]:
        """Return the policy's mean of each further cost."""
        problem, remainder = self._model.problem, self._model.remainder
        costs = internals(problem.mdp).costs
        if costs and problem.horizon is None:
            criterion = Static(problem.horizon, problem.discount)
            return cost_values(
                expectations(problem.mdp, Policy.of_plan(policy), criterion, EXACT_TOL)
            )

        means = {}
        by_row = RowPayoffs(problem.mdp, list(costs.values())).means[1:]
        for name, amounts in zip(costs, by_row, strict=True):
            later = remainder.costs[name] if remainder and remainder.costs else np.empty(0)
            means[name] = float(np.append(amounts, later)[visits > 0] @ visits[visits > 0])
        return means


def _finer(problem: RiskProblem) -> RiskProblem:
    """Return the problem with a smaller gap. It shares its plans."""
    return replace(problem, allowed_gap=lambda value: problem.allowed_gap(value) / 4)
