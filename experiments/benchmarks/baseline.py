"""Time this checkout against another commit, on the families of models that tune the solvers.

Each version runs in a process of its own, and the two take turns. Their bounds must overlap.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

import rsmdp
from experiments._common import parser
from experiments.benchmarks._families import CASES, model
from experiments.benchmarks._timing import duration, machine, ratio, timed

ROOT = Path(__file__).resolve().parents[2]
# A solve shorter than this is repeated, so that the clock and the pipe do not show.
_LEAST_SECONDS = 0.02


def serve() -> None:
    """For each case number on standard input, print the seconds, sweeps and bounds of a solve."""
    solve_any: Callable[..., rsmdp.Solution] = rsmdp.solve
    for line in sys.stdin:
        family, measure, criterion = CASES[int(line)]
        solve = partial(solve_any, model(family), rsmdp.parse_measure(measure), **criterion)
        times: list[float] = []
        while sum(times) < _LEAST_SECONDS:
            solution, seconds = timed(solve)
            times.append(seconds)
        bounds = [float(np.ravel(end)[0]) for end in (solution.lower, solution.upper)]
        print(json.dumps([float(np.median(times)), solution.iterations, *bounds]), flush=True)


@contextmanager
def server(source: Path) -> Iterator[subprocess.Popen[str]]:
    """Run `serve` on the library in ``source``, with this checkout's models."""
    path = os.pathsep.join(map(str, (source, source / "envs", ROOT)))
    script = "from experiments.benchmarks.baseline import serve; serve()"
    with subprocess.Popen(
        [sys.executable, "-P", "-c", script],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"PYTHONPATH": path},
    ) as process:
        yield process


def ask(process: subprocess.Popen[str], case: int) -> list[float]:
    assert process.stdin is not None
    assert process.stdout is not None
    print(case, file=process.stdin, flush=True)
    answer = process.stdout.readline()
    if not answer:
        raise SystemExit(f"the solve of {CASES[case]} failed")
    return list(json.loads(answer))


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """Yield a folder with the library of a commit; ``commit`` may also name such a folder."""
    if Path(commit, "rsmdp").is_dir():
        yield Path(commit).resolve()
        return
    archive = subprocess.check_output(["git", "archive", commit, "rsmdp", "envs"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield Path(folder)


def main(argv: Sequence[str] | None = None) -> None:
    options = parser(__doc__)
    options.add_argument("commit", help="the baseline: a commit, or a folder that holds rsmdp/")
    options.add_argument("--only", nargs="+", metavar="FAMILY", help="such as garnet or queue")
    args = options.parse_args(argv)
    print(machine(), end="\n\n")
    print("| Family | Measure | Criterion | Time | Over the baseline's | Sweeps | Baseline's |")
    print("|---" * 7 + "|")
    ratios, rounds = [], 1 if args.quick else 5
    with checked_out(args.commit) as source, server(ROOT) as ours, server(source) as theirs:
        for case, (family, measure, criterion) in enumerate(CASES):
            if args.only and family not in args.only:
                continue
            runs = np.array([[ask(ours, case), ask(theirs, case)] for _ in range(1 + rounds)])
            seconds, sweeps, lower, upper = runs[1:].T  # The first round compiles.
            if lower.max() > upper.min():
                raise SystemExit(f"the two versions disagree on {CASES[case]}")
            ratios.append(ratio(*seconds))
            flags = ", ".join(f"{name}={value}" for name, value in criterion.items())
            cells = [family, measure, flags or "average", duration(seconds[0]), f"{ratios[-1]:.2f}"]
            print("|", " | ".join([*cells, *(f"{n:.0f}" for n in sweeps[:, 0])]), "|", flush=True)
    print(f"\nGeometric mean of the ratios: {np.exp(np.mean(np.log(ratios))):.2f}")


if __name__ == "__main__":
    main()
