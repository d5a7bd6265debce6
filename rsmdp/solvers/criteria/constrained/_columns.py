"""Column generation (Dantzig and Wolfe; Altman, *Constrained Markov decision processes*, ch. 3).

For any prices ``λ ≥ 0`` (Lagrange multipliers), no policy within the limits earns more than

    max over policies of (value − λ · costs)  +  λ · limits.

That maximum is one unconstrained solve, the *pricing problem*. Its policy joins the master
programme as a *column*. The master's best mixture is the bound from below, and its duals are the
next prices.

Under the total reward the pricing problem can be unbounded. It then gives a *ray*: a cycle that
gains at those prices, and that a policy may go round as often as it likes.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from rsmdp._core import EPS, Bools, Floats
from rsmdp.solvers.criteria.constrained._master import MOST_STEPS, MasterSolution, solve_master

#: A cost this close to its limit, relatively, is within it: the rest is rounding.
COST_ROUNDING = 1e-11
#: The share of tol by which the final policy keeps inside a limit, where that costs little.
LIMIT_MARGIN = 1 / 16
# Rounding is relative to a limit, unless that is nearer to 0 than this. Then it is relative to the
# following share of the cost.
_LEAST_SCALE = 1e-200
_SHARE_OF_COST = 1e-3
# To be within a limit and not just within its rounding, the value may lose this share of its range.
_MOST_GIVEN_UP = 1e-8
# A weight below this is dropped, if the limits still hold.
_LEAST_WEIGHT = 1e-8
# A limit does not bind if the mixture stays inside it by this share of its scale.
_NOT_BINDING = 1e-6
# The search ends after this many solves in a row without progress, and in any case at this many
# columns. Looking for a feasible mixture gives up sooner.
_MOST_STALLS = 6
_MOST_COLUMNS = 2000
_MOST_STALLS_WHILE_INFEASIBLE = 2
# After this many secant guesses at the prices that did not halve the gap, the duals get a turn.
_MOST_MISSES = 2
# Prices closer than this share of their range differ by single actions, which tell no slope.
_NEAREST = 1e-3
# While no mixture is feasible, the accuracy asked of a pricing problem as a share of the excess;
# and the same once only the least excess is sought.
_ROUGH_EXCESS = 1e-2
_FINE_EXCESS = 1e-9
# Prices this much smaller than the greatest then come from the value, which is not yet at stake.
_VALUE_PRICE = 1e-30
# Prices are moved until each ray loses at least this share of what it pays. Less is rounding.
_LEAST_RAY_LOSS = 1e-13
# Where the value is unbounded, the final mixture tries these numbers of steps along rays.
_SHOWN_STEPS = (1e3, 1e6, 1e9, MOST_STEPS)
# Bisection leaves prices that are within this factor of each other to the duals.
_NEAR_PRICES = 4
# A fitted curvature is taken as singular below this ratio of its least eigenvalue to its entries.
_SINGULAR = 1e-9

#: A policy, in whatever form the pricing problem gives it.
Plan = TypeVar("Plan")


class Column(NamedTuple, Generic[Plan]):
    """One policy in the master programme.

    Attributes:
        totals: Its value, and then its costs.
        plan: The policy.
        prices: Those at which it solved the pricing problem, if they are known.
        ray_sizes: Only a ray has them: the absolute reward and costs of one step. Its ``totals``
            are those of one step too.
    """

    totals: Floats
    plan: Plan
    prices: Floats | None = None
    ray_sizes: Floats | None = None

    @property
    def is_ray(self) -> bool:
        return self.ray_sizes is not None

    def is_like(self, other: "Column[Plan]") -> bool:
        return self.is_ray == other.is_ray and np.array_equal(self.totals, other.totals)


#: Policies, each with the probability that it is drawn at the start, and rays with their numbers of
#: steps. The greatest weight comes first.
Mixture = list[tuple[float, Column[Plan]]]

#: The pricing problem. It takes a weight for the value and each cost, and the accuracy wanted. It
#: returns the policy with the greatest weighted sum, and a bound from above on that sum.
Pricing = Callable[[Floats, float], tuple[Column[Plan], float]]


def value_only(n_limits: int) -> Floats:
    """Return the weights of the pricing problem that ignores all costs."""
    return np.append(1.0, np.zeros(n_limits))


@dataclass
class ColumnGeneration(Generic[Plan]):
    """The search for the best mixture within limits.

    Attributes:
        pricing: Solves the pricing problem.
        columns: The policies found so far. The search appends to those given, not all rays.
        limits: The most that each cost may be.
        allowed_gap: Gives the gap between the bounds that is wanted at a value.
        cost_sizes: For each cost, about the most that one step pays.
        first_scale: The scale of the first limit, if that is not its own size.
        upper: No policy within the limits has a greater value; −inf if there is none.
        prices: Those that proved ``upper``.
        scales: For each limit, the size that rounding is relative to.
        master: The best mixture of the ``columns``.
    """

    pricing: Pricing[Plan]
    columns: list[Column[Plan]]
    limits: Floats
    allowed_gap: Callable[[float], float]
    cost_sizes: Floats
    first_scale: float | None = None
    upper: float = np.inf
    prices: Floats = field(init=False)
    scales: Floats = field(init=False)
    master: MasterSolution = field(init=False)

    def __post_init__(self) -> None:
        largest_costs = np.abs(self.totals[:, 1:]).max(axis=0)
        choices = [
            np.abs(self.limits),
            _SHARE_OF_COST * largest_costs,
            _SHARE_OF_COST * self.cost_sizes,
        ]
        self.scales = np.select([choice > _LEAST_SCALE for choice in choices], choices, 1.0)
        if self.first_scale:
            self.scales[0] = self.first_scale

        self.prices = np.zeros(len(self.limits))
        self._limits_with_rounding = self.limits + COST_ROUNDING * self.scales
        self.master = self._best_mixture(self._limits_with_rounding)

    @property
    def totals(self) -> Floats:
        """A row for each column: its value, and then its costs."""
        return np.array([column.totals for column in self.columns])

    @property
    def _is_ray(self) -> Bools:
        return np.array([column.is_ray for column in self.columns])

    def _best_mixture(self, limits: Floats, most_steps: float = MOST_STEPS) -> MasterSolution:
        return solve_master(self.totals, self._is_ray, limits, self.scales, most_steps)

    @property
    def closest_costs(self) -> Floats:
        """The limits, with the costs of the best mixture in place of those that it exceeds."""
        excess = self.master.excess
        return np.where(excess > 0, self._limits_with_rounding + excess, self.limits)

    @property
    def attained(self) -> Floats:
        """The value and the costs of the best mixture."""
        return self.master.weights @ self.totals[: len(self.master.weights)]

    @property
    def value(self) -> float:
        """The value of the best mixture within the limits; −inf while there is none."""
        return float(self.attained[0]) if self.master.is_feasible else -np.inf

    @property
    def is_proven_infeasible(self) -> bool:
        return self.upper == -np.inf

    def find_feasible(self, *, closest: bool = False) -> bool:
        """Minimise the excess over the limits, and return whether none is left.

        If some must stay, stop once that is proven or, with ``closest``, once it is the least.
        """
        stalls = 0
        least_excess = np.inf
        while (
            not self.master.is_feasible
            and stalls < _MOST_STALLS_WHILE_INFEASIBLE
            and len(self.columns) < _MOST_COLUMNS
        ):
            excess = float(self.master.excess @ (1 / self.scales))
            if excess < least_excess * (1 - 1e-9):
                stalls = 0
                least_excess = excess
            else:
                stalls += 1

            share = _FINE_EXCESS if self.is_proven_infeasible else _ROUGH_EXCESS
            accuracy = share * excess / 1e3**stalls
            prices = self._duals(ray_loss=_FINE_EXCESS * min(excess, 1.0))
            prices = prices / (prices * self.scales).max()
            prices[prices * self.scales < _VALUE_PRICE] = 0
            n_before = len(self.columns)
            _, bound = self._add_column(np.append(0.0, -prices), accuracy)
            unavoidable_excess = -bound
            if len(self.columns) > n_before and self.columns[-1].is_ray:
                stalls = 0
            if unavoidable_excess > 0:
                self.upper = -np.inf
                if not closest or unavoidable_excess >= excess * (1 - 1e-8):
                    break
        return self.master.is_feasible

    def run(self, cutoff: float = -np.inf) -> None:
        """Narrow the gap, or stop once the optimum is known to be no more than ``cutoff``."""
        stalls = 0
        misses = 0
        least_gap = np.inf
        while self.find_feasible() and stalls < _MOST_STALLS and len(self.columns) < _MOST_COLUMNS:
            wanted = self.allowed_gap(self.value) / 2
            gap = self.upper - self.value
            if gap <= wanted or self.upper <= cutoff or self.master.is_unbounded:
                break
            if gap < 0.99 * least_gap:
                stalls = 0
                least_gap = gap
            else:
                stalls += 1

            guess = self._secant_prices(wanted) if misses < _MOST_MISSES else None
            prices = self._duals(self._ray_loss(wanted, stalls)) if guess is None else guess

            # A rough solve will do while the gap is wide. Each stall asks for one more digit, and
            # solving again at the same prices is of use only if it settles the matter.
            accuracy = max(min(gap, abs(self.value) / 100) / 30 / 10**stalls, wanted / 8)
            if np.array_equal(prices, self.prices):
                accuracy = wanted / 8 / 10**stalls
            n_before = len(self.columns)
            _, bound = self._try_prices(prices, accuracy)

            is_new = len(self.columns) > n_before
            if is_new and stalls <= 1:
                stalls = 0
            if guess is not None:
                misses = self._misses_after_guess(misses, gap, is_new)
            elif is_new or bound < np.inf:
                misses = max(misses - 1, 0)
            else:  # The same duals would again give no bound.
                break

    def _duals(self, ray_loss: float) -> Floats:
        """Return the master's duals, moved so that each ray loses this share of what it pays.

        At the duals themselves a ray in use breaks even, and rounding then spoils every bound.
        """
        if not self._is_ray.any():
            return self.master.prices
        better = np.append(1.0, -np.ones(len(self.limits)))
        flattered = self.totals + max(ray_loss, _LEAST_RAY_LOSS) * better * self._ray_sizes()
        moved = solve_master(flattered, self._is_ray, self._limits_with_rounding, self.scales)
        if moved.is_feasible != self.master.is_feasible:
            return self.master.prices
        return self.master.prices if moved.is_feasible and moved.is_unbounded else moved.prices

    def _ray_loss(self, wanted: float, stalls: int) -> float:
        """Return a share for `_duals` that costs a small part of the ``wanted`` gap."""
        paid = self.master.weights @ self._ray_sizes()
        size = abs(self.value) + paid[0] + self.master.prices @ (paid[1:] + self.scales)
        return float(wanted / (4 * size + wanted / _ROUGH_EXCESS)) / 4**stalls if wanted else 0.0

    def _ray_sizes(self) -> Floats:
        """Return a row for each column, which is 0 unless that is a ray."""
        zeros = np.zeros(len(self.limits) + 1)
        return np.array(
            [zeros if each.ray_sizes is None else each.ray_sizes for each in self.columns]
        )

    def _misses_after_guess(self, misses: int, gap_before: float, is_new: bool) -> int:
        """Count the guesses in a row that did not halve the gap. A repeated policy ends them."""
        if self.upper - self.value < gap_before / 2:
            return 0
        return misses + (1 if is_new else _MOST_MISSES)

    def bisect_first_price(self, low: float, high: float) -> None:
        """Add the policies at prices that close in on the first limit's, by halving its logarithm.

        Where costs differ by many orders of magnitude, the duals gain only one or two at a time.
        """
        while high > _NEAR_PRICES * low and self.upper - self.value > self.allowed_gap(self.value):
            prices = np.zeros(len(self.limits))
            prices[0] = np.sqrt(low) * np.sqrt(high)
            column, _ = self._try_prices(prices, np.inf)
            if column.totals[1] > self.limits[0]:
                low = prices[0]
            else:
                high = prices[0]

    def _try_prices(self, prices: Floats, accuracy: float) -> tuple[Column[Plan], float]:
        """Add the best policy at these prices, and keep their bound if it is the least so far."""
        column, bound = self._add_column(np.append(1.0, -prices), accuracy, prices)
        if bound < self.upper:
            self.upper = bound
            self.prices = prices
        return column, bound

    def _add_column(
        self, weights: Floats, accuracy: float, prices: Floats | None = None
    ) -> tuple[Column[Plan], float]:
        """Solve a pricing problem and keep its policy. Also return the Lagrangian bound."""
        column, bound = self.pricing(weights, accuracy)
        if not any(column.is_like(known) for known in self.columns):
            self.columns.append(column if column.is_ray else column._replace(prices=prices))
            self.master = self._best_mixture(self._limits_with_rounding)

        return column, bound + self.priced_limits(weights)

    def priced_limits(self, weights: Floats) -> float:
        """Return what the Lagrangian bound adds to that of a pricing problem, rounded up."""
        terms = -weights[1:] * self._limits_with_rounding
        return float(terms.sum() + EPS * len(weights) * np.abs(terms).sum())

    def _secant_prices(self, wanted: float) -> Floats | None:
        """Guess the optimal prices from how the costs have answered to the nearest ones so far.

        With many states they answer almost smoothly, and the duals alone narrow the prices only
        about as bisection does. A mixture needs policies on every side, so the guess is moved
        towards the duals, as far as costs a part of the ``wanted`` gap.
        """
        priced = [column for column in self.columns if column.prices is not None]
        binds = (self.master.prices > 0) | (self.prices > 0)
        if len(priced) <= binds.sum() + 1 or not binds.any():
            return None

        scales = self.scales[binds]
        prices = np.array([column.prices for column in priced])[:, binds] * scales
        costs = np.array([column.totals[1:] for column in priced])
        excess = (costs - self.limits)[:, binds] / scales
        centre = np.linalg.norm(prices - self.prices[binds] * scales, axis=1).argmin()
        curvature = _fitted_curvature(prices - prices[centre], excess - excess[centre])
        if curvature is None:
            return None

        optimum = prices[centre] + np.linalg.solve(curvature, excess[centre])
        to_duals = self.master.prices[binds] * scales - optimum
        loss_at_duals = max(float(to_duals @ curvature @ to_duals), wanted)
        guess = np.zeros(len(binds))
        guess[binds] = (optimum + np.sqrt(wanted / loss_at_duals) * to_duals).clip(min=0) / scales
        return guess

    def final_mixture(self, margin: float, required: float = -np.inf) -> Mixture[Plan]:
        """Return the mixture to use: with no negligible part, or else a little inside the limits.

        ``margin`` is the share of each limit's scale to leave, if that costs little and keeps the
        ``required`` value.
        """
        least_value = max(self.value - self.allowed_gap(self.value) / 8, min(required, self.value))
        if self.master.is_unbounded:
            mixtures = (self._best_mixture(self._limits_with_rounding, n) for n in _SHOWN_STEPS)
            weights: Floats | None = next(each for each in mixtures if each.is_feasible).weights
        else:
            weights = self._without_negligible_parts(least_value)
        if weights is None:
            weights = self._inside_limits(margin, least_value)
        return [
            (float(weights[k]), self.columns[k]) for k in np.argsort(-weights) if weights[k] > 0
        ]

    def _without_negligible_parts(self, least_value: float) -> Floats | None:
        """Return the weights without the negligible ones, if there are any and they can go."""
        weights = self.master.weights
        is_kept = weights > _LEAST_WEIGHT
        if not weights[~is_kept].any():
            return None

        trimmed = np.where(is_kept, weights, 0) / weights[is_kept & ~self._is_ray].sum()
        attained = trimmed @ self.totals
        if attained[0] >= least_value and (attained[1:] <= self._limits_with_rounding).all():
            return trimmed
        return None

    def _inside_limits(self, margin: float, least_value: float) -> Floats:
        """Return the weights with the widest margin that keeps ``least_value``."""
        totals = self.totals
        price_of_rounding = 2 * COST_ROUNDING * float(self.master.prices @ self.scales)
        given_up = min(price_of_rounding, _MOST_GIVEN_UP * float(np.ptp(totals[:, 0])))
        attempts = (margin, least_value), (margin / 16, least_value), (0.0, least_value - given_up)
        for share, required in attempts:
            inside = self._best_mixture(self.limits - share * self.scales)
            if not inside.excess.any() and inside.weights @ totals[:, 0] >= required:
                return inside.weights
        return self.master.weights

    def room(self, mixture: Mixture[Plan]) -> Floats:
        """Return how much of a mixture's value may still be given up, and each cost grow."""
        costs = np.sum([weight * column.totals[1:] for weight, column in mixture], axis=0)
        slack = (self.limits - costs).clip(min=COST_ROUNDING * self.scales)
        return np.append(self.allowed_gap(self.value) / 16, slack / 2)

    def final_prices(self) -> Floats:
        """Return the prices that proved the bound, and 0 for a limit that does not bind."""
        is_slack = self.attained[1:] < self.limits - _NOT_BINDING * self.scales
        return np.where(is_slack, 0.0, self.prices)


def _fitted_curvature(moves: Floats, changes: Floats) -> Floats | None:
    """Fit the Hessian of the Lagrangian bound to ``moves`` of prices and ``changes`` of costs.

    Returns None unless it is positive definite.
    """
    distances = np.linalg.norm(moves, axis=1)
    if not distances.any():
        return None

    # The error of a straight line grows as the square of the distance.
    nearness = distances.max() / distances.clip(min=_NEAREST * distances.max())
    weights = nearness[:, None] ** 2
    slopes = np.linalg.lstsq(weights * moves, weights * changes)[0]
    curvature = -(slopes + slopes.T) / 2
    if np.linalg.eigvalsh(curvature)[0] > _SINGULAR * np.abs(curvature).max():
        return curvature
    return None
