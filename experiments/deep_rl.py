"""Train PPO and MaskablePPO, and grade them against the exact optimum. Needs the `rl` extra.

Both maximise the expected discounted reward. They are graded on that, and on the entropic value,
where even the exact risk-neutral policy has a regret.
"""

import csv
from collections.abc import Sequence
from importlib.util import find_spec
from itertools import product
from typing import Any

import gymnasium
import numpy as np
from matplotlib.figure import Figure

import rsmdp_envs  # noqa: F401
from experiments._common import output_folder, parser
from rsmdp import Entropic, Expectation, plots, solve_discounted
from rsmdp.learning import grade

ENVIRONMENTS = ("rsmdp/Inventory-v0", "rsmdp/MachineReplacement-v0")
AGENTS = ("PPO", "MaskablePPO")
MEASURES = (Expectation(), Entropic(aversion=0.2))
DISCOUNT = 0.95
COPIES, ROLLOUT = 8, 128


def new_agent(kind: str, name: str, seed: int) -> Any:
    """Return an untrained agent. Its rewards are rescaled, which leaves the optimum as it is."""
    import torch
    from sb3_contrib import MaskablePPO
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    torch.set_num_threads(1)  # The networks are too small to gain from more.
    envs = make_vec_env(lambda: gymnasium.make(name), COPIES, seed)
    envs = VecNormalize(envs, norm_obs=False, clip_reward=np.inf, gamma=DISCOUNT)
    options = {"n_steps": ROLLOUT, "batch_size": 256, "gae_lambda": 0.8, "learning_rate": 1e-3}
    algorithm = PPO if kind == "PPO" else MaskablePPO
    return algorithm("MlpPolicy", envs, gamma=DISCOUNT, seed=seed, device="cpu", **options)


def regret_curves(name: str, seeds: range, checkpoints: range) -> np.ndarray:
    """Return the regrets, indexed by measure, agent, seed and checkpoint."""
    env = gymnasium.make(name)
    regrets = np.empty((len(MEASURES), len(AGENTS), len(seeds), len(checkpoints)))
    for (index, kind), (run, seed) in product(enumerate(AGENTS), enumerate(seeds)):
        agent = new_agent(kind, name, seed)
        for point, steps in enumerate(checkpoints):
            if steps:
                agent.learn(checkpoints.step, reset_num_timesteps=False)
            grades = [grade(agent, env, measure, discount=DISCOUNT) for measure in MEASURES]
            regrets[:, index, run, point] = [each.regret for each in grades]
        print(f"{name}, {kind}, seed {seed}, after {agent.num_timesteps:,} steps")
        print(*(f"  {each}" for each in grades), sep="\n", flush=True)
    return regrets


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    if not (find_spec("stable_baselines3") and find_spec("sb3_contrib")):
        raise SystemExit("This experiment needs the rl extra: pip install '.[rl]' in the checkout")
    folder = output_folder(args)
    runs, points, rollouts = (1, 2, 4) if args.quick else (3, 10, 3)
    seeds, interval = range(args.seed, args.seed + runs), rollouts * COPIES * ROLLOUT
    checkpoints = range(0, points * interval + 1, interval)
    figure = Figure(figsize=(11, 7), layout="constrained")
    figure.suptitle(f"Exact regret at discount {DISCOUNT}: median and range over seeds ({runs})")
    rows = []
    for name, panels in zip(ENVIRONMENTS, figure.subplots(2, 2), strict=True):
        env = gymnasium.make(name)
        neutral = solve_discounted(env, discount=DISCOUNT)
        curves = regret_curves(name, seeds, checkpoints)
        for measure, regrets, ax in zip(MEASURES, curves, panels, strict=True):
            floor = grade(neutral, env, measure, discount=DISCOUNT).regret
            ax.axhline(floor, color="0.3", ls="--", lw=1, label="exact risk-neutral policy")
            plots.regret(checkpoints, dict(zip(AGENTS, regrets, strict=True)), ax=ax)
            ax.set_title(f"{name}\ngraded under {measure}", fontsize=10)
            ax.set_yscale("symlog", linthresh=1)
            ax.set_ylim(-0.05, 1.5 * max(regrets.max(), floor, 1))
            ax.yaxis.set_major_formatter("{x:g}")
            keys = product(AGENTS, seeds, checkpoints)
            rows += [(name, measure, *key, r) for key, r in zip(keys, regrets.flat, strict=True)]
    with (folder / "deep_rl.csv").open("w", newline="", encoding="utf-8") as file:
        header = ("environment", "measure", "agent", "seed", "steps", "regret")
        csv.writer(file).writerows([header, *rows])
    figure.savefig(folder / "deep_rl.png", dpi=150)
    print(f"The table and the figure are in {folder}")


if __name__ == "__main__":
    main()
