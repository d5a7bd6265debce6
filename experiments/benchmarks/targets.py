"""The speed and memory targets of the solvers. Models are the 100,000-state Garnet unless named.

Runs are interleaved, each figure is a median, and every answer is checked first.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

import rsmdp
from experiments._common import parser
from experiments.benchmarks._families import band
from experiments.benchmarks._models import Arrays, from_catalogue, garnet, with_traps
from experiments.benchmarks._peers import PEERS, scipy_loop
from experiments.benchmarks._timing import Run, interleaved, machine, peak_memory, ratio, timed
from experiments.benchmarks.peers import TOL, fastest

AVERSE = rsmdp.Entropic(aversion=1)


class Figure(NamedTuple):
    """A measurement, and the most that it should be."""

    what: str
    value: float
    target: float


def average(
    mdp: rsmdp.MDP, aversion: float, **options: object
) -> Callable[[], rsmdp.AverageSolution]:
    """Return a long-run solve whose bounds have been verified."""
    measure = rsmdp.Entropic(aversion=aversion)
    solve: Callable[..., rsmdp.AverageSolution] = rsmdp.solve_average
    run = partial(solve, mdp, measure, **options)
    if not rsmdp.verify(mdp, measure, run()):
        raise AssertionError(f"the bounds at aversion {aversion} do not verify")
    return run


def over(run: Run, reference: Run, rounds: int) -> float:
    return ratio(*interleaved({"run": run, "reference": reference}, rounds).values())


def sweep_time(mdp: rsmdp.MDP, aversion: float, sweeps: int, rounds: int) -> float:
    """Return the seconds of a sweep over all actions, averaged over a plain solve's first ones."""
    options = {"method": "rvi", "tol": 1e-11, "max_iterations": sweeps, "strict": False}
    run = average(mdp, aversion, **options)
    return float(np.median(interleaved({"": run}, rounds)[""])) / run().iterations


def long_run(size: int, seed: int, rounds: int) -> Iterator[Figure]:
    for varied, target in [(False, 0.5), (True, 0.7)]:
        arrays = garnet(size, seed, per_outcome=varied)
        mdp, loop = arrays.build(), partial(scipy_loop, arrays, None, TOL)
        np.testing.assert_allclose(average(mdp, 0)().gain, loop(), atol=2 * TOL)
        what = "Entropic average, rewards per outcome," if varied else "Entropic average"
        yield Figure(
            f"{what} / risk-neutral SciPy loop", over(average(mdp, 1), loop, rounds), target
        )
    arrays = garnet(size, seed)
    mdp = arrays.build()
    ordinary, extreme = (sweep_time(mdp, aversion, 200, rounds // 3 + 1) for aversion in (1, 2000))
    yield Figure("Sweep at aversion 2,000 / sweep at aversion 1", extreme / ordinary, 2)
    build = np.median(interleaved({"": arrays.build}, rounds)[""])
    yield Figure("Building and validating, in sweeps", build / ordinary, 20)
    for name, rewards in [("three bad traps", [0, 0.1, 0.2]), ("a good trap", [0, 0.5, 2])]:
        trapped = with_traps(arrays, rewards).build()
        for aversion in (0, 1):
            slowdown = over(average(trapped, aversion), average(mdp, aversion), rounds // 3 + 1)
            yield Figure(f"With {name} / without, aversion {aversion}", slowdown, 2)


def discounted(size: int, seed: int, rounds: int) -> Iterator[Figure]:
    arrays = garnet(size, seed)
    solve = partial(rsmdp.solve_discounted, arrays.build())
    ours = partial(solve, discount=0.99)
    value = ours().value
    if "QuantEcon" in PEERS:
        best, _ = fastest(PEERS["QuantEcon"](arrays, 0.99, TOL * value.min()), value)
        assert best is not None
        yield Figure("Discount 0.99 / QuantEcon", over(ours, best.prepare(), rounds), 0.7)
    for tail in (0.5, 0.2, 0.05):
        shortfall = rsmdp.ExpectedShortfall(tail=tail)
        nested = partial(solve, shortfall, discount=0.99)
        check_nested(arrays, shortfall, nested().value)
        yield Figure(f"Nested ES at tail {tail} / risk-neutral", over(nested, ours, rounds), 4)
    yield Figure("Discount 0.9999 / 0.99", over(partial(solve, discount=0.9999), ours, rounds), 3)


def check_nested(arrays: Arrays, measure: rsmdp.RiskMeasure, value: np.ndarray) -> None:
    shape = (len(value), -1)
    later = [
        measure.value(0.99 * value[p.indices].reshape(shape), p.data.reshape(shape))
        for p in arrays.P
    ]
    np.testing.assert_allclose((arrays.mean_reward + later).max(axis=0), value, rtol=TOL / 50)


def slow_mixing(size: int, seed: int, rounds: int) -> Iterator[Figure]:
    mdp = from_catalogue("Queue", capacity=size // 50 - 1).build()
    share = over(average(mdp, 0), average(mdp, 0, method="rvi"), rounds // 3 + 1)
    yield Figure(f"Queue of {mdp.n_states:,}: default method / plain iteration", share, 1 / 50)
    mdp = from_catalogue("Queue", capacity=size // 5 - 1).build()
    slowest = max(timed(average(mdp, aversion))[1] for aversion in (-0.01, 0, 1e-4, 0.01, 1))
    yield Figure(f"Queue of {mdp.n_states:,}: slowest of five aversions, seconds", slowest, 3)


def thin(size: int, seed: int, rounds: int) -> Iterator[Figure]:
    for states in (size // 200, size // 50, size * 2 // 25, size):
        bands = [band(states, seed + each) for each in range(1 if states == size else 5)]
        slowdowns = [over(average(mdp, 0.05), average(mdp, 0), 1) for mdp in bands]
        what = f"Band of {states:,} at aversion 0.05 / risk-neutral"
        if len(bands) > 1:
            what += ", median of five"
        yield Figure(what, float(np.median(slowdowns)), 10)


def tiny(size: int, seed: int, rounds: int) -> Iterator[Figure]:
    mdp = garnet(10, seed, 3, 3).build()
    runs: dict[str, Run] = {
        "average": average(mdp, 1),
        "discounted": partial(rsmdp.solve, mdp, AVERSE, discount=0.99),
    }
    for name, times in interleaved(runs, 20 * rounds).items():
        yield Figure(f"Ten states, entropic {name}, milliseconds", 1e3 * np.median(times), 1)


def scale(size: int, seed: int, rounds: int) -> Iterator[Figure]:
    costs = []
    for arrays in (garnet(size, seed), garnet(10 * size, seed)):
        solve = partial(rsmdp.solve_average, arrays.build(), AVERSE)
        product = partial(arrays.stacked.dot, np.random.default_rng(seed).random(len(arrays.R)))
        costs.append(over(solve, product, rounds // 2 + 1))
    yield Figure(
        "Growth of solve / sparse product, to ten times the states", costs[1] / costs[0], 1
    )
    for varied in (False, True):
        arrays = garnet(10 * size, seed, per_outcome=varied)
        peak = peak_memory(partial(build_and_solve, arrays)) / sum(p.nnz for p in arrays.P)
        what = f"Peak bytes an outcome at {10 * size:,} states"
        if varied:
            what += ", rewards per outcome"
        yield Figure(what, peak, 32)


def build_and_solve(arrays: Arrays) -> None:
    rsmdp.solve_average(arrays.build(), AVERSE)


def start_up(size: int, seed: int, rounds: int) -> Iterator[Figure]:
    command = [
        sys.executable,
        "-m",
        "rsmdp",
        "solve",
        "rsmdp/Inventory-v0",
        "--risk",
        "entropic:0.1",
    ]
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"NUMBA_CACHE_DIR": cache, "RSMDP_COMPILE_AT_ONCE": "0"}
        run = partial(subprocess.run, command, env=settings, check=True, capture_output=True)
        yield Figure("`rsmdp solve` the first time, seconds", timed(run)[1], 15)
        yield Figure(
            "`rsmdp solve` after that, seconds", np.median(interleaved({"": run}, 3)[""]), 2
        )


def main(argv: Sequence[str] | None = None) -> None:
    groups = [long_run, discounted, slow_mixing, thin, tiny, scale, start_up]
    options = parser(__doc__)
    options.add_argument("--only", choices=[group.__name__ for group in groups], nargs="+")
    args = options.parse_args(argv)
    print(machine(), end="\n\n")
    print("| Measurement | Result | At most | |\n|---|---|---|---|")
    for group in groups:
        if args.only is None or group.__name__ in args.only:
            for what, value, target in group(
                1000 if args.quick else 10**5, args.seed, 1 if args.quick else 9
            ):
                verdict = "met" if value <= target else "**missed**"
                print(f"| {what} | {value:.3g} | {target:g} | {verdict} |", flush=True)


if __name__ == "__main__":
    main()
