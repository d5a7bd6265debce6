"""The betting game, a usual test of the expected shortfall of the whole return."""

from itertools import product

import numpy as np

from rsmdp import MDP
from rsmdp_envs._base import CatalogueEnv, assemble, axes, gauge
from rsmdp_envs._parameters import chance, check_size, remainder, whole


class BettingGame(CatalogueEnv):
    """Bet on good odds for ten rounds, to end with as much money as possible.

    ## Description
    A bet is won, wins the jackpot, or is lost. Money is capped. The cost of a game is the cap less
    the final money. For the mean it is best to bet boldly; for the worst 2% of games, never to bet.

    The game is that of Rigter, Duckworth, Lacerda and Hawes, *Planning for risk-aversion and
    expected value in MDPs* (ICAPS 2022). Its numbers have not been checked against the paper.

    ## Action Space
    The bet, from 0 to ``max_bet``. A bet above the money held is unavailable.

    ## Observation Space
    ``round * (cap + 1) + money``, labelled ``(round, money)``, where round counts those played.

    ## Rewards
    The change in money. The last round also charges ``cap`` − ``start``, so that the return is
    minus the cost of the game. Results print as costs.

    ## Starting State
    Round 0, with the money ``start``.

    ## Episode End
    It terminates after ``rounds`` bets. There is no time limit.

    ## Arguments
    - ``rounds``: the number of bets.
    - ``start``: the first money.
    - ``cap``: the most money that can be held.
    - ``max_bet``: the largest bet.
    - ``win``: the probability of gaining the bet.
    - ``jackpot``: the probability of gaining a multiple of it.
    - ``multiple``: that multiple.
    """

    @staticmethod
    def build(
        *,
        rounds: int = 10,
        start: int = 5,
        cap: int = 100,
        max_bet: int = 5,
        win: float = 0.7,
        jackpot: float = 0.05,
        multiple: int = 10,
    ) -> MDP:
        rounds = whole("rounds", rounds)
        start = whole("start", start, 0)
        cap = whole("cap", cap, max(start, 1))
        max_bet = min(whole("max_bet", max_bet), cap)
        win = chance("win", win)
        jackpot = chance("jackpot", jackpot)
        lose = remainder("win + jackpot", win + jackpot)
        multiple = min(whole("multiple", multiple), cap)
        n_states = (rounds + 1) * (cap + 1)
        check_size(n_states, 3 * (max_bet + 1), rounds=rounds, cap=cap, max_bet=max_bet)

        state, bet, event = axes(n_states, max_bet + 1, 3)
        played, money = np.divmod(state, cap + 1)
        after = np.minimum(money + bet * np.array([1, multiple, -1]), cap)
        is_last = played == rounds - 1
        return assemble(
            (played + 1) * (cap + 1) + after,
            np.where(bet > 0, np.array([win, jackpot, lose]), event == 0),
            money - after + np.where(is_last, cap - start, 0),
            is_last,
            available=(bet <= money) & (played < rounds),
            minimize=True,
            initial=np.arange(n_states) == start,
            state_labels=list(product(range(rounds + 1), range(cap + 1))),
            state_variables=("round", "money"),
            action_labels=range(max_bet + 1),
            action_variables=("bet",),
        )

    def text(self, state: int) -> str:
        cap = int(self.parameters["cap"])
        played, money = divmod(state, cap + 1)
        return f"round {played} of {int(self.parameters['rounds'])}, {gauge('money', money, cap)}"


vector = BettingGame.vector
