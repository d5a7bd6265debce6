"""The flags that several subcommands share, and what they turn into."""

import argparse
import ast
import difflib
import errno
import math
import os
import re
import sys
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rsmdp.cli._messages import complain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from rsmdp.measures import RiskMeasure
    from rsmdp.model import MDP

PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
_FILE_SUFFIXES = (".csv", ".tsv", ".txt", ".npz", ".json", ".xlsx", ".xls", ".gz")
_CSV_FLAGS = ("normalize", "idoutcome", "encoding", "decimal")


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    """Add MODEL and the flags that `load_model` reads."""
    parser.add_argument(
        "model",
        metavar="MODEL",
        help="a Gymnasium id (see rsmdp envs), a CSV or .npz file, or - for CSV on standard input",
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


def add_criterion_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `solver_arguments` reads."""
    add = parser.add_argument_group(
        "criterion", "With none of these, the long-run average reward is maximised."
    ).add_argument
    add("--discount", type=number, metavar="B", help="discount each step by B, such as 0.95")
    add("--horizon", type=whole_number, metavar="N", help="stop after N steps")
    add("--total", action="store_true", help="add up the rewards until termination")
    add(
        "--static",
        action="store_true",
        help="measure the risk of the whole return, not nested step by step; needs --horizon or "
        "--discount",
    )
    add = parser.add_argument_group("solver").add_argument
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


def solver_arguments(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments of `rsmdp.solve` for the flags that were given."""
    names = ("discount", "horizon", "tol", "max_iterations", "resolution")
    given = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    given |= {name: True for name in ("total", "static") if getattr(args, name)}
    if args.static and args.discount is None and args.horizon is None:
        raise ValueError("--static measures the whole return, so it needs --horizon or --discount")
    return given if args.method in (None, "auto") else given | {"method": args.method}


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


def parse_value(text: str) -> Any:
    """Read an environment's argument: a number, true, false, none, a list, or else text."""
    text = text.strip()
    words: dict[str, Any] = {"true": True, "yes": True, "false": False, "no": False}
    words |= {"none": None, "null": None, "inf": math.inf}
    if text.lower() in words:
        return words[text.lower()]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError):
        try:
            return number(text)
        except argparse.ArgumentTypeError:
            return text


def environment_arguments(args: argparse.Namespace) -> dict[str, Any]:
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


def load_model(args: argparse.Namespace, **overrides: Any) -> "MDP":
    """Return the model that MODEL and its flags name. ``overrides`` add to ``--arg``."""
    from rsmdp.io import find_label

    arguments = environment_arguments(args) | overrides
    if not is_file(args.model):
        _refuse_flags(args, _CSV_FLAGS[1:], "an environment")
        mdp = _from_environment(args.model, arguments, args.normalize)
    elif arguments:
        raise ValueError(f"{args.model} is a file, so it takes no environment arguments (--arg)")
    else:
        mdp = _from_file(args)
    if args.start is None:
        return mdp
    labels = mdp.state_labels
    if (place := find_label(args.start, labels)) is None:
        close = difflib.get_close_matches(args.start, list(map(str, labels[:5000])), 1, 0.7)
        shown = [*labels[:3], "...", labels[-1]] if len(labels) > 6 else labels
        raise ValueError(
            f"--start: no state has the label {args.start!r}"
            + (f" (did you mean {close[0]!r}?)" if close and not close[0].isdigit() else "")
            + f"; the states are {', '.join(map(str, shown))}"
        )
    return mdp.with_initial({labels[place]: 1.0})


def check_output(path: str | None, flag: str, suffixes: Collection[str], source: str) -> None:
    """Refuse an output file before any work is done. ``source`` is the input, which is kept."""
    from rsmdp.io import check_writable

    if path is None:
        return
    if Path(path).suffix.lower() not in suffixes:
        raise ValueError(f"{flag} {path}: the name must end in one of {', '.join(suffixes)}")
    if os.path.exists(path) and os.path.exists(source) and os.path.samefile(path, source):
        raise ValueError(f"{flag} {path} would overwrite the input; choose another name")
    check_writable(path)


def save_figure(figure: "Figure", path: str) -> None:
    """Write a figure in the format that its extension names."""
    from rsmdp.io import atomic_write

    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=150)


def find_environment(name: str) -> str:
    """Return the registered id for ``name``, or raise with the nearest ones."""
    import gymnasium

    import rsmdp_envs  # noqa: F401  (registers the catalogue)

    if name in gymnasium.registry or ":" in name:  # Gymnasium imports the module in "module:id".
        return name
    specs = sorted(gymnasium.registry.values(), key=lambda spec: spec.version or 0)
    if versions := [spec.id for spec in specs if re.sub(r"-v\d+$", "", spec.id) == name]:
        return versions[-1]
    specs.sort(key=lambda spec: spec.namespace in (None, "rsmdp"))
    ids = {spec.name.lower(): spec.id for spec in specs}
    stem = re.sub(r"^.*/|-?v\d+$", "", name.lower())
    close = difflib.get_close_matches(stem, ids, 1)
    close = close or [each for each in ids if len(stem) > 3 and each.startswith(stem)]
    guess = f"; did you mean {ids[close[0]]}?" if close else "."
    raise ValueError(f"{name!r} is not a file or a known environment{guess} See rsmdp envs")


def environment_class(name: str) -> Any:
    """Return what Gymnasium calls to make a registered environment."""
    import gymnasium
    from gymnasium.envs.registration import load_env_creator

    try:
        point = gymnasium.spec(name).entry_point
        return load_env_creator(point) if isinstance(point, str) else point
    except gymnasium.error.Error as error:
        raise ValueError(str(error)) from None


def environment_defaults(name: str) -> dict[str, Any]:
    """Return the arguments that a registered environment declares, with their defaults."""
    import inspect

    import gymnasium

    defaults = {
        each.name: each.default
        for each in inspect.signature(environment_class(name)).parameters.values()
        if each.default is not each.empty and each.name != "render_mode"
    }
    return defaults | gymnasium.spec(name).kwargs


def _from_environment(name: str, arguments: dict[str, Any], normalize: bool) -> "MDP":
    import gymnasium

    from rsmdp.model import MDP

    name = find_environment(name)
    try:
        defaults = environment_defaults(name) if arguments and ":" not in name else {}
        for key, value in arguments.items():  # Any text would count as true.
            if isinstance(defaults.get(key), bool) and isinstance(value, str):
                raise ValueError(f"{key} is {value!r}; expected true or false")
        env = gymnasium.make(name, **{"disable_env_checker": True, **arguments})
    except MemoryError:
        raise
    except Exception as error:  # An environment may raise anything at a bad argument.
        cause = str(error).split(" was raised from the environment creator")[0]
        if not isinstance(error, ValueError | TypeError | gymnasium.error.Error):
            cause = f"{type(error).__name__}: {cause}"
        advice = f". See rsmdp envs {name}" * (bool(arguments) and ":" not in name)
        raise ValueError(f"cannot make {name}: {cause.rstrip('.')}{advice}") from None
    try:
        return MDP.from_env(env, normalize=normalize)
    finally:
        env.close()


def _from_file(args: argparse.Namespace) -> "MDP":
    from rsmdp.io import load, read_csv
    from rsmdp.model import MDP

    path = Path(args.model)
    if args.model == "-" and sys.stdin is None:
        raise OSError("standard input is closed")
    if args.model != "-" and not path.exists():
        names = os.listdir(path.parent) if path.parent.is_dir() else []
        close = difflib.get_close_matches(path.name, names, 1, 0.8)
        guess = f"; did you mean {path.parent / close[0]}?" if close else ""
        raise OSError(errno.ENOENT, f"no such file{guess}", args.model)
    if path.suffix.lower() != ".npz":
        options = {name: getattr(args, name) for name in _CSV_FLAGS}
        return read_csv(sys.stdin.buffer if args.model == "-" else args.model, **options)
    _refuse_flags(args, _CSV_FLAGS[1:], "an .npz file")
    if not isinstance(mdp := load(path), MDP):
        raise ValueError(f"{path} holds a solution, not a model; read it in Python with rsmdp.load")
    return mdp


def _refuse_flags(args: argparse.Namespace, names: Collection[str], kind: str) -> None:
    for name in names:
        if getattr(args, name) is not None:
            raise ValueError(f"--{name} is for CSV files, but {args.model} is {kind}")


def read_measure(text: str) -> "RiskMeasure":
    """Return the measure of a flag, with a hint if its tail looks like a confidence level."""
    from rsmdp.measures import parse_measure

    measure = parse_measure(text)
    # Nobody writes a confidence level as 2/3, but 19/20 could be one.
    if (0.89 if "/" in text else 0.5) < (tail := getattr(measure, "tail", 0)) < 1:
        complain(
            f"hint: {text} counts the worst {100 * tail:g}% of outcomes. If {tail:g} is a "
            f"confidence level, use the tail {1 - tail:.6g}"
        )
    return measure
