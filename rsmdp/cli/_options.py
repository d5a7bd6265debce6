"""The flags that several subcommands share, and what they turn into."""

import argparse
import ast
import math
import os
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from rsmdp.cli._messages import complain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from rsmdp.measures import RiskMeasure

PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")

#: A value typed on the command line, whose type is known only to the function that it is for.
Argument: TypeAlias = Any

_WORDS: dict[str, object] = {
    "true": True,
    "yes": True,
    "false": False,
    "no": False,
    "none": None,
    "null": None,
    "inf": math.inf,
}
# A tail above this looks like a confidence level. Nobody writes one as 2/3, but 19/20 could be one.
_SUSPECT_DECIMAL = 0.5
_SUSPECT_FRACTION = 0.89


def add_criterion_arguments(
    parser: argparse.ArgumentParser, read_list: Callable[[str], object] | None = None
) -> argparse._ArgumentGroup:
    """Add the flags that `solver_arguments` reads, and return the group of the solver's.

    With ``read_list``, the discount and the horizon may be lists.
    """
    or_list = "" if read_list is None else "; or a LIST"
    add = parser.add_argument_group(
        "criterion", "With none of these, the long-run average reward is maximised."
    ).add_argument
    add(
        "--discount",
        type=read_list or number,
        metavar="B",
        help=f"discount each step by B, such as 0.95; in a timed model, each unit of time{or_list}",
    )
    add(
        "--horizon",
        type=read_list or whole_number,
        metavar="N",
        help=f"stop after N steps{or_list}",
    )
    add("--total", action="store_true", help="add up the rewards until termination")
    add(
        "--static",
        action="store_true",
        help="measure the risk of the whole return, not nested step by step; without "
        "--horizon or --discount, until termination",
    )

    solver = parser.add_argument_group("solver")
    add = solver.add_argument
    add("--tol", type=number, help="the relative gap allowed between the bounds (default: 1e-8)")
    add(
        "--method",
        type=lambda text: text.replace("-", "_"),
        choices=("auto", "rvi", "policy_iteration"),
        help="the algorithm for the long-run average (default: auto)",
    )
    add("--max-iterations", type=whole_number, metavar="N", help="give up after N sweeps")
    add(
        "--resolution",
        type=whole_number,
        metavar="N",
        help="for --static with es: the most grid points of the accumulated reward",
    )
    return solver


def solver_arguments(args: argparse.Namespace) -> dict[str, Argument]:
    """Return the keyword arguments of `rsmdp.solve` for the flags that were given."""
    names = ("discount", "horizon", "tol", "max_iterations", "resolution")
    given = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    given |= {name: True for name in ("total", "static") if getattr(args, name)}
    if args.method not in (None, "auto"):
        given["method"] = args.method

    names_criterion = args.static or args.method or "discount" in given or "horizon" in given
    if args.target and not names_criterion:
        args.total = True
        given["total"] = True
    return given


def number(text: str) -> float:
    """Read a flag's value, such as ``0.95``, ``95%`` or ``19/20``."""
    from rsmdp.io import COMMA, DOUBTFUL, EMPTY, OTHER, parse_number

    value, style = parse_number(text)
    if style in (OTHER, EMPTY, COMMA + DOUBTFUL) or not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"expected a number such as 0.95, not {text!r}")
    return value


def whole_number(text: str) -> int:
    """Read a flag's value, such as ``20`` or ``1e6``."""
    if not re.fullmatch(r"\+?\d[\d_]{0,17}(?<!_)(\.0)?([eE]\d)?", text) or "__" in text:
        raise argparse.ArgumentTypeError(f"expected a whole number such as 20, not {text!r}")
    return int(float(text))


def parse_value(text: str) -> Argument:
    """Read an environment's argument: a number, true, false, none, a list, or else text."""
    text = text.strip()
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError):
        try:
            return number(text)
        except argparse.ArgumentTypeError:
            return text


def check_output(path: str | None, flag: str, suffixes: Collection[str], source: str) -> None:
    """Refuse an output file before any work is done. ``source`` is the input, which is kept."""
    from rsmdp._files import check_writable

    if path is None:
        return
    if Path(path).suffix.lower() not in suffixes:
        raise ValueError(f"{flag} {path}: the name must end in one of {', '.join(suffixes)}")
    if os.path.exists(path) and os.path.exists(source) and os.path.samefile(path, source):
        raise ValueError(f"{flag} {path} would overwrite the input; choose another name")
    check_writable(path)


def save_figure(figure: "Figure", path: str) -> None:
    """Write a figure in the format that its extension names."""
    from rsmdp._files import atomic_write

    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=150)


def read_measure(text: str) -> "RiskMeasure":
    """Return the measure of a flag, with a hint if its tail looks like a confidence level."""
    from rsmdp.measures import parse_measure

    measure = parse_measure(text)
    tail = getattr(measure, "tail", 0)
    suspect = _SUSPECT_FRACTION if "/" in text else _SUSPECT_DECIMAL
    if suspect < tail < 1:
        complain(
            f"hint: {text} counts the worst {100 * tail:g}% of outcomes. If {tail:g} is a "
            f"confidence level, use the tail {1 - tail:.6g}"
        )
    return measure
