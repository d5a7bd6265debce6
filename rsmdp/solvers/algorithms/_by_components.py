"""Solve a problem that ends, or is discounted, one strongly connected component at a time.

Real models are mostly acyclic, or chains of small components. Taken in reverse topological order,
each is solved once, against successors whose bounds are final (Dai et al., *Topological value
iteration algorithms*, 2011). The whole loop is compiled.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rsmdp._core import Arrays, Bounded, Floats, Ints, Table, frozen, inlined_kernel, lean_kernel
from rsmdp.solvers.algorithms import _tuning as tuning
from rsmdp.solvers.algorithms._decomposition import Components
from rsmdp.solvers.algorithms._monitor import Monitor
from rsmdp.solvers.algorithms._one_component import (
    LOWER,
    MOST_NEEDED,
    N_VECTORS,
    POLICY,
    PROVEN,
    RADIUS,
    SLACK_POLICY,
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


class _Options(NamedTuple):
    """How the compiled loop treats each component.

    Attributes:
        pessimistic_value: Where the search for a first policy starts.
        has_policy: Whether a first policy is given, so that there is no search.
        proves: Whether bounds are wanted.
        has_rescue: Whether to stop at a component that is unproven, or wider than ``tol``.
        unit: ``tol`` is relative to the larger of this and the value.
    """

    pessimistic_value: float
    has_policy: bool = False
    proves: bool = False
    has_rescue: bool = False
    tol: float = np.inf
    unit: float = 0.0


def by_components(
    parts: Components,
    step: tuple[float, float, float, float],
    monitor: Monitor,
    rescue_for: Callable[[Arrays], Rescue] | None = None,
    tol: float = np.inf,
    unit: float = 0.0,
) -> tuple[Bounded[Floats], Ints]:
    """Return the bounds and the policy. A state that could not be solved has NaN.

    ``step`` holds the fields of a `RowStep`. A component goes to a rescue if it is unproven, or if
    a radius exceeds ``tol`` times the larger of the value and ``unit``.
    """
    row_step = RowStep(*map(float, step))
    options = _Options(
        _pessimistic_value(parts.table, row_step),
        proves=True,
        has_rescue=rescue_for is not None,
        tol=float(tol),
        unit=float(unit),
    )
    return _solve(parts, row_step, monitor, options, None, rescue_for)


def guess_by_components(
    parts: Components, step: tuple[float, float, float, float], start: Ints | None = None
) -> tuple[Floats, Ints]:
    """Likewise, without bounds. ``start`` is a first policy, which should be one that ends."""
    row_step = RowStep(*map(float, step))
    options = _Options(_pessimistic_value(parts.table, row_step), has_policy=start is not None)
    found, rows = _solve(parts, row_step, Monitor(), options, start, None)
    return found.value, rows


def _pessimistic_value(table: Table, step: RowStep) -> float:
    """Return a value below that of any sensible policy, or 0 if never leaving costs nothing."""
    if step.discount != 1:
        return 0.0
    least_reward, _ = table.reward_range
    return tuning.PESSIMISTIC_START * min(0.0, least_reward - step.charge)


def _solve(
    parts: Components,
    step: RowStep,
    monitor: Monitor,
    options: _Options,
    start: Ints | None,
    rescue_for: Callable[[Arrays], Rescue] | None,
) -> tuple[Bounded[Floats], Ints]:
    """Run the compiled loop to the end, and rescue the components at which it stops."""
    renumbered = parts.renumbered()
    if renumbered is None:
        arrays = parts.arrays
        order = parts.order
    else:
        arrays = renumbered.arrays
        order = np.arange(len(parts.order), dtype=np.int32)

    work = _work_for(parts.table, arrays, monitor)
    rows = work.rows[POLICY]
    if start is not None:
        choice = start - parts.table.state_ptr[:-1]
        rows[:-1] += choice if renumbered is None else choice[parts.order]

    rescue = None if rescue_for is None else rescue_for(arrays)
    ptr = parts.ptr
    done = 0
    while done < len(ptr) - 1:
        done, needs_rescue = _solve_from(arrays, step, order, ptr, done, work, options)
        if needs_rescue and rescue is not None:
            _try_rescue(rescue, order[ptr[done - 1] : ptr[done]], work)
    monitor.add(int(work.rounds[MOST_NEEDED]), 0.0)

    found = work.vectors[VALUE : UPPER + 1]
    if renumbered is None:
        return Bounded(*found[:, :-1].copy()), rows[:-1]
    place = renumbered.new_state
    return Bounded(*found.take(place, axis=1)), renumbered.old_row[rows[place]]


def _try_rescue(rescue: Rescue, states: Ints, work: Work) -> None:
    """If the rescue finds bounds, centre the values between them."""
    lower, upper = work.vectors[LOWER], work.vectors[UPPER]
    if rescue(states, lower, upper, work.rows[POLICY]):
        middle = (lower[states] + upper[states]) / 2
        work.vectors[VALUE, states] = middle
        work.vectors[RADIUS, states] = np.maximum(upper[states] - middle, middle - lower[states])


def _work_for(table: Table, arrays: Arrays, monitor: Monitor) -> Work:
    state_ptr, row_ptr, successor, _, _, _ = arrays
    size = table.n_states + 1
    rows = np.zeros((2, size), np.int32)
    rows[POLICY] = state_ptr
    weights = np.empty(table.n_outcomes)
    slack = np.empty(table.n_rows)
    slack_table = (
        state_ptr,
        row_ptr,
        successor,
        frozen(weights, float),
        frozen(slack, float),
        frozen(NO_FLOATS, float),
    )
    rounds_allowed = int(min(tuning.MOST_ROUNDS, monitor.left))
    return Work(
        vectors=np.zeros((N_VECTORS, size)),
        rows=rows,
        weights=weights,
        slack=slack,
        slack_table=slack_table,
        rounds=np.array([rounds_allowed, 1]),
        space=Workspace.of(size, table.n_outcomes),
    )


@lean_kernel
def _solve_from(
    table: Arrays, step: RowStep, order: Ints, ptr: Ints, done: int, work: Work, options: _Options
) -> tuple[int, bool]:
    """Solve components from number ``done`` on. Return how far it got, and if one needs rescue."""
    v = work.vectors[VALUE]
    budget = _BETWEEN_CHECKS
    while done < len(ptr) - 1 and budget > 0:
        states = order[ptr[done] : ptr[done + 1]]
        done += 1
        n_outcomes, has_self_loop, exits_are_solved = _inspect(table, states, v)
        budget -= n_outcomes

        if not exits_are_solved:
            _mark_unsolved(states, work)
        elif len(states) == 1 and not has_self_loop:
            back_up_alone(table, step, states[0], work)
        else:
            is_good_enough = _solve_cyclic(table, step, states, work, options)
            if options.has_rescue and not is_good_enough:
                return done, True
    return done, False


@inlined_kernel
def _inspect(table: Arrays, states: Ints, v: Floats) -> tuple[int, bool, bool]:
    """Count the outcomes, and say if one is a self-loop and if all lead to states with values."""
    state_ptr, row_ptr, successor, _, _, _ = table
    n_outcomes = 0
    has_self_loop = False
    total = 0.0  # One NaN makes the sum NaN.
    for state in states:
        first, last = row_ptr[state_ptr[state]], row_ptr[state_ptr[state + 1]]
        n_outcomes += last - first
        for k in range(np.uint32(first), np.uint32(last)):
            after = np.uint32(successor[k])
            has_self_loop |= after == state
            total += v[after]
    return n_outcomes, has_self_loop, not np.isnan(total)


@inlined_kernel
def _solve_cyclic(
    table: Arrays, step: RowStep, states: Ints, work: Work, options: _Options
) -> bool:
    """Solve a component that has a cycle. False means that more digits might do better."""
    vectors = work.vectors
    v = vectors[VALUE]
    if not options.has_policy:
        first_policy(table, step, states, work, options.pessimistic_value)
    status = policy_iteration_in_component(table, step, states, v, work.rows[POLICY], work)

    if not options.proves and status != UNSOLVED:
        for state in states:
            vectors[LOWER, state] = vectors[UPPER, state] = v[state]
        return True

    if status == PROVEN:
        status = _prove(table, step, states, work)
    if status != PROVEN:
        _mark_unsolved(states, work)
        return status != UNPROVEN

    for state in states:
        allowed = options.tol * max(abs(v[state]), options.unit) + _NEGLIGIBLE
        if vectors[RADIUS, state] > allowed:
            return False
    return True


@inlined_kernel
def _prove(table: Arrays, step: RowStep, states: Ints, work: Work) -> int:
    """Find a radius for the values, and check the bounds that it gives."""
    write_slack(table, step, states, work)
    if step.discount < 1:
        common_radius(table, step.discount, states, work)
    else:
        # The most slack that any policy collects. Whether or not this settles, the check decides.
        expectation = RowStep(aversion=0.0, tail=1.0, discount=1.0, charge=0.0)
        radius = work.vectors[RADIUS]
        rows = work.rows[SLACK_POLICY]
        policy_iteration_in_component(work.slack_table, expectation, states, radius, rows, work)
    return check_bounds(table, step, states, work)


@inlined_kernel
def _mark_unsolved(states: Ints, work: Work) -> None:
    vectors = work.vectors
    for state in states:
        vectors[VALUE, state] = vectors[LOWER, state] = vectors[UPPER, state] = np.nan
