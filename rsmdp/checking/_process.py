"""A model as the checker reads it: one table that never terminates, and the time that rows take."""

from dataclasses import dataclass, replace

import numpy as np

from rsmdp._core import Bools, Floats, Ints, SharedTable, Table, gather_ranges, internals, pointers
from rsmdp.measures import RiskMeasure, aversion_of
from rsmdp.model import (
    Model,
    TimedMDP,
    check_durations,
    check_time_passes,
    durations_of,
    following,
    rates_of,
    restarting,
    table_of,
    with_sink,
)
from rsmdp.policies import rows_under_rule


@dataclass(frozen=True, eq=False)
class Process:
    """The model's own states come first. A sink or a restart, if there is one, comes last.

    A row's probabilities count in proportion to their exact sum. With rates they are the rates.

    Attributes:
        initial: The start distribution.
        discount: For each step; in a timed model, for each unit of time.
        restart: In a model in steps, the state that takes no time, or −1.
        durations: The time that each outcome takes, in a model with durations.
        reward_rates: What each row pays per unit of time, in a model with rates.
        waits: Marks the rows that take time, in a model with rates.
    """

    table: Table
    measure: RiskMeasure
    initial: Floats
    discount: float = 1.0
    restart: int = -1
    durations: Floats | None = None
    reward_rates: Floats | None = None
    waits: Bools | None = None

    @property
    def aversion(self) -> float | None:
        return aversion_of(self.measure)

    @property
    def starts(self) -> Ints:
        return np.flatnonzero(self.initial > 0)

    @property
    def is_game(self) -> bool:
        """Whether the weight of an outcome can depend on the others so far as to vanish."""
        return self.aversion is None or self.table.ambiguity is not None

    @property
    def is_timed(self) -> bool:
        return self.durations is not None or self.waits is not None

    def unpaid(self) -> "Process":
        """Return the process that moves alike, pays nothing and is not discounted."""
        nothing = np.zeros(self.table.n_rows)
        table = self.table
        moves = replace(table.lotteries, outcome_reward=np.empty(0))
        if isinstance(table, SharedTable):
            table = SharedTable.of(
                table.state_ptr, table.row_action, nothing, table.row_lottery, moves
            )
        else:
            table = replace(moves, row_reward=nothing)
        return Process(table, self.measure, self.initial)

    def with_rows(self, rows: Ints) -> "Process":
        """Return the process of these rows, with their outcomes spelled out. It is not timed."""
        return replace(self, table=self.table.select_rows(rows).spelled_out())

    def draw_of_start(self) -> "Process":
        """Return the process of one row, which leads to the starts and pays nothing."""
        starts = self.starts
        one_row = np.array([0, 1])
        chances = self.initial[starts]
        table = Table(
            one_row, np.zeros(1, int), one_row * len(starts), starts, chances, np.zeros(1)
        )
        return Process(table, self.measure, self.initial)


def process_of(
    model: Model,
    measure: RiskMeasure,
    *,
    discount: float = 1.0,
    restarts: bool = False,
    rule: np.ndarray | None = None,
) -> Process:
    """Read a model, or the chain of following a ``rule`` in it.

    After termination it ``restarts``, or else rests in a sink.
    """
    if isinstance(model, TimedMDP) and model.has_rates:
        if restarts:
            check_time_passes(model, rates_of(model).instant, restarts=True)
        process = _with_rates(model, measure)
        if rule is not None:
            process = _drawing_actions(process, model, rule)
        return _closed(process, discount, restarts)

    if isinstance(model, TimedMDP) and restarts:
        check_durations(model, durations_of(model), restarts=True)
    chain = model if rule is None else following(model, rule)
    durations = durations_of(chain) if isinstance(chain, TimedMDP) else None
    process = Process(table_of(chain), measure, chain.initial, durations=durations)
    return _closed(process, discount, restarts)


def _closed(process: Process, discount: float, restarts: bool) -> Process:
    """Send the terminating outcomes on. A restart takes no time, and the sink takes some."""
    if restarts:  # The entropic measure of a mixture can be taken in two stages.
        is_shared = process.aversion is not None
        table, restart = restarting(process.table, process.initial, shared=is_shared)
    else:
        table, restart = with_sink(process.table), -1
    if not process.is_timed:
        return Process(table, process.measure, process.initial, discount, restart)

    def extended(array: np.ndarray | None, size: int, fill: float) -> np.ndarray | None:
        if array is None:
            return None
        return np.append(array, np.full(size - len(array), fill, array.dtype))

    return replace(
        process,
        table=table,
        discount=discount,
        durations=extended(process.durations, table.n_outcomes, not restarts),
        reward_rates=extended(process.reward_rates, table.n_rows, 0),
        waits=extended(process.waits, table.n_rows, not restarts),
    )


def _with_rates(model: TimedMDP, measure: RiskMeasure) -> Process:
    """A row that never jumps gets a jump to its own state, at rate 1, which changes nothing."""
    record = rates_of(model)
    table = record.table
    waits = ~record.instant
    waits[table.state_ptr[record.terminal]] = False  # A stand-in ends at once.
    rates = np.where(record.rates > 0, record.rates, 1.0)
    jumps = replace(table, probability=rates)
    return Process(jumps, measure, model.initial, reward_rates=record.reward_rates, waits=waits)


def _drawing_actions(process: Process, model: TimedMDP, rule: np.ndarray) -> Process:
    """With rates, an action holds until the next jump. So each that may be drawn gets a state.

    The model's own states draw among those, in no time. A sure rule needs no such states.
    """
    assert process.reward_rates is not None
    assert process.waits is not None
    size = model.n_states
    rows = rows_under_rule(process.table, internals(model).names, rule)
    taken = process.table.with_rows(np.arange(len(rows) + 1), rows)
    reward_rates = process.reward_rates[rows]
    waits = process.waits[rows]
    if len(rows) == size:
        return replace(process, table=taken, reward_rates=reward_rates, waits=waits)

    drawn = size + np.arange(len(rows))
    _, outcomes, _ = outcomes_of(process.table, rows)
    jumps = rates_of(model).rates[outcomes] > 0
    successor = np.where(jumps, taken.successor, drawn[taken.sources()])  # Only a jump draws anew.

    def after_draws(array: np.ndarray, count: int = len(rows)) -> np.ndarray:
        return np.append(np.zeros(count, array.dtype), array) if array.size else array

    draw_ptr = pointers(np.count_nonzero(rule, axis=1))
    table = Table(
        state_ptr=np.arange(size + len(rows) + 1),
        row_action=after_draws(taken.row_action, size),
        row_ptr=np.append(draw_ptr[:-1], len(rows) + taken.row_ptr),
        successor=np.append(drawn, successor),
        probability=np.append(rule[np.nonzero(rule)], taken.probability),
        row_reward=after_draws(taken.row_reward, size),
        outcome_reward=after_draws(taken.outcome_reward),
        terminated=after_draws(taken.terminated),
    )
    return replace(
        process,
        table=table,
        reward_rates=after_draws(reward_rates, size),
        waits=after_draws(waits, size),
    )


def outcomes_of(table: Table, rows: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the boundaries of these rows' outcomes, the outcomes, and the states they leave."""
    ptr, outcomes = gather_ranges(table.row_ptr, rows)
    return ptr, outcomes, np.repeat(table.row_state[rows], np.diff(ptr))
