"""Keep rewards that do not matter to the whole return from setting its scale.

Rewards out of reach of the start can be capped freely. Raising a penalty can only raise the
optimum, so an upper bound still holds; and the lower bound holds for a plan that never pays one.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rsmdp._core import Bools, Graph, Ints, gather_ranges
from rsmdp.measures import Expectation
from rsmdp.policies import StaticPolicy
from rsmdp.solvers.criteria.static._memory_budget import longest_plan
from rsmdp.solvers.criteria.static._nested import solve_nested
from rsmdp.solvers.criteria.static._problem import StaticOptimum, StaticProblem

# Penalties are cut to this many times the most that the ordinary rewards can add up to.
_PROHIBITIVE = 4
# If a plan pays a cut penalty all the same, the cap is raised by this factor.
_RAISE = 1e3


def solve_tamed(
    problem: StaticProblem, solve: Callable[[StaticProblem], StaticOptimum]
) -> StaticOptimum:
    """Solve with the least cap on the rewards that provably changes nothing."""
    table, cap = problem.mdp._table, math.inf
    sizes = np.abs(rewards := table.rewards())
    varied = table.largest_reward > _PROHIBITIVE * np.min(sizes, where=sizes > 0, initial=np.inf)
    if varied and (problem.horizon or 0) <= longest_plan(problem):
        neutral = solve_nested(problem, Expectation(), False).policy
        possible = _outcomes_in_reach(problem, np.ones(table.n_rows, bool), problem.start.successor)
        scale = max(rewards[possible].max(), largest_paid(problem, neutral))
        scale = scale or sizes[sizes > 0].min()
        cap = scale * math.ceil(_PROHIBITIVE * problem.length)
    while cap < table.largest_reward:
        capped = replace(
            table,
            row_reward=table.row_reward.clip(-cap, cap),
            outcome_reward=table.outcome_reward.clip(-cap, cap),
        )
        best = solve(replace(problem, mdp=problem.mdp._with_table(capped), scale=scale))
        if largest_paid(problem, best.policy) <= cap:
            return best
        scale, cap = cap, _RAISE * cap
    return solve(problem)


def largest_paid(problem: StaticProblem, plan: StaticPolicy) -> float:
    """Return the largest absolute reward that a plan may collect."""
    table = problem.mdp._table
    if plan.actions.ndim == 3:  # A random plan may take any action.
        return table.largest_reward
    return float(np.abs(table.rewards()[_outcomes_of(problem, plan)]).max(initial=0))


def _outcomes_in_reach(problem: StaticProblem, alive: Bools, starts: Ints) -> Bools:
    """Mark the outcomes that can occur before the horizon, if only ``alive`` rows are taken."""
    from scipy.sparse.csgraph import dijkstra

    edges = Graph(problem.table).adjacency(np.append(alive, True)[: problem.table.n_rows])
    distance = dijkstra(edges, indices=starts, unweighted=True, min_only=True)
    own = problem.mdp._table
    rows = alive & (distance[own.row_state] < (problem.horizon or math.inf))
    return np.repeat(rows, np.diff(own.row_ptr))


def _outcomes_of(problem: StaticProblem, plan: StaticPolicy) -> Bools:
    """Mark the outcomes that can occur under a plan, at any reward so far."""
    table, size = problem.mdp._table, problem.mdp.n_states
    lengths, states = np.diff(table.row_ptr), problem.start.successor
    taken, last = np.zeros(table.n_rows, bool), len(plan.actions) - 1
    endless = problem.horizon is None
    for time in range(last + 1 if endless else problem.horizon or 0):
        cell = min(time, last) * size
        switches = slice(*plan.switch_cell.searchsorted([cell, cell + size]))
        here = np.isin(others := plan.switch_cell[switches] - cell, states)
        actions = np.append(
            plan.actions[min(time, last), states], plan.switch_action[switches][here]
        )
        taken[rows := table.find_rows(np.append(states, others[here]), actions)] = True
        outcomes = gather_ranges(table.row_ptr, rows)[1]
        states = np.unique(table.successor[outcomes[~table.terminations()[outcomes]]])
    marked = np.repeat(taken, lengths)
    if endless and len(states):  # The last rule holds from then on.
        rule = np.zeros(table.n_rows, bool)
        rule[table.find_rows(np.arange(size), plan.actions[-1])] = True
        marked |= _outcomes_in_reach(problem, rule, states)
    return marked
