"""Compiled steps of ``V(node, y) = max over rows of E[V(node′, y + reward)]``.

The *level* y is the reward so far less a threshold, in whole steps of a grid, and ``V(end, y)`` is
a utility. Each cell holds a lower and an upper bound, both rounded outward. A reward between two
steps leads to one of two levels: the lower bound takes the worse, and the upper bound the higher.

The kernels know a level by its *index*, from 0. Beyond the indices that are held, each bound is a
linear function of the index.
"""

from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bools, Floats, Ints, Table, inlined_kernel, inner_kernel, lean_kernel

#: The two entries of a cell.
LOWER, UPPER = range(2)
# Every step widens the bounds by this, which keeps them clear of slow, denormal numbers.
_LEAST_SLACK = 1e-280
# Values that differ by less than this, plus a few roundings, are a tie.
_LEAST_TIE = 1e-200
# Bounds in a cycle that pays nothing are left as they are after this many rounds.
_MOST_ROUNDS = 10**6


class Moves(NamedTuple):
    """A table for the kernels.

    Attributes:
        shift: For each outcome, the change of index if its reward is rounded down.
        extra: What rounding up adds to that: 0, 1 or -1.
        rule: The row of each node that wins ties.
        rounding: The relative error of a row's value.
    """

    state_ptr: Ints
    row_ptr: Ints
    successor: Ints
    probability: Floats
    shift: Ints
    extra: Ints
    rule: Ints
    rounding: float

    @classmethod
    def of(cls, table: Table, multiples: Floats, direction: int, rule: Ints) -> "Moves":
        """``multiples`` are the rewards in steps. The level rises with the index, or falls."""
        down = np.floor(multiples)
        return cls(
            table.state_ptr,
            table.row_ptr,
            table.successor,
            table.probability,
            direction * down.clip(-(2.0**61), 2.0**61).astype(np.int64),
            (direction * (multiples > down)).astype(np.int8),
            rule.astype(np.int32),
            EPS * (table.longest_row + 4),
        )


class Window(NamedTuple):
    """The bounds at the indices from 0 to below ``size``, and the lines beyond them.

    Attributes:
        values: (height, nodes, 2). An index is held at its remainder by the height.
        lines: (2, nodes, 2, 2). Before and after the window, for each bound, intercept and slope.
    """

    values: Floats
    lines: Floats
    size: int


class Order(NamedTuple):
    """The nodes in groups, such that outcomes that keep the level lead to no later group."""

    nodes: Ints
    ptr: Ints
    is_cyclic: Bools


@inlined_kernel
def _read(window: Window, slot: int, index: int, shift: int, node: int) -> tuple[float, float]:
    """Return the bounds of a node at ``index + shift``, where ``index`` is held at ``slot``."""
    there = index + shift
    if 0 <= there < window.size:
        slot += shift
        if slot < 0:
            slot += window.values.shape[0]
        values = window.values
        place = np.uint32(slot)
        return values[place, np.uint32(node), LOWER], values[place, np.uint32(node), UPPER]
    lines = window.lines
    side = 0 if there < 0 else 1
    return (
        lines[side, node, LOWER, 0] + lines[side, node, LOWER, 1] * there,
        lines[side, node, UPPER, 0] + lines[side, node, UPPER, 1] * there,
    )


@inlined_kernel
def _after(moves: Moves, window: Window, slot: int, index: int, k: int) -> tuple[float, float]:
    """Return the bounds after outcome ``k``."""
    node = moves.successor[k]
    lower, upper = _read(window, slot, index, moves.shift[k], node)
    if moves.extra[k]:
        other, upper = _read(window, slot, index, moves.shift[k] + moves.extra[k], node)
        lower = min(lower, other)
    return lower, upper


@inlined_kernel
def _back_up(
    moves: Moves, window: Window, slot: int, index: int, node: int, incumbent: int
) -> tuple[float, float, int]:
    """Return the lower bound of the best row, an upper bound on all rows, and that best row."""
    best_score = best_lower = best_upper = -np.inf
    best_row = incumbent
    for row in range(np.uint32(moves.state_ptr[node]), np.uint32(moves.state_ptr[node + 1])):
        lower = upper = size = 0.0
        for k in range(np.uint32(moves.row_ptr[row]), np.uint32(moves.row_ptr[row + 1])):
            later_lower, later_upper = _after(moves, window, slot, index, k)
            lower += moves.probability[k] * later_lower
            upper += moves.probability[k] * later_upper
            size += moves.probability[k] * abs(later_lower)
        slack = moves.rounding * (size + (upper - lower)) + _LEAST_SLACK
        best_upper = max(best_upper, upper + slack)

        # Ties go to the rule, which does not throw rewards away, and then to fewer switches.
        preference = 2 * (row == moves.rule[node]) + (row == incumbent)
        score = lower + preference * (4 * moves.rounding * size + _LEAST_TIE)
        if score > best_score:
            best_score = score
            best_lower = lower - slack
            best_row = row
    return best_lower, best_upper, best_row


@inlined_kernel
def _improve(moves: Moves, window: Window, slot: int, index: int, node: int, rows: Ints) -> float:
    """Narrow a cell's bounds if a backup can. Return by how much, relative to 1 or their size."""
    values = window.values
    lower, upper, row = _back_up(moves, window, slot, index, node, rows[node])
    change = 0.0
    if lower > values[slot, node, LOWER]:
        change = lower - values[slot, node, LOWER]
        values[slot, node, LOWER] = lower
        rows[node] = row
    if upper < values[slot, node, UPPER]:
        change = max(change, values[slot, node, UPPER] - upper)
        values[slot, node, UPPER] = upper
    return change / (1 + abs(upper))


@inner_kernel
def _enclose(moves: Moves, window: Window, slot: int, index: int, nodes: Ints) -> None:
    """Give a cyclic group the bounds of its worst and of its best way out."""
    values = window.values
    for node in nodes:
        values[slot, node, LOWER] = np.inf
        values[slot, node, UPPER] = -np.inf
    least = np.inf
    most = -np.inf
    for node in nodes:
        first = moves.row_ptr[moves.state_ptr[node]]
        for k in range(first, moves.row_ptr[moves.state_ptr[node + 1]]):
            lower, upper = _after(moves, window, slot, index, k)
            least = min(least, lower)
            most = max(most, upper, lower if lower < np.inf else upper)
    for node in nodes:
        values[slot, node, LOWER] = least
        values[slot, node, UPPER] = most


@lean_kernel
def climb(
    moves: Moves,
    window: Window,
    order: Order,
    first: int,
    utility: Floats,
    precision: float,
    rows: Ints,
    at_start: Floats,
) -> int:
    """Solve the indices from ``first`` on in turn, where no outcome leads to a higher one.

    ``rows[0]`` holds the choices before them, and the later ``rows`` receive theirs. ``at_start``
    receives the bounds of the start. Returns the number of backups.
    """
    values = window.values
    start = values.shape[1] - 4
    backups = 0
    for turn in range(len(utility)):
        index = first + turn
        slot = index % values.shape[0]
        values[slot, start + 1, LOWER] = values[slot, start + 1, UPPER] = utility[turn]
        chosen = rows[turn + 1]
        for group in range(len(order.is_cyclic)):
            if not order.is_cyclic[group]:
                node = order.nodes[order.ptr[group]]
                lower, upper, row = _back_up(moves, window, slot, index, node, rows[turn, node])
                values[slot, node, LOWER] = lower
                values[slot, node, UPPER] = upper
                chosen[node] = row
                backups += 1
                continue

            nodes = order.nodes[order.ptr[group] : order.ptr[group + 1]]
            for member in nodes:
                chosen[member] = rows[turn, member]
            _enclose(moves, window, slot, index, nodes)
            for _ in range(_MOST_ROUNDS):
                change = 0.0
                for member in nodes:
                    change = max(change, _improve(moves, window, slot, index, member, chosen))
                backups += len(nodes)
                if change <= precision:
                    break
        at_start[turn, LOWER] = values[slot, start, LOWER]
        at_start[turn, UPPER] = values[slot, start, UPPER]
    return backups


@lean_kernel
def relax(moves: Moves, window: Window, nodes: Ints, rows: Ints, direction: int) -> float:
    """Improve every cell once, going up or down the indices. Return the largest change."""
    change = 0.0
    for turn in range(window.size):
        index = turn if direction > 0 else window.size - 1 - turn
        chosen = rows[index]
        for node in nodes:
            change = max(change, _improve(moves, window, index, index, node, chosen))
    return change
