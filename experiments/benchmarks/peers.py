"""rsmdp beside other solvers, risk-neutral, on every family of models.

Each peer's settings are tried once, and the fastest that gives the right answer is timed in turns
with rsmdp. A cell is rsmdp's time over the peer's, so below 1 means that rsmdp is faster.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

import rsmdp
from experiments._common import parser
from experiments.benchmarks._models import Arrays, dense, from_catalogue, garnet
from experiments.benchmarks._peers import PEERS, Contender
from experiments.benchmarks._timing import duration, machine, ratio, timed

TOL = 1e-8
# A peer that takes longer than this is timed once, and not tried with many more settings.
_PATIENCE = 3.0


def families(seed: int, quick: bool) -> dict[str, Callable[[], Arrays]]:
    tiny = {"Tiny, 10 states": partial(garnet, 10, seed, 3, 3)}
    if quick:
        return {**tiny, "Garnet 300": partial(garnet, 300, seed)}
    return {
        **tiny,
        **{f"Garnet {10**n:,}": partial(garnet, 10**n, seed) for n in (4, 5, 6)},
        "Dense 1,000": partial(dense, 1000, seed),
        "Queue 2,000": partial(from_catalogue, "Queue", capacity=1999),
        "Tandem 100 x 100": partial(from_catalogue, "TandemQueue", capacity=99),
    }


def fastest(settings: Iterable[Contender], right: np.ndarray) -> tuple[Contender | None, float]:
    """Return the fastest setting that is right to six digits, and its time; inf if none is."""
    best, least, spent = None, np.nan, 0.0
    for contender in settings:
        result, seconds = timed(contender.prepare())
        if seconds < _PATIENCE:  # The first call may have compiled something.
            result, seconds = timed(contender.prepare())
        if not np.allclose(contender.answer(result), right, rtol=1e-6, atol=1e-6):
            least = least if best else np.inf
        elif not seconds >= least:
            best, least = contender, seconds
        spent += seconds
        if spent > 10 * _PATIENCE:
            break
    return best, least


def compare(arrays: Arrays, discount: float | None, rounds: int) -> list[str]:
    """Return our time, and a cell for each peer."""
    ours = partial(rsmdp.solve, arrays.build(), discount=discount, tol=TOL)
    solution = ours()
    right = np.add(solution.lower, solution.upper) / 2
    # Peers take an absolute tolerance: give them the one that ours amounts to.
    tol = TOL * max(np.abs(right).min(), min(1, np.abs(arrays.mean_reward).max()))
    cells, own_times = [], []
    for settings in PEERS.values():
        best, seconds = fastest(settings(arrays, discount, tol), right)
        if best is None:
            cells.append("wrong answer" if seconds == np.inf else "-")
            continue
        count = 1 if seconds > _PATIENCE else rounds * (10 if seconds < 0.01 else 1)
        pairs = np.array([(timed(ours)[1], timed(best.prepare())[1]) for _ in range(count)])
        own_times += pairs[:, 0].tolist()
        setting = f", {best.setting}" if best.setting else ""
        cells.append(f"{ratio(*pairs.T):.2g} ({duration(pairs[:, 1])}{setting})")
    return [duration(own_times), *cells]


def main(argv: Sequence[str] | None = None) -> None:
    options = parser(__doc__)
    options.add_argument("--only", default="", help="run the families whose name contains this")
    args = options.parse_args(argv)
    print(machine(), end="\n\n")
    print("| Model | Criterion | rsmdp |", " | ".join(PEERS), "|")
    print("|---" * (3 + len(PEERS)) + "|")
    for name, make in families(args.seed, args.quick).items():
        if args.only in name:
            arrays = make()
            for criterion, discount in [("average", None), ("discount 0.99", 0.99)]:
                cells = compare(arrays, discount, 1 if args.quick else 7)
                print("|", " | ".join([name, criterion, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
