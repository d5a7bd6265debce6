"""When the episodes of a plan are over, if no horizon and no discount end them.

A plan that depends on the reward so far may come to rest with one sum and go on with another, so
that is decided for each episode as it runs.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from rsmdp._core import Bools, Floats, Graph, Ints, internals
from rsmdp.model import MDP, table_of
from rsmdp.policies import Policy


def paying_outcomes(mdp: MDP) -> Bools:
    """Mark the outcomes that have a reward or a further cost."""
    pays = table_of(mdp).rewards() != 0
    for cost in internals(mdp).costs.values():
        pays |= cost != 0
    return pays


def graph_until_termination(mdp: MDP) -> Graph:
    """Return the graph in which a terminating outcome leads nowhere new."""
    table = table_of(mdp)
    successor = np.where(table.terminations(), table.sources(), table.successor)
    return Graph(replace(table, successor=successor))


class Ending:
    """The part of a policy that holds from its last rule on."""

    def __init__(self, mdp: MDP, policy: Policy) -> None:
        self._table = table_of(mdp)
        self._graph = graph_until_termination(mdp)
        self._rule = policy.rules[-1]
        self._is_silent = ~self._in_rows(paying_outcomes(mdp) | self._table.terminations())
        self._resting: dict[int, Bools] = {}

        plan = policy.plan()
        first_cell = (len(policy.rules) - 1) * mdp.n_states
        is_last = plan.switch_cell >= first_cell
        self._state = plan.switch_cell[is_last] - first_cell
        self._level = plan.switch_level[is_last]
        self._action = plan.switch_action[is_last]
        self.lowest_switch = float(self._level.min(initial=np.inf))

    def rows_between(self, least: float, most: float) -> Bools:
        """Mark the rows that may be taken while the reward so far is in this range."""
        if self._rule.ndim == 2:
            return self._rule[self._table.row_state, self._table.row_action] > 0
        actions = self._rule.astype(np.int64)
        passed = np.flatnonzero(self._level <= least)
        latest = passed[np.diff(self._state[passed], append=-1) != 0]
        actions[self._state[latest]] = self._action[latest]
        within = (least < self._level) & (self._level <= most)
        states = np.append(np.arange(len(actions)), self._state[within])
        rows = self._table.find_rows(states, np.append(actions, self._action[within]))
        taken = np.zeros(self._table.n_rows, bool)
        taken[rows[rows >= 0]] = True
        return taken

    def at_rest(self, states: Ints, accumulated: Floats) -> Bools:
        """Mark the episodes in which nothing more will be paid."""
        rests = np.zeros(len(states), bool)
        candidates = np.flatnonzero(self._may_rest[states])
        bands = np.searchsorted(self._resting_levels, accumulated[candidates], "right")
        for band in np.unique(bands).tolist():
            episodes = candidates[bands == band]
            if band not in self._resting:
                self._resting[band] = self._resting_at(float(accumulated[episodes[0]]))
            rests[episodes] = self._resting[band][states[episodes]]
        return rests

    def never_end(self, states: Ints, accumulated: Floats) -> Bools:
        """Mark episodes that will neither terminate nor come to rest."""
        anywhere, below, above = self._traps
        is_below = accumulated < self.lowest_switch
        is_above = accumulated >= self._level.max(initial=-np.inf)
        return anywhere[states] | (below[states] & is_below) | (above[states] & is_above)

    def keeps_its_rows(self, accumulated: Floats) -> Bools:
        """Mark the rewards so far, but for those that can only fall and have switches below."""
        return self._may_gain | (accumulated < self.lowest_switch)

    @cached_property
    def _may_gain(self) -> bool:
        return bool((self._table.rewards()[~self._table.terminations()] > 0).any())

    def _in_rows(self, outcomes: Bools) -> Bools:
        return np.logical_or.reduceat(outcomes, self._table.row_ptr[:-1])

    @cached_property
    def _may_rest(self) -> Bools:
        return self._graph.prune(self.rows_between(-np.inf, np.inf) & self._is_silent)

    @cached_property
    def _resting_levels(self) -> Floats:
        return np.unique(self._level[self._may_rest[self._state]])

    def _resting_at(self, accumulated: float) -> Bools:
        taken = self.rows_between(accumulated, accumulated)
        return ~self._graph.reaches(self._graph.has_row(taken & ~self._is_silent), taken)

    @cached_property
    def _traps(self) -> tuple[Bools, Bools, Bools]:
        """The states with no way out: with any reward so far, below all switches, and above."""
        rewards = self._table.rewards()
        ends = self._table.terminations()

        def trapped(taken: Bools, escapes: Bools) -> Bools:
            may_rest = self._graph.prune(taken & self._is_silent)
            may_escape = self._graph.has_row(taken & self._in_rows(escapes))
            return ~self._graph.reaches(may_rest | may_escape, taken)

        return (
            trapped(self.rows_between(-np.inf, np.inf), ends),
            trapped(self.rows_between(-np.inf, -np.inf), ends | (rewards > 0)),
            trapped(self.rows_between(np.inf, np.inf), ends | (rewards < 0)),
        )
