"""Column generation (Dantzig and Wolfe; Altman, *Constrained Markov decision processes*, ch. 3).

For any prices ``λ ≥ 0``, no policy within the limits earns more than

    max over policies of (value − λ · costs)  +  λ · limits,

which is one unconstrained solve. Its policy joins the master programme, whose best mixture is the
bound from below and whose duals are the next prices.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rsmdp._core import EPS, Floats
from rsmdp.solvers.criteria.constrained._master import Mixture, best_mixture

#: A cost this close to its limit, relatively, is within it: the rest is rounding.
COST_ROUNDING = 1e-11
#: So bounds this close, for the size of the value and of the priced limits, are at rounding level.
ROUNDING_GAP = 16 * COST_ROUNDING
# Rounding is relative to a limit, unless that is nearer to 0 than this; then to what is paid.
_LEAST_SCALE = 1e-200
# To be within a limit and not just within its rounding, the value may lose this share of its range.
_MOST_GIVEN_UP = 1e-8
# A weight below this is dropped, if the limits still hold.
_LEAST_WEIGHT = 1e-8
# The search ends after this many solves in a row that have narrowed nothing, and in any case here.
_MOST_IDLE, _MOST_SOLVES = 6, 2000
# After this many guesses at the prices that did not halve the gap, the duals get a turn.
_MOST_MISSES = 2
# Prices closer than this share of their range differ by single actions, which tell no slope.
_NEAREST = 1e-3


class Column(NamedTuple):
    """A policy, with its value and then its costs, and the prices at which it was the best."""

    totals: Floats
    plan: Any
    prices: Floats | None = None


#: Takes a weight for the value and each cost, and the accuracy wanted. Returns the policy with the
#: greatest weighted sum, and a bound from above on that sum.
Pricing = Callable[[Floats, float], tuple[Column, float]]


@dataclass
class Search:
    """The search for the best mixture within ``limits``. It appends to ``columns``, which has one.

    Attributes:
        allowed: Gives the gap that is wanted at a value.
        sizes: For each cost, about the most that one step pays.
        first_scale: The size that rounding is relative to for the first limit, if not its own.
        upper: No policy within the limits has a greater value; −inf if there is none.
        prices: Those that proved it.
    """

    price: Pricing
    columns: list[Column]
    limits: Floats
    allowed: Callable[[float], float]
    sizes: Floats
    first_scale: float | None = None
    upper: float = np.inf
    prices: Floats = field(init=False)
    mixture: Mixture = field(init=False)

    def __post_init__(self) -> None:
        met = np.abs(self.totals[:, 1:]).max(axis=0)
        choices = np.abs(self.limits), 1e-3 * met, 1e-3 * self.sizes
        self.scales = np.select([each > _LEAST_SCALE for each in choices], choices, 1.0)
        self.scales[:1] = self.first_scale or self.scales[:1]
        self.prices, self._targets = (
            np.zeros(len(self.limits)),
            self.limits + COST_ROUNDING * self.scales,
        )
        self.mixture = best_mixture(self.totals, self._targets, self.scales)

    @property
    def totals(self) -> Floats:
        return np.array([column.totals for column in self.columns])

    @property
    def attained(self) -> Floats:
        """The value and the costs of the best mixture."""
        return self.mixture.weights @ self.totals[: len(self.mixture.weights)]

    @property
    def value(self) -> float:
        return float(self.attained[0]) if self.mixture.is_feasible else -np.inf

    def _add(self, weights: Floats, accuracy: float, prices: Floats | None = None) -> float:
        column, bound = self.price(weights, accuracy)
        if not any(np.array_equal(column.totals, each.totals) for each in self.columns):
            self.columns.append(column._replace(prices=prices))
            self.mixture = best_mixture(self.totals, self._targets, self.scales)
        terms = -weights[1:] * self._targets
        return bound + float(terms.sum() + EPS * len(weights) * np.abs(terms).sum())

    def become_feasible(self, closest: bool) -> bool:
        """Minimise the excess. If some must stay, stop at the proof or at the ``closest`` costs."""
        idle, least = 0, np.inf
        while not self.mixture.is_feasible and idle < 2 and len(self.columns) < _MOST_SOLVES:
            weights = self.mixture.prices / (self.mixture.prices * self.scales).max()
            excess = float(self.mixture.excess @ (1 / self.scales))
            idle, least = (0, excess) if excess < least * (1 - 1e-9) else (idle + 1, least)
            accuracy = (1e-9 if closest else 1e-2) * excess / 1e3**idle
            if (proven := -self._add(np.append(0.0, -weights), accuracy)) > 0:
                self.upper = -np.inf
                if not closest or proven >= excess * (1 - 1e-8):
                    break
        return self.mixture.is_feasible

    def run(self, enough: float = -np.inf) -> "Search":
        """Narrow the gap, or stop once the optimum is known to be no more than ``enough``."""
        idle, least, misses, bound = 0, np.inf, 0, self.upper
        while (
            self.become_feasible(False) and idle < _MOST_IDLE and len(self.columns) < _MOST_SOLVES
        ):
            wanted, gap = self.allowed(self.value) / 2, self.upper - self.value
            if gap <= wanted or self.upper <= enough:
                break
            idle, least = (0, gap) if gap < 0.99 * least else (idle + 1, least)
            before = len(self.columns)
            guess = self._secant_prices(wanted) if misses < _MOST_MISSES else None
            prices = self.mixture.prices if guess is None else guess
            # An unbounded priced problem may be on the very edge, where a little more is enough.
            if idle > 1 and bound == np.inf:
                prices = prices + wanted / (4 * len(prices) * self.scales)
            accuracy = max(min(gap, abs(self.value) / 100) / 30 / 10**idle, wanted / 8)
            if (bound := self._add(np.append(1.0, -prices), accuracy, prices)) < self.upper:
                self.upper, self.prices = bound, prices
            is_new = len(self.columns) > before
            if is_new and idle < 2:
                idle = 0
            if guess is not None and not self.upper - self.value < gap / 2:
                misses += 1 if is_new else _MOST_MISSES
            else:
                misses = 0 if guess is not None else max(misses - 1, 0)
        return self

    def _secant_prices(self, wanted: float) -> Floats | None:
        """Guess the optimal prices from how the costs have answered to the nearest ones so far.

        With many states they answer almost smoothly, and the duals alone narrow the prices only
        about as bisection does. A mixture needs policies on every side, so the guess is moved
        towards the duals, as far as costs a part of the ``wanted`` gap.
        """
        known = [each for each in self.columns if each.prices is not None]
        binds = (self.mixture.prices > 0) | (self.prices > 0)
        if len(known) <= binds.sum() + 1 or not binds.any():
            return None
        scales = self.scales[binds]
        prices = np.array([each.prices for each in known])[:, binds] * scales
        excess = (np.array([each.totals[1:] for each in known]) - self.limits)[:, binds] / scales
        centre = np.linalg.norm(prices - self.prices[binds] * scales, axis=1).argmin()
        moves, changes = prices - prices[centre], excess - excess[centre]
        if not (distances := np.linalg.norm(moves, axis=1)).any():
            return None
        # The error of a straight line grows as the square of the distance.
        weights = (distances.max() / distances.clip(min=_NEAREST * distances.max()))[:, None] ** 2
        slopes = np.linalg.lstsq(weights * moves, weights * changes)[0]
        curvature = -(slopes + slopes.T) / 2
        if not np.linalg.eigvalsh(curvature)[0] > 1e-9 * np.abs(curvature).max():
            return None
        optimum = prices[centre] + np.linalg.solve(curvature, excess[centre])
        aside = self.mixture.prices[binds] * scales - optimum
        loss = max(float(aside @ curvature @ aside), wanted)
        guess = np.zeros(len(binds))
        guess[binds] = (optimum + np.sqrt(wanted / loss) * aside).clip(min=0) / scales
        return guess

    def settled(self, margin: float) -> list[tuple[float, Column]]:
        """Return the mixture to use: with no negligible part, or else a little inside the limits.

        ``margin`` is the share of each limit's scale to leave, if that costs little.
        """
        totals, weights = self.totals, self.mixture.weights
        floor = self.value - self.allowed(self.value) / 8
        trimmed = (
            np.where(weights > _LEAST_WEIGHT, weights, 0) / weights[weights > _LEAST_WEIGHT].sum()
        )
        found = trimmed @ totals
        if (
            (weights - trimmed > weights / 2).any()
            and found[0] >= floor
            and (found[1:] <= self._targets).all()
        ):
            weights = trimmed
        else:
            slack = 2 * COST_ROUNDING * float(self.mixture.prices @ self.scales)
            slack = min(slack, _MOST_GIVEN_UP * float(np.ptp(totals[:, 0])))
            for share, least in ((margin, floor), (margin / 16, floor), (0.0, floor - slack)):
                inside = best_mixture(totals, self.limits - share * self.scales, self.scales)
                if not inside.excess.any() and inside.weights @ totals[:, 0] >= least:
                    weights = inside.weights
                    break
        return [
            (float(weights[k]), self.columns[k]) for k in np.argsort(-weights) if weights[k] > 0
        ]

    def final_prices(self) -> Floats:
        """The prices of the bound, and 0 for a limit that the mixture stays well inside."""
        is_slack = self.attained[1:] < self.limits - 1e-6 * self.scales
        return np.where(is_slack, 0.0, self.prices)
