"""``rsmdp tree``: dynamic risk on a scenario tree."""

import argparse
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from rsmdp._core import Floats, internals
from rsmdp._labels import printable
from rsmdp.cli import _options
from rsmdp.cli._parser import Commands

if TYPE_CHECKING:
    from rsmdp.measures import RiskMeasure
    from rsmdp.trees import Consistency, Row, ScenarioTree

_MOST_ROWS = 70
_MOST_STEPS = 12
_LONGEST_NAME = 32
_EXAMPLES = """examples:
  echo '[[-10, 12, 14], [-20, 22, 22]]' > tree.json
  rsmdp tree tree.json --risk es:2/3
  rsmdp tree tree.json --risk entropic:0.1 --plot tree.png"""


class _Findings(NamedTuple):
    """The risks of each time's nodes under a measure, and the test of its consistency."""

    measure: "RiskMeasure"
    conditional: list[Floats]
    nested: list[Floats]
    report: "Consistency"


def add_command(commands: Commands) -> None:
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
    measure = _options.read_measure(args.risk)
    _options.check_output(args.plot, "--plot", _options.PLOT_SUFFIXES, args.file)
    tree = _read(args.file, args.encoding)
    other = None if args.against is None else _read(args.against, args.encoding)

    found = _Findings(
        measure,
        conditional=tree.conditional_risk(measure),
        nested=tree.nested_risk(measure),
        report=tree.consistency(measure, other),
    )
    text = _as_json(tree, found) if args.json else _as_text(tree, found, args.file)
    try:
        if args.plot:
            _save_plot(tree, measure, args.plot)
    finally:  # Trouble with the plot must not cost the answer.
        print(text)


def _read(name: str, encoding: str | None) -> "ScenarioTree":
    from rsmdp.trees import ScenarioTree

    source = sys.stdin.buffer if name == "-" else Path(name)
    return ScenarioTree.from_json(source, encoding=encoding)


def _save_plot(tree: "ScenarioTree", measure: "RiskMeasure", path: str) -> None:
    from matplotlib import pyplot

    from rsmdp import plots

    figure = plots.tree(tree, measure).figure.figure  # Axes may lie in a subfigure of the whole.
    try:
        _options.save_figure(figure, path)
    finally:
        pyplot.close(figure)


def _as_json(tree: "ScenarioTree", found: _Findings) -> str:
    fields = {
        "measure": repr(found.measure),
        "conditional_risk": [level.tolist() for level in found.conditional],
        "nested_risk": [level.tolist() for level in found.nested],
        "nodes": [level.tolist() for level in tree.nodes],
        "names": tree.names,
        "consistent": found.report.consistent,
        "violations": [each._asdict() for each in found.report.violations],
        "reversals": [each._asdict() for each in found.report.reversals],
        "lookahead": found.report.lookahead,
    }
    # Strict JSON has no infinity, which a risk that overflows would be.
    finite = json.loads(json.dumps(fields), parse_constant=lambda _: None)
    return json.dumps(finite)


def _as_text(tree: "ScenarioTree", found: _Findings, name: str) -> str:
    from rsmdp.trees import outline

    depth = internals(tree).fitting_depth(_MOST_ROWS, _MOST_STEPS)
    rows = outline(tree, found.conditional, found.nested, found.report, depth)
    sizes = f"depth {tree.depth}, nodes {tree.n_nodes:,}, leaves {tree.n_leaves:,}"
    heading = [f"Tree     {printable(name)} ({sizes})", f"Measure  {found.measure!r}"]
    return "\n".join([*heading, "", *_table(tree, rows), "", str(found.report)])


def _table(tree: "ScenarioTree", rows: "list[list[Row]]") -> list[str]:
    """Return one line per node, each node above its indented children."""
    inside = internals(tree)
    branches = [inside.branches(time) for time in range(len(rows) - 1)]
    numbers = [inside.numbers(time) for time in range(len(rows))]
    shows_cash = inside.has_inner_cash()

    cash_title = "cash" if shows_cash else ""
    titles = [
        "node",
        "time",
        "probability",
        cash_title,
        "payoff",
        "conditional risk",
        "nested risk",
    ]
    table = [[*titles, ""]]
    waiting = [(0, 0)]  # The time of each node, and its place among the nodes of that time.
    while waiting and len(table) <= _MOST_ROWS:
        time, index = waiting.pop()
        if time == 0:
            name = "root"
            chance = ""
            cash = inside.root_cash
        else:
            name = f"node {numbers[time][index]}"
            chance = f"{branches[time - 1].probabilities[index]:.4g}"
            cash = branches[time - 1].cash[index]
        row = rows[time][index]
        paid = f"{cash:.7g}" if shows_cash and cash else ""
        table.append([_indented_name(row, name, time), str(time), chance, paid, *_figures(row)])

        if time < len(branches):
            children = (branches[time].sources == index).nonzero()[0][:_MOST_ROWS]
            waiting += [(time + 1, child) for child in reversed(children.tolist())]

    lines = _aligned(table)
    hidden = tree.n_nodes - (len(table) - 1)
    if hidden > 0:
        lines.append(f"... {hidden:,} more nodes; --json gives all of them")
    return lines


def _indented_name(row: "Row", default: str, time: int) -> str:
    name = default if row.label is None else printable(row.label)
    if len(name) > _LONGEST_NAME:
        name = f"{name[: _LONGEST_NAME - 3]}..."
    return name.rjust(len(name) + 2 * time)


def _figures(row: "Row") -> list[str]:
    """Return a node's payoff, its two risks, and the remark on any violation."""
    remark = "" if row.violation is None else f"<- composed: {row.violation.composed:.7g}"
    if row.is_leaf:
        return [f"{row.payoff:.7g}", "", "", remark]
    return ["", f"{row.conditional:.7g}", f"{row.nested:.7g}", remark]


def _aligned(table: list[list[str]]) -> list[str]:
    """Set names and remarks flush left and numbers flush right, and drop an empty column."""
    name_width, *widths, _ = (max(map(len, column)) for column in zip(*table, strict=True))
    lines = []
    for name, *numbers, remark in table:
        cells = [cell.rjust(width) for cell, width in zip(numbers, widths, strict=True) if width]
        lines.append("  ".join([name.ljust(name_width), *cells, remark]).rstrip())
    return lines
