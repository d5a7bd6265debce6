"""The long run of a table with shared lotteries, whose gains may differ by state.

The routes that take a model apart need a plain table. `SharedTable.in_two_steps` gives one of the
same size as the shared one, in which a decision and its lottery are a step each. With every reward
doubled and the aversion halved it has the same gains, and twice the bias. Two of its inequalities
in a row give one of the model's, so its proof carries over as well.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rsmdp._core import Floats, Ints, SharedTable, Table
from rsmdp.measures import RiskMeasure
from rsmdp.solvers.algorithms import Equation, Monitor, stages, tuning
from rsmdp.solvers.criteria._convergence import MORE_SWEEPS, Tolerance, select
from rsmdp.solvers.criteria.average._accuracy import Accuracy, Bound, Gains
from rsmdp.solvers.criteria.average._gains import LongRun, find_gains, one_gain
from rsmdp.solvers.criteria.average._game import gains_of_game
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

    def own_gains(self, gains: Gains) -> Gains:
        """Return what the gains of `table` say of the shared table."""
        lower = self._own_bound(gains.lower)
        upper = self._own_bound(gains.upper)
        return Gains(self.own_rows(gains.rows), lower, upper, gains.finished)

    def _own_bound(self, bound: Bound) -> Bound:
        correction = np.broadcast_to(bound.correction, len(bound.level))
        own = slice(self.shift, None)
        return Bound(bound.level[own], self.own_values(bound.potential), correction[own])


def gains_of_any_game(
    table: Table,
    restart: int,
    measure: RiskMeasure,
    tolerance: Tolerance,
    tol: float,
    monitor: Monitor,
) -> Result:
    """Call `gains_of_game`, in two steps if the table is shared."""
    if not isinstance(table, SharedTable):
        return gains_of_game(table, restart, measure, tolerance, tol, monitor)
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
) -> LongRun:
    """Like `find_gains`: look for one gain, and if its bounds stall, solve in two steps."""
    blocks = Blocks.whole(operator.table, restart)
    equation = Equation(operator, blocks, 0.0, accuracy.target, monitor)
    last_width = np.inf
    for whole in stages(equation, w, method):
        has_stalled = whole.width[0] >= tuning.NARROWED * last_width
        last_width = whole.width[0]
        has_had_time = whole.work >= tuning.SHARED_PATIENCE or whole.method == "policy_iteration"
        if has_stalled and has_had_time:
            break
    run = one_gain(equation, whole, MORE_SWEEPS)
    is_solved = whole.done[0] and accuracy.accepts(run.gains)
    if is_solved or monitor.left < 1:
        return run

    steps = TwoSteps(operator.table, restart)
    (base, value, _), _ = operator.measure(whole.w)
    gain = (whole.low[0] + whole.high[0]) / 2
    start = np.append(2 * (base + value) - gain, 2 * whole.w)
    plain = EntropicOperator(steps.table, operator.aversion / 2)
    inner = find_gains(plain, steps.restart, origin + steps.shift, accuracy, monitor, method, start)
    gains = steps.own_gains(inner.gains)
    if accuracy.excess(gains) > accuracy.excess(run.gains):
        return run._replace(advice=inner.advice)
    return inner._replace(
        gains=gains,
        bias=lambda: steps.own_values(inner.bias()),
        records=run.records,
        shaping=None if inner.shaping is None else steps.own_values(inner.shaping),
    )
