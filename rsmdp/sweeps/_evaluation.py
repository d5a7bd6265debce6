"""What a solution's policy is worth under another measure, by the same criterion."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from rsmdp._types import EPS, Floats, Ints
from rsmdp.measures import Expectation, RiskMeasure
from rsmdp.model._mdp import MDP
from rsmdp.model._plans import StaticPolicy
from rsmdp.model._table import gather_ranges
from rsmdp.solvers import solve
from rsmdp.solvers._bellman import Bellman
from rsmdp.solvers._horizon import backward
from rsmdp.solvers._problem import operator, solvable_measure, with_sink

# The most branches that following a static policy may take, over all its steps. A step counts
# for at least 100.
_MOST_BRANCHES = 5 * 10**6


def policy_value(
    mdp: MDP, policy: Any, measure: RiskMeasure, criterion: Mapping[str, Any], **options: Any
) -> float | None:
    """Return a policy's value from the start, or None if that could not be worked out."""
    if isinstance(policy, StaticPolicy):
        return _static_value(mdp, policy, measure)
    if policy.ndim == 2:
        discount = 1.0 if criterion["discount"] is None else criterion["discount"]
        values = _follow(mdp, policy, measure, len(policy), discount, np.zeros(mdp.n_states))
        return from_start(mdp, values)
    chain = mdp.with_policy(policy)
    solution = solve(chain, measure, **criterion, **options, strict=False, progress=False)
    return from_start(mdp, state_values(solution)) if solution.converged else None


def state_values(solution: Any) -> Floats:
    """Return each state's gain, or its value at time 0."""
    return np.atleast_2d(solution.gain if hasattr(solution, "gain") else solution.value)[0]


def from_start(mdp: MDP, values: Floats, outward: int = 0) -> float:
    """Average over the start distribution, rounding down or up if ``outward`` is −1 or 1."""
    starts = mdp.initial > 0
    weights, values = mdp.initial[starts], values[starts]
    low, high = values.min(), values.max()
    if np.isinf(low) or np.isinf(high):
        return float(outward * np.inf if low == -high and outward else float(low) + float(high))
    # Averaging the excess over the least keeps equal values exact.
    excess = weights @ (values - low)
    slack = np.spacing(excess) * 2 * (len(values) + 2) + 2 * np.spacing(abs(low) + excess)
    return float(np.clip(low + excess + outward * slack, low, high))


def _follow(
    mdp: MDP, actions: Ints, measure: RiskMeasure, horizon: int, discount: float, last: Floats
) -> Floats:
    """Return the values of taking ``actions[time]``, the last row from then on."""
    table, size = with_sink(mdp._table), mdp.n_states
    states, measure = np.arange(table.n_states), solvable_measure(measure)

    @lru_cache(maxsize=1)
    def following(choice: bytes) -> Bellman:
        chosen = np.pad(np.frombuffer(choice, actions.dtype), (0, table.n_states - size))
        return operator(table.follow(table.find_rows(states, chosen)), measure)

    def operator_at(time: int) -> Bellman:
        return following(actions[min(time, len(actions) - 1)].tobytes())

    values = np.pad(last, (0, table.n_states - size))
    for stage in backward(operator_at, values, size, horizon, discount):
        values = stage.value
    return values[:size]


def _static_value(mdp: MDP, policy: StaticPolicy, measure: RiskMeasure) -> float | None:
    if type(measure) is Expectation and not policy.uses_reward:
        steps, last = policy.horizon, np.zeros(mdp.n_states)
        if steps is None or policy.discount ** min(steps, 2**62) < EPS**2:  # As good as endless.
            steps, chain = len(policy.actions) - 1, mdp.with_policy(policy.actions[-1])
            last = state_values(solve(chain, discount=policy.discount, progress=False))
        return from_start(mdp, _follow(mdp, policy.actions, measure, steps, policy.discount, last))
    law = _return_law(mdp, policy)
    return None if law is None else float(measure.value(*law))


def _return_law(mdp: MDP, policy: StaticPolicy) -> tuple[Floats, Floats] | None:
    """Return the possible returns and their probabilities, if there are few enough."""
    if policy.horizon is None:
        return None
    table, budget = mdp._table, _MOST_BRANCHES
    rewards, ends = table.rewards(), table.terminations()
    states = np.flatnonzero(mdp.initial)
    sums, mass = np.zeros(len(states)), mdp.initial[states]
    finished = []
    for time in range(policy.horizon):
        if not len(states):
            break
        rows = table.find_rows(states, policy.action(states, time, sums))
        counts = table.row_ptr[rows + 1] - table.row_ptr[rows]
        if (budget := budget - max(int(counts.sum(dtype=np.int64)), 100)) < 0:
            return None
        _, taken = gather_ranges(table.row_ptr, rows)
        sums = np.repeat(sums, counts) + policy.discount**time * rewards[taken]
        mass = np.repeat(mass, counts) * table.probability[taken]
        over = ends[taken]
        finished.append((sums[over], mass[over]))
        nodes, index = np.unique((table.successor[taken] + 1j * sums)[~over], return_inverse=True)
        states, sums = nodes.real.astype(np.int64), nodes.imag
        mass = np.bincount(index, mass[~over]).astype(np.float64)
    outcomes, probabilities = map(np.concatenate, zip(*finished, (sums, mass), strict=True))
    return outcomes, probabilities
