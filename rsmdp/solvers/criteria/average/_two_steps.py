"""The long run of a table with shared lotteries, whose gains may differ by state.

The routes that take a model apart need a plain table. `SharedTable.in_two_steps` gives one of the
same size as the shared one, in which a decision and its lottery are a step each. With every reward
doubled and the aversion halved it has the same gains, and twice the bias. Two of its inequalities
in a row give one of the model's, so its proof carries over as well. But its chains are periodic
and lose their bands, so a model that shares little is spelled out instead.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rsmdp._core import Floats, Ints, SharedTable, Table
from rsmdp.measures import RiskMeasure
from rsmdp.solvers.algorithms import Enclosure, Equation, Monitor, stages, tuning
from rsmdp.solvers.criteria._convergence import MORE_SWEEPS, Tolerance, select
from rsmdp.solvers.criteria.average._accuracy import Accuracy, Bound, Gains
from rsmdp.solvers.criteria.average._gains import find_gains, has_had_time
from rsmdp.solvers.criteria.average._game import gains_of_game
from rsmdp.solvers.criteria.average._run import LongRun, one_gain
from rsmdp.solvers.criteria.games import Result
from rsmdp.solvers.operators import Blocks, EntropicOperator, SharedEntropicOperator


@dataclass(frozen=True)
class TwoSteps:
    """A shared table as a plain one, whose first states and rows are the lotteries."""

    shared: SharedTable
    shared_restart: int

    @property
    def shift(self) -> int:
        """What is added to the number of a state, or of a row."""
        return self.shared.lotteries.n_rows

    @property
    def restart(self) -> int:
        return self.shared_restart + self.shift if self.shared_restart >= 0 else -1

    @cached_property
    def table(self) -> Table:
        table = self.shared.in_two_steps()
        if self.restart >= 0:  # It takes no time, so its one row must be its lottery itself.
            rows = np.append(np.arange(table.n_rows - 1), self.shared.row_lottery[-1])
            table = table.with_rows(table.state_ptr, rows)
        return replace(
            table, row_reward=2 * table.row_reward, outcome_reward=2 * table.outcome_reward
        )

    def own_values(self, w: Floats) -> Floats:
        return w[self.shift :] / 2

    def own_rows(self, rows: Ints) -> Ints:
        return rows[self.shift :] - self.shift

    def own_run(self, run: LongRun) -> LongRun:
        """Return what a solve of `table` says of the shared table."""
        rows, lower, upper, finished = run.gains
        gains = Gains(self.own_rows(rows), self._own_bound(lower), self._own_bound(upper), finished)
        return run._replace(
            gains=gains,
            bias=lambda: self.own_values(run.bias()),
            shaping=None if run.shaping is None else self.own_values(run.shaping),
        )

    def _own_bound(self, bound: Bound) -> Bound:
        correction = np.broadcast_to(bound.correction, len(bound.level))
        own = slice(self.shift, None)
        return Bound(bound.level[own], self.own_values(bound.potential), correction[own])


def _is_better_in_two_steps(table: SharedTable) -> bool:
    size = table.n_rows + table.lotteries.n_outcomes
    return table.n_outcomes > min(tuning.TWO_STEP_SAVING * size, tuning.MOST_SPELLED_OUT)


def gains_of_any_game(
    table: Table,
    restart: int,
    measure: RiskMeasure,
    tolerance: Tolerance,
    tol: float,
    monitor: Monitor,
    guess: Floats | None = None,
) -> Result:
    """Call `gains_of_game`, in two steps if the table is shared."""
    if not (isinstance(table, SharedTable) and _is_better_in_two_steps(table)):
        plain = table.spelled_out()
        return gains_of_game(plain, restart, measure, tolerance, tol, monitor, guess)
    steps = TwoSteps(table, restart)
    found, rows, w = gains_of_game(steps.table, steps.restart, measure, tolerance, tol, monitor)
    own = select(found, slice(steps.shift, None))
    return Result(own, steps.own_rows(rows), steps.own_values(w))


def find_shared_gains(
    operator: SharedEntropicOperator,
    restart: int,
    origin: int,
    accuracy: Accuracy,
    monitor: Monitor,
    method: str,
    w: Floats,
    has_episodes: bool,
) -> LongRun:
    """Like `find_gains`: look for one gain, and if its bounds stall, take the model apart."""
    in_two_steps = _is_better_in_two_steps(operator.table)
    blocks = Blocks.whole(operator.table, restart)
    equation = Equation(operator, blocks, 0.0, accuracy.target, monitor)
    if has_episodes and not in_two_steps:  # Unless sweeps are quick, a plain table has a short cut.
        whole = next(stages(equation, w, method))
    else:
        whole = _until_stalled(equation, w, method)
    run = one_gain(equation, whole, MORE_SWEEPS)
    is_solved = whole.done[0] and accuracy.accepts(run.gains)
    if is_solved or monitor.left < 1:
        return run

    if in_two_steps:
        steps = TwoSteps(operator.table, restart)
        plain = EntropicOperator(steps.table, operator.aversion / 2)
        (base, value, _), _ = operator.measure(whole.w)
        gain = (whole.low[0] + whole.high[0]) / 2
        start = np.append(2 * (base + value) - gain, 2 * whole.w)
        origin += steps.shift
        parts = steps.own_run(
            find_gains(plain, steps.restart, origin, accuracy, monitor, method, start)
        )
    else:
        plain = EntropicOperator(operator.table.spelled_out(), operator.aversion)
        parts = find_gains(plain, restart, origin, accuracy, monitor, method, whole.w)

    if accuracy.excess(parts.gains) > accuracy.excess(run.gains):
        return run._replace(advice=parts.advice)
    return parts._replace(records=run.records)


def _until_stalled(equation: Equation, w: Floats, method: str) -> Enclosure:
    """Return the last of the `stages`, or the first that suggests gains that differ."""
    last_width = np.inf
    stalls = 0
    for whole in stages(equation, w, method):
        has_stalled = whole.width[0] >= tuning.NARROWED * last_width
        last_width = whole.width[0]
        stalls = stalls + 1 if has_stalled and has_had_time(equation.operator, whole) else 0
        if stalls >= (tuning.SHARED_STALLS if whole.method == "policy_iteration" else 1):
            break
    return whole
