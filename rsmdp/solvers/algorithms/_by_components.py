"""Solve a problem that ends, or is discounted, one strongly connected component at a time.

Real models are mostly acyclic, or chains of small components. Taken in reverse topological order,
each is solved once, against successors whose bounds are final (Dai et al., *Topological value
iteration algorithms*, 2011). The whole loop is compiled.
"""

from collections.abc import Callable
from dataclasses import dataclass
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
    RUNAWAY,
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

# How a component has left the compiled loop. It is settled; or it has a policy, with bounds that
# are too wide or with none; or it has no policy, after a full try, a brief one, or a brief one
# in which its values ran away.
_SETTLED, _WIDE, _NO_POLICY, _CUT_SHORT, _RAN_AWAY = range(5)


class _Options(NamedTuple):
    """How the compiled loop treats each component.

    Attributes:
        pessimistic_value: Where the search for a first policy starts.
        has_policy: Whether a first policy is given, so that there is no search.
        proves: Whether bounds are wanted.
        has_rescue: Whether to stop at a component that is unproven, or wider than ``tol``.
        unit: ``tol`` is relative to the larger of this and the value.
        is_brief: Whether a large component gets only a brief try, since sweeps can take over.
    """

    pessimistic_value: float
    has_policy: bool = False
    proves: bool = False
    has_rescue: bool = False
    tol: float = np.inf
    unit: float = 0.0
    is_brief: bool = False


@dataclass
class Component:
    """A component that the compiled loop has not settled, as other routes see it.

    Attributes:
        arrays: The whole table, whose last state is the end.
        states: The component's states. The bounds of all that they lead to are known.
    """

    arrays: Arrays
    states: Ints
    _step: RowStep
    _work: Work
    _options: _Options
    _status: int

    @property
    def lower(self) -> Floats:
        return self._work.vectors[LOWER]

    @property
    def upper(self) -> Floats:
        return self._work.vectors[UPPER]

    @property
    def rows(self) -> Ints:
        return self._work.rows[POLICY]

    @property
    def is_settled(self) -> bool:
        return self._status == _SETTLED

    @property
    def has_policy(self) -> bool:
        """Whether `rows` are a policy that leaves, and probably the best."""
        return self._status == _WIDE

    @property
    def was_cut_short(self) -> bool:
        return self._status in (_CUT_SHORT, _RAN_AWAY)

    @property
    def ran_away(self) -> bool:
        """Whether it has no bounds for another reason than the cost of elimination."""
        return self._status != _CUT_SHORT and bool(np.isnan(self.lower[self.states[0]]))

    def eliminate_at_length(self) -> None:
        """Give the compiled loop its full try."""
        ptr = np.array([0, len(self.states)], np.int32)
        options = self._options._replace(is_brief=False)
        arguments = self.arrays, self._step, self.states, ptr, 0, self._work, options
        _, self._status = _solve_from(*arguments)

    def adopt(self, states: Ints, lower: Floats, upper: Floats, rows: Ints) -> None:
        """Take proven bounds for all its ``states``, and centre the values between them."""
        middle = (lower + upper) / 2
        radius = np.maximum(upper - middle, middle - lower)
        self._work.vectors[VALUE : RADIUS + 1, states] = middle, lower, upper, radius
        self.rows[states] = rows
        self._status = _SETTLED

    def mark_lost(self, states: Ints) -> None:
        """Give these states an upper bound of −inf. The others stay unsolved."""
        self.upper[states] = -np.inf
        self._status = _SETTLED


#: Tries other routes on a component.
Rescue = Callable[[Component], None]


def by_components(
    parts: Components,
    step: tuple[float, float, float, float],
    monitor: Monitor,
    rescue: Rescue | None = None,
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
        has_rescue=rescue is not None,
        tol=float(tol),
        unit=float(unit),
        is_brief=True,
    )
    return _solve(parts, row_step, monitor, options, None, rescue)


def guess_by_components(
    parts: Components,
    step: tuple[float, float, float, float],
    start: Ints | None = None,
    *,
    briefly: bool = False,
) -> tuple[Floats, Ints]:
    """Likewise, without bounds. ``start`` is a first policy, which should be one that ends.

    If ``briefly``, a large component that is slow to eliminate is left unsolved.
    """
    row_step = RowStep(*map(float, step))
    options = _Options(
        _pessimistic_value(parts.table, row_step), has_policy=start is not None, is_brief=briefly
    )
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
    rescue: Rescue | None,
) -> tuple[Bounded[Floats], Ints]:
    """Run the compiled loop to the end, and rescue the components at which it stops."""
    is_swept = options.is_brief and parts.table.n_outcomes >= tuning.THICK * len(parts.order)
    renumbered = None if is_swept else parts.renumbered()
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

    ptr = parts.ptr
    done = 0
    while done < len(ptr) - 1:
        done, status = _solve_from(arrays, step, order, ptr, done, work, options)
        if status != _SETTLED and rescue is not None:
            states = order[ptr[done - 1] : ptr[done]]
            rescue(Component(arrays, states, step, work, options, status))
    monitor.add(int(min(work.rounds[MOST_NEEDED], monitor.left)), 0.0)

    found = work.vectors[VALUE : UPPER + 1]
    if renumbered is None:
        return Bounded(*found[:, :-1].copy()), rows[:-1]
    place = renumbered.new_state
    return Bounded(*found.take(place, axis=1)), renumbered.old_row[rows[place]]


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
        runaway=np.array([tuning.RUNAWAY * table.largest_reward]),
        space=Workspace.of(size, table.n_outcomes),
    )


@lean_kernel
def _solve_from(
    table: Arrays, step: RowStep, order: Ints, ptr: Ints, done: int, work: Work, options: _Options
) -> tuple[int, int]:
    """Solve components from number ``done`` on. Return how far it got, and how the last ended."""
    v = work.vectors[VALUE]
    budget = _BETWEEN_CHECKS
    while done < len(ptr) - 1 and budget > 0:
        states = order[ptr[done] : ptr[done + 1]]
        done += 1
        for state in states:
            v[state] = 0.0
        n_outcomes, has_self_loop, exits_are_solved = _inspect(table, states, v)
        budget -= n_outcomes

        if not exits_are_solved:
            _mark_unsolved(states, work)
        elif len(states) == 1 and not has_self_loop:
            back_up_alone(table, step, states[0], work)
        else:
            status = _solve_cyclic(table, step, states, n_outcomes, work, options)
            if options.has_rescue and status != _SETTLED:
                return done, status
    return done, _SETTLED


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
    table: Arrays, step: RowStep, states: Ints, n_outcomes: int, work: Work, options: _Options
) -> int:
    """Solve a component that has a cycle, and say how it ended."""
    vectors = work.vectors
    v = vectors[VALUE]
    is_brief = options.is_brief and len(states) >= tuning.LARGE_COMPONENT
    work.space.is_brief[0] = is_brief
    status = UNSOLVED
    if not (is_brief and n_outcomes >= tuning.THICK * len(states)):
        if not options.has_policy:
            first_policy(table, step, states, work, options.pessimistic_value)
        status = policy_iteration_in_component(table, step, states, v, work.rows[POLICY], work)

    if not options.proves and status in (PROVEN, UNPROVEN):
        for state in states:
            vectors[LOWER, state] = vectors[UPPER, state] = v[state]
        return _SETTLED

    if status == PROVEN:
        status = _prove(table, step, states, work)
    if status == PROVEN:
        return _SETTLED if _is_narrow(states, work, options) else _WIDE

    _mark_unsolved(states, work)
    if is_brief:
        return _RAN_AWAY if status == RUNAWAY else _CUT_SHORT
    return _WIDE if status == UNPROVEN else _NO_POLICY


@inlined_kernel
def _is_narrow(states: Ints, work: Work, options: _Options) -> bool:
    vectors = work.vectors
    for state in states:
        allowed = options.tol * max(abs(vectors[VALUE, state]), options.unit) + _NEGLIGIBLE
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
