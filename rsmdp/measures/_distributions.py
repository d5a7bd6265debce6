"""Measures of scipy distributions, by replacing them with finitely many outcomes.

A discrete distribution is enumerated. A continuous one is sampled at its quantiles
u = expit(sinh(s)) for evenly spaced s, which reach into both tails as far as probability 1e-300;
the error falls at least as the square of the spacing. A value that still moves when the last part
of either tail is cut off is refused, since it may be infinite.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from rsmdp._core import Bools, Floats

_MOST_ATOMS = 2**21  # On each side of the median.

#: Ascending outcomes, their masses, and those that remain when the end of each tail is cut off.
Nodes = tuple[Floats, Floats, dict[str, slice | Bools]]


def is_distribution(outcomes: Any, probabilities: Any) -> bool:
    """Tell whether ``outcomes`` is a scipy distribution, which takes no probabilities."""
    found = hasattr(outcomes, "cdf") and hasattr(outcomes, "support")
    if found and probabilities is not None:
        raise ValueError("a scipy distribution has its own probabilities; pass none")
    return found


def may_have_atoms(distribution: Any) -> bool:
    """Tell whether to ask a distribution for its ``pmf``.

    That of SciPy's continuous random variables should be 0, but it recurses without end for
    truncated and transformed ones, and for mixtures of those.
    """
    kinds = {kind.__name__ for kind in type(distribution).__mro__}
    return hasattr(distribution, "pmf") and not kinds & {"ContinuousDistribution", "Mixture"}


class Law:
    """One view of a frozen distribution or of a random variable such as ``scipy.stats.Normal``."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        self.family = getattr(distribution, "dist", distribution)
        try:
            low, high = distribution.support()
        except TypeError:
            raise ValueError(
                "the distribution lacks its parameters; freeze it, as in scipy.stats.t(df=5)"
            ) from None
        if np.ndim(low) or np.ndim(high):
            raise ValueError("the distribution has array parameters, expected one distribution")
        if np.isnan(low) or np.isnan(high):
            raise ValueError("the distribution's parameters are not valid")
        self.low, self.high = float(low), float(high)
        if hasattr(distribution, "ppf"):
            self.lower, self.upper = distribution.ppf, distribution.isf
            self.discrete = not hasattr(self.family, "pdf")
        else:
            self.lower, self.upper = distribution.icdf, distribution.iccdf
            self.discrete = (
                may_have_atoms(distribution) and distribution.pmf(distribution.median()) > 0
            )

    def least(self) -> float:
        """Return the lower end of the support, leaving out atoms of probability zero."""
        if (
            self.discrete
            and np.isfinite(self.low)
            and self.distribution.logpmf(self.low) == -np.inf
        ):
            return float(self._atoms()[0][0])
        return self.low

    def normal_moments(self) -> tuple[float, float] | None:
        """Return the mean and the variance if the distribution is normal."""
        if type(self.family).__name__ not in ("norm_gen", "Normal", "StandardNormal"):
            return None
        variance = getattr(self.distribution, "var", None) or self.distribution.variance
        return float(self.distribution.mean()), float(variance())

    def integrate(self, evaluate: Callable[..., Floats], tail: float = 1.0) -> float:
        """Apply a measure's ``_values`` to the distribution, or to a continuous one's tail."""
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # Far quantiles that scipy cannot give are dropped.
            x, p, cuts = self._atoms() if self.discrete else self._nodes(tail)

        def value(kept: slice | Bools) -> float:
            outcomes, masses = x[kept], p[kept]
            return float(evaluate(outcomes, masses / masses.sum(), np.array([0, len(masses)]))[0])

        result = value(slice(None))
        quartiles = x[np.searchsorted(np.cumsum(p), [p.sum() / 4, p.sum() * 3 / 4])]
        allowed = 1e-6 * (abs(result) + np.ptp(quartiles) + self.discrete)
        for side, kept in cuts.items():
            if not (np.isfinite(result) and abs(value(kept) - result) <= allowed):
                raise ValueError(
                    f"the {side} tail of the distribution is too heavy for this measure: the value "
                    "is infinite, or rests on probabilities too small to resolve"
                )
        return result

    def _mixed_nodes(self, tail: float) -> Nodes:
        """Merge the components' nodes: a mixture's own quantiles take a search of minutes."""
        edge = self.lower(tail) if tail < 1 else np.inf
        parts = []
        for each, weight in zip(self.family.components, self.family.weights, strict=True):
            share = min(float(each.cdf(edge)), 1.0)
            if weight * share > 0:
                x, p, cuts = Law(each)._nodes(share)
                kept = np.zeros((2, len(x)), bool)
                kept[0, cuts["lower"]] = kept[1, cuts["upper"]] = True
                parts.append((x, weight * share * p / p.sum(), *kept))
        x, p, lower, upper = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(x)
        order = order[p[order] > 0]
        return x[order], p[order], {"lower": lower[order], "upper": upper[order]}

    def _nodes(self, tail: float) -> Nodes:
        if hasattr(self.family, "components"):
            return self._mixed_nodes(tail)
        # Without a formula, scipy finds each quantile by a slow search of limited range.
        searched = getattr(getattr(self.family, "_ppf", None), "__qualname__", "")
        reach, count = (34.0, 2**10) if searched == "rv_generic._ppf" else (690.0, 2**16)
        s = np.arcsinh(reach) * np.linspace(-1, 1, count)
        t = np.sinh(s)
        below, above = 1 / (1 + np.exp(-t)), 1 / (1 + np.exp(t))
        p, u = below * above * np.cosh(s), tail * below
        low = u <= 0.5
        rest = 1 - tail + tail * above[~low]
        x = np.concatenate((self._quantiles(self.lower, u[low]), self._quantiles(self.upper, rest)))
        # Going outwards, a tail ends where its quantiles stop being finite and in order.
        centre = count // 2
        slack = 1e-6 * np.abs(x[1:]) + 1e-6 * abs(x[centre + count // 16] - x[centre])
        broken = np.flatnonzero(~(np.isfinite(np.diff(x)) & (np.diff(x) >= -slack)))
        first = broken[broken < centre].max(initial=-1) + 1
        last = broken[broken >= centre].min(initial=count - 1) + 1
        x, p, t = x[first:last], p[first:last], t[first:last]
        if not (t[0] < -15 and t[-1] > 15):
            raise ValueError("the distribution's quantiles could not be computed in its tails")
        start, stop = np.searchsorted(t, [0.9 * t[0], 0.9 * t[-1]])
        return x, p, {"lower": slice(start, None), "upper": slice(stop)}

    @staticmethod
    def _quantiles(function: Callable[..., Any], levels: Floats) -> Floats:
        """Evaluate ``function``, with NaN for any stretch of levels on which it fails."""
        try:
            return np.asarray(function(levels), dtype=np.float64)
        except (ArithmeticError, RuntimeError, ValueError):
            if len(levels) <= 64:
                return np.full(len(levels), np.nan)
            return np.concatenate([Law._quantiles(function, u) for u in np.array_split(levels, 2)])

    def _atoms(self) -> Nodes:
        if hasattr(self.family, "xk"):
            x, p = self.family.xk + (self.low - self.family.xk[0]), self.family.pk
            return x[p > 0].astype(np.float64), p[p > 0].astype(np.float64), {}
        median = float(self.distribution.median())
        ends = []
        for side in (-1, 1):
            reach = 64
            while reach < _MOST_ATOMS and self.distribution.pmf(median + side * reach) > 0:
                reach *= 2
            ends.append(side * reach)
        x = median + np.arange(ends[0], ends[1] + 1)
        p = self.distribution.pmf(x)
        if not p.sum() > 1 - 1e-6:
            raise ValueError(f"the distribution is spread over more than {2 * _MOST_ATOMS:,} atoms")
        x, p = x[p > 0], p[p > 0]
        cuts: dict[str, slice | Bools] = {}
        if x[0] > self.low:
            cuts["lower"] = slice(int(median - x[0]) // 10, None)
        if x[-1] < self.high:
            cuts["upper"] = slice(len(x) - int(x[-1] - median) // 10)
        return x, p, cuts
