"""What risk aversion costs, and what it changes, in the inventory model.

Solves the long-run problem over a range of aversions and locates each change of policy. Writes
risk_aversion.png and risk_aversion.csv. Everything is exact, so the seed plays no part.
"""

import csv
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import gymnasium
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

import rsmdp
import rsmdp_envs  # noqa: F401  (registers the environments)
from experiments._common import output_folder, parser

BLUE, ORANGE = "#1f5f9f", "#d9730d"


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    top, count = (0.3, 7) if args.quick else (1.0, 101)
    mdp = rsmdp.MDP.from_env(gymnasium.make("rsmdp/Inventory-v0"))
    rows = rsmdp.sweep(mdp, aversions=np.linspace(0, top, count).round(6))
    switches = rsmdp.policy_switches(mdp, 0, top, points=count)
    edges = [0.0, *(switch.aversion for switch in switches), top]
    # An order's index is its size. Each policy is optimal between two neighbouring edges.
    orders = np.array([switches[0].before, *(switch.after for switch in switches)])
    means = np.array([rsmdp.solve_average(mdp.with_policy(each)).gain[0] for each in orders])

    folder, neutral = output_folder(args), rows[0]["gain"]
    with open(folder / "risk_aversion.csv", "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["aversion", "gain", "mean", "mean_given_up", "policy"])
        for row in rows:
            cost = max(rows[0]["mean"] - row["mean"], 0.0)
            writer.writerow([row["aversion"], row["gain"], row["mean"], cost, row["policy"]])
    figure(rows, edges, orders, means).savefig(folder / "risk_aversion.png", dpi=130)

    print("aversion          reorder at  fill up to  mean profit  given up")
    for (low, high), order, mean in zip(pairwise(edges), orders, means, strict=True):
        stock = f"{np.flatnonzero(order)[-1]} or less"
        print(
            f"{low:.4f} to {high:.4f}  {stock:>10}  {order[0]:>10}  {mean:>11.4f}  "
            f"{max(1 - mean / neutral, 0):>8.2%}"
        )
    print(f"Wrote risk_aversion.png and risk_aversion.csv to {folder}")


def figure(
    rows: list[dict[str, Any]], edges: list[float], orders: np.ndarray, means: np.ndarray
) -> Figure:
    """Draw the gain, the mean given up and the policy, each against the aversion."""
    result = Figure((12, 3.9), layout="constrained")
    panels = result.subplots(1, 3, width_ratios=(1, 1, 1.45))
    _draw_gain(panels[0], rows, edges, means)
    _draw_cost(panels[1], edges, 1 - means / rows[0]["gain"])
    _draw_policy(panels[2], edges, orders)
    titles = ("What a day is worth", "What caution costs", "Units to order")
    for ax, title in zip(panels, titles, strict=True):
        ax.set(xlabel="aversion", xlim=(edges[0], edges[-1]))
        ax.set_title(title, loc="left", weight="bold")
        ax.spines[["top", "right"]].set_visible(False)
    return result


def _draw_gain(ax: Axes, rows: list[dict[str, Any]], edges: list[float], means: np.ndarray) -> None:
    aversions, gains = ([row[name] for row in rows] for name in ("aversion", "gain"))
    ax.stairs(means, edges, baseline=None, color=ORANGE, lw=2, label="mean profit of the policy")
    ax.plot(aversions, gains, color=BLUE, lw=2, label="optimal gain (certainty equivalent)")
    ax.set(ylabel="profit per day", ylim=(0, None))
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    ax.legend(frameon=False, loc="lower left", fontsize=9)


def _draw_cost(ax: Axes, edges: list[float], shares: np.ndarray) -> None:
    ax.stairs(shares, edges, fill=True, color=ORANGE, alpha=0.18)
    ax.stairs(shares, edges, baseline=None, color=ORANGE, lw=2)
    ax.set(ylabel="share of the best mean profit given up", ylim=(0, None))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.locator_params(axis="y", steps=[1, 2, 5, 10], nbins=6)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)


def _draw_policy(ax: Axes, edges: list[float], orders: np.ndarray) -> None:
    """Colour the order in each state and stretch of aversions, and write it where it fits."""
    shown = int(np.flatnonzero(orders.any(axis=0))[-1]) + 2
    table, levels = orders[:, :shown].T, np.arange(shown + 1) - 0.5
    sizes = np.ma.masked_equal(table, 0)
    ax.set_facecolor("0.96")
    ax.pcolormesh(edges, levels, sizes, cmap="Blues", vmin=sizes.min() - 2, vmax=sizes.max() + 1)
    ax.hlines(levels[1:-1], edges[0], edges[-1], color="white", lw=1.5)
    for stock, row in enumerate(table):
        bounds = [0, *(np.flatnonzero(np.diff(row)) + 1).tolist(), len(row)]
        for first, stop in pairwise(bounds):
            size, (low, high) = row[first], (edges[first], edges[stop])
            if high - low > 0.04 * edges[-1]:
                dark = size > (sizes.min() + sizes.max()) / 2
                text, colour = str(size) if size else "no order", "white" if dark else "0.2"
                ax.text((low + high) / 2, stock, text, ha="center", va="center", color=colour)
    ax.set_yticks(range(shown), [*map(str, range(shown - 1)), f"{shown - 1}+"])
    ax.set_ylabel("units in stock")


if __name__ == "__main__":
    main()
