"""The value of a state under a random policy, from the values of the actions drawn in it."""

from dataclasses import replace
from typing import Any

import numpy as np

from rsmdp._core import EPS, Floats, Table, pointers
from rsmdp._labels import Names
from rsmdp.measures import RiskMeasure
from rsmdp.model import TimedMDP, assemble_model
from rsmdp.solutions import AverageSolution, on_demand
from rsmdp.solvers.criteria._one_step import ranked_step, step_from_values
from rsmdp.solvers.criteria.average import gain_groups
from rsmdp.solvers.operators import aversion_of


def before_the_draw(solution: Any, model: TimedMDP, rule: np.ndarray, measure: RiskMeasure) -> Any:
    """Turn a solution over the pairs of `TimedMDP.with_policy` into one over the states."""
    if len(solution.lower) == (size := model.n_states):
        return solution
    states, actions = np.nonzero(rule)
    ptr, count, aversion = pointers(np.bincount(states)), len(states), aversion_of(measure) or 0.0
    # A state draws one of its pairs, which come after the states and stay put.
    table = Table(
        np.arange(size + count + 1),
        np.zeros(size + count, int),
        np.append(ptr, count + 1 + np.arange(count)),
        size + np.tile(np.arange(count), 2),
        np.append(rule[states, actions] / rule.sum(axis=1)[states], np.ones(count)),
        np.zeros(size + count),
    )
    draw = assemble_model(table, Names(range(size + count), range(1)), np.zeros(size + count))
    in_the_long_run = isinstance(solution, AverageSolution)

    def drawn(values: Floats, side: int = 0) -> Floats:
        if in_the_long_run and aversion:  # As in `start_gain`.
            return (np.minimum if aversion > 0 else np.maximum).reduceat(values, ptr[:-1])
        result = step_from_values(
            draw, measure, np.append(np.zeros(size), values), solution
        ).values[:size]
        sizes = np.maximum.reduceat(np.abs(np.where(np.isfinite(values), values, 0)), ptr[:-1])
        result += side * (4 * table.longest_row + 32) * EPS * sizes
        return np.where(np.isnan(result), side * np.inf if side else np.nan, result)

    def bias() -> Floats:
        rank = np.append(np.zeros(size), gain_groups(solution.lower, solution.upper))
        values = ranked_step(table, measure, np.append(np.zeros(size), solution.bias), rank)[0][
            :size
        ]
        return values - values[0]

    fields = {solution._noun: drawn(getattr(solution, solution._noun))}
    fields |= {"lower": drawn(solution.lower, -1), "upper": drawn(solution.upper, 1)}
    if in_the_long_run:
        fields |= {"bias": on_demand(bias), "history": np.empty((0, 2))} | dict.fromkeys(
            ("certificate", "uniform_rate")
        )  # type: ignore[arg-type]
    terminal = model.terminal_states if len(model.terminal_states) else None
    own = {"state_labels": model.state_labels, "state_variables": model.state_variables}
    return replace(solution, **fields, **own, terminal_states=terminal)
