"""The episodes of a policy on a model, which are simulated or enumerated."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rsmdp._core import Bools, Floats, Graph, Ints, check_count, gather_ranges, owners
from rsmdp._labels import state_values
from rsmdp.model import MDP, with_sink
from rsmdp.policies import Policy, StaticPolicy, available_rows

MAX_EPISODE_STEPS = 10**7
# Without a horizon, episodes are cut once the discount has shrunk the rewards by this factor.
NEGLIGIBLE_DISCOUNT = 1e-12


@dataclass(frozen=True)
class Episodes:
    """A policy on a model. A stationary one is folded into ``mdp``, and ``policy`` is None."""

    mdp: MDP
    policy: Policy | None
    horizon: int | None
    discount: float
    terminal_reward: Floats | None

    @classmethod
    def of(
        cls, mdp: MDP, policy: Policy, horizon: int | None, discount: float, paid: Any = None
    ) -> "Episodes":
        """``paid`` is the reward for each state reached at the horizon."""
        assert not policy.mixture
        if paid is not None:
            if horizon is None:
                raise ValueError("terminal_reward is paid at the horizon, but there is no horizon")
            paid = state_values("terminal_reward", paid, mdp._names)
        if policy.is_stationary:
            return cls(mdp._following(policy.rules[0]), None, horizon, discount, paid)
        return cls(mdp, policy, horizon, discount, paid)

    @property
    def memory(self) -> StaticPolicy | None:
        """The plan, if its actions depend on the reward so far."""
        return self.policy.memory if self.policy else None

    def steps(self) -> int:
        """Return the most steps that an episode takes, or refuse episodes that are too long."""
        if self.horizon is not None:
            return check_count("horizon", self.horizon, 0, MAX_EPISODE_STEPS)
        if self.discount < 1:
            steps = math.ceil(
                math.log(NEGLIGIBLE_DISCOUNT) / math.log(max(self.discount, NEGLIGIBLE_DISCOUNT))
            )
            if steps <= MAX_EPISODE_STEPS:
                return steps
        if self.policy is not None or not self._surely_ends():
            raise ValueError(
                f"with discount {self.discount!r} and no horizon, episodes run until they "
                "terminate, but under this policy some may never. Pass a horizon, or a discount "
                "further below 1"
            )
        return MAX_EPISODE_STEPS

    def going_on(self, time: int, states: Ints) -> Bools | None:
        """Mark the episodes that must take another step; None means all of them."""
        covered = (
            np.inf if self.policy is None or self.policy.horizon is None else self.policy.horizon
        )
        if self.horizon is not None and time < covered:
            return None
        going = ~self._at_rest[states]
        if time >= covered and (going | (self.terminal_reward is not None)).any():
            raise ValueError(
                f"horizon is {self.horizon:,}, but the policy covers only {covered:,} steps and "
                "some episodes go on. Leave the horizon out, or solve for a longer one"
            )
        return going

    def rows(self, time: int, states: Ints, accumulated: Floats) -> tuple[MDP, Ints]:
        """Return a model for this time, and the row of it that the policy takes in each state."""
        mdp, policy = self.mdp, self.policy
        if policy is None:
            return mdp, states
        if policy.is_random:
            return mdp._following(policy.rule(time), time), states
        actions = policy.actions(time, states, accumulated)
        if mdp._table.n_rows == mdp.n_states * mdp.n_actions:
            return mdp, states * mdp.n_actions + actions
        return mdp, available_rows(mdp, states, actions, time).astype(np.int64)

    @cached_property
    def _graph(self) -> Graph:
        """The graph in which a terminating outcome leads nowhere new."""
        table = self.mdp._table
        successor = np.where(table.terminations(), table.sources(), table.successor)
        return Graph(replace(table, successor=successor))

    @cached_property
    def _at_rest(self) -> Bools:
        """The states from which neither a reward nor termination can follow."""
        table = self.mdp._table
        costly = np.any([cost != 0 for cost in self.mdp._costs.values()], axis=0)
        return ~self._graph.reaches(
            self._has((table.rewards() != 0) | table.terminations() | costly)
        )

    def _surely_ends(self) -> bool:
        may_end = self._graph.reaches(self._has(self.mdp._table.terminations()) | self._at_rest)
        return not self.mdp.initial[self._graph.reaches(~may_end)].any()

    def _has(self, outcomes: Bools) -> Bools:
        return np.logical_or.reduceat(outcomes, self.mdp._table.outcome_ptr[:-1])


def longest_episode(mdp: MDP) -> int:
    """Return the most steps until any episode has ended or come to rest; raise if unbounded."""
    table = mdp._table
    busy = (table.rewards() != 0) | np.any([cost != 0 for cost in mdp._costs.values()], axis=0)
    graph = Graph(with_sink(table))
    active = graph.reaches(graph.table.padded(np.logical_or.reduceat(busy, table.outcome_ptr[:-1])))
    edges, states = graph.adjacency(), np.flatnonzero((mdp.initial > 0) & active[: mdp.n_states])
    from scipy.sparse.csgraph import dijkstra

    label, source = graph.strong_components(), owners(edges.indptr)
    in_reach = active & (
        dijkstra(edges, indices=np.flatnonzero(mdp.initial), min_only=True) < np.inf
    )
    if (cyclic := in_reach[source] & (label[source] == label[edges.indices])).any():
        raise ValueError(
            "the whole return needs a horizon or a discount, since episodes can return to "
            f"{mdp._names.state(int(source[cyclic.argmax()]))} and so have no bounded length; "
            "solve_total needs neither"
        )
    steps = 0
    while len(states):
        after = np.unique(edges.indices[gather_ranges(edges.indptr, states)[1]])
        steps, states = steps + 1, after[active[after]]
    return max(steps, 1)
