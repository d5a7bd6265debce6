"""Expected shortfall, applied afresh at each node of a tree, is not time-consistent.

Reproduces Example 6.3 of Pitera, "Risk and performance measurement": a payoff that is acceptable
at time 1 whatever happens, yet unacceptable at time 0. Nested expected shortfall and the entropic
measure have no such defect. Last comes a true reversal of preference on a binary tree.
"""

import csv
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from experiments._common import output_folder, parser
from rsmdp import plots
from rsmdp.measures import Entropic, ExpectedShortfall
from rsmdp.trees import ScenarioTree

PITERA = [[-10, 12, 14], [-20, 22, 22]]
STEADY = [[0, 0], [10, 10]]
VENTURE = [[-2, 20], [8, 20]]


def inconsistency(folder: Path) -> None:
    """Tabulate and draw the example under three dynamic measures."""
    tree = ScenarioTree.from_nested(PITERA)
    shortfall, entropic = ExpectedShortfall(tail=2 / 3), Entropic(aversion=0.1)
    cases = (
        ("conditional ES, tail 2/3", shortfall, False),
        ("nested ES, tail 2/3", shortfall, True),
        ("entropic, aversion 0.1", entropic, False),
    )
    rows = [("risk", "time 0", "time 1, up", "time 1, down", "composed", "consistent")]
    reports = []
    for name, measure, nested in cases:
        later = (tree.nested_risk if nested else tree.conditional_risk)(measure)[1]
        # The conditional risk at the root is just the measure of all six payoffs.
        now = tree.nested_risk(measure)[0][0] if nested else measure.risk(tree.payoffs)
        reports.append(tree.consistency(measure, nested=nested))
        up, down, composed = *later, measure.risk(-later)
        verdict = "yes" if reports[-1].consistent else "no"
        rows.append((name, f"{now:.6g}", f"{up:.6g}", f"{down:.6g}", f"{composed:.6g}", verdict))
    print(f"Payoffs {PITERA}, all equally likely\n")
    show(rows, folder / "binomial_tree_es.csv")
    print(*reports, sep="\n")
    figure = Figure(figsize=(13, 4.2), layout="constrained")
    for ax, each in zip(figure.subplots(1, 2), (shortfall, entropic), strict=True):
        plots.tree(tree, each, ax=ax)
    figure.savefig(folder / "binomial_tree_es.png", dpi=150)


def reversal(folder: Path) -> None:
    """Tabulate and draw two payoffs whose order at time 0 is the opposite of that at time 1."""
    trees = {
        "steady": ScenarioTree.from_nested(STEADY),
        "venture": ScenarioTree.from_nested(VENTURE),
    }
    shortfall = ExpectedShortfall(tail=0.5)
    rows = [("ES, tail 1/2", "time 0", "time 1, up", "time 1, down", "nested, time 0")]
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    for ax, (name, tree) in zip(figure.subplots(1, 2), trees.items(), strict=True):
        (now,), (up, down), _ = tree.conditional_risk(shortfall)
        nested = tree.nested_risk(shortfall)[0][0]
        rows.append((name, f"{now:.6g}", f"{up:.6g}", f"{down:.6g}", f"{nested:.6g}"))
        plots.tree(tree, shortfall, ax=ax).set_xlabel(f"time ({name} payoff)")
    print(f"\nFirst the steady payoff {STEADY}, second the venture {VENTURE}\n")
    show(rows, folder / "binomial_tree_reversal.csv")
    print(*trees["steady"].consistency(shortfall, trees["venture"]).reversals, sep="\n")
    print(trees["steady"].consistency(shortfall, trees["venture"], nested=True))
    figure.suptitle("The venture is less risky at time 0, yet riskier at both nodes of time 1")
    figure.savefig(folder / "binomial_tree_reversal.png", dpi=150)


def show(rows: Sequence[Sequence[str]], path: Path) -> None:
    """Print a table and save it."""
    for name, *cells in rows:
        print(f"{name:<26}" + "".join(f"{cell:>16}" for cell in cells))
    print()
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)


def main(argv: Sequence[str] | None = None) -> None:
    folder = output_folder(parser(__doc__).parse_args(argv))
    inconsistency(folder)
    reversal(folder)
    print(f"\nTables and figures are in {folder}")


if __name__ == "__main__":
    main()
