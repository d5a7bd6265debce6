"""Solve a problem that ends, or is discounted, one strongly connected component at a time.

Real models are mostly acyclic, or chains of small components. Taken in reverse topological order,
each is solved once, against successors whose bounds are final (Dai et al., *Topological value
iteration algorithms*, 2011). The whole loop is compiled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rsmdp._core import (
    Arrays,
    Bools,
    Floats,
    Ints,
    Table,
    frozen,
    lean_kernel,
    ordered_components,
    owners,
    scattered,
)
from rsmdp.solutions import Bounded
from rsmdp.solvers.algorithms import _tuning as tuning
from rsmdp.solvers.algorithms._monitor import Monitor
from rsmdp.solvers.algorithms._one_component import (
    LOWER,
    PROVEN,
    RADIUS,
    UNPROVEN,
    UNSOLVED,
    UPPER,
    VALUE,
    Work,
    back_up_alone,
    check_bounds,
    common_radius,
    first_policy,
    policy_iteration_in_component,
    write_slack,
)
from rsmdp.solvers.linalg import Workspace
from rsmdp.solvers.operators import NO_FLOATS, RowStep

# A call returns after about this many outcomes, so that Ctrl-C is noticed.
_BETWEEN_CHECKS = 2_000_000
# A radius this small is only the allowance for underflow.
_NEGLIGIBLE = 1e-290


class Components(NamedTuple):
    """A table's components, each of which leads only to earlier ones.

    Attributes:
        arrays: The table, with one more state for the end. It may have no rows.
        order: Component ``i`` holds the states ``order[ptr[i]:ptr[i + 1]]``.
        free: The rows that pay nothing.
    """

    table: Table
    arrays: Arrays
    order: Ints
    ptr: Ints
    free: Bools

    def labels(self) -> Ints:
        return scattered(len(self.order) + 1, self.order, owners(self.ptr), -1)


def decompose(table: Table, by_mean: bool, may_rest: bool = True) -> Components:
    """Find the components. ``by_mean`` counts a row as free if its mean reward is 0.

    If the process ``may_rest``, staying put for free is the same as ending.
    """
    successor, free = np.empty(table.n_outcomes, np.int32), np.empty(table.n_rows, bool)
    _redirect(table.arrays, table.terminated, by_mean, may_rest, successor, free)
    arrays = (*table.arrays[:2], frozen(successor, np.int32), *table.arrays[3:])
    return Components(table, arrays, *ordered_components(table.outcome_ptr, arrays[2]), free)


#: Given a component's states and the bounds so far, writes better ones and a policy, or says no.
Rescue = Callable[[Ints, Floats, Floats, Ints], bool]


def by_components(
    parts: Components,
    step: RowStep,
    monitor: Monitor,
    rescue: Rescue | None = None,
    tol: float = np.inf,
) -> tuple[Bounded, Ints]:
    """Return the bounds and the policy. A state that could not be solved has NaN.

    A component whose bounds are relatively wider than ``tol``, or unproven, goes to ``rescue``.
    """
    work, done = _work_for(parts, monitor), 0
    options = _Options(_gloom_of(parts.table, step), tol if rescue else -1.0, True, False)
    _, lower, upper, radius = work.vectors[:4]
    while done < len(parts.ptr) - 1:
        done, stopped = _solve_from(parts.arrays, step, parts.order, parts.ptr, done, work, options)
        states = parts.order[parts.ptr[done - 1] : parts.ptr[done]]
        if stopped and rescue and rescue(states, lower, upper, work.rows[0]):
            work.vectors[VALUE, states] = middle = (lower[states] + upper[states]) / 2
            radius[states] = np.maximum(upper[states] - middle, middle - lower[states])
    monitor.add(int(work.rounds[1]), 0.0)
    return Bounded(*work.vectors[:3, :-1].copy()), work.rows[0, :-1]


def guess_by_components(
    parts: Components, step: RowStep, start: Ints | None = None
) -> tuple[Floats, Ints]:
    """Likewise, without bounds. ``start`` is a first policy, which should be one that ends."""
    work, done = _work_for(parts, Monitor()), 0
    options = _Options(_gloom_of(parts.table, step), -1.0, False, start is not None)
    if start is not None:
        work.rows[0, :-1] = start
    while done < len(parts.ptr) - 1:
        done, _ = _solve_from(parts.arrays, step, parts.order, parts.ptr, done, work, options)
    return work.vectors[VALUE, :-1], work.rows[0, :-1]


class _Options(NamedTuple):
    """``tol`` is negative if there is no rescue."""

    gloom: float
    tol: float
    proves: bool
    has_policy: bool


def _work_for(parts: Components, monitor: Monitor) -> Work:
    table, (state_ptr, row_ptr, successor, *_) = parts.table, parts.arrays
    size, weights, slack = table.n_states + 1, np.empty(table.n_outcomes), np.empty(table.n_rows)
    views = (frozen(each, float) for each in (weights, slack, NO_FLOATS))
    slack_table: Any = (state_ptr, row_ptr, successor, *views)
    rows, rounds = (
        np.zeros((2, size), np.int32),
        np.array([int(min(tuning.MOST_ROUNDS, monitor.left)), 1]),
    )
    rows[0] = state_ptr
    return Work(
        np.zeros((6, size)),
        rows,
        weights,
        slack,
        slack_table,
        rounds,
        Workspace.of(size, table.n_outcomes),
    )


def _gloom_of(table: Table, step: RowStep) -> float:
    """Return a value below that of any sensible policy, or 0 if never leaving costs nothing."""
    return tuning.GLOOM * min(0.0, table.reward_range[0] - step[3]) if step[2] == 1 else 0.0


@lean_kernel
def _redirect(
    table: Arrays, terminated: Bools, by_mean: bool, may_rest: bool, out: Ints, free: Bools
) -> None:
    state_ptr, row_ptr, successor, probability, row_reward, outcome_reward = table
    end = len(state_ptr) - 1
    for state in range(end):
        for row in range(np.uint32(state_ptr[state]), np.uint32(state_ptr[state + 1])):
            outcomes = range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1]))
            paid, stays = 0.0, may_rest
            for k in outcomes:
                out[k] = end if terminated.size and terminated[k] else successor[k]
                reward = row_reward[row] + (outcome_reward[k] if outcome_reward.size else 0.0)
                paid, stays = (
                    paid + (probability[k] * reward if by_mean else abs(reward)),
                    stays & (out[k] == state),
                )
            free[row] = paid == 0
            if stays and paid == 0:
                for k in outcomes:
                    out[k] = end


@lean_kernel
def _solve_from(
    table: Arrays,
    step: RowStep,
    order: Ints,
    ptr: Ints,
    done: int,
    work: Work,
    options: _Options,
) -> tuple[int, bool]:
    """Solve components from number ``done`` on. Return how far it got, and if one needs help."""
    (state_ptr, row_ptr, successor), vectors, tol = table[:3], work.vectors, options.tol
    v, radius, budget = vectors[VALUE], vectors[RADIUS], _BETWEEN_CHECKS
    while done < len(ptr) - 1 and budget > 0:
        states, done = order[ptr[done] : ptr[done + 1]], done + 1
        cyclic, size = False, 0.0
        for state in states:
            first, last = row_ptr[state_ptr[state]], row_ptr[state_ptr[state + 1]]
            budget -= last - first
            for k in range(np.uint32(first), np.uint32(last)):
                after = np.uint32(successor[k])
                cyclic, size = cyclic | (after == state), size + v[after]
        status = PROVEN if size == size else UNSOLVED
        if status == PROVEN and len(states) == 1 and not cyclic:
            back_up_alone(table, step, states[0], work)
            continue
        if status == PROVEN:
            if not options.has_policy:
                first_policy(table, step, states, work, options.gloom)
            status = policy_iteration_in_component(table, step, states, v, work.rows[0], work)
        if not options.proves and status != UNSOLVED:
            for state in states:
                vectors[LOWER, state] = vectors[UPPER, state] = v[state]
            continue
        if status == PROVEN:
            write_slack(table, step, states, work)
            if step[2] < 1:
                common_radius(table, step[2], states, work)
            else:  # Whether or not this settles, the check decides.
                slack = work.slack_table, (0.0, 1.0, 1.0, 0.0)
                policy_iteration_in_component(*slack, states, radius, work.rows[1], work)
            status = check_bounds(table, step, states, work)
        wide = False
        for state in states:
            wide |= radius[state] > tol * abs(v[state]) + _NEGLIGIBLE
            if status != PROVEN:
                v[state] = vectors[LOWER, state] = vectors[UPPER, state] = np.nan
        if tol >= 0 and (status == UNPROVEN or (status == PROVEN and wide)):
            return done, True
    return done, False
