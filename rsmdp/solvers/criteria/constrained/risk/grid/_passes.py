"""The kernels of one step on the grid, backward and forward.

An outcome only shifts a function of the reward so far, so they add up whole slices. The points of
one time are given as ``low`` and ``ptr``, as in `Windows`, and an array with an entry for each.
"""

import numpy as np

from rsmdp._core import Floats, Ints, inlined_kernel, lean_kernel

#: Larger than any reward so far, in steps, and safe to add to one.
FAR = 2**60
#: The terms of a long sum that are added up at a time.
BLOCK = 512

#: A table's state_ptr, row_ptr and successor, and the weight of each outcome.
TableArrays = tuple[Ints, Ints, Ints, Floats]


def extended(values: Floats, places: Ints, slope: float) -> Floats:
    """Look values up, going on in a straight line below the first and level above the last."""
    return values[places.clip(0, len(values) - 1)] + slope * places.clip(max=0)


@lean_kernel
def back_up(
    table: TableArrays,
    paid: tuple[Ints, Floats],
    later: tuple[Ints, Ints, Floats],
    slope: float,
    errors: tuple[float, float],
    now: tuple[Ints, Ints, Floats, Ints],
    spare: Floats,
) -> None:
    """Write the best value of each point ``now``, rounded up, and its row.

    ``paid`` has each outcome's steps and each row's reward. ``errors`` has the relative and the
    absolute error of a value.
    """
    state_ptr, row_ptr, successor, probability = table
    multiples, row_rewards = paid
    later_low, later_ptr, later_values = later
    low, ptr, values, rows = now
    for state in range(len(low)):
        width = ptr[state + 1] - ptr[state]
        if width == 0:
            continue
        best = values[ptr[state] : ptr[state + 1]]
        chosen = rows[ptr[state] : ptr[state + 1]]
        for i in range(width):
            best[i] = -np.inf
            chosen[i] = state_ptr[state]

        for row in range(state_ptr[state], state_ptr[state + 1]):
            for i in range(width):
                spare[i] = row_rewards[row]
            for k in range(row_ptr[row], row_ptr[row + 1]):
                if probability[k] == 0:
                    continue
                after = successor[k]
                offset = low[state] + multiples[k] - later_low[after]
                window = later_values[later_ptr[after] : later_ptr[after + 1]]
                _add_shifted(spare[:width], probability[k], window, offset, slope)
            for i in range(width):
                is_better = spare[i] > best[i]
                chosen[i] = row if is_better else chosen[i]
                best[i] = spare[i] if is_better else best[i]

        for i in range(width):
            best[i] += errors[0] * abs(best[i]) + errors[1]


@inlined_kernel
def _add_shifted(sums: Floats, weight: float, values: Floats, offset: int, slope: float) -> None:
    """Add ``weight · values[offset + i]`` to ``sums[i]``, with the values `extended`."""
    begin = min(max(-offset, 0), len(sums))
    end = min(max(len(values) - offset, begin), len(sums))
    first, last = values[0], values[len(values) - 1]
    for i in range(begin):
        sums[i] += weight * (first + slope * (offset + i))
    inside, source = sums[begin:end], values[offset + begin : offset + end]
    for i in range(len(inside)):
        inside[i] += weight * source[i]
    above = sums[end:]
    for i in range(len(above)):
        above[i] += weight * last


@lean_kernel
def find_reach(
    table: TableArrays, multiples: Ints, now: tuple[Ints, Ints, Floats], low: Ints, ptr: Ints
) -> None:
    """Write windows that hold every point to which some row can take the mass that there is."""
    state_ptr, row_ptr, successor, probability = table
    now_low, now_ptr, masses = now
    for state in range(len(low)):
        low[state] = FAR
        ptr[state + 1] = -FAR  # For now, the high end.
    for state in range(len(low)):
        first, last = now_ptr[state], now_ptr[state + 1] - 1
        while first <= last and masses[first] == 0:
            first += 1
        while first <= last and masses[last] == 0:
            last -= 1
        if first > last:
            continue
        offset = now_low[state] - now_ptr[state]
        for k in range(row_ptr[state_ptr[state]], row_ptr[state_ptr[state + 1]]):
            if probability[k] == 0:
                continue
            after = successor[k]
            low[after] = min(low[after], first + offset + multiples[k])
            ptr[after + 1] = max(ptr[after + 1], last + offset + multiples[k])

    ptr[0] = 0
    for state in range(len(low)):
        ptr[state + 1] = ptr[state] + max(ptr[state + 1] - low[state] + 1, 0)


@lean_kernel
def push_on(
    table: TableArrays,
    multiples: Ints,
    plan: tuple[Ints, Ints, Ints],
    now: tuple[Ints, Ints, Floats],
    later: tuple[Ints, Ints, Floats],
    weight: float,
    visits: Floats,
) -> None:
    """Move the mass of each point one step on, and add it times ``weight`` to its row's visits."""
    _, row_ptr, successor, probability = table
    plan_low, plan_ptr, rows = plan
    low, ptr, masses = now
    later_low, later_ptr, later_masses = later
    for state in range(len(low)):
        mass = masses[ptr[state] : ptr[state + 1]]
        chosen = rows[plan_ptr[state] : plan_ptr[state + 1]]
        offset = low[state] - plan_low[state]
        stop = len(mass)
        while stop > 0 and mass[stop - 1] == 0:
            stop -= 1

        begin = 0
        while begin < stop:
            if mass[begin] == 0:
                begin += 1
                continue
            # A run of points that take one row moves as one slice.
            row = chosen[min(max(begin + offset, 0), len(chosen) - 1)]
            end = max(begin + 1, min(-offset, stop))
            while end < stop and end + offset < len(chosen) and chosen[end + offset] == row:
                end += 1
            if end + offset >= len(chosen):
                end = stop

            run = mass[begin:end]
            visits[row] += weight * _sum(run)
            for k in range(row_ptr[row], row_ptr[row + 1]):
                if probability[k] == 0:
                    continue
                after = successor[k]
                first = later_ptr[after] + low[state] + begin + multiples[k] - later_low[after]
                target = later_masses[first : first + len(run)]
                for i in range(len(run)):
                    target[i] += probability[k] * run[i]
            begin = end


@inlined_kernel
def _sum(terms: Floats) -> float:
    """Add up in blocks, so that the error grows with the square root of the number of terms."""
    total = 0.0
    for begin in range(0, len(terms), BLOCK):
        block = terms[begin : begin + BLOCK]
        part = 0.0
        for i in range(len(block)):
            part += block[i]
        total += part
    return total
