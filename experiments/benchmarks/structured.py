"""Time the solvers on models that others wrote, beside Storm's sound solver.

The folder holds instances of the Quantitative Verification Benchmark Set: NAME.npz for us, NAME.umb
for Storm, and index.csv with the columns name, start, sign, reference and storm_property.
"""

import csv
import multiprocessing
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

import rsmdp
from experiments._common import parser
from experiments.benchmarks import _storm
from experiments.benchmarks._timing import Run, duration, interleaved, machine, ratio

# Storm is taken not to finish if it needs longer than this.
_PATIENCE = 20
_COLUMNS = {
    "total": ("Total", "/ Storm", "Entropic / ours"),
    "restarting": ("Restarting", "/ Storm", "Entropic / ours"),
    "absorbing": ("Absorbing", "/ Storm", "Entropic / ours"),
    "discounted": ("Discount 0.99", "", "ES 0.2 / ours"),
}


def restarting(mdp: rsmdp.MDP) -> rsmdp.MDP:
    """Lead back to the start where the model terminates, as `solve_average` does by itself."""
    state, action, after, chance, reward, ends = mdp.to_outcomes()
    after = np.where(ends, mdp.initial.argmax(), after)
    return rsmdp.MDP.from_outcomes(state, action, after, chance, reward, initial=mdp.initial)


def absorbing(mdp: rsmdp.MDP) -> rsmdp.MDP:
    """Stay at the target for ever, and earn 1 a step there and nothing elsewhere."""
    state, action, after, chance, _, ends = mdp.to_outcomes()
    target = np.isin(state, after[ends])
    after = np.where(target, state, after)
    return rsmdp.MDP.from_outcomes(state, action, after, chance, target, initial=mdp.initial)


def finishes(run: Run) -> bool:
    """Try in a process that can be stopped."""
    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    process.join(_PATIENCE)
    finished = process.exitcode == 0
    process.kill()
    return finished


def compare(
    solve: Callable[..., rsmdp.Solution], risk: str, storm: Run | None, sign: float, rounds: int
) -> tuple[float, float, float, str]:
    """Return our seconds, them over Storm's, the time with risk over them, and a remark."""
    runs: dict[str, Run] = {"ours": solve, "risk": partial(solve, risk)}
    remark = ""
    if storm is not None and not finishes(storm):
        remark = "no answer"
    elif storm is not None:
        runs["storm"] = storm
        if not np.isclose(sign * storm(), solve().start_value or 0, rtol=1e-4, atol=1e-6):
            remark = "its answer is wrong"
    times = interleaved(runs, rounds)
    against = ratio(times["ours"], times["storm"]) if "storm" in runs and not remark else np.nan
    return float(np.median(times["ours"])), against, ratio(times["risk"], times["ours"]), remark


def measure(
    folder: Path, row: dict[str, str], form: str, rounds: int
) -> tuple[float, float, float, str]:
    """Time one form of one model. The aversions are mild for the size of the answer."""
    mdp, sign = rsmdp.load(folder / f"{row['name']}.npz"), float(row["sign"])
    assert isinstance(mdp, rsmdp.MDP)
    reference = float(row["reference"])
    risk = f"entropic:{0.1 / max(1, abs(reference))}"
    if form == "total":
        found = rsmdp.solve_total(mdp)
        low, high = (end[int(row["start"])] for end in (found.lower, found.upper))
        if not low <= sign * reference <= high:
            raise SystemExit(f"the bounds on {row['name']} miss its reference")
        storm = _storm.total(folder / f"{row['name']}.umb", row["storm_property"])
        return compare(partial(rsmdp.solve_total, mdp), risk, storm, sign, rounds)
    if form == "discounted":
        return compare(partial(rsmdp.solve, mdp, discount=0.99), "es:0.2", None, 1, rounds)
    closed = restarting(mdp) if form == "restarting" else absorbing(mdp)
    solve = partial(rsmdp.solve_average, mdp if form == "restarting" else closed)
    risk = f"entropic:{0.1 / max(1, np.abs(closed.to_outcomes().reward).max())}"
    return compare(solve, risk, _storm.long_run(closed), 1, rounds)


def main(argv: Sequence[str] | None = None) -> None:
    options = parser(__doc__)
    options.add_argument("folder", type=Path, help="the models and their index.csv")
    options.add_argument("--only", nargs="+", metavar="NAME", help="some of the models")
    options.add_argument("--forms", nargs="+", choices=list(_COLUMNS), default=list(_COLUMNS))
    args = options.parse_args(argv)
    with (args.folder / "index.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["name"] in (args.only or [row["name"]])]
    print(machine())
    for form in args.forms:
        print("\n| Model |", " | ".join(_COLUMNS[form]), "|\n|---|---|---|---|")
        ratios = []
        for row in rows:
            seconds, *both, remark = measure(args.folder, row, form, 1 if args.quick else 5)
            ratios.append(both)
            against, risky = ("" if np.isnan(each) else f"{each:.2g}" for each in both)
            cells = row["name"], duration(seconds), remark or against, risky
            print("|", " | ".join(cells), "|", flush=True)
        known = (each[~np.isnan(each)] for each in np.transpose(ratios))
        print(
            "| Median | |", " | ".join(f"{np.median(x):.2g}" if x.size else "" for x in known), "|"
        )


if __name__ == "__main__":
    main()
