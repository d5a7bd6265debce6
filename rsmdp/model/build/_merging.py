"""Sort the outcomes of each row, and merge those that differ only in their probability."""

from typing import Any

import numpy as np

from rsmdp._core import Bools, Floats, Ints, inlined_kernel, kernel
from rsmdp.model.build._order import sort_outcomes

# Knuth's multiplier, 2⁶⁴ over the golden ratio, which spreads nearby keys over a hash table.
_SPREAD = np.uint64(0x9E3779B97F4A7C15)


@kernel
def merge_rows(
    successor: Ints, ended: Bools, paid: Floats, probability: Floats, at_cut: Bools, merge: bool
) -> tuple[Ints, Ints, Floats, Floats]:
    """Take N outcomes for each row, as flat arrays; ``paid`` has a row for each kind of reward.

    ``at_cut`` marks some of the N. Returns the number of outcomes that each row keeps, the flat
    place of each, its total probability, and how much of that is at a cut.
    """
    width = len(at_cut)
    counts, kept = np.empty(len(successor) // width, np.int32), np.empty(len(successor), np.int64)
    total, cut = np.empty(len(successor)), np.empty(len(successor))
    bits = 1
    while 1 << bits < 2 * width:
        bits += 1
    # A slot holds the place of an outcome. One from an earlier row counts as empty.
    slots, words = np.full(1 << bits, -1, np.int64), paid.view(np.uint64)
    size, keys = 0, (successor, ended, paid, total)
    for row in range(len(counts)):
        first, start = size, row * width
        for k in range(start, start + width):
            if probability[k] == 0:
                continue
            twin = k
            if merge:
                code = np.uint64(successor[k]) * _SPREAD
                for kind in range(len(words)):
                    code = (code ^ words[kind, k] ^ (words[kind, k] >> np.uint64(32))) * _SPREAD
                slot = np.int64(code >> np.uint64(64 - bits))
                while slots[slot] >= start and not _alike(keys, slots[slot], k):
                    slot = (slot + 1) & (len(slots) - 1)
                if slots[slot] < start:
                    slots[slot] = k
                twin = slots[slot]
            if twin == k:
                kept[size], total[k], cut[k] = k, 0.0, 0.0
                size += 1
            total[twin] += probability[k]
            cut[twin] += probability[k] * at_cut[k - start]
        sort_outcomes(kept, first, size, (successor[:0], successor, paid[0], total, ended))
        counts[row] = size - first
    return counts, kept[:size], total[kept[:size]], cut[kept[:size]]


@inlined_kernel
def _alike(keys: Any, i: int, j: int) -> bool:
    successor, ended, paid, _ = keys
    alike = successor[i] == successor[j] and ended[i] == ended[j]
    for kind in range(len(paid)):
        alike = alike and paid[kind, i] == paid[kind, j]
    return alike
