"""Rebuild the means and EVaR values of Hau, Petrik and Ghavamzadeh, "Entropic Risk Optimization
in Discounted MDPs" (AISTATS 2023).

Give the folder with their machine.csv, ruin.csv, inventory1.csv and riverswim.csv, from the
repository MonkieDein/DRA-Q-LA. The mean is that of the risk-neutral policy, and the EVaR, at tail
0.1, that of the EVaR policy. The paper's figures are Monte Carlo estimates.
"""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import rsmdp
from experiments._common import output_folder, parser

MEASURE = rsmdp.EVaR(tail=0.1)


class Case(NamedTuple):
    """A model's setting, with the start as a position from 0, and the paper's two figures."""

    file: str
    discount: float
    horizon: int
    start: int
    mean: float
    evar: float


# These discounts reproduce the paper's tables; its text says 0.9 for machine and riverswim.
CASES = [
    Case("machine.csv", 0.8, 100, 0, -0.98, -6.73),
    Case("ruin.csv", 0.95, 200, 7, 17.1, 5.34),
    Case("inventory1.csv", 0.9, 100, 0, 219, 189),
    Case("riverswim.csv", 0.98, 100, 0, 871, 303),
]


def rebuild(case: Case, folder: Path, episodes: int, seed: int) -> dict[str, str]:
    """Return one row of the table."""
    mdp = rsmdp.read_csv(folder / case.file)
    mdp = mdp.with_initial(mdp.state_labels[case.start])
    neutral = rsmdp.solve_static(mdp, horizon=case.horizon, discount=case.discount)
    averse = rsmdp.solve_static(mdp, MEASURE, horizon=case.horizon, discount=case.discount)
    returns = rsmdp.simulate(mdp, averse, episodes=episodes, seed=seed).returns
    return {
        "file": case.file,
        "discount": str(case.discount),
        "horizon": str(case.horizon),
        "start": str(case.start),
        "paper mean": str(case.mean),
        "mean": f"{neutral.value:.5f}",
        "paper EVaR": str(case.evar),
        "EVaR": f"{averse.value:.5f}",
        "gap": f"{averse.upper - averse.lower:.0e}",
        "simulated": f"{MEASURE.value(returns):.2f}",
    }


def main(argv: Sequence[str] | None = None) -> None:
    options = parser(__doc__)
    options.add_argument(
        "folder", type=Path, help="holds the four files, or a folder hau that does"
    )
    args = options.parse_args(argv)
    folder = args.folder / "hau" if (args.folder / "hau").is_dir() else args.folder
    missing = [case.file for case in CASES if not (folder / case.file).is_file()]
    if missing:
        options.error(f"{folder} has no {', '.join(missing)}")
    episodes = 1_000 if args.quick else 100_000
    rows = [rebuild(case, folder, episodes, args.seed) for case in CASES]
    table = [list(rows[0]), *(list(row.values()) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for line in table:
        print("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)))
    print("\ngap: the distance between the proven bounds on EVaR.")
    print(f"simulated: the EVaR of {episodes:,} episodes of that policy.")
    path = output_folder(args) / "published_results.csv"
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(table)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
