"""The parser of the command line and of each subcommand."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NoReturn, Protocol, TypeAlias

from rsmdp.cli._messages import complain

#: The exit status after a mistake in the arguments.
BAD_USAGE = 2

# Arguments that pass through to argparse, and the namespace that comes back.
_Passed: TypeAlias = Any


class Commands(Protocol):
    """What a subcommand adds its parser to."""

    @property
    def add_parser(self) -> Callable[..., "Parser"]: ...


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, and takes no abbreviations, which new flags would break."""

    def __init__(self, **options: _Passed) -> None:
        options.setdefault("allow_abbrev", False)
        super().__init__(**options)

    def accept_negative_lists(self) -> None:
        """Take a word such as ``-1:1:5`` for a value, and not for a flag."""
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        complain(f"error: {message}. See {self.prog} --help")
        raise SystemExit(BAD_USAGE)

    def parse_known_args(
        self, args: _Passed = None, namespace: _Passed = None
    ) -> tuple[_Passed, list[str]]:
        """Refuse unknown words here, where the subcommand's own flags can serve as advice."""
        namespace, unknown = super().parse_known_args(args, namespace)
        if unknown:
            self.error(f"unrecognized arguments: {' '.join(unknown)}{self._advice(unknown)}")
        return namespace, unknown

    def _advice(self, unknown: list[str]) -> str:
        import difflib

        known = self._option_string_actions
        flags = [word for word in unknown if word.startswith("-")]
        if flags:
            close = difflib.get_close_matches(flags[0].split("=")[0], known, 1)
            if close:
                return f" (did you mean {close[0]}?)"
        if "--arg" in known:
            return " (give an environment's arguments as --arg NAME=VALUE)"
        return ""
