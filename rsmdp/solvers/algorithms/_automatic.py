"""The automatic choice of algorithm: sweep while that is quick, then turn to policy iteration.

Every choice rests on counts and residuals, never on the clock, so a solve is reproducible.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from rsmdp._core import EPS, Bools, Floats, Table
from rsmdp.solvers.algorithms import _tuning as tuning
from rsmdp.solvers.algorithms._enclosure import (
    Enclosure,
    accept,
    begin,
    from_the_best,
    is_over,
    notice_rounding,
)
from rsmdp.solvers.algorithms._equation import Equation, Iterate
from rsmdp.solvers.algorithms._modified_policy_iteration import modified_policy_iteration
from rsmdp.solvers.algorithms._policy_evaluation import ImplicitStep
from rsmdp.solvers.algorithms._policy_iteration import policy_iteration
from rsmdp.solvers.algorithms._relative_value_iteration import is_small, relative_value_iteration
from rsmdp.solvers.algorithms._sweeps_in_place import (
    can_sweep_in_place,
    has_blown_up,
    recurrent_sweeps,
)
from rsmdp.solvers.linalg import LinearSolver
from rsmdp.solvers.operators import Operator

#: Marks the blocks that are not worth more work.
GiveUp = Callable[[Enclosure], Bools]

# An implicit step is solved to within this share of the width wanted, which leaves room for the
# term that the step adds; and its sweeps get this fraction of the usual allowance for rounding.
_SHARE_OF_WIDTH = 1 / 4
_ALLOWANCE_DIVISOR = 100


def check_method(method: object) -> str:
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
    state = begin(equation, equation.resumed(start))
    solver = LinearSolver()

    if method != "policy_iteration":
        state = yield from _sweeps_and_bets(equation, state, method, solver, give_up)
    elif not is_over(equation, state):
        state = _without_hopeless_blocks(state, give_up)
        yield state
        state = yield from _implicit_steps(equation, state, solver, give_up, np.inf)
    yield state


def _without_hopeless_blocks(state: Enclosure, give_up: GiveUp | None) -> Enclosure:
    if give_up is None:
        return state
    return replace(state, done=state.done | give_up(state))


@dataclass
class _SweepSettings:
    """How to sweep, as learnt from the stretches so far.

    Attributes:
        follows_policy: Whether to use modified policy iteration.
        changed: The share of the states whose action the last improvement changed.
        in_place: Whether to evaluate policies by ordered sweeps in place.
        next_bet_in_place: The work after which those may be tried.
        plain_rate: The progress for each sweep that they have to beat.
    """

    follows_policy: bool
    damping: float = 1.0
    changed: float = 1.0
    in_place: bool = False
    next_bet_in_place: float = np.inf
    plain_rate: float = 0.0


def _sweeps_and_bets(
    equation: Equation, state: Enclosure, method: str, solver: LinearSolver, give_up: GiveUp | None
) -> Generator[Enclosure, None, Enclosure]:
    """Sweep in ever longer stretches. Whenever linear solves look cheaper, give them a budget.

    If they spend it, the sweeps go on from their values, for as long again as all work so far.
    """
    if method == "auto":
        settings = _SweepSettings(_is_worth_following(equation.operator.table))
        if can_sweep_in_place(equation):
            settings.next_bet_in_place = tuning.WORK_BEFORE_ORDER
    else:
        settings = _SweepSettings(method == "modified_policy_iteration")

    while not is_over(equation, state):
        before = state
        state, remaining = _sweep_for_a_stretch(equation, state, settings)
        if not remaining:
            continue
        state = _without_hopeless_blocks(state, give_up)
        yield state
        if method != "auto" or is_over(equation, state):
            continue

        budget = _budget_for_solves(equation, state, before, remaining, solver)
        if budget and not _is_early_for_solves(equation, state, solver, settings.in_place):
            state = yield from _implicit_steps(equation, state, solver, give_up, budget)
            if not solver.is_spent:
                break
    return state


def _is_worth_following(table: Table) -> bool:
    """Whether sweeps over one policy's rows are much cheaper than full ones.

    Full sweeps over dense rows skip all but the likely best, and so cost no more.
    """
    has_choices = table.n_rows > tuning.FEWEST_ACTIONS * table.n_states
    return has_choices and table.n_outcomes > tuning.CALL_OVERHEAD and not table.is_dense


def _sweep_for_a_stretch(
    equation: Equation, before: Enclosure, settings: _SweepSettings
) -> tuple[Enclosure, float]:
    """Double the work so far. Also predict the sweeps that remain, or 0 if they are few."""
    small = is_small(equation)
    work = max(before.work, tuning.FIRST_SMALL_STRETCH if small else tuning.FIRST_STRETCH)
    if settings.in_place:
        state = recurrent_sweeps(equation, before, work)
        if not is_over(equation, state) and _has_lost(state, before, work, settings.plain_rate):
            state = from_the_best(state)
            settings.in_place = False
            settings.next_bet_in_place = tuning.WAIT_AFTER_A_LOSS * state.work
    elif settings.follows_policy:
        state, settings.changed = modified_policy_iteration(
            equation, before, work, settings.damping, settings.changed
        )
    else:
        state = relative_value_iteration(equation, before, work, settings.damping)
    state = notice_rounding(equation, state, before.width)
    if is_over(equation, state):
        return state, 0.0

    remaining = _predict_sweeps(before, state)
    is_due = not settings.in_place and state.work >= settings.next_bet_in_place
    if is_due and _is_worth_ordering(equation, remaining):
        settings.in_place = True
        settings.plain_rate = _rate(before, state)
    if remaining > tuning.MAYBE_PERIODIC and settings.damping == 1:
        settings.damping = tuning.DAMPING
        if small:
            return state, 0.0
    few = tuning.FEW_SMALL_SWEEPS if small else tuning.FEW_SWEEPS
    return state, 0.0 if remaining <= few else remaining


def _is_stiff(equation: Equation) -> bool:
    """Whether some stay is so long that no kind of sweep will do, as no discount cuts it short."""
    return not equation.rate and equation.longest_stay > tuning.STIFF_STAY


def _is_worth_ordering(equation: Equation, remaining: float) -> bool:
    """Whether enough sweeps remain. Narrow bands and stiff models are left to linear solves."""
    operator = equation.operator
    enough = tuning.SLOW_ENOUGH_FOR_A_GAME if operator.is_game else tuning.SLOW_ENOUGH_FOR_ORDER
    if remaining <= enough or _is_stiff(equation):
        return False
    table = operator.table
    first_successors = table.successor[table.row_ptr[:-1]]
    last_successors = table.successor[table.row_ptr[1:] - 1]
    reach = np.abs(np.array([first_successors, last_successors]) - table.row_state).max()
    return bool(reach > tuning.NARROW_BAND)


def _rate(before: Enclosure, state: Enclosure) -> float:
    """Return by how much the logarithm of the one block's width fell for each sweep."""
    return float(np.log(before.width[0] / state.width[0])) / max(state.work - before.work, 1.0)


def _has_lost(state: Enclosure, before: Enclosure, work: float, plain_rate: float) -> bool:
    """Whether a stretch in place broke off, went in circles, or was slower than plain sweeps."""
    is_circling = state.latest.width[0] > tuning.CIRCLING * before.latest.width[0]
    would_have_halved = plain_rate * work > np.log(2)
    is_slower = would_have_halved and _rate(before, state) < plain_rate / 2
    return bool(state.work < before.work + work or is_circling or is_slower)


def _predict_sweeps(before: Enclosure, state: Enclosure) -> float:
    """Return the sweeps that the slowest block needs, at its rate of contraction since before."""
    pending = ~state.done
    width = state.width[pending]
    final_width = np.maximum(state.wanted, state.noise)[pending]
    to_go = np.log(width) - np.log(final_width + np.finfo(float).tiny)
    progress = np.maximum(np.log(before.width[pending] / width), EPS)
    return (state.work - before.work) * float((to_go / progress).max())


def _budget_for_solves(
    equation: Equation, state: Enclosure, before: Enclosure, remaining: float, solver: LinearSolver
) -> float:
    """Return the work to stake on policy iteration; 0 if the ``remaining`` sweeps are cheaper."""
    operator = equation.operator
    rows = state.latest.rows
    solves = tuning.LINEAR_SOLVES if operator.linear else tuning.NEWTON_SOLVES
    stake = min(tuning.TRUST_IN_FORECAST * state.work, max(remaining, state.work))
    sweeps_per_solve = stake / solves
    if operator.linear and equation.rate and np.array_equal(rows, before.latest.rows):
        sweeps_per_solve = max(sweeps_per_solve, remaining / tuning.SETTLED_SOLVES)

    # From sweeps to matrix entries, less the sweep and the calls that go with each solve.
    entries = operator.table.n_outcomes + tuning.CALL_OVERHEAD
    budget = (sweeps_per_solve - 1) * operator.sweep_cost * entries - tuning.SOLVE_OVERHEAD
    if budget <= 0 or not solver.can_afford(operator.table, rows, budget):
        return 0.0

    # Level residuals make any forecast of the sweeps infinite, so that of the solves caps the bet.
    forecast = solves * (solver.predicted_cost + tuning.SOLVE_OVERHEAD)
    cap = _overrun(operator, solver) * max(forecast, state.work * equation.sweep_work)
    bet = min(max(remaining, stake) * operator.sweep_cost * entries, cap)
    if equation.rate:
        return bet
    # Whatever their early progress, sweeps need as many steps as the longest stay lasts.
    return max(bet, equation.longest_stay * equation.sweep_work)


def _overrun(operator: Operator, solver: LinearSolver) -> float:
    """Return how many times their forecast the solves may cost."""
    if solver.is_predictable:
        return tuning.OVERRUN_OF_BANDS
    return tuning.OVERRUN_OF_GAMES if operator.is_game else tuning.OVERRUN


def _is_early_for_solves(
    equation: Equation, state: Enclosure, solver: LinearSolver, in_place: bool
) -> bool:
    """Level residuals end suddenly, so sweeps first get about as long as sparse solves take."""
    if solver.is_predictable or not can_sweep_in_place(equation) or _is_stiff(equation):
        return False
    solves = tuning.LINEAR_SOLVES if equation.operator.linear else tuning.NEWTON_SOLVES
    share = tuning.SHARE_IN_PLACE if in_place else tuning.SHARE_OF_PLAIN_SWEEPS
    return state.work * equation.sweep_work < share * solves * solver.predicted_cost


def _implicit_steps(
    equation: Equation,
    state: Enclosure,
    solver: LinearSolver,
    give_up: GiveUp | None,
    budget: float,
) -> Generator[Enclosure, None, Enclosure]:
    """Run policy iteration on ever longer implicit steps; after a failure, sweep and try a shorter.

    A discounted equation needs no steps unless one fails, and is never given up on.
    """
    operator = equation.operator
    rate = equation.rate
    longest = tuning.longest_time(float(operator.table.lotteries.probability.min()))
    time = np.inf if rate else tuning.first_time(len(state.w), state.work, operator.linear)
    failures = idle_steps = 0
    monitor = equation.monitor
    first_work = solver.work
    solver.limit = solver.work + min(budget, monitor.most_work - monitor.work)
    state = replace(state, method="policy_iteration")

    while not is_over(equation, state) and not solver.is_spent:
        is_hopeless = idle_steps >= tuning.MOST_IDLE_STEPS or failures >= tuning.MOST_FAILURES
        if is_hopeless and not rate:
            break

        width_before = state.width
        work_before = solver.work
        result, time_taken = _take_step(equation, state, time, solver)
        monitor.work += solver.work - work_before
        if solver.is_spent:
            return _handed_back(equation, state, result, solver.work - first_work)

        failed = result is None
        if result is not None:
            state = accept(equation, state, result)
            stuck = bool((state.width > tuning.STUCK * width_before)[~state.done].all())
            idle_steps = idle_steps + 1 if stuck and time >= longest else 0
            time = _longer_time(time_taken, rate, longest)
            if (state.width < width_before / 2).any():  # A bet that pays gets its stake again.
                solver.limit = solver.work + min(budget, monitor.most_work - monitor.work)
            failed = stuck and rate != 0

        if failed:
            failures += 1
            time = _shorter_time(time, rate)
            sweeps = tuning.sweeps_after(failures)
            state = relative_value_iteration(equation, state, sweeps, tuning.DAMPING)
            if failures > tuning.UNSAFE_FAILURES and not operator.newton_is_safe:
                is_idle = (state.width > tuning.NO_PROGRESS * width_before).all()
                idle_steps = idle_steps + 1 if is_idle else 0

        state = notice_rounding(equation, state, width_before)
        if not is_over(equation, state):
            state = _without_hopeless_blocks(state, give_up)
            yield state
    return state


def _handed_back(
    equation: Equation, state: Enclosure, result: Iterate | None, spent: float
) -> Enclosure:
    """End a lost bet. The sweeps go on from its last values, unless those have blown up."""
    sweep = equation.sweep_work
    if not is_small(equation):  # Each sweep is a call, which on few states costs the most.
        sweep += equation.operator.sweep_cost * tuning.CALL_OVERHEAD
    state = replace(state, work=state.work + spent / sweep)
    if result is not None:
        state = accept(equation, state, result)
    return from_the_best(state) if has_blown_up(state) else state


def _take_step(
    equation: Equation, state: Enclosure, time: float, solver: LinearSolver
) -> tuple[Iterate | None, float]:
    """Solve one implicit step from the latest iterate, by `policy_iteration`."""
    latest = state.latest
    step = ImplicitStep(equation, latest.w, time, ~state.done, solver)
    goal = np.maximum(_SHARE_OF_WIDTH * state.wanted, tuning.STEP_GOAL * (latest.high - latest.low))
    return policy_iteration(step, latest, goal, state.allowance / _ALLOWANCE_DIVISOR)


def _longer_time(time: float, rate: float, longest: float) -> float:
    """After a step beyond the discount's own horizon, go for the equation itself."""
    if rate and time * rate > 1:
        return np.inf
    return min(time * tuning.TIME_GROWTH, longest)


def _shorter_time(time: float, rate: float) -> float:
    if rate:
        time = min(time, 1 / rate)
    return max(1.0, time * tuning.TIME_AFTER_FAILURE)
