"""Q-learning for the discounted, the long-run average and the long-run entropic criteria.

Each step moves Q(s, a) towards a target, with weight α, the learning rate:

    discounted   target = r + discount·max Q(s′)      Q ← (1 − α)·Q + α·target
    relative     target = r + max Q(s′) − mean Q      the same
    entropic     the same as relative                 Q ← Ent[Q with 1 − α, target with α]

The mean is over the pairs tried so far and tends to the gain. The entropic step averages
exp(−aversion·Q), as in Borkar's multiplicative Q-learning, but works on Q itself. Its result
lies between Q and the target, so nothing overflows.
"""

import math
from collections.abc import Callable

from rsmdp._core import check_discount, check_number
from rsmdp.learning._agent import StateRecord, TabularAgent
from rsmdp.learning._spaces import Env
from rsmdp.model import MDP


class DiscountedQLearning(TabularAgent):
    """Q-learning for the expected discounted reward. Nothing follows a termination.

    Args:
        env: An environment with `Discrete` actions and finitely many observations, or a model.
        discount: The discount factor, from 0 to 1; 1 suits only episodes that terminate.
        exploration: The probability of a random action, once each has been tried in the state.
        learning_rate: A constant, or a function of the number n of visits to the state and
            action. By default, n to the power −0.7.
        seed: Seeds the exploration and the environment's first reset.

    Raises:
        ValueError: The actions are not `Discrete`, the observations are not finite in number, or a
            setting is out of range.

    Examples:
        Action 0 pays 1 for sure, and action 1 pays 0 or 10.

        >>> import rsmdp
        >>> bet = rsmdp.MDP.from_outcomes(
        ...     state=0, action=[0, 1, 1], next_state=0,
        ...     probability=[1, 0.5, 0.5], reward=[1, 0, 10],
        ... )
        >>> rsmdp.learning.DiscountedQLearning(bet, discount=0.5, seed=0).learn(500).policy.tolist()
        [1]
    """

    def __init__(
        self,
        env: Env | MDP,
        *,
        discount: float,
        exploration: float = 0.3,
        learning_rate: float | Callable[[int], float] | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(env, exploration=exploration, learning_rate=learning_rate, seed=seed)
        self._discount = check_discount(discount)

    def _target(self, reward: float, following: StateRecord, terminated: bool) -> float:
        if terminated or not any(following.visits):
            return reward
        return reward + self._discount * max(following.q)


class RelativeQLearning(TabularAgent):
    """Relative-value Q-learning for the long-run average reward.

    After a termination the process goes on from a new start, as in `solve_average`. The gain
    must be the same from every state. The arguments are those of `DiscountedQLearning`, without
    the discount.

    Examples:
        The rewards 5 and −1 take turns, so the gain is 2.

        >>> import rsmdp
        >>> mdp = rsmdp.MDP.from_outcomes([0, 1], 0, [1, 0], 1, reward=[5, -1])
        >>> round(rsmdp.learning.RelativeQLearning(mdp, seed=0).learn(500).gain, 1)
        2.0
    """

    _sum = 0.0
    _tried = 0

    @property
    def gain(self) -> float:
        """The current estimate of the optimal gain; NaN before the first step."""
        return self._sum / self._tried if self._tried else math.nan

    def _target(self, reward: float, following: StateRecord, terminated: bool) -> float:
        # A new state counts as average, so a constant added to the rewards changes no choice.
        if not any(following.visits):
            return reward
        return reward + (max(following.q) - self._sum / self._tried)

    def _update(self, old: float, target: float, rate: float) -> float:
        if old == -math.inf:
            self._tried += 1
            self._sum += target
            return target
        change = self._change(target - old, rate)
        self._sum += change
        return old + change

    def _change(self, error: float, rate: float) -> float:
        return rate * error


class EntropicQLearning(RelativeQLearning):
    """Relative-value Q-learning for the long-run entropic value.

    Values stay finite at any aversion, but the steps needed grow quickly with aversion times
    the spread of the rewards, because ever rarer outcomes decide the answer.

    Args:
        aversion: As in `Entropic`. The other arguments are those of `RelativeQLearning`.

    Examples:
        Action 0 pays 1 for sure, and action 1 pays 0 or 10. A very averse learner declines the
        toss.

        >>> import rsmdp
        >>> bet = rsmdp.MDP.from_outcomes(
        ...     state=0, action=[0, 1, 1], next_state=0,
        ...     probability=[1, 0.5, 0.5], reward=[1, 0, 10],
        ... )
        >>> rsmdp.learning.EntropicQLearning(bet, aversion=5, seed=0).learn(500).policy.tolist()
        [0]
    """

    def __init__(
        self,
        env: Env | MDP,
        *,
        aversion: float,
        exploration: float = 0.3,
        learning_rate: float | Callable[[int], float] | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(env, exploration=exploration, learning_rate=learning_rate, seed=seed)
        self._aversion = check_number("aversion", aversion)

    def _change(self, error: float, rate: float) -> float:
        """Return the entropic value of ``error`` with probability ``rate``, and else of 0."""
        z = -self._aversion * error
        if abs(z) < 1e-16 or rate == 1:
            return rate * error
        if z < 30:
            return -math.log1p(rate * math.expm1(z)) / self._aversion
        return error - math.log(rate + (1 - rate) * math.exp(-z)) / self._aversion
