"""Historical simulation: past moves of prices, applied to today's (Pitera, §5.3.2)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import Floats, check_count, finite_array

#: The price of a position, from a float for one risk factor or from an array for several.
Pricing = Callable[[Any], float]


def pnl_scenarios(
    prices: ArrayLike,
    position: ArrayLike | Pricing = 1.0,
    *,
    relative: ArrayLike = True,
    current: ArrayLike | None = None,
    horizon: int = 1,
    overlapping: bool = True,
) -> Floats:
    """Return the profit or loss that each past move would bring today, the oldest first.

    Args:
        prices: The history, oldest first: (T,) for one risk factor, or (T, K).
        position: The amount held of each factor, or its sensitivity to it. Or a function that
            prices the position, given one value of the factors.
        relative: Whether a move is a ratio, or else a difference; or one flag for each factor.
        current: Today's values; by default, the last ones.
        horizon: The number of periods that a move spans.
        overlapping: Start a move in every period. Such scenarios are more, but not independent.

    Returns:
        One profit for each move, as a sample for any estimator or measure.

    Raises:
        ValueError: The history is no longer than the horizon, a relative move meets a price that is
            not positive, or an argument does not have one entry for each factor.

    Examples:
        The price rose by 10% and then fell by 10%. Two units are worth 198 today.

        >>> import rsmdp
        >>> rsmdp.stats.pnl_scenarios([100, 110, 99], 2).round(6).tolist()
        [19.8, -19.8]
    """
    history = finite_array("prices", prices)
    horizon = check_count("horizon", horizon, 1)
    if history.ndim not in (1, 2) or len(history) <= horizon:
        raise ValueError(
            f"prices has shape {history.shape}; expected (T,) or (T, K) with T above the horizon, "
            f"{horizon}"
        )

    factors = history.shape[1:]
    today = history[-1] if current is None else _per_factor("current", current, factors)
    is_ratio = _per_factor("relative", np.asarray(relative, bool), factors) != 0
    not_positive = (history <= 0).any(axis=0) | (today <= 0)
    if (is_ratio & not_positive).any():
        raise ValueError("relative moves need prices above 0; pass relative=False for differences")

    # The moves are counted back from the last price, so that the newest one is always there.
    stride = 1 if overlapping else horizon
    ends = np.arange(len(history) - 1, horizon - 1, -stride)[::-1]
    before = history[ends - horizon]
    scale = np.divide(today, before, out=np.ones(before.shape), where=is_ratio)
    moves = (history[ends] - before) * scale

    if callable(position):
        return _repriced(position, today, moves)
    profits = moves * _per_factor("position", position, factors)
    return profits.reshape(len(ends), -1).sum(axis=1)


def _per_factor(name: str, given: ArrayLike, shape: tuple[int, ...]) -> Floats:
    array = finite_array(name, given)
    if array.shape not in ((), shape):
        raise ValueError(
            f"{name} has shape {array.shape}; expected one entry for each factor, or one for all"
        )
    return np.broadcast_to(array, shape)


def _repriced(price: Pricing, today: Floats, moves: Floats) -> Floats:
    """Return how each move changes the price of the position."""
    prices = [price(factors) for factors in (today, *(today + moves))]
    worth = finite_array("the position's price", prices)
    if worth.ndim != 1:
        raise ValueError("position must return one number, the price of the whole position")
    return worth[1:] - worth[0]
