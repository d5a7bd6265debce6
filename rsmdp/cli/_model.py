"""MODEL and the flags that go with it: a file, or an environment with its arguments."""

import argparse
import difflib
import errno
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from rsmdp.cli._environment import environment_model
from rsmdp.cli._options import Argument, number, parse_value

if TYPE_CHECKING:
    from rsmdp.model import AnyModel, KullbackLeibler, TotalVariation

_FILE_SUFFIXES = (
    ".csv",
    ".tsv",
    ".txt",
    ".npz",
    ".json",
    ".xlsx",
    ".xls",
    ".gz",
    ".mat",
    ".tra",
    ".pexp",
    ".drn",
    ".prism",
    ".jani",
    ".umb",
    ".xz",
    ".bz2",
)
_BALLS = ("tv", "kl")
_CSV_FLAGS = ("idoutcome", "encoding", "decimal", "columns", "rewards", "duration")
_FILE_FLAGS = (*_CSV_FLAGS, "reward", "target", "minimize", "axes")
# The most labels that are searched for one like a mistyped start, which is slow.
_MOST_COMPARED = 5000


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    """Add MODEL and the flags that `load_model` reads."""
    parser.add_argument(
        "model",
        metavar="MODEL",
        help="a Gymnasium id (see rsmdp envs), a file (CSV, .tra, .pexp, DRN, UMB, .npz or .mat), "
        "or - for standard input",
    )
    add = parser.add_argument_group("model").add_argument
    add(
        "--arg",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an argument of the environment; repeat for more",
    )
    add("--start", metavar="LABEL", help="start in this state")
    add(
        "--normalize",
        "--normalise",
        action="store_true",
        help="rescale probabilities that do not sum to 1",
    )
    add("--idoutcome", metavar="ID", help="the model to take from a CSV file that holds several")
    add("--encoding", metavar="NAME", help="a CSV file's code page, such as cp1251")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a CSV file's decimal mark: . or ,")
    add(
        "--columns",
        type=_columns,
        metavar="LIST",
        help="a CSV file's columns: by name, as in state=node,cost=price; or all in order, as in "
        "state,action,next_state,probability,reward, which needs no header",
    )
    add(
        "--duration",
        metavar="NAME",
        help="the column of a CSV file that says how long outcomes take",
    )
    add("--rewards", metavar="FILE", help="a second CSV file that holds the rewards")
    add(
        "--axes", metavar="ORDER", help="the axes of P in a file of arrays, as in state,action,next"
    )
    add(
        "--reward",
        metavar="NAME",
        help="a reward of a model checker's file; or a label, which pays 1 while it holds; or time",
    )
    add(
        "--target",
        action="append",
        metavar="LABEL",
        help="end at this label of such a file, with --total as the default criterion; without "
        "--reward, find the probability of reaching it",
    )
    add("--minimize", "--minimise", action="store_true", help="a file's rewards are costs")
    add(
        "--ambiguity",
        type=_ambiguity,
        metavar="KIND:RADIUS",
        help="guard against wrong probabilities, within a total-variation ball such as tv:0.1 or a "
        "Kullback-Leibler ball such as kl:0.05; a sweep takes a LIST of radii",
    )
    add(
        "--optimistic",
        action="store_true",
        help="take the best case of the ambiguity, or of a file's intervals",
    )


def _ambiguity(text: str) -> tuple[str, str]:
    kind, _, radius = text.lower().partition(":")
    if kind not in _BALLS or not radius:
        raise argparse.ArgumentTypeError(f"expected tv:RADIUS or kl:RADIUS, not {text!r}")
    return kind, radius


def ball_of(args: argparse.Namespace) -> "type[TotalVariation | KullbackLeibler]":
    """Return the class that ``--ambiguity`` names."""
    from rsmdp.model import KullbackLeibler, TotalVariation

    kind, _ = args.ambiguity
    return TotalVariation if kind == "tv" else KullbackLeibler


def _with_ambiguity(mdp: "AnyModel", args: argparse.Namespace) -> "AnyModel":
    from rsmdp.model import as_mdp

    if args.ambiguity is None and not args.optimistic:
        return mdp
    plain = as_mdp(mdp)
    sets = plain.ambiguity
    if args.ambiguity is not None:
        if sets is not None:
            raise ValueError(f"--ambiguity: {args.model} has ambiguity of its own")
        try:
            sets = ball_of(args)(radius=number(args.ambiguity[1]))
        except argparse.ArgumentTypeError as error:
            raise ValueError(f"--ambiguity: {error}") from None
    elif sets is None:
        raise ValueError("--optimistic needs --ambiguity, or a file with intervals")
    return plain.with_ambiguity(sets, optimistic=args.optimistic)


def _columns(text: str) -> list[str] | dict[str, str | int]:
    """Read ``--columns``: all the roles in order, or the name or number of each role's column."""
    items = []
    for item in text.split(","):
        items.append([part.strip() for part in item.split("=", 1)])
    if all(len(item) == 1 for item in items):
        return [item[0] for item in items]
    if any(len(item) == 1 for item in items):
        raise argparse.ArgumentTypeError(
            f"expected ROLE=NAME for every column or for none, not {text!r}"
        )
    return {role: int(name) if name.isdecimal() else name for role, name in items}


def environment_arguments(args: argparse.Namespace) -> dict[str, Argument]:
    """Return the values of ``--arg`` by name."""
    arguments = {}
    for item in args.arg:
        name, equals, value = item.partition("=")
        name = name.strip().replace("-", "_")
        if not (equals and name.isidentifier() and value.strip()):
            raise ValueError(f"--arg {item!r}: expected NAME=VALUE, as in --arg capacity=20")
        if name in arguments:
            raise ValueError(f"--arg {name} is given twice")
        arguments[name] = parse_value(value)
    return arguments


def is_file(model: str) -> bool:
    """Tell a file's name from an environment's id."""
    return (
        model == "-"
        or (os.path.exists(model) and not os.path.isdir(model))
        or Path(model).suffix.lower() in _FILE_SUFFIXES
        or model.startswith(("/", ".", "~"))
    )


def load_model(args: argparse.Namespace, **overrides: Argument) -> "AnyModel":
    """Return the model that MODEL and its flags name. ``overrides`` add to ``--arg``."""
    arguments = environment_arguments(args) | overrides
    if not is_file(args.model):
        _refuse_file_flags(args)
        mdp = environment_model(args.model, arguments, args.normalize)
    elif arguments:
        raise ValueError(f"{args.model} is a file, so it takes no environment arguments (--arg)")
    else:
        mdp = _from_file(args)
    mdp = _with_ambiguity(mdp, args)
    is_started = is_file(args.model) and _limited_costs(args)
    return mdp if args.start is None or is_started else _with_start(mdp, args.start)


def _limited_costs(args: argparse.Namespace) -> list[str]:
    """Return the names in ``--limit`` and ``--at-least``, which only some commands have."""
    limits = [*getattr(args, "limit", ()), *getattr(args, "at_least", ())]
    return list(dict.fromkeys(name for name, _ in limits))


def _with_start(mdp: "AnyModel", start: str) -> "AnyModel":
    from rsmdp.io import find_label

    labels = mdp.state_labels
    place = find_label(start, labels)
    if place is not None:
        return mdp.with_initial({labels[place]: 1.0})

    close = difflib.get_close_matches(start, list(map(str, labels[:_MOST_COMPARED])), 1, 0.7)
    guess = f" (did you mean {close[0]!r}?)" if close and not close[0].isdigit() else ""
    shown = [*labels[:3], "...", labels[-1]] if len(labels) > 6 else labels
    raise ValueError(
        f"--start: no state has the label {start!r}{guess}; the states are "
        f"{', '.join(map(str, shown))}"
    )


def _from_file(args: argparse.Namespace) -> "AnyModel":
    from rsmdp.io import read

    path = Path(args.model)
    if args.model == "-" and sys.stdin is None:
        raise OSError("standard input is closed")
    if args.model != "-" and not path.exists():
        names = os.listdir(path.parent) if path.parent.is_dir() else []
        close = difflib.get_close_matches(path.name, names, 1, 0.8)
        guess = f"; did you mean {path.parent / close[0]}?" if close else ""
        raise OSError(errno.ENOENT, f"no such file{guess}", args.model)
    options = {name: getattr(args, name) for name in (*_FILE_FLAGS, "normalize")}
    options["costs"] = _limited_costs(args)
    if options["costs"]:  # The chance of reaching a label depends on the start.
        options["initial"] = args.start
    return read(sys.stdin.buffer if args.model == "-" else args.model, **options)


def _refuse_file_flags(args: argparse.Namespace) -> None:
    for name in _FILE_FLAGS:
        if getattr(args, name) not in (None, False):
            files = "CSV files" if name in _CSV_FLAGS else "files"
            raise ValueError(f"--{name} is for {files}, but {args.model} is an environment")
