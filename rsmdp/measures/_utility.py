"""Measures defined by a utility function u.

    UtilityShortfall               the largest m with E[u(X − m)] ≥ threshold
    OptimizedCertaintyEquivalent   the maximum over m of m + E[u(X − m)]
    CertaintyEquivalent            the m with u(m) = E[u(X)]

All segments are searched at once, between their least and greatest outcomes, so u is called on
whole arrays and the number of calls does not depend on the number of segments.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from rsmdp._core import EPS, Bools, Floats, Ints, check_number
from rsmdp.measures._base import FILLED_IN, RiskMeasure
from rsmdp.measures._functions import Function, apply, check_function, check_increasing, is_concave
from rsmdp.measures._sums import ranges, rescaled, spread

# A utility is checked on this grid.
_POSITIVE = np.geomspace(1e-9, 1e9, 1801)
_GRID = np.concatenate((-_POSITIVE[::-1], [0.0], _POSITIVE))
_LARGEST_UTILITY = 1e300  # Beyond this the checks' own sums would overflow.
_ROUNDING = 1e-12  # The relative error allowed to a user's utility.
_ROUNDING_AT_ZERO = 1e-14

# Both searches have enough steps to narrow an interval by EPS².
_GOLDEN = (5**0.5 - 1) / 2
_MOST_GOLDEN_STEPS = 200
_MOST_BISECTIONS = 110

# A difference quotient steps by this share of the outcomes' span...
_STEP_OF_SPAN = 1e-7
# ...and by at least this share of their size, so that rounding does not swallow the step.
_STEP_OF_SIZE = 1e-13


@dataclass(frozen=True, eq=False, repr=False)
class _Utility(RiskMeasure):
    """What the three measures share: evaluating the utility and its slopes."""

    utility: Function
    _accuracy = 4e-15  # Of the search; the utility's own rounding is not known.
    randomising_can_help = False  # For each m, the expected utility is linear in the distribution.

    def _on_grid(self) -> tuple[Floats, Floats]:
        """Return the points of a wide grid at which the utility is finite, and its values."""
        check_function("utility", self.utility)
        values = apply(self.utility, _GRID)
        finite = np.abs(values) < _LARGEST_UTILITY
        if finite.sum() < 3:
            raise ValueError("utility is not finite anywhere between -1e9 and 1e9")
        return _GRID[finite], values[finite]

    def _utilities(self, z: Floats) -> Floats:
        values = apply(self.utility, z)
        if np.isnan(values).any():
            raise ValueError(f"the utility is not defined at {z[np.isnan(values)][0]:g}")
        return values

    def _expected(self, z: Floats, p: Floats, ptr: Ints) -> Floats:
        with np.errstate(all="ignore"):
            return np.add.reduceat(p * self._utilities(z), ptr[:-1])

    def _slopes(self, z: Floats, step: Floats) -> tuple[Floats, Floats]:
        """Return the utility's difference quotients to the left and to the right of ``z``."""
        before = apply(self.utility, z - step)
        here = apply(self.utility, z)
        after = apply(self.utility, z + step)
        with np.errstate(all="ignore"):
            left = (here - before) / step
            right = (after - here) / step
        # At an end of the utility's domain, the one slope that exists stands for both.
        return np.where(np.isnan(left), right, left), np.where(np.isnan(right), left, right)


@dataclass(frozen=True, eq=False, repr=False)
class UtilityShortfall(_Utility):
    """The most cash that can be taken from X while its expected utility stays at the threshold.

    It is convex if the utility is concave. Exponential utility gives `Entropic`.

    Args:
        utility: A non-decreasing function on the real line.
        threshold: By default ``utility(0)``, so that a sure reward is worth itself.

    Examples:
        >>> import numpy as np
        >>> import rsmdp
        >>> round(rsmdp.UtilityShortfall(lambda z: -np.exp(-z)).value([0, 1]), 4)
        0.3799
    """

    threshold: float = field(default=FILLED_IN, kw_only=True)

    if TYPE_CHECKING:  # Where the utility reaches the threshold. This is not a field.

        @property
        def _offset(self) -> float: ...

    def __post_init__(self) -> None:
        z, u = self._on_grid()
        check_increasing("utility", z, u)
        given = self._utilities(np.zeros(1))[0] if self.threshold is None else self.threshold
        threshold = check_number("threshold", given)
        if not u[0] < threshold <= u[-1]:
            raise ValueError(
                f"threshold must lie within the utility's range, above {u[0]:g} and at most "
                f"{u[-1]:g}; found {threshold:g}"
            )
        vars(self)["threshold"] = threshold
        vars(self)["_offset"] = self._first_reaching(threshold, z, u)
        if not self._custom:
            vars(self)["convex"] = is_concave(z, u)

    def _first_reaching(self, threshold: float, z: Floats, u: Floats) -> float:
        """Return the least point whose utility is ``threshold``, given ``u`` on the grid ``z``."""
        k = int(np.argmax(u >= threshold))
        if z[k] == 0:
            return 0.0

        def reaches(negated: Floats) -> Bools:
            return self._utilities(-negated) >= threshold

        return -float(_last_true(reaches, -z[k : k + 1], -z[k - 1 : k])[0])

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        def acceptable(m: Floats) -> Bools:
            surplus = self._utilities(x - spread(m, ptr)) - self.threshold
            with np.errstate(all="ignore"):
                return np.add.reduceat(p * surplus, ptr[:-1]) >= 0

        low, high = ranges(x, ptr)
        return _last_true(acceptable, low - self._offset, high - self._offset)

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        rest = x - spread(self._evaluate(x, p, ptr), ptr)
        left, right = self._slopes(rest, _steps(x, ptr))
        return rescaled(p * (left + right), p, ptr)


@dataclass(frozen=True, eq=False, repr=False)
class OptimizedCertaintyEquivalent(_Utility):
    """The best split of X into sure cash m and the rest: the maximum of m + E[u(X − m)].

    Exponential utility gives `Entropic`, and min(z, 0) / tail gives `ExpectedShortfall`.

    Args:
        utility: A concave, non-decreasing function with u(0) = 0 and u(z) ≤ z.

    Examples:
        >>> import rsmdp
        >>> measure = rsmdp.OptimizedCertaintyEquivalent(lambda z: min(z, 0) / 0.4)
        >>> round(measure.value([1, 2, 3, 4, 5]), 4)
        1.5
    """

    convex = True
    _convex_in_distribution = True  # It is a maximum of expectations.

    def __post_init__(self) -> None:
        z, u = self._on_grid()
        check_increasing("utility", z, u)
        at_zero = self._utilities(np.zeros(1))[0]
        if abs(at_zero) > _ROUNDING_AT_ZERO:
            raise ValueError(f"utility must be 0 at 0, found {at_zero:g}")
        above = u > z + _ROUNDING * np.abs(z) + _ROUNDING
        if above.any():
            raise ValueError(
                f"utility must satisfy u(z) <= z, found u({z[above][0]:g}) = {u[above][0]:g}; "
                "scale it so that its slope at 0 is 1"
            )
        if not is_concave(z, u):
            raise ValueError("utility must be concave for an optimised certainty equivalent")

    def _utilities(self, z: Floats) -> Floats:
        values = apply(self.utility, z)  # Below its domain, a concave utility is −∞.
        if (np.isnan(values) & (z >= 0)).any():
            return super()._utilities(z)
        return np.where(np.isnan(values), -np.inf, values)

    def _optimum(self, x: Floats, p: Floats, ptr: Ints) -> tuple[Floats, Floats]:
        """Return the best m and the value, by golden-section search."""

        def objective(m: Floats) -> Floats:
            return m + self._expected(x - spread(m, ptr), p, ptr)

        low, high = ranges(x, ptr)
        best = low
        value = objective(low)
        resolution = EPS**2 * (high - low)
        for _ in range(_MOST_GOLDEN_STEPS):
            rightwards = high - best > best - low
            trial = best + (1 - _GOLDEN) * (np.where(rightwards, high, low) - best)
            result = objective(trial)
            better = result > value
            # The worse of the two points becomes an end of the bracket.
            edge = np.where(better, best, trial)
            low = np.where(better == rightwards, edge, low)
            high = np.where(better == rightwards, high, edge)
            best = np.where(better, trial, best)
            value = np.where(better, result, value)
            if (high - low <= np.maximum(4 * EPS * np.abs(best), resolution)).all():
                break
        return best, value

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return self._optimum(x, p, ptr)[1]

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        # At the optimum the mean slope is at least 1 on the left and at most 1 on the right.
        # The gradient mixes the two sides so that it is 1.
        cash, _ = self._optimum(x, p, ptr)
        left, right = self._slopes(x - spread(cash, ptr), _steps(x, ptr))
        most = np.add.reduceat(p * left, ptr[:-1])
        least = np.add.reduceat(p * right, ptr[:-1])
        share = np.clip((1 - least) / np.where(most > least, most - least, 1.0), 0, 1)
        return rescaled(p * (right + spread(share, ptr) * (left - right)), p, ptr)


@dataclass(frozen=True, eq=False, repr=False)
class CertaintyEquivalent(_Utility):
    """The sure reward with the same utility as X has on average. It is not cash-additive.

    Args:
        utility: A function that increases strictly over the outcomes.

    Examples:
        >>> import numpy as np
        >>> import rsmdp
        >>> round(rsmdp.CertaintyEquivalent(np.log).value([1, 4]), 4)
        2.0
    """

    cash_additive = False

    def __post_init__(self) -> None:
        self._on_grid()

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        low, high = ranges(x, ptr)
        u = self._utilities(x)
        least = self._utilities(low)
        most = self._utilities(high)
        overflow = np.isinf(u) & (x != 0)  # The logarithm and its kin are −∞ at 0 by right.
        if overflow.any():
            raise ValueError(f"the utility is infinite at {x[overflow][0]:g}")

        flat = (low < high) & ~(least < most)
        flat |= np.minimum.reduceat(u, ptr[:-1]) < least - _ROUNDING * np.abs(least)
        flat |= np.maximum.reduceat(u, ptr[:-1]) > most + _ROUNDING * np.abs(most)
        if flat.any():
            raise ValueError(
                f"the utility must increase strictly from {low[flat][0]:g} to {high[flat][0]:g}"
            )

        target = np.add.reduceat(p * u, ptr[:-1])
        found = _last_true(lambda m: self._utilities(m) <= target, low, high)
        return np.where(target == -np.inf, low, found)

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        step = _steps(x, ptr)
        value = spread(self._evaluate(x, p, ptr), ptr)
        left_of_value, right_of_value = self._slopes(value, step)
        left, right = self._slopes(x, step)
        return p * (left + right) / (left_of_value + right_of_value)


def _steps(x: Floats, ptr: Ints) -> Floats:
    """Return, for each outcome, the step of a difference quotient."""
    low, high = ranges(x, ptr)
    step = np.maximum(_STEP_OF_SPAN * (high - low), _STEP_OF_SIZE * np.maximum(-low, high))
    return spread(np.where(high > low, step, _STEP_OF_SPAN), ptr)


def _last_true(holds: Callable[[Floats], Bools], low: Floats, high: Floats) -> Floats:
    """Return the largest point of [low, high] where ``holds``, which is true at ``low``."""
    low = np.where(holds(high), high, low)
    resolution = EPS**2 * (high - low)
    for _ in range(_MOST_BISECTIONS):
        middle = low + (high - low) / 2
        if ((middle <= low) | (middle >= high) | (high - low <= resolution)).all():
            break
        good = holds(middle)
        low = np.where(good, middle, low)
        high = np.where(good, high, middle)
    return low
