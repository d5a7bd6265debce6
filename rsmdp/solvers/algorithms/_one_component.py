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

#: How a component ended: with bounds, with values that could not be proven, with neither, or with
#: values that run away.
PROVEN, UNPROVEN, UNSOLVED, RUNAWAY = range(4)
#: The rows of `Work.vectors`. The correction is Newton's. An action must gain more than the leeway
#: to replace the present one.
N_VECTORS = 6
VALUE, LOWER, UPPER, RADIUS, CORRECTION, LEEWAY = range(N_VECTORS)
#: The rows of `Work.rows`: the policy, and the one that collects the most slack.
POLICY, SLACK_POLICY = range(2)
#: The entries of `Work.rounds`, which count rounds of policy iteration.
MOST_ALLOWED, MOST_NEEDED = range(2)

# After the eager rounds, a policy whose values have not settled is improved once in this many.
_ROUNDS_PER_IMPROVEMENT = 4
# Values beyond this have diverged.
_LARGEST = 1e280
# A row this many errors behind the best needs no margin, and may have far larger errors than it.
_FAR_BEHIND = 1e6
# A lone state's error is charged this many times, so that `verify`'s own arithmetic passes.
_ROOM_TO_VERIFY = 3


class Work(NamedTuple):
    """What the kernels write. Like arrays are stacked, since each adds to the cost of a call.

    Attributes:
        vectors: For each state, and last the end, the rows named above.
        rows: Two policies.
        weights: The derivatives of each row's residual.
        slack: For each row, how much its radius must exceed its successors'.
        slack_table: The problem whose probabilities are ``weights`` and rewards ``slack``.
        runaway: Its one entry is the value beyond which a brief try under risk gives up.
    """

    vectors: Floats
    rows: Ints
    weights: Floats
    slack: Floats
    slack_table: Arrays
    rounds: Ints
    runaway: Floats
    space: Workspace


@inner_kernel
def first_policy(
    table: Arrays, step: RowStep, states: Ints, work: Work, pessimistic_value: float
) -> None:
    """Find a policy that leaves: from a value below any other, sweeps spread the ways out."""
    state_ptr = table[0]
    v = work.vectors[VALUE]
    rows = work.rows[POLICY]
    for state in states:
        v[state] = pessimistic_value
        rows[state] = state_ptr[state]
        work.vectors[LEEWAY, state] = 0.0

    for sweep in range(1, tuning.FIRST_GAUSS_SEIDEL + 1):
        _improve(table, _without_aversion(step), states, v, rows, work, sweep)

    for state in states:
        v[state] = 0.0


@inlined_kernel
def _without_aversion(step: RowStep) -> RowStep:
    return RowStep(0.0, step.tail, step.discount, step.charge)


@inner_kernel
def policy_iteration_in_component(
    table: Arrays, step: RowStep, states: Ints, v: Floats, rows: Ints, work: Work
) -> int:
    """Alternate Newton steps and improvements until neither changes anything."""
    x = work.vectors[CORRECTION]
    linear = step.aversion == 0 and step.tail == 1
    is_wary = work.space.is_brief[0] and not linear
    most = work.runaway[0] if is_wary else _LARGEST
    closed_in_a_row = 0
    for turn in range(work.rounds[MOST_ALLOWED]):
        work.rounds[MOST_NEEDED] = max(work.rounds[MOST_NEEDED], turn + 1)

        # Evaluate. The first step is risk-neutral, since a tilt at wrong values would mislead.
        this_step = step if turn > 0 else _without_aversion(step)
        at_rounding = _write_residuals(table, this_step, states, v, rows, work)
        settled = at_rounding and this_step.aversion == step.aversion
        status = SOLVED
        if not settled:
            status = solve_chain(table, work.weights, step.discount, states, rows, x, work.space)
        exact, largest = _add_correction(states, v, x, not settled)

        closed_in_a_row = closed_in_a_row + 1 if status == CLOSED else 0
        is_overdue = work.space.is_brief[0] and turn >= tuning.MOST_BRIEF_ROUNDS
        if status == TOO_DENSE or is_overdue:
            return UNSOLVED
        if closed_in_a_row > tuning.MOST_CLOSED_POLICIES or not largest < most:
            return RUNAWAY
        settled = status == SOLVED and (settled or (linear and exact))

        # Improve. Against a concave measure that may cycle if Newton's method has not settled.
        is_safe = settled or linear or step.aversion < 0
        is_due = turn < tuning.EAGER_ROUNDS or turn % _ROUNDS_PER_IMPROVEMENT == 0
        if is_safe or is_due:
            changed = _improve_and_spread(table, this_step, states, v, rows, work)
            if settled and not changed:
                return PROVEN
    return UNPROVEN


@inner_kernel
def _write_residuals(
    table: Arrays, step: RowStep, states: Ints, v: Floats, rows: Ints, work: Work
) -> bool:
    """Write the policy's residuals and weights, and say if rounding explains the residuals."""
    x = work.vectors[CORRECTION]
    at_rounding = True
    for state in states:
        x[state], error, noise = row_residual(table, step, rows[state], state, v, 0.0, work.weights)
        at_rounding &= abs(x[state]) <= error + 2 * noise
    return at_rounding


@inner_kernel
def _add_correction(states: Ints, v: Floats, x: Floats, wanted: bool) -> tuple[bool, float]:
    """Add ``x`` if ``wanted``, and clear it. Say if no digits cancelled; give the largest value."""
    exact = True
    largest = 0.0
    for state in states:
        v[state] += x[state] if wanted else 0.0
        exact &= abs(x[state]) <= 2 * abs(v[state])
        largest = np.inf if np.isnan(v[state]) else max(largest, abs(v[state]))
        x[state] = 0.0
    return exact, largest


@inlined_kernel
def _improve_and_spread(
    table: Arrays, step: RowStep, states: Ints, v: Floats, rows: Ints, work: Work
) -> bool:
    """Improve the policy, and say if it changed. If so, more sweeps carry the change along."""
    for sweep in range(1 + tuning.MORE_GAUSS_SEIDEL):
        changed = _improve(table, step, states, v, rows, work, sweep)
        if sweep == 0 and not changed:
            return False
    return True


@inner_kernel
def _improve(
    table: Arrays, step: RowStep, states: Ints, v: Floats, rows: Ints, work: Work, sweep: int
) -> bool:
    """Make a Gauss–Seidel sweep, and say if an action changed.

    In sweep 0 the values stay put until one has. Later sweeps go forwards and backwards in turn.
    """
    state_ptr = table[0]
    weights = work.weights
    leeway = work.vectors[LEEWAY]
    moves_values = sweep > 0
    backwards = sweep > 0 and sweep % 2 == 0
    changed = False
    for i in range(len(states)):
        state = states[len(states) - 1 - i if backwards else i]
        if state_ptr[state + 1] - state_ptr[state] == 1 and not moves_values:
            continue

        present = rows[state]
        best, error, noise = row_residual(table, step, present, state, v, 0.0, weights)
        rounding = error + 2 * noise
        for row in range(state_ptr[state], state_ptr[state + 1]):
            if row == present:
                continue
            value, error, noise = row_residual(table, step, np.int32(row), state, v, 0.0, weights)
            if value - error - 2 * noise > best + rounding + leeway[state]:
                best = value
                rounding = error + 2 * noise
                rows[state] = row
                changed = moves_values = True

        if moves_values and abs(best) > rounding:
            v[state] += best
    return changed


@inner_kernel
def write_slack(table: Arrays, step: RowStep, states: Ints, work: Work) -> None:
    """Pose the problem of the radius, which is the most slack that any policy collects."""
    state_ptr = table[0]
    v = work.vectors[VALUE]
    rows = work.rows[POLICY]
    weights = work.weights
    for state in states:
        work.vectors[RADIUS, state] = 0.0
        work.rows[SLACK_POLICY, state] = rows[state]

        margin = 0.0
        for row in range(state_ptr[state], state_ptr[state + 1]):
            value, error, noise = row_residual(table, step, np.int32(row), state, v, 0.0, weights)
            violation = abs(value) if row == rows[state] else value
            rounding = error + noise
            work.slack[row] = violation + 2 * rounding
            if work.slack[row] > -_FAR_BEHIND * rounding:
                margin = max(margin, rounding)

        for row in range(state_ptr[state], state_ptr[state + 1]):
            work.slack[row] += 2 * margin
        work.vectors[LEEWAY, state] = margin


@inner_kernel
def check_bounds(table: Arrays, step: RowStep, states: Ints, work: Work) -> int:
    """Write the bounds that the radius gives, and prove them."""
    state_ptr = table[0]
    rows = work.rows[POLICY]
    weights = work.weights
    v, radius = work.vectors[VALUE], work.vectors[RADIUS]
    lower, upper = work.vectors[LOWER], work.vectors[UPPER]
    for state in states:
        lower[state] = v[state] - radius[state]
        upper[state] = v[state] + radius[state]

    for state in states:
        value, error, _ = row_residual(table, step, rows[state], state, lower, -1.0, weights)
        holds = _is_proof(value, error, step)
        for row in range(state_ptr[state], state_ptr[state + 1]):
            value, error, _ = row_residual(table, step, np.int32(row), state, upper, 1.0, weights)
            holds &= _is_proof(-value, error, step)
        if not holds:
            return UNPROVEN
    return PROVEN


@inlined_kernel
def _is_proof(margin: float, error: float, step: RowStep) -> bool:
    """An exact tie is no proof of a total under expected shortfall: the tail may stay in it."""
    may_tie = step.tail == 1 or step.discount < 1
    return margin > error or (may_tie and margin == error)


@inner_kernel
def common_radius(table: Arrays, discount: float, states: Ints, work: Work) -> None:
    """With a discount one radius serves the whole component, whatever the measure."""
    state_ptr, row_ptr, successor, _, _, _ = table
    radius = work.vectors[RADIUS]
    common = 0.0
    for state in states:
        for row in range(state_ptr[state], state_ptr[state + 1]):
            common = max(common, work.slack[row] / (1 - discount))
            for k in range(row_ptr[row], row_ptr[row + 1]):
                inherited = discount * radius[successor[k]] * (1 + 4 * EPS)
                common = max(common, work.slack[row] + inherited)

    for state in states:
        radius[state] = common


@inlined_kernel
def back_up_alone(table: Arrays, step: RowStep, state: int, work: Work) -> None:
    """Bound a state that does not lead to itself, from its successors' bounds."""
    state_ptr = table[0]
    weights = work.weights
    lower, upper = work.vectors[LOWER], work.vectors[UPPER]
    lower[state] = upper[state] = 0.0  # So that a residual is the value itself.

    best = 0
    top = least_of_best = -np.inf
    for row in range(state_ptr[state], state_ptr[state + 1]):
        value, error, _ = row_residual(table, step, np.int32(row), state, upper, 1.0, weights)
        top = max(top, value + _ROOM_TO_VERIFY * error)
        if value - error > least_of_best + 2 * error or row == state_ptr[state]:
            best = row
            least_of_best = value - error

    value, error, _ = row_residual(table, step, np.int32(best), state, lower, -1.0, weights)
    bottom = value - _ROOM_TO_VERIFY * error
    middle = (bottom + top) / 2
    lower[state], upper[state] = bottom, top
    work.vectors[VALUE, state] = middle
    work.vectors[RADIUS, state] = max(top - middle, middle - bottom)
    work.rows[POLICY, state] = best
