"""Notice the rows of `MDP.from_dynamics` that differ only by a sure reward, and store them once.

A row's sure reward is that of its likeliest outcome, and its lottery pays the rest. Two rows that
are meant to share a lottery reach their rewards by different roundings, so those need only agree
within a few last places. Successors and probabilities must be identical. What is rounded off
is kept as the table's `LastDigits`.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from rsmdp._core import (
    EPS,
    FAR,
    Bits,
    Bools,
    DistinctKeys,
    Floats,
    Ints,
    LastDigits,
    ModelError,
    SharedTable,
    Table,
    add_rewards,
    inlined_kernel,
    lean_kernel,
    mixed,
    pointers,
    steps_between,
)
from rsmdp._labels import Names
from rsmdp.model._checks import finish
from rsmdp.model.build._dynamics import Dynamics, evaluated_in_a_state
from rsmdp.model.build._evaluation import Chunk, evaluate_states
from rsmdp.model.build._growing_table import GrowingColumn, GrowingRows

# A model with fewer outcomes is solved in milliseconds, and best by the routes of plain tables.
_FEWEST_OUTCOMES = 250_000
# Sharing must divide the number of entries, rows included, by at least this.
_LEAST_SAVING = 3
# The sample has from so few to so many states along each variable; at most this share of all.
_SHORTEST_SAMPLE = 4
_LONGEST_SAMPLE = 12
_SAMPLED_SHARE = 1 / 32
# With fewer states, even the shortest sample would be a noticeable part of the work.
_FEWEST_STATES = 32

# How far a stored reward may be from the given one: relative to its two parts, which the solvers'
# bounds allow for; and relative to itself, so that 0 stays 0 and a small reward keeps its digits.
_ROUNDING_OF_PARTS = 4 * EPS
_ROUNDING_OF_SUM = 1e-10
# The spread of a row's rewards enters its hash without this many last bits, of 52.
_UNHASHED_BITS = np.uint64(32)
_NONE = -1


def is_worth_sharing(table: SharedTable) -> bool:
    """Whether a finished table is better than the same one spelled out."""
    saves = _saves_enough(table.n_outcomes, table.n_rows, table.lotteries.n_outcomes)
    return saves and table.n_outcomes >= _FEWEST_OUTCOMES


def sums_are_near_rewards(table: SharedTable) -> bool:
    """Whether its `LastDigits` change no reward by more than sharing may have rounded off."""
    for _, part in table.parts():
        sums = part.with_last_digits(None).rewards()
        sure = np.repeat(part.sure_reward, part.row_lengths())
        parts = np.abs(sure) + np.abs(part.spell_out(part.lotteries.outcome_reward))
        if not (np.abs(part.rewards() - sums) <= _ROUNDING_OF_PARTS * parts).all():
            return False
    return True


def _saves_enough(n_outcomes: int, n_rows: int, n_stored: int) -> bool:
    return n_outcomes >= _LEAST_SAVING * (n_rows + n_stored)


def seems_to_share(dynamics: Dynamics) -> bool:
    """Whether a few neighbouring states, along some variable, share enough of their rows."""
    grid = dynamics.states
    is_large = grid.size * evaluated_in_a_state(dynamics) >= _FEWEST_OUTCOMES
    has_long_rows = dynamics.most_outcomes_of_a_row > _LEAST_SAVING
    if not (is_large and has_long_rows and grid.size >= _FEWEST_STATES):
        return False

    affordable = int(_SAMPLED_SHARE * grid.size / len(grid.shape))
    length = min(max(affordable, _SHORTEST_SAMPLE), _LONGEST_SAMPLE)
    with suppress(ModelError):  # The build itself will report the first fault.
        samples = (_line_of_states(grid.shape, axis, length) for axis in range(len(grid.shape)))
        return any(_sample_shares(dynamics, states) for states in samples)
    return False


def _line_of_states(shape: tuple[int, ...], axis: int, length: int) -> Ints:
    """Return states near the middle of the grid, which differ only in one variable."""
    length = min(length, shape[axis])
    indices = [np.array(size // 2) for size in shape]
    indices[axis] = (shape[axis] - length) // 2 + np.arange(length)
    return np.asarray(np.ravel_multi_index(indices, shape))


def _sample_shares(dynamics: Dynamics, states: Ints) -> bool:
    lotteries = _Lotteries()
    n_rows = n_outcomes = 0
    for chunk in evaluate_states(dynamics, states):
        if chunk.costs:  # Those are stored for each outcome of each row.
            return False
        lotteries.match(chunk)
        n_rows += len(chunk.counts)
        n_outcomes += len(chunk.successor)
    return _saves_enough(n_outcomes, n_rows, lotteries.n_outcomes)


class SharingTable:
    """A table of all the states, to which chunks are added in order."""

    def __init__(self, n_states: int) -> None:
        self._rows = GrowingRows(n_states)
        self._lotteries = _Lotteries()
        self._n_outcomes = 0
        self._steps = GrowingColumn(np.int8)
        self._far_rewards = GrowingColumn(float)

    def add(self, chunk: Chunk) -> None:
        """Append the rows of a chunk."""
        if chunk.costs:
            raise ModelError("dynamics must return the same further costs each time")
        sure, lottery = self._lotteries.match(chunk)
        self._rows.add(chunk.state, chunk.action, sure, lottery)
        self._add_last_digits(self._lotteries.sums(sure, lottery, chunk.counts), chunk.reward)

    def _add_last_digits(self, sums: Floats, given: Floats) -> None:
        """Keep no steps until some sum misses its given reward."""
        if self._steps.size or not np.array_equal(sums, given):
            steps = steps_between(sums, given)
            self._steps.extend(np.zeros(self._n_outcomes - self._steps.size, np.int8))
            self._steps.extend(steps)
            self._far_rewards.extend(given[steps == FAR])
        self._n_outcomes += len(given)

    def table(self, names: Names) -> SharedTable:
        """Return the finished table, whose lotteries sum to 1."""
        table = self._rows.table(self._lotteries.table(names))
        steps, far_rewards = self._steps.trimmed(), self._far_rewards.trimmed()
        return table.with_last_digits(LastDigits.of(table.row_lengths(), steps, far_rewards))

    def cut_shares(self) -> np.ndarray:
        """Return, for each outcome of the lotteries, the share of it that lies at a cut."""
        return self._lotteries.cut_shares()


class _Outcomes(NamedTuple):
    """Rows or lotteries: number ``i`` has the outcomes ``ptr[i]:ptr[i + 1]``."""

    ptr: Ints
    successor: Ints
    probability: Floats
    reward: Floats
    terminated: Bools
    cut_share: Floats


class _Lotteries:
    """The distinct lotteries so far. Rows with the same hash form a group, and one is its model."""

    def __init__(self) -> None:
        self._count = 0
        self._groups = DistinctKeys(1)
        self._model_of_group = GrowingColumn(np.int32)
        # The size of the sure reward of the row that gave that model. Less means less rounding.
        self._scale_of_group = GrowingColumn(float)
        self._ptr = GrowingColumn(np.int64)
        self._ptr.extend(np.zeros(1))
        self._columns = [GrowingColumn(dtype) for dtype in (np.int32, float, float, bool, float)]

    @property
    def n_outcomes(self) -> int:
        return self._columns[0].size

    def match(self, chunk: Chunk) -> tuple[Floats, Ints]:
        """Return the sure reward and the lottery of each row. New lotteries are stored."""
        n_rows = len(chunk.counts)
        rows = _Outcomes(
            pointers(chunk.counts),
            chunk.successor,
            chunk.probability,
            np.ascontiguousarray(chunk.reward),
            chunk.terminated,
            chunk.cut_share,
        )
        sure = np.empty(n_rows)
        spread = np.empty(n_rows)
        code = np.empty(n_rows, np.uint64)
        _summarise(rows, rows.probability.view(np.uint64), sure, spread, code)
        group = self._groups.number((code + (spread.view(np.uint64) >> _UNHASHED_BITS))[:, None])
        n_new = self._groups.count - self._model_of_group.size
        self._model_of_group.extend(np.full(n_new, _NONE))
        self._scale_of_group.extend(np.full(n_new, np.inf))

        room = (column.with_room(len(chunk.successor)) for column in self._columns)
        stored = _Outcomes(self._ptr.with_room(n_rows), *room)
        models = (self._model_of_group.with_room(0), self._scale_of_group.with_room(0))
        lottery = np.empty(n_rows, np.int32)
        self._count = _match(rows, group, models, stored, self._count, sure, lottery)
        self._ptr.size = self._count + 1
        for column in self._columns:
            column.size = int(stored.ptr[self._count])
        return sure, lottery

    def sums(self, sure: Floats, lottery: Ints, counts: Ints) -> Floats:
        """Return what each outcome of some matched rows pays as they are stored."""
        row_ptr = pointers(counts)
        sums = np.empty(row_ptr[-1])
        _, _, reward, _, _ = self._columns
        add_rewards(sure, lottery, self._ptr.with_room(0), reward.with_room(0), row_ptr, sums)
        return sums

    def table(self, names: Names) -> Table:
        successor, probability, reward, terminated, _ = (each.trimmed() for each in self._columns)
        table = Table(
            state_ptr=np.arange(self._count + 1),
            row_action=np.zeros(self._count, np.int32),
            row_ptr=self._ptr.trimmed(),
            successor=successor,
            probability=probability,
            row_reward=np.zeros(self._count),
            outcome_reward=reward,
            terminated=terminated,
        )
        return finish(table, probability, names, normalize=True)

    def cut_shares(self) -> np.ndarray:
        return self._columns[-1].trimmed().astype(np.float16)


@lean_kernel
def _summarise(
    rows: _Outcomes, probability_bits: Bits, sure: Floats, spread: Floats, code: Bits
) -> None:
    """Write each row's sure reward, the mean distance from it, and a hash of where it leads."""
    ptr, successor, probability, reward, _, _ = rows
    for row in range(len(sure)):
        first, last = np.uint32(ptr[row]), np.uint32(ptr[row + 1])
        likeliest = np.int64(first)
        hashed = np.uint64(0)
        for k in range(first, last):
            after = np.uint64(successor[k])
            hashed += mixed(mixed(after, probability_bits[k]), after)
            if probability[k] > probability[likeliest]:
                likeliest = np.int64(k)

        distance = 0.0
        for k in range(first, last):
            distance += probability[k] * abs(reward[k] - reward[likeliest])
        sure[row] = reward[likeliest]
        spread[row] = distance
        code[row] = hashed


@lean_kernel
def _match(
    rows: _Outcomes,
    group: Ints,
    models: tuple[Ints, Floats],
    stored: _Outcomes,
    count: int,
    sure: Floats,
    lottery: Ints,
) -> int:
    """Give each row its group's lottery if that fits, and else a new one. Return their number."""
    model_of_group, scale_of_group = models
    for row in range(len(group)):
        model = model_of_group[group[row]]
        if model != _NONE and _fits(rows, row, sure[row], stored, model):
            lottery[row] = model
            continue

        _store(rows, row, sure[row], stored, count)
        if not _fits(rows, row, sure[row], stored, count):  # The subtraction has lost digits.
            sure[row] = 0.0
            _store(rows, row, 0.0, stored, count)
        elif abs(sure[row]) < scale_of_group[group[row]]:
            model_of_group[group[row]] = count
            scale_of_group[group[row]] = abs(sure[row])
        lottery[row] = count
        count += 1
    return count


@inlined_kernel
def _fits(rows: _Outcomes, row: int, sure: float, stored: _Outcomes, lottery: int) -> bool:
    """Whether a row is its ``sure`` reward followed by this lottery."""
    length = rows.ptr[row + 1] - rows.ptr[row]
    if length != stored.ptr[lottery + 1] - stored.ptr[lottery]:
        return False
    fits = True
    for j in range(length):
        k = np.uint32(rows.ptr[row] + j)
        own = np.uint32(stored.ptr[lottery] + j)
        miss = abs(sure + stored.reward[own] - rows.reward[k])
        fits &= miss <= _ROUNDING_OF_PARTS * (abs(sure) + abs(stored.reward[own]))
        fits &= miss <= _ROUNDING_OF_SUM * abs(rows.reward[k])
        fits &= rows.successor[k] == stored.successor[own]
        fits &= rows.probability[k] == stored.probability[own]
        fits &= rows.terminated[k] == stored.terminated[own]
        fits &= rows.cut_share[k] == stored.cut_share[own]
    return fits


@inlined_kernel
def _store(rows: _Outcomes, row: int, sure: float, stored: _Outcomes, lottery: int) -> None:
    """Copy a row, less its ``sure`` reward, to the end of the lotteries."""
    own = stored.ptr[lottery]
    for k in range(rows.ptr[row], rows.ptr[row + 1]):
        stored.successor[own] = rows.successor[k]
        stored.probability[own] = rows.probability[k]
        stored.reward[own] = rows.reward[k] - sure
        stored.terminated[own] = rows.terminated[k]
        stored.cut_share[own] = rows.cut_share[k]
        own += 1
    stored.ptr[lottery + 1] = own
