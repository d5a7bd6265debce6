"""Backtests of a whole forecast distribution, by the probability integral transform (PIT).

With V uniform, U = P(X < x) + V·P(X = x) is uniform whenever x is drawn from the law of X, with
or without atoms. The tests look for a departure from independent uniform draws.
"""

import math

import numpy as np
from scipy import optimize, special, stats

from rsmdp._core import EPS, Floats, finite_array, refuse_entries
from rsmdp.measures import (
    Distribution,
    Numbers,
    Outcomes,
    as_batch,
    as_series,
    is_distribution,
    may_have_atoms,
    unwrapped,
)
from rsmdp.stats._backtests import BacktestResult
from rsmdp.stats._input import (
    Returns,
    Seed,
    generator,
    one_of,
    rounding,
    sample,
    scenario_probabilities,
)

_UNIFORMITY_TESTS = {"ks": stats.kstest, "cvm": stats.cramervonmises}


def pit(
    returns: Returns,
    forecast: Outcomes,
    probabilities: Numbers | None = None,
    *,
    sampled: bool = False,
    seed: Seed = 0,
) -> Floats:
    """Return where each return lies in its forecast distribution, from 0 to 1.

    A return on an atom gets a random place within that atom, so a correct forecast gives uniform
    values even if it is discrete. A return within rounding of a listed outcome counts as equal.

    Args:
        returns: The realised returns.
        forecast: The result of `return_distribution`; a ``scipy.stats`` distribution, whose
            parameters may have one entry per return; a list of outcomes; or one row of outcomes
            per return.
        probabilities: Those of the listed outcomes; equal by default.
        sampled: The outcomes are random draws from the forecast, not all of it. The result is then
            the return's rank among them, which is uniform and never 0 or 1.
        seed: An integer or a NumPy generator.

    Returns:
        One number for each return, to test with `uniformity` or `berkowitz`.

    Raises:
        ValueError: The returns are empty or not finite, the forecast does not fit them, or
            ``sampled`` is set for a forecast that has probabilities.

    Examples:
        A quarter of the forecast lies below the first return, and three quarters below the second.

        >>> import rsmdp
        >>> rsmdp.stats.pit([1.5, 3.5], forecast=[1, 2, 3, 4]).tolist()
        [0.25, 0.75]
    """
    x = sample("returns", returns)
    slack = rounding(x, returns, forecast)
    fields = ("outcomes", "probabilities", "error")
    is_return_distribution = all(hasattr(forecast, name) for name in fields)
    if is_return_distribution:
        if probabilities is not None:
            raise ValueError("this forecast has its own probabilities; pass none")
        x = _on_atoms(x, forecast.outcomes, forecast.error + slack)
        forecast, probabilities = forecast.outcomes, forecast.probabilities

    from_scipy = is_distribution(forecast, probabilities)
    if sampled and (from_scipy or probabilities is not None):
        raise ValueError("sampled=True needs a forecast of plain draws, without probabilities")
    if from_scipy:
        below, equal = _in_distribution(x, forecast)
    else:
        below, equal, count = _among_outcomes(x, unwrapped(forecast), probabilities, slack)
        if sampled:  # The return is one more draw among the others.
            below = below * count / (count + 1)
            equal = (equal * count + 1) / (count + 1)

    u = np.clip(below + generator(seed).random(len(x)) * equal, 0.0, 1.0)
    # 0 and 1 mean that the forecast held the return impossible, which an atom is not.
    strictly_inside = np.clip(u, np.finfo(float).tiny, 1 - EPS / 2)
    return np.where(equal > 0, strictly_inside, u)


def uniformity(pit: Numbers, *, method: str = "ks") -> BacktestResult:
    """Test that PIT values are uniform, by Kolmogorov–Smirnov ("ks") or Cramér–von Mises ("cvm").

    The values must be independent.

    Returns:
        The statistic and its p-value. A small p-value speaks against the forecast.

    Raises:
        ValueError: There are fewer than two values, one is not from 0 to 1, or the method is
            unknown.

    Examples:
        >>> import rsmdp
        >>> rsmdp.stats.uniformity([0.1, 0.3, 0.5, 0.7, 0.9]).pvalue > 0.9
        True
        >>> rsmdp.stats.uniformity([0.01, 0.03, 0.05, 0.07, 0.09]).pvalue < 0.001
        True
    """
    test = _UNIFORMITY_TESTS[one_of("method", method, _UNIFORMITY_TESTS)]
    result = test(_unit_interval(pit, least=2), "uniform")
    return BacktestResult(float(result.statistic), float(np.clip(result.pvalue, 0, 1)))


def berkowitz(pit: Numbers) -> BacktestResult:
    """Test that the normal quantiles of PIT values are independent standard normal draws.

    The alternative is a Gaussian autoregression of order one with any mean and variance. The
    statistic is the ratio of exact likelihoods, and is compared with χ²(3). It is infinite if a
    value is 0 or 1, which the forecast held impossible, or if all values are equal.

    Args:
        pit: The result of `pit`, in order of time.

    Returns:
        The statistic and its p-value. A small p-value speaks against the forecast.

    Raises:
        ValueError: There are fewer than four values, or one is not from 0 to 1.

    Examples:
        These returns keep landing in the forecast's bad tail.

        >>> import rsmdp
        >>> rsmdp.stats.berkowitz([0.02, 0.05, 0.01, 0.04, 0.08, 0.03]).pvalue < 0.001
        True
    """
    z = special.ndtri(_unit_interval(pit, least=4))
    if np.isinf(z).any() or np.ptp(z) == 0:
        return BacktestResult(math.inf, 0.0)
    fit = optimize.minimize_scalar(
        _deviance, bounds=(-1, 1), args=(z - z.mean(),), method="bounded", options={"xatol": 1e-10}
    )
    statistic = max(float(z @ z - fit.fun), 0.0)
    return BacktestResult(statistic, float(stats.chi2.sf(statistic, 3)))


def _deviance(rho: float, z: Floats) -> float:
    """Return −2 ln L − n ln 2π of the autoregression, at the best mean and variance for ``rho``."""
    n = len(z)
    steps = z[1:] - rho * z[:-1]
    mean = ((1 + rho) * z[0] + steps.sum()) / (1 + rho + (n - 1) * (1 - rho))
    squares = (1 - rho**2) * (z[0] - mean) ** 2 + np.sum((steps - (1 - rho) * mean) ** 2)
    return n * (math.log(squares / n) + 1) - math.log1p(-(rho**2))


def _unit_interval(pit: Numbers, least: int) -> Floats:
    u = sample("pit", pit, least)
    expected = "a number from 0 to 1; pit(returns, forecast) gives them"
    refuse_entries("pit", u, (u < 0) | (u > 1), expected)
    return u


@np.errstate(invalid="ignore")  # SciPy's folded variables meet a NaN on the way, and discard it.
def _in_distribution(x: Floats, forecast: Distribution) -> tuple[Floats, Floats]:
    """Return P(X < x) and P(X = x) under a scipy distribution."""
    shape = np.shape(forecast.cdf(0.0))
    if shape not in ((), x.shape):
        raise ValueError(
            f"the forecast's parameters have shape {shape}, expected () or {x.shape} to match "
            "returns"
        )
    at_most = np.asarray(forecast.cdf(x), dtype=float)
    if np.isnan(at_most).any():
        place = np.isnan(at_most).argmax()
        raise ValueError(f"the forecast gives NaN for returns[{place}]; check its parameters")
    equal = np.asarray(forecast.pmf(x)) if may_have_atoms(forecast) else np.zeros(len(x))
    return np.maximum(at_most - equal, 0.0), equal


def _on_atoms(x: Floats, atoms: Floats, error: float) -> Floats:
    """Move each return to the nearest of the sorted atoms, if their error explains the gap."""
    midpoints = atoms[:-1] + np.diff(atoms) / 2
    nearest = atoms[np.searchsorted(midpoints, x)]
    return np.where(np.abs(nearest - x) <= error, nearest, x)


def _among_outcomes(
    x: Floats, forecast: Numbers, probabilities: Numbers | None, slack: float
) -> tuple[Floats, Floats, int]:
    """Return P(X < x), P(X = x) and the number of outcomes of each forecast."""
    outcomes = finite_array("forecast", as_series(forecast))
    if outcomes.size == 0 or outcomes.ndim == 0 or outcomes.shape[:-1] not in ((), x.shape):
        raise ValueError(
            f"forecast has shape {outcomes.shape}, expected a list of outcomes or {len(x)} rows of "
            "them to match returns"
        )
    count = outcomes.shape[-1]
    low, high = x - slack, x + slack
    if outcomes.ndim == 1:
        p = scenario_probabilities(probabilities, "forecast", forecast, count)
        below, equal = _masses_in_list(outcomes, p, low, high)
    else:
        below, equal = _masses_in_rows(outcomes, probabilities, low, high)
    return below, equal, count


def _masses_in_list(
    outcomes: Floats, p: Floats, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """Return P(X < low) and P(low ≤ X ≤ high) for each interval, under one distribution."""
    order = np.argsort(outcomes)
    ascending = outcomes[order]
    cumulative = np.concatenate(([0.0], np.cumsum(p[order])))
    cumulative /= cumulative[-1]
    below = cumulative[np.searchsorted(ascending, low)]
    through = cumulative[np.searchsorted(ascending, high, side="right")]
    return below, through - below


def _masses_in_rows(
    outcomes: Floats, probabilities: Numbers | None, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """Like `_masses_in_list`, with a row of outcomes for each interval."""
    batch = as_batch(outcomes, probabilities, -1)
    starts = batch.ptr[:-1]
    lengths = np.diff(batch.ptr)
    is_below = batch.x < np.repeat(low, lengths)
    is_within = ~is_below & (batch.x <= np.repeat(high, lengths))
    below = np.add.reduceat(batch.p * is_below, starts)
    within = np.add.reduceat(batch.p * is_within, starts)
    whole = np.add.reduceat(batch.p, starts)
    return below / whole, within / whole
