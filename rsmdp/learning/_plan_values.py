"""What a policy that changes with time is worth: ``v_t = T_{π_t}(discount · v_{t+1})``."""

from functools import lru_cache

import numpy as np

from rsmdp._types import Floats, Ints
from rsmdp.measures import RiskMeasure
from rsmdp.model import MDP
from rsmdp.model._closing import with_sink
from rsmdp.solvers._bellman import Bellman
from rsmdp.solvers._horizon import backward
from rsmdp.solvers._problem import operator, solvable_measure


def nested_values(
    mdp: MDP, actions: Ints, measure: RiskMeasure, horizon: int, discount: float, last: Floats
) -> tuple[Floats, float]:
    """Return the values of taking ``actions[time]``, the last row from then on, and their error."""
    table, size = with_sink(mdp._table), mdp.n_states
    states, measure = np.arange(table.n_states), solvable_measure(measure)

    @lru_cache(maxsize=1)
    def following(choice: bytes) -> Bellman:
        chosen = np.pad(np.frombuffer(choice, actions.dtype), (0, table.n_states - size))
        return operator(table.follow(table.find_rows(states, chosen)), measure)

    def operator_at(time: int) -> Bellman:
        return following(actions[min(time, len(actions) - 1)].tobytes())

    values, error = np.pad(last, (0, table.n_states - size)), 0.0
    for stage in backward(operator_at, values, size, horizon, discount):
        values, error = stage.value, stage.error
    return values[:size], error
