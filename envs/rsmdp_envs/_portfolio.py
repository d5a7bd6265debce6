"""A portfolio of cash and one risky asset in a market that switches regime."""

from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np

from rsmdp import MDP
from rsmdp_envs._base import CatalogueEnv, assemble, axes, gauge
from rsmdp_envs._parameters import chance, check_size, number, several, whole


class Portfolio(CatalogueEnv):
    """Split wealth between cash and a risky asset, with market regimes and transaction costs.

    ## Description
    The investor sees the regime and trades. The asset's log return is then the regime's drift
    plus or minus its volatility, with equal probability, and the regime may switch. Only changes
    of the weight cost anything: keeping it as prices move is free. Aversion 0 maximises growth
    (Kelly), and entropic aversion a is power utility with relative risk aversion 1 + a.

    ## Action Space
    0 holds. 2k − 1 buys and 2k sells k levels of the asset, for k up to ``max_trade``. Trades
    past a weight of 0 or 1 are unavailable.

    ## Observation Space
    ``regime * levels + level``, labelled ``(regime, weight)``; weight is level / (``levels`` − 1).

    ## Rewards
    The log return of wealth over the step, after the cost of the trade.

    ## Starting State
    Regime 0, all in cash.

    ## Episode End
    It never terminates. The time limit is 200 steps.

    ## Arguments
    - ``levels``: the number of evenly spaced weights from 0 to 1.
    - ``max_trade``: the most levels traded in a step.
    - ``drift``: the mean log return of the asset in each regime.
    - ``volatility``: its standard deviation in each regime.
    - ``switch``: the probability of leaving each regime, for any other alike.
    - ``interest``: the log return of cash.
    - ``transaction_cost``: the fraction of the amount traded that is lost.
    """

    @staticmethod
    def build(
        *,
        levels: int = 11,
        max_trade: int = 2,
        drift: Sequence[float] = (0.012, -0.012),
        volatility: Sequence[float] = (0.12, 0.2),
        switch: Sequence[float] = (0.05, 0.2),
        interest: float = 0.005,
        transaction_cost: float = 0.002,
    ) -> MDP:
        levels = whole("levels", levels, 2)
        max_trade = min(whole("max_trade", max_trade, 1, 10**5), levels - 1)
        mean = several("drift", drift, partial(number, low=-10, high=10))
        regimes = len(mean)
        like = ("drift", regimes)
        spread = several("volatility", volatility, partial(number, low=0, high=10), like)
        leave = several("switch", switch, chance, like) * (regimes > 1)
        interest = number("interest", interest, -10, 10)
        cost = number("transaction_cost", transaction_cost, 0, 0.99)
        n_actions = 2 * max_trade + 1
        sizes = {"levels": levels, "max_trade": max_trade}
        check_size(regimes * levels, n_actions * 2 * regimes, **sizes)

        state, action, event = axes(regimes * levels, n_actions, 2 * regimes)
        (regime, level), (after, up) = np.divmod(state, levels), np.divmod(event, 2)
        trade = np.where(action % 2, (action + 1) // 2, -(action // 2))
        held = np.clip(level + trade, 0, levels - 1)
        weight = held / (levels - 1)
        asset = np.expm1(mean[regime] + spread[regime] * (2 * up - 1))
        growth = np.log1p(weight * asset + (1 - weight) * np.expm1(interest))
        moves = np.where(after == regime, 1 - leave[regime], leave[regime] / max(regimes - 1, 1))
        trades = product(range(1, max_trade + 1), ("buy", "sell"))
        weights = np.round(np.linspace(0, 1, levels), 8).tolist()
        return assemble(
            after * levels + held,
            moves / 2,
            growth + np.log1p(-cost * np.abs(trade) / (levels - 1)),
            available=held == level + trade,
            initial=np.arange(regimes * levels) == 0,
            state_labels=list(product(range(regimes), weights)),
            state_variables=("regime", "weight"),
            action_labels=["hold", *(f"{side} {k / (levels - 1):.6g}" for k, side in trades)],
        )

    def text(self, state: int) -> str:
        levels = int(self.parameters["levels"])
        regime, level = divmod(state, levels)
        return f"regime {regime}, {gauge('risky', level, levels - 1)}"


vector = Portfolio.vector
