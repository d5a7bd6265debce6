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
from typing import Any, NoReturn

from rsmdp.cli import _envs, _solve, _sweep, _tree
from rsmdp.cli._messages import complain, describe

__all__ = ["main"]

_COMMANDS = (_solve, _sweep, _tree, _envs)
_FAILED, _BAD_USAGE, _INTERRUPTED, _CLOSED_PIPE = 1, 2, 130, 141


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
    parser = _Parser(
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
        return _BAD_USAGE
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: complain(f"warning: {describe(message)}")
        args.run(args)
    return 0


class _Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, and takes no abbreviations, which new flags would break."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**{"allow_abbrev": False, **options})

    def error(self, message: str) -> NoReturn:
        complain(f"error: {message}. See {self.prog} --help")
        raise SystemExit(_BAD_USAGE)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        namespace, unknown = super().parse_known_args(args, namespace)
        if unknown:
            import difflib

            flag = next((word for word in unknown if word.startswith("-")), unknown[0])
            close = difflib.get_close_matches(flag.split("=")[0], self._option_string_actions, 1)
            advice = f" (did you mean {close[0]}?)" if close and flag.startswith("-") else ""
            if "--arg" in self._option_string_actions and (not close or not flag.startswith("-")):
                advice = " (give an environment's arguments as --arg NAME=VALUE)"
            self.error(f"unrecognized arguments: {' '.join(unknown)}{advice}")
        return namespace, unknown


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"rsmdp {version('rsmdp')}")
        parser.exit()


def _discard_output() -> None:
    """Keep Python from failing again when it flushes standard output at exit."""
    with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
