"""Find the header of a table of outcomes, its separator, and what each column holds."""

import csv
import difflib
import re
from dataclasses import dataclass

from rsmdp._core import ModelError

# Names are compared in lower case, without spaces, punctuation or a unit in brackets.
_NAMES = {
    "state": "state idstatefrom statefrom fromstate from currentstate source stateid s",
    "action": "action idaction actionid a",
    "next_state": "nextstate idstateto stateto tostate to next statenext newstate successor "
    "target destination nextstateid snext nexts sprime s'",
    "probability": "probability probabilities prob proba transitionprobability p",
    "reward": "reward rewards cost costs r",
    "terminated": "terminated done terminal terminates termination isterminal isterminated isdone "
    "dones terminals",
    "initial": "initial initialprobability startprobability",
    "idoutcome": "idoutcome",
    "state_order": "stateorder",
    "action_order": "actionorder",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
REQUIRED = ("state", "action", "next_state", "probability", "reward")
NUMERIC = ("probability", "reward", "initial", "state_order", "action_order")

_LIKE_TERMINATED = re.compile(
    "(is|episode)?(end|ends|ended|final|finished|absorbing|gameover|done|terminal)(flag|state)?"
)
_SEPARATORS = ",;\t| "
_MOST_LINES, _MOST_BYTES = 1000, 1 << 20
_LINE = re.compile(rb"([^\r\n]*)(?:\r\n?|\n|\Z)")
_EXPECTED = (
    "expected the columns state, action, next_state, probability and reward (or idstatefrom, "
    "idaction, idstateto, probability and reward)"
)


@dataclass(frozen=True)
class Header:
    """A header on ``line``, whose rows start at byte ``end``. ``columns`` maps roles to places."""

    line: int
    end: int
    separator: str
    names: list[str]
    columns: dict[str, int]

    def name(self, role: str) -> str:
        return self.names[self.columns[role]]

    @property
    def has_costs(self) -> bool:
        return _key(self.name("reward")).startswith("cost")


def find_header(data: bytes) -> Header:
    """Return the first line that names every required column."""
    best: tuple[int, int, list[str]] = (0, 0, [])
    for line, match in zip(
        range(1, _MOST_LINES + 1), _LINE.finditer(data, 0, _MOST_BYTES), strict=False
    ):
        text = match[1].decode(errors="replace")
        for separator in _SEPARATORS:
            names = _cells(text, separator)
            found = len({_ROLES.get(_key(name)) for name in names}.intersection(REQUIRED))
            # A title such as "state, action, next state, ..." in words is not split at spaces.
            if separator == " " and (found < len(names) - 3 or re.search("[,;\t]", text)):
                continue
            if found == len(REQUIRED):
                return Header(line, match.end(), separator, names, _columns(names, line))
            if found > best[0]:
                best = (found, line, names)
    found, line, names = best
    if found < 2:
        first = data[:_MOST_BYTES].strip().splitlines()
        if not first:
            raise ModelError(f"the file is empty; {_EXPECTED}")
        start = first[0][:60].decode(errors="replace")
        raise ModelError(f"there is no header (the file starts with {start!r}); {_EXPECTED}")
    roles = {_ROLES.get(_key(name)) for name in names}
    missing = " or ".join(role for role in REQUIRED if role not in roles)
    shown = ", ".join(repr(name[:40]) for name in names[:12]) + ", ..." * (len(names) > 12)
    raise ModelError(f"line {line}: the header has no {missing} column, only {shown}; {_EXPECTED}")


def _cells(text: str, separator: str) -> list[str]:
    if separator == " ":
        text = text.lstrip("# ")  # numpy.savetxt starts its header so.
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    names = [cell.strip() for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names


def _key(name: str) -> str:
    name = name[:100].lower()
    return name if name == "s'" else re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name)


def _columns(names: list[str], line: int) -> dict[str, int]:
    columns: dict[str, int] = {}
    # A one-letter name counts only where no longer name has the same role.
    for place, name in sorted(enumerate(names), key=lambda each: len(_key(each[1])) == 1):
        role = _ROLES.get(_key(name))
        if role in columns:
            other = names[columns[role]]
            if len(_key(name)) == 1 < len(_key(other)):
                continue
            raise ModelError(
                f"line {line}: the columns {other!r} and {name!r} both give the {role}; "
                "remove or rename one"
            )
        if role:
            columns[role] = place
    if "terminated" not in columns:
        for name in names:
            if _LIKE_TERMINATED.fullmatch(_key(name)) or difflib.get_close_matches(
                _key(name), ["terminated"], cutoff=0.75
            ):
                raise ModelError(
                    f"line {line}: the column {name!r} would be ignored. Call it 'terminated' "
                    "if it marks the outcomes that end the process, or else something unlike that"
                )
    return columns
