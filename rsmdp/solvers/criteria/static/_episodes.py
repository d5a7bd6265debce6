"""The episodes of a policy on a model, which are simulated or enumerated."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rsmdp._core import Bools, Floats, Graph, Ints, check_count, gather_ranges, owners
from rsmdp._labels import PerState, state_values
from rsmdp.model import MDP, following, names_of, table_of, with_sink
from rsmdp.policies import Policy, StaticPolicy, available_rows
from rsmdp.solvers.criteria.static._ending import Ending, graph_until_termination, paying_outcomes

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
        cls,
        mdp: MDP,
        policy: Policy,
        horizon: int | None,
        discount: float,
        paid: PerState | None = None,
    ) -> "Episodes":
        """``paid`` is the reward for each state reached at the horizon."""
        assert not policy.mixture
        terminal_reward = None
        if paid is not None:
            if horizon is None:
                raise ValueError(
                    "terminal_reward is paid at the horizon, but there is no horizon; pass one, or "
                    "leave terminal_reward out"
                )
            terminal_reward = state_values("terminal_reward", paid, names_of(mdp))
        if policy.is_stationary:
            return cls(following(mdp, policy.rules[0]), None, horizon, discount, terminal_reward)
        return cls(mdp, policy, horizon, discount, terminal_reward)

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
        if self.ending is not None:  # `going_on` notices an episode that will never end.
            return MAX_EPISODE_STEPS
        if self.policy is not None or not self._surely_ends():
            raise self._endless()
        return MAX_EPISODE_STEPS

    @cached_property
    def ending(self) -> Ending | None:
        """For a policy with time or memory whose episodes nothing cuts off, when they are over."""
        policy = self.policy
        if policy is None or policy.horizon is not None or self.horizon is not None:
            return None
        return Ending(self.mdp, policy) if self.discount == 1 else None

    def going_on(self, time: int, states: Ints, accumulated: Floats) -> Bools | None:
        """Mark the episodes that must take another step; None means all of them."""
        covered = np.inf
        if self.policy is not None and self.policy.horizon is not None:
            covered = self.policy.horizon
        if self.horizon is not None and time < covered:
            return None
        going = ~self._at_rest[states]
        if time >= covered and (going | (self.terminal_reward is not None)).any():
            raise ValueError(
                f"horizon is {self.horizon:,}, but the policy covers only {covered:,} steps and "
                "some episodes go on. Leave the horizon out, or solve for a longer one"
            )
        if self.ending is not None and self.has_last_rule(time):
            if self.ending.never_end(states, accumulated).any():
                raise self._endless()
            going &= ~self.ending.at_rest(states, accumulated)
        return going

    def has_last_rule(self, time: int) -> bool:
        """Whether the policy no longer changes with time."""
        return self.policy is None or time >= len(self.policy.rules) - 1

    def _endless(self) -> ValueError:
        return ValueError(
            f"with discount {self.discount!r} and no horizon, episodes run until they "
            "terminate, but under this policy some may never. Pass a horizon, or a discount "
            "further below 1"
        )

    def rows(self, time: int, states: Ints, accumulated: Floats) -> tuple[MDP, Ints]:
        """Return a model for this time, and the row of it that the policy takes in each state."""
        mdp, policy = self.mdp, self.policy
        if policy is None:
            return mdp, states
        if policy.is_random:
            return following(mdp, policy.rule(time), time), states
        actions = policy.actions(time, states, accumulated)
        if table_of(mdp).n_rows == mdp.n_states * mdp.n_actions:
            return mdp, states * mdp.n_actions + actions
        return mdp, available_rows(mdp, states, actions, time).astype(np.int64)

    @cached_property
    def _graph(self) -> Graph:
        return graph_until_termination(self.mdp)

    @cached_property
    def _at_rest(self) -> Bools:
        """The states from which neither a reward nor termination can follow."""
        table = table_of(self.mdp)
        return ~self._graph.reaches(self._has(paying_outcomes(self.mdp) | table.terminations()))

    def _surely_ends(self) -> bool:
        may_end = self._graph.reaches(self._has(table_of(self.mdp).terminations()) | self._at_rest)
        return not self.mdp.initial[self._graph.reaches(~may_end)].any()

    def _has(self, outcomes: Bools) -> Bools:
        return np.logical_or.reduceat(outcomes, table_of(self.mdp).outcome_ptr[:-1])


def reachable_states(graph: Graph, starts: Ints, alive: Bools | None = None) -> Bools:
    """Mark the states that some path of ``alive`` rows leads to from the ``starts``."""
    from scipy.sparse.csgraph import dijkstra

    distance = dijkstra(graph.adjacency(alive), indices=starts, unweighted=True, min_only=True)
    return np.isfinite(distance)


def episode_length(mdp: MDP) -> int | None:
    """Return the most steps until any episode has ended or come to rest, or None if unbounded."""
    table = table_of(mdp)
    graph = Graph(with_sink(table))
    may_pay = np.logical_or.reduceat(paying_outcomes(mdp), table.outcome_ptr[:-1])
    active = graph.reaches(graph.table.padded(may_pay))
    starts = np.flatnonzero(mdp.initial)

    edges = graph.adjacency()
    component = graph.strong_components()
    source = owners(edges.indptr)
    on_cycle = source[component[source] == component[edges.indices]]
    if (active & reachable_states(graph, starts))[on_cycle].any():
        return None

    states = starts[active[starts]]
    steps = 0
    while len(states):
        _, out_edges = gather_ranges(edges.indptr, states)
        successors = np.unique(edges.indices[out_edges])
        states = successors[active[successors]]
        steps += 1
    return max(steps, 1)


def longest_episode(mdp: MDP) -> int:
    """Return the `episode_length`, and raise if there is none."""
    steps = episode_length(mdp)
    if steps is None:
        raise ValueError(
            "the whole return needs a horizon or a discount here, since episodes can return to "
            "a state and so have no bounded length; solve_total needs neither"
        )
    return steps
