"""Time and memory of `MDP.from_dynamics` on a million states and 10⁸ evaluated outcomes.

The targets are a minute, and a peak of twice the finished model.
"""

import tracemalloc
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import stats

import rsmdp
from experiments._common import parser
from experiments.benchmarks._models import Step, Variables
from experiments.benchmarks._timing import duration, machine, timed


def lost_sales(side: int, rewards: str) -> rsmdp.MDP:
    """Stock and two orders on their way; ten orders and ten demands for each state."""

    def period(s: Variables, a: Variables, w: Variables) -> Step:
        sold = np.minimum(s.stock, w.demand)
        after = {"stock": np.minimum(s.stock - sold + s.due, side - 1), "due": s.later}
        paid = 4 * sold if rewards == "by outcome" else s.stock
        return after | {"later": a.order}, paid - a.order

    states = dict.fromkeys(("stock", "due", "later"), range(side))
    return rsmdp.MDP.from_dynamics(
        period, states, {"order": range(10)}, {"demand": stats.binom(9, 0.5)}
    )


def main(argv: Sequence[str] | None = None) -> None:
    side = 20 if parser(__doc__).parse_args(argv).quick else 100
    lost_sales(10, "by outcome")
    print(
        machine(),
        "\n\n| Rewards | Evaluated | Kept | Time | Model | Peak / model |\n|" + "---|" * 6,
    )
    for rewards in ("by outcome", "by action"):
        seconds = timed(partial(lost_sales, side, rewards))[1]
        tracemalloc.start()
        mdp = lost_sales(side, rewards)
        size, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        counts = f"{100 * mdp.n_states:,} | {mdp.n_outcomes:,}"
        print(
            f"| {rewards} | {counts} | {duration(seconds)} | {size / 1e6:,.0f} MB | "
            f"{peak / size:.2f} |"
        )
        del mdp


if __name__ == "__main__":
    main()
