"""The automatic choice of algorithm: sweep while that is quick, then turn to policy iteration.

Every choice rests on counts and residuals, never on the clock, so a solve is reproducible.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rsmdp._core import EPS, Bools, Floats, Table
from rsmdp.solvers.algorithms import _tuning as tuning
from rsmdp.solvers.algorithms._enclosure import Enclosure, accept, begin, is_over, notice_rounding
from rsmdp.solvers.algorithms._equation import Equation
from rsmdp.solvers.algorithms._modified_policy_iteration import modified_policy_iteration
from rsmdp.solvers.algorithms._policy_evaluation import ImplicitStep
from rsmdp.solvers.algorithms._policy_iteration import policy_iteration
from rsmdp.solvers.algorithms._relative_value_iteration import is_small, relative_value_iteration
from rsmdp.solvers.linalg import LinearSolver

#: Marks the blocks that are not worth more work.
GiveUp = Callable[[Enclosure], Bools]


def check_method(method: Any) -> str:
    """Return ``method`` if `stages` knows it."""
    if isinstance(method, str) and method in ("auto", "rvi", "policy_iteration"):
        return method
    raise ValueError(f"method must be 'auto', 'rvi' or 'policy_iteration', not {method!r}")


def solve_equation(equation: Equation, start: Floats, method: str = "auto") -> Enclosure:
    """Return the last of the `stages`."""
    return deque(stages(equation, start, method), maxlen=1)[0]


def stages(
    equation: Equation, start: Floats, method: str = "auto", give_up: GiveUp | None = None
) -> Iterator[Enclosure]:
    """Narrow the bounds, yielding the state whenever progress is slow, and at the end.

    The end comes when every block is done, when the sweeps run out, or when nothing helps. Beside
    the users' methods, ``"modified_policy_iteration"`` runs that alone.
    """

    def stalled(state: Enclosure) -> Enclosure:
        return state if give_up is None else replace(state, done=state.done | give_up(state))

    state, solver = begin(equation, equation.resumed(start)), LinearSolver()
    is_worth_it = method == "auto" and _is_worth_following(equation.operator.table)
    learnt = _Experience(is_worth_it or method == "modified_policy_iteration")
    if method == "policy_iteration" and not is_over(equation, state):
        yield (state := stalled(state))
    while method != "policy_iteration" and not is_over(equation, state):
        before = state
        state, remaining = _sweep_for_a_stretch(equation, state, learnt)
        if remaining:
            yield (state := stalled(state))
            if method == "auto" and _solves_are_cheaper(equation, state, before, remaining, solver):
                break
    if not is_over(equation, state):
        state = replace(state, method="policy_iteration")
        state = yield from _implicit_steps(equation, state, solver, stalled)
    yield state


@dataclass
class _Experience:
    """What has been learnt about how best to sweep."""

    follows_policy: bool
    damping: float = 1.0
    changed: float = 1.0


def _is_worth_following(table: Table) -> bool:
    """Full sweeps over dense rows skip all but the likely best, and so cost no more."""
    choice = table.n_rows > tuning.FEWEST_ACTIONS * table.n_states
    return choice and table.n_outcomes > tuning.CALL_OVERHEAD and not table.is_dense


def _sweep_for_a_stretch(
    equation: Equation, before: Enclosure, learnt: _Experience
) -> tuple[Enclosure, float]:
    """Double the work so far. Also predict the sweeps that remain, or 0 if they are few."""
    small = is_small(equation)
    work = max(before.work, tuning.FIRST_SMALL_STRETCH if small else tuning.FIRST_STRETCH)
    if learnt.follows_policy:
        state, learnt.changed = modified_policy_iteration(
            equation, before, work, learnt.damping, learnt.changed
        )
    else:
        state = relative_value_iteration(equation, before, work, learnt.damping)
    state = notice_rounding(equation, state, before.width)
    if is_over(equation, state):
        return state, 0.0
    pending = ~state.done
    width, floor = state.width[pending], np.maximum(state.wanted, state.noise)[pending]
    to_go = np.log(width) - np.log(floor + np.finfo(float).tiny)
    progress = np.maximum(np.log(before.width[pending] / width), EPS)
    remaining = (state.work - before.work) * float((to_go / progress).max())
    if remaining > tuning.MAYBE_PERIODIC and learnt.damping == 1:
        learnt.damping = tuning.DAMPING
        if small:
            return state, 0.0
    few = remaining <= (tuning.FEW_SMALL_SWEEPS if small else tuning.FEW_SWEEPS)
    return state, 0.0 if few else remaining


def _solves_are_cheaper(
    equation: Equation, state: Enclosure, before: Enclosure, remaining: float, solver: LinearSolver
) -> bool:
    """Weigh the ``remaining`` sweeps against the linear solves of policy iteration."""
    operator, table, rows = equation.operator, equation.operator.table, state.latest.rows
    solves = tuning.LINEAR_SOLVES if operator.linear else tuning.NEWTON_SOLVES
    budget = min(tuning.TRUST_IN_FORECAST * state.work, max(remaining, state.work)) / solves
    if operator.linear and equation.rate and np.array_equal(rows, before.latest.rows):
        budget = max(budget, remaining / tuning.SETTLED_SOLVES)
    # From sweeps to matrix entries, less the sweep and the calls that go with each solve.
    budget = (budget - 1) * operator.sweep_cost * (table.n_outcomes + tuning.CALL_OVERHEAD)
    budget -= tuning.SOLVE_OVERHEAD
    return budget > 0 and not state.done.all() and solver.can_afford(table, rows, budget)


def _implicit_steps(
    equation: Equation,
    state: Enclosure,
    solver: LinearSolver,
    stalled: Callable[[Enclosure], Enclosure],
) -> Generator[Enclosure, None, Enclosure]:
    """Run policy iteration on ever longer implicit steps; after a failure, sweep and try a shorter.

    A discounted equation needs no steps unless one fails, and is never given up on.
    """
    operator, rate, failures, idle = equation.operator, equation.rate, 0, 0
    longest = tuning.longest_time(float(operator.table.probability.min()))
    time = np.inf if rate else tuning.first_time(len(state.w), state.work, operator.linear)
    while not is_over(equation, state):
        if not rate and (idle >= tuning.MOST_IDLE_STEPS or failures >= tuning.MOST_FAILURES):
            break
        latest, before = state.latest, state.width
        goal = np.maximum(state.wanted / 4, tuning.STEP_GOAL * (latest.high - latest.low))
        step = ImplicitStep(equation, latest.w, time, ~state.done, solver)
        result, taken = policy_iteration(step, latest, goal, state.allowance / 100)
        if result is not None:
            state = accept(equation, state, result)
            stuck = (state.width > tuning.STUCK * before)[~state.done].all()
            idle = idle + 1 if stuck and time >= longest else 0
            time = min(taken * tuning.TIME_GROWTH, longest)
            time = np.inf if rate and taken * rate > 1 else time
        if result is None or (rate and stuck):
            failures += 1
            time = max(1.0, min(time, 1 / rate if rate else time) * tuning.TIME_AFTER_FAILURE)
            state = relative_value_iteration(
                equation, state, tuning.sweeps_after(failures), tuning.DAMPING
            )
            if failures > tuning.UNSAFE_FAILURES and not operator.newton_is_safe:
                idle = idle + 1 if (state.width > tuning.NO_PROGRESS * before).all() else 0
        if not is_over(equation, state := notice_rounding(equation, state, before)):
            yield (state := stalled(state))
    return state
