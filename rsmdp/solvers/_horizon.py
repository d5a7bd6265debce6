"""Finite horizons: ``v_t = T(discount · v_{t+1})``, from the terminal rewards backwards.

The recursion is exact, so the bounds hold only its rounding errors.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._types import EPS, Floats, Ints
from rsmdp.measures import RiskMeasure
from rsmdp.model._closing import with_sink
from rsmdp.model._mdp import as_mdp
from rsmdp.model._solutions import HorizonSolution
from rsmdp.solvers._bellman import Bellman
from rsmdp.solvers._options import (
    Monitor,
    allowed_gap,
    check_count,
    check_discount,
    check_state_values,
    check_tol,
)
from rsmdp.solvers._problem import operator, solvable_measure

MAX_HORIZON = 10**7
# The values, both bounds and the policy take 32 bytes for each time and state.
MAX_ENTRIES = 2 * 10**8


class Stage(NamedTuple):
    """The values at one time, a bound on their error, and the greedy rows."""

    time: int
    value: Floats
    error: float
    rows: Ints


def solve_horizon(
    model: Any,
    measure: RiskMeasure | None = None,
    *,
    horizon: int,
    discount: float = 1.0,
    terminal_reward: ArrayLike | None = None,
    tol: float = 1e-8,
    strict: bool = True,
    progress: bool | None = None,
) -> HorizonSolution:
    """Maximise the reward of ``horizon`` steps, with the risk nested step by step.

    For the risk of the whole return, see `solve_static`.

    Args:
        model: An `MDP` or a Gymnasium environment. Nothing follows termination.
        measure: Any monotone, cash-additive measure. By default, the expectation.
        horizon: The number of steps.
        discount: From 0 to 1.
        terminal_reward: (S,) rewards for the state reached at the horizon. They are not paid
            after termination.
        tol: The relative gap between the bounds that faster arithmetic may use up.
        strict: Has no effect, since the recursion always finishes; as in `solve_average`.
        progress: Show progress; by default, only on a terminal and for long solves.
    """
    mdp, measure, tol = as_mdp(model), solvable_measure(measure), check_tol(tol)
    discount, size = check_discount(discount, allow_one=True), mdp.n_states
    horizon = check_count(horizon, "horizon", 0)
    if horizon > (longest := min(MAX_HORIZON, MAX_ENTRIES // size)):
        raise ValueError(
            f"horizon is {horizon:,}, but the limit for {size:,} states is {longest:,}. "
            "For long runs, use solve_discounted or solve_average"
        )
    table = with_sink(mdp._table)
    last = np.zeros(table.n_states)
    if terminal_reward is not None:
        last[:size] = check_state_values(terminal_reward, "terminal_reward", size)
    value, policy = np.empty((horizon + 1, size)), np.empty((horizon, size), np.int64)
    value[horizon], error = last[:size], np.zeros((horizon + 1, 1))
    bellman = operator(table, measure)
    allowance = allowed_gap(0.0, tol, table.largest_reward) / (8 * horizon + 8)
    with Monitor(progress=progress, total=horizon) as monitor:
        for stage in backward(lambda _: bellman, last, size, horizon, discount, allowance):
            value[stage.time], error[stage.time] = stage.value[:size], stage.error
            policy[stage.time] = table.row_action[stage.rows[:size]]
            monitor.record(-stage.error, stage.error)
    return HorizonSolution(
        value=value,
        policy=policy,
        lower=value - error,
        upper=value + error,
        converged=True,
        iterations=horizon,
        horizon=horizon,
        discount=discount,
        measure=repr(measure),
        state_labels=mdp.state_labels,
        action_labels=mdp.action_labels,
    )


def backward(
    operator_at: Callable[[int], Bellman],
    last: Floats,
    n_states: int,
    horizon: int,
    discount: float,
    allowance: float = 0.0,
) -> Iterator[Stage]:
    """Yield the stages from time ``horizon - 1`` down to 0, given the values ``last`` at the end.

    Entries beyond the model's ``n_states`` belong to the sink, which is worth nothing.
    """
    value, error = last, 0.0
    for time in reversed(range(horizon)):
        w = discount * value
        sweep = operator_at(time).sweep(w, allowance)
        value = w + sweep.residual
        value[n_states:] = 0
        rounding = sweep.error + 2 * EPS * (np.abs(w) + np.abs(value))
        error = (discount * error + float(rounding.max())) * (1 + 2 * EPS)
        yield Stage(time, value, error, sweep.rows)
