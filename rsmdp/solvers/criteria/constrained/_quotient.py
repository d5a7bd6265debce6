"""The model on which the total reward is priced, so that only proper policies compete.

It has the rows that a proper policy can take from the start. An end component whose rows merely
have the priced reward 0 would pass for rest, so it is collapsed into one state. That state has the
rows that leave the component, and may terminate if the component has a resting row.
"""

import numpy as np

from rsmdp._core import Bools, Floats, Ints, Table, gather_ranges, internals, pointers
from rsmdp._labels import Names
from rsmdp.model import MDP, assemble_model, changed, paying
from rsmdp.solvers.criteria.constrained._proper import ProperPolicies


class Quotient:
    """The collapsed model for one set of ``unpaid`` circling rows.

    Attributes:
        model: The quotient, with the rewards and the further costs of the rows that it keeps.
        leaders: For each of its states, the first of the model's states that it stands for.
    """

    def __init__(self, proper: ProperPolicies, unpaid: Bools) -> None:
        table = proper.table
        self.unpaid = unpaid
        self._proper = proper
        label, self._inner = proper.end_components(unpaid)

        # Each end component is known by its first state, its leader.
        self._leader = np.arange(table.n_states)
        members = np.flatnonzero(label >= 0)
        _, first, place = np.unique(label[members], return_index=True, return_inverse=True)
        self._leader[members] = members[first][place]

        is_kept = proper.usable & proper.relevant[table.row_state]
        rows = np.flatnonzero(is_kept & (~self._inner | proper.resting))
        is_leader = proper.relevant & (self._leader == np.arange(table.n_states))
        new_state = (np.cumsum(is_leader) - 1)[self._leader].clip(min=0)

        #: The model's row behind each row of the quotient.
        self._origins = rows[np.argsort(new_state[table.row_state[rows]], kind="stable")]
        self.model = self._assemble(new_state)
        self.leaders = np.flatnonzero(is_leader)

    def paying(self, rewards: Floats) -> MDP:
        """Return the quotient, with these rewards for the rows of the model."""
        return paying(self.model, rewards[self._origins])

    def lift(self, chosen: Ints) -> Ints:
        """Return a row for every state of the model, given one for each state of the quotient.

        The other states of an end component move inside it, towards the chosen row's state.
        """
        proper = self._proper
        chosen = self._origins[chosen]
        exits = proper.table.row_state[chosen]
        rows = proper.rows.copy()
        if self._inner.any():
            towards = proper.towards(exits, self._inner)
            rows = np.where(towards >= 0, towards, rows)
        rows[exits] = chosen

        # A component that chooses to rest does so at the first place where it can.
        resting_leaders = self._leader[exits[proper.resting[chosen]]]
        rests = np.isin(self._leader, resting_leaders) & proper.resting[proper.rows]
        return np.where(rests, proper.rows, rows)

    def _assemble(self, new_state: Ints) -> MDP:
        table = self._proper.table
        rows = self._origins
        n_actions = np.bincount(new_state[table.row_state[rows]])
        state_ptr = pointers(n_actions)
        row_ptr, outcomes = gather_ranges(table.row_ptr, rows)

        is_resting = np.repeat(self._proper.resting[rows], np.diff(row_ptr))
        quotient = Table(
            state_ptr=state_ptr,
            row_action=np.arange(len(rows)) - np.repeat(state_ptr[:-1], n_actions),
            row_ptr=row_ptr,
            successor=new_state[table.successor[outcomes]],
            probability=table.probability[outcomes],
            row_reward=np.zeros(len(rows)),
            outcome_reward=table.rewards()[outcomes],
            terminated=table.terminations()[outcomes] | is_resting,
        )
        names = Names(range(len(n_actions)), range(int(n_actions.max())))
        mdp = self._proper.mdp
        initial = np.bincount(new_state, mdp.initial, len(n_actions)).astype(float)
        costs = {name: cost[outcomes] for name, cost in internals(mdp).costs.items()}
        return changed(assemble_model(quotient, names, initial), costs=costs)
