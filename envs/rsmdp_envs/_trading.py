"""Trading an asset whose price reverts to its mean."""

import math
from itertools import product

import numpy as np

from rsmdp import MDP
from rsmdp_envs._base import CatalogueEnv, assemble, axes
from rsmdp_envs._parameters import check_size, number, refuse, whole

_MOST_PRICES = 501


class Trading(CatalogueEnv):
    """Buy low and sell high for ten periods, while the price reverts to its mean.

    ## Description
    The price is an Ornstein–Uhlenbeck process. In each period the trader sees it and trades, and
    then it moves. What is held at the end is sold at a penalty.

    The task is as in Moghimi and Ku (2025), and ours is a discretisation of it. Trades are whole
    lots, and the price moves on a grid by Rouwenhorst's chain, whose steps have exactly the mean
    and the variance of the process's.

    ## Action Space
    0 holds. 2k − 1 buys and 2k sells k lots, for k up to ``max_trade``. Trades that would take the
    holding past ``max_holding`` are unavailable.

    ## Observation Space
    Each combination of ``(period, price, holding)``, the last changing fastest.

    ## Rewards
    Buying u units pays −price · u − ``trade_cost`` · u². The last period also pays
    price · q − ``end_penalty`` · q² for the holding q, at the price after it.

    ## Starting State
    Period 0, at the mean price, holding nothing.

    ## Episode End
    It terminates after ``periods`` trades. There is no time limit.

    ## Arguments
    - ``periods``: the number of trades.
    - ``period_length``: the time between two of them.
    - ``reversion``: the rate at which the price reverts.
    - ``mean_price``: the price to which it reverts.
    - ``volatility``: its volatility.
    - ``prices``: the number of prices on the grid, which is odd.
    - ``lot``: the units in one lot.
    - ``max_trade``: the most lots traded in a period.
    - ``max_holding``: the most lots held, long or short.
    - ``trade_cost``: the cost of a trade, for each squared unit.
    - ``end_penalty``: the cost of the last holding, for each squared unit.
    """

    @staticmethod
    def build(
        *,
        periods: int = 10,
        period_length: float = 0.1,
        reversion: float = 2.0,
        mean_price: float = 1.0,
        volatility: float = 1.0,
        prices: int = 17,
        lot: float = 1.0,
        max_trade: int = 2,
        max_holding: int = 5,
        trade_cost: float = 0.005,
        end_penalty: float = 0.5,
    ) -> MDP:
        periods = whole("periods", periods)
        period_length = number("period_length", period_length, 1e-6, 1e6)
        reversion = number("reversion", reversion, 1e-6, 1e6)
        mean_price = number("mean_price", mean_price, -1e4, 1e4)
        volatility = number("volatility", volatility, 1e-4, 1e4)
        prices = whole("prices", prices, 3, _MOST_PRICES)
        if prices % 2 == 0:
            refuse("prices", prices, "an odd number, so that the mean price is one of them")
        lot = number("lot", lot, 1e-6, 1e6)
        max_holding = whole("max_holding", max_holding)
        max_trade = min(whole("max_trade", max_trade), 2 * max_holding)
        trade_cost = number("trade_cost", trade_cost, 0, 1e50)
        end_penalty = number("end_penalty", end_penalty, 0, 1e50)
        shape = (periods + 1, prices, 2 * max_holding + 1)
        sizes = {"periods": periods, "prices": prices, "max_holding": max_holding}
        check_size(math.prod(shape), (2 * max_trade + 1) * prices, **sizes, max_trade=max_trade)

        reach = volatility * math.sqrt((prices - 1) / (2 * reversion))
        price = mean_price + reach * np.linspace(-1, 1, prices)
        moves = _rouwenhorst(prices, math.exp(-reversion * period_length))
        holding = lot * np.arange(-max_holding, max_holding + 1)

        state, action, next_level = axes(math.prod(shape), 2 * max_trade + 1, prices)
        period, level, position = np.unravel_index(state, shape)
        trade = np.where(action % 2, (action + 1) // 2, -(action // 2))
        next_position = np.clip(position + trade, 0, 2 * max_holding)
        bought = lot * trade
        held = holding[next_position]
        is_last = period == periods - 1
        sale = np.where(is_last, price[next_level] * held - end_penalty * held**2, 0)

        start = np.ravel_multi_index((0, prices // 2, max_holding), shape)
        variables = range(periods + 1), price.round(10).tolist(), holding.round(10).tolist()
        trades = product(range(1, max_trade + 1), ("buy", "sell"))
        return assemble(
            ((period + 1) * prices + next_level) * len(holding) + next_position,
            moves[level, next_level],
            sale - price[level] * bought - trade_cost * bought**2,
            is_last,
            available=(next_position == position + trade) & (period < periods),
            initial=np.arange(math.prod(shape)) == start,
            state_labels=list(product(*variables)),
            state_variables=("period", "price", "holding"),
            action_labels=["hold", *(f"{side} {lots * lot:.9g}" for lots, side in trades)],
        )

    def text(self, state: int) -> str:
        label = self.mdp.state_labels[state]
        assert isinstance(label, tuple)
        period, price, holding = label
        return f"period {period}, price {price:.12g}, holding {holding:.12g}"


def _rouwenhorst(size: int, correlation: float) -> np.ndarray:
    """Return the chain that counts heads among ``size`` − 1 coins, each of which may turn over."""
    stays = (1 + correlation) / 2
    # The distribution of the number that stay, among 0, 1, 2... coins.
    staying = [np.ones(1)]
    for _ in range(size - 1):
        staying.append(np.convolve(staying[-1], [1 - stays, stays]))
    return np.array(
        [np.convolve(staying[heads], staying[size - 1 - heads][::-1]) for heads in range(size)]
    )


vector = Trading.vector
