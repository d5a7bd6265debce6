"""What the readers of model checkers' files share: lines, numbers, and the models they refuse."""

import io
from collections.abc import Callable, Iterable, Iterator
from typing import NoReturn

from rsmdp._core import ModelError

#: The text formats are read line by line, some 30 MB a second, so they have a lower limit.
MAX_TEXT_BYTES = 1 << 30
#: A format must show itself within this many bytes, remarks included.
HEAD_BYTES = 1 << 20

_END_OF_FILE = "\x1a"  # DOS programs end a text with it.
_KINDS = {
    "POMDP": "partially observable MDP",
    "CTMC": "continuous-time Markov chain",
    "CTMDP": "continuous-time MDP",
    "MA": "Markov automaton",
    "SMG": "stochastic game",
    "STPG": "stochastic game",
    "CSG": "concurrent stochastic game",
    "LTS": "transition system without probabilities",
    "IMDP": "model with intervals",
    "IDTMC": "model with intervals",
}


def refuse_kind(kind: str) -> NoReturn:
    """Raise the error for a file that holds this kind of model, such as ``"CTMC"``."""
    name = kind.upper().replace("MARKOV AUTOMATON", "MA")
    shown = f"a {_KINDS[name]} ({name})" if name in _KINDS else f"a model of type {kind[:40]!r}"
    if name in ("IMDP", "IDTMC"):
        raise ModelError(f"the file holds {shown}; intervals are read from DRN and CSV files only")
    raise ModelError(
        f"the file holds {shown}; only a discrete-time MDP or Markov chain can be read"
    )


def read_real(text: str) -> float:
    """Read a number as model checkers write it, such as ``0.5`` or ``1/3``."""
    try:
        return float(text)
    except ValueError:
        numerator, _, denominator = text.partition("/")
    try:
        return int(numerator) / int(denominator)
    except (ValueError, ZeroDivisionError, OverflowError):
        if text.lstrip().startswith("["):
            refuse_kind("IMDP")
        raise ModelError(f"expected a number, not {text.strip()[:40]!r}") from None


def numbered_lines(data: bytes, remark: str) -> Iterator[tuple[int, str]]:
    """Yield the lines of UTF-8 text that are neither blank nor a remark, stripped and numbered."""
    if len(data) > MAX_TEXT_BYTES:
        raise ModelError(
            f"the file is too large: the limit for this format is {MAX_TEXT_BYTES >> 30} GiB. "
            "Export it as UMB"
        )
    for number, raw in enumerate(io.TextIOWrapper(io.BytesIO(data), "utf-8", "replace"), 1):
        line = raw.strip().rstrip(_END_OF_FILE)
        if line and not line.startswith(remark):
            yield number, line


def read_each(lines: Iterable[tuple[int, str]], read_line: Callable[[str], None]) -> None:
    """Call ``read_line`` on each line. Any failure becomes an error with the line's number."""
    for number, line in lines:
        try:
            read_line(line)
        except ModelError as error:
            raise ModelError(f"line {number}: {error}") from None
        except (ValueError, OverflowError, IndexError, KeyError):
            raise ModelError(f"line {number}: cannot read {line[:60]!r}") from None
