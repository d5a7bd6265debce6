"""Estimators of value-at-risk and expected shortfall, as capital: positive for a loss.

The formulas are those of Pitera, Risk and performance measurement, section 5, with x₍₁₎ the worst
of n returns. The risk-unbiased estimators make the risk of "next return + estimate" exactly zero
for independent normal returns.
"""

import functools
import math

import numpy as np
from scipy import optimize, special, stats

from rsmdp._core import Floats, check_count, check_number
from rsmdp.measures import ExpectedShortfall, Numbers, ValueAtRisk, edge_slack
from rsmdp.stats._effective_size import warn_if_few
from rsmdp.stats._input import Returns, observation_weights, one_of, sample, unit_of

_NORMAL = ("normal", "unbiased")
# The rows of Pitera's Table 1.
_TABLE = ("average", "empirical", "interpolated", "pareto", "conservative", "conservative_pareto")
_MOST_WEIGHTS = 10**9

# The integral behind the unbiased shortfall.
_LEAST_UNBIASED_TAIL = 1e-12
_NEGLIGIBLE_MASS = 1e-17  # Left out at either end of the law of the sample variance.
_QUADRATURE_POINTS = 2001


def value_at_risk(
    returns: Returns, *, tail: float, method: str = "empirical", weights: Numbers | None = None
) -> float:
    """Estimate the value-at-risk: the capital that falls short with probability ``tail``.

    Args:
        returns: The sample.
        tail: The mass of the bad tail. Below, k = ⌊n·tail⌋.
        method: "empirical" is −x₍ₖ₊₁₎; "conservative" is −x₍ₖ₎; "interpolated" moves from the
            second to the first by the fraction n·tail − k. "normal" plugs in the mean and the
            standard deviation, and "unbiased" is its risk-unbiased form.
        weights: How much each return counts, for "empirical" and "normal".

    Returns:
        The capital, which is positive for a loss and the negative of the measure's value.

    Raises:
        ValueError: The returns are not finite or are too few for the method, ``tail`` is out of
            range, the method is unknown, or ``weights`` does not go with it.

    Warns:
        FewSamplesWarning: If the estimate rests on fewer than ten returns.

    Examples:
        Of the returns −50 to 49, a fifth lie below −30.

        >>> import rsmdp
        >>> rsmdp.stats.value_at_risk(range(-50, 50), tail=0.2)
        30.0
        >>> rsmdp.stats.value_at_risk(range(-50, 50), tail=0.2, method="conservative")
        31.0
    """
    one_of("method", method, ("empirical", "conservative", "interpolated", *_NORMAL))
    measure = ValueAtRisk(tail=tail)
    x, p = _observations(returns, weights, method)
    n = len(x)
    tail = measure.tail

    if method == "normal":
        return _normal_risk(x, p, -special.ndtri(tail))
    if method == "unbiased":
        return _normal_risk(x, p, -stats.t.ppf(tail, n - 1) * math.sqrt((n + 1) / (n - 1)))
    if method == "empirical":
        risk = measure.risk(x, p)
    else:
        k, fraction = _position(n, tail, method)
        low, high = np.sort(x)[[k - 1, min(k, n - 1)]]
        quantile = low if method == "conservative" else low + fraction * (high - low)
        risk = 0.0 - quantile
    warn_if_few(measure, x, p)
    return float(risk)


def expected_shortfall(
    returns: Returns,
    *,
    tail: float,
    method: str | int = "empirical",
    weights: Numbers | None = None,
    shape: float | None = None,
) -> float:
    """Estimate the expected shortfall: the mean loss in the worst ``tail`` of the cases.

    Args:
        returns: The sample.
        tail: The mass of the bad tail.
        method: A row of Pitera's Table 1, by number or name: 1 "average", 2 "empirical",
            3 "interpolated", 4 "pareto", 5 "conservative", 6 "conservative_pareto". Or "normal",
            or its risk-unbiased form "unbiased". Rows 4 to 6 have weights that sum to more than
            1, so they suit profits and losses around zero and are not cash-additive.
        weights: How much each return counts, for "empirical" and "normal".
        shape: The heaviness ξ of the Pareto tail, from 0 to below 1, for rows 4 and 6.

    Returns:
        The capital, which is positive for a loss and the negative of the measure's value.

    Raises:
        ValueError: The returns are not finite or are too few for the method, ``tail`` is out of
            range, the method is unknown, or ``weights`` or ``shape`` does not go with it.

    Warns:
        FewSamplesWarning: If the estimate rests on fewer than ten returns.

    Examples:
        Of the returns −50 to 49, the worst fifth runs from −50 to −31.

        >>> import rsmdp
        >>> round(rsmdp.stats.expected_shortfall(range(-50, 50), tail=0.2), 6)
        40.5
    """
    if isinstance(method, int | float | np.number):
        method = _TABLE[check_count("method", method, 1, 6) - 1]
    method = one_of("method", method, (*_TABLE, *_NORMAL))
    shape = _check_shape(shape, method)
    measure = ExpectedShortfall(tail=tail)
    x, p = _observations(returns, weights, method)
    n = len(x)
    tail = measure.tail

    if method == "normal":
        return _normal_risk(x, p, _normal_shortfall(tail))
    if method == "unbiased":
        return _normal_risk(x, p, _unbiased_factor(n, tail) * math.sqrt(n / (n - 1)))
    if method == "empirical":
        risk = measure.risk(x, p)
    else:
        risk = 0.0 - float(_order_weights(n, tail, method, shape) @ np.sort(x))
    warn_if_few(measure, x, p)
    return float(risk)


def exponential_weights(n: int, *, decay: float) -> Floats:
    """Return weights with sum 1 for ``n`` observations, oldest first: decayⁿ⁻ⁱ for the i-th.

    Returns:
        The weights, to pass as ``weights=`` so that recent returns count more.

    Raises:
        ValueError: ``n`` is not a positive whole number, or ``decay`` is not above 0 and at most 1.

    Examples:
        >>> import rsmdp
        >>> (7 * rsmdp.stats.exponential_weights(3, decay=0.5)).round(6).tolist()
        [1.0, 2.0, 4.0]
    """
    ages = np.arange(check_count("n", n, 1, _MOST_WEIGHTS) - 1, -1, -1)
    weights = check_number("decay", decay, 0, 1, "(]") ** ages
    return weights / weights.sum()


def _check_shape(shape: float | None, method: str) -> float:
    """Return the heaviness of the tail, which is 0 for a method without a Pareto tail."""
    is_pareto = method.endswith("pareto")
    if shape is None:
        if is_pareto:
            raise ValueError(f"method={method!r} needs shape=, such as 1/3")
        return 0.0
    if not is_pareto:
        raise ValueError(
            f"method={method!r} has no shape; shape= goes only with 'pareto' and "
            "'conservative_pareto'"
        )
    return check_number("shape", shape, 0, 1, "[)")


def _normal_shortfall(tail: float) -> float:
    """Return the expected shortfall of the standard normal, as capital."""
    return float(stats.norm.pdf(special.ndtri(tail)) / tail)


def _observations(returns: Returns, weights: Numbers | None, method: str) -> tuple[Floats, Floats]:
    """Return the returns that have positive weight, and their probabilities."""
    if weights is not None and method not in ("empirical", "normal"):
        raise ValueError(f"method={method!r} takes no weights; 'empirical' and 'normal' do")
    x = sample("returns", returns, least=2 if method in _NORMAL else 1)
    w = observation_weights(weights, returns, len(x))
    return x[w > 0], w[w > 0] / w.sum()


def _position(count: int, tail: float, needed_by: str | None = None) -> tuple[int, float]:
    """Split ``count * tail`` into its whole part and its fraction, as exact arithmetic would."""
    k = math.floor(count * (tail + edge_slack(tail)))
    if k == 0 and needed_by:
        raise ValueError(
            f"method={needed_by!r} needs a whole observation within the tail, which at "
            f"tail={tail:g} takes about {1 / tail:,.0f} returns; use more, or method='empirical'"
        )
    return k, max(count * tail - k, 0.0)


def _order_weights(n: int, tail: float, method: str, shape: float) -> Floats:
    """Return the weight of each order statistic in a row of the table."""
    weights = np.zeros(n + 2)
    if method == "average":
        k, _ = _position(n, tail, method)
        weights[:k] = 1 / k
    elif method.startswith("conservative"):
        m, _ = _position(n + 1, tail, method)
        m = min(m, n)
        weights[:m] = 1 / m
        weights[0] += (1 / (1 - shape) - 0.5) / m
    else:
        # Integrate the quantile function through the points (i / (n + 1), x₍ᵢ₎). Below the first
        # point it is x₍₁₎ times a power −shape of the level, and above the last it is flat.
        m, r = _position(n + 1, tail)
        weights[0] = min(m + r, 1) ** (1 - shape) / (1 - shape)
        if m:
            weights[: m - 1] += 0.5
            weights[1:m] += 0.5
            weights[m - 1 : m + 1] += r - r**2 / 2, r**2 / 2
        weights[n - 1] += weights[n:].sum()
        weights /= m + r
    return weights[:n]


def _normal_risk(x: Floats, p: Floats, factor: float) -> float:
    """Return ``factor`` standard deviations (with divisor n) less the mean."""
    unit = unit_of(x)
    gaps = x / unit - x[0] / unit  # Exactly zero for a constant sample.
    mean = p @ gaps
    return float((factor * math.sqrt(p @ (gaps - mean) ** 2) - mean) * unit - x[0])


@functools.lru_cache(maxsize=256)
def _unbiased_factor(n: int, tail: float) -> float:
    """Return the c for which next return − sample mean + c·s has an expected shortfall of zero.

    In units of its first part's deviation that sum is Z + b·s, with Z standard normal and
    (n − 1)s² chi-squared. The law of s is integrated by the trapezoidal rule in ln s.
    """
    if tail == 1:
        return 0.0
    if tail < _LEAST_UNBIASED_TAIL:
        raise ValueError(
            f"method='unbiased' needs a tail of at least {_LEAST_UNBIASED_TAIL:g}, found {tail!r}"
        )
    ends = np.array(
        [stats.chi2.ppf(_NEGLIGIBLE_MASS * tail, n - 1), stats.chi2.isf(_NEGLIGIBLE_MASS, n - 1)]
    )
    least, most = np.log(ends / (n - 1))
    log_variance = np.linspace(least, most, _QUADRATURE_POINTS)
    p = special.softmax((n - 1) / 2 * (log_variance - np.expm1(log_variance)))
    s = np.exp(log_variance / 2)

    def value(b: float) -> float:
        """Return the mean of the worst ``tail`` of Z + b·s."""

        def excess_mass(point: float) -> float:
            return p @ special.ndtr(point - b * s) - tail

        low = special.ndtri(tail) - 1
        quantile = optimize.brentq(excess_mass, low, low + 2 + b * s[-1])
        z = quantile - b * s
        shortfalls = z * special.ndtr(z) + np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
        return quantile - p @ shortfalls / tail

    high = _normal_shortfall(tail)
    while value(high) < 0:
        high *= 2
    return optimize.brentq(value, 0, high, xtol=1e-14) * math.sqrt((n + 1) / n)
