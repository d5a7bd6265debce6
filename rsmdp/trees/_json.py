"""Trees as JSON: nested lists, nested nodes, or flat arrays."""

import json
import os
import re
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from rsmdp._core import ModelError
from rsmdp._files import decode
from rsmdp._labels import printable
from rsmdp.trees._from_nested import check_keys, layout_from_nested, read_number
from rsmdp.trees._from_parents import layout_from_parents
from rsmdp.trees._layout import Layout

#: A path, an open file, or the JSON itself.
JsonSource = str | bytes | os.PathLike[str] | IO[str] | IO[bytes]

#: Whatever JSON can hold.
Json = Any

_FLAT_KEYS = ("parents", "payoffs", "probabilities", "names", "discounts", "leaves")
_NOT_SPACE = re.compile(r"[^ \t\r\n]")


def layout_from_json(source: JsonSource, encoding: str | None) -> Layout:
    """Do the work of `ScenarioTree.from_json`."""
    place = ""
    if hasattr(source, "read"):
        source = source.read()
    elif isinstance(source, os.PathLike) or (isinstance(source, str) and not _is_text(source)):
        place = f"{printable(source)}: "
        source = Path(source).read_bytes()
    if not isinstance(source, str | bytes):
        raise ModelError(
            f"expected a path, a file or JSON text, found {type(source).__name__}; "
            "ScenarioTree.from_nested takes lists and dictionaries"
        )
    try:
        text = decode(source, encoding) if isinstance(source, bytes) else source
        # Some editors add a byte-order mark, an end-of-file mark or padding.
        text = text.lstrip("\ufeff").rstrip("\x1a\0")
        return _interpret(_parse(text))
    except json.JSONDecodeError as error:
        found = error.doc[error.pos : error.pos + 20].split("\n")[0].strip()
        raise ModelError(
            f"{place}line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}, "
            f"found {repr(found) if found else 'nothing'}"
        ) from None
    except ValueError as error:
        raise ModelError(f"{place}{error}") from None


def to_json(layout: Layout) -> str:
    """Return the flat form, which keeps the numbers of the nodes."""
    count = len(layout.cash)
    numbers = np.arange(count) if layout.numbers is None else layout.numbers
    order = np.argsort(numbers)
    data: dict[str, Json] = {
        "parents": np.where(layout.parent < 0, -1, numbers[layout.parent])[order].tolist(),
        "payoffs": layout.cash[order].tolist(),
        "probabilities": layout.probability[order].tolist(),
    }
    if layout.names is not None:
        data["names"] = [layout.label(node) for node in order.tolist()]
    if layout.discounts is not None:
        data["discounts"] = layout.discounts.tolist()
    if (np.diff(numbers[layout.leaves]) < 0).any():
        data["leaves"] = numbers[layout.leaves].tolist()
    lines = (f'  "{key}": {json.dumps(value)}' for key, value in data.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _is_text(source: str) -> bool:
    """Tell JSON from a path."""
    return source.lstrip("\ufeff \t\r\n")[:1] in ("[", "{") and not os.path.exists(source)


def _interpret(data: Json) -> Layout:
    """Read one node, the arguments of `from_nested`, or those of `from_parents`."""
    if not isinstance(data, dict) or not data.keys() & {"parents", "payoffs", "probabilities"}:
        return layout_from_nested(data, None)
    check_keys(data, _FLAT_KEYS if "parents" in data else _FLAT_KEYS[:3])
    if data.get("payoffs") is None:
        raise ValueError("the key 'payoffs' is missing")
    if "parents" not in data:
        return layout_from_nested(data["payoffs"], data.get("probabilities"))
    for key in ("payoffs", "probabilities"):
        entries = data.get(key)
        if isinstance(entries, list) and not set(map(type, entries)) <= {int, float}:
            data[key] = [read_number(entry, f"entry {key}[{k}]") for k, entry in enumerate(entries)]
    return layout_from_parents(**data)


def _object(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    result: dict[str, Json] = {}
    for key, value in pairs:
        if key in result:
            raise ValueError(f"the key {key!r} appears twice in one object")
        result[key] = value
    return result


def _parse(text: str) -> Json:
    try:
        return json.loads(text, object_pairs_hook=_object)
    except RecursionError:
        return _DeepParser(text).parse()


class _Container(NamedTuple):
    """An array or an object that is not yet closed."""

    closing: str  # The bracket that will close it.
    items: list[Json]  # In an object, keys and values in turn.

    def wants_key(self) -> bool:
        return self.closing == "}" and len(self.items) % 2 == 0

    def wants_value_of_key(self) -> bool:
        return self.closing == "}" and len(self.items) % 2 == 1

    def value(self) -> Json:
        if self.closing == "]":
            return self.items
        return _object(list(zip(self.items[::2], self.items[1::2], strict=True)))


class _DeepParser:
    """Parses JSON of any depth with a stack, leaving only scalars to the standard library."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.position = 0
        self.stack: list[_Container] = []
        self.decoder = json.JSONDecoder()

    def parse(self) -> Json:
        """Return the value of the whole text."""
        value = self._descend()
        while self.stack:
            container = self.stack[-1]
            container.items.append(value)
            separator = ":" if container.wants_value_of_key() else ","
            sign = self._peek()
            if sign == separator:
                self.position += 1
                value = self._descend()
            elif sign == container.closing and separator == ",":
                value = self._close()
            else:
                raise self._error(f"Expecting {separator!r} delimiter")
        if self._peek():
            raise self._error("Extra data")
        return value

    def _descend(self) -> Json:
        """Open containers up to the first complete value: a scalar, or an empty container."""
        while True:
            sign = self._peek()
            if self.stack:
                container = self.stack[-1]
                if sign == container.closing and not container.items:
                    return self._close()
                if container.wants_key() and sign != '"':
                    raise self._error("Expecting property name in double quotes")
            if sign not in ("[", "{"):
                value, self.position = self.decoder.raw_decode(self.text, self.position)
                return value
            self.stack.append(_Container("]" if sign == "[" else "}", []))
            self.position += 1

    def _close(self) -> Json:
        self.position += 1
        return self.stack.pop().value()

    def _peek(self) -> str:
        """Skip white space and return the next character, or "" at the end."""
        found = _NOT_SPACE.search(self.text, self.position)
        self.position = found.start() if found else len(self.text)
        return found[0] if found else ""

    def _error(self, message: str) -> json.JSONDecodeError:
        return json.JSONDecodeError(message, self.text, self.position)
