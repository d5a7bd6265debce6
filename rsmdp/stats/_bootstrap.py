"""Plug-in estimates of any measure, with bootstrap intervals.

The estimate is the measure of the empirical distribution. The interval is Efron's bias-corrected
and accelerated one, since the plug-in value of a convex measure is optimistic and skewed. A
quantile, which jumps under the jackknife, takes the plain percentile interval.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import special

from rsmdp._core import Floats, Ints, check_count, check_number, internals
from rsmdp.measures import MeasureLike, Numbers, RiskMeasure, ValueAtRisk, as_measure
from rsmdp.stats._effective_size import warn_if_few
from rsmdp.stats._input import (
    ROUNDING,
    Returns,
    Seed,
    generator,
    observation_weights,
    sample,
    unit_of,
)

_BLOCK = 2**16  # Entries evaluated at once.
_JACKKNIFE_GROUPS = 100
_MOST_RESAMPLES = 10**7
_MULTINOMIAL_COST = 8  # Drawing one cell's count costs about as much as this many observations.
_LEAST_DENOMINATOR = 1e-3  # Keeps a large acceleration from turning an end of the interval around.


@dataclass(frozen=True)
class Estimate:
    """The estimated value of a measure, and how sure it is.

    Attributes:
        value: The plug-in certainty equivalent.
        lower: The lower end of the confidence interval for the value.
        upper: Its upper end.
        standard_error: The standard deviation of the bootstrap values.
        confidence: The level of the interval.
    """

    value: float
    lower: float
    upper: float
    standard_error: float
    confidence: float

    @property
    def risk(self) -> float:
        """The capital needed, ``-value``."""
        return 0.0 - self.value

    @property
    def risk_interval(self) -> tuple[float, float]:
        """The confidence interval for the risk."""
        return 0.0 - self.upper, 0.0 - self.lower


def estimate(
    returns: Returns,
    measure: MeasureLike = None,
    *,
    weights: Numbers | None = None,
    confidence: float = 0.95,
    resamples: int = 1000,
    seed: Seed = 0,
) -> Estimate:
    """Estimate a measure from independent returns, with a bootstrap confidence interval.

    Args:
        returns: The sample.
        measure: Any measure of a distribution; the expectation by default.
        weights: How much each return counts, on any scale, such as `exponential_weights`.
        confidence: The level of the interval.
        resamples: The number of bootstrap samples.
        seed: An integer or a NumPy generator.

    Returns:
        The value, with the ends of its interval and its standard error.

    Raises:
        ValueError: The returns are empty or not finite, the weights do not fit them, a setting is
            out of range, or the measure is not law-invariant.

    Warns:
        FewSamplesWarning: If the estimate rests on fewer than ten returns.

    Examples:
        The worst fifth of the returns 0 to 99 has the mean 9.5.

        >>> import rsmdp
        >>> found = rsmdp.stats.estimate(range(100), "es:0.2", resamples=200)
        >>> round(found.value, 6), found.lower < 9.5 < found.upper
        (9.5, True)
    """
    measure = as_measure(measure)
    if internals(measure).n_outcomes:
        raise ValueError(
            f"{type(measure).__name__} reads outcomes by position, so it cannot be estimated from "
            "a sample; expected a measure of the distribution alone"
        )
    confidence = check_number("confidence", confidence, 0, 1, hint="a usual level is 0.95")
    resamples = check_count("resamples", resamples, 2, _MOST_RESAMPLES)
    rng = generator(seed)
    x = sample("returns", returns)
    w = observation_weights(weights, returns, len(x))
    x, w = x[w > 0], w[w > 0]

    value = float(measure.value(x, w / w.sum()))
    warn_if_few(measure, x, w)
    if x.min() == x.max():
        return Estimate(value, value, value, 0.0, confidence)

    # Equal observations form one cell, so a resample of few distinct returns costs little.
    # A complex number holds a return with its weight, and sorts faster than a pair.
    cells, cell = np.unique(x + 1j * w, return_inverse=True)

    def values(counts: Iterator[Ints]) -> Floats:
        return _values(measure, cells.real, cells.imag, counts)

    replicates = values(_resampled(cell, resamples, rng))
    unit = unit_of(replicates)
    z = special.ndtri((1 - confidence) / 2) * np.array([1, -1])
    if not isinstance(measure, ValueAtRisk):
        jackknife = values(_left_out(cell, rng))
        z = _corrected(z, (replicates - value) / unit, jackknife / unit)
    lower, upper = np.quantile(replicates, special.ndtr(z), method="weibull").tolist()
    error = float(np.std(replicates / unit, ddof=1)) * unit
    return Estimate(value, min(lower, value), max(upper, value), error, confidence)


def _values(measure: RiskMeasure, x: Floats, w: Floats, counts: Iterator[Ints]) -> Floats:
    """Return the measure for each vector of counts of the cells."""
    values: list[Floats] = []
    rows = max(1, _BLOCK // len(x))
    while True:
        block = list(islice(counts, rows))
        if not block:
            return np.concatenate(values)
        p = np.array(block) * w
        p /= p.sum(axis=1, keepdims=True)
        drawn = np.flatnonzero(p > 0)
        ptr = np.searchsorted(drawn, np.arange(len(p) + 1) * len(x))
        outcomes = np.tile(x, len(p)).take(drawn)
        values.append(internals(measure).values(outcomes, p.take(drawn), ptr))


def _resampled(cell: Ints, resamples: int, rng: np.random.Generator) -> Iterator[Ints]:
    """Yield the counts of the cells in each resample, given the cell of each observation."""
    n = len(cell)
    counts = np.bincount(cell)
    starts = np.cumsum(counts) - counts
    for _ in range(resamples):
        if _MULTINOMIAL_COST * len(counts) < n:
            yield rng.multinomial(n, counts / n)
        else:
            drawn = np.bincount(rng.integers(n, size=n), minlength=n)
            yield drawn if len(counts) == n else np.add.reduceat(drawn, starts)


def _left_out(cell: Ints, rng: np.random.Generator) -> Iterator[Ints]:
    """Yield the counts without each of some random groups of observations."""
    counts = np.bincount(cell)
    for group in np.array_split(rng.permutation(np.sort(cell)), min(len(cell), _JACKKNIFE_GROUPS)):
        yield counts - np.bincount(group, minlength=len(counts))


def _corrected(z: Floats, errors: Floats, jackknife: Floats) -> Floats:
    """Move the normal quantiles ``z`` of the interval's ends for bias and skewness."""
    below = np.sum(errors < -ROUNDING) + np.sum(np.abs(errors) <= ROUNDING) / 2
    bias = special.ndtri((below + 0.5) / (len(errors) + 1))
    influence = jackknife.mean() - jackknife
    spread = np.sqrt(influence @ influence)
    acceleration = np.sum((influence / spread) ** 3) / 6 if spread > ROUNDING else 0.0
    return bias + (bias + z) / np.maximum(1 - acceleration * (bias + z), _LEAST_DENOMINATOR)
