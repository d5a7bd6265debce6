"""How long a checkpoint takes to grade, beside a usual evaluation by 100 episodes.

Target: under a second on the betting game. The agent is an untrained network of PPO's usual size,
in NumPy, which sees the reward so far and acts at random.
"""

import time
from collections.abc import Sequence

import gymnasium
import numpy as np

from experiments._common import parser
from rsmdp.gym import ReturnObservation
from rsmdp.learning import Grader

HORIZONS = {"BettingGame": 10, "Inventory": 8, "GuardedMaze": 20}
WIDTH = 64
EPISODES = 100


class Network:
    """Gives the probability of each action, for one observation or for a batch."""

    def __init__(self, n_features: int, n_actions: int, random: np.random.Generator) -> None:
        shapes = [(n_features, WIDTH), (WIDTH, WIDTH), (WIDTH, n_actions)]
        self.weights = [random.normal(size=shape) / shape[0] ** 0.5 for shape in shapes]

    def predict(self, observation: np.ndarray) -> np.ndarray:
        first, second, last = self.weights
        odds = np.exp(np.tanh(np.tanh(observation @ first) @ second) @ last)
        return odds / odds.sum(axis=-1, keepdims=True)


def play(env: gymnasium.Env, agent: Network, random: np.random.Generator) -> None:
    observation, _ = env.reset()
    is_over = False
    while not is_over:
        action = np.searchsorted(agent.predict(observation).cumsum()[:-1], random.random())
        observation, _, terminated, truncated, _ = env.step(action)
        is_over = terminated or truncated


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    random = np.random.default_rng(args.seed)
    print(f"{'':<14}{'exact grade, s':>16}{f'{EPISODES} episodes, s':>18}{'ratio':>8}")
    for name in list(HORIZONS)[: 1 if args.quick else None]:
        env = ReturnObservation(gymnasium.make(f"rsmdp_envs:rsmdp/{name}-v0"), HORIZONS[name])
        env.reset(seed=args.seed)
        agent = Network(len(env.feature_names), len(env.action_masks()), random)
        grader = Grader(env, "es:0.2", static=True)

        start = time.process_time()
        grader(agent)
        exact = time.process_time() - start
        start = time.process_time()
        for _ in range(EPISODES):
            play(env, agent, random)
        sampled = time.process_time() - start
        print(f"{name:<14}{exact:>16.3f}{sampled:>18.3f}{exact / sampled:>8.1f}")


if __name__ == "__main__":
    main()
