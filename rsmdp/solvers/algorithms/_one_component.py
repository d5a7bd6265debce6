"""Policy iteration on one strongly connected component, and the proof of its bounds, compiled.

The states that the component leads to are solved already. Each policy is evaluated by Newton's
method, on `solve_chain`. The bounds are the values less and plus a *radius*, and they are proven by
one pass which shows that no action raises the upper one and the policy does not lower the other.
"""

from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Arrays, Floats, Ints, inlined_kernel, inner_kernel
from rsmdp.solvers.algorithms import _tuning as tuning
from rsmdp.solvers.linalg import CLOSED, SOLVED, TOO_DENSE, Workspace, solve_chain
from rsmdp.solvers.operators import RowStep, row_residual

#: How a component ended: with bounds, with values that could not be proven, or with neither.
PROVEN, UNPROVEN, UNSOLVED = range(3)
#: The rows of `Work.vectors`.
VALUE, LOWER, UPPER, RADIUS, CORRECTION, LEEWAY = range(6)
# Values beyond this have diverged.
_LARGEST = 1e280
# A row this many errors behind the best needs no margin, and may have far larger errors than it.
_FAR_BEHIND = 1e6
# A lone state's error is charged this many times, so that `verify`'s own arithmetic passes.
_ROOM_TO_VERIFY = 3


class Work(NamedTuple):
    """What the kernels write.

    Attributes:
        vectors: For each state, and last the end, the rows named above.
        rows: The policy; and the one that collects the most slack.
        weights: The derivatives of each row's residual.
        slack: For each row, how much its radius must exceed its successors'.
        slack_table: The problem whose probabilities are ``weights`` and rewards ``slack``.
        rounds: Holds the most rounds of policy iteration allowed, and the most that were needed.
    """

    vectors: Floats
    rows: Ints
    weights: Floats
    slack: Floats
    slack_table: Arrays
    rounds: Ints
    space: Workspace


@inner_kernel
def first_policy(table: Arrays, step: RowStep, states: Ints, work: Work, gloom: float) -> None:
    """From ``gloom``, a value below any other, sweeps spread the ways out and so find one."""
    v, rows, leeway = work.vectors[VALUE], work.rows[0], work.vectors[LEEWAY]
    for state in states:
        v[state], rows[state], leeway[state] = gloom, table[0][state], 0.0
    for sweep in range(tuning.FIRST_GAUSS_SEIDEL):
        _improve(table, (0.0, step[1], step[2], step[3]), states, v, rows, work, sweep + 1)
    for state in states:
        v[state] = 0.0


@inner_kernel
def policy_iteration_in_component(
    table: Arrays, step: RowStep, states: Ints, v: Floats, rows: Ints, work: Work
) -> int:
    """Alternate Newton steps and improvements until neither changes anything."""
    (aversion, tail, discount, charge), x = step, work.vectors[CORRECTION]
    linear, closed = aversion == 0 and tail == 1, 0
    for turn in range(work.rounds[0]):
        work.rounds[1], status = max(work.rounds[1], turn + 1), SOLVED
        # Evaluate. The first step is risk-neutral, since a tilt at wrong values would mislead.
        now = (aversion * (turn > 0), tail, discount, charge)
        settled = _write_residuals(table, now, states, v, rows, work) and (turn > 0 or not aversion)
        if not settled:
            status = solve_chain(table, work.weights, discount, states, rows, x, work.space)
        exact, bounded = _add_correction(states, v, x, not settled)
        closed = closed + 1 if status == CLOSED else 0
        if status == TOO_DENSE or closed > tuning.MOST_CLOSED_POLICIES or not bounded:
            return UNSOLVED
        settled = status == SOLVED and (settled or (linear and exact))
        # Improve. Against a concave measure that may cycle if Newton's method has not settled.
        if not (settled or linear or aversion < 0 or turn < tuning.EAGER_ROUNDS or turn % 4 == 0):
            continue
        for sweep in range(1 + tuning.MORE_GAUSS_SEIDEL):
            if not _improve(table, now, states, v, rows, work, sweep) and sweep == 0:
                if settled:
                    return PROVEN
                break
    return UNPROVEN


@inner_kernel
def _write_residuals(
    table: Arrays, step: RowStep, states: Ints, v: Floats, rows: Ints, work: Work
) -> bool:
    """Write the policy's residuals and weights, and say if rounding explains the residuals."""
    x, settled = work.vectors[CORRECTION], True
    for state in states:
        x[state], error, noise = row_residual(table, step, rows[state], state, v, 0.0, work.weights)
        settled &= abs(x[state]) <= error + 2 * noise
    return settled


@inner_kernel
def _add_correction(states: Ints, v: Floats, x: Floats, wanted: bool) -> tuple[bool, bool]:
    """Add ``x`` if ``wanted``, and clear it. Say if no digits cancelled, and no value diverged."""
    exact = bounded = True
    for state in states:
        v[state] += x[state] if wanted else 0.0
        exact &= abs(x[state]) <= 2 * abs(v[state])
        bounded, x[state] = bounded & (abs(v[state]) < _LARGEST), 0.0
    return exact, bounded


@inner_kernel
def _improve(
    table: Arrays, step: RowStep, states: Ints, v: Floats, rows: Ints, work: Work, sweep: int
) -> bool:
    """Make a Gauss–Seidel sweep, and say if an action changed.

    In sweep 0 the values stay put until one has. Later sweeps go forwards and backwards in turn.
    """
    moving, backwards = sweep > 0, sweep > 0 and sweep % 2 == 0
    state_ptr, weights, leeway, changed = table[0], work.weights, work.vectors[LEEWAY], False
    for i in range(len(states)):
        state = states[len(states) - 1 - i if backwards else i]
        if state_ptr[state + 1] - state_ptr[state] == 1 and not (moving or changed):
            continue
        usual = rows[state]
        best, error, noise = row_residual(table, step, usual, state, v, 0.0, weights)
        doubt = error + 2 * noise
        for row in range(state_ptr[state], state_ptr[state + 1]):
            if row != usual:
                value, error, noise = row_residual(
                    table, step, np.int32(row), state, v, 0.0, weights
                )
                if value - error - 2 * noise > best + doubt + leeway[state]:
                    best, doubt, rows[state], changed = value, error + 2 * noise, row, True
        if (moving or changed) and abs(best) > doubt:
            v[state] += best
    return changed


@inner_kernel
def write_slack(table: Arrays, step: RowStep, states: Ints, work: Work) -> None:
    """Pose the problem of the radius, which is the most slack that any policy collects."""
    state_ptr, vectors, rows, weights = table[0], work.vectors, work.rows[0], work.weights
    v, radius = vectors[VALUE], vectors[RADIUS]
    for state in states:
        radius[state], work.rows[1, state], margin = 0.0, rows[state], 0.0
        for row in range(state_ptr[state], state_ptr[state + 1]):
            value, error, noise = row_residual(table, step, np.int32(row), state, v, 0.0, weights)
            work.slack[row] = (abs(value) if row == rows[state] else value) + 2 * (error + noise)
            if work.slack[row] > -_FAR_BEHIND * (error + noise):
                margin = max(margin, error + noise)
        for row in range(state_ptr[state], state_ptr[state + 1]):
            work.slack[row] += 2 * margin
        vectors[LEEWAY, state] = margin


@inner_kernel
def check_bounds(table: Arrays, step: RowStep, states: Ints, work: Work) -> int:
    """Write the bounds that the radius gives, and prove them."""
    state_ptr, vectors, rows, weights = table[0], work.vectors, work.rows[0], work.weights
    v, lower, upper, radius = vectors[VALUE], vectors[LOWER], vectors[UPPER], vectors[RADIUS]
    for state in states:
        lower[state], upper[state] = v[state] - radius[state], v[state] + radius[state]
    for state in states:
        value, error, _ = row_residual(table, step, rows[state], state, lower, -1.0, weights)
        holds = value >= error
        for row in range(state_ptr[state], state_ptr[state + 1]):
            value, error, _ = row_residual(table, step, np.int32(row), state, upper, 1.0, weights)
            holds &= value <= -error
        if not holds:
            return UNPROVEN
    return PROVEN


@inner_kernel
def common_radius(table: Arrays, discount: float, states: Ints, work: Work) -> None:
    """With a discount one radius serves the whole component, whatever the measure."""
    state_ptr, row_ptr, successor = table[:3]
    radius, common = work.vectors[RADIUS], 0.0
    for state in states:
        for row in range(state_ptr[state], state_ptr[state + 1]):
            common = max(common, work.slack[row] / (1 - discount))
            for k in range(row_ptr[row], row_ptr[row + 1]):
                common = max(
                    common, work.slack[row] + discount * radius[successor[k]] * (1 + 4 * EPS)
                )
    for state in states:
        radius[state] = common


@inlined_kernel
def back_up_alone(table: Arrays, step: RowStep, state: int, work: Work) -> None:
    """Bound a state that does not lead to itself, from its successors' bounds."""
    state_ptr, vectors, weights = table[0], work.vectors, work.weights
    lower, upper, best, top, floor = vectors[LOWER], vectors[UPPER], 0, -np.inf, -np.inf
    lower[state] = upper[state] = 0.0
    for row in range(state_ptr[state], state_ptr[state + 1]):
        value, error, _ = row_residual(table, step, np.int32(row), state, upper, 1.0, weights)
        top = max(top, value + _ROOM_TO_VERIFY * error)
        if value - error > floor + 2 * error or row == state_ptr[state]:
            best, floor = row, value - error
    value, error, _ = row_residual(table, step, np.int32(best), state, lower, -1.0, weights)
    lower[state], upper[state], work.rows[0, state] = value - _ROOM_TO_VERIFY * error, top, best
    vectors[VALUE, state] = middle = (lower[state] + top) / 2
    vectors[RADIUS, state] = max(top - middle, middle - lower[state])
