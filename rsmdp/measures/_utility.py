"""Measures defined by a utility function u.

    UtilityShortfall               the largest m with E[u(X − m)] ≥ threshold
    OptimizedCertaintyEquivalent   the maximum over m of m + E[u(X − m)]
    CertaintyEquivalent            the m with u(m) = E[u(X)]

All segments are searched at once, between their least and greatest outcomes, so u is called on
whole arrays and the number of calls does not depend on the number of segments.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from rsmdp._core import EPS, Bools, Floats, Ints, check_number
from rsmdp.measures._base import RiskMeasure
from rsmdp.measures._functions import Function, apply, check_function, check_increasing, is_concave
from rsmdp.measures._sums import ranges, rescaled, spread

_POSITIVE = np.geomspace(1e-9, 1e9, 1801)
_GRID = np.concatenate((-_POSITIVE[::-1], [0.0], _POSITIVE))
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False, repr=False)
class _Utility(RiskMeasure):
    utility: Function
    _accuracy = 4e-15  # Of the search; the utility's own rounding is not known.
    randomising_can_help = False  # For each m, the expected utility is linear in the distribution.

    def _sample(self) -> tuple[Floats, Floats]:
        """Check that the utility increases, and return a wide grid with its values there."""
        check_function("utility", self.utility)
        values = apply(self.utility, _GRID)
        finite = np.abs(values) < 1e300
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
        left, middle, right = (apply(self.utility, z + k * step) for k in (-1, 0, 1))
        with np.errstate(all="ignore"):
            left, right = (middle - left) / step, (right - middle) / step
        return np.where(np.isnan(left), right, left), np.where(np.isnan(right), left, right)


@dataclass(frozen=True, eq=False, repr=False)
class UtilityShortfall(_Utility):
    """The most cash that can be taken from X while its expected utility stays at the threshold.

    It is convex if the utility is concave. Exponential utility gives `Entropic`.

    Args:
        utility: A non-decreasing function on the real line.
        threshold: By default ``utility(0)``, so that a sure reward is worth itself.

    >>> round(UtilityShortfall(lambda z: -np.exp(-z)).value([0, 1]), 4)
    0.3799
    """

    threshold: float = field(default=None, kw_only=True)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        z, u = self._sample()
        check_increasing("utility", z, u)
        given = self._utilities(np.zeros(1))[0] if self.threshold is None else self.threshold
        threshold = check_number("threshold", given)
        if not u[0] < threshold <= u[-1]:
            raise ValueError(
                f"threshold must lie within the utility's range, above {u[0]:g} and at most "
                f"{u[-1]:g}; found {threshold:g}"
            )
        k = int(np.argmax(u >= threshold))  # The utility reaches the threshold at `_offset`.
        offset = z[k]
        if offset != 0:
            ends = -z[k : k + 1], -z[k - 1 : k]
            offset = -_last(lambda m: self._utilities(-m) >= threshold, *ends)[0]
        vars(self).update(threshold=threshold, _offset=float(offset))
        if not self._custom:
            vars(self)["convex"] = is_concave(z, u)

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        def acceptable(m: Floats) -> Bools:
            surplus = self._utilities(x - spread(m, ptr)) - self.threshold
            with np.errstate(all="ignore"):
                return np.add.reduceat(p * surplus, ptr[:-1]) >= 0

        low, high = ranges(x, ptr)
        return _last(acceptable, low - vars(self)["_offset"], high - vars(self)["_offset"])

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        left, right = self._slopes(x - spread(self._evaluate(x, p, ptr), ptr), _steps(x, ptr))
        return rescaled(p * (left + right), p, ptr)


@dataclass(frozen=True, eq=False, repr=False)
class OptimizedCertaintyEquivalent(_Utility):
    """The best split of X into sure cash m and the rest: the maximum of m + E[u(X − m)].

    Exponential utility gives `Entropic`, and min(z, 0) / tail gives `ExpectedShortfall`.

    Args:
        utility: A concave, non-decreasing function with u(0) = 0 and u(z) ≤ z.

    >>> round(OptimizedCertaintyEquivalent(lambda z: min(z, 0) / 0.4).value([1, 2, 3, 4, 5]), 4)
    1.5
    """

    convex = True
    _convex_in_distribution = True  # It is a maximum of expectations.

    def __post_init__(self) -> None:
        z, u = self._sample()
        check_increasing("utility", z, u)
        at_zero = self._utilities(np.zeros(1))[0]
        if abs(at_zero) > 1e-14:
            raise ValueError(f"utility must be 0 at 0, found {at_zero:g}")
        above = u > z + 1e-12 * np.abs(z) + 1e-12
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
        best, value = low, objective(low)
        resolution = EPS**2 * (high - low)
        for _ in range(200):
            rightwards = high - best > best - low
            trial = best + (1 - _GOLDEN) * (np.where(rightwards, high, low) - best)
            result = objective(trial)
            better = result > value
            edge = np.where(better, best, trial)
            low = np.where(better == rightwards, edge, low)
            high = np.where(better == rightwards, high, edge)
            best, value = np.where(better, trial, best), np.where(better, result, value)
            if (high - low <= np.maximum(4 * EPS * np.abs(best), resolution)).all():
                break
        return best, value

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return self._optimum(x, p, ptr)[1]

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        # At the optimum the mean slope is at least 1 on the left and at most 1 on the right.
        left, right = self._slopes(x - spread(self._optimum(x, p, ptr)[0], ptr), _steps(x, ptr))
        most, least = np.add.reduceat(p * left, ptr[:-1]), np.add.reduceat(p * right, ptr[:-1])
        share = np.clip((1 - least) / np.where(most > least, most - least, 1.0), 0, 1)
        return rescaled(p * (right + spread(share, ptr) * (left - right)), p, ptr)


@dataclass(frozen=True, eq=False, repr=False)
class CertaintyEquivalent(_Utility):
    """The sure reward with the same utility as X has on average. It is not cash-additive.

    Args:
        utility: A function that increases strictly over the outcomes.

    >>> round(CertaintyEquivalent(np.log).value([1, 4]), 4)
    2.0
    """

    cash_additive = False

    def __post_init__(self) -> None:
        self._sample()

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        low, high = ranges(x, ptr)
        u, least, most = self._utilities(x), self._utilities(low), self._utilities(high)
        overflow = np.isinf(u) & (x != 0)  # The logarithm and its kin are −∞ at 0 by right.
        if overflow.any():
            raise ValueError(f"the utility is infinite at {x[overflow][0]:g}")
        flat = (low < high) & ~(least < most)
        flat |= np.minimum.reduceat(u, ptr[:-1]) < least - 1e-12 * np.abs(least)
        flat |= np.maximum.reduceat(u, ptr[:-1]) > most + 1e-12 * np.abs(most)
        if flat.any():
            raise ValueError(
                f"the utility must increase strictly from {low[flat][0]:g} to {high[flat][0]:g}"
            )
        target = np.add.reduceat(p * u, ptr[:-1])
        found = _last(lambda m: self._utilities(m) <= target, low, high)
        return np.where(target == -np.inf, low, found)

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        step = _steps(x, ptr)
        at_value = self._slopes(spread(self._evaluate(x, p, ptr), ptr), step)
        return p * np.add(*self._slopes(x, step)) / np.add(*at_value)


def _steps(x: Floats, ptr: Ints) -> Floats:
    """Return, for each outcome, the step of a difference quotient."""
    low, high = ranges(x, ptr)
    step = np.maximum(1e-7 * (high - low), 1e-13 * np.maximum(-low, high))
    return spread(np.where(high > low, step, 1e-7), ptr)


def _last(holds: Callable[[Floats], Bools], low: Floats, high: Floats) -> Floats:
    """Return the largest point of [low, high] where ``holds``, which is true at ``low``."""
    low = np.where(holds(high), high, low)
    resolution = EPS**2 * (high - low)
    for _ in range(110):
        middle = low + (high - low) / 2
        if ((middle <= low) | (middle >= high) | (high - low <= resolution)).all():
            break
        good = holds(middle)
        low, high = np.where(good, middle, low), np.where(good, high, middle)
    return low
