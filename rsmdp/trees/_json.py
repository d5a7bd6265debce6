"""Trees as JSON: nested lists, nested nodes, or flat arrays."""

import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from rsmdp._core import ModelError
from rsmdp._files import decode
from rsmdp._labels import printable
from rsmdp.trees._from_nested import check_keys, layout_from_nested, read_number
from rsmdp.trees._from_parents import layout_from_parents
from rsmdp.trees._layout import Layout

_FLAT_KEYS = ("parents", "payoffs", "probabilities", "names", "discounts", "leaves")
_SPACE = re.compile(r"[ \t\r\n]*")


def layout_from_json(source: Any, encoding: str | None) -> Layout:
    """Do the work of `ScenarioTree.from_json`."""
    place = ""
    if hasattr(source, "read"):
        source = source.read()
    elif isinstance(source, os.PathLike) or (isinstance(source, str) and not _is_text(source)):
        place, source = f"{printable(source)}: ", Path(source).read_bytes()
    if not isinstance(source, str | bytes):
        raise ModelError(
            f"expected a path, a file or JSON text, found {type(source).__name__}; "
            "ScenarioTree.from_nested takes lists and dictionaries"
        )
    try:
        text = decode(source, encoding) if isinstance(source, bytes) else source
        return _interpret(_parse(text.lstrip("\ufeff").rstrip("\x1a\0")))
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
    data: dict[str, Any] = {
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
    return source.lstrip("\ufeff \t\r\n")[:1] in ("[", "{") and not os.path.exists(source)


def _interpret(data: Any) -> Layout:
    if not isinstance(data, dict) or not data.keys() & {"parents", "payoffs", "probabilities"}:
        return layout_from_nested(data, None)
    check_keys(data, _FLAT_KEYS if "parents" in data else _FLAT_KEYS[:3])
    if data.get("payoffs") is None:
        raise ValueError("the key 'payoffs' is missing")
    if "parents" not in data:
        return layout_from_nested(data["payoffs"], data.get("probabilities"))
    for key in ("payoffs", "probabilities"):
        if isinstance(data.get(key), list) and not set(map(type, data[key])) <= {int, float}:
            entries = enumerate(data[key])
            data[key] = [read_number(value, f"entry {key}[{k}]") for k, value in entries]
    return layout_from_parents(*map(data.get, _FLAT_KEYS))


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in pairs:
        if key in result:
            raise ValueError(f"the key {key!r} appears twice in one object")
        result[key] = value
    return result


def _parse(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_object)
    except RecursionError:
        return _parse_deep(text)


def _parse_deep(text: str) -> Any:
    """Parse JSON of any depth with a stack, leaving only scalars to the standard library."""
    scalar = json.JSONDecoder().raw_decode
    stack: list[tuple[str, list[Any]]] = []  # The bracket that closes it, and its items so far.

    def peek(at: int) -> tuple[str, int]:
        at = _SPACE.match(text, at).end()  # type: ignore[union-attr]
        return text[at : at + 1], at

    at = 0
    while True:
        sign, at = peek(at)
        wants_key = bool(stack) and stack[-1][0] == "}" and len(stack[-1][1]) % 2 == 0
        value: Any
        if stack and sign == stack[-1][0] and not stack[-1][1]:
            value, at = ({} if stack.pop()[0] == "}" else []), at + 1
        elif wants_key and sign != '"':
            raise json.JSONDecodeError("Expecting property name in double quotes", text, at)
        elif sign in ("[", "{"):
            stack.append(("]" if sign == "[" else "}", []))
            at += 1
            continue
        else:
            value, at = scalar(text, at)
        while True:
            sign, at = peek(at)
            if not stack:
                if sign:
                    raise json.JSONDecodeError("Extra data", text, at)
                return value
            closing, items = stack[-1]
            items.append(value)
            separator = ":" if closing == "}" and len(items) % 2 else ","
            at += 1
            if sign == separator:
                break
            if sign != closing or separator == ":":
                raise json.JSONDecodeError(f"Expecting {separator!r} delimiter", text, at - 1)
            stack.pop()
            value = (
                items if closing == "]" else _object([*zip(items[::2], items[1::2], strict=True)])
            )
