"""A perishable-inventory model that exceeds any one worker's memory, against the threaded solve.

There is a worker for each core, and at least two. The target is twice the threaded solve's time.
Peak memory is each process's greatest resident size, as Linux reports it.
"""

import os
import resource
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

import rsmdp
from experiments._common import parser
from experiments.benchmarks._models import Step, Variables
from experiments.benchmarks._timing import duration, interleaved, machine, ratio, timed

if TYPE_CHECKING:
    from distributed import Client

Dynamics = Callable[[Variables, Variables, Variables], Step]
Grids = dict[str, range]

MEASURES = "mean", "entropic:0.05", "es:0.5"
# Each worker may hold this share of the model's bytes, its own libraries included.
SHARE = 0.95


def perishable_inventory(side: int) -> tuple[Dynamics, Grids, Grids, dict[str, object]]:
    """Stock lasts four days, and the oldest is sold first. An order arrives the next morning."""

    def day(s: Variables, a: Variables, w: Variables) -> Step:
        wanted, left = w.demand, []
        for stock in (s.last_day, s.two_days, s.three_days, s.fresh):
            left.append(np.maximum(stock - wanted, 0))
            wanted = np.maximum(wanted - stock, 0)
        after = {"last_day": left[1], "two_days": left[2], "three_days": left[3], "fresh": a.order}
        return after, -3.0 * a.order - 5 * wanted - 7 * left[0] - sum(left[1:])

    states = dict.fromkeys(("last_day", "two_days", "three_days", "fresh"), range(side))
    noise = {"demand": stats.binom(2 * side, 0.3)}
    return day, states, {"order": range(side)}, noise


def spread_over(client: "Client", side: int) -> rsmdp.ShardedMDP:
    return rsmdp.MDP.from_dynamics(*perishable_inventory(side), client=client)


def peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024.0


def compare(spread: rsmdp.ShardedMDP, local: rsmdp.MDP, measure: str, rounds: int) -> str:
    """Return a row of the table. The first solve of each checks the answer, and compiles."""
    runs: dict[str, rsmdp.ShardedMDP | rsmdp.MDP] = {"cluster": spread, "threads": local}
    solves = {name: partial(rsmdp.solve_average, model, measure) for name, model in runs.items()}
    far, near = (solve() for solve in solves.values())
    np.testing.assert_allclose(far.gain, near.gain, rtol=2e-8)
    slow, quick = interleaved(solves, rounds).values()
    times = f"{duration(slow)} | {duration(quick)} | {ratio(slow, quick):.2f}"
    return f"| {measure} | {far.iterations} | {times} |"


def round_trip(client: "Client") -> float:
    """So small a model costs nothing but the messages."""
    with spread_over(client, 3) as small:
        rsmdp.solve_horizon(small, horizon=2)
        return timed(partial(rsmdp.solve_horizon, small, horizon=200))[1] / 200


def main(argv: Sequence[str] | None = None) -> None:
    import dask
    from distributed import Client, LocalCluster

    args = parser(__doc__).parse_args(argv)
    side = 6 if args.quick else 21
    size = 20 * side**5 * (2 * side + 1)
    # The workers hold their shards on purpose, so they must not spill them or pause for them.
    limit, workers = 0 if args.quick else int(SHARE * size), max(os.cpu_count() or 1, 2)
    with (
        dask.config.set(
            {f"distributed.worker.memory.{name}": False for name in ("target", "spill", "pause")}
        ),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=limit,
            host="127.0.0.1",
            dashboard_address=None,
            env={"RSMDP_NUM_THREADS": "1"},
        ) as cluster,
        Client(cluster) as client,
    ):
        print(machine(), f"\n\nRound trip of a sweep: {duration(round_trip(client))}")
        with spread_over(client, side) as spread:
            count = spread.n_outcomes
            print(f"{side**4:,} states and {count:,} outcomes, which take {20e-9 * count:.2f} GB.")
            for measure in MEASURES:
                rsmdp.solve_average(spread, measure)
            print(f"Peak of the client, before it builds the model too: {peak() / 1e9:.2f} GB")
            print("\n| Measure | Sweeps | Cluster | Threads | Ratio |\n" + "|---" * 5 + "|")
            local = rsmdp.MDP.from_dynamics(*perishable_inventory(side))
            for measure in MEASURES:
                print(compare(spread, local, measure, 1 if args.quick else 5), flush=True)
        peaks = ", ".join(f"{each / 1e9:.2f}" for each in client.run(peak).values())
    print(f"\nPeaks of the workers: {peaks} GB, each limited to {limit / 1e9:.2f}")
    print(f"Peak in one process: {peak() / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
