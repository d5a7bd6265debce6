"""Train agents for the expected shortfall (ES) of the betting game. Needs the `rl` extra.

The measure is the mean cost of the worst fifth of games. Each checkpoint is graded exactly.

Three MaskablePPO agents differ only in what they see: the money alone, the state (round and money),
or also the time and the reward so far. All maximise the mean of min(return, threshold). With the
threshold of the optimal plan, which they are given, that has the same optimum as ES.

A fourth agent learns the distribution of the return of each bet, and bets greedily on its ES at
each step, as risk-sensitive distributional agents do. That optimises another thing: at each step it
guards against the worst fifth of what is still to come. Its exact limit is drawn beside it.
"""

import csv
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, SupportsFloat

import gymnasium
import numpy as np
from matplotlib.figure import Figure

import rsmdp
from experiments._common import output_folder, parser
from rsmdp.gym import FeatureObservation, ReturnObservation
from rsmdp.learning import Grader

GAME = "rsmdp_envs:rsmdp/BettingGame-v0"
MEASURE = rsmdp.ExpectedShortfall(tail=0.2)
ROUNDS, START, CAP = 10, 5, 100
COPIES, ROLLOUT = 32, 64
GREEDY = "greedy on ES at each step"


def money_alone(env: gymnasium.Env) -> gymnasium.Env:
    space = gymnasium.spaces.Box(0, CAP, (1,))
    return gymnasium.wrappers.TransformObservation(FeatureObservation(env), lambda x: x[1:], space)


def with_reward(env: gymnasium.Env) -> gymnasium.Env:
    return ReturnObservation(env, horizon=ROUNDS)


VIEWS: dict[str, Callable[[gymnasium.Env], gymnasium.Env]] = {
    "sees the money": money_alone,
    "sees the state": FeatureObservation,
    "sees the reward so far too": with_reward,
}


class CappedReturn(gymnasium.Wrapper):
    """Pays the change in min(money, ``cap``), so that the rewards add up to the capped return."""

    def __init__(self, env: gymnasium.Env, cap: float) -> None:
        super().__init__(env)
        self.cap = cap

    def step(self, action: int) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        before = self._capped_money()
        observation, _, terminated, truncated, info = self.env.step(action)
        return observation, (self._capped_money() - before) / START, terminated, truncated, info

    def _capped_money(self) -> float:
        return min(self.get_wrapper_attr("state") % (CAP + 1), self.cap)


def train_network(name: str, grader: Grader, steps: int, every: int, seed: int) -> None:
    """Train MaskablePPO behind one of the views, and add its grades to the grader's rows."""
    import torch
    from sb3_contrib import MaskablePPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    torch.set_num_threads(1)  # The networks are too small to gain from more.
    game = rsmdp.MDP.from_env(gymnasium.make(GAME))
    assert isinstance(grader.solution, rsmdp.StaticSolution)
    assert grader.solution.threshold is not None
    cap = CAP + grader.solution.threshold

    def make() -> gymnasium.Env:
        return CappedReturn(VIEWS[name](rsmdp.MDPEnv(game)), cap)

    envs = VecNormalize(DummyVecEnv([make] * COPIES), norm_reward=False)
    options = {"n_steps": ROLLOUT, "batch_size": 512, "n_epochs": 6, "learning_rate": 3e-3}
    agent = MaskablePPO("MlpPolicy", envs, gamma=1, ent_coef=0.01, seed=seed, **options)
    agent.learn(steps, callback=grader.callback(every, name=name))


def shortfall(distributions: np.ndarray) -> np.ndarray:
    """Return the ES of distributions of the final money, which run along the last axis."""
    in_tail = np.diff(np.minimum(distributions.cumsum(axis=-1), MEASURE.tail), prepend=0)
    return in_tail @ np.arange(CAP + 1) / MEASURE.tail


class GreedyAgent:
    """Learns the distribution of the final money after each bet, if later bets are greedy."""

    def __init__(self, game: rsmdp.MDP) -> None:
        self.game = game
        # At first it believes that every bet leaves the money as it is.
        money = np.arange(game.n_states) % (CAP + 1)
        self.distributions = np.eye(CAP + 1)[money][:, None].repeat(game.n_actions, axis=1)
        self.visits = np.zeros((game.n_states, game.n_actions))

    def bets(self, states: np.ndarray | slice = slice(None)) -> np.ndarray:
        values = shortfall(self.distributions[states])
        return np.where(self.game.available[states], values, -np.inf).argmax(axis=1)

    def target(self, states: np.ndarray) -> np.ndarray:
        return self.distributions[states, self.bets(states)]

    def learn(self, steps: int, random: np.random.Generator) -> None:
        """Play whole games, with a random bet half of the time, and learn from each step."""
        envs = rsmdp.MDPVectorEnv(self.game, COPIES, autoreset_mode="SameStep")
        states, info = envs.reset(seed=int(random.integers(2**31)))
        for _ in range(steps // COPIES):
            any_bet = (random.random(info["action_mask"].shape) * info["action_mask"]).argmax(1)
            bets = np.where(random.random(COPIES) < 0.5, any_bet, self.bets(states))
            following, _, ended, _, info = envs.step(bets)
            reached = info["final_obs"].astype(int) if ended.any() else following
            for state, bet, target in zip(states, bets, self.target(reached), strict=True):
                self.visits[state, bet] += 1
                rate = self.visits[state, bet] ** -0.7
                self.distributions[state, bet] += rate * (target - self.distributions[state, bet])
            states = following

    def learn_exactly(self) -> None:
        """Go to the limit of learning, by backward induction with the true probabilities."""
        outcomes = self.game.to_outcomes()
        for played in reversed(range(ROUNDS)):
            now = outcomes.state // (CAP + 1) == played
            pairs = outcomes.state[now], outcomes.action[now]
            targets = outcomes.probability[now, None] * self.target(outcomes.next_state[now])
            self.distributions[pairs] = 0
            np.add.at(self.distributions, pairs, targets)


def train_greedy(game: rsmdp.MDP, grader: Grader, steps: int, every: int, seed: int) -> None:
    agent = GreedyAgent(game)
    random = np.random.default_rng(seed)
    for done in range(0, steps + 1, every):
        agent.learn(every if done else 0, random)
        grader(agent.bets(), name=GREEDY, seed=seed, steps=done)


def exact_policies(game: rsmdp.MDP) -> dict[str, rsmdp.Solution | np.ndarray]:
    limit = GreedyAgent(game)
    limit.learn_exactly()
    return {
        "the optimum": rsmdp.solve_static(game, MEASURE),
        "greedy on ES, in the limit": limit.bets(),
        "best for nested ES": rsmdp.solve_horizon(game, MEASURE, horizon=ROUNDS),
        "best for the mean": rsmdp.solve_static(game),
    }


def report(rows: list[Any], exact: dict[str, rsmdp.Grade], folder: Path) -> None:
    """Print the last grades, and write the table and the figure."""
    print(f"{MEASURE} of the cost of a game; lower is better.\n")
    print(f"{'':<30}{'ES':>8}{'regret':>8}   regret of each seed")
    last = {(row["agent"], row["seed"]): row["regret"] for row in rows}
    for name in (*VIEWS, GREEDY):
        regrets = [regret for (agent, _), regret in last.items() if agent == name]
        median = np.median(regrets)
        each = ", ".join(f"{regret:.2f}" for regret in regrets)
        print(f"{name:<30}{median - rows[0]['optimum']:>8.2f}{median:>8.2f}   {each}")
    for name, result in exact.items():
        print(f"{name:<30}{-result.value:>8.2f}{result.regret:>8.2f}   exact")

    with (folder / "betting_agents.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    ax = figure.subplots()
    limit = "greedy on ES, in the limit"
    ax.axhline(exact[limit].regret, color="0.3", ls="--", lw=1, label=limit)
    rsmdp.plots.regret(rows, ax=ax)
    figure.savefig(folder / "betting_agents.png", dpi=100)
    print(f"\nWrote betting_agents.csv and betting_agents.png to {folder}")


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    if not (find_spec("stable_baselines3") and find_spec("sb3_contrib")):
        raise SystemExit("This experiment needs the rl extra: pip install '.[rl]' in the checkout")
    runs, points, rollouts = (1, 1, 1) if args.quick else (3, 16, 10)
    every = rollouts * COPIES * ROLLOUT
    seeds = range(args.seed, args.seed + runs)
    game = rsmdp.MDP.from_env(gymnasium.make(GAME))

    rows = []
    for name, view in VIEWS.items():
        grader = Grader(view(gymnasium.make(GAME)), MEASURE, static=True)
        for seed in seeds:
            train_network(name, grader, points * every, every, seed)
        rows += grader.rows
    grader = Grader(game, MEASURE, static=True)
    for seed in seeds:
        train_greedy(game, grader, points * every, every, seed)
    rows += grader.rows
    exact = {name: grader(policy) for name, policy in exact_policies(game).items()}
    report(rows, exact, output_folder(args))


if __name__ == "__main__":
    main()
