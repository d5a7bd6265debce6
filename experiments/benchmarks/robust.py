"""Ambiguity: a discounted solve against a plain one, and interval reachability against Storm.

The targets are 4 plain solves, and Storm's time. Reachability takes the folder of `structured`, and
widens each probability of its models by a tenth either way.
"""

import csv
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import rsmdp
from experiments._common import parser
from experiments.benchmarks import _storm
from experiments.benchmarks._models import garnet
from experiments.benchmarks._timing import duration, interleaved, machine, ratio

# The reachability problems of the set, but for the two that are built to defeat value iteration.
REACHABILITY = "brp", "csma3", "consensus4-dis", "zeroconf", "echoring", "nand"


def widened(mdp: rsmdp.MDP) -> rsmdp.Intervals:
    p = mdp.to_outcomes().probability
    return rsmdp.Intervals(lower=0.9 * p, upper=1.1 * p)


def discounted(mdp: rsmdp.MDP, repeats: int) -> None:
    sets: dict[str, rsmdp.TotalVariation | rsmdp.Intervals | rsmdp.KullbackLeibler] = {
        "Total variation 0.1": rsmdp.TotalVariation(radius=0.1),
        "Intervals": widened(mdp),
        "Kullback-Leibler 0.05": rsmdp.KullbackLeibler(radius=0.05),
    }
    print(f"\n| Garnet of {mdp.n_states:,} states | Time | In plain solves |\n|---|---|---|")
    for name, each in sets.items():
        both = {"robust": mdp.with_ambiguity(each), "plain": mdp}
        runs = {
            key: partial(rsmdp.solve_discounted, model, discount=0.95)
            for key, model in both.items()
        }
        robust, plain = interleaved(runs, repeats).values()
        print(f"| {name} | {duration(robust)} | {ratio(robust, plain):.1f} |", flush=True)


def reachability(folder: Path, repeats: int) -> None:
    print("\n| Model | Ours | Storm | Ratio | Storm's relative error |\n" + "|---" * 5 + "|")
    with (folder / "index.csv").open(newline="") as file:
        starts = {row["name"]: int(row["start"]) for row in csv.DictReader(file)}
    for name in REACHABILITY:
        mdp = read_instance(folder, name, starts[name])
        mdp = mdp.with_ambiguity(widened(mdp))
        solve, peer = partial(rsmdp.solve_total, mdp), _storm.within_intervals(mdp)
        error = abs(peer() / solve().value[starts[name]] - 1)
        ours, theirs = interleaved({"ours": solve, "storm": peer}, repeats).values()
        times = f"{duration(ours)} | {duration(theirs)} | {ratio(ours, theirs):.2f}"
        print(f"| {name} | {times} | {error:.0e} |", flush=True)


def read_instance(folder: Path, name: str, start: int) -> rsmdp.MDP:
    model = rsmdp.read(folder / f"{name}.npz")
    assert isinstance(model, rsmdp.MDP)
    return model.with_initial(start)


def main(argv: Sequence[str] | None = None) -> None:
    options = parser(__doc__)
    options.add_argument("folder", type=Path, nargs="?", help="the benchmark set, for reachability")
    args = options.parse_args(argv)
    print(machine())
    discounted(garnet(300 if args.quick else 100_000, args.seed).build(), 1 if args.quick else 5)
    if args.folder:
        reachability(args.folder, 1 if args.quick else 3)


if __name__ == "__main__":
    main()
