"""A limit on expected shortfall, against sweeping an aversion until the shortfall is low enough.

The model is four days of the inventory environment. Each plan is scored on its exact distribution.
"""

import csv
from collections.abc import Sequence

import gymnasium
import numpy as np
from matplotlib.figure import Figure

import rsmdp
import rsmdp_envs  # noqa: F401
from experiments._common import output_folder, parser
from rsmdp import plots

SHORTFALL = rsmdp.ExpectedShortfall(tail=0.1)


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    mdp = rsmdp.MDP.from_env(gymnasium.make("rsmdp/Inventory-v0"))
    horizon, count = (2, 5) if args.quick else (4, 40)
    frontier = rsmdp.constrained_frontier(mdp, risk=SHORTFALL, horizon=horizon)
    rows = []
    for aversion in (0.0, *np.geomspace(0.005, 2, count).tolist()):
        plan = rsmdp.solve_static(mdp, rsmdp.Entropic(aversion=aversion), horizon=horizon)
        law = rsmdp.return_distribution(mdp, plan)
        risk = float(SHORTFALL.risk(*law))
        best = rsmdp.solve_constrained(mdp, risk_limit=(SHORTFALL, risk), horizon=horizon)
        rows.append((aversion, risk, float(rsmdp.Expectation().value(*law)), best.value))

    folder = output_folder(args)
    with (folder / "shortfall_limit.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("aversion", "risk", "mean", "best_mean"), *rows])
    _, risks, means, best_means = np.array(rows).T
    figure = Figure(layout="constrained")
    ax = figure.subplots()
    plots.frontier(frontier, label="the best within the limit", ax=ax)
    ax.plot(risks, means, "x", color="C1", label="entropic plans, aversion 0 to 2")
    ax.legend()
    figure.savefig(folder / "shortfall_limit.png", dpi=150)
    print(f"Least risk: {frontier[0]['limit']:.4g}; of any aversion: {risks.min():.4g}")
    print(f"At its own risk, an aversion gives up a mean of up to {max(best_means - means):.4g}")
    print(f"Wrote shortfall_limit.csv and shortfall_limit.png to {folder}")


if __name__ == "__main__":
    main()
