"""``rsmdp solve``: solve one model."""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING

from rsmdp.cli import _model, _options
from rsmdp.cli._messages import complain
from rsmdp.cli._options import Argument
from rsmdp.cli._parser import Commands

if TYPE_CHECKING:
    from rsmdp.solutions import Solution

_EXAMPLES = """examples:
  rsmdp solve rsmdp/Inventory-v0 --risk entropic:0.1
  rsmdp solve FrozenLake-v1 --arg map_name=8x8 --total
  rsmdp solve model.csv --risk es:0.1 --discount 0.95 --out policy.csv
  rsmdp solve model.csv --risk evar:0.1 --horizon 100 --static --start 1
  rsmdp solve model.drn --reward time --target goal --minimize
  rsmdp solve model.umb --target goal --limit crash=0.1 --at-least served=3
  rsmdp solve rsmdp/HazardGrid-v0 --total --limit hazard=0.5"""


def add_command(commands: Commands) -> None:
    parser = commands.add_parser(
        "solve",
        help="find a model's optimal policy",
        usage="%(prog)s MODEL [options]",
        description="Find the policy that maximises reward, with bounds on the optimum.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--risk",
        default="mean",
        metavar="MEASURE",
        help="mean (the default), entropic:AVERSION, es:TAIL, evar:TAIL, var:TAIL, worst and "
        "more. An aversion above 0 is averse; a tail is the bad mass, such as 0.05",
    )
    add = parser.add_argument_group(
        "limits", "With any of these, the mean is maximised."
    ).add_argument
    add(
        "--limit",
        action="append",
        default=[],
        type=_limit,
        metavar="COST=X",
        help="the most that a further cost may be on average, as in fuel=3; repeat for more. In a "
        "model checker's file, COST is a reward, or a label for the chance of reaching it",
    )
    add(
        "--at-least",
        action="append",
        default=[],
        type=_least,
        metavar="COST=X",
        help="the least that such a quantity must be on average, as in served=3; repeat for more",
    )
    add(
        "--risk-limit",
        type=_limit,
        metavar="MEASURE=X",
        help="the most risk of the whole return, as in es:0.1=20",
    )
    add("--least-risk", metavar="MEASURE", help="minimise this risk of the whole return first")
    add(
        "--mean-at-least",
        type=_options.number,
        metavar="X",
        help="the mean that --least-risk must keep",
    )
    add = _options.add_criterion_arguments(parser).add_argument
    add("--checkpoint", metavar="FILE", help="keep the solve's state there, and go on from it")
    add("--no-strict", action="store_true", help="accept bounds that have not met --tol")
    add("--threads", type=_options.whole_number, metavar="N", help="default: every core")
    _model.add_model_arguments(parser)
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the whole solution as JSON, and nothing else")
    add("--out", metavar="FILE", help="write the solution to a .csv, .json or .npz file")
    add("--plot", metavar="FILE", help="draw the solution in a .png, .pdf or .svg file")
    parser.set_defaults(run=_run)


def _limit(text: str) -> tuple[str, float]:
    if re.search(r">=[^=]*$", text):
        raise argparse.ArgumentTypeError(f"{text!r} is a limit from below; use --at-least")
    return _name_and_number(text, "<")


def _least(text: str) -> tuple[str, float]:
    if re.search(r"<=[^=]*$", text):
        raise argparse.ArgumentTypeError(f"{text!r} is a limit from above; use --limit")
    return _name_and_number(text, ">")


def _name_and_number(text: str, sign: str) -> tuple[str, float]:
    """Read ``NAME=X``, where ``sign`` may come before the equals sign."""
    name, _, number = text.rpartition("=")
    name = name.removesuffix(sign)
    if not name.strip():
        raise argparse.ArgumentTypeError(
            f"expected a name and a limit, as in fuel=3 or es:0.1=20, not {text!r}"
        )
    return name.strip(), _options.number(number)


def _limits_on_costs(args: argparse.Namespace) -> dict[str, Argument]:
    given = {}
    for flag, keyword, pairs in (
        ("--limit", "limits", args.limit),
        ("--at-least", "at_least", args.at_least),
    ):
        if len(dict(pairs)) < len(pairs):
            raise ValueError(f"{flag} names a cost twice")
        if pairs:
            given[keyword] = dict(pairs)
    return given


def _limits(args: argparse.Namespace, arguments: dict[str, Argument]) -> dict[str, Argument]:
    """Return the arguments of `rsmdp.solve_constrained`, or none if no limit is given."""
    given = _limits_on_costs(args)
    if args.risk_limit is not None:
        measure, limit = args.risk_limit
        given["risk_limit"] = (_options.read_measure(measure), limit)
    if args.least_risk is not None:
        given["least_risk"] = _options.read_measure(args.least_risk) if args.least_risk else ""
    if args.mean_at_least is not None:
        given["mean_at_least"] = args.mean_at_least
    if not given:
        return {}

    if args.risk != "mean":
        raise ValueError(
            "under limits the mean is maximised, so use --risk-limit or --least-risk for --risk"
        )
    for name in ("max_iterations", "method"):
        if name in arguments:
            raise ValueError(f"--{name.replace('_', '-')} does not apply under limits")
    return given | {name: each for name, each in arguments.items() if name != "static"}


def _run(args: argparse.Namespace) -> None:
    from rsmdp._core import set_num_threads
    from rsmdp.cli._notes import note_surprises
    from rsmdp.cli._summary import summary
    from rsmdp.io import solution_json
    from rsmdp.solvers import solve, solve_constrained

    measure = _options.read_measure(args.risk)
    arguments = _options.solver_arguments(args)
    sources = [args.model, args.rewards] if args.rewards else [args.model]
    for source in sources:
        _options.check_output(args.out, "--out", (".csv", ".json", ".npz"), source)
        _options.check_output(args.plot, "--plot", _options.PLOT_SUFFIXES, source)
    if args.checkpoint is not None:
        arguments["checkpoint"] = args.checkpoint
    if args.threads is not None:
        set_num_threads(args.threads)

    mdp = _model.load_model(args)
    note_surprises(mdp, args)

    solution: Solution
    limits = _limits(args, arguments)
    if limits:
        solution = solve_constrained(mdp, strict=not args.no_strict, **limits)
    else:
        solution = solve(mdp, measure, strict=not args.no_strict, **arguments)
    if not solution.converged:
        complain("warning: the bounds hold, but they have not met --tol")
    try:
        _write_files(solution, args)
    finally:  # A full disk must not cost the answer, nor a closed pipe the files.
        print(solution_json(solution) if args.json else summary(solution, mdp, args.model))


def _write_files(solution: "Solution", args: argparse.Namespace) -> None:
    from rsmdp._files import atomic_write
    from rsmdp.io import save, solution_json, write_csv

    suffix = Path(args.out or "").suffix.lower()
    if suffix == ".json":
        with atomic_write(args.out) as file:
            file.write(solution_json(solution).encode() + b"\n")
    elif suffix == ".npz":
        save(solution, args.out)
    elif suffix == ".csv":
        write_csv(solution, args.out)

    if args.plot:
        from rsmdp.plots import solution as draw

        _options.save_figure(draw(solution), args.plot)
