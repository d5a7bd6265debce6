"""What a limit costs, in solves of the same model without it.

The targets are 10 times `solve_static` for limits on the risk of the inventory of Rigter et al.,
and 40 times `solve_total` for the most cost of ``wlan4`` within a limit on its time. That model is
from the Quantitative Verification Benchmark Set, and is skipped unless its UMB file is given.
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

import rsmdp
from experiments._common import parser
from experiments.benchmarks._timing import duration, interleaved, machine, ratio

_WLAN = Path(__file__).parents[3] / "shared" / "data" / "qvbs_more" / "wlan4.umb"


def inventory(size: int = 20) -> rsmdp.MDP:
    """Return the inventory whose demand is a random walk. A state is the stock and last demand."""
    amounts = np.arange(size + 1)
    stock, last, order, change = np.meshgrid(amounts, amounts, amounts, np.arange(-5, 6))
    fits = stock + order <= size
    stock, last, order, change = stock[fits], last[fits], order[fits], change[fits]

    demand = (last + change).clip(0, size)
    sold = np.minimum(demand, stock + order)
    left = stock + order - sold
    return rsmdp.MDP.from_outcomes(
        state=stock * (size + 1) + last,
        action=order,
        next_state=left * (size + 1) + demand,
        probability=1 / 11,
        reward=3 * sold - 40 - order - left,
        initial=size // 2,
    )


def report(
    name: str, limited: Callable[[], object], plain: Callable[[], object], target: int, runs: int
) -> None:
    ours, once = interleaved({"ours": limited, "once": plain}, runs).values()
    print(f"| {name} | {duration(ours)} | {ratio(ours, once):.1f} | {target} |", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--wlan", type=Path, default=_WLAN, help="the file wlan4.umb")
    args = arguments.parse_args(argv)
    runs = 1 if args.quick else 3
    print(machine(), "\n\n| Question | Time | In plain solves | Target |\n" + "|---" * 4 + "|")

    mdp = inventory(4 if args.quick else 20)
    horizon = 3 if args.quick else 10
    static = partial(rsmdp.solve_static, mdp, "es:0.2", horizon=horizon)
    solve = partial(rsmdp.solve_constrained, mdp, horizon=horizon)
    limit = 200 if args.quick else 365
    report("Inventory, least ES", partial(solve, least_risk="es:0.2"), static, 10, runs)
    within = partial(solve, risk_limit=("es:0.2", limit))
    report(f"Inventory, ES within {limit}", within, static, 10, runs)

    if args.wlan.exists() and not args.quick:
        wlan = rsmdp.read(args.wlan, reward="cost", target="tgt", costs=["time"])
        for tol in (1e-8, 1e-9):
            within = partial(
                rsmdp.solve_constrained, wlan, limits={"time": 2600}, total=True, tol=tol
            )
            plain = partial(rsmdp.solve_total, wlan)
            report(f"wlan4, time within 2600, tol {tol:g}", within, plain, 40, runs)


if __name__ == "__main__":
    main()
