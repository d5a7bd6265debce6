"""Backtest a model's forecast of its own return, and find the days on which the risk arises.

An averse policy is planned for the inventory model, whose exact return distribution is the
forecast. The policy then runs in the true environment and in one with weaker demand. The backtests
should pass the first and reject the second. Writes backtest.csv and backtest.png.
"""

import csv
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from matplotlib.figure import Figure

import rsmdp
import rsmdp_envs  # noqa: F401
from experiments._common import output_folder, parser
from rsmdp import stats

ENVIRONMENT = "rsmdp/Inventory-v0"
DEMANDS = {"true": 4.0, "misspecified": 3.6}
HORIZON = 10
AVERSION = 0.05
TAIL = 0.05
SHORTFALL = rsmdp.ExpectedShortfall(tail=TAIL)


class Verdict(NamedTuple):
    """What the episodes of one environment say about the forecast."""

    figures: dict[str, Any]
    returns: np.ndarray
    pit: np.ndarray
    allocation: np.ndarray


def roll_out(policy: np.ndarray, demand: float, episodes: int, seed: int) -> np.ndarray:
    """Return the rewards, one row per episode and one column per day."""
    envs = gymnasium.make_vec(ENVIRONMENT, num_envs=episodes, mean_demand=demand)
    states, _ = envs.reset(seed=seed)
    rewards = np.empty((episodes, len(policy)))
    for day, actions in enumerate(policy):
        states, rewards[:, day], *_ = envs.step(actions[states])
    envs.close()
    return rewards


def judge(rewards: np.ndarray, forecast: rsmdp.ReturnDistribution, seed: int) -> Verdict:
    """Backtest the forecast on the episodes, and allocate their expected shortfall to the days."""
    returns = rewards.sum(axis=1)
    pit = stats.pit(returns, forecast, seed=seed)
    # The return has atoms, so it falls strictly below its quantile less often than TAIL. The
    # randomised PIT falls below TAIL with exactly that probability, as the tests assume.
    exceptions = pit < TAIL
    estimate = stats.estimate(returns, SHORTFALL, seed=seed)
    low, high = estimate.risk_interval
    figures = {
        "ES, forecast": SHORTFALL.risk(*forecast),
        "ES, estimated": estimate.risk,
        "ES, 95% interval from": low,
        "ES, 95% interval to": high,
        "Sharpe ratio": stats.sharpe(returns),
        "exception rate": exceptions.mean(),
        "traffic light": stats.traffic_light(exceptions, tail=TAIL),
        "p-value, Kupiec": stats.kupiec(exceptions, tail=TAIL).pvalue,
        "p-value, Christoffersen": stats.christoffersen(exceptions, tail=TAIL).pvalue,
        "p-value, uniformity": stats.uniformity(pit).pvalue,
        "p-value, Berkowitz": stats.berkowitz(pit).pvalue,
    }
    allocation = stats.euler_allocation(rewards, SHORTFALL)
    figures |= {f"ES, share of day {day}": share for day, share in enumerate(allocation, 1)}
    return Verdict(figures, returns, pit, allocation)


def draw(forecast: rsmdp.ReturnDistribution, verdicts: dict[str, Verdict]) -> Figure:
    """Draw the distributions, the PIT histograms and the allocations."""
    figure = Figure(figsize=(13, 4), layout="constrained")
    laws, pits, days = figure.subplots(1, 3)
    for i, (name, verdict) in enumerate(verdicts.items()):
        label = f"{name}: mean demand {DEMANDS[name]:g}"
        laws.ecdf(verdict.returns, label=label, lw=2.5)
        pits.hist(verdict.pit, 10, range=(0, 1), density=True, histtype="step", lw=2)
        days.bar(np.arange(1, HORIZON + 1) + 0.4 * i - 0.2, verdict.allocation, 0.4)
    guide: dict[str, Any] = {"color": "black", "ls": "--", "lw": 1}
    laws.ecdf(forecast.outcomes, forecast.probabilities, label="forecast", **guide)
    seen = np.concatenate([verdict.returns for verdict in verdicts.values()])
    laws.set(title="Returns against the forecast", xlabel="return", xlim=(seen.min(), seen.max()))
    laws.set_ylabel("cumulative probability")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    pits.axhline(1, **guide)
    pits.set(title="A correct forecast gives a flat PIT", xlabel="PIT", ylabel="density")
    days.axhline(0, color="black", lw=0.8)
    days.set(
        title=f"Allocation of the ES at {TAIL:.0%}", xlabel="day", xticks=range(1, HORIZON + 1)
    )
    days.set_ylabel("capital (positive for a loss)")
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    episodes = 500 if args.quick else 5000
    model = rsmdp.MDP.from_env(gymnasium.make(ENVIRONMENT, mean_demand=DEMANDS["true"]))
    plan = rsmdp.solve_horizon(model, rsmdp.Entropic(aversion=AVERSION), horizon=HORIZON)
    forecast = rsmdp.return_distribution(model, plan)
    verdicts = {
        name: judge(roll_out(plan.policy, demand, episodes, args.seed), forecast, args.seed)
        for name, demand in DEMANDS.items()
    }

    columns = [verdict.figures for verdict in verdicts.values()]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    print(f"{episodes:,} episodes of {HORIZON} days. ES is capital at tail {TAIL:g}, so a negative")
    print("figure is a profit even in the bad tail.\n")
    for name, *cells in [["", *verdicts], *rows]:
        texts = (cell if isinstance(cell, str) else f"{cell:.3g}" for cell in cells)
        print(f"{name:<24}" + "".join(f"{text:>14}" for text in texts))
    folder = output_folder(args)
    with (folder / "backtest.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["figure", *verdicts], *rows])
    draw(forecast, verdicts).savefig(folder / "backtest.png", dpi=130)
    print(f"\nWrote backtest.csv and backtest.png to {folder}")


if __name__ == "__main__":
    main()
