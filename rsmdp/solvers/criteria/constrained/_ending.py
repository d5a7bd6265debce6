"""Limits on expected costs under the total reward, where a policy has to end."""

from typing import Any

import numpy as np

from rsmdp._core import Bools, Floats, Graph, Ints, ModelError, Table, gather_ranges, pointers
from rsmdp._labels import Names
from rsmdp.model import MDP, assemble_model, with_sink
from rsmdp.policies import followed_table
from rsmdp.solvers.criteria._criterion import Criterion
from rsmdp.solvers.criteria.constrained._occupancy import (
    AverageOccupancy,
    HorizonOccupancy,
    Occupancy,
)
from rsmdp.solvers.criteria.constrained._visits import reached_from, visits_until

# A policy that would circle for ever is given at first this chance of heading for the end instead,
# and each later one a chance that is smaller by the same factor, down to the least.
_ESCAPE, _LEAST_ESCAPE = 1e-3, 1e-12
_NEEDS_MEMORY = (
    "It pays to go on for a while in {} and then to rest for good, which a stationary policy "
    "cannot "
    "do. Let the action of resting terminate, or use a horizon."
)


class TotalOccupancy(Occupancy):
    """Only policies count that surely end, or come to rest where nothing at all is paid.

    A priced solve may prefer to circle for ever. Its policy is then made to head for the end now
    and then, which approaches the same totals for each unit of cost. Circling that merely goes
    unpriced would pass for rest, so the states of such a cycle are merged into one.
    """

    def __init__(self, mdp: MDP, criterion: Criterion, names: list[str]) -> None:
        super().__init__(mdp, criterion, names)
        self._escape, self._free = 1.0, self.paid.sizes.sum(axis=0) == 0
        graph = Graph(closed := with_sink(self.table))
        free = np.append(self._free, np.ones(closed.n_rows - self.table.n_rows, bool))
        label, resting = graph.end_components(free)
        ends, alive = np.flatnonzero(label >= 0), np.ones(closed.n_rows, bool)
        while True:
            source, rows = (
                graph.backward_search(ends, np.zeros(len(ends)), alive)
                if len(ends)
                else (label, label.copy())
            )
            if np.array_equal(safe := alive & (graph.successor_range(source)[0] >= 0), alive):
                break
            alive = safe
        if (lost := (source[: mdp.n_states] < 0) & (mdp.initial > 0)).any():
            raise ModelError(
                f"from {mdp._names.state(int(lost.argmax()))} no policy is sure to end or to come "
                "to rest, so the totals are not finite. Use a discount, a horizon or the long run"
            )
        rows[closed.row_state[resting]] = np.flatnonzero(resting)
        rows = np.where(rows >= 0, rows, closed.state_ptr[:-1])
        alive[rows] = True
        self._resting = resting[: self.table.n_rows]
        self._way_out, self._alive = (
            rows[: mdp.n_states],
            np.flatnonzero(alive[: self.table.n_rows]),
        )

    def _best_plan(self, rewards: Floats, accuracy: float) -> tuple[np.ndarray, float]:
        alive = np.isin(np.arange(self.table.n_rows), self._alive)
        graph, size = Graph(with_sink(self.table)), self.table.n_states
        is_idle = np.zeros(graph.table.n_rows, bool)
        is_idle[: len(alive)] = alive & (rewards == 0)
        label, inside = graph.end_components(is_idle)
        inside = inside[: len(alive)]
        # Where it may rest, staying is one row that ends the process. Any other staying is barred.
        kept: Ints = np.flatnonzero(alive & (~inside | self._resting))
        _, first, place = np.unique(label[:size], return_index=True, return_inverse=True)
        leader = np.where(label[:size] >= 0, first[place], np.arange(size))
        if not (inside & ~self._resting).any():
            kept, leader = self._alive, np.arange(size)
        elif not np.isin(leader, leader[self.table.row_state[kept]]).all():
            kept = np.union1d(kept, self._way_out)  # States that cannot end keep their row.
        merged, kept = self._merged(rewards, kept, leader)
        chosen, bound = self._solve(merged, accuracy)
        rows, chosen = self._way_out.copy(), kept[chosen]
        exits = self.table.row_state[chosen]
        is_idle[: len(alive)] = inside
        via = graph.backward_search(exits, np.zeros(len(exits)), is_idle)[1][:size]
        rows[via >= 0] = via[via >= 0]
        rows[exits] = chosen
        # Merged states that choose to rest do so at the first place where they can.
        resting = leader[exits[self._resting[chosen]]]
        rests = (
            np.isin(leader, resting[np.bincount(leader)[resting] > 1])
            & self._resting[self._way_out]
        )
        return self._proper(np.where(rests, self._way_out, rows)), bound

    def _merged(self, rewards: Floats, rows: Ints, leader: Ints) -> tuple[MDP, Ints]:
        """Return the model of these rows with one state for each leader, and its rows' origins."""
        state = np.unique(leader, return_inverse=True)[1]
        rows = rows[np.argsort(state[self.table.row_state[rows]], kind="stable")]
        counts = np.bincount(state[self.table.row_state[rows]])
        row_ptr, outcomes = gather_ranges(self.table.row_ptr, rows)
        state_ptr, ends = pointers(counts), np.repeat(self._resting[rows], np.diff(row_ptr))
        is_merged = (np.bincount(state) > 1)[successor := state[self.table.successor[outcomes]]]
        table = Table(
            state_ptr,
            np.arange(len(rows)) - np.repeat(state_ptr[:-1], counts),
            row_ptr,
            successor.astype(self.table.successor.dtype),
            self.table.probability[outcomes],
            rewards[rows],
            terminated=self.table.terminations()[outcomes] | (ends & is_merged),
        )
        names = Names(range(len(counts)), range(int(counts.max())))
        return assemble_model(
            table, names, np.bincount(state, self.mdp.initial).astype(float)
        ), rows

    def _chain(self, shares: Floats) -> tuple[Table, Bools]:
        """Return the chain of a rule, and the states in which it circles for ever."""
        chain = with_sink(followed_table(self.mdp, self.policy_of(shares).rules[0]))
        return chain, Graph(chain).end_components()[0] >= 0

    def _proper(self, rows: Ints) -> np.ndarray:
        chain, busy, reached = self._circling(shares := self._probabilities(rows))
        if not (busy & reached).any():
            return shares
        self._escape = max(self._escape * _ESCAPE, _LEAST_ESCAPE)
        chance = self._escape
        # One chance in each state on the way would multiply, so the states that it visits anyway
        # are the only ones that hesitate.
        hesitant = Graph(chain).reaches(busy)[: len(rows)]
        own = np.where(hesitant & reached[: len(rows)], 1 - chance, 1.0 * ~hesitant)
        own, leaving = own[self.table.row_state], self._probabilities(self._way_out)
        _, busy, reached = self._circling(shares := own * shares + (1 - own) * leaving)
        if not (busy & reached).any():
            return shares
        self.advice = _NEEDS_MEMORY.format(self.mdp._names.state(int((busy & reached).argmax())))
        return leaving

    def _circling(self, shares: Floats) -> tuple[Table, Bools, Bools]:
        """Return a rule's chain, the states where it is paid for ever, and those it reaches."""
        chain, circling = self._chain(shares)
        pays = np.add.reduceat(shares * ~self._free, self.table.state_ptr[:-1]) > 0
        reached = reached_from(chain, chain.padded(self.mdp.initial))
        return chain, circling & chain.padded(pays), reached

    def of_rows(self, plan: Any) -> Floats:
        chain, resting = self._chain(plan)
        return (
            visits_until(chain, chain.padded(self.mdp.initial), resting)[self.table.row_state]
            * plan
        )


#: For each family of criteria.
OCCUPANCIES = {
    "discounted": Occupancy,
    "horizon": HorizonOccupancy,
    "average": AverageOccupancy,
    "total": TotalOccupancy,
}
