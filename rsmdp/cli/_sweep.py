"""``rsmdp sweep``: solve over a grid of measures and environment parameters."""

import argparse
import functools
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, TypeAlias

from rsmdp.cli import _model, _options
from rsmdp.cli._environment import find_environment
from rsmdp.cli._lists import number_list, value_list
from rsmdp.cli._messages import complain
from rsmdp.cli._options import Argument
from rsmdp.cli._parser import Commands
from rsmdp.cli._workers import executor_of

if TYPE_CHECKING:
    from rsmdp.model import AnyModel
    from rsmdp.sweeps import PolicySwitch, Row

# The model, or a function that builds it from the values of ``--vary``.
_Source: TypeAlias = "AnyModel | Callable[..., AnyModel]"

_EXAMPLES = """A LIST is values and ranges, separated by commas. The range 0:1:11 is
11 evenly spaced numbers from 0 to 1, and 0.01:10:4:log is 0.01, 0.1, 1 and 10.

examples:
  rsmdp sweep rsmdp/Inventory-v0 --aversion 0:0.5:11 --switches --plot gain.png
  rsmdp sweep rsmdp/Inventory-v0 --aversion 0,0.1 --vary capacity=10,20 --out rows.csv
  rsmdp sweep model.csv --risk mean --risk es:0.1 --discount 0.9,0.99 --jobs 4"""


def add_command(commands: Commands) -> None:
    parser = commands.add_parser(
        "sweep",
        help="solve over a grid of measures and parameters",
        usage="%(prog)s MODEL [options]",
        description="Solve for every combination of the measures and parameters, one row each.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.accept_negative_lists()
    add = parser.add_argument_group("grid").add_argument
    add(
        "--aversion",
        "--aversions",
        action="extend",
        type=number_list,
        metavar="LIST",
        help="aversions of the entropic measure",
    )
    add("--risk", action="append", metavar="MEASURE", help="such as es:0.1; repeat for more")
    add(
        "--vary",
        action="append",
        default=[],
        metavar="NAME=LIST",
        help="values to try for an argument of the environment; repeat for more",
    )
    _options.add_criterion_arguments(parser, number_list)
    _model.add_model_arguments(parser)
    group = parser.add_argument_group("workers").add_mutually_exclusive_group()
    group.add_argument("--jobs", type=_options.whole_number, metavar="N", help="use N processes")
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="use the Dask cluster of this scheduler"
    )
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="FILE", help="write each row to a .csv file at once, and resume from it")
    add("--json", action="store_true", help="print the rows as JSON, and nothing else")
    add("--plot", metavar="FILE", help="draw the results in a .png, .pdf or .svg file")
    add("--yardstick", metavar="MEASURE", help="also report each policy's risk under this measure")
    add(
        "--switches",
        action="store_true",
        help="also locate the changes of policy between the least and greatest --aversion",
    )
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    arguments = _options.solver_arguments(args)
    parameters = _parameters(args)
    _check_flags(args)
    arguments |= _take_ambiguity(args)
    model = _source(args, parameters)

    rows = _solved_rows(args, model, parameters, arguments)
    if all(row["lower"] is None for row in rows):
        raise ValueError(f"no cell could be solved. The first failed with {rows[0]['error']}")
    _report(args, model, rows)

    errors = [row["error"] for row in rows if row["error"]]
    if errors:
        complain(
            f"warning: {len(errors):,} of {len(rows):,} cells have an error, first {errors[0]}"
        )


def _check_flags(args: argparse.Namespace) -> None:
    """Refuse or remark on what can be seen before any work is done."""
    _options.check_output(args.out, "--out", (".csv",), args.model)
    _options.check_output(args.plot, "--plot", _options.PLOT_SUFFIXES, args.model)
    if args.switches:
        _check_switches(args)
    for text in filter(None, (args.risk, args.yardstick)):
        with suppress(ValueError):  # The sweep itself reports a bad measure.
            _options.read_measure(text)


def _take_ambiguity(args: argparse.Namespace) -> dict[str, Argument]:
    """Move ``--ambiguity`` from the model's flags to the sweep, which applies each radius."""
    if args.ambiguity is None:
        return {}
    try:
        radii = number_list(args.ambiguity[1])
    except argparse.ArgumentTypeError as error:
        raise ValueError(f"--ambiguity: {error}") from None
    arguments = {"radii": radii, "ball": _model.ball_of(args), "optimistic": args.optimistic}
    args.ambiguity = None
    args.optimistic = False
    return arguments


def _solved_rows(
    args: argparse.Namespace,
    model: _Source,
    parameters: dict[str, list[Argument]],
    arguments: dict[str, Argument],
) -> "list[Row]":
    from concurrent.futures import BrokenExecutor

    from rsmdp.sweeps import sweep

    try:
        with executor_of(args) as executor:
            return sweep(
                model,
                args.risk,
                aversions=args.aversion,
                parameters=parameters,
                yardstick=args.yardstick,
                executor=executor,
                out=args.out,
                **arguments,
            )
    except BrokenExecutor as error:
        kept = f"{args.out} has the finished rows; run the same command to resume"
        advice = kept if args.out else "With --out FILE, a sweep can resume"
        raise OSError(f"the workers stopped ({str(error).rstrip('.')}). {advice}") from None


def _report(args: argparse.Namespace, source: _Source, rows: "list[Row]") -> None:
    """Find any switches, draw any plot, and print. A failure must not cost what comes later."""
    from rsmdp.cli import _sweep_report as report

    model = None if callable(source) else source
    switches = None
    try:
        try:
            if args.switches and model is not None:
                switches = _switches(args, model)
        finally:
            if args.plot:
                _options.save_figure(report.figure(rows, switches), args.plot)
    finally:
        if args.json:
            print(report.as_json(rows, switches))
        else:
            print(report.as_text(rows, switches, model, args.out))


def _switches(args: argparse.Namespace, model: "AnyModel") -> "list[PolicySwitch]":
    from rsmdp.sweeps import policy_switches

    flags = {name: getattr(args, name) for name in ("discount", "horizon", "total")}
    return policy_switches(model, min(args.aversion), max(args.aversion), **flags)


def _source(args: argparse.Namespace, parameters: dict[str, list[Argument]]) -> _Source:
    """Return the model, or a function that builds it here or in a worker."""
    if not parameters:
        return _model.load_model(args)
    if _model.is_file(args.model):
        raise ValueError(f"{args.model} is a file, so it has no arguments to --vary")
    from rsmdp.sweeps import as_source

    fixed = _model.environment_arguments(args)
    both = fixed.keys() & parameters.keys()
    if both:
        raise ValueError(f"{min(both)} is given to both --arg and --vary")
    as_source(find_environment(args.model), [*fixed, *parameters])  # Checks the names.
    return functools.partial(_model.load_model, args)


def _check_switches(args: argparse.Namespace) -> None:
    if len(set(args.aversion or ())) < 2:
        raise ValueError("--switches needs a range to search, such as --aversion 0,1")
    has_several_criteria = len(args.discount or ()) > 1 or len(args.horizon or ()) > 1
    if args.vary or args.static or has_several_criteria:
        raise ValueError("--switches takes one model and one criterion, with no --vary or --static")


def _parameters(args: argparse.Namespace) -> dict[str, list[Argument]]:
    parameters: dict[str, list[Argument]] = {}
    for item in args.vary:
        name, _, text = item.partition("=")
        name = name.strip().replace("-", "_")
        if not (name.isidentifier() and text.strip()):
            raise ValueError(f"--vary {item!r}: expected NAME=LIST, as in --vary capacity=10,20")
        try:
            parameters.setdefault(name, []).extend(value_list(text, _options.parse_value))
        except argparse.ArgumentTypeError as error:
            raise ValueError(f"--vary {name}: {error}") from None
    return parameters
