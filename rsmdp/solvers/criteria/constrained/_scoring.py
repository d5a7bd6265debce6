"""The expected reward and costs of any policy, a mixture included, with bounds."""

from dataclasses import replace

import numpy as np

from rsmdp._core import EPS, Bools, Bounded, Floats, ModelError, gather_ranges, internals
from rsmdp._labels import Names
from rsmdp.model import (
    MDP,
    assemble_model,
    changed,
    following,
    keeping_outcomes,
    table_of,
    with_table,
)
from rsmdp.policies import Policy
from rsmdp.solvers.criteria._criterion import Criterion
from rsmdp.solvers.criteria._visits import reachable_part
from rsmdp.solvers.criteria.constrained._arguments import horizon_and_discount, summing_criterion
from rsmdp.solvers.criteria.constrained._counted import ENDED, counting_step, follow_counted
from rsmdp.solvers.criteria.constrained._occupancy import RowPayoffs
from rsmdp.solvers.criteria.static import (
    MAX_ATOMS,
    USUAL_ATOMS,
    Episodes,
    expected_sums,
    longest_episode,
    sums_until_termination,
)
from rsmdp.solvers.criteria.total import solve_total

#: The mean from the start of each further cost by its name, and of the reward under `REWARD`.
Means = dict[str | None, Bounded[float]]
REWARD = None
# A bound on what hardly any path pays needs few digits.
_ROUGH_TOL = 1e-3


def expectations(mdp: MDP, policy: Policy, criterion: Criterion, tol: float) -> Means:
    """Return the mean from the start of each further cost, and under None that of the reward."""
    weights = np.array([weight for weight, _ in policy.parts])
    parts = [_of_one_plan(mdp, part, criterion, tol) for _, part in policy.parts]
    return {name: _weighted_sum(weights, [means[name] for means in parts]) for name in parts[0]}


def cost_values(means: Means) -> dict[str, float]:
    """Return the further costs alone, without their bounds."""
    return {name: mean.value for name, mean in means.items() if name is not None}


def paying_by_outcome(mdp: MDP, amounts: Floats) -> MDP:
    """Return the model in which each outcome pays this reward, without further costs."""
    table = table_of(mdp)
    paid = replace(table, row_reward=np.zeros(table.n_rows), outcome_reward=amounts)
    return with_table(mdp, paid)


def keeping_rows(mdp: MDP, is_kept: Bools) -> MDP:
    """Return the model of these rows. A state that has none, and so is not reached, keeps one."""
    table = table_of(mdp)
    has_row = np.logical_or.reduceat(is_kept, table.state_ptr[:-1])
    rows = np.union1d(np.flatnonzero(is_kept), table.state_ptr[:-1][~has_row])
    _, outcomes = gather_ranges(table.row_ptr, rows)
    return changed(keeping_outcomes(mdp, outcomes), table=table.select_rows(rows))


def max_atoms(policy: Policy) -> int:
    """A plan that rounds its rewards has few enough sums to follow them all."""
    rounds_rewards = policy.memory is not None and policy.memory.step is not None
    return MAX_ATOMS if rounds_rewards else USUAL_ATOMS


def _atoms_for_sums(policy: Policy) -> int:
    """Without memory, the means depend only on the chance of each state."""
    return 1 if policy.memory is None else max_atoms(policy)


def _weighted_sum(weights: Floats, parts: list[Bounded[float]]) -> Bounded[float]:
    terms = weights[:, None] * np.array(parts)
    with np.errstate(invalid="ignore"):  # Parts worth +inf and −inf have no mean.
        value, lower, upper = terms.sum(axis=0).tolist()
        rounding = EPS * 2 * (len(parts) - 1) * np.abs(terms).sum(axis=0)
    _, below, above = np.nan_to_num(rounding, posinf=0).tolist()
    return Bounded(value, lower - below, upper + above)


def _amounts(mdp: MDP) -> dict[str | None, Floats]:
    """Return what each outcome pays: the reward, and each further cost."""
    return dict([(REWARD, table_of(mdp).rewards()), *internals(mdp).costs.items()])


def _of_one_plan(mdp: MDP, policy: Policy, criterion: Criterion, tol: float) -> Means:
    horizon, discount = horizon_and_discount(criterion)
    if policy.memory is None and (horizon is not None or policy.is_stationary):
        if criterion.family == "static":
            criterion = summing_criterion(horizon, discount)
        return _by_policy_evaluation(mdp, policy, criterion, tol)

    if criterion.family == "average":
        raise ModelError(
            "the policy changes with time, so evaluate it with a horizon, a discount or total=True"
        )
    if horizon is not None or policy.horizon is None:
        policy.require_steps(horizon)
        step = counting_step(mdp, policy, horizon or len(policy.rules), discount)
        if step is not None:
            return _by_counting(mdp, policy, step, summing_criterion(horizon, discount), tol)

    if horizon is None and discount == 1:
        if policy.horizon is None:
            return _until_termination(mdp, policy)
        horizon = longest_episode(mdp)
    return _by_following_paths(mdp, policy, horizon, discount)


def _by_policy_evaluation(mdp: MDP, policy: Policy, criterion: Criterion, tol: float) -> Means:
    """Evaluate a Markov policy once for each amount, with that amount as the reward."""
    if criterion.stationary:  # Follow the policy once, for all the amounts.
        mdp = _reachable_chain(mdp, policy.rules[0])
        policy = Policy(np.zeros((1, mdp.n_states), np.int64))

    means: Means = {}
    for name, amount in _amounts(mdp).items():
        model = paying_by_outcome(mdp, amount)
        found = criterion.evaluate(model, policy, None, tol=tol, strict=False, progress=False)
        value, lower, upper = found.start_value, found.start_lower, found.start_upper
        if value is None or lower is None or upper is None:
            means[name] = Bounded(np.nan, -np.inf, np.inf)
        else:
            means[name] = Bounded(value, lower, upper)
    return means


def _reachable_chain(mdp: MDP, rule: np.ndarray) -> MDP:
    """Return the one-action model of a rule, without the states that cannot follow the start."""
    whole = following(mdp, rule)
    chain, states = reachable_part(table_of(whole), mdp.initial)
    _, outcomes = gather_ranges(table_of(whole).row_ptr, states)
    costs = {name: cost[outcomes] for name, cost in internals(whole).costs.items()}
    names = Names(range(len(states)), range(1))
    return changed(assemble_model(chain, names, mdp.initial[states]), costs=costs)


def _by_counting(mdp: MDP, policy: Policy, step: float, criterion: Criterion, tol: float) -> Means:
    """Follow a plan that counts in whole steps. Without a horizon, its last rule takes over."""
    horizon, discount = horizon_and_discount(criterion)
    n_steps = len(policy.rules) if horizon is None else horizon
    counted = follow_counted(mdp, policy, step, n_steps, discount)
    amounts = _amounts(mdp)
    payoffs = RowPayoffs(mdp, list(internals(mdp).costs.values()))
    sums = payoffs.means @ counted.visits
    errors = 8 * EPS * (n_steps + 64) * table_of(mdp).longest_row * (payoffs.sizes @ counted.visits)
    means = dict(zip(amounts, map(Bounded, sums, sums - errors, sums + errors), strict=True))

    left = np.zeros(mdp.n_states)
    for state in counted.masses.keys() - {ENDED}:
        left[state] = counted.masses[state].mass.sum()
    weight = discount**n_steps * left.sum()
    if horizon is not None or not weight:
        return {name: Bounded(*map(float, mean)) for name, mean in means.items()}

    restarted = changed(mdp, initial=left / left.sum())
    later = _by_policy_evaluation(restarted, Policy(policy.rules[-1:]), criterion, tol)
    weights = np.array([1.0, weight])
    return {name: _weighted_sum(weights, [means[name], later[name]]) for name in amounts}


def _until_termination(mdp: MDP, policy: Policy) -> Means:
    """Add up the amounts along every path until few go on, and bound what those may still pay."""
    amounts = _amounts(mdp)
    as_costs = {}
    for number, amount in enumerate(amounts.values()):
        as_costs[f"sum {number}"] = amount
        as_costs[f"size {number}"] = np.abs(amount)
    run = Episodes.of(changed(mdp, costs=as_costs), policy, None, 1.0)
    followed = sums_until_termination(run, _atoms_for_sums(policy))

    assert run.ending is not None
    possible = keeping_rows(mdp, run.ending.rows_between(-np.inf, np.inf))
    is_left = followed.left > 0
    relative_error = 4 * EPS * (followed.time + table_of(mdp).longest_row)

    means: Means = {}
    for number, (name, amount) in enumerate(_amounts(possible).items()):
        error = relative_error * followed.sums[f"size {number}"]
        if is_left.any() or followed.in_doubt:
            sizes = paying_by_outcome(possible, np.abs(amount))
            most = solve_total(sizes, tol=_ROUGH_TOL, strict=False, progress=False).upper
            error += float(followed.left[is_left] @ most[is_left])
            if followed.in_doubt:  # Both what was added for those paths and the truth are bounded.
                error += 2 * followed.in_doubt * float(most.max())
        value = followed.sums[f"sum {number}"]
        means[name] = Bounded(value, value - error, value + error)
    return means


def _by_following_paths(mdp: MDP, policy: Policy, horizon: int | None, discount: float) -> Means:
    """Add up the amounts along every path, for a plan with memory or without a horizon."""
    policy.require_steps(horizon)
    run = Episodes.of(mdp, policy, horizon, discount)
    sums, steps_in_doubt = expected_sums(run, _atoms_for_sums(policy))
    length = (horizon or 0) if discount == 1 else 1 / (1 - discount)
    rounding = 4 * EPS * (run.steps() + table_of(mdp).longest_row) * length

    means: Means = {}
    for name, amount in _amounts(mdp).items():
        spread = max(amount.max(), 0) - min(amount.min(), 0)
        error = float((steps_in_doubt + rounding) * spread)
        means[name] = Bounded(sums[name], sums[name] - error, sums[name] + error)
    return means
