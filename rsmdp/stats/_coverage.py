"""Backtests of value-at-risk that count exceptions.

An exception is a return that the forecast capital did not cover: return + risk < 0. Under a
correct forecast of a continuous return, exceptions are independent with probability ``tail``.
"""

from bisect import bisect_left
from typing import Literal

import numpy as np
from scipy import special, stats

from rsmdp._core import Bools, Floats, Ints, check_count, refuse_entries
from rsmdp.measures import Numbers, check_tail
from rsmdp.stats._backtests import BacktestResult, against_forecast
from rsmdp.stats._input import Returns, is_single, rounding, sample

_BASEL_DAYS = 250
# A zone starts where a correct forecast has at most this chance of still more exceptions.
_YELLOW = 0.05
_RED = 0.0001

_LONGEST_EXACT = 10_000
_MOST_OBSERVATIONS = 10**15
_TIE = 1e-9  # Likelihood ratios this close are equal but for rounding.
# A p-value is below n³·exp(−statistic / 2), which underflows beyond this statistic.
_UNDERFLOWING_STATISTIC = 2000


def exceptions(
    returns: Returns, risk: Numbers | None = None, *, value: Numbers | None = None
) -> Bools:
    """Return whether each return fell below its forecast: ``return + risk < 0``.

    A return that equals the forecast but for rounding is no exception.

    Args:
        returns: The realised returns.
        risk: The forecast capital, one number or one per return; positive for a loss.
        value: The forecast quantile, ``-risk``. Give one of the two.

    Returns:
        One boolean for each return, to test with `kupiec` or `christoffersen`.

    Raises:
        ValueError: Not exactly one of ``risk`` and ``value`` is given, the lengths differ, or a
            number is not finite.

    Examples:
        A capital of 2 covers a loss of 2, but not one of 3.

        >>> import rsmdp
        >>> rsmdp.stats.exceptions([1, -3, -2, 0], risk=2).tolist()
        [False, True, False, False]
    """
    x, forecast = against_forecast(returns, risk, value)
    return x < forecast - rounding(x, returns, risk, value)


def exception_rate(
    returns: Returns, risk: Numbers | None = None, *, value: Numbers | None = None
) -> float:
    """Return the share of the returns that are `exceptions`.

    Returns:
        A number from 0 to 1. For a correct value-at-risk it is near the tail.

    Raises:
        ValueError: Not exactly one of ``risk`` and ``value`` is given, the lengths differ, or a
            number is not finite.

    Examples:
        >>> import rsmdp
        >>> rsmdp.stats.exception_rate([1, -3, -2, 0], risk=2)
        0.25
    """
    return float(exceptions(returns, risk, value=value).mean())


def traffic_light(
    exceptions: Numbers, *, n: int | None = None, tail: float = 0.01
) -> Literal["green", "yellow", "red"]:
    """Return the Basel zone of a number of exceptions.

    Yellow starts where the binomial distribution function reaches 95%, and red at 99.99%: at 5
    and 10 exceptions for 250 days and a tail of 1%. No more exceptions than expected are green
    however short the record.

    Args:
        exceptions: A count, or one boolean per observation.
        n: The number of observations; 250 by default for a count.
        tail: The probability of an exception under a correct forecast.

    Returns:
        ``"green"``, ``"yellow"`` or ``"red"``.

    Raises:
        ValueError: The count exceeds ``n``, an observation is not a boolean, or ``tail`` is not
            between 0 and 1.

    Examples:
        >>> import rsmdp
        >>> [rsmdp.stats.traffic_light(count) for count in (4, 5, 10)]
        ['green', 'yellow', 'red']
    """
    count, n = _count(exceptions, n, _BASEL_DAYS)
    tail = check_tail(tail, "()")
    beyond = stats.binom.sf(count, n, tail)
    if beyond > _YELLOW or count <= n * tail:
        return "green"
    return "yellow" if beyond > _RED else "red"


def kupiec(
    exceptions: Numbers, *, tail: float, n: int | None = None, exact: bool = False
) -> BacktestResult:
    """Test that exceptions have probability ``tail``; too few count against it, as do too many.

    The statistic is Kupiec's likelihood ratio.

    Args:
        exceptions: One boolean per observation, or a count.
        tail: The probability of an exception under a correct forecast.
        n: The number of observations, needed with a count.
        exact: Take the p-value from the binomial law instead of χ²(1), which rejects too often
            when few exceptions are expected.

    Returns:
        The statistic and its p-value. A small p-value speaks against the forecast.

    Raises:
        ValueError: A count has no ``n`` or exceeds it, an observation is not a boolean, or ``tail``
            is not between 0 and 1.

    Examples:
        Seven exceptions in 250 days, where 2.5 are expected, reject the forecast at the 5% level.

        >>> import rsmdp
        >>> result = rsmdp.stats.kupiec(7, n=250, tail=0.01)
        >>> round(result.statistic, 2), round(result.pvalue, 3)
        (5.5, 0.019)
    """
    count, n = _count(exceptions, n, None)
    tail = check_tail(tail, "()")
    statistic = float(_coverage_ratio(count, n, tail))
    if not exact:
        return BacktestResult(statistic, float(stats.chi2.sf(statistic, 1)))
    _, pvalue = _less_extreme_counts(statistic, n, tail)
    return BacktestResult(statistic, pvalue)


def christoffersen(
    exceptions: Numbers, *, tail: float | None = None, exact: bool = False
) -> BacktestResult:
    """Test that exceptions are independent and have probability ``tail``.

    The alternative is a Markov chain. The statistic is the likelihood ratio for independence
    plus Kupiec's, and is compared with χ²(2).

    Args:
        exceptions: One boolean per observation, in order of time.
        tail: The probability of an exception. Without it only independence is tested, by χ²(1).
        exact: Take the p-value from the finite-sample law, for up to 10,000 observations. For
            independence alone it is conditional on the number of exceptions.

    Returns:
        The statistic and its p-value. A small p-value speaks against the forecast.

    Raises:
        ValueError: There are fewer than two observations, one is not a boolean, ``tail`` is not
            between 0 and 1, or they are too many for ``exact``.

    Examples:
        Five exceptions in 100 days are the right number for a tail of 5%, but not all in a row.

        >>> import rsmdp
        >>> days = [False] * 50 + [True] * 5 + [False] * 45
        >>> rsmdp.stats.kupiec(days, tail=0.05).pvalue
        1.0
        >>> rsmdp.stats.christoffersen(days, tail=0.05).pvalue < 0.001
        True
    """
    hits = _indicators(exceptions, least=2)
    n = len(hits)
    count = int(hits.sum())
    if exact and n > _LONGEST_EXACT:
        raise ValueError(
            f"exact=True takes at most {_LONGEST_EXACT:,} observations, found {n:,}; leave it out"
        )

    first, last = int(hits[0]), int(hits[-1])
    runs = first + int(np.sum(hits[1:] & ~hits[:-1]))
    statistic = float(_independence_ratio(n, count, runs, first, last))
    if tail is None:
        pvalue = _clustering_pvalue(statistic, n, count) if exact else stats.chi2.sf(statistic, 1)
        return BacktestResult(statistic, float(pvalue))

    tail = check_tail(tail, "()")
    statistic += float(_coverage_ratio(count, n, tail))
    if not exact:
        return BacktestResult(statistic, float(stats.chi2.sf(statistic, 2)))
    if statistic > _UNDERFLOWING_STATISTIC:
        return BacktestResult(statistic, 0.0)
    counts, pvalue = _less_extreme_counts(statistic, n, tail)
    for k, mass in zip(counts, stats.binom.pmf(counts, n, tail), strict=True):
        if mass > 0:
            pvalue += mass * _clustering_pvalue(statistic - _coverage_ratio(k, n, tail), n, k)
    return BacktestResult(statistic, min(float(pvalue), 1.0))


def _indicators(exceptions: Numbers, least: int = 1) -> Bools:
    hits = sample("exceptions", exceptions, least)
    expected = "True or False; exceptions(returns, risk) gives them"
    refuse_entries("exceptions", hits, (hits != 0) & (hits != 1), expected)
    return hits == 1


def _count(exceptions: Numbers, n: int | None, default: int | None) -> tuple[int, int]:
    """Return the numbers of exceptions and of observations."""
    if is_single(exceptions):
        if n is None and default is None:
            raise ValueError("a count of exceptions needs n=, the number of observations")
        n = check_count("n", default if n is None else n, 1, _MOST_OBSERVATIONS)
        return check_count("exceptions", exceptions, 0, n), n
    hits = _indicators(exceptions)
    if n is not None and check_count("n", n, 1) != len(hits):
        raise ValueError(f"exceptions has length {len(hits)}, expected n = {n}")
    return int(hits.sum()), len(hits)


def _coverage_ratio(count: int, n: int, tail: float) -> float:
    """Return Kupiec's likelihood ratio for ``count`` exceptions in ``n`` observations."""
    expected = n * tail
    hits = special.xlog1py(count, (count - expected) / expected)
    misses = special.xlog1py(n - count, (expected - count) / (n - expected))
    return 2 * max(hits + misses, 0.0)


def _less_extreme_counts(statistic: float, n: int, tail: float) -> tuple[range, float]:
    """Return the counts whose coverage ratio is below ``statistic``, and the others' mass."""

    def extreme(count: int) -> bool:
        return bool(_coverage_ratio(count, n, tail) >= statistic - _TIE)

    def moderate(count: int) -> bool:
        return not extreme(count)

    middle = int(n * tail)  # The ratio falls up to here and rises after.
    start = bisect_left(range(middle + 1), True, key=moderate)
    stop = bisect_left(range(n + 1), True, lo=middle + 1, key=extreme)
    mass = stats.binom.cdf(start - 1, n, tail) + stats.binom.sf(stop - 1, n, tail)
    return range(start, stop), min(float(mass), 1.0)


def _independence_ratio(
    n: int, count: int, runs: int | Ints, first: int | Ints, last: int | Ints
) -> Floats:
    """Return the G statistic of the table of transitions, which the runs of exceptions determine.

    ``first`` and ``last`` are 1 if the record starts, or ends, with an exception.
    """
    stay = count - runs
    enter = runs - first
    leave = runs - last
    table = np.array([[n - 1 - stay - enter - leave, enter], [leave, stay]], dtype=float)
    expected = table.sum(axis=1, keepdims=True) * table.sum(axis=0, keepdims=True) / (n - 1)
    return 2 * np.maximum(special.kl_div(table, expected).sum(axis=(0, 1)), 0.0)


def _clustering_pvalue(statistic: float, n: int, count: int) -> float:
    """Return the share of the orderings of ``count`` exceptions that reach ``statistic``."""
    if count in (0, n):
        return float(statistic <= _TIE)

    # List every number of runs, with and without an exception at either end.
    runs, first, last = np.indices((min(count, n - count + 1), 2, 2)).reshape(3, -1)
    runs = runs + 1
    gaps = runs + 1 - first - last
    possible = (gaps >= 1) & (gaps <= n - count)
    runs, first, last, gaps = runs[possible], first[possible], last[possible], gaps[possible]

    # m things split into r runs in C(m − 1, r − 1) = 1 / (m B(r, m − r + 1)) ways.
    log_ways = -special.betaln(runs, count - runs + 1) - special.betaln(gaps, n - count - gaps + 1)
    extreme = _independence_ratio(n, count, runs, first, last) >= statistic - _TIE
    return min(float(special.softmax(log_ways)[extreme].sum()), 1.0)
