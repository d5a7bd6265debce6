"""The entropic measure of a discounted return: ``v_t = max Ent[r + discount · v_{t+1}]``, with
the aversion ``a · discount^t`` at time t.

Without a horizon the risk-neutral optimum takes over at some time T. By Hoeffding's lemma that
costs at most ``|a| · (discount^T · span)² / 8`` (Hau, Petrik and Ghavamzadeh, *Entropic risk
optimization in discounted MDPs*, 2023).

The same pass bounds the optimum for all ``z = 1/a`` in an interval, which EVaR needs. For any
probabilities q, ``Ent[X] ≤ E_q[X] + z · KL(q‖p)``, which is affine in z. Take q tilted at the
middle of the interval. A maximum of affine functions lies below its chord, so it is enough to
carry the bound at the two ends. Its excess shrinks with the square of the interval.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Arrays, Bounded, Floats, Ints, Table, in_balanced_blocks, kernel
from rsmdp.solvers.criteria._horizon import MAX_ENTRIES, MAX_HORIZON
from rsmdp.solvers.criteria.static._problem import StaticOptimum, StaticProblem
from rsmdp.solvers.operators import back_up, choose

# Outcomes to visit in one compiled call. A larger model is swept a step at a time, on threads.
_CHUNK = 400_000
# The rows of the array that describes one time: values, and the excess at each end.
_VALUE, _LEFT, _RIGHT = range(3)


class EntropicPlan(NamedTuple):
    """One backward pass. ``ends`` bound the optimum at the two ends of the interval."""

    value: float
    lower: float
    upper: float
    ends: tuple[float, float]
    rounding: float
    choices: Ints


def solve_entropic(problem: StaticProblem, aversion: float) -> StaticOptimum:
    """Maximise the entropic measure of the whole return."""
    found = entropic_pass(problem, aversion, planned_steps(problem, aversion))
    at_rounding = found.upper - found.lower <= 4 * found.rounding
    policy = problem.policy(problem.actions(found.choices))
    return StaticOptimum(Bounded(*found[:3]), policy, problem.tolerance, at_rounding)


def neutral_choices(problem: StaticProblem, steps: int) -> Ints:
    """Return the choices with the best mean, for so many steps."""
    last_rule = problem.continuation.actions
    if last_rule is None:
        return entropic_pass(problem, 0.0, steps).choices

    choices = problem.no_choices(steps)
    choices[:] = 0
    if problem.rules is None:  # With no horizon, one rule is best at all times.
        states = np.arange(len(last_rule))
        rows = problem.table.find_rows(states, last_rule)
        choices[:, : len(rows)] = rows - problem.table.state_ptr[states]
    return choices


def planned_steps(problem: StaticProblem, aversion: float, gap: float = 0.0) -> int:
    """Return the time from which ignoring the risk costs little of ``tol`` or ``gap``."""
    span = problem.span
    share = max(max(problem.allowed(0.0), gap) / 16 / span, EPS / 16)
    factor = max(share, math.sqrt(8 * share / max(abs(aversion) * span, 1e-300)))
    if problem.continuation.error:
        factor = min(factor, share * span / problem.continuation.error)
    steps = problem.steps_until(factor)
    size = problem.table.n_states
    longest = min(MAX_HORIZON, MAX_ENTRIES // size)
    if steps > longest:
        found = f"horizon is {steps:,}"
        if problem.horizon is None:
            found = f"discount {problem.discount} needs a plan of {steps:,} steps"
        raise ValueError(
            f"{found}, but the limit for {size:,} states is {longest:,}. horizon={longest} would "
            "fit; solve_discounted nests the risk instead and has no such limit"
        )
    return steps


def entropic_pass(
    problem: StaticProblem, aversion: float, steps: int, reach: float = 0.0
) -> EntropicPlan:
    """Plan ``steps`` steps. The interval of ``1/aversion`` extends by the fraction ``reach``."""
    rest, discount = problem.continuation, problem.discount
    size = problem.table.n_states
    now = np.zeros((3, size))
    now[_VALUE] = rest.value
    errors = np.zeros(size)
    choices = problem.no_choices(steps)
    work = _workspace(problem.table, reach)
    chunk = max(1, _CHUNK // problem.table.n_outcomes)
    rounding = 0.0
    stop = steps
    while stop:
        since = max(stop - chunk, problem.same_since(stop - 1))
        table = problem.table_at(since)
        aversions = aversion * discount ** np.arange(since, stop)
        rows = np.empty((stop - since, size), np.int32)
        if chunk > 1:
            rounding = _stages(table.arrays, work, aversions, discount, reach, now, rows, rounding)
        else:
            given = (table.arrays, work, aversions[0], reach, discount * now, now, rows[0], errors)
            in_balanced_blocks(partial(_stage, *given), table.outcome_ptr)
            rounding = (discount * rounding + float(errors.max())) * (1 + 2 * EPS)
        choices[since:stop] = rows - table.state_ptr[:-1]
        problem.monitor.add(stop - since, 2 * rounding)
        stop = since

    first, only = np.zeros((3, 1)), np.zeros(1, np.int32)
    start = (problem.start.arrays, _workspace(problem.start, reach))
    _stage(*start, aversion, reach, now, first, only, errors, 0, 1)
    value, left, right = first[:, 0].tolist()
    rounding += float(errors[0])
    weight = discount**steps
    ignored = rest.ignored_risk(aversion, weight)
    slack = weight * rest.error
    return EntropicPlan(
        value,
        value - rounding - slack - ignored * (aversion > 0),
        value + rounding + slack + ignored * (aversion < 0),
        (value + left + slack, value + right + slack),
        rounding,
        choices,
    )


def _workspace(table: Table, reach: float) -> tuple[Floats, Floats, Floats]:
    return np.empty(table.n_rows), np.empty(table.n_rows), np.empty(table.n_outcomes * (reach > 0))


@kernel
def _stages(
    table: Arrays,
    work: tuple[Floats, Floats, Floats],
    aversions: Floats,
    discount: float,
    reach: float,
    now: Floats,
    rows: Ints,
    rounding: float,
) -> float:
    """Step ``now`` back through all the times in ``aversions``; return its rounding error."""
    size = now.shape[1]
    first = size - size  # A literal 0 would be compiled as a type of its own.
    later, errors = np.empty((3, size)), np.empty(size)
    for time in range(len(aversions) - 1, -1, -1):
        for part in range(3):
            for state in range(size):
                later[part, state] = discount * now[part, state]
        _stage(table, work, aversions[time], reach, later, now, rows[time], errors, first, size)
        rounding = (discount * rounding + errors.max()) * (1 + 2 * EPS)
    return rounding


@kernel
def _stage(
    table: Arrays,
    work: tuple[Floats, Floats, Floats],
    aversion: float,
    reach: float,
    later: Floats,
    now: Floats,
    rows: Ints,
    error: Floats,
    start: int,
    stop: int,
) -> None:
    """Back up the discounted ``later`` into ``now``. The excesses include their own rounding."""
    state_ptr, row_ptr, successor, _, row_reward, outcome_reward = table
    (values, errors, tilted), w = work, later[_VALUE]
    back_up(table, aversion, w, work, np.inf, start, stop)
    choose(state_ptr, values, errors, now[_VALUE], rows, error, start, stop)
    for state in range(start, stop):
        own, best = w[state], now[_VALUE, state]
        now[_VALUE, state] = own + best
        level = 2 * EPS * (abs(own) + abs(own + best))
        error[state] = 2 * error[state] + level
        if reach == 0:
            continue
        now[_LEFT, state] = now[_RIGHT, state] = -np.inf
        for row in range(state_ptr[state], state_ptr[state + 1]):
            # The penalty is z·KL(q‖p), the distance from the tilted mean up to the value.
            left = right = penalty = varying = size = 0.0
            for k in range(row_ptr[row], row_ptr[row + 1]):
                q, to = tilted[k], successor[k]
                reward = outcome_reward[k] if outcome_reward.size else 0.0
                below = values[row] - row_reward[row] - (w[to] - own + reward)
                left, right = left + q * later[_LEFT, to], right + q * later[_RIGHT, to]
                penalty += q * below
                varying += q * (abs(later[_LEFT, to]) + abs(later[_RIGHT, to]) + reach * abs(below))
                size += q * (abs(w[to] - own) + abs(reward))
            # An exponent is at most 750, and a tilted probability is off by that many roundings.
            count = row_ptr[row + 1] - row_ptr[row]
            slop = EPS * ((2000 + count) * varying + 8 * size + 2 * abs(row_reward[row]))
            base = values[row] - best + slop + 2 * errors[row] + level
            now[_LEFT, state] = max(now[_LEFT, state], base + left - reach * penalty)
            now[_RIGHT, state] = max(now[_RIGHT, state], base + right + reach * penalty)
            if row == rows[state]:
                error[state] += EPS * (8 * size + 2 * abs(row_reward[row]))
