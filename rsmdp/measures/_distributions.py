"""Measures of scipy distributions, by replacing them with finitely many outcomes.

A discrete distribution is enumerated. A continuous one is sampled at its quantiles
u = expit(sinh(s)) for evenly spaced s, which reach into both tails as far as probability 1e-300;
the error falls at least as the square of the spacing. A value that still moves when the last part
of either tail is cut off is refused, since it may be infinite.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rsmdp._core import Bools, Floats, Ints

#: A frozen ``scipy.stats`` distribution or random variable. SciPy has no types.
Distribution = Any

_MOST_ATOMS = 2**21  # On each side of the median.
_MISSING_MASS = 1e-6  # The probability that the enumerated atoms may leave out.
_TAIL_SENSITIVITY = 1e-6  # How far, relatively, a value may move when a tail's end is cut off.
_QUANTILE_NOISE = 1e-6  # How far, relatively, computed quantiles may be out of order.
_KEPT_LOG_ODDS = 0.9  # Cutting off a tail's end keeps this share of the log-odds that it reaches.
_LEAST_LOG_ODDS = 15  # Quantiles must be computable at least this far out: to about 3e-7.
_SHORTEST_STRETCH = 64  # A stretch of this many levels that fails is not split any further.


class _Grid(NamedTuple):
    """How far out, as log-odds, quantiles are sampled, and at how many levels."""

    log_odds: float
    n_levels: int


_FINE_GRID = _Grid(690.0, 2**16)
# Without a formula, scipy finds each quantile by a slow search of limited range.
_COARSE_GRID = _Grid(34.0, 2**10)


class Nodes(NamedTuple):
    """Finitely many outcomes that stand for a distribution."""

    x: Floats  # Ascending.
    p: Floats  # In proportion to their probabilities.
    cuts: dict[str, slice | Bools]  # What remains without the end of the "lower" or "upper" tail.


def is_distribution(outcomes: object, probabilities: object) -> bool:
    """Tell whether ``outcomes`` is a scipy distribution, which takes no probabilities."""
    found = hasattr(outcomes, "cdf") and hasattr(outcomes, "support")
    if found and probabilities is not None:
        raise ValueError("a scipy distribution has its own probabilities; pass none")
    return found


def may_have_atoms(distribution: Distribution) -> bool:
    """Tell whether to ask a distribution for its ``pmf``.

    That of SciPy's continuous random variables should be 0, but it recurses without end for
    truncated and transformed ones, and for mixtures of those.
    """
    kinds = {kind.__name__ for kind in type(distribution).__mro__}
    return hasattr(distribution, "pmf") and not kinds & {"ContinuousDistribution", "Mixture"}


class Law:
    """One view of a frozen distribution or of a random variable such as ``scipy.stats.Normal``.

    Attributes:
        low, high: The ends of the support.
        quantile, upper_quantile: The outcome with a given probability below it, and above it.
        discrete: Whether it has atoms.
    """

    def __init__(self, distribution: Distribution) -> None:
        self.distribution = distribution
        self.family: Distribution = getattr(distribution, "dist", distribution)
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
            self.quantile = distribution.ppf
            self.upper_quantile = distribution.isf
            self.discrete = not hasattr(self.family, "pdf")
        else:
            self.quantile = distribution.icdf
            self.upper_quantile = distribution.iccdf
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
            return float(self._atoms().x[0])
        return self.low

    def normal_moments(self) -> tuple[float, float] | None:
        """Return the mean and the variance if the distribution is normal."""
        if type(self.family).__name__ not in ("norm_gen", "Normal", "StandardNormal"):
            return None
        variance = getattr(self.distribution, "var", None) or self.distribution.variance
        return float(self.distribution.mean()), float(variance())

    def integrate(
        self, evaluate: Callable[[Floats, Floats, Ints], Floats], tail: float = 1.0
    ) -> float:
        """Apply a measure of segments to the distribution, or to a continuous one's tail."""
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # Far quantiles that scipy cannot give are dropped.
            x, p, cuts = self._atoms() if self.discrete else self.continuous_nodes(tail)

        def value(kept: slice | Bools) -> float:
            masses = p[kept]
            ptr = np.array([0, len(masses)])
            return float(evaluate(x[kept], masses / masses.sum(), ptr)[0])

        result = value(slice(None))
        quartiles = x[np.searchsorted(np.cumsum(p), [p.sum() / 4, p.sum() * 3 / 4])]
        atom_spacing = 1 if self.discrete else 0
        allowed = _TAIL_SENSITIVITY * (abs(result) + np.ptp(quartiles) + atom_spacing)
        for side, kept in cuts.items():
            is_settled = np.isfinite(result) and abs(value(kept) - result) <= allowed
            if not is_settled:
                raise ValueError(
                    f"the {side} tail of the distribution is too heavy for this measure: the value "
                    "is infinite, or rests on probabilities too small to resolve. Cut that tail "
                    "off, or use a milder measure"
                )
        return result

    def continuous_nodes(self, tail: float) -> Nodes:
        """Sample the quantiles of the lowest ``tail`` of a continuous distribution."""
        if hasattr(self.family, "components"):
            return self._mixture_nodes(tail)

        method = getattr(getattr(self.family, "_ppf", None), "__qualname__", "")
        grid = _COARSE_GRID if method == "rv_generic._ppf" else _FINE_GRID
        s = np.arcsinh(grid.log_odds) * np.linspace(-1, 1, grid.n_levels)
        log_odds = np.sinh(s)
        below = 1 / (1 + np.exp(-log_odds))
        above = 1 / (1 + np.exp(log_odds))
        p = below * above * np.cosh(s)

        # Levels near 1 are given by the probability above them, which keeps its digits.
        levels = tail * below
        is_low = levels <= 0.5
        lower_half = _quantiles(self.quantile, levels[is_low])
        upper_half = _quantiles(self.upper_quantile, 1 - tail + tail * above[~is_low])
        x = np.concatenate((lower_half, upper_half))

        sound = _sound_stretch(x)
        log_odds = log_odds[sound]
        if not (log_odds[0] < -_LEAST_LOG_ODDS and log_odds[-1] > _LEAST_LOG_ODDS):
            raise ValueError(
                "the distribution's quantiles could not be computed in its tails; pass a sample, "
                "or outcomes with their probabilities"
            )
        start, stop = np.searchsorted(log_odds, _KEPT_LOG_ODDS * log_odds[[0, -1]])
        return Nodes(x[sound], p[sound], {"lower": slice(start, None), "upper": slice(stop)})

    def _mixture_nodes(self, tail: float) -> Nodes:
        """Merge the components' nodes: a mixture's own quantiles take a search of minutes."""
        edge = self.quantile(tail) if tail < 1 else np.inf
        outcomes = []
        masses = []
        masks: dict[str, list[Bools]] = {"lower": [], "upper": []}
        for component, weight in zip(self.family.components, self.family.weights, strict=True):
            share = min(float(component.cdf(edge)), 1.0)
            if not weight * share > 0:
                continue
            nodes = Law(component).continuous_nodes(share)
            outcomes.append(nodes.x)
            masses.append(weight * share * nodes.p / nodes.p.sum())
            for side, kept in nodes.cuts.items():
                mask = np.zeros(len(nodes.x), bool)
                mask[kept] = True
                masks[side].append(mask)

        x = np.concatenate(outcomes)
        p = np.concatenate(masses)
        order = np.argsort(x)
        order = order[p[order] > 0]
        return Nodes(
            x[order], p[order], {side: np.concatenate(masks[side])[order] for side in masks}
        )

    def _atoms(self) -> Nodes:
        """Enumerate a discrete distribution."""
        if hasattr(self.family, "xk"):  # It was made from a list of outcomes, and perhaps shifted.
            x = self.family.xk + (self.low - self.family.xk[0])
            p = self.family.pk
            return Nodes(x[p > 0].astype(np.float64), p[p > 0].astype(np.float64), {})

        median = float(self.distribution.median())
        x = median + np.arange(-self._extent(median, -1), self._extent(median, 1) + 1)
        p = self.distribution.pmf(x)
        if not p.sum() > 1 - _MISSING_MASS:
            raise ValueError(
                f"the distribution is spread over more than {2 * _MOST_ATOMS:,} values. Use a "
                "continuous one, or a sample"
            )
        x, p = x[p > 0], p[p > 0]

        # Where the support goes on, the end of a tail is its last tenth.
        cuts: dict[str, slice | Bools] = {}
        if x[0] > self.low:
            cuts["lower"] = slice(int(median - x[0]) // 10, None)
        if x[-1] < self.high:
            cuts["upper"] = slice(len(x) - int(x[-1] - median) // 10)
        return Nodes(x, p, cuts)

    def _extent(self, median: float, direction: int) -> int:
        """Return how many atoms to take on one side of the median."""
        count = 64
        while count < _MOST_ATOMS and self.distribution.pmf(median + direction * count) > 0:
            count *= 2
        return count


def _quantiles(function: Callable[[Floats], Floats], levels: Floats) -> Floats:
    """Evaluate ``function``, with NaN for any stretch of levels on which it fails."""
    try:
        return np.asarray(function(levels), dtype=np.float64)
    except (ArithmeticError, RuntimeError, ValueError):
        if len(levels) <= _SHORTEST_STRETCH:
            return np.full(len(levels), np.nan)
        return np.concatenate([_quantiles(function, half) for half in np.array_split(levels, 2)])


def _sound_stretch(quantiles: Floats) -> slice:
    """Return the stretch about the middle in which ``quantiles`` are finite and in order."""
    count = len(quantiles)
    centre = count // 2
    scale = abs(quantiles[centre + count // 16] - quantiles[centre])
    slack = _QUANTILE_NOISE * np.abs(quantiles[1:]) + _QUANTILE_NOISE * scale
    rises = np.diff(quantiles)
    breaks = np.flatnonzero(~(np.isfinite(rises) & (rises >= -slack)))
    start = breaks[breaks < centre].max(initial=-1) + 1
    stop = breaks[breaks >= centre].min(initial=count - 1) + 1
    return slice(start, stop)
