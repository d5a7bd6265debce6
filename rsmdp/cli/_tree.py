"""``rsmdp tree``: dynamic risk on a scenario tree."""

import argparse
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rsmdp._labels import printable
from rsmdp.cli import _options

if TYPE_CHECKING:
    from rsmdp.trees import Row, ScenarioTree

_MOST_ROWS = 70
_EXAMPLES = """examples:
  echo '[[-10, 12, 14], [-20, 22, 22]]' > tree.json
  rsmdp tree tree.json --risk es:2/3
  rsmdp tree tree.json --risk entropic:0.1 --plot tree.png"""


def add_command(commands: Any) -> None:
    parser = commands.add_parser(
        "tree",
        help="measure risk over time on a scenario tree",
        usage="%(prog)s FILE [options]",
        description="Print a tree's conditional and nested risks, and test time consistency.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("file", metavar="FILE", help="a tree as JSON, or - for standard input")
    add(
        "--risk",
        default="mean",
        metavar="MEASURE",
        help="mean (the default), es:TAIL, var:TAIL, evar:TAIL, entropic:AVERSION, worst and more",
    )
    add("--against", metavar="FILE", help="a second payoff, to find where preferences reverse")
    add("--encoding", metavar="NAME", help="the file's code page, such as cp1251")
    add("--json", action="store_true", help="print all risks as JSON, and nothing else")
    add("--plot", metavar="FILE", help="draw the tree in a .png, .pdf or .svg file")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    from rsmdp.trees import outline

    measure = _options.read_measure(args.risk)
    _options.check_output(args.plot, "--plot", _options.PLOT_SUFFIXES, args.file)
    tree = _read(args.file, args.encoding)
    other = None if args.against is None else _read(args.against, args.encoding)
    conditional, nested = tree.conditional_risk(measure), tree.nested_risk(measure)
    report = tree.consistency(measure, other)
    if args.json:
        fields = {
            "measure": repr(measure),
            "conditional_risk": [level.tolist() for level in conditional],
            "nested_risk": [level.tolist() for level in nested],
            "nodes": [level.tolist() for level in tree.nodes],
            "names": tree.names,
            "consistent": report.consistent,
            "violations": [each._asdict() for each in report.violations],
            "reversals": [each._asdict() for each in report.reversals],
            "lookahead": report.lookahead,
        }
        # Strict JSON has no infinity, which a risk that overflows would be.
        text = json.dumps(json.loads(json.dumps(fields), parse_constant=lambda _: None))
    else:
        depth = tree._fitting_depth(_MOST_ROWS, 12)
        table = _table(tree, outline(tree, conditional, nested, report, depth))
        nodes, leaves = f"{tree.n_nodes:,}", f"{tree.n_leaves:,}"
        heading = (
            f"Tree     {printable(args.file)} (depth {tree.depth}, nodes {nodes}, leaves {leaves})"
        )
        text = "\n".join([heading, f"Measure  {measure!r}", "", *table, "", str(report)])
    try:
        if args.plot:
            from matplotlib import pyplot

            from rsmdp.plots import tree as draw

            figure = draw(tree, measure).figure
            try:
                _options.save_figure(figure, args.plot)  # type: ignore[arg-type]
            finally:
                pyplot.close(figure)  # type: ignore[arg-type]
    finally:
        print(text)


def _read(name: str, encoding: str | None) -> "ScenarioTree":
    from rsmdp.trees import ScenarioTree

    return ScenarioTree.from_json(
        sys.stdin.buffer if name == "-" else Path(name), encoding=encoding
    )


def _table(tree: "ScenarioTree", rows: "list[list[Row]]") -> list[str]:
    """Return one line per node, each node above its indented children."""
    branches = [tree._branches(time) for time in range(len(rows) - 1)]
    numbers = [tree._numbers(time) for time in range(len(rows))]
    flows = tree._has_inner_cash()
    cells = [
        (
            "node",
            "time",
            "probability",
            "cash" * flows,
            "payoff",
            "conditional risk",
            "nested risk",
            "",
        )
    ]
    waiting = [(0, 0)]
    while waiting and len(cells) <= _MOST_ROWS:
        time, index = waiting.pop()
        row = rows[time][index]
        name = f"node {numbers[time][index]}" if time else "root"
        name = name if row.label is None else printable(row.label)
        chance = f"{branches[time - 1][2][index]:.4g}" if time else ""
        cash = branches[time - 1][3][index] if time else tree._layout.cash[0]
        figures = (row.payoff, None, None) if row.is_leaf else (None, row.conditional, row.nested)
        shown = [
            "" if v is None else f"{v:.7g}" for v in (cash if flows and cash else None, *figures)
        ]
        remark = "" if row.violation is None else f"<- composed: {row.violation.composed:.7g}"
        name = name if len(name) <= 32 else f"{name[:29]}..."
        cells.append(("  " * time + name, str(time), chance, *shown, remark))  # type: ignore[arg-type]
        if time < len(branches):
            children = (branches[time][0] == index).nonzero()[0][:_MOST_ROWS]
            waiting += [(time + 1, child) for child in children[::-1].tolist()]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = []
    for name, *middle, remark in cells:
        right = (
            cell.rjust(width) for cell, width in zip(middle, widths[1:], strict=False) if width
        )
        lines.append("  ".join((name.ljust(widths[0]), *right, remark)).rstrip())
    if (hidden := tree.n_nodes - len(cells) + 1) > 0:
        lines.append(f"... {hidden:,} more nodes; --json gives all of them")
    return lines
