"""Trees from nested lists and dictionaries, read one time at a time and so without recursion."""

import difflib
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np

from rsmdp._core import SUM_TOLERANCE, Floats, Ints, ModelError, check_number
from rsmdp.measures import parse_number
from rsmdp.trees._layout import MAX_NODES, Layout, child_pointers, finish, path_to, subtree_sums

NODE_KEYS = ("children", "payoff", "cash_flow", "probability", "name")


def layout_from_nested(payoffs: Any, probabilities: Any) -> Layout:
    """Do the work of `ScenarioTree.from_nested`."""
    layout = read_nested(payoffs, "payoffs")
    if probabilities is not None:
        if not np.isnan(layout.probability).all():
            raise ModelError("probabilities are given twice: in the nodes, and as an argument")
        layout.probability[:] = _branch_probabilities(layout, probabilities)
    return finish(layout)


def read_nested(root: Any, name: str) -> Layout:
    """Return the unchecked layout of nested input; a probability not given is NaN."""
    if hasattr(root, "__array__") and not np.ma.is_masked(root):
        array = np.asarray(root)
        if array.dtype.kind in "iuf" and array.size:
            return _regular(array, name)
    counts: list[int] = []
    cash: list[float] = []
    extras: dict[str, dict[int, Any]] = {"probability": {}, "name": {}}
    deep: dict[int, Any] = {}
    level, depth = [root], 0
    while level:
        kinds = set(map(type, level))
        branches: Sequence[Any] = level
        if kinds <= {int, float} and max(map(abs, level)) < 1e308:
            cash += level
            branches = [()] * len(level)
        elif kinds <= {list, tuple} and all(level):
            cash += [0.0] * len(level)
        else:
            branches = []
            for item in level:
                try:
                    branches.append(_read_node(item, cash, extras))
                except ValueError as error:
                    source = "" if name == "payoffs" else f"{name}, "
                    place = path_to(child_pointers(counts), len(counts) + len(branches))
                    raise ModelError(f"{source}{place}: {error}") from None
        sizes = list(map(len, branches))
        counts += sizes
        _check_size(len(counts) + sum(sizes), name)
        if (depth := depth + 1) > 64:  # A path longer than the number of objects repeats one.
            deep.update((id(item), item) for item in level)
            if depth - 64 > len(deep) + 64:
                raise ModelError(f"{name} contains itself, so the tree would never end")
        level = list(chain.from_iterable(branches))
    probability = np.full(len(counts), np.nan)
    probability[list(extras["probability"])] = list(extras["probability"].values())
    names = tuple(map(extras["name"].get, range(len(counts)))) if extras["name"] else None
    return Layout(child_pointers(counts), probability, np.array(cash, np.float64), names=names)


def read_number(value: Any, what: str) -> float:
    """Return a number, which may be written as text such as ``"1/3"`` or ``"25%"``."""
    try:
        return check_number(what, parse_number(value) if isinstance(value, str) else value)
    except ValueError:
        raise ValueError(f"the {what} is {reprlib.repr(value)}, expected a finite number") from None


def check_keys(found: Iterable[Any], known: Sequence[str]) -> None:
    """Refuse a key that would otherwise be ignored."""
    for key in found:
        if key not in known:
            close = difflib.get_close_matches(str(key).lower(), known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"expected {', '.join(known)}"
            raise ValueError(f"unknown key {reprlib.repr(key)}; {hint}")


def _read_node(item: Any, cash: list[float], extras: dict[str, dict[int, Any]]) -> Sequence[Any]:
    """Record one node and return its children."""
    if isinstance(item, Mapping):
        check_keys(item, NODE_KEYS)
        given = {key: value for key, value in item.items() if value is not None}
        children = _children(given.get("children", ()))
        if children is None:
            raise ValueError(f"children is {reprlib.repr(given['children'])}, expected a list")
        amounts = [read_number(given[key], key) for key in ("payoff", "cash_flow") if key in given]
        if not amounts and not children:
            raise ValueError("a node needs children or a payoff")
        if "probability" in given:
            extras["probability"][len(cash)] = read_number(given["probability"], "probability")
        if "name" in given:
            if isinstance(given["name"], list | dict):
                raise ValueError(f"the name is {reprlib.repr(given['name'])}, expected text")
            extras["name"][len(cash)] = str(given["name"])
        cash.append(sum(amounts))
        return children
    children = _children(item)
    if children is None:
        cash.append(read_number(item.item() if isinstance(item, np.ndarray) else item, "value"))
        return ()
    if not children:
        raise ValueError("the list is empty, expected at least one branch")
    cash.append(0.0)
    return children


def _children(item: Any) -> Sequence[Any] | None:
    if isinstance(item, Sequence) and not isinstance(item, str | bytes):
        return item
    return item.tolist() if hasattr(item, "tolist") and np.ndim(item) else None


def _regular(array: Any, name: str) -> Layout:
    widths = np.cumprod((1, *array.shape))
    _check_size(int(widths.sum()), name)
    counts = np.repeat((*array.shape, 0), widths)
    cash = np.concatenate((np.zeros(len(counts) - array.size), array.ravel()), dtype=np.float64)
    return Layout(child_pointers(counts), np.full(len(cash), np.nan), cash)


def _check_size(count: int, name: str) -> None:
    if count > MAX_NODES:
        raise ModelError(f"{name} describes more than {MAX_NODES:,} nodes, the limit of a tree")


def check_same_shape(child_ptr: Ints, other: Ints, name: str) -> None:
    """Raise, naming the first node that differs, unless two trees branch alike."""
    if not np.array_equal(child_ptr, other):
        size = min(len(child_ptr), len(other))
        expected, found = np.diff(child_ptr[:size]), np.diff(other[:size])
        node = int(np.argmax(expected != found))
        raise ModelError(
            f"{name} must be nested like the tree, but {path_to(child_ptr, node)} has "
            f"{found[node]} branches where {expected[node]} are expected"
        )


def leaf_values(layout: Layout, values: Any, name: str) -> Floats:
    """Return one number per leaf, from input that is flat or nested like the tree."""
    given = read_nested(values, name)
    if not np.isnan(given.probability).all():
        raise ModelError(f"{name} must hold numbers only, found nodes with probabilities")
    if len(given.levels) == 2 and len(given.cash) == len(layout.leaves) + 1:
        return given.past[1:]
    if len(given.levels) == 2 and len(layout.levels) > 2:
        raise ModelError(
            f"{name} has {len(given.cash) - 1} entries, expected {len(layout.leaves)}, one per "
            "leaf, or lists nested like the tree"
        )
    check_same_shape(layout.child_ptr, given.child_ptr, name)
    return given.past[layout.leaves]


def _branch_probabilities(layout: Layout, probabilities: Any) -> Floats:
    """Turn the leaves' probabilities, of whole paths or of last steps, into those of branches."""
    given = leaf_values(layout, probabilities, "probabilities")
    if (bad := ~(np.isfinite(given) & (given >= 0))).any():
        place = layout.describe(int(layout.leaves[np.argmax(bad)]))
        raise ModelError(f"{place}: the probability is {given[bad][0]}, expected one from 0 to 1")
    result = np.full(len(layout.cash), np.nan)
    result[layout.leaves] = given
    if abs(given.sum() - 1) <= SUM_TOLERANCE:
        mass = subtree_sums(layout.child_ptr, np.nan_to_num(result))
        above = mass[np.maximum(layout.parent, 0)]
        return np.divide(mass, above, out=np.full(len(mass), np.nan), where=above > 0)
    try:
        return finish(Layout(layout.child_ptr, result, np.zeros(len(result)))).probability
    except ModelError as error:
        raise ModelError(
            "probabilities must sum to 1 either over all leaves or under each node; they sum to "
            f"{given.sum():.10g} over all, and for {error}"
        ) from None
