"""Lotteries that repeat a few patterns on separate groups of states, as one dense product.

When a decision fixes one variable and a Markov chain moves another, the lotteries of one decision
lead to one *group* of states, and every group has the same matrix of probabilities. All the means
are then the product of a (groups × members) matrix of values and a (members × patterns) matrix.
Both stay in the cache, so that is some ten times faster than reading each outcome.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from rsmdp._core import (
    Bits,
    Floats,
    Ints,
    Table,
    in_blocks,
    inlined_kernel,
    lean_kernel,
    mixed,
    pointers,
    summing_kernel,
)

# With fewer groups the matrix is hardly reused, and with fewer patterns vectors are too short.
_FEWEST_GROUPS = 4
_FEWEST_PATTERNS = 8
# The product may have this many times as many terms as there are outcomes. The rest are zeros.
_MOST_PADDING = 3
# The kernels take this many members at a time, so that a sum is stored once for all of them.
_AT_ONCE = 4
# A term of the product costs about this share of reading an outcome.
COST_OF_A_TERM = 1 / 8

_found: WeakKeyDictionary[Table, "DenseLotteries | None"] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class DenseLotteries:
    """Lottery ``i`` is entry ``cell[i]`` of a flattened (groups × patterns) matrix.

    Attributes:
        members: (groups, width). The states of each group, filled up with its first.
        patterns: (width, patterns). The probability of each member.
    """

    members: Ints
    patterns: Floats
    cell: Ints

    @property
    def n_terms(self) -> int:
        return len(self.members) * self.patterns.size

    def means(self, x: Floats) -> Floats:
        """Return the matrix of the means of ``x``, flattened."""
        values = x.take(self.members)
        out = np.zeros((len(values), self.patterns.shape[1]))
        work = int(self.n_terms * COST_OF_A_TERM)
        in_blocks(lambda *groups: _multiply(values, self.patterns, out, *groups), len(out), work)
        return out.ravel()

    def worst_first(self, w: Floats) -> Ints:
        """Return, for each group, the order of its members by rising ``w``."""
        return np.argsort(w.take(self.members), axis=1, kind="stable")

    def tail_means(self, x: Floats, order: Ints, tail: float) -> Floats:
        """Like `means`, over only the first ``tail`` of probability in the given ``order``."""
        values = x.take(self.members)
        out = np.zeros((len(values), self.patterns.shape[1]))
        given = (values, order, self.patterns, tail, out)
        work = int(self.n_terms * COST_OF_A_TERM)
        in_blocks(lambda *groups: _multiply_tails(*given, *groups), len(out), work)
        return out.ravel() / tail


def dense_lotteries(lotteries: Table) -> DenseLotteries | None:
    """Return the dense form if these lotteries have one. It is kept as long as they are."""
    if lotteries not in _found:
        _found[lotteries] = _find(lotteries)
    return _found[lotteries]


def _find(lotteries: Table) -> DenseLotteries | None:
    if lotteries.n_rows < _FEWEST_GROUPS * _FEWEST_PATTERNS:
        return None
    row_ptr, successor = lotteries.row_ptr, lotteries.successor
    group, rank = _groups(lotteries)
    n_groups = int(group.max()) + 1
    width = _AT_ONCE * (int(rank.max()) // _AT_ONCE + 1)
    most_patterns = _MOST_PADDING * lotteries.n_outcomes // (n_groups * width)
    if n_groups < _FEWEST_GROUPS or most_patterns * n_groups < lotteries.n_rows:
        return None

    code = np.empty(lotteries.n_rows, np.uint64)
    _hash_patterns(row_ptr, successor, lotteries.probability.view(np.uint64), rank, code)
    _, first, pattern = np.unique(code, return_index=True, return_inverse=True)
    if not _FEWEST_PATTERNS <= len(first) <= most_patterns:
        return None
    by_pattern = np.zeros((len(first), width))
    if not _fill(
        row_ptr, successor, lotteries.probability, rank, first[pattern], pattern, by_pattern
    ):
        return None

    reached = np.flatnonzero(group >= 0)
    members = np.repeat(reached[rank[reached] == 0], width).reshape(n_groups, width)
    members[group[reached], rank[reached]] = reached
    cell = group[successor[row_ptr[:-1]]] * len(first) + pattern
    return DenseLotteries(members, np.ascontiguousarray(by_pattern.T), cell)


def _groups(lotteries: Table) -> tuple[Ints, Ints]:
    """Join the states that share a lottery. Return each one's group, or −1, and its rank in it.

    The groups are in the order of their first states.
    """
    root = np.full(int(lotteries.successor.max()) + 1, -1, np.int64)
    _join(lotteries.row_ptr, lotteries.successor, root)
    reached = np.flatnonzero(root >= 0)
    _, label, sizes = np.unique(root[reached], return_inverse=True, return_counts=True)
    by_group = np.argsort(label, kind="stable")

    group = np.full(len(root), -1)
    group[reached] = label
    rank = np.zeros(len(root), np.int64)
    rank[reached[by_group]] = np.arange(len(reached)) - pointers(sizes)[label[by_group]]
    return group, rank


@lean_kernel
def _join(row_ptr: Ints, successor: Ints, root: Ints) -> None:
    """Give each successor the least state that lotteries link it to, by union–find."""
    for row in range(len(row_ptr) - 1):
        own = _root_of(root, successor[row_ptr[row]])
        for k in range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])):
            if root[np.uint32(successor[k])] != own:
                other = _root_of(root, successor[k])
                root[max(own, other)] = min(own, other)
                own = min(own, other)
    for state in range(len(root)):
        if root[state] >= 0:
            root[state] = root[root[state]]  # That is a lower state, so it is final already.


@inlined_kernel
def _root_of(root: Ints, start: int) -> int:
    state = int(start)
    if root[state] < 0:
        root[state] = state
    while root[state] != state:
        root[state] = root[root[state]]
        state = root[state]
    return state


@lean_kernel
def _hash_patterns(
    row_ptr: Ints, successor: Ints, probability_bits: Bits, rank: Ints, code: Bits
) -> None:
    for row in range(len(code)):
        total = np.uint64(0)
        for k in range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])):
            place = np.uint64(rank[np.uint32(successor[k])])
            hashed = mixed(place, probability_bits[k])
            total += mixed(hashed, place)
        code[row] = total


@lean_kernel
def _fill(
    row_ptr: Ints,
    successor: Ints,
    probability: Floats,
    rank: Ints,
    model: Ints,
    pattern: Ints,
    by_pattern: Floats,
) -> bool:
    """Copy each pattern from its first lottery, the ``model`` of the rest; tell if those agree."""
    for row in range(len(pattern)):
        agrees = row_ptr[row + 1] - row_ptr[row] == row_ptr[model[row] + 1] - row_ptr[model[row]]
        previous = -1
        for k in range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])):
            place = rank[np.uint32(successor[k])]
            if model[row] == row:
                by_pattern[pattern[row], place] = probability[k]
            agrees &= by_pattern[pattern[row], place] == probability[k]
            agrees &= place > previous  # No successor is listed twice.
            previous = place
        if not agrees:
            return False
    return True


@summing_kernel
def _multiply(values: Floats, patterns: Floats, out: Floats, start: int, stop: int) -> None:
    for k in range(0, len(patterns), _AT_ONCE):  # These few rows stay in the nearest cache.
        for group in range(start, stop):
            total = out[group]
            x0, x1, x2, x3 = values[group, k : k + _AT_ONCE]
            for j in range(len(total)):
                first = x0 * patterns[k, j] + x1 * patterns[k + 1, j]
                second = x2 * patterns[k + 2, j] + x3 * patterns[k + 3, j]
                total[j] += first + second


@summing_kernel
def _multiply_tails(
    values: Floats, order: Ints, patterns: Floats, tail: float, out: Floats, start: int, stop: int
) -> None:
    """Each member in turn gets as much of its probability as the tail has room for."""
    room = np.empty(patterns.shape[1])
    for group in range(start, stop):
        total = out[group]
        room[:] = tail
        for k in range(0, len(patterns), 2):
            one, other = order[group, k], order[group, k + 1]
            x, y = values[group, one], values[group, other]
            for j in range(len(total)):
                left = room[j]
                first = patterns[one, j] if patterns[one, j] < left else left
                left -= first
                second = patterns[other, j] if patterns[other, j] < left else left
                room[j] = left - second
                total[j] += first * x + second * y
