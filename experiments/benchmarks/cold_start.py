"""The first call in a new environment, against the same call with its kernels compiled and cached.

The target is twice the cached time, plus a second. Each time is the processor time of a whole new
process. A refusal, such as of a total that does not exist, counts as an answer.
"""

import doctest
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import gymnasium

import rsmdp
from experiments._common import parser
from experiments.benchmarks._timing import machine

ROOT = Path(__file__).resolve().parents[2]
ENVIRONMENTS: dict[str, Callable[[], gymnasium.Env]] = {
    "FrozenLake 4x4": partial(gymnasium.make, "FrozenLake-v1"),
    "FrozenLake 8x8": partial(gymnasium.make, "FrozenLake-v1", map_name="8x8"),
    "CliffWalking": partial(gymnasium.make, "CliffWalking"),
    "CliffWalking slippery": partial(gymnasium.make, "CliffWalking", is_slippery=True),
    "Taxi": partial(gymnasium.make, "Taxi"),
}
CRITERIA: dict[str, Callable[[gymnasium.Env, str], object]] = {
    "long run": rsmdp.solve_average,
    "discounted": partial(rsmdp.solve_discounted, discount=0.99),
    "total": rsmdp.solve_total,
    "horizon": partial(rsmdp.solve_horizon, horizon=100),
    "whole return": rsmdp.solve_static,
    "whole return to a horizon": partial(rsmdp.solve_static, horizon=50),
    "whole return discounted": partial(rsmdp.solve_static, discount=0.95),
}
MEASURES = "mean", "entropic:0.1", "es:0.2"


def readme_examples() -> None:
    if doctest.testfile(str(ROOT / "README.md"), module_relative=False).failed:
        raise SystemExit("the README's examples failed")


def readme_command() -> None:
    from rsmdp.cli import main as command

    command(["solve", "rsmdp/Inventory-v0", "--risk", "entropic:0.5"])


def solve(environment: str, criterion: str, measure: str) -> None:
    with warnings.catch_warnings(action="ignore"), suppress(rsmdp.ModelError):
        CRITERIA[criterion](ENVIRONMENTS[environment](), measure)


CASES: dict[str, Callable[[], None]] = {
    "README, examples": readme_examples,
    "README, command": readme_command,
    **{
        f"{environment}, {criterion}, {measure}": partial(solve, environment, criterion, measure)
        for environment in ENVIRONMENTS
        for criterion in CRITERIA
        for measure in MEASURES
    },
}


def run_cases() -> None:
    """Run the cases that the command line names, and print this process's time."""
    for name in sys.argv[1:]:
        CASES[name]()
    print(time.process_time())


def seconds_in_new_process(names: Sequence[str], **settings: str) -> float:
    script = "from experiments.benchmarks.cold_start import run_cases; run_cases()"
    command = [sys.executable, "-c", script, *names]
    output = subprocess.check_output(command, cwd=ROOT, env=os.environ | settings)
    return float(output.split()[-1])


def main(argv: Sequence[str] | None = None) -> None:
    options = parser(__doc__)
    options.add_argument("--only", default="", help="a regular expression for the cases' names")
    args = options.parse_args(argv)
    wanted = args.only or ("README" if args.quick else "")
    names = [name for name in CASES if re.search(wanted, name)]
    seconds_in_new_process(names, RSMDP_COMPILE_AT_ONCE="1")  # Fills the usual cache.

    print(machine(), end="\n\n")
    print("| Case | Cached, s | Empty cache, s | At most | |\n" + "|---" * 5 + "|")
    n_met = 0
    for name in names:
        cached = seconds_in_new_process([name], RSMDP_COMPILE_AT_ONCE="0")
        with tempfile.TemporaryDirectory() as empty:
            cold = seconds_in_new_process([name], RSMDP_COMPILE_AT_ONCE="0", NUMBA_CACHE_DIR=empty)
        target = 2 * cached + 1
        n_met += cold <= target
        verdict = "met" if cold <= target else "**missed**"
        print(f"| {name} | {cached:.2f} | {cold:.2f} | {target:.2f} | {verdict} |", flush=True)
    print(f"\n{n_met} of {len(names)} cases meet the target.")


if __name__ == "__main__":
    main()
