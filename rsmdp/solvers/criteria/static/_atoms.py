"""Push a distribution over (state, accumulated reward) one step on, merging nearby atoms.

An atom is a row of five numbers. It stands at the mean of the paths merged into it, and keeps
their least and greatest accumulated reward, so the error of merging is known rather than assumed.
"""

import math

import numpy as np

from rsmdp._core import Bools, Floats, Ints, kernel

# DOUBT is the part of MASS that the policy might have sent another way.
AT, LOW, HIGH, MASS, DOUBT = range(5)
#: The state, and the row, of an episode that has ended.
ENDED = -1
#: A floor on probabilities, which keeps a possible return possible when they underflow.
LEAST_MASS = 1e-300

#: ``row_ptr, successor, probability, rewards, terminated``
OutcomeArrays = tuple[Ints, Ints, Floats, Floats, Bools]


@kernel
def advance(
    table: OutcomeArrays, rows: Ints, atoms: Floats, weight: float, width: float, room: int
) -> tuple[Ints, Floats]:
    """Return the next states and atoms, or empty arrays if there are more than ``room``.

    Atoms of one state merge if they round to the same multiple of ``width``; with width 0, if
    they are equal.
    """
    row_ptr, successor, probability, rewards, terminated = table
    most = 0
    for row in rows:
        most += 1 if row == ENDED else row_ptr[row + 1] - row_ptr[row]
    room = min(room, most)

    # A hash table with linear probing, at most half full, finds the atom of a state and a key.
    bits = 2
    while 1 << bits < 2 * room:
        bits += 1
    slots = np.full(1 << bits, -1, np.int32)
    states = np.empty(room, np.int64)
    keys = np.empty(room)
    merged = np.empty((room, 5))
    spare = np.empty(1)  # A key is written here so that its bits can be read.
    key_bits = keys.view(np.uint64)
    spare_bits = spare.view(np.uint64)
    count = 0
    for i, row in enumerate(rows):
        first, stop = (
            (0, 1) if row == ENDED else (np.int64(row_ptr[row]), np.int64(row_ptr[row + 1]))
        )
        for k in range(first, stop):
            state, shift, p = ENDED, 0.0, 1.0
            if row != ENDED:
                state = ENDED if terminated[k] else successor[k]
                shift, p = weight * rewards[k], probability[k]
            at, low, high = atoms[i, AT] + shift, atoms[i, LOW] + shift, atoms[i, HIGH] + shift
            mass, doubt = max(p * atoms[i, MASS], LEAST_MASS), p * atoms[i, DOUBT]
            spare[0] = (np.floor(at / width + 0.5) if width else at) + 0.0
            code = spare_bits[0] + np.uint64(state + 2) * np.uint64(0xD6E8FEB86659FD93)
            code = (code ^ (code >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
            slot = np.int64(code >> np.uint64(64 - bits))
            j = slots[slot]
            while j >= 0 and (key_bits[j] != spare_bits[0] or states[j] != state):
                slot = (slot + 1) & (len(slots) - 1)
                j = slots[slot]
            if j >= 0:
                merged[j, MASS] += mass
                merged[j, DOUBT] += doubt
                merged[j, AT] += (at - merged[j, AT]) * (mass / merged[j, MASS])
                merged[j, LOW] = min(merged[j, LOW], low)
                merged[j, HIGH] = max(merged[j, HIGH], high)
                continue
            if count == room:
                return states[:0], merged[:0]
            slots[slot], states[count], keys[count] = count, state, spare[0]
            merged[count, AT], merged[count, LOW], merged[count, HIGH] = at, low, high
            merged[count, MASS], merged[count, DOUBT] = mass, doubt
            count += 1
    return states[:count], merged[:count]


def power_of_two(least: float) -> float:
    """Return a power of two from ``least`` to twice that. Grids of such widths share points."""
    return math.ldexp(1.0, math.frexp(least)[1]) if least else 0.0
