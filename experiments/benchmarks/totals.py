"""Time the total reward of the verification benchmarks beside Storm, and in trouble.

The first folder holds NAME.npz, NAME.umb and index.csv, as for ``structured``. The second holds
further instances as UMB files, each with the label tgt. Reading is not timed.
"""

import csv
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import rsmdp
from experiments._common import parser
from experiments.benchmarks import _storm
from experiments.benchmarks._timing import Run, duration, interleaved, machine, ratio
from experiments.benchmarks.structured import finishes

# The targets: our time over Storm's, with an allowance in seconds.
_MEDIAN_RATIO = 0.5
_WORST_RATIO = 3
_ALLOWANCE = 0.005


class Question(NamedTuple):
    """A file of the second folder, its reward, and whether to minimise that."""

    file: str
    reward: str | None
    minimize: bool

    @property
    def formula(self) -> str:
        quantity = "P" if self.reward is None else f'R{{"{self.reward}"}}'
        return f'{quantity}{"min" if self.minimize else "max"}=? [F "tgt"]'

    def model(self, folder: Path) -> rsmdp.MDP:
        path = folder / f"{self.file}.umb"
        model = rsmdp.read(path, target="tgt", reward=self.reward, minimize=self.minimize)
        assert isinstance(model, rsmdp.MDP)
        return model


_QUESTIONS = {
    "consensus4-steps": Question("consensus4-steps", "steps", True),
    "wlan4, most": Question("wlan4", "cost", False),
    "wlan4, least": Question("wlan4", "cost", True),
    "resource400": Question("resource400", "steps", True),
    "exploding5": Question("exploding5", None, False),
    "herman13": Question("herman13", "steps", True),
}


def instances(first: Path, second: Path) -> Iterator[tuple[str, rsmdp.MDP, Run]]:
    """Yield each instance's name, our model, and Storm's solve."""
    with (first / "index.csv").open() as file:
        for row in csv.DictReader(file):
            model = rsmdp.load(first / f"{row['name']}.npz")
            assert isinstance(model, rsmdp.MDP)
            storm = _storm.total(first / f"{row['name']}.umb", row["storm_property"])
            yield row["name"], model, storm
    for name, question in _QUESTIONS.items():
        storm = _storm.total(second / f"{question.file}.umb", question.formula)
        yield name, question.model(second), storm


def beside_storm(first: Path, second: Path, rounds: int) -> None:
    print("\n| Model | States | Ours | / Storm |\n|---|---|---|---|")
    ratios = []
    n_misses = 0
    for name, model, storm in instances(first, second):
        runs: dict[str, Run] = {"ours": partial(rsmdp.solve_total, model)}
        if finishes(storm):
            runs["storm"] = storm
        times = interleaved(runs, rounds)
        verdict = "no answer"
        if "storm" in times:
            ratios.append(ratio(times["ours"], times["storm"]))
            allowed = _WORST_RATIO * np.median(times["storm"]) + _ALLOWANCE
            n_misses += bool(np.median(times["ours"]) > allowed)
            verdict = f"{ratios[-1]:.2g}"
        print(
            f"| {name} | {model.n_states:,} | {duration(times['ours'])} | {verdict} |", flush=True
        )
    print(f"\nMedian {np.median(ratios):.2g} (target {_MEDIAN_RATIO}).", end=" ")
    print(f"{n_misses} above {_WORST_RATIO} times plus {duration(_ALLOWANCE)} (target 0).")


def with_dead_end(model: rsmdp.MDP) -> rsmdp.MDP:
    """Give the start one more action, into a state that costs 1 a step for ever."""
    start, dead = int(model.initial.argmax()), model.n_states
    outcomes = model.to_outcomes()
    added = [start, dead], [model.n_actions, 0], [dead, dead], [1, 1], [-1, -1], [False, False]
    columns = [np.append(old, np.array(new)) for old, new in zip(outcomes, added, strict=True)]
    state, action, after, chance, reward, ends = columns
    return rsmdp.MDP.from_outcomes(state, action, after, chance, reward, ends, start)


def in_trouble(folder: Path, rounds: int) -> None:
    """Time some troubles against the same solve without them."""
    resource, consensus, wlan = (
        _QUESTIONS[name].model(folder)
        for name in ("resource400", "consensus4-steps", "wlan4, most")
    )
    solve = rsmdp.solve_total
    cases: dict[str, tuple[Run, Run, float]] = {
        "An avoidable dead end": (
            partial(solve, with_dead_end(resource)),
            partial(solve, resource),
            2,
        ),
        "An answer of −inf / risk-neutral": (
            partial(solve, consensus, "entropic:0.013"),
            partial(solve, consensus),
            5,
        ),
        "tol=1e-11 / tol=1e-10": (
            partial(solve, wlan, tol=1e-11),
            partial(solve, wlan, tol=1e-10),
            2,
        ),
    }
    print("\n| Trouble | Ratio | At most |\n|---|---|---|")
    for title, (troubled, plain, target) in cases.items():
        times = interleaved({"troubled": troubled, "plain": plain}, rounds)
        print(
            f"| {title} | {ratio(times['troubled'], times['plain']):.2g} | {target} |", flush=True
        )


def main(argv: Sequence[str] | None = None) -> None:
    options = parser(__doc__)
    options.add_argument("first", type=Path, help="the models with an index.csv")
    options.add_argument("second", type=Path, help="the further models")
    args = options.parse_args(argv)
    rounds = 1 if args.quick else 5
    print(machine())
    beside_storm(args.first, args.second, rounds)
    in_trouble(args.second, rounds)


if __name__ == "__main__":
    main()
