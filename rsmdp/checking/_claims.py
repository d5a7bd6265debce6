"""Read what a solution with a value for each state claims, as goals."""

from dataclasses import replace
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from rsmdp._core import Floats, Graph, Ints, Table, internals
from rsmdp._labels import Names, match_actions, match_states, require_states
from rsmdp.checking._gambles import with_gambles_apart
from rsmdp.checking._goals import AverageGoal, DiscountedGoal, Goal, HorizonGoal, TotalGoal
from rsmdp.checking._numbers import Numbers
from rsmdp.checking._process import Process, process_of
from rsmdp.checking._verdict import Objection
from rsmdp.measures import RiskMeasure, aversion_of
from rsmdp.model import Measures, Model, TimedMDP, measure_at, model_at, names_of, steps_of
from rsmdp.policies import Policy, matched_policy
from rsmdp.solutions import (
    ALL_POLICIES,
    THIS_POLICY,
    AverageSolution,
    DiscountedSolution,
    HorizonSolution,
    Solution,
    TimedAverageSolution,
    TimedDiscountedSolution,
    TimedTotalSolution,
    TotalSolution,
    Witness,
)

Statewise = AverageSolution | DiscountedSolution | HorizonSolution | TotalSolution
Checked = TypeVar("Checked", bound=Solution)
SIDES = {"lower": -1, "upper": 1}


def goals_by_state(model: Model, measures: Measures, solution: Statewise) -> list[Goal]:
    """Check the claims that need no witness, and return the others."""
    _check_kind(model, measures, solution)
    _check_values(model, solution)
    policy = checked_policy(model, solution)
    if isinstance(solution, HorizonSolution):
        return [_horizon_goal(model, measures, solution, policy, name) for name in SIDES]

    rule = policy.rules[0]
    process = process_of(
        model,
        measure_at(measures, 0),
        discount=policy.discount,
        restarts=isinstance(solution, AverageSolution),
        rule=rule if policy.is_random else None,
    )
    if isinstance(solution, TotalSolution):
        process = with_free_cycles_unpaid(process)
    every_row = np.arange(process.table.n_rows, dtype=np.int32)
    own_rows = every_row if policy.is_random else rows_of_rule(process.table, rule)
    covered = own_rows if solution.bounds_cover == THIS_POLICY else every_row
    upper = replace(_goal(process, covered, solution, "upper"), guess_rows=own_rows)
    goals = [_goal(process, own_rows, solution, "lower"), upper]
    return [part for goal in filter(_claims_anything, goals) for part in with_gambles_apart(goal)]


def _claims_anything(goal: Goal) -> bool:
    has_start = goal.start is not None and goal.side * goal.start != np.inf
    return has_start or bool((goal.side * goal.claim != np.inf).any())


def _check_kind(model: Model, measures: Measures, solution: Statewise) -> None:
    """Check that the solution is of a kind that this model and measure can have."""
    each = measures if isinstance(measures, tuple) else (measures,)
    aversion = aversion_of(each[0])
    timed_kinds = TimedAverageSolution, TimedDiscountedSolution, TimedTotalSolution
    is_timed = isinstance(model, TimedMDP)
    if is_timed != isinstance(solution, timed_kinds):
        raise Objection("the solution", "is for another kind of model: only one of them is timed")

    lacks_theory = is_timed and aversion is None
    if isinstance(solution, TimedDiscountedSolution):
        lacks_theory = aversion != 0 or not solution.discount > 0
    if isinstance(solution, TotalSolution) and aversion is None and not each[0].coherent:
        lacks_theory = True
    if lacks_theory:
        raise Objection("the criterion", f"is not defined under {each[0]!r}")
    if isinstance(solution, DiscountedSolution) and not 0 <= solution.discount < 1:
        raise Objection("0 ≤ discount < 1")

    has_choice = any(internals(step).has_choice for step in steps_of(model))
    can_help = has_choice and any(measure.randomising_can_help for measure in each)
    if can_help and solution.bounds_cover == ALL_POLICIES:
        raise Objection("bounds_cover", "speaks of all policies, but a random one may earn more")


def _check_values(model: Model, solution: Statewise) -> None:
    """Check that each value lies within its bounds. Only a total may not exist."""
    noun = internals(solution).noun
    value, lower, upper = map(np.asarray, (getattr(solution, noun), solution.lower, solution.upper))
    shape: tuple[int, ...] = (model.n_states,)
    if isinstance(solution, HorizonSolution):
        shape = (solution.horizon + 1, model.n_states)
    if not value.shape == lower.shape == upper.shape == shape:
        raise Objection("the solution", f"does not have values and bounds of the shape {shape}")

    is_open = np.isinf(lower) | np.isinf(upper)
    is_within = (lower <= value) & (value <= upper)
    may_be_open = np.zeros(shape, bool)
    if not is_within.all() and isinstance(solution, TotalSolution | TimedAverageSolution):
        is_undefined = np.isnan(value) & (lower == -np.inf) & (upper == np.inf)
        may_be_open = is_undefined & (model.initial == 0)
        is_within |= is_undefined
    failures = {f"lower(s) ≤ {noun}(s) ≤ upper(s)": ~is_within}
    if solution.converged and is_open.any():
        failures["converged, so upper(s) − lower(s) < ∞"] = is_open & (lower < upper) & ~may_be_open
    for text, fails in failures.items():
        if fails.any():
            *time, state = np.argwhere(fails)[0].tolist()
            raise Objection(text, state=state, time=time[0] if time else None)
    check_start_value(solution)


def check_start_value(solution: Solution) -> None:
    start = solution.start_lower, solution.start_value, solution.start_upper
    lower, value, upper = (np.nan if each is None else each for each in start)
    if start != (None, None, None) and not lower <= value <= upper:
        raise Objection("start_lower ≤ start_value ≤ start_upper")


def in_order_of(model: Model, solution: Checked) -> Checked:
    """Return the solution with its states and actions numbered as the model numbers them."""
    its = Names(
        solution.state_labels,
        solution.action_labels,
        solution.state_variables,
        solution.action_variables,
    )
    ours = names_of(model)
    states = match_states(its, ours)
    if states is None and match_actions(its, ours) is None:
        return solution
    if states is None:
        states = np.arange(len(its.states))
    require_states(states, its, ours)
    policy = matched_policy(internals(solution).as_policy(), its, solution.terminal_states, model)

    changes: dict[str, Any] = {"policy": policy.rules[0] if policy.is_stationary else policy.rules}
    if policy.mixture:
        changes["policy"] = policy.as_mixed()
    if isinstance(solution, Statewise):
        for name in (internals(solution).noun, "lower", "upper"):
            changes[name] = getattr(solution, name)[..., states]
    if isinstance(solution, AverageSolution):  # A new witness is sought.
        changes |= {"certificate": None, "bias": changes["gain"]}
    return replace(solution, **changes)


def checked_policy(model: Model, solution: Solution) -> Policy:
    """Return the solution's policy. Raises `ModelError` unless it is one of this model."""
    return internals(solution).as_policy().checked(names_of(model))


def rows_of_rule(table: Table, rule: Ints, time: int | None = None) -> Ints:
    actions = table.padded(rule)
    rows = np.minimum(table.state_ptr[:-1] + actions, table.state_ptr[1:] - 1)
    elsewhere = np.flatnonzero(table.row_action[rows] != actions)  # Some action is missing there.
    rows[elsewhere] = table.find_rows(elsewhere, actions[elsewhere])
    if (rows < 0).any():
        raise Objection("the policy's action", "is not available", int(rows.argmin()), time=time)
    return rows.astype(np.int32)


def with_free_cycles_unpaid(process: Process) -> Process:
    """By definition, a cycle whose mean rewards round to zero pays nothing under the mean."""
    table = process.table
    if process.aversion != 0 or process.is_game or process.waits is not None:
        return process
    least, most = table.outcome_reward_range
    if not least < 0 < most:
        return process
    _, is_free = Graph(table).end_components(table.mean_rewards() == 0)
    paid = np.where(np.repeat(is_free, np.diff(table.row_ptr)), 0.0, table.outcome_reward)
    unpaid = replace(table, row_reward=table.row_reward * ~is_free, outcome_reward=paid)
    return replace(process, table=unpaid)


def _goal(process: Process, rows: Ints, solution: Statewise, name: str) -> Goal:
    side = SIDES[name]
    table = process.table
    bound = np.asarray(getattr(solution, name), float)
    claim = np.append(bound, np.full(table.n_states - len(bound), side * np.inf))
    start = getattr(solution, f"start_{name}")
    if isinstance(solution, AverageSolution):
        goal = AverageGoal(
            name=name, side=side, process=process, rows=rows, claim=claim, start=start
        )
        return _with_certificate(goal, solution)

    padded = table.padded(bound)
    guess = table.padded(np.asarray(solution.value, float))
    own = Witness(padded)
    is_finite = np.isfinite(padded)
    if not (is_finite.all() and np.isfinite(guess).all()):
        level = None if is_finite.all() else np.sign(padded) * ~is_finite
        own = Witness(np.where(is_finite, padded, 0.0), level)
        guess = np.where(np.isfinite(guess), guess, own.potential)
    kind = TotalGoal if isinstance(solution, TotalSolution) else DiscountedGoal
    return kind(
        name=name,
        side=side,
        process=process,
        rows=rows,
        claim=claim,
        start=start,
        own=own,
        guess=guess,
    )


def _with_certificate(goal: AverageGoal, solution: AverageSolution) -> AverageGoal:
    """Read a `Certificate`. Its levels are claims too, unless they are per tick of a clock."""
    process = goal.process
    size = process.table.n_states
    certificate = solution.certificate
    if certificate is None:
        return goal
    potential = np.asarray(getattr(certificate, f"{goal.name}_potential"), float)
    level = np.asarray(getattr(certificate, f"{goal.name}_level"), float)
    shaping = np.zeros(size) if certificate.shaping is None else np.asarray(certificate.shaping)
    fits = potential.shape == shaping.shape == (size,) and level.shape == (2, size)
    if not (fits and np.isfinite(level).all()):
        if process.is_timed:
            return goal
        raise Objection("the certificate", "does not have a finite number for each state")

    claim = goal.claim
    if isinstance(solution, TimedAverageSolution):
        goal = replace(goal, ticks=(solution.uniform_rate or 1.0, level))
        level = level_with_restart(goal)
    else:
        numbers = Numbers.of(level)
        rounded = np.nextafter(numbers.head, goal.side * np.inf)
        claim = goal.side * np.minimum(goal.side * claim, goal.side * rounded)
    with np.errstate(all="ignore"):
        guess = np.nan_to_num(potential + shaping, posinf=0, neginf=0)
    return replace(
        goal,
        claim=claim,
        own=Witness(
            potential if certificate.shaping is None else np.array([shaping, potential]), level
        ),
        guess=guess,
        is_own_final=bool(process.aversion) and not (process.is_game or process.is_timed),
    )


def level_with_restart(goal: Goal) -> Floats:
    """Return the claims as levels. A restart gets that of the start which decides its gain."""
    level = goal.claim.copy()
    of_starts = level[goal.process.starts]
    level[len(goal.process.initial) :] = (
        of_starts.min() if (goal.process.aversion or -goal.side) > 0 else of_starts.max()
    )
    return level


def _horizon_goal(
    model: Model, measures: Measures, solution: HorizonSolution, policy: Policy, name: str
) -> HorizonGoal:
    if len(policy.rules) != solution.horizon or not 0 <= solution.discount <= 1:
        raise Objection("the policy", "does not have a rule for each time, or a valid discount")
    follows = name == "lower" or solution.bounds_cover == THIS_POLICY

    @lru_cache(1)
    def whole(step: Model, measure: RiskMeasure) -> tuple[Process, Ints]:
        process = process_of(step, measure, discount=solution.discount)
        return process, np.arange(process.table.n_rows, dtype=np.int32)

    def step_at(time: int) -> tuple[Process, Ints]:
        step, measure = model_at(model, time), measure_at(measures, time)
        if follows and policy.is_random:
            chain = process_of(step, measure, discount=solution.discount, rule=policy.rule(time))
            return chain, np.arange(chain.table.n_rows)
        process, rows = whole(step, measure)
        return process, rows_of_rule(process.table, policy.rule(time), time) if follows else rows

    process, rows = whole(model_at(model, 0), measure_at(measures, 0))
    claim = np.asarray(getattr(solution, name), float)
    return HorizonGoal(
        name=name,
        side=SIDES[name],
        process=process,
        rows=rows,
        claim=claim,
        start=getattr(solution, f"start_{name}"),
        own=Witness(claim),
        step_at=step_at,
        last=solution.value[-1],
    )
