"""The gambler's ruin, with a choice of stake."""

import numpy as np

from rsmdp import MDP
from rsmdp_envs._base import CatalogueEnv, assemble, axes, gauge
from rsmdp_envs._parameters import chance, check_size, flag, whole


class GamblersRuin(CatalogueEnv):
    """Stake money at even odds until reaching a goal, going broke or walking away.

    ## Description
    Each bet wins or loses the stake. With the odds in favour, a gambler who cares for the total
    plays timidly to the end, unless the entropic aversion exceeds ln(win / (1 − win)): then
    walking away is best.

    ## Action Space
    0 walks away, and k stakes k. A stake above the wealth, or above what the goal needs, is
    unavailable.

    ## Observation Space
    The wealth, from 0 to ``goal``.

    ## Rewards
    The change in wealth, so the total is the profit.

    ## Starting State
    The wealth ``start``.

    ## Episode End
    It terminates at wealth 0, at the goal, or on walking away. There is no time limit.

    ## Arguments
    - ``goal``: the wealth at which play ends.
    - ``start``: the first wealth; by default half the goal, rounded down.
    - ``win``: the probability of winning a bet.
    - ``max_stake``: the largest stake.
    - ``can_stop``: whether the gambler may walk away.
    """

    @staticmethod
    def build(
        *,
        goal: int = 10,
        start: int | None = None,
        win: float = 0.6,
        max_stake: int = 5,
        can_stop: bool = True,
    ) -> MDP:
        goal, win = whole("goal", goal, 2), chance("win", win)
        start = whole("start", goal // 2 if start is None else start, 1, goal - 1)
        max_stake = min(whole("max_stake", max_stake), goal // 2)
        can_stop = flag("can_stop", can_stop)
        check_size(goal + 1, 2 * (max_stake + 1), goal=goal, max_stake=max_stake)

        wealth, stake, wins = axes(goal + 1, max_stake + 1, 2)
        most, change = np.minimum(wealth, goal - wealth), stake * (2 * wins - 1)
        after = wealth + change
        return assemble(
            after,
            np.where(stake > 0, np.where(wins, win, 1 - win), wins),
            change,
            (stake == 0) | (after == 0) | (after == goal),
            available=np.where(stake > 0, stake <= most, can_stop | (most == 0)),
            initial=np.arange(goal + 1) == start,
            action_labels=["stop", *(f"stake {k}" for k in range(1, max_stake + 1))],
        )

    def text(self, state: int) -> str:
        return gauge("wealth", state, self.mdp.n_states - 1)


vector = GamblersRuin.vector
