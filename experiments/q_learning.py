"""Regret curves of relative-value Q-learning and its entropic counterpart.

Both learners are graded exactly, under the long-run expectation and the long-run entropic value.
Each approaches the optimum of its own measure, and keeps a regret under the other.
"""

import csv
from collections.abc import Sequence
from itertools import product

import gymnasium
import numpy as np
from matplotlib.figure import Figure

import rsmdp_envs  # noqa: F401
from experiments._common import output_folder, parser
from rsmdp import Entropic, Expectation, plots
from rsmdp.learning import EntropicQLearning, RelativeQLearning, grade

AVERSIONS = {"rsmdp/Inventory-v0": 0.5, "rsmdp/MachineReplacement-v0": 0.2}
LEARNERS = ("relative Q-learning", "entropic Q-learning")


def regret_curves(name: str, seeds: range, checkpoints: list[int]) -> np.ndarray:
    """Return the regrets, indexed by measure, learner, seed and checkpoint."""
    measures = Expectation(), Entropic(aversion=AVERSIONS[name])
    regrets = np.empty((2, 2, len(seeds), len(checkpoints)))
    for run, seed in enumerate(seeds):
        agents = (
            RelativeQLearning(gymnasium.make(name), seed=seed),
            EntropicQLearning(gymnasium.make(name), aversion=AVERSIONS[name], seed=seed),
        )
        for (learner, agent), (point, steps) in product(enumerate(agents), enumerate(checkpoints)):
            agent.learn(steps - agent.steps)
            regrets[:, learner, run, point] = [grade(agent, agent.env, m).regret for m in measures]
    return regrets


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    folder = output_folder(args)
    runs, last, points = (2, 3000, 3) if args.quick else (5, 300_000, 13)
    seeds = range(args.seed, args.seed + runs)
    checkpoints = np.geomspace(300, last, points).round().astype(int).tolist()
    figure = Figure(figsize=(11, 7), layout="constrained")
    figure.suptitle(f"Exact regret per step: median and range of {runs} runs")
    rows = []
    print(f"Median regret per step after {last:,} steps, over {runs} runs")
    print(f"{'':<29}{'graded under':<25}" + "".join(f"{learner:>21}" for learner in LEARNERS))
    for (name, aversion), panels in zip(AVERSIONS.items(), figure.subplots(2, 2), strict=True):
        measures = Expectation(), Entropic(aversion=aversion)
        curves = regret_curves(name, seeds, checkpoints)
        for measure, regrets, ax in zip(measures, curves, panels, strict=True):
            plots.regret(checkpoints, dict(zip(LEARNERS, regrets, strict=True)), ax=ax)
            ax.set(title=f"{name}\ngraded under {measure}", xscale="log")
            ax.tick_params(axis="x", which="minor", labelbottom=False)
            ax.title.set_fontsize(10)
            keys = product(LEARNERS, seeds, checkpoints)
            rows += [(name, measure, *key, r) for key, r in zip(keys, regrets.flat, strict=True)]
            finals = np.median(regrets[:, :, -1], axis=1)
            print(f"{name:<29}{measure!s:<25}" + "".join(f"{final:>21.4f}" for final in finals))
    with (folder / "q_learning.csv").open("w", newline="", encoding="utf-8") as file:
        header = ("environment", "measure", "learner", "seed", "steps", "regret")
        csv.writer(file).writerows([header, *rows])
    figure.savefig(folder / "q_learning.png", dpi=150)
    print(f"The table and the figure are in {folder}")


if __name__ == "__main__":
    main()
