"""Scores of point forecasts, and the test that compares two forecasters.

Each score is zero for a perfect forecast, and its mean is least when the forecast is the value of
the matching measure (Föllmer and Weber, The Axiomatic Approach to Risk Measures, section 8).
"""

import math

import numpy as np
from scipy import signal, special

from rsmdp._core import EPS, Floats, check_count, check_number
from rsmdp.measures import Numbers, check_tail
from rsmdp.stats._backtests import BacktestResult, against_forecast
from rsmdp.stats._input import Returns, one_of, paired, sample, unit_of

_MOST_AUTOCORRELATION = 0.97  # Nearer to 1, Andrews's number of lags explodes.


def quantile_score(
    returns: Returns, *, tail: float, risk: Numbers | None = None, value: Numbers | None = None
) -> Floats:
    """Score each forecast of `ValueAtRisk`: (1{u ≥ 0} − tail)·u, with u = value − return.

    Give the forecast as ``risk`` or as ``value``, one number or one per return. Lower is better.

    Returns:
        One score for each return. Compare two forecasters' scores with `diebold_mariano`.

    Raises:
        ValueError: Not exactly one of ``risk`` and ``value`` is given, the lengths differ, ``tail``
            is not between 0 and 1, or a number is not finite.

    Examples:
        At a tail of 10%, a return below the forecast costs nine times as much as one above.

        >>> import rsmdp
        >>> rsmdp.stats.quantile_score([-1, 1], tail=0.1, value=0).tolist()
        [0.9, 0.1]
    """
    tail = check_tail(tail, "()")
    x, forecast = against_forecast(returns, risk, value)
    return np.where(forecast >= x, 1 - tail, tail) * np.abs(forecast - x)


def expectile_score(
    returns: Returns, *, level: float, risk: Numbers | None = None, value: Numbers | None = None
) -> Floats:
    """Score each forecast of `Expectile`: |1{u ≥ 0} − level|·u², with u = value − return.

    Give the forecast as ``risk`` or as ``value``, one number or one per return. Lower is better.

    Returns:
        One score for each return. Compare two forecasters' scores with `diebold_mariano`.

    Raises:
        ValueError: Not exactly one of ``risk`` and ``value`` is given, the lengths differ,
            ``level`` is not between 0 and 1, a number is not finite, or a score overflows.

    Examples:
        At level 1/4, a return below the forecast costs three times as much as one above.

        >>> import rsmdp
        >>> rsmdp.stats.expectile_score([-2, 2], level=0.25, value=0).tolist()
        [3.0, 1.0]
    """
    level = check_number("level", level, 0, 1)
    x, forecast = against_forecast(returns, risk, value)
    with np.errstate(over="ignore"):
        return _in_range(np.where(forecast >= x, 1 - level, level) * (forecast - x) ** 2)


def entropic_score(
    returns: Returns, *, aversion: float, risk: Numbers | None = None, value: Numbers | None = None
) -> Floats:
    """Score each forecast of `Entropic`: (exp(a·u) − 1 − a·u) / a², with u = value − return.

    At aversion a = 0 it is u²/2. Give the forecast as ``risk`` or as ``value``, one number or one
    per return. Lower is better.

    Returns:
        One score for each return. Compare two forecasters' scores with `diebold_mariano`.

    Raises:
        ValueError: Not exactly one of ``risk`` and ``value`` is given, the lengths differ, a number
            is not finite, or a score overflows.

    Examples:
        Under aversion, a return that is 1 below the forecast costs more than one that is 1 above.

        >>> import rsmdp
        >>> rsmdp.stats.entropic_score([-1, 1], aversion=1, value=0).round(3).tolist()
        [0.718, 0.368]
    """
    aversion = check_number("aversion", aversion)
    x, forecast = against_forecast(returns, risk, value)
    with np.errstate(over="ignore", invalid="ignore"):
        z = aversion * (forecast - x)
        small = np.abs(z) < 0.5  # Here exp(z) − 1 − z cancels, and ₁F₁(1; 3; z)·z²/2 equals it.
        scores = np.empty(len(z))
        scores[small] = special.hyp1f1(1, 3, z[small]) * (forecast - x)[small] ** 2 / 2
        scores[~small] = (np.expm1(z[~small]) - z[~small]) / aversion / aversion
    return _in_range(scores)


def diebold_mariano(
    first: Numbers, second: Numbers, *, lags: int | None = None, alternative: str = "two-sided"
) -> BacktestResult:
    """Test that two forecasters have the same mean score.

    The statistic is the mean of ``first - second`` over its Newey–West standard error, and is
    compared with the standard normal. It is negative when the first forecaster is better.

    Args:
        first: One forecaster's scores, in order of time.
        second: The other's, on the same returns.
        lags: How many autocovariances enter the variance; 0 for independent episodes. The default
            grows with the length and with the first autocorrelation of the differences.
        alternative: "two-sided", "less" (the first is better) or "greater".

    Returns:
        The statistic and its p-value. A small p-value says that the mean scores differ.

    Raises:
        ValueError: The series differ in length, are shorter than two or not finite, or ``lags`` or
            ``alternative`` is not valid.

    Examples:
        The first forecaster has the lower score every time.

        >>> import rsmdp
        >>> result = rsmdp.stats.diebold_mariano([1, 2, 1, 2], [2, 5, 2, 5], lags=0)
        >>> round(result.statistic, 6), result.pvalue < 0.001
        (-4.0, True)
    """
    one_of("alternative", alternative, ("two-sided", "less", "greater"))
    a = sample("first", first, least=2)
    b = paired("second", second, "first", first, len(a))
    if lags is not None:
        lags = check_count("lags", lags, 0, len(a) - 1)

    unit = unit_of(a, b)
    a, b = a / unit, b / unit
    rounding = 4 * EPS * np.maximum(np.abs(a), np.abs(b))
    gaps = np.where(np.abs(a - b) > rounding, a - b, 0.0)
    if not gaps.any():
        return BacktestResult(0.0, 1.0)

    gaps /= unit_of(gaps)
    variance = _long_run_variance(gaps - gaps.mean(), lags) if np.ptp(gaps) else 0.0
    mean = float(gaps.mean())
    statistic = mean / math.sqrt(variance / len(a)) if variance > 0 else mean * math.inf
    less, greater = special.ndtr([statistic, -statistic])
    pvalue = {"less": less, "greater": greater, "two-sided": 2 * min(less, greater)}[alternative]
    return BacktestResult(statistic, float(pvalue))


def _long_run_variance(centred: Floats, lags: int | None) -> float:
    """Newey and West's estimate, as a sum of squared moving sums, so never negative."""
    n = len(centred)
    if lags is None:
        lags = _default_lags(centred)
    sums = signal.convolve(centred, np.ones(lags + 1))
    return float(sums @ sums) / (n * (lags + 1))


def _default_lags(centred: Floats) -> int:
    """Return the larger of Newey and West's rule and Andrews's for a first-order autoregression."""
    n = len(centred)
    autocorrelation = float(centred[1:] @ centred[:-1] / (centred @ centred))
    rho = min(max(autocorrelation, 0.0), _MOST_AUTOCORRELATION)
    andrews = 1.1447 * (n * (2 * rho / (1 - rho**2)) ** 2) ** (1 / 3)
    newey_west = 4 * (n / 100) ** (2 / 9)
    return min(int(max(newey_west, andrews)), n // 4)


def _in_range(scores: Floats) -> Floats:
    beyond = np.flatnonzero(~np.isfinite(scores))
    if beyond.size:
        raise ValueError(
            f"the score of returns[{beyond[0]}] overflows: it is too far from its forecast. "
            "Express the returns in a larger unit, or lower any aversion"
        )
    return scores
