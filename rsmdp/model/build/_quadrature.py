"""Stand in for a continuous distribution with a few points.

A Gaussian quadrature of n points has the distribution's first 2n − 1 moments. The families with a
classical rule get one. Any other is cut into cells of equal probability, each of which is
represented by its own mean, so that the mean of the whole is kept.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rsmdp._core import Floats

#: A distribution of scipy.stats, of its older or its newer interface. Neither has types.
SciPyDistribution: TypeAlias = Any

# The quantile function is smooth inside a cell, so this many nodes give its mean there.
_NODES_IN_A_CELL = 16


class Points(NamedTuple):
    """Values in increasing order, and their probabilities."""

    values: Floats
    probabilities: Floats


def discretise(distribution: SciPyDistribution, count: int) -> Points:
    """Return ``count`` points for a continuous distribution."""
    rule = _GAUSSIAN_RULES.get(_family_of(distribution))
    if rule is not None and count > 1:
        with np.errstate(all="ignore"):  # A rule of very many points overflows.
            values, weights = rule(distribution, count)
            probabilities = weights / weights.sum()
        if np.isfinite(values).all() and np.isfinite(probabilities).all():
            return Points(values, probabilities)
    return _equal_cells(distribution, count)


def quantiles(distribution: SciPyDistribution, levels: Floats | float) -> Floats:
    """Invert the distribution function, in either of SciPy's interfaces."""
    inverse = distribution.ppf if hasattr(distribution, "sf") else distribution.icdf
    return np.asarray(inverse(levels), float)


def _family_of(distribution: SciPyDistribution) -> str:
    """Return the name of SciPy's class. A user's own family may have any ``name``."""
    family = type(getattr(distribution, "dist", distribution))
    return family.__name__.removesuffix("_gen") if family.__module__.startswith("scipy.") else ""


def _mean_and_variance(distribution: SciPyDistribution) -> tuple[float, float]:
    variance = distribution.var if hasattr(distribution, "sf") else distribution.variance
    return float(distribution.mean()), float(variance())


def _hermite(distribution: SciPyDistribution, count: int) -> tuple[Floats, Floats]:
    from scipy.special import roots_hermitenorm

    mean, variance = _mean_and_variance(distribution)
    nodes, weights = roots_hermitenorm(count)
    return mean + math.sqrt(variance) * nodes, weights


def _hermite_in_logarithms(distribution: SciPyDistribution, count: int) -> tuple[Floats, Floats]:
    """The rule of the normal variable whose exponential it is, scaled to keep the mean."""
    from scipy.special import roots_hermitenorm

    least = float(distribution.support()[0])
    mean, variance = _mean_and_variance(distribution)
    nodes, weights = roots_hermitenorm(count)
    factors = np.exp(math.sqrt(math.log1p(variance / (mean - least) ** 2)) * nodes)
    return least + (mean - least) * factors / np.average(factors, weights=weights), weights


def _laguerre(distribution: SciPyDistribution, count: int) -> tuple[Floats, Floats]:
    """For a gamma distribution, whose shape and scale follow from its mean and variance."""
    from scipy.special import roots_genlaguerre

    least = float(distribution.support()[0])
    mean, variance = _mean_and_variance(distribution)
    scale = variance / (mean - least)
    nodes, weights = roots_genlaguerre(count, (mean - least) / scale - 1)
    return least + scale * nodes, weights


def _jacobi(distribution: SciPyDistribution, count: int) -> tuple[Floats, Floats]:
    """For a beta distribution, the uniform one included."""
    from scipy.special import roots_jacobi

    least, greatest = map(float, distribution.support())
    width = greatest - least
    mean, variance = _mean_and_variance(distribution)
    share = (mean - least) / width
    sum_of_shapes = share * (1 - share) * width**2 / variance - 1
    nodes, weights = roots_jacobi(count, (1 - share) * sum_of_shapes - 1, share * sum_of_shapes - 1)
    return least + width * (nodes + 1) / 2, weights


_GAUSSIAN_RULES: dict[str, Callable[[SciPyDistribution, int], tuple[Floats, Floats]]] = {
    "norm": _hermite,
    "Normal": _hermite,
    "StandardNormal": _hermite,
    "lognorm": _hermite_in_logarithms,
    "expon": _laguerre,
    "gamma": _laguerre,
    "erlang": _laguerre,
    "chi2": _laguerre,
    "uniform": _jacobi,
    "Uniform": _jacobi,
    "beta": _jacobi,
}


def _equal_cells(distribution: SciPyDistribution, count: int) -> Points:
    """Return the mean of each cell; or its median, if the distribution has no finite mean."""
    probabilities = np.full(count, 1 / count)
    middles = (np.arange(count) + 1 / 2) / count
    mean = float(distribution.mean())
    if not math.isfinite(mean):
        return Points(quantiles(distribution, middles), probabilities)

    nodes, weights = np.polynomial.legendre.leggauss(_NODES_IN_A_CELL)
    values = quantiles(distribution, middles[:, None] + nodes / (2 * count)) @ weights / 2
    # At an end of the support the quantile function may be unbounded, which needs more care.
    values[0] = _mean_of_first_cell(distribution, count)
    values[-1] = count * mean - values[:-1].sum()
    return Points(values, probabilities)


def _mean_of_first_cell(distribution: SciPyDistribution, count: int) -> float:
    from scipy.integrate import quad

    def quantile(share: float) -> float:
        return float(quantiles(distribution, share / count))

    # With full output, it does not warn of having reached fewer digits than it wanted.
    return float(quad(quantile, 0, 1, epsabs=0, epsrel=1e-10, full_output=True)[0])
