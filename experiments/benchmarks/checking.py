"""Time `verify` against the solve that it checks.

The first call also finds any certificate that the solution lacks. A later call, or one on a stored
solution, only checks. Give folders of benchmark models to add their total rewards.
"""

import csv
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

import rsmdp
from experiments._common import parser
from experiments.benchmarks._families import band
from experiments.benchmarks._models import garnet, with_traps
from experiments.benchmarks._timing import duration, machine

Result = TypeVar("Result")

TARGET = 0.5
# Below this many outcomes, a call's fixed costs decide both times.
_LARGE = 50_000
# The files of the Quantitative Verification Benchmark Set that have no index: reward and direction.
_QUESTIONS = {
    "consensus4-steps": ("steps", True),
    "wlan4": ("cost", False),
    "resource400": ("steps", True),
    "herman13": ("steps", True),
}


class Case(NamedTuple):
    name: str
    model: rsmdp.model.ModelLike
    measure: str
    solve: Callable[..., rsmdp.Solution]


def generated(size: int, seed: int) -> Iterator[Case]:
    arrays = garnet(size, seed)
    random = arrays.build()
    discounted = partial(rsmdp.solve_discounted, discount=0.99)
    for measure in ("mean", "entropic:1", "entropic:-1", "es:0.2"):
        yield Case("Garnet, long run", random, measure, rsmdp.solve_average)
        yield Case("Garnet, discount 0.99", random, measure, discounted)
    yield Case("Garnet, horizon 20", random, "entropic:1", partial(rsmdp.solve_horizon, horizon=20))
    ball = random.with_ambiguity(rsmdp.TotalVariation(radius=0.1))
    yield Case("Garnet in a ball, discount 0.99", ball, "mean", discounted)
    trapped = with_traps(arrays, [0.1, 0.5, 0.9]).build()
    banded = band(size // 5, seed)
    for measure in ("mean", "entropic:1"):
        yield Case("Garnet with traps, long run", trapped, measure, rsmdp.solve_average)
        yield Case("Band, long run", banded, measure, rsmdp.solve_average)


def published(folder: Path) -> Iterator[Case]:
    if (folder / "index.csv").exists():
        with (folder / "index.csv").open() as file:
            names = [row["name"] for row in csv.DictReader(file)]
        for name in names:
            mdp = rsmdp.load(folder / f"{name}.npz")
            assert isinstance(mdp, rsmdp.MDP)
            if mdp.n_outcomes >= _LARGE:
                yield Case(f"{name}, total", mdp, "mean", rsmdp.solve_total)
    for name, (reward, minimize) in _QUESTIONS.items():
        path = folder / f"{name}.umb"
        if path.exists():
            model = rsmdp.read(path, reward=reward, target="tgt", minimize=minimize)
            yield Case(f"{name}, total", model, "mean", rsmdp.solve_total)


def processor_time(run: Callable[[], Result]) -> tuple[Result, float]:
    start = time.process_time()
    result = run()
    return result, time.process_time() - start


def one_round(case: Case) -> tuple[float, float, float]:
    """Return the seconds of a solve, of its first `verify`, and of a second."""
    solution, solving = processor_time(partial(case.solve, case.model, case.measure))
    verify = partial(rsmdp.verify, case.model, case.measure, solution, explain=True)
    verdict, first = processor_time(verify)
    if not verdict:
        raise AssertionError(f"{case.name} under {case.measure}: {verdict}")
    return solving, first, processor_time(verify)[1]


def main(argv: Sequence[str] | None = None) -> None:
    options = parser(__doc__)
    options.add_argument("folders", type=Path, nargs="*", help="more models, as .npz or .umb")
    options.add_argument("--only", default="", help="the cases whose name has this text")
    args = options.parse_args(argv)
    rsmdp.set_num_threads(1)
    print(machine())
    print(f"\n| Model | Measure | Solve | First verify / solve | Check / solve, at most {TARGET} |")
    print("|---|---|---|---|---|")
    ratios = []
    sources = [generated(500 if args.quick else 50_000, args.seed), *map(published, args.folders)]
    for case in (case for source in sources for case in source if args.only in case.name):
        solving, first, again = np.min([one_round(case) for _ in range(2)], axis=0)
        ratios.append((first / solving, again / solving))
        cells = case.name, case.measure, duration(solving), *(f"{x:.2f}" for x in ratios[-1])
        print("|", " | ".join(cells), "|", flush=True)
    print("| Median | | |", " | ".join(f"{x:.2f}" for x in np.median(ratios, axis=0)), "|")
    rsmdp.set_num_threads(None)


if __name__ == "__main__":
    main()
