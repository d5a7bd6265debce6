"""The one order of a state's outcomes, and the merging of equal ones.

Every builder that sorts does so with `sort_outcomes`, so that a model which is written out and
read back is the same.
"""

import numpy as np

from rsmdp._core import Bools, Floats, Ints, inlined_kernel, kernel

#: What outcomes are sorted by, in turn: action, successor, reward, probability, terminated.
SortKeys = tuple[Ints, Ints, Floats, Floats, Bools]

# Up to this many outcomes, plain insertion beats any larger gap.
_FEW = 20
# Knuth's multiplier, 2⁶⁴ over the golden ratio, which spreads nearby keys over a hash table.
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@inlined_kernel
def sort_outcomes(order: Ints, first: int, last: int, keys: SortKeys) -> None:
    """Shell sort ``order[first:last]``. The first key and the last may be empty, if constant."""
    action, successor, reward, probability, terminated = keys
    gap = 1
    while gap * _FEW < last - first:
        gap = 3 * gap + 1

    while gap:
        for i in range(first + gap, last):
            new = order[i]
            j = i
            while j - gap >= first:
                old = order[j - gap]
                if action.size and action[old] != action[new]:
                    old_is_later = action[old] > action[new]
                elif successor[old] != successor[new]:
                    old_is_later = successor[old] > successor[new]
                elif reward[old] != reward[new]:
                    old_is_later = reward[old] > reward[new]
                elif probability[old] != probability[new]:
                    old_is_later = probability[old] > probability[new]
                else:
                    old_is_later = terminated.size > 0 and terminated[old] and not terminated[new]
                if not old_is_later:
                    break
                order[j] = old
                j -= gap
            order[j] = new
        gap //= 3


@kernel
def merge_rows(
    successor: Ints,
    terminated: Bools,
    amounts: Floats,
    probability: Floats,
    at_cut: Bools,
    merge: bool,
) -> tuple[Ints, Ints, Floats, Floats]:
    """Drop impossible outcomes, merge those that differ only in probability, and sort each row.

    Every row has N outcomes, and the rows lie end to end. ``amounts[0]`` holds the rewards, and
    ``amounts[1:]`` the further costs. ``at_cut`` marks those of the N that lie at a cut.

    Returns the number of outcomes that each row keeps; and for each kept outcome its index, its
    total probability, and how much of that lies at a cut.
    """
    width = len(at_cut)
    counts = np.empty(len(successor) // width, np.int32)
    kept = np.empty(len(successor), np.int64)
    total = np.empty(len(successor))
    total_at_cut = np.empty(len(successor))
    sort_keys = (successor[:0], successor, amounts[0], total, terminated)

    # A hash table with linear probing, at most half full. A slot holds the index of an outcome,
    # and counts as empty if that is from an earlier row, so the table is never cleared.
    slot_bits = 1
    while 1 << slot_bits < 2 * width:
        slot_bits += 1
    slots = np.full(1 << slot_bits, -1, np.int64)
    amount_bits = amounts.view(np.uint64)
    columns = (successor, terminated, amounts)

    n_kept = 0
    for row in range(len(counts)):
        first_kept = n_kept
        start = row * width
        for k in range(start, start + width):
            if probability[k] == 0:
                continue
            first_equal = k
            if merge:
                slot = _hash(successor, amount_bits, k, slot_bits)
                while slots[slot] >= start and not _are_equal(columns, slots[slot], k):
                    slot = (slot + 1) & (len(slots) - 1)
                if slots[slot] < start:
                    slots[slot] = k
                first_equal = slots[slot]
            if first_equal == k:
                kept[n_kept] = k
                n_kept += 1
                total[k] = 0.0
                total_at_cut[k] = 0.0
            total[first_equal] += probability[k]
            total_at_cut[first_equal] += probability[k] * at_cut[k - start]
        sort_outcomes(kept, first_kept, n_kept, sort_keys)
        counts[row] = n_kept - first_kept
    return counts, kept[:n_kept], total[kept[:n_kept]], total_at_cut[kept[:n_kept]]


@inlined_kernel
def _hash(successor: Ints, amount_bits: Ints, k: int, slot_bits: int) -> np.int64:
    """Return a number of ``slot_bits`` bits that depends on where outcome ``k`` leads and pays."""
    code = np.uint64(successor[k]) * _HASH_MULTIPLIER
    for kind in range(len(amount_bits)):
        bits = amount_bits[kind, k]
        code = (code ^ bits ^ (bits >> np.uint64(32))) * _HASH_MULTIPLIER
    return np.int64(code >> np.uint64(64 - slot_bits))


@inlined_kernel
def _are_equal(columns: tuple[Ints, Bools, Floats], i: int, j: int) -> bool:
    """Whether two outcomes differ at most in their probability."""
    successor, terminated, amounts = columns
    equal = successor[i] == successor[j] and terminated[i] == terminated[j]
    for kind in range(len(amounts)):
        equal = equal and amounts[kind, i] == amounts[kind, j]
    return equal
