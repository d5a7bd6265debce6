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

#: A node: a number, its text, a list or an array of nodes, or a dictionary with `NODE_KEYS`.
Nested = Any

_LARGEST_PLAIN_NUMBER = 1e308  # A larger one may be no finite float, and is checked on its own.
_SHALLOW = 64  # Only levels deeper than this are searched for a list that contains itself.


def layout_from_nested(payoffs: Nested, probabilities: Nested | None) -> Layout:
    """Do the work of `ScenarioTree.from_nested`."""
    layout = read_nested(payoffs, "payoffs")
    if probabilities is not None:
        if not np.isnan(layout.probability).all():
            raise ModelError("probabilities are given twice: in the nodes, and as an argument")
        layout.probability[:] = _branch_probabilities(layout, probabilities)
    return finish(layout)


def read_nested(root: Nested, name: str) -> Layout:
    """Return the unchecked layout of nested input; a probability not given is NaN."""
    if hasattr(root, "__array__") and not np.ma.is_masked(root):
        array = np.asarray(root)
        if array.dtype.kind in "iuf" and array.size:
            return _from_array(array, name)
    return _Reader(name).read(root)


class _Reader:
    """Collects the nodes of nested input, in breadth-first order."""

    def __init__(self, argument: str) -> None:
        self.argument = argument  # What errors call the input.
        self.n_children: list[int] = []
        self.cash: list[float] = []
        self.probabilities: dict[int, float] = {}
        self.names: dict[int, str] = {}
        self.deep_objects: dict[int, Nested] = {}  # By id. Keeping them keeps the ids distinct.

    def read(self, root: Nested) -> Layout:
        """Return the layout of the tree under ``root``."""
        level = [root]
        depth = 0
        while level:
            children = self._read_level(level)
            sizes = list(map(len, children))
            self.n_children += sizes
            _check_size(len(self.n_children) + sum(sizes), self.argument)
            depth += 1
            if depth > _SHALLOW:
                self._refuse_cycle(level, depth - _SHALLOW)
            level = list(chain.from_iterable(children))

        count = len(self.n_children)
        probability = np.full(count, np.nan)
        probability[list(self.probabilities)] = list(self.probabilities.values())
        names = tuple(map(self.names.get, range(count))) if self.names else None
        cash = np.array(self.cash, np.float64)
        return Layout(child_pointers(self.n_children), probability, cash, names=names)

    def _read_level(self, level: list[Nested]) -> Sequence[Sequence[Nested]]:
        """Record the nodes of one time, and return the children of each."""
        # A level of plain numbers, or of plain lists, needs no look at each node.
        kinds = set(map(type, level))
        if kinds <= {int, float} and max(map(abs, level)) < _LARGEST_PLAIN_NUMBER:
            self.cash += level
            return [()] * len(level)
        if kinds <= {list, tuple} and all(level):
            self.cash += [0.0] * len(level)
            return level

        children: list[Sequence[Nested]] = []
        for item in level:
            try:
                children.append(self._read_node(item))
            except ValueError as error:
                source = "" if self.argument == "payoffs" else f"{self.argument}, "
                node = len(self.n_children) + len(children)
                place = path_to(child_pointers(self.n_children), node)
                raise ModelError(f"{source}{place}: {error}") from None
        return children

    def _read_node(self, item: Nested) -> Sequence[Nested]:
        """Record one node and return its children."""
        if isinstance(item, Mapping):
            return self._read_dictionary(item)
        children = _as_list(item)
        if children is None:
            number = item.item() if isinstance(item, np.ndarray) else item
            self.cash.append(read_number(number, "value"))
            return ()
        if not children:
            raise ValueError("the list is empty, expected at least one branch")
        self.cash.append(0.0)
        return children

    def _read_dictionary(self, item: Mapping[str, Nested]) -> Sequence[Nested]:
        check_keys(item, NODE_KEYS)
        given = {key: value for key, value in item.items() if value is not None}
        children = _as_list(given.get("children", ()))
        if children is None:
            raise ValueError(f"children is {reprlib.repr(given['children'])}, expected a list")
        amounts = [read_number(given[key], key) for key in ("payoff", "cash_flow") if key in given]
        if not amounts and not children:
            raise ValueError("a node needs children or a payoff")

        node = len(self.cash)
        if "probability" in given:
            self.probabilities[node] = read_number(given["probability"], "probability")
        if "name" in given:
            if isinstance(given["name"], list | dict):
                raise ValueError(f"the name is {reprlib.repr(given['name'])}, expected text")
            self.names[node] = str(given["name"])
        self.cash.append(sum(amounts))
        return children

    def _refuse_cycle(self, level: list[Nested], n_deep_levels: int) -> None:
        """Raise once a path is longer than the number of objects on it, and so repeats one."""
        self.deep_objects.update((id(item), item) for item in level)
        if n_deep_levels > len(self.deep_objects) + _SHALLOW:
            raise ModelError(f"{self.argument} contains itself, so the tree would never end")


def read_number(value: object, what: str) -> float:
    """Return a number, which may be written as text such as ``"1/3"`` or ``"25%"``."""
    try:
        return check_number(what, parse_number(value) if isinstance(value, str) else value)
    except ValueError:
        raise ValueError(f"the {what} is {reprlib.repr(value)}, expected a finite number") from None


def check_keys(found: Iterable[object], known: Sequence[str]) -> None:
    """Refuse a key that would otherwise be ignored."""
    for key in found:
        if key not in known:
            close = difflib.get_close_matches(str(key).lower(), known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"expected {', '.join(known)}"
            raise ValueError(f"unknown key {reprlib.repr(key)}; {hint}")


def _as_list(item: Nested) -> Sequence[Nested] | None:
    """Return the entries of a list or an array, and None for anything else."""
    if isinstance(item, Sequence) and not isinstance(item, str | bytes):
        return item
    return item.tolist() if hasattr(item, "tolist") and np.ndim(item) else None


def _from_array(array: np.ndarray, name: str) -> Layout:
    """Return the layout of an array, in which each axis is one step."""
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
        expected = np.diff(child_ptr[:size])
        found = np.diff(other[:size])
        node = int(np.argmax(expected != found))
        raise ModelError(
            f"{name} must be nested like the tree, but {path_to(child_ptr, node)} has "
            f"{found[node]} branches where {expected[node]} are expected"
        )


def leaf_values(layout: Layout, values: Nested, name: str) -> Floats:
    """Return one number per leaf, from input that is flat or nested like the tree."""
    given = read_nested(values, name)
    if not np.isnan(given.probability).all():
        raise ModelError(f"{name} must hold numbers only, found nodes with probabilities")
    is_flat = len(given.levels) == 2
    if is_flat and len(given.cash) == len(layout.leaves) + 1:
        return given.past[1:]
    if is_flat and len(layout.levels) > 2:
        raise ModelError(
            f"{name} has {len(given.cash) - 1} entries, expected {len(layout.leaves)}, one per "
            "leaf, or lists nested like the tree"
        )
    check_same_shape(layout.child_ptr, given.child_ptr, name)
    return given.past[layout.leaves]


def _branch_probabilities(layout: Layout, probabilities: Nested) -> Floats:
    """Turn the leaves' probabilities, of whole paths or of last steps, into those of branches."""
    given = leaf_values(layout, probabilities, "probabilities")
    bad = ~(np.isfinite(given) & (given >= 0))
    if bad.any():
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
