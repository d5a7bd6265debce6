"""A discrete model whose steps all take the same mean time, for the totals of *gambles*.

A gamble may lead to an endless gain and to an endless loss. Under the mean the faster of the two
decides, and that is a matter of time, not of jumps. So every row is slowed down by unpaid stays.
"""

from dataclasses import replace

import numpy as np

from rsmdp._core import Floats, Graph, Table
from rsmdp.model import MDP, TimedMDP, durations_of, table_of, with_sink
from rsmdp.solvers.criteria.timed._model import discrete_model, is_automaton
from rsmdp.solvers.criteria.timed._uniformisation import power_of_two, slowest_clocks, uniformised

# A row that takes no time still takes a step. Other rows then take at least this many.
_STEPS_BESIDE_AN_INSTANT = 2.0**30


def may_gamble(model: TimedMDP, totals: Floats) -> bool:
    """Whether some state can reach both signs of an infinite total."""
    wins, loses = totals == np.inf, totals == -np.inf
    if not (wins.any() and loses.any()):
        return False
    table = with_sink(table_of(model))
    graph = Graph(table)
    return bool((graph.reaches(table.padded(wins)) & graph.reaches(table.padded(loses))).any())


def in_equal_steps(model: TimedMDP, side: int) -> MDP:
    """Return the discrete model. Its reward rates are rounded up if ``side`` is 1, else down."""
    if model.has_rates:
        clock = float(power_of_two(slowest_clocks(model, 0.0).max()))
        clock *= _STEPS_BESIDE_AN_INSTANT if is_automaton(model) else 1.0
        return uniformised(model, 0.0, clock, side)

    table = table_of(model)
    times = np.add.reduceat(table.probability * durations_of(model), table.row_ptr[:-1])
    step = times[times > 0].min() / (2.0 if times.all() else _STEPS_BESIDE_AN_INSTANT)
    return discrete_model(model, _with_stays(table, step / np.maximum(times, 2 * step)))


def _with_stays(table: Table, jumping: Floats) -> Table:
    """Let each row jump with this probability, and otherwise stay where it is, unpaid."""
    ends = table.row_ptr[1:]
    probability = table.probability * np.repeat(jumping, np.diff(table.row_ptr))
    return replace(
        table,
        row_ptr=table.row_ptr + np.arange(table.n_rows + 1),
        successor=np.insert(table.successor, ends, table.row_state),
        probability=np.insert(probability, ends, 1 - jumping),
        row_reward=np.zeros(table.n_rows),
        outcome_reward=np.insert(table.rewards(), ends, 0.0),
        terminated=np.insert(table.terminations(), ends, False),
    )
