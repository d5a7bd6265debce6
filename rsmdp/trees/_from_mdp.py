"""The tree of all histories of an MDP under a policy.

Each outcome of a step is one branch, so the nested value of the cash after a node obeys
v_t(s) = measure[r + discount·v_{t+1}(s′)], the finite-horizon Bellman equation.
"""

from typing import NamedTuple

import numpy as np

from rsmdp._core import (
    Bools,
    Floats,
    Ints,
    ModelError,
    check_count,
    check_discount,
    check_number,
    gather_ranges,
    vector,
)
from rsmdp.measures import Numbers
from rsmdp.model import MDP, ModelLike, Start, as_mdp
from rsmdp.policies import PolicyLike, read_policy
from rsmdp.trees._layout import Layout, child_pointers, finish


class _Step(NamedTuple):
    """The outcomes of each state under one time's decision rule."""

    ptr: Ints
    successor: Ints
    probability: Floats
    reward: Floats
    terminated: Bools

    def follow(self, states: Ints) -> tuple[Ints, Ints]:
        """Return how many outcomes each of ``states`` has, and all of them in order."""
        ptr, outcomes = gather_ranges(self.ptr, states)
        return np.diff(ptr), outcomes


class _Level(NamedTuple):
    """The nodes of one time."""

    state: Ints
    probability: Floats
    cash: Floats


class _Steps:
    """A model under a policy: the `_Step` of each time up to the horizon."""

    def __init__(self, mdp: MDP, source: PolicyLike | None, horizon: int | None) -> None:
        if source is None:
            if mdp.available.sum() != mdp.n_states:
                raise ModelError(
                    "the model has a choice of actions, so a policy is needed; pass one, such as a "
                    "solution of solve_horizon"
                )
            source = mdp.available.argmax(axis=1)
        if horizon is not None:
            horizon = check_count("horizon", horizon)

        policy = read_policy(source, mdp, horizon, check=False)  # Each rule is checked when used.
        if policy.mixture:
            policy.stationary_rule("")  # This raises the error that explains mixtures.
        if policy.memory is not None:
            raise ModelError(
                "the policy depends on the reward so far, but a tree is unrolled by time and "
                "state; return_distribution gives the distribution of its return"
            )
        horizon = check_count("horizon", policy.horizon if horizon is None else horizon)
        if policy.horizon is not None and policy.horizon < horizon:
            raise ModelError(
                f"the policy has rules for {policy.horizon} times, but the horizon is {horizon}; "
                "leave the horizon out, or solve for this one"
            )

        self.mdp = mdp
        self.policy = policy
        self.horizon = horizon
        self._latest: dict[int, _Step] = {}  # By the index of its rule.

    def at(self, time: int) -> _Step:
        """Return the step of one time. The latest is kept, so a stationary policy costs one."""
        index = min(time, len(self.policy.rules) - 1)
        if index not in self._latest:
            self._latest = {index: self._step_of_rule(index)}
        return self._latest[index]

    def _step_of_rule(self, index: int) -> _Step:
        try:
            outcomes = self.mdp.with_policy(self.policy.rules[index]).to_outcomes()
        except ModelError as error:
            place = "" if self.policy.is_stationary else f"time {index}, "
            raise ModelError(f"{place}{error}") from None
        ptr = np.searchsorted(outcomes.state, np.arange(self.mdp.n_states + 1))
        return _Step(
            ptr, outcomes.next_state, outcomes.probability, outcomes.reward, outcomes.terminated
        )


def layout_from_mdp(
    model: ModelLike,
    policy: PolicyLike | None,
    horizon: int | None,
    start: Start | None,
    discount: float,
    terminal_reward: Numbers | None,
    max_nodes: int,
) -> Layout:
    """Do the work of `ScenarioTree.from_mdp`."""
    mdp = as_mdp(model)
    discount = check_discount(discount)
    terminal = np.zeros(mdp.n_states)
    if terminal_reward is not None:
        terminal = vector("terminal_reward", terminal_reward, mdp.n_states, "state")
    steps = _Steps(mdp, policy, horizon)
    initial = _initial(mdp, start)
    _refuse_if_large(steps, np.flatnonzero(initial), check_number("max_nodes", max_nodes, 0))
    return finish(_unroll(steps, initial, discount, terminal))


def _unroll(steps: _Steps, initial: Floats, discount: float, terminal: Floats) -> Layout:
    """Build the tree one time after another, until the horizon or until all paths have ended."""
    levels = []
    n_children: list[Ints] = []
    discounts = []
    states: Ints = np.flatnonzero(initial)
    if len(states) > 1:  # A root without a state draws the start, which takes no time.
        levels.append(_Level(np.array([-1]), np.ones(1), np.zeros(1)))
        n_children.append(np.array([len(states)]))
        discounts.append(1.0)
    levels.append(_Level(states, initial[states], np.zeros(len(states))))
    discounts.append(1.0)

    running = np.ones(len(states), bool)
    for time in range(steps.horizon):
        if not running.any():
            break
        step = steps.at(time)
        counts = np.zeros(len(states), np.int64)
        counts[running], outcomes = step.follow(states[running])
        states = step.successor[outcomes]
        running = ~step.terminated[outcomes]
        levels.append(_Level(states, step.probability[outcomes], step.reward[outcomes]))
        n_children.append(counts)
        discounts.append(discount)
    levels[-1].cash[running] += discounts[-1] * terminal[states[running]]
    n_children.append(np.zeros(len(states), np.int64))

    return Layout(
        child_ptr=child_pointers(np.concatenate(n_children)),
        probability=np.concatenate([level.probability for level in levels]),
        cash=np.concatenate([level.cash for level in levels]),
        discounts=None if discount == 1 else np.array(discounts),
        names=steps.mdp.state_labels,
        name_index=np.concatenate([level.state for level in levels]),
    )


def _initial(mdp: MDP, start: Start | None) -> Floats:
    """Return the probability of each start. A whole number that is no state's label is an index."""
    if start is None:
        return mdp.initial
    try:
        index = check_count("start", start, 0, mdp.n_states - 1)
    except ValueError:
        index = None
    if index is not None and index not in mdp.state_labels:
        start = {mdp.state_labels[index]: 1.0}
    return mdp.with_initial(start).initial


def _refuse_if_large(steps: _Steps, states: Ints, limit: float) -> None:
    """Count the nodes by state, without building any."""
    paths = np.ones(len(states))  # How many nodes of the current time are in each of `states`.
    total = len(states) + 1 if len(states) > 1 else 1
    for time in range(steps.horizon):
        step = steps.at(time)
        counts, outcomes = step.follow(states)
        paths_by_outcome = np.repeat(paths, counts)
        total += paths_by_outcome.sum()
        if total > limit:
            raise _too_large(limit, f" after {time + 1} of {steps.horizon} steps")

        running = ~step.terminated[outcomes]
        states, merged = np.unique(step.successor[outcomes][running], return_inverse=True)
        if len(states) == 0:
            return
        paths = np.bincount(merged, paths_by_outcome[running]).astype(np.float64)
        # A path that outlasts the number of states has found a cycle, and lasts to the horizon.
        if time > steps.mdp.n_states and steps.horizon > limit:
            raise _too_large(limit, "")


def _too_large(limit: float, when: str) -> ModelError:
    return ModelError(
        f"the tree would have more than {limit:,.0f} nodes{when}; shorten the horizon, "
        "raise max_nodes, or use rsmdp.evaluate with this horizon"
    )
