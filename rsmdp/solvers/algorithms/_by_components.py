"""Solve a problem that ends, or is discounted, one strongly connected component at a time.

Real models are mostly acyclic, or chains of small components. Taken in reverse topological order,
each is solved once, against successors whose bounds are final (Dai et al., *Topological value
iteration algorithms*, 2011). The whole loop is compiled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rsmdp._core import Arrays, Bounded, Floats, Ints, Table, frozen, lean_kernel
from rsmdp.solvers.algorithms import _tuning as tuning
from rsmdp.solvers.algorithms._decomposition import Components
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


#: Given a component's states and the bounds so far, writes better ones and a policy, or says no.
Rescue = Callable[[Ints, Floats, Floats, Ints], bool]


def by_components(
    parts: Components,
    step: RowStep,
    monitor: Monitor,
    rescue_for: Callable[[Arrays], Rescue] | None = None,
    tol: float = np.inf,
    unit: float = 0.0,
) -> tuple[Bounded, Ints]:
    """Return the bounds and the policy. A state that could not be solved has NaN.

    A component goes to a rescue if it is unproven, or if a radius exceeds ``tol`` times the larger
    of the value and ``unit``.
    """
    options = _Options(_gloom_of(parts.table, step), tol if rescue_for else -1.0, unit, True, False)
    found, rows = _solve(parts, step, monitor, options, None, rescue_for)
    return Bounded(*found), rows


def guess_by_components(
    parts: Components, step: RowStep, start: Ints | None = None
) -> tuple[Floats, Ints]:
    """Likewise, without bounds. ``start`` is a first policy, which should be one that ends."""
    options = _Options(_gloom_of(parts.table, step), -1.0, 0.0, False, start is not None)
    found, rows = _solve(parts, step, Monitor(), options, start, None)
    return found[VALUE], rows


class _Options(NamedTuple):
    """``tol`` is negative if there is no rescue."""

    gloom: float
    tol: float
    unit: float
    proves: bool
    has_policy: bool


def _solve(
    parts: Components,
    step: RowStep,
    monitor: Monitor,
    options: _Options,
    start: Ints | None,
    rescue_for: Callable[[Arrays], Rescue] | None,
) -> tuple[Floats, Ints]:
    """Return the values and both bounds as three rows, and the policy."""
    arrays, order, ptr, done = parts.arrays, parts.order, parts.ptr, 0
    if renumbered := parts.in_order():
        arrays, order = renumbered[0], np.arange(len(order), dtype=np.int32)
    work, rescue = _work_for(parts.table, arrays, monitor), rescue_for and rescue_for(arrays)
    (value, lower, upper, radius), rows = work.vectors[:4], work.rows[0]
    if start is not None:
        rows[:-1] += (start - parts.table.state_ptr[:-1])[parts.order if renumbered else ...]
    while done < len(ptr) - 1:
        done, stopped = _solve_from(arrays, step, order, ptr, done, work, options)
        states = order[ptr[done - 1] : ptr[done]]
        if stopped and rescue and rescue(states, lower, upper, rows):
            value[states] = middle = (lower[states] + upper[states]) / 2
            radius[states] = np.maximum(upper[states] - middle, middle - lower[states])
    monitor.add(int(work.rounds[1]), 0.0)
    if renumbered:
        _, place, origin = renumbered
        return work.vectors[:3].take(place, axis=1), origin[rows[place]]
    return work.vectors[:3, :-1].copy(), rows[:-1]


def _work_for(table: Table, arrays: Arrays, monitor: Monitor) -> Work:
    state_ptr, row_ptr, successor = arrays[:3]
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
            wide |= radius[state] > tol * max(abs(v[state]), options.unit) + _NEGLIGIBLE
            if status != PROVEN:
                v[state] = vectors[LOWER, state] = vectors[UPPER, state] = np.nan
        if tol >= 0 and (status == UNPROVEN or (status == PROVEN and wide)):
            return done, True
    return done, False
