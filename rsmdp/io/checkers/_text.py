"""What the readers of model checkers' files share: lines, numbers, and the models they refuse."""

import io
from collections.abc import Callable, Iterable, Iterator
from typing import NoReturn

import numpy as np

from rsmdp._core import Floats, ModelError

#: The text formats are read line by line, some 30 MB a second, so they have a lower limit.
MAX_TEXT_BYTES = 1 << 30
#: A format must show itself within this many bytes, remarks included.
HEAD_BYTES = 1 << 20

_END_OF_FILE = "\x1a"  # DOS programs end a text with it.
_INTERVAL_REWARD = "a reward is an interval; only probabilities may be"
_KINDS = {
    "POMDP": "partially observable MDP",
    "IPOMDP": "partially observable MDP",
    "SMG": "stochastic game",
    "STPG": "stochastic game",
    "S2PG": "stochastic game",
    "CSG": "concurrent stochastic game",
    "LTS": "transition system without probabilities",
}


def refuse_kind(kind: str) -> NoReturn:
    """Raise the error for a file that holds this kind of model, such as ``"POMDP"``."""
    name = kind.upper()
    shown = f"a {_KINDS[name]} ({name})" if name in _KINDS else f"a model of type {kind[:40]!r}"
    raise ModelError(
        f"the file holds {shown}; only a Markov chain, a fully observable MDP or a Markov "
        "automaton can be read"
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
        raise ModelError(f"expected a number, not {text.strip()[:40]!r}") from None


def read_interval(text: str) -> tuple[float, float]:
    """Read ``[lower, upper]``, or a number as both."""
    if "[" not in text:
        number = read_real(text)
        return number, number
    text = text.strip()
    if not text.endswith("]"):
        raise ModelError("a bracket opens and never closes")
    lower, upper = map(read_real, text[1:-1].split(","))
    return lower, upper


def read_reward(text: str) -> float:
    """Read a number, which a model with intervals writes as an interval of no width."""
    lower, upper = read_interval(text)
    if lower < upper or lower > upper:
        raise ModelError(_INTERVAL_REWARD)
    return upper


def exact_rewards(lower: Floats, upper: Floats) -> Floats:
    """Return rewards that were given as intervals of no width."""
    if lower is not upper and not np.array_equal(lower, upper, equal_nan=True):
        raise ModelError(_INTERVAL_REWARD)
    return upper


def with_plain_spaces(data: bytes) -> bytes:
    """Replace no-break spaces, which text that was copied from a web page has."""
    return data.replace("\N{NO-BREAK SPACE}".encode(), b" ")


def numbered_lines(
    data: bytes, remark: str | tuple[str, ...], first: int = 1
) -> Iterator[tuple[int, str]]:
    """Yield the lines of UTF-8 text that are neither blank nor a remark, stripped and numbered."""
    if len(data) > MAX_TEXT_BYTES:
        raise ModelError(
            f"the file is too large: the limit for this format is {MAX_TEXT_BYTES >> 30} GiB. "
            "Export it as UMB"
        )
    for number, raw in enumerate(io.TextIOWrapper(io.BytesIO(data), "utf-8", "replace"), first):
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
