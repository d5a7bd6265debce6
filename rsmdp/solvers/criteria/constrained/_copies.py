"""A mixture of plans as one plan, on a model with a copy of the states for each of them."""

import numpy as np

from rsmdp._core import Table, pointers
from rsmdp._labels import Names
from rsmdp.model import MDP, assemble_model, table_of
from rsmdp.policies import MixedPolicy, StaticPolicy


def as_one_plan(mdp: MDP, mixed: MixedPolicy) -> tuple[MDP, StaticPolicy] | None:
    """Return the copies, whose start makes the draw, and their plan, which has no horizon.

    Returns None if the plans do not read the time and the reward so far in the same way.
    """
    plans = mixed.plans
    with_memory = [plan for plan in plans if plan.uses_reward]
    n_times = max(len(plan.actions) for plan in plans)
    steps = {plan.step for plan in with_memory}
    are_alike = len(steps) <= 1 and len({plan.actions.ndim for plan in plans}) == 1
    if not are_alike or any(len(plan.actions) < n_times for plan in with_memory):
        return None

    n_states = mdp.n_states
    rules, cells = [], []
    for copy, plan in enumerate(plans):
        rules.append(plan.actions[np.arange(n_times).clip(max=len(plan.actions) - 1)])
        time, state = np.divmod(plan.switch_cell, n_states)
        cells.append((time * len(plans) + copy) * n_states + state)
    order = np.argsort(np.concatenate(cells), kind="stable")
    joined = StaticPolicy(
        actions=np.concatenate(rules, axis=1),
        horizon=None,
        discount=1.0,
        switch_cell=np.concatenate(cells)[order],
        switch_level=np.concatenate([plan.switch_level for plan in plans])[order],
        switch_action=np.concatenate([plan.switch_action for plan in plans])[order],
        step=steps.pop() if steps else None,
    )
    names = Names(range(len(plans) * n_states), range(mdp.n_actions))
    initial = np.outer(mixed.weights, mdp.initial).ravel()
    return assemble_model(_copied(table_of(mdp), len(plans)), names, initial), joined


def _copied(table: Table, count: int) -> Table:
    return Table(
        state_ptr=pointers(np.tile(np.diff(table.state_ptr), count)),
        row_action=np.tile(table.row_action, count),
        row_ptr=pointers(np.tile(np.diff(table.row_ptr), count)),
        successor=np.add.outer(table.n_states * np.arange(count), table.successor).ravel(),
        probability=np.tile(table.probability, count),
        row_reward=np.zeros(count * table.n_rows),
        outcome_reward=np.tile(table.rewards(), count),
        terminated=np.tile(table.terminations(), count),
    )
