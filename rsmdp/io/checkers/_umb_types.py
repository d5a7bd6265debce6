"""The types of value in a UMB file: numbers, intervals of them, and packed state variables."""

from collections.abc import Hashable
from typing import Any, NamedTuple, Self

import numpy as np

from rsmdp._core import Floats, ModelError

#: An object in ``index.json``. A missing key or a wrong type in it is reported as damage.
Json = dict[str, Any]

_INTERVAL = "-interval"
_DEFAULT_BITS = {"bool": 1, "int": 64, "uint": 64, "double": 64, "rational": 128}
_DTYPES = {
    ("double", 64): "<f8",
    ("int", 64): "<i8",
    ("uint", 64): "<u8",
    ("int", 32): "<i4",
    ("uint", 32): "<u4",
}
_WORD_BITS = 64
_DIGEST_FACTOR = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which mixes well.


class NumberType(NamedTuple):
    """A kind of number, the bits of one, and whether each value is two: the ends of an interval."""

    kind: str
    n_bits: int
    is_interval: bool

    @classmethod
    def of(cls, described: Json, file_name: str) -> Self:
        kind = described["type"].removesuffix(_INTERVAL)
        is_interval = kind != described["type"]
        n_ends = 2 if is_interval else 1
        size = described.get("size", n_ends * _DEFAULT_BITS.get(kind, 0))
        n_bits, rest = divmod(size, n_ends)
        is_rational = kind == "rational" and n_bits > 0 and n_bits % _DEFAULT_BITS[kind] == 0
        if rest or type(size) is not int or not (is_rational or (kind, n_bits) in _DTYPES):
            raise ModelError(
                f"{file_name[:100]} holds numbers of type {described!r:.60}; export them as double"
            )
        return cls(kind, n_bits, is_interval)

    @property
    def n_bytes(self) -> int:
        """The size of a value."""
        return self.n_bits // 4 if self.is_interval else self.n_bits // 8

    def read(self, values: np.ndarray) -> tuple[Floats, Floats]:
        """Return the lower and the upper end of each of these raw values."""
        if self.kind == "rational":
            numbers = _quotients(values, self.n_bits)
        else:
            numbers = values.view(_DTYPES[self.kind, self.n_bits]).astype(float, copy=False)
        if self.is_interval:
            return numbers[::2], numbers[1::2]
        return numbers, numbers


def _quotients(values: np.ndarray, n_bits: int) -> Floats:
    """Divide each signed numerator by the unsigned denominator that follows it."""
    if n_bits == 2 * _WORD_BITS:
        pairs = values.view([("top", "<i8"), ("bottom", "<u8")])
        with np.errstate(all="ignore"):  # What is not finite is refused with the model.
            return pairs["top"] / pairs["bottom"]

    data = values.tobytes()
    half = n_bits // 16
    quotients = []
    for start in range(0, len(data), 2 * half):
        top = int.from_bytes(data[start : start + half], "little", signed=True)
        bottom = int.from_bytes(data[start + half : start + 2 * half], "little")
        quotients.append(top / bottom if bottom else np.nan)
    return np.array(quotients, float)


def record_bytes(fields: list[Json]) -> int:
    """Return the size of one state's variables, or 0 unless all are booleans or integers."""
    variables = [field for field in fields if "padding" not in field]
    if not variables or not all(map(_is_readable, variables)):
        return 0
    if min(map(_width, fields)) < 0:
        raise ValueError("a padding is negative")
    return (sum(map(_width, fields)) + 7) // 8


def valuations_of(fields: list[Json], records: np.ndarray) -> tuple[list[str], list[Hashable]]:
    """Return the variables' names, and each state's values from its row of bytes.

    There are none unless they tell all states apart.
    """
    names = []
    columns = []
    digests = np.zeros(len(records), np.uint64)
    start = 0
    for field in fields:
        if "padding" not in field:
            names.append(str(field["name"]))
            words = _bit_field(records, start, _width(field))
            columns.append(_values(field, words))
            digests = digests * _DIGEST_FACTOR + words
        start += _width(field)

    valuations: list[Hashable] = columns[0]
    if len(columns) > 1:
        valuations = list(zip(*columns, strict=True))
    # Sorting digests is ten times as quick as a set of tuples, and nearly always settles it.
    are_distinct = np.diff(np.sort(digests)).all() or len(set(valuations)) == len(valuations)
    return (names, valuations) if are_distinct else ([], [])


def _type_of(variable: Json) -> Json:
    """The specification's schema nests a variable's type, and its examples do not."""
    return variable if isinstance(variable["type"], str) else variable["type"]


def _is_readable(variable: Json) -> bool:
    return (
        not variable.get("is-optional")
        and _type_of(variable)["type"] in ("bool", "int", "uint")
        and 0 < _width(variable) <= _WORD_BITS
    )


def _width(field: Json) -> int:
    if "padding" in field:
        return int(field["padding"])
    described = _type_of(field)
    return int(described.get("size", _DEFAULT_BITS[described["type"]]))


def _bit_field(records: np.ndarray, start: int, width: int) -> np.ndarray:
    """Return these bits of each record, the least significant first, as an unsigned word."""
    first, skipped = divmod(start, 8)
    words = records[:, first].astype(np.uint64) >> np.uint64(skipped)
    for place in range(1, (skipped + width + 7) // 8):
        words |= records[:, first + place].astype(np.uint64) << np.uint64(8 * place - skipped)
    return words & np.uint64((1 << width) - 1)


def _values(variable: Json, words: np.ndarray) -> list[Hashable]:
    kind = _type_of(variable)["type"]
    if kind == "bool":
        return (words != 0).tolist()
    if kind == "int":  # Two's complement: the highest bit fills those above it.
        spare = _WORD_BITS - _width(variable)
        words = (words << np.uint64(spare)).view(np.int64) >> spare
    offset = int(variable.get("offset") or 0)
    return [value + offset for value in words.tolist()] if offset else words.tolist()
