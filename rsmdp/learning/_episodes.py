"""Turn a model and any kind of policy into the episodes that are simulated or enumerated."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rsmdp._errors import ModelError
from rsmdp._types import Bools, Floats, Ints
from rsmdp.model import MDP, HorizonSolution, StaticPolicy, StaticSolution
from rsmdp.model._checks import numbers
from rsmdp.model._graph import Graph
from rsmdp.model._mdp import as_mdp
from rsmdp.model._policies import available_rows
from rsmdp.model._solutions import Solution
from rsmdp.solvers._options import check_count, check_discount, check_state_values

MAX_STEPS = 10**7
# Without a horizon, episodes are cut once the discount has shrunk the rewards by this factor.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class Episodes:
    """A policy on a model. A stationary policy is folded into ``mdp``, and ``plan`` is None."""

    mdp: MDP
    plan: StaticPolicy | None
    horizon: int | None
    discount: float
    terminal_reward: Floats | None

    @classmethod
    def of(
        cls, model: Any, policy: Any, horizon: Any, discount: Any, terminal_reward: Any
    ) -> "Episodes":
        """Check the arguments, and fill in the horizon and the discount from the policy."""
        mdp, source = as_mdp(model), policy
        horizon = None if horizon is None else check_count(horizon, "horizon", 0)
        if isinstance(policy, Solution | StaticSolution):
            policy = policy.policy
        if discount is None:
            discount = getattr(source, "discount", 1.0)
        discount = check_discount(discount, allow_one=True)
        if not isinstance(policy, StaticPolicy):
            if callable(policy) or hasattr(policy, "predict") or isinstance(policy, dict):
                raise ModelError(
                    f"policy is a {type(policy).__name__}; expected an array, a solution or a "
                    "StaticPolicy. rsmdp.learning.policy_table turns an agent into an array"
                )
            policy = numbers(policy, "policy")
            if isinstance(source, HorizonSolution) or _is_timed(policy, mdp, horizon):
                policy = StaticPolicy(actions=policy, horizon=len(policy), discount=discount)
        if isinstance(policy, StaticPolicy):
            plan = checked_plan(policy, mdp)
            horizon = plan.horizon if horizon is None else horizon
        else:
            mdp, plan = mdp.with_policy(policy), None
        if terminal_reward is not None:
            if horizon is None:
                raise ValueError("terminal_reward is paid at the horizon, but there is no horizon")
            terminal_reward = check_state_values(terminal_reward, "terminal_reward", mdp.n_states)
        return cls(mdp, plan, horizon, discount, terminal_reward)

    def steps(self) -> int:
        """Return the most steps that an episode takes, or refuse episodes that are too long."""
        if self.horizon is not None:
            if self.horizon > MAX_STEPS:
                raise ValueError(f"horizon is {self.horizon:,}, but the limit is {MAX_STEPS:,}")
            return self.horizon
        if self.discount < 1:
            steps = math.ceil(math.log(_NEGLIGIBLE) / math.log(max(self.discount, _NEGLIGIBLE)))
            if steps <= MAX_STEPS:
                return steps
        if self.plan is not None or not self._surely_ends():
            raise ValueError(
                f"with discount {self.discount!r} and no horizon, episodes run until they "
                "terminate, but under this policy some may never. Pass a horizon, or a discount "
                "further below 1"
            )
        return MAX_STEPS

    def going_on(self, time: int, states: Ints) -> Bools | None:
        """Mark the episodes that must take another step; None means all of them."""
        covered = np.inf if self.plan is None or self.plan.horizon is None else self.plan.horizon
        if self.horizon is not None and time < covered:
            return None
        going = ~self._at_rest[states]
        if time >= covered and (going | (self.terminal_reward is not None)).any():
            raise ValueError(
                f"horizon is {self.horizon:,}, but the policy covers only {covered:,} steps and "
                "some episodes go on. Leave the horizon out, or solve for a longer one"
            )
        return going

    def rows(self, time: int, states: Ints, accumulated: Floats) -> Ints:
        """Return the row of the model's table that the policy takes in each state."""
        if self.plan is None:
            return states
        table, actions = self.mdp._table, self.plan._choose(time, states, accumulated)
        if table.n_rows == table.n_states * self.mdp.n_actions:
            return states * self.mdp.n_actions + actions
        rows = available_rows(table, self.mdp._names, states, actions, f"policy, time {time}")
        return rows.astype(np.int64)

    @cached_property
    def _graph(self) -> Graph:
        """The graph in which a terminating outcome leads nowhere new."""
        table = self.mdp._table
        successor = np.where(table.terminations(), self._owner, table.successor)
        return Graph(replace(table, successor=successor))

    @cached_property
    def _owner(self) -> Ints:
        return np.repeat(np.arange(self.mdp.n_states), np.diff(self.mdp._table.outcome_ptr))

    @cached_property
    def _at_rest(self) -> Bools:
        """The states from which neither a reward nor termination can follow."""
        table = self.mdp._table
        return ~self._reaches(self._owner[(table.rewards() != 0) | table.terminations()])

    def _surely_ends(self) -> bool:
        ends = np.append(self._owner[self.mdp._table.terminations()], np.flatnonzero(self._at_rest))
        endless = self._reaches(np.flatnonzero(~self._reaches(ends)))
        return not self.mdp.initial[endless].any()

    def _reaches(self, targets: Ints) -> Bools:
        targets = np.unique(targets)
        return self._graph.flood(targets, np.zeros(len(targets)))[0] >= 0


def _is_timed(policy: np.ndarray, mdp: MDP, horizon: int | None) -> bool:
    """Tell (H, S) action indices from (S, A) probabilities, which coincide if H = S = A."""
    if policy.ndim != 2:
        return False
    if policy.shape[1] != mdp.n_states:
        if policy.shape != (mdp.n_states, mdp.n_actions):
            raise ModelError(
                f"policy has shape {policy.shape}; expected ({mdp.n_states},) or (horizon, "
                f"{mdp.n_states}) action indices, or ({mdp.n_states}, {mdp.n_actions}) "
                "probabilities"
            )
        return False
    if policy.shape != (mdp.n_states, mdp.n_actions):
        return True
    sums_to_one = bool(np.allclose(policy.sum(axis=1), 1))
    if policy.dtype.kind in "iu":
        return not (sums_to_one and horizon is not None and horizon > len(policy))
    return not sums_to_one and policy.dtype.kind == "f" and bool((policy == policy.round()).all())


def checked_plan(plan: StaticPolicy, mdp: MDP) -> StaticPolicy:
    """Return the plan if its states and actions are the model's."""
    actions, top = plan.actions, mdp.n_actions - 1
    if actions.shape[1] != mdp.n_states:
        raise ModelError(
            f"the policy is for {actions.shape[1]} states, but the model has {mdp.n_states}"
        )
    if not (valid := (actions >= 0) & (actions <= top) & (actions == np.floor(actions))).all():
        time, state = np.argwhere(~valid)[0].tolist()
        hint = ". If these are probabilities, their shape must be (states, actions)"
        raise ModelError(
            f"policy, time {time}, {mdp._names.state(state)}: the action is "
            f"{actions[time, state]}; expected an action index from 0 to {top}"
            + hint
            * bool(0 < actions[time, state] < 1)
        )
    if not ((plan.switch_action >= 0) & (plan.switch_action <= top)).all():
        raise ModelError(f"the policy takes actions outside 0 to {top}, which the model has")
    return plan
