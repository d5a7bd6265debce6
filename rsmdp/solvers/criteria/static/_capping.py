"""Cap penalties that do not matter to the whole return, so that they do not set its scale.

Rewards that cannot be reached from the start can be capped freely. Making a penalty milder can only
raise the optimum, so an upper bound still holds; and the lower bound holds for a plan that never
pays a capped penalty.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rsmdp._core import Bools, Graph, Ints, gather_ranges
from rsmdp.model import table_of, with_table
from rsmdp.policies import StaticPolicy
from rsmdp.solvers.criteria.static._entropic import neutral_choices
from rsmdp.solvers.criteria.static._memory_budget import MAX_STEPS
from rsmdp.solvers.criteria.static._problem import StaticOptimum, StaticProblem

# Penalties are capped at this many times the most that the ordinary rewards can add up to.
_PROHIBITIVE = 4
# If a plan pays a capped penalty all the same, the cap is raised by this factor.
_CAP_GROWTH = 1e3
# With more steps times states than this, looking for a cap would delay a refusal.
_MOST_CELLS = 3 * 10**7


def solve_with_capped_penalties(
    problem: StaticProblem, solve: Callable[[StaticProblem], StaticOptimum]
) -> StaticOptimum:
    """Solve with the least cap on the rewards that provably changes nothing."""
    scale = _ordinary_reward(problem)
    if scale is None:
        return solve(problem)

    cap = scale * math.ceil(_PROHIBITIVE * problem.length)
    while cap < table_of(problem.mdp).largest_reward:
        best = solve(_cap_penalties(problem, cap, scale))
        if largest_paid(problem, best.policy) <= cap:
            return best
        scale = cap
        cap *= _CAP_GROWTH
    return solve(problem)


def largest_paid(problem: StaticProblem, plan: StaticPolicy) -> float:
    """Return the largest absolute reward that a plan may collect."""
    table = table_of(problem.mdp)
    if plan.actions.ndim == 3:  # A random plan may take any action.
        return table.largest_reward
    return float(np.abs(table.rewards()[_outcomes_of(problem, plan)]).max(initial=0))


def _ordinary_reward(problem: StaticProblem) -> float | None:
    """Return the size of the rewards that surely matter, or None if a cap is not worth trying.

    Those are the reachable gains, and whatever the risk-neutral optimum pays.
    """
    table = table_of(problem.mdp)
    rewards = table.rewards()
    sizes = np.abs(rewards)
    smallest = float(np.min(sizes, where=sizes > 0, initial=np.inf))
    are_alike = table.largest_reward <= _PROHIBITIVE * smallest
    steps = problem.horizon or 0
    if are_alike or steps > min(MAX_STEPS, _MOST_CELLS // table.n_states):
        return None

    neutral = problem.policy(problem.actions(neutral_choices(problem, steps)))
    reachable = _reachable_outcomes(problem, np.ones(table.n_rows, bool), problem.start.successor)
    return max(rewards[reachable].max(), largest_paid(problem, neutral)) or smallest


def _cap_penalties(problem: StaticProblem, cap: float, scale: float) -> StaticProblem:
    table = table_of(problem.mdp)
    capped = replace(
        table,
        row_reward=table.row_reward.clip(-cap, cap),
        outcome_reward=table.outcome_reward.clip(-cap, cap),
    )
    return replace(problem, mdp=with_table(problem.mdp, capped), scale=scale)


def _reachable_outcomes(problem: StaticProblem, allowed: Bools, starts: Ints) -> Bools:
    """Mark the outcomes that can occur before the horizon, if only ``allowed`` rows are taken."""
    from scipy.sparse.csgraph import dijkstra

    with_sink_row = np.append(allowed, True)[: problem.table.n_rows]
    edges = Graph(problem.table).adjacency(with_sink_row)
    distance = dijkstra(edges, indices=starts, unweighted=True, min_only=True)

    table = table_of(problem.mdp)
    rows = allowed & (distance[table.row_state] < (problem.horizon or math.inf))
    return np.repeat(rows, np.diff(table.row_ptr))


def _outcomes_of(problem: StaticProblem, plan: StaticPolicy) -> Bools:
    """Mark the outcomes that can occur under a plan, at any reward so far."""
    table = table_of(problem.mdp)
    steps = len(plan.actions) if problem.horizon is None else problem.horizon
    states = problem.start.successor
    taken = np.zeros(table.n_rows, bool)
    for time in range(steps):
        rows = table.find_rows(*_possible_choices(plan, time, states))
        taken[rows] = True
        _, outcomes = gather_ranges(table.row_ptr, rows)
        continuing = outcomes[~table.terminations()[outcomes]]
        states = np.unique(table.successor[continuing])

    marked = np.repeat(taken, np.diff(table.row_ptr))
    if problem.horizon is None and len(states):  # The last rule holds from then on.
        last_rule = np.zeros(table.n_rows, bool)
        last_rule[table.find_rows(np.arange(table.n_states), plan.actions[-1])] = True
        marked |= _reachable_outcomes(problem, last_rule, states)
    return marked


def _possible_choices(plan: StaticPolicy, time: int, states: Ints) -> tuple[Ints, Ints]:
    """Return the pairs of one of the ``states`` and an action that the plan may take there."""
    time = min(time, len(plan.actions) - 1)
    n_states = plan.actions.shape[1]
    first_cell = time * n_states
    first, stop = plan.switch_cell.searchsorted([first_cell, first_cell + n_states])
    switch_states = plan.switch_cell[first:stop] - first_cell
    applies = np.isin(switch_states, states)
    return (
        np.append(states, switch_states[applies]),
        np.append(plan.actions[time, states], plan.switch_action[first:stop][applies]),
    )
