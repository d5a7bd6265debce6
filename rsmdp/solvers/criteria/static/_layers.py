"""One step back in time for the least chance of falling short, on a grid of levels."""

from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Floats, Ints, Table, kernel, pointers


class Layer(NamedTuple):
    """The chances at one time. State ``s`` has the levels from ``first[s]`` on, at ``ptr[s]``.

    Below them the threshold is surely missed. Above them the risk-neutral plan surely meets it.
    """

    first: Ints
    ptr: Ints
    chances: Floats


def empty_layer(first: Ints, stop: Ints) -> Layer:
    """Return room for each state's levels from ``first`` to below ``stop``."""
    ptr = pointers(np.maximum(stop - first, 0))
    return Layer(first, ptr, np.empty(ptr[-1]))


def choose_rows(
    table: Table, shifts: Ints, ratio: int, later: Layer, now: Layer, rows: Ints
) -> Ints:
    """Fill in the chances ``now``, and return the best row at each of its points."""
    chosen = np.empty(len(now.chances), np.int32)
    spare = np.empty(np.diff(now.ptr).max())
    arrays = table.state_ptr, table.row_ptr, table.successor, table.probability
    tie = 1 - 2 * EPS * (table.longest_row + 2)
    _back_up(arrays, shifts, ratio, later, now, rows, tie, chosen, spare)
    return chosen


def switches_of(layer: Layer, chosen: Ints, rows: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the state, the level and the row of each switch.

    ``rows`` holds the risk-neutral rows, which apply above the layer. It receives those below.
    """
    states = np.flatnonzero(np.diff(layer.ptr))
    padded = np.insert(chosen, layer.ptr[states + 1], rows[states])
    starts = layer.ptr[states] + np.arange(len(states))
    rows[states] = padded[starts]
    differs = np.diff(padded, prepend=-1) != 0
    differs[starts] = False
    places = np.flatnonzero(differs)
    owner = np.searchsorted(starts, places, "right") - 1
    return states[owner], layer.first[states[owner]] + places - starts[owner], padded[places]


@kernel
def _add_outcome(chances: Floats, later: Floats, base: int, ratio: int, probability: float) -> None:
    """Point ``i`` leads to ``later[base + ratio * i]``; before those it misses, after it meets."""
    missing = min(max(-(base // ratio), 0), len(chances))
    undecided = min(max(-((base - len(later)) // ratio), 0), len(chances))
    for i in range(np.uint32(missing)):
        chances[i] += probability
    if missing == undecided:
        return
    targets = chances[missing:undecided]
    sources = later[base + ratio * missing :]
    if ratio == 1:  # This loop can use vector instructions.
        for i in range(len(targets)):
            targets[i] += probability * sources[i]
    else:
        for i in range(len(targets)):
            targets[i] += probability * sources[ratio * i]


@kernel
def _back_up(
    table: tuple[Ints, Ints, Ints, Floats],
    shifts: Ints,
    ratio: int,
    later: Layer,
    now: Layer,
    rows: Ints,
    tie: float,
    chosen: Ints,
    spare: Floats,
) -> None:
    """Another row than that in ``rows`` is chosen only if its chance is below the share ``tie``."""
    state_ptr, row_ptr, successor, probability = table
    for state in range(len(rows)):
        least = now.chances[now.ptr[state] : now.ptr[state + 1]]
        if not len(least):
            continue
        best = chosen[now.ptr[state] : now.ptr[state + 1]]
        chances = spare[: len(least)]
        first = state_ptr[state]
        count = state_ptr[state + 1] - first
        for turn in range(count):
            row = first + (rows[state] - first + turn) % count
            chances[:] = 0.0
            for k in range(row_ptr[row], row_ptr[row + 1]):
                to = successor[k]
                base = now.first[state] * ratio + shifts[k] - later.first[to]
                theirs = later.chances[later.ptr[to] : later.ptr[to + 1]]
                _add_outcome(chances, theirs, base, ratio, probability[k])
            for i in range(len(least)):
                if turn == 0 or chances[i] < tie * least[i]:
                    least[i] = chances[i]
                    best[i] = row
