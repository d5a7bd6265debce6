"""Find the parts of a model that go with its transitions: labels, states and rewards.

They are files that share its stem, or else the later sections of PRISM's one ``.pexp`` file.
"""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

from rsmdp._files import FilePath
from rsmdp._labels import natural_order, unused_name
from rsmdp.io._source import as_utf8, contents, naming
from rsmdp.io.checkers._explicit import UNNAMED
from rsmdp.io.checkers._text import MAX_TEXT_BYTES, with_plain_spaces

# The two parts of a reward structure.
STATE = "state"
BRANCH = "branch"

_PACKED = r"(?:\.(?:gz|bz2|xz))?"
_REWARD_ENDINGS = {
    "srew": STATE,
    "rews": STATE,
    "state.rew": STATE,
    "trew": BRANCH,
    "rewt": BRANCH,
    "trans.rew": BRANCH,
}
_ENDINGS = "|".join(map(re.escape, ("lab", "sta", *_REWARD_ENDINGS)))
_COMPANION = re.compile(rf"(?i)(.*?)\.({_ENDINGS}){_PACKED}")
# What may stand between the stem and the ending: PRISM's number, or a name as in Storm's examples.
_TAG = re.compile(r"(\d*)|\.(.+)")
_TITLE_BYTES = 4096  # The remark that names a reward comes within these.
_REWARD_NAME = re.compile(rb'(?m)^# *Reward structure:? *"([^"\r\n]+)"')
_HEADING = re.compile(
    rb"(?<![^\r\n])[ \t]*+# *+(?:(States|Labels|Observations)|"
    rb"(?:Reward structure[^\r\n]*+\s*+# *+)?(State|Transition) rewards)[ \t]*+(?![^\r\n])"
)


class Text(NamedTuple):
    """UTF-8 text, and the number of its first line."""

    data: bytes
    first_line: int = 1


class Part(NamedTuple):
    """Reads a text. ``file`` is None for a section of the file of transitions."""

    read: Callable[[], Text]
    file: Path | None = None

    @contextmanager
    def opened(self) -> Iterator[Text]:
        """Yield the text. Any error meanwhile names its file."""
        if self.file is None:
            yield self.read()
        else:
            with naming(self.file):
                yield self.read()


@dataclass
class Parts:
    """Each reward structure is its `STATE` part, its `BRANCH` part or both, under its name."""

    labels: Part | None = None
    states: Part | None = None
    rewards: dict[str, dict[str, Part]] = field(default_factory=dict)
    reward_aliases: dict[str, str] = field(default_factory=dict)

    def add_rewards(self, structure: dict[str, Part], tag: str) -> None:
        """Name a structure as a remark in it does, or else by its ``tag``: a number or a name."""
        name = unused_name(_remarked_name(structure) or tag, self.rewards, "other ")
        self.rewards[name] = structure
        self.reward_aliases[tag] = name


def _remarked_name(structure: dict[str, Part]) -> str | None:
    for part in structure.values():
        with part.opened() as text:
            match = _REWARD_NAME.search(text.data, 0, _TITLE_BYTES)
        if match:
            return match[1].decode(errors="replace")
    return None


def find_parts(data: bytes, path: FilePath | None, encoding: str | None) -> tuple[Text, Parts]:
    """Return the text of the transitions, and the other parts."""
    has_later_remark = data.find(b"#", 1) >= 0  # The pattern is slow on a large file.
    headings = list(_HEADING.finditer(data)) if has_later_remark else []
    if headings:
        return Text(data[: headings[0].start()]), _sections(data, headings)
    if path is None:
        return Text(data), Parts()
    return Text(data), _companions(Path(os.fsdecode(path)), encoding)


def _sections(data: bytes, headings: list[re.Match[bytes]]) -> Parts:
    parts = Parts()
    structures: list[dict[str, Part]] = []
    starts = [heading.start() for heading in headings]
    line = 1 + _count_lines(data[: starts[0]])
    for heading, stop in zip(headings, [*starts[1:], len(data)], strict=True):
        section = data[heading.start() : stop]
        part = Part(partial(Text, section, line))
        if heading[1] == b"Labels":
            parts.labels = part
        elif heading[1] == b"States":
            parts.states = part
        elif heading[2] is not None:
            _add_section(structures, STATE if heading[2] == b"State" else BRANCH, part)
        line += _count_lines(section)
    for number, structure in enumerate(structures, 1):
        parts.add_rewards(structure, str(number))
    return parts


def _count_lines(data: bytes) -> int:
    return data.count(b"\n") or data.count(b"\r")


def _add_section(structures: list[dict[str, Part]], kind: str, part: Part) -> None:
    """Add rewards to the latest structure, if it has their name and lacks their kind."""
    name = _remarked_name({kind: part})
    for structure in structures if name else structures[-1:]:
        if kind not in structure and _remarked_name(structure) == name:
            structure[kind] = part
            return
    structures.append({kind: part})


def _companions(transitions: Path, encoding: str | None) -> Parts:
    parts = Parts()
    structures: dict[str, dict[str, Part]] = {}
    for file, tag, ending in _files_beside(transitions):
        part = Part(partial(_read_text, file, encoding), file)
        if ending in _REWARD_ENDINGS:
            structures.setdefault(tag, {})[_REWARD_ENDINGS[ending]] = part
        elif ending == "lab" and not tag:
            parts.labels = part
        elif ending == "sta" and not tag:
            parts.states = part

    for tag, structure in structures.items():
        parts.add_rewards(structure, tag or "1")
        if not tag:
            parts.reward_aliases[UNNAMED] = parts.reward_aliases["1"]
        # Storm is told which of these files to take, and its examples hold one reward both ways.
        files = [str(part.file).lower() for part in structure.values()]
        if len(structure) > 1 and all(".rew." in f"{file}." for file in files):
            parts.rewards[f"{tag}.state".lstrip(".")] = {STATE: structure[STATE]}
            parts.rewards[f"{tag}.trans".lstrip(".")] = {BRANCH: structure[BRANCH]}
    return parts


def _read_text(file: Path, encoding: str | None) -> Text:
    return Text(with_plain_spaces(as_utf8(contents(file, MAX_TEXT_BYTES), encoding)))


def _files_beside(transitions: Path) -> Iterator[tuple[Path, str, str]]:
    """Yield each file that shares the stem, with its tag and its ending."""
    folder = transitions.parent
    stem = re.sub(rf"(?i)(\.tra|\.pexp|\.txt)?{_PACKED}$", "", transitions.name)
    names: list[str] = []
    with suppress(OSError):
        names = sorted(os.listdir(folder), key=natural_order)
    for name in names:
        companion = _COMPANION.fullmatch(name[len(stem) :]) if name.startswith(stem) else None
        tag = _TAG.fullmatch(companion[1]) if companion else None
        if not (companion and tag and (folder / name).is_file()):
            continue
        # Beside model.tra, model2.srew belongs to model2.tra if there is one.
        rivals = [folder / f"{stem}{tag[0][: k + 1]}.tra" for k in range(len(tag[0]))]
        if not any(rival.exists() for rival in rivals):
            yield folder / name, tag[1] or tag[2] or "", companion[2].lower()


def transitions_beside(path: FilePath) -> FilePath:
    """Return the ``.tra`` file that a companion file, or the bare stem, belongs to; or ``path``."""
    name = os.fsdecode(path)
    companion = _COMPANION.fullmatch(name)
    if not os.path.exists(name):
        stems = [name]
    elif companion:  # The stem is followed by any tag.
        tagged = companion[1]
        cuts = range(len(tagged), len(os.path.dirname(tagged)), -1)
        stems = [tagged[:cut] for cut in cuts if _TAG.fullmatch(tagged[cut:])]
    else:
        return path
    for stem in stems:
        if os.path.isfile(f"{stem}.tra"):
            return f"{stem}.tra"
    return path
