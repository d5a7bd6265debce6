"""Search for cliffs: textbook models on a ladder of sizes, beside ten lines of SciPy.

Each family is solved under each criterion that suits it: without risk, at several aversions, and
under nested expected shortfall. Every answer is compared with the loop's. The summary lists the
worst ratios, and the jumps in time between neighbouring sizes.
"""

import _thread
import itertools
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

import rsmdp
from experiments._common import parser
from experiments.benchmarks._loop import Loop
from experiments.benchmarks._textbook import CONTINUING, EPISODIC, Family
from experiments.benchmarks._timing import duration, machine

Result = TypeVar("Result")

_SIZES = 1_000, 3_000, 10_000, 30_000, 100_000
_AVERSIONS = 0.0, 0.003, 0.03, -0.01
_SHORTFALL = "es:0.5"
#: The discount of each criterion. The long run has none.
_CRITERIA = {"total": 1.0, "0.95": 0.95, "0.999": 0.999, "average": None}
# The targets: our time over the loop's, with an allowance in seconds; and ES over our own mean.
_MEDIAN_RATIO = 0.33
_WORST_RATIO = 1.5
_ALLOWANCE = 0.02
_SHORTFALL_RATIO = 8
# A jump is a time that grows this many times faster than the loop's, or than the size.
_JUMP = 4
# The loop stops on small changes, which may leave it this far from the answer, relatively.
_AGREEMENT = 1e-3
# Our solve is interrupted after this many times the loop's patience.
_OUR_PATIENCE = 3
# A solve that is quicker than this is repeated, and its least time counts.
_REPEAT_BELOW = 0.3


class Case(NamedTuple):
    family: str
    criterion: str
    risk: str
    size: int

    def __str__(self) -> str:
        return f"{self.family} | {self.size:,} | {self.criterion} | {self.risk}"


class Timing(NamedTuple):
    """Our seconds, and the reference's: the loop's, or under ES our own without risk.

    The loop's are NaN if it overflowed, and its patience if it had not finished by then.
    """

    case: Case
    ours: float
    reference: float

    @property
    def is_shortfall(self) -> bool:
        return self.case.risk == _SHORTFALL

    @property
    def ratio(self) -> float:
        return self.ours / self.reference

    @property
    def misses(self) -> bool:
        limit = _SHORTFALL_RATIO if self.is_shortfall else _WORST_RATIO
        return self.ours > limit * self.reference + _ALLOWANCE

    def __str__(self) -> str:
        cells = self.case, duration(self.ours), duration(self.reference), f"{self.ratio:.2f}"
        return "| " + " | ".join(map(str, cells)) + " |"


class Stopwatch(NamedTuple):
    """The clock, and the seconds after which the loop is stopped. We get a few times as long."""

    clock: Callable[[], float]
    patience: float

    def time(self, run: Callable[[], Result]) -> tuple[Result, float]:
        times: list[float] = []
        for _ in range(2):
            start = self.clock()
            result = run()
            times.append(self.clock() - start)
            if times[0] > _REPEAT_BELOW:
                break
        return result, min(times)

    def time_ours(self, mdp: rsmdp.MDP, criterion: str, risk: str) -> tuple[np.ndarray, float]:
        """Return the values, or the gains. They are NaN if the solve fails or is interrupted."""
        limit = _OUR_PATIENCE * self.patience
        alarm = threading.Timer(limit, _thread.interrupt_main)
        start = time.perf_counter()
        alarm.start()
        try:
            return self.time(partial(solve, mdp, criterion, risk))
        except (KeyboardInterrupt, rsmdp.ConvergenceError) as error:
            seconds = time.perf_counter() - start
            if isinstance(error, KeyboardInterrupt) and seconds < limit:
                raise
            print(f"No answer from the next solve: {type(error).__name__}")
            return np.full(mdp.n_states, np.nan), seconds
        finally:
            alarm.cancel()


def solve(mdp: rsmdp.MDP, criterion: str, risk: str) -> np.ndarray:
    """Return the values, or the gains."""
    discount = _CRITERIA[criterion]
    if discount is None:
        return rsmdp.solve_average(mdp, risk).gain
    if discount == 1:
        return rsmdp.solve_total(mdp, risk).value
    return rsmdp.solve_discounted(mdp, risk, discount=discount).value


def time_entropic(mdp: rsmdp.MDP, case: Case, aversion: float, watch: Stopwatch) -> Timing:
    """Time us and the loop, and stop if the answers differ."""
    discount = _CRITERIA[case.criterion]
    ours, seconds = watch.time_ours(mdp, case.criterion, case.risk)
    if not np.isfinite(ours).all():
        return Timing(case, seconds, np.nan)

    loop = Loop(mdp, aversion, restarts=discount is None)
    theirs, loop_seconds = watch.time(partial(loop.run, discount, watch.patience))
    if theirs is None:
        return Timing(case, seconds, loop_seconds if loop_seconds > watch.patience / 4 else np.nan)
    if not np.allclose(ours, theirs, rtol=_AGREEMENT, atol=_AGREEMENT):
        raise SystemExit(f"we and the loop disagree on {case}")
    return Timing(case, seconds, loop_seconds)


def time_family(
    family: Family, size: int, criteria: Sequence[str], risks: Sequence[str], watch: Stopwatch
) -> Iterator[Timing]:
    mdp = family(size)
    for criterion in criteria:
        if criterion == "total" and family not in EPISODIC:
            continue
        for risk in risks:
            case = Case(family.__name__, criterion, risk, size)
            if risk == _SHORTFALL:
                _, neutral = watch.time_ours(mdp, criterion, "mean")
                _, seconds = watch.time_ours(mdp, criterion, risk)
                yield Timing(case, seconds, neutral)
            else:
                yield time_entropic(mdp, case, float(risk.removeprefix("entropic:")), watch)


def warm_up(risks: Sequence[str]) -> None:
    """Have the kernels compiled, so that no solve is interrupted for that."""
    for size, criterion, risk in itertools.product((100, 1500), _CRITERIA, risks):
        solve(EPISODIC[0](size), criterion, risk)


def jumps(timings: Sequence[Timing]) -> Iterator[str]:
    """Describe each step up the ladder at which our time grew far faster than it should."""
    for small, large in itertools.pairwise(sorted(timings)):
        if small.case[:3] != large.case[:3]:
            continue
        expected = np.fmax(large.case.size / small.case.size, large.reference / small.reference)
        if large.ours > _JUMP * expected * small.ours + _ALLOWANCE:
            yield f"{large.case}: {duration(large.ours)}, after {duration(small.ours)}"


def summarise(timings: Sequence[Timing]) -> None:
    compared = [each for each in timings if each.reference > 0]
    for title, is_shortfall, target in (
        ("Over the loop", False, f"median {_MEDIAN_RATIO}, each {_WORST_RATIO}"),
        ("Nested ES over our mean", True, f"each {_SHORTFALL_RATIO}"),
    ):
        own = [each for each in compared if each.is_shortfall == is_shortfall]
        if not own:
            continue
        median = np.median([each.ratio for each in own])
        misses = sorted((each for each in own if each.misses), key=lambda each: -each.ratio)
        print(f"\n{title}: median {median:.2f} of {len(own)} cases; {len(misses)} miss the target")
        print(f"({target}, plus {duration(_ALLOWANCE)}). The worst:")
        print(*(misses or [max(own, key=lambda each: each.ratio)]), sep="\n")
    print("\nJumps between neighbouring sizes:", *(list(jumps(timings)) or ["none"]), sep="\n")


def main(argv: Sequence[str] | None = None) -> None:
    families = {family.__name__: family for family in EPISODIC + CONTINUING}
    risks = [f"entropic:{aversion:g}" for aversion in _AVERSIONS] + [_SHORTFALL]
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=families, default=list(families))
    options.add_argument("--sizes", nargs="+", type=int, default=_SIZES)
    options.add_argument("--criteria", nargs="+", choices=_CRITERIA, default=list(_CRITERIA))
    options.add_argument("--risks", nargs="+", default=risks, help="entropic:A, or es:0.5")
    options.add_argument("--patience", type=float, default=5, help="seconds for one loop")
    options.add_argument("--cpu", action="store_true", help="CPU time on one thread")
    args = options.parse_args(argv)
    if args.cpu:
        rsmdp.set_num_threads(1)
    watch = Stopwatch(time.process_time if args.cpu else time.perf_counter, args.patience)

    if not args.quick:
        warm_up(args.risks)
    print(machine())
    print("\n| Family | States | Criterion | Risk | Ours | Reference | Ratio |")
    print("|---|---|---|---|---|---|---|")
    timings = []
    for size, name in itertools.product([100] if args.quick else args.sizes, args.only):
        for timing in time_family(families[name], size, args.criteria, args.risks, watch):
            print(timing, flush=True)
            timings.append(timing)
    summarise(timings)


if __name__ == "__main__":
    main()
