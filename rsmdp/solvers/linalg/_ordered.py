"""Gauss–Seidel on a policy's chain, ``(rate·I + I − P) x = b``, in the order of its likely moves.

A sweep that takes each state after its likeliest successor carries a value along a whole path,
where a plain sweep carries it one step. What remains is the moves against that order. Two right
sides are solved at once, which costs little more than one.
"""

from typing import NamedTuple

import numpy as np

from rsmdp._core import Floats, Ints, lean_kernel
from rsmdp.solvers.operators import Singles, Tangent

# A state's own value is solved for as if it left at least this often. A longer stay is left to
# later sweeps, since a tilt or a policy that has not settled often makes it up.
_LEAST_LEAVING = 0.02
# Depths while they are being found.
_UNSEEN, _ON_PATH = -1, -2


class OrderedChain(NamedTuple):
    """``x[i] = scale[i] · b[i] + Σ weight · x[column]``, with the states renumbered.

    Attributes:
        order: The state at each place.
        place: The place of each state.
        depth: The most likely moves that it takes to reach a cycle of them.
    """

    order: Ints
    place: Ints
    ptr: Ints
    column: Ints
    weight: Singles
    scale: Floats
    depth: int

    @classmethod
    def of(cls, tangent: Tangent, growth: Floats, rate: float, restart: int) -> "OrderedChain":
        """Order the chain.

        Unless ``growth`` is empty, each row of ``P`` is multiplied by 1 plus its entry. A
        ``restart`` state takes no time, so no rate applies to it.
        """
        size = len(tangent.ptr) - 1
        order, place, likeliest, depths = np.empty((4, size), np.int32)
        _find_likeliest(tangent, likeliest)
        depth = _find_depths(likeliest, depths, place)
        _sort_by_depth(depths, np.zeros(depth + 2, np.int32), order, place)

        room = int(tangent.ptr[-1]) + size
        chain = cls(
            order,
            place,
            ptr=np.zeros(size + 1, np.int32),
            column=np.empty(room, np.int32),
            weight=np.empty(room, np.float32),
            scale=np.empty(size),
            depth=int(depth),
        )
        _copy_in_order(tangent, growth, float(rate), int(restart), chain)
        return chain

    def ordered(self, first: Floats, second: Floats) -> Floats:
        """Return two vectors over the states as one (S, 2) array over the places."""
        pair = np.empty((len(first), 2))
        _interleave(first, second, self.order, pair)
        return pair

    def by_state(self, pair: Floats) -> tuple[Floats, Floats]:
        """Undo `ordered`."""
        first, second = np.empty(len(pair)), np.empty(len(pair))
        _separate(pair, self.place, first, second)
        return first, second

    def sweep(self, b: Floats, x: Floats, change: Floats, times: int) -> None:
        """Sweep in place. ``change`` receives what the last sweep added. All three are (S, 2)."""
        _sweep(self, b.ravel(), x.ravel(), change.ravel(), times)


@lean_kernel
def _interleave(first: Floats, second: Floats, order: Ints, pair: Floats) -> None:
    for i in range(len(order)):
        pair[i, 0] = first[np.uint32(order[i])]
        pair[i, 1] = second[np.uint32(order[i])]


@lean_kernel
def _separate(pair: Floats, place: Ints, first: Floats, second: Floats) -> None:
    for state in range(len(place)):
        first[state] = pair[np.uint32(place[state]), 0]
        second[state] = pair[np.uint32(place[state]), 1]


@lean_kernel
def _find_likeliest(tangent: Tangent, likeliest: Ints) -> None:
    """Write each state's likeliest other successor, or itself if it has none."""
    ptr, successor, weight = tangent
    for state in range(len(likeliest)):
        best = state
        most = 0.0
        for k in range(np.uint32(ptr[state]), np.uint32(ptr[state + 1])):
            if weight[k] > most and successor[k] != state:
                best = successor[k]
                most = weight[k]
        likeliest[state] = best


@lean_kernel
def _find_depths(likeliest: Ints, depths: Ints, path: Ints) -> int:
    """Count the likeliest moves from each state until they repeat. Return the greatest count."""
    for state in range(len(depths)):
        depths[state] = _UNSEEN
    deepest = 0
    for start in range(len(depths)):
        length = 0
        state = start
        while depths[state] == _UNSEEN:
            depths[state] = _ON_PATH
            path[length] = state
            length += 1
            state = likeliest[state]

        depth = max(depths[state], -1)
        for i in range(length - 1, -1, -1):
            depth += 1
            depths[path[i]] = depth
        deepest = max(deepest, depth)
    return deepest


@lean_kernel
def _sort_by_depth(depths: Ints, counts: Ints, order: Ints, place: Ints) -> None:
    for depth in depths:
        counts[depth + 1] += 1
    for i in range(1, len(counts)):
        counts[i] += counts[i - 1]
    for state, depth in enumerate(depths):
        place[state] = counts[depth]
        order[counts[depth]] = state
        counts[depth] += 1


@lean_kernel
def _copy_in_order(
    tangent: Tangent, growth: Floats, rate: float, restart: int, chain: OrderedChain
) -> None:
    """Solve each state's equation for its own value."""
    old_ptr, successor, old_weight = tangent
    order, place, ptr, column, weight, scale, _ = chain
    count = 0
    for i, state in enumerate(order):
        entries = range(np.uint32(old_ptr[state]), np.uint32(old_ptr[state + 1]))
        leaving = 0.0
        for k in entries:
            leaving += old_weight[k] if successor[k] != state else 0.0
        grown = growth[state] if growth.size else 0.0
        diagonal = leaving - grown * (1 - leaving) + (0.0 if state == restart else rate)
        is_solved_exactly = leaving == 0 and grown == 0 and diagonal > 0
        put_off = 0.0 if is_solved_exactly else max(_LEAST_LEAVING - diagonal, 0.0)
        scale[i] = 1 / (diagonal + put_off)

        for k in entries:
            if successor[k] != state and old_weight[k] > 0:
                column[np.uint32(count)] = place[np.uint32(successor[k])]
                weight[np.uint32(count)] = old_weight[k] * (1 + grown) * scale[i]
                count += 1
        if put_off > 0:
            column[count] = i
            weight[count] = put_off * scale[i]
            count += 1
        ptr[i + 1] = count


@lean_kernel
def _sweep(chain: OrderedChain, b: Floats, x: Floats, change: Floats, times: int) -> None:
    _, _, ptr, column, weight, scale, _ = chain
    for turn in range(times):
        is_last = turn == times - 1
        for i in range(len(scale)):
            own, other = np.uint32(2 * i), np.uint32(2 * i + 1)
            first = scale[i] * b[own]
            second = scale[i] * b[other]
            for k in range(np.uint32(ptr[i]), np.uint32(ptr[i + 1])):
                first += weight[k] * x[np.uint32(2 * column[k])]
                second += weight[k] * x[np.uint32(2 * column[k] + 1)]
            if is_last:
                change[own] = first - x[own]
                change[other] = second - x[other]
            x[own] = first
            x[other] = second
