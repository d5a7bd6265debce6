"""One request on one pair of models: policies come from the inner, and bounds from the outer.

Where returns are rounded, the policy meets a limit that is tighter by the rounding, and the bound
from above comes from one that is looser by as much. The best mean can be steep in the limit, and
can jump, so no grid is sure to bring those bounds together. But the least risk at which the
policy's mean can be beaten is close to the limit on any fine grid. With the default ``tol``, that
is reported and accepted in their place.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rsmdp._core import Bounded, ConvergenceError, Floats, InfeasibleError, internals
from rsmdp.policies import MixedPolicy, Policy
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.constrained._arguments import RiskRequest
from rsmdp.solvers.criteria.constrained._columns import COST_ROUNDING, LIMIT_MARGIN
from rsmdp.solvers.criteria.constrained._limits import CostLimits, policies_in_words
from rsmdp.solvers.criteria.constrained._occupancy import RowPayoffs
from rsmdp.solvers.criteria.constrained._outcome import (
    Outcome,
    RiskReport,
    mean_has_converged,
    mean_out_of_reach,
)
from rsmdp.solvers.criteria.constrained._scoring import cost_values, expectations
from rsmdp.solvers.criteria.constrained.risk._augmented import AugmentedModel
from rsmdp.solvers.criteria.constrained.risk._counting import Bracket
from rsmdp.solvers.criteria.constrained.risk._measures import risk_problems
from rsmdp.solvers.criteria.constrained.risk._problem import NO_LOSS, Aim, RiskSearch, mixed_visits
from rsmdp.solvers.criteria.constrained.risk._safest import SafestPlan
from rsmdp.solvers.criteria.static import EXACT_TOL, ROUNDED_TOL, Static

# To show that the mean then falls, a limit is tightened by this many usual errors, or else by this
# share of the default tol.
_USUAL_ERRORS = 4
_SPARE = 1 / 4
# The next grid is up to this many times finer.
_REFINEMENT = 8


class Answer(NamedTuple):
    """An outcome on one bracket.

    Attributes:
        excess: How many times too wide the bounds on its aim are.
        is_promising: Whether the next grid may do better.
        risk_excess: About how many times ``tol`` its risk is overstated by.
    """

    outcome: Outcome
    excess: float
    is_promising: bool = True
    risk_excess: float = 0.0

    @property
    def worst_excess(self) -> float:
        return max(self.excess, self.risk_excess)


class Question:
    """A request on one bracket."""

    def __init__(self, bracket: Bracket, request: RiskRequest, limits: CostLimits) -> None:
        self._bracket = bracket
        self._request = request
        self._limits = limits
        self._model = bracket.inner
        self._inner, self._outer = risk_problems(bracket, request.measure, limits)
        self._tolerance = self._inner.tolerance
        self._error = max(bracket.inner.error, bracket.outer.error)
        #: Whether `answer` found that rounding hides if the limit can be met.
        self._is_too_near_the_edge = False

    def answer(self) -> Answer | None:
        """Return the best policy, or None if these models leave it open whether there is one."""
        limit = self._request.limit
        if limit is None:
            highest = self._highest_level(self._request.least_mean)
            return None if highest is None else self._best_mean(highest.value, highest)

        answer = self._best_mean(self._error - limit, None)
        if answer is not None or self._is_cut_short:
            return answer
        is_impossible = not self._outer.may_reach(-limit - self._error)
        if not (is_impossible or self._model.is_exact):
            self._is_too_near_the_edge = True
            return None

        closest = self._closest_limit()
        if closest is None:
            return None
        if is_impossible:
            raise self._infeasible(closest)
        is_at_the_edge = closest - limit <= EXACT_TOL * self._inner.scale_of(limit)
        return self._best_mean(-closest, None) if is_at_the_edge else None

    def _best_mean(self, level: float, highest: Bounded[float] | None) -> Answer | None:
        """Search both models at a counted level. ``highest`` is that level, if it was maximised."""
        search, upper = self._inner.best_mean(level)
        self._note_length(self._model, search)
        if search is None or self._is_cut_short:
            return None
        if self._outer is not self._inner or self._error:
            upper = self._upper_bound(level)
        return self._describe(search, upper, level, highest)

    def _upper_bound(self, level: float) -> float:
        """Bound the best mean where the inner model counts this level, by loosening it."""
        search, upper = self._outer.best_mean(level - 2 * self._error)
        if not self._bracket.needs_finishing:
            self._note_length(self._bracket.outer, search)
        return upper

    @property
    def _is_cut_short(self) -> bool:
        return self._bracket.was_too_short and self._bracket.needs_finishing

    def answers_at_the_edge(self, find_safest: Callable[[], SafestPlan]) -> list[Answer]:
        """Return what the plan of least risk offers, if `answer` was too near that to find any."""
        answer = self._answer_with(find_safest()) if self._is_too_near_the_edge else None
        return [] if answer is None else [answer]

    def _answer_with(self, safest: SafestPlan) -> Answer | None:
        """Settle a limit that is too near the edge, by the plan of least risk.

        The limit may lie between the bounds on that risk. The default ``tol`` accepts that.
        """
        limit = self._request.limit
        assert limit is not None
        rounding = COST_ROUNDING * self._inner.scale_of(limit)
        if limit + rounding < safest.least_risk:
            closest = safest.risk if safest.is_usable else self._closest_limit()
            if closest is not None:
                raise self._infeasible(closest)
            return None
        keeps_limit = safest.risk <= limit + rounding
        if not safest.is_usable or (self._has_own_tol and not keeps_limit):
            return None

        value, lower, _ = safest.mean
        upper = self._upper_bound(self._error - limit) + self._model.mean_error
        mean = Bounded(value, lower, max(upper, value))
        converged = keeps_limit and bool(self._tolerance.is_met(mean))
        least = None if converged else safest.least_risk
        outcome = Outcome(
            mean=mean,
            policy=safest.policy,
            limits=self._limits,
            costs=safest.costs,
            prices={},
            converged=converged,
            advice=self._advice(),
            risk=RiskReport(repr(self._request.measure), limit, safest.risk, None, least),
            bounds_cover=self._bracket.bounds_cover,
            excused=not (converged or self._has_own_tol),
            may_break_limit=not keeps_limit,
        )
        # The next grid may find a better policy, or settle whether the limit can be met.
        room = limit - safest.risk if keeps_limit else (safest.risk - safest.least_risk) / 2
        is_promising = room > max(self._error, self._model.step) / _REFINEMENT
        return Answer(outcome, self._excess(mean), is_promising)

    def undecided(self) -> ConvergenceError:
        """Return the error for a request that the last models could not settle."""
        closest = self._closest_limit()
        can_be_met = "" if closest is None else f" A limit of {closest:.9g} on the risk can be met."
        return ConvergenceError(
            "no policy was found within the limits, nor proven impossible: they are too near the "
            f"edge of what can be met.{can_be_met} {self._advice()}"
        )

    @property
    def _has_own_tol(self) -> bool:
        return self._model.problem.tol is not None

    def _note_length(self, model: AugmentedModel, search: RiskSearch | None) -> None:
        """Tell the bracket how often a search's mixture outlasts the planned steps."""
        if search is not None:
            chance = model.unfinished(mixed_visits(search.final_mixture(0)))
            self._bracket.unfinished = max(self._bracket.unfinished, chance)

    def _advice(self) -> str:
        if self._model.is_exact and self._inner.advice:
            return self._inner.advice
        if not self._model.is_exact:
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

    def _infeasible(self, closest: float) -> InfeasibleError:
        among, left_out = policies_in_words(only_proper=self._bracket.leaves_policies_out)
        return InfeasibleError(
            f"no policy{among} has a risk of at most {self._request.limit:.9g} under "
            f"{self._request.measure!r}. The closest that can be met is {closest:.9g}{left_out}",
            self._limits.by_name() | {"risk": closest},
        )

    def _highest_level(self, least_mean: float) -> Bounded[float] | None:
        """Return the highest counted level, with bounds on the true one.

        Returns None if no policy was found that has this mean and is within the limits on costs.
        Raises `InfeasibleError` if there is none.
        """
        mean_error = self._model.mean_error
        inner = outer = self._inner.highest_level(least_mean + mean_error)
        if self._outer is not self._inner or (mean_error and least_mean > -np.inf):
            outer = self._outer.highest_level(least_mean - mean_error)
        if outer is None:
            raise self._impossible(least_mean)
        if inner is None:
            return None
        return Bounded(inner.value, inner.lower - self._error, outer.upper + self._error)

    def _impossible(self, least_mean: float) -> Exception:
        """Return the error that says whether the limits on costs or the mean cannot be met."""
        search = self._inner.search(NO_LOSS, Aim(1.0))
        if not search.find_feasible(closest=True):
            return self._limits.not_met(
                search.closest_costs[1:],
                is_proven=search.is_proven_infeasible,
                only_proper=self._bracket.leaves_policies_out,
            )
        search.run()
        return mean_out_of_reach(least_mean, search.value - self._model.mean_error, self._limits)

    def _describe(
        self, search: RiskSearch, upper: float, level: float, highest: Bounded[float] | None
    ) -> Answer:
        """Describe a search's best mixture. ``highest`` is the level, if that was maximised."""
        model, tolerance = self._model, self._tolerance
        margin = LIMIT_MARGIN * min(tolerance.tol, EXACT_TOL)
        mixture = search.final_mixture(margin, self._request.least_mean)
        policy = self._inner.policy_of(mixture)
        visits = mixed_visits(mixture)
        prices = search.final_prices()
        totals = np.sum([weight * column.totals for weight, column in mixture], axis=0)

        # What rounding takes a total past its limit is paid for at the limit's price.
        value = float(totals[0])
        past_limits = float(prices @ (totals[1:] - search.limits).clip(min=0))
        size = float(self._inner.payoffs.sizes[0] @ visits)
        lower = value - model.flow_error * size - model.mean_error - past_limits
        mean = Bounded(value, lower, max(upper, value) + model.mean_error)

        aim = mean if highest is None else highest  # At the least risk, the risk decides.
        scale = size + float(prices @ search.scales)
        if highest is None and model.is_exact:
            converged = mean_has_converged(tolerance, mean, lambda: scale)
        else:
            converged = bool(tolerance.is_met(aim))

        risk = self._error - self._inner.level_of(mixture)
        levels = highest
        excused = False
        if not (converged or model.is_exact or self._has_own_tol):
            levels = highest or self._levels_that_beat(value, level)
            excused = bool(self._range_tolerance.is_met(levels))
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
                least=None if levels is None or levels.upper == np.inf else 0.0 - levels.upper,
            ),
            bounds_cover=self._bracket.bounds_cover,
            excused=excused,
        )
        risk_excess = 0.0
        if highest is None:
            risk_excess = self._excess(Bounded(risk, risk - model.usual_error, risk))
        return Answer(outcome, self._excess(aim), risk_excess=risk_excess)

    def _excess(self, aim: Bounded[float]) -> float:
        allowed = float(self._tolerance.allowed(aim.value))
        return (aim.upper - aim.lower) / allowed if allowed else 0.0

    def _levels_that_beat(self, value: float, level: float) -> Bounded[float]:
        """Bound the highest true level at which a mean of ``value``, and a little more, is had."""
        margins = [0.0]
        if self._outer is not self._inner:  # Each of the two rounds to its own side.
            widest = _SPARE * self._range_tolerance.allowed(level)
            margins = [min(_USUAL_ERRORS * self._model.usual_error, widest), widest]
        for margin in margins:
            _, best_beyond = self._outer.best_mean(level + margin)
            if best_beyond <= value + self._tolerance.allowed(value):
                return Bounded(level, level - self._error, level + margin + self._error)
        return Bounded(level, level - self._error, np.inf)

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
