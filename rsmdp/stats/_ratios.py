"""Ratios of reward to risk, from 0 to infinity (Pitera, Risk and performance measurement, 4.1).

Each is the mean over a measure of risk. It is 0 unless the mean is positive, and then infinite if
the risk is not. Moments are those of the given distribution, so a sample's divisor is n.

A type checker cannot count axes. It takes ``returns`` for several series if ``axis`` is given.
"""

import math
from collections.abc import Callable
from typing import overload

import numpy as np

from rsmdp._core import Floats, finite_array
from rsmdp.measures import Expectation, MeasureLike, Numbers, as_measure, unwrapped
from rsmdp.stats._input import Returns, number_or_array, sample, scenario_probabilities, unit_of


@overload
def sharpe(
    returns: Returns, probabilities: Numbers | None = None, *, axis: None = None
) -> float: ...
@overload
def sharpe(returns: Returns, probabilities: Numbers | None = None, *, axis: int) -> Floats: ...
def sharpe(
    returns: Returns, probabilities: Numbers | None = None, *, axis: int | None = None
) -> float | Floats:
    """Return the Sharpe ratio, mean over standard deviation; 0 unless the mean is positive.

    Args:
        returns: Returns in excess of the benchmark.
        probabilities: One per return; equal by default.
        axis: For several series at once, the axis along which each runs; 0 for a data frame.

    Returns:
        A ratio from 0 to infinity; with ``axis``, an array of them.

    Raises:
        ValueError: The returns are empty or not finite, are several series with no ``axis``, or the
            probabilities do not fit them.

    Examples:
        The mean is 1, and the standard deviation 2.

        >>> import rsmdp
        >>> rsmdp.stats.sharpe([-1, 3])
        0.5
    """
    return _ratio(returns, probabilities, axis, _standard_deviation)


@overload
def sortino(
    returns: Returns, probabilities: Numbers | None = None, *, axis: None = None
) -> float: ...
@overload
def sortino(returns: Returns, probabilities: Numbers | None = None, *, axis: int) -> Floats: ...
def sortino(
    returns: Returns, probabilities: Numbers | None = None, *, axis: int | None = None
) -> float | Floats:
    """Return the Sortino ratio, E[X] / √E[(X⁻)²]; 0 unless the mean is positive.

    The arguments are those of `sharpe`.

    Returns:
        A ratio from 0 to infinity; with ``axis``, an array of them.

    Raises:
        ValueError: The returns are empty or not finite, are several series with no ``axis``, or the
            probabilities do not fit them.

    Examples:
        Only losses count as risk, so a windfall does not add to it.

        >>> import rsmdp
        >>> rsmdp.stats.sortino([-2, 2, 2, 2]), rsmdp.stats.sortino([-2, 2, 2, 10])
        (1.0, 3.0)
    """
    return _ratio(returns, probabilities, axis, _downside_deviation)


@overload
def gain_loss(
    returns: Returns, probabilities: Numbers | None = None, *, axis: None = None
) -> float: ...
@overload
def gain_loss(returns: Returns, probabilities: Numbers | None = None, *, axis: int) -> Floats: ...
def gain_loss(
    returns: Returns, probabilities: Numbers | None = None, *, axis: int | None = None
) -> float | Floats:
    """Return the gain–loss ratio, E[X] / E[X⁻]; 0 unless the mean is positive.

    Add 1 for E[X⁺] / E[X⁻], the omega ratio. The arguments are those of `sharpe`.

    Returns:
        A ratio from 0 to infinity; with ``axis``, an array of them.

    Raises:
        ValueError: The returns are empty or not finite, are several series with no ``axis``, or the
            probabilities do not fit them.

    Examples:
        The mean is 1, and the mean loss 1/2.

        >>> import rsmdp
        >>> rsmdp.stats.gain_loss([-1, 3])
        2.0
    """
    return _ratio(returns, probabilities, axis, _mean_loss)


@overload
def raroc(
    returns: Returns,
    measure: MeasureLike,
    probabilities: Numbers | None = None,
    *,
    axis: None = None,
) -> float: ...
@overload
def raroc(
    returns: Returns, measure: MeasureLike, probabilities: Numbers | None = None, *, axis: int
) -> Floats: ...
def raroc(
    returns: Returns,
    measure: MeasureLike,
    probabilities: Numbers | None = None,
    *,
    axis: int | None = None,
) -> float | Floats:
    """Return the risk-adjusted return on capital, the mean over ``measure.risk``.

    It is 0 unless the mean is positive, and then infinite if no capital is needed. The other
    arguments are those of `sharpe`.

    Returns:
        A ratio from 0 to infinity; with ``axis``, an array of them.

    Raises:
        ValueError: The measure is unknown; or the returns are empty or not finite, are several
            series with no ``axis``, or the probabilities do not fit them.

    Examples:
        The mean is 1, and the worse half needs the capital 4.

        >>> import rsmdp
        >>> rsmdp.stats.raroc([-4, 6], "es:0.5")
        0.25
    """
    return _ratio(returns, probabilities, axis, as_measure(measure).risk)


def _standard_deviation(x: Floats, p: Floats) -> float:
    return _root_mean_square(x - Expectation().value(x, p), p)


def _downside_deviation(x: Floats, p: Floats) -> float:
    return _root_mean_square(np.minimum(x, 0.0), p)


def _mean_loss(x: Floats, p: Floats) -> float:
    return float(p @ np.maximum(-x, 0.0))


def _root_mean_square(x: Floats, p: Floats) -> float:
    x = np.where(p > 0, x, 0.0)
    unit = unit_of(x)
    return math.sqrt(p @ (x / unit) ** 2) * unit


def _ratio(
    returns: Returns,
    probabilities: Numbers | None,
    axis: int | None,
    risk: Callable[[Floats, Floats], float],
) -> float | Floats:
    """Return the mean over ``risk``, for each series of ``returns``."""
    table = finite_array("returns", unwrapped(returns))
    if axis is None or table.ndim == 0:
        if table.ndim > 1 and table.shape[1:] != (1,):
            raise ValueError(
                f"returns has shape {table.shape}, expected one series; for one in each column, "
                "pass axis=0"
            )
        table = sample("returns", table)
        axis = 0
    table = np.moveaxis(table, axis, -1)
    if table.size == 0:
        raise ValueError("returns is empty, expected a length of at least 1")
    p = scenario_probabilities(probabilities, "returns", returns, table.shape[-1])

    ratios = np.zeros(table.shape[:-1])
    for index in np.ndindex(ratios.shape):
        mean = Expectation().value(table[index], p)
        if mean > 0:
            capital = float(risk(table[index], p))
            ratios[index] = mean / capital if capital > 0 else math.inf
    return number_or_array(ratios)
