"""Time two Markov automata and a continuous-time chain, beside Storm.

The folder holds erlang.umb, dpm.umb and cluster32.umb from the Quantitative Verification Benchmark
Set, each with the label tgt. The target is a median of at most Storm's time, and none above three
times it. Reading the files is not timed. Storm's long-run solver keeps its own precision of 1e-6,
which stormpy cannot set, where ours proves 1e-8.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

import rsmdp
from experiments._common import parser
from experiments.benchmarks import _storm
from experiments.benchmarks._timing import duration, interleaved, machine, ratio

_FORMULAS = {"erlang": 'Tmin=? [F "tgt"]', "dpm": 'LRAmax=? ["tgt"]', "cluster32": 'LRA=? ["tgt"]'}
_STORMS_PRECISION = 1e-6


def compare(path: Path, formula: str, rounds: int) -> float:
    """Print one model's row, and return our time over Storm's."""
    if formula.startswith("T"):
        model = rsmdp.read(path, reward="time", target="tgt", minimize=True)
        ours = partial(rsmdp.solve, model, total=True)
    else:
        model = rsmdp.read(path, reward="tgt")
        ours = partial(rsmdp.solve, model)
    storm = _storm.total(path, formula)

    answer = abs(np.ravel(ours().lower)[model.initial.argmax()])
    np.testing.assert_allclose(answer, storm(), rtol=_STORMS_PRECISION)
    our_times, storms_times = interleaved({"ours": ours, "Storm": storm}, rounds).values()
    over_storm = ratio(our_times, storms_times)
    times = f"{duration(our_times)} | {duration(storms_times)} | {over_storm:.2f}"
    print(f"| {path.stem} | {model.n_states:,} | {answer:.8g} | {times} |", flush=True)
    return over_storm


def main(argv: Sequence[str] | None = None) -> None:
    options = parser(__doc__)
    options.add_argument("folder", type=Path, help="the three models")
    args = options.parse_args(argv)

    print(machine())
    print("\n| Model | States | Answer | Ours | Storm | Ratio |\n|---|---|---|---|---|---|")
    rounds = 1 if args.quick else 5
    ratios = [
        compare(args.folder / f"{name}.umb", formula, rounds) for name, formula in _FORMULAS.items()
    ]
    print(f"\nMedian {np.median(ratios):.2f} (target 1), worst {max(ratios):.2f} (target 3)")


if __name__ == "__main__":
    main()
