"""Limits on expected costs under the total reward, where a policy has to be proper.

A *resting* row lies in an end component in which no reward and no limited cost is paid. A *proper*
policy surely terminates or comes to rest, so its totals are finite. Only those count.
"""

from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Floats, Graph, Ints, ModelError, Table, gather_ranges, pointers
from rsmdp._labels import Names
from rsmdp.model import MDP, assemble_model, names_of, with_sink
from rsmdp.policies import followed_table
from rsmdp.solvers.criteria._criterion import Criterion
from rsmdp.solvers.criteria._visits import reachable_from, visits_until
from rsmdp.solvers.criteria.constrained._occupancy import Occupancy, Rule

# The first improper policy is given this chance of heading for the end instead. Each later one
# gets a chance that is smaller by the same factor, down to the least.
_ESCAPE = 1e-3
_LEAST_ESCAPE = 1e-12
_NEEDS_MEMORY = (
    "It pays to go on for a while in {} and then to rest for good, which a stationary policy "
    "cannot do. Let the action of resting terminate, or use a horizon."
)


class _Chain(NamedTuple):
    """The Markov chain of a rule, with termination as a last state.

    Attributes:
        paid_for_ever: Marks its recurrent states in which something is paid.
        reachable: Marks the states that can follow the start.
    """

    table: Table
    paid_for_ever: Bools
    reachable: Bools

    @property
    def improper(self) -> Bools:
        """The states that keep the rule from being proper."""
        return self.paid_for_ever & self.reachable


class TotalOccupancy(Occupancy):
    """Under the total reward.

    The pricing problem may prefer a policy that is not proper. That policy is then made to head
    for the end now and then, which approaches the same totals for each unit of cost.

    An end component whose costs merely have the price 0 would pass for rest in the pricing
    problem, so it is collapsed into one state.
    """

    def __init__(self, mdp: MDP, criterion: Criterion, costs: list[Floats]) -> None:
        super().__init__(mdp, criterion, costs)
        n_rows = self.table.n_rows
        self._escape = 1.0
        self._graph = Graph(with_sink(self.table))
        self._pays_nothing = self.payoffs.sizes.sum(axis=0) == 0

        closed = self._graph.table
        label, resting = self._graph.end_components(self._with_sink_row(self._pays_nothing, True))
        can_end, rows, usable = _surely_reaching(self._graph, np.flatnonzero(label >= 0))
        stuck = ~can_end[: mdp.n_states] & (mdp.initial > 0)
        if stuck.any():
            raise ModelError(
                f"from {names_of(mdp).state(int(stuck.argmax()))} no policy is sure to end or to "
                "come to rest, so the totals are not finite. Use a discount, a horizon or the long "
                "run"
            )

        # States that cannot end keep their first row, so that each state has one.
        rows[closed.row_state[resting]] = np.flatnonzero(resting)
        rows = np.where(rows >= 0, rows, closed.state_ptr[:-1])
        usable[rows] = True
        #: The row of each state under one proper policy.
        self._proper_rows = rows[: mdp.n_states]
        #: Which rows are resting, and which a proper policy may take.
        self._resting = resting[:n_rows]
        self._usable = usable[:n_rows]

    def row_visits(self, rule: Rule) -> Floats:
        chain, recurrent = self._follow(rule)
        visits = visits_until(chain, chain.padded(self.mdp.initial), ends=recurrent)
        return visits[self.table.row_state] * rule

    def _best_rule(self, rewards: Floats, accuracy: float) -> tuple[Rule, float]:
        n_states = self.table.n_states
        unpaid = self._with_sink_row(self._usable & (rewards == 0), False)
        label, inner = self._graph.end_components(unpaid)
        inner = inner[: self.table.n_rows]

        kept, leader = self._collapse(label[:n_states], inner)
        quotient, origins = self._quotient(rewards, kept, leader)
        chosen, bound = self._solve(quotient, accuracy)
        rows = self._lift(origins[chosen], inner, leader)
        return self._made_proper(rows), bound

    def _with_sink_row(self, marks: Bools, sink: bool) -> Bools:
        """Extend marks on the model's rows to the sink's row, if there is one."""
        extended = np.full(self._graph.table.n_rows, sink)
        extended[: len(marks)] = marks
        return extended

    def _collapse(self, label: Ints, inner: Bools) -> tuple[Ints, Ints]:
        """Return the rows to keep, and for each state the first state of its end component.

        Of the ``inner`` rows, which stay in an end component, only the resting ones are kept.
        """
        states = np.arange(self.table.n_states)
        if not (inner & ~self._resting).any():
            return np.flatnonzero(self._usable), states

        _, first, place = np.unique(label, return_index=True, return_inverse=True)
        leader = np.where(label >= 0, first[place], states)
        kept: Ints = np.flatnonzero(self._usable & (~inner | self._resting))
        if not np.isin(leader, leader[self.table.row_state[kept]]).all():
            kept = np.union1d(kept, self._proper_rows)  # States that cannot end keep their row.
        return kept, leader

    def _quotient(self, rewards: Floats, rows: Ints, leader: Ints) -> tuple[MDP, Ints]:
        """Return the model of these rows with one state for each leader, and its rows' origins.

        In a collapsed state, a resting row terminates.
        """
        table = self.table
        _, new_state = np.unique(leader, return_inverse=True)
        rows = rows[np.argsort(new_state[table.row_state[rows]], kind="stable")]
        n_actions = np.bincount(new_state[table.row_state[rows]])
        state_ptr = pointers(n_actions)
        row_ptr, outcomes = gather_ranges(table.row_ptr, rows)

        successor = new_state[table.successor[outcomes]]
        is_collapsed = np.bincount(new_state) > 1
        is_resting = np.repeat(self._resting[rows], np.diff(row_ptr))
        quotient = Table(
            state_ptr=state_ptr,
            row_action=np.arange(len(rows)) - np.repeat(state_ptr[:-1], n_actions),
            row_ptr=row_ptr,
            successor=successor.astype(table.successor.dtype),
            probability=table.probability[outcomes],
            row_reward=rewards[rows],
            terminated=table.terminations()[outcomes] | (is_resting & is_collapsed[successor]),
        )
        names = Names(range(len(n_actions)), range(int(n_actions.max())))
        initial = np.bincount(new_state, self.mdp.initial).astype(float)
        return assemble_model(quotient, names, initial), rows

    def _lift(self, chosen: Ints, inner: Bools, leader: Ints) -> Ints:
        """Return a row for every state, given the one ``chosen`` for each collapsed state.

        The other states of an end component move inside it, towards the chosen row's state.
        """
        exits = self.table.row_state[chosen]
        inside = self._with_sink_row(inner, False)
        _, towards = self._graph.backward_search(exits, np.zeros(len(exits)), inside)
        towards = towards[: self.table.n_states]
        rows = np.where(towards >= 0, towards, self._proper_rows)
        rows[exits] = chosen

        # A collapsed state that chooses to rest does so at the first place where it can.
        resting_leaders = leader[exits[self._resting[chosen]]]
        is_collapsed = np.bincount(leader)[resting_leaders] > 1
        rests = np.isin(leader, resting_leaders[is_collapsed]) & self._resting[self._proper_rows]
        return np.where(rests, self._proper_rows, rows)

    def _made_proper(self, rows: Ints) -> Floats:
        """Return the probability of each row under a proper policy that is close to ``rows``."""
        wanted = self._row_probabilities(rows)
        chain = self._chain(wanted)
        if not chain.improper.any():
            return wanted

        # A chance in each state on the way out would multiply. So only the states that the policy
        # visits anyway mix the two rules, and the others on the way follow the proper one.
        self._escape = max(self._escape * _ESCAPE, _LEAST_ESCAPE)
        at_risk = Graph(chain.table).reaches(chain.paid_for_ever)[: len(rows)]
        kept_share = np.where(at_risk, 0.0, 1.0)
        kept_share[at_risk & chain.reachable[: len(rows)]] = 1 - self._escape
        kept_share = kept_share[self.table.row_state]
        proper = self._row_probabilities(self._proper_rows)
        mixed = kept_share * wanted + (1 - kept_share) * proper

        improper = self._chain(mixed).improper
        if not improper.any():
            return mixed
        self.advice = _NEEDS_MEMORY.format(names_of(self.mdp).state(int(improper.argmax())))
        return proper

    def _follow(self, probabilities: Floats) -> tuple[Table, Bools]:
        """Return the chain of a rule, and mark its recurrent states."""
        chain = with_sink(followed_table(self.mdp, self.policy_of(probabilities).rules[0]))
        label, _ = Graph(chain).end_components()
        return chain, label >= 0

    def _chain(self, probabilities: Floats) -> _Chain:
        chain, recurrent = self._follow(probabilities)
        paying = np.where(self._pays_nothing, 0.0, probabilities)
        pays = np.add.reduceat(paying, self.table.state_ptr[:-1]) > 0
        reachable = reachable_from(chain, chain.padded(self.mdp.initial))
        return _Chain(chain, recurrent & chain.padded(pays), reachable)


def _surely_reaching(graph: Graph, targets: Ints) -> tuple[Bools, Ints, Bools]:
    """Find where some policy reaches the ``targets`` with probability 1.

    Returns marks on those states, such a policy's row in each (−1 if none), and marks on the rows
    that never leave those states.
    """
    table = graph.table
    if not len(targets):
        no_rows = np.full(table.n_states, -1)
        return np.zeros(table.n_states, bool), no_rows, np.zeros(table.n_rows, bool)

    usable = np.ones(table.n_rows, bool)
    while True:
        target, rows = graph.backward_search(targets, np.zeros(len(targets)), usable)
        least_target, _ = graph.successor_range(target)
        staying = usable & (least_target >= 0)
        if np.array_equal(staying, usable):
            return target >= 0, rows, usable
        usable = staying
