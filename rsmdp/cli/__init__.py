"""The ``rsmdp`` command. Whatever goes wrong, it prints one message and no traceback.

Each subcommand is a module whose ``add_command`` adds a parser with ``set_defaults(run=...)``.
"""

import argparse
import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress

from rsmdp.cli import _envs, _solve, _sweep, _tree
from rsmdp.cli._messages import complain, describe
from rsmdp.cli._parser import BAD_USAGE, Parser

__all__ = ["main"]

_COMMANDS = (_solve, _sweep, _tree, _envs)
# Exit statuses. The last two are those that a shell gives to SIGINT and SIGPIPE.
_FAILED = 1
_INTERRUPTED = 130
_CLOSED_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    if argv is None:
        # The process is ours. Searching the imported modules for garbage, while they load and
        # again at exit, would take a fifth of a short run.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")

    try:
        try:
            return _run(argv)
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except BrokenPipeError:
        _discard_output()
        return _CLOSED_PIPE
    except KeyboardInterrupt:
        complain("interrupted")
        return _INTERRUPTED
    except Exception as error:
        if os.environ.get("RSMDP_TRACEBACK"):
            raise
        complain(f"error: {describe(error)}")
        try:
            print(end="", flush=True)
        except OSError:  # Standard output itself is the trouble: a full disk, say.
            _discard_output()
        return _FAILED


def _run(argv: Sequence[str] | None) -> int:
    parser = Parser(
        prog="rsmdp",
        description="Solve risk-sensitive Markov decision processes, with bounds that prove the "
        "answer.",
        epilog="Try: rsmdp solve rsmdp/Inventory-v0 --risk entropic:0.1",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for module in _COMMANDS:
        module.add_command(commands)
    try:
        args = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if "run" not in args:
        parser.print_help(sys.stderr)
        return BAD_USAGE
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        args.run(args)
    return 0


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    complain(f"warning: {describe(message)}")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"rsmdp {version('rsmdp')}")
        parser.exit()


def _discard_output() -> None:
    """Keep Python from failing again when it flushes standard output at exit."""
    with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
