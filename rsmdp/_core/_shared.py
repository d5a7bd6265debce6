"""A table whose rows share their outcomes.

Often an action moves the state for sure, and chance then acts on where it has led. Many rows then
have the same distribution, a *lottery*, and differ only by a sure reward. A `SharedTable` stores
each lottery once: row ``i`` pays ``sure_reward[i]`` and then draws from lottery ``row_lottery[i]``.

It is a `Table` in every respect. Reading a column that has an entry for each outcome of each row,
such as ``successor``, *spells it out*, which takes the memory that sharing saved. Code that need
not do so reads `Table.lotteries`, `Table.by_row` and `Table.terminates`, which every table has.
"""

from collections.abc import Iterator
from dataclasses import fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from rsmdp._core._ambiguity import Ambiguity
from rsmdp._core._errors import ModelError
from rsmdp._core._jit import kernel
from rsmdp._core._last_digits import LastDigits
from rsmdp._core._limits import SURELY_FITS, local_memory
from rsmdp._core._segments import frozen, gather, pointers
from rsmdp._core._table import MAX_OUTCOMES, Table
from rsmdp._core._types import Bools, Floats, Ints

# A part of a table has about this many outcomes, which stay in the cache when they are spelled out.
_OUTCOMES_OF_A_PART = 1 << 16
# A checksum of more outcomes takes many seconds, so a model in stages sums them as it stores them.
_MOST_CHECKSUMMED = 2 * 10**8


class SharedTable(Table):
    """Make one with `SharedTable.of`.

    Attributes:
        sure_reward: What each row pays before its lottery.
        row_lottery: The lottery of each row.
        last_digits: If the model was given outcome by outcome, what sharing rounded off its
            rewards. Those that are spelled out get it back.
    """

    sure_reward: Floats
    row_lottery: Ints
    last_digits: LastDigits | None
    _lotteries: Table

    def __new__(cls, **columns: Any) -> Any:
        """`dataclasses.replace` calls this with every column spelled out: give a plain table."""
        return Table(**columns)

    @classmethod
    def of(
        cls,
        state_ptr: Ints,
        row_action: Ints,
        sure_reward: Floats,
        row_lottery: Ints,
        lotteries: Table,
        last_digits: LastDigits | None = None,
    ) -> Self:
        """Join rows to `lotteries`. Any ``row_reward`` of those moves into the sure rewards."""
        if lotteries.row_reward.any():
            sure_reward = sure_reward + lotteries.row_reward[row_lottery]
            lotteries = replace(lotteries, row_reward=np.zeros(lotteries.n_rows))
        table = object.__new__(cls)
        vars(table).update(
            state_ptr=frozen(state_ptr, np.int32),
            row_action=frozen(row_action, np.int32),
            sure_reward=frozen(sure_reward, float),
            row_lottery=frozen(row_lottery, np.int32),
            last_digits=last_digits,
            _lotteries=lotteries,
        )
        return table

    def __reduce__(self) -> tuple[Any, tuple[object, ...]]:
        rows = (self.state_ptr, self.row_action, self.sure_reward, self.row_lottery)
        return SharedTable.of, (*rows, self.lotteries, self.last_digits)

    def __repr__(self) -> str:
        return f"SharedTable({self.n_rows:,} rows, {self.lotteries.n_rows:,} lotteries)"

    # What needs no spelling out.

    @property
    def lotteries(self) -> Table:
        return self._lotteries

    def by_row(self, values: np.ndarray) -> np.ndarray:
        return values.take(self.row_lottery)

    @property
    def n_rows(self) -> int:
        return len(self.row_lottery)

    @property
    def n_outcomes(self) -> int:
        """The number of outcomes that it has when spelled out."""
        return self._n_outcomes

    @cached_property
    def _n_outcomes(self) -> int:
        return int(self.row_lengths().sum(dtype=np.int64))

    def row_lengths(self) -> Ints:
        """Return the number of outcomes of each row."""
        ptr = self.lotteries.row_ptr
        return self.by_row(ptr[1:]) - self.by_row(ptr[:-1])

    @cached_property
    def longest_row(self) -> int:
        return self.lotteries.longest_row

    @cached_property
    def is_dense(self) -> bool:
        return False

    @cached_property
    def reward_range(self) -> tuple[float, float]:
        least, greatest = self._reward_ranges(slice(None))
        return float(least.min()), float(greatest.max())

    def largest_in_rows(self, rows: Ints | slice = slice(None)) -> Floats:
        least, greatest = self._reward_ranges(rows)
        return np.maximum(np.abs(least), np.abs(greatest))

    def _reward_ranges(self, rows: Ints | slice) -> tuple[Floats, Floats]:
        """Return the least and the greatest reward of each of these rows."""
        sure = self.sure_reward[rows]
        reward = self.lotteries.outcome_reward
        if not reward.size:
            return sure, sure
        starts = self.lotteries.row_ptr[:-1]
        lottery = self.row_lottery[rows]
        return (
            sure + np.minimum.reduceat(reward, starts).take(lottery),
            sure + np.maximum.reduceat(reward, starts).take(lottery),
        )

    def mean_rewards(self) -> Floats:
        return self.sure_reward + self.by_row(self.lotteries.mean_rewards())

    def mean(self, values: Floats) -> Floats:
        return self.by_row(self.lotteries.mean(values))

    def n_terminating(self) -> int:
        if not self.terminates:
            return 0
        lotteries = self.lotteries
        counts = np.add.reduceat(lotteries.terminated, lotteries.row_ptr[:-1], dtype=np.int64)
        return int(self.by_row(counts).sum())

    def locate(self, outcomes: Ints) -> tuple[Ints, Ints]:
        row_ptr = pointers(self.row_lengths())
        rows = np.searchsorted(row_ptr, outcomes, "right") - 1
        return rows, self.lotteries.row_ptr[self.row_lottery[rows]] + (outcomes - row_ptr[rows])

    def rewards_at(self, rows: Ints, places: Ints) -> Floats:
        reward = self.lotteries.outcome_reward
        if not reward.size:
            return self.sure_reward[rows]
        sums = self.sure_reward[rows] + reward[places]
        digits = self.last_digits
        if digits is None or not digits.steps.size:
            return sums
        places_in_rows = places - self.lotteries.row_ptr[self.row_lottery[rows]]
        return digits.restored(sums, digits.row_start[rows] + places_in_rows)

    def checksum(self, first_state: int = 0) -> int:
        """Return that of the table spelled out, unless it is huge and was given in stages."""
        if self.n_outcomes > _MOST_CHECKSUMMED and self.last_digits is None:
            return self.in_two_steps().checksum(first_state)
        sums = (part.spelled_out().checksum(first_state + start) for start, part in self.parts())
        return sum(sums) % 2**64

    def parts(self) -> Iterator[tuple[int, "SharedTable"]]:
        """Yield the table of a few states at a time, each after the number of its first state."""
        states_at_once = max(1, _OUTCOMES_OF_A_PART * self.n_states // self.n_outcomes)
        for start in range(0, self.n_states, states_at_once):
            ptr = self.state_ptr[start : start + states_at_once + 1]
            yield start, self.with_rows(ptr - ptr[0], np.arange(ptr[0], ptr[-1]))

    def with_rows(self, state_ptr: Ints, rows: Ints) -> "SharedTable":
        """The result keeps all the lotteries, even those from which it no longer draws."""
        return SharedTable.of(
            state_ptr,
            self.row_action.take(rows),
            self.sure_reward.take(rows),
            self.row_lottery.take(rows),
            self.lotteries,
            None if self.last_digits is None else self.last_digits.of_rows(rows),
        )

    def with_actions(self, row_action: Ints) -> "SharedTable":
        rows = (self.state_ptr, row_action, self.sure_reward, self.row_lottery)
        return SharedTable.of(*rows, self.lotteries, self.last_digits)

    def with_last_digits(self, last_digits: LastDigits | None) -> "SharedTable":
        """Return the table with these, and with no column spelled out yet."""
        rows = (self.state_ptr, self.row_action, self.sure_reward, self.row_lottery)
        return SharedTable.of(*rows, self.lotteries, last_digits)

    def with_sets(self, sets: Ambiguity | None) -> "SharedTable":
        """Return the table whose lotteries have this ambiguity."""
        ambiguous = self.with_lotteries(replace(self.lotteries, ambiguity=sets))
        return ambiguous.with_last_digits(self.last_digits)

    def with_lotteries(self, lotteries: Table) -> "SharedTable":
        """Return the table whose rows draw from these lotteries, which are numbered alike."""
        return SharedTable.of(
            self.state_ptr, self.row_action, self.sure_reward, self.row_lottery, lotteries
        )

    def lotteries_of(self, rows: Ints | slice) -> tuple[Ints, Ints]:
        """Return the distinct lotteries of some rows, in order, and each row's place among them."""
        lottery = self.row_lottery[rows]
        is_drawn = np.zeros(self.lotteries.n_rows, bool)
        is_drawn[lottery] = True
        return np.flatnonzero(is_drawn), (np.cumsum(is_drawn) - 1).take(lottery)

    def pruned(self) -> tuple["SharedTable", Ints]:
        """Drop the lotteries from which no row draws. Also return those that are kept."""
        kept, row_lottery = self.lotteries_of(slice(None))
        if len(kept) == self.lotteries.n_rows:
            return self, kept
        lotteries = self.lotteries.with_rows(np.arange(len(kept) + 1), kept)
        rows = (self.state_ptr, self.row_action, self.sure_reward, row_lottery)
        return SharedTable.of(*rows, lotteries, self.last_digits), kept

    def in_two_steps(self) -> Table:
        """Return the plain table in which a decision is one step, and its lottery the next.

        Its first states, and its first rows, are the lotteries. Then come this table's own.
        """
        lotteries = self.lotteries
        n_lotteries = lotteries.n_rows
        decisions = np.arange(1, self.n_rows + 1)

        def extended(column: np.ndarray) -> np.ndarray:
            return np.pad(column, (0, self.n_rows)) if column.size else column

        sets = lotteries.ambiguity
        return Table(
            state_ptr=np.append(np.arange(n_lotteries), n_lotteries + self.state_ptr),
            row_action=np.pad(self.row_action, (n_lotteries, 0)),
            row_ptr=np.append(lotteries.row_ptr, lotteries.n_outcomes + decisions),
            successor=np.append(lotteries.successor + np.int32(n_lotteries), self.row_lottery),
            probability=np.pad(lotteries.probability, (0, self.n_rows), constant_values=1.0),
            row_reward=np.pad(self.sure_reward, (n_lotteries, 0)),
            outcome_reward=extended(lotteries.outcome_reward),
            terminated=extended(lotteries.terminated),
            ambiguity=None if sets is None else sets.with_sure_rows(self.n_rows),
        )

    # The columns of a plain table, each spelled out when it is first read.

    def spelled_out(self) -> Table:
        return self._plain

    @cached_property
    def _plain(self) -> Table:
        columns = {each.name: getattr(self, each.name) for each in fields(Table)}
        if self.ambiguity is not None:
            columns["ambiguity"] = replace(self.ambiguity)
        return Table(**columns)

    def spell_out(self, column: np.ndarray) -> np.ndarray:
        """Turn a column of the lotteries' outcomes into one of the rows'. Empty stays empty."""
        if not column.size:
            return column
        self._require_room()
        if column.dtype == np.float16:  # Kernels know no such type.
            return self.spell_out(column.view(np.uint16)).view(np.float16)
        _, (spelled,) = gather(self.lotteries.row_ptr, self.row_lottery, column)
        return frozen(spelled, column.dtype)

    def _require_room(self) -> None:
        lotteries = self.lotteries
        columns = [lotteries.successor, lotteries.probability, lotteries.outcome_reward]
        needed = self.n_outcomes * sum(each.itemsize for each in columns if each.size)
        if needed < SURELY_FITS:
            return
        memory = local_memory()
        if needed > memory:
            limit = f"this machine has {memory / 1e9:,.1f} GB"
        elif self.n_outcomes > MAX_OUTCOMES:
            limit = f"one process holds {MAX_OUTCOMES:,}"
        else:
            return
        raise ModelError(
            "this needs the outcomes of every state and action spelled out, which are "
            f"{self.n_outcomes:,} and take {needed / 1000000000.0:,.1f} GB, but {limit}. The model "
            f"stores only the {lotteries.n_rows:,} lotteries, or lists of outcomes, that they "
            "share, which is enough for solve_average, solve_discounted and solve_horizon. Use one "
            "of those, or a coarser grid"
        )

    @cached_property
    def row_ptr(self) -> Ints:
        self._require_room()
        return frozen(pointers(self.row_lengths()), np.int32)

    @cached_property
    def successor(self) -> Ints:
        return self.spell_out(self.lotteries.successor)

    @cached_property
    def probability(self) -> Floats:
        return self.spell_out(self.lotteries.probability)

    @cached_property
    def terminated(self) -> Bools:
        return self.spell_out(self.lotteries.terminated)

    @cached_property
    def row_reward(self) -> Floats:
        """As in any model's table, the rewards lie either all here or all in `outcome_reward`."""
        if self.lotteries.outcome_reward.size:
            return frozen(np.zeros(self.n_rows), float)
        return self.sure_reward

    @cached_property
    def outcome_reward(self) -> Floats:
        reward = self.lotteries.outcome_reward
        if not reward.size:
            return reward
        row_ptr = self.row_ptr
        total = np.empty(self.n_outcomes)
        add_rewards(
            self.sure_reward, self.row_lottery, self.lotteries.row_ptr, reward, row_ptr, total
        )
        digits = self.last_digits
        if digits is not None and digits.steps.size:
            for start, part in self.parts():
                assert part.last_digits is not None
                places = part.last_digits.places(part.row_lengths())
                sums = total[row_ptr[self.state_ptr[start]] :][: len(places)]
                sums[:] = digits.restored(sums, places)
        return frozen(total, float)

    @cached_property
    def ambiguity(self) -> Ambiguity | None:
        return None if self.lotteries.ambiguity is None else _SharedAmbiguity.of(self)


@kernel
def add_rewards(
    sure: Floats, row_lottery: Ints, lottery_ptr: Ints, reward: Floats, row_ptr: Ints, out: Floats
) -> None:
    """Write, for each outcome of each row, the sum of the sure reward and the lottery's."""
    for row in range(len(sure)):
        shift = lottery_ptr[row_lottery[row]] - row_ptr[row]
        for k in range(row_ptr[row], row_ptr[row + 1]):
            out[np.uint32(k)] = sure[row] + reward[np.uint32(k + shift)]


class _SharedAmbiguity(Ambiguity):
    """The sets of a `SharedTable`. Its kind is known at once, and its arrays when they are read."""

    _table: SharedTable
    _stored: Ambiguity

    def __new__(cls, **columns: Any) -> Any:
        """`dataclasses.replace` calls this with every array spelled out: give plain sets."""
        return Ambiguity(**columns)

    @classmethod
    def of(cls, table: SharedTable) -> Self:
        stored = table.lotteries.ambiguity
        assert stored is not None
        sets = object.__new__(cls)
        vars(sets).update(
            kind=stored.kind, optimistic=stored.optimistic, _table=table, _stored=stored
        )
        return sets

    @cached_property
    def reach(self) -> Floats:
        return self._table.spell_out(self._stored.reach)

    @cached_property
    def floor(self) -> Floats:
        return self._table.spell_out(self._stored.floor)

    @cached_property
    def opens(self) -> Bools:
        return self._table.spell_out(self._stored.opens)
