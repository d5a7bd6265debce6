"""Limits on expected costs under the total reward, among the proper policies (see `_proper`).

The occupancy measures of those need not be bounded: a policy may go round a cycle any number of
times before it ends. A *cycle* is here a closed class of a deterministic policy in which something
is paid. Where the prices make one gain, the pricing problem is unbounded, and hands the master
programme that cycle as a *ray*. In the end, the steps that the master spends in each cycle are
added to the visits of a policy that passes through it, its *host*.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Floats, Graph, Ints, Table, scattered
from rsmdp._labels import Names
from rsmdp.model import MDP, assemble_model, following, names_of, table_of, with_sink
from rsmdp.policies import Policy
from rsmdp.solutions import ALL_POLICIES, PROPER_POLICIES
from rsmdp.solvers.criteria._criterion import Criterion
from rsmdp.solvers.criteria._visits import reachable_from, reachable_part, visits_until
from rsmdp.solvers.criteria.average import stationary_distribution
from rsmdp.solvers.criteria.constrained._columns import Column, Mixture
from rsmdp.solvers.criteria.constrained._occupancy import FINEST_TOL, Occupancy, Rule
from rsmdp.solvers.criteria.constrained._proper import ProperPolicies
from rsmdp.solvers.criteria.constrained._quotient import Quotient

# What a cycle pays on balance is taken as 0 below this share of what it pays in either direction.
_CANCELS = 1e-14
# This share of what each row pays makes a cycle that breaks even gain beyond doubt.
_BONUS = 1e-6
# The greatest chance with which a policy is drawn only to be a host.
_MOST_DETOUR = 1e-3
_NEEDS_MEMORY = (
    "It pays to go on for a while in {} and then to rest for good, which a stationary policy "
    "cannot do. Let the action of resting terminate, or use a horizon."
)


class _Part(NamedTuple):
    """A proper policy in a mixture.

    Attributes:
        rule: The probability of each row.
        visits: The visits to each row before it ends or rests, if it is drawn.
        rests: Marks the states in which it may come to rest.
    """

    weight: float
    rule: Floats
    visits: Floats
    rests: Bools


class TotalOccupancy(Occupancy):
    """Under the total reward. The plan of a ray is its share of the time in each row."""

    def __init__(self, mdp: MDP, criterion: Criterion, costs: list[Floats]) -> None:
        super().__init__(mdp, criterion, costs)
        self._proper = ProperPolicies(mdp, self.payoffs)
        self._quotient: Quotient | None = None
        self._even_cycles: set[bytes] = set()

    @property
    def bounds_cover(self) -> str:
        return PROPER_POLICIES if self._proper.may_leave_better_out else ALL_POLICIES

    @property
    def leaves_policies_out(self) -> bool:
        return self._proper.leaves_some_out

    def any_column(self) -> Column[Rule]:
        return self._column(self._proper.rows)

    def pricing(self, weights: Floats, accuracy: float) -> tuple[Column[Rule], float]:
        rewards = self.payoffs.weighted(weights)
        unpaid = self._proper.circling & (rewards == 0)
        if self._quotient is None or not np.array_equal(unpaid, self._quotient.unpaid):
            self._quotient = Quotient(self._proper, unpaid)

        tol = self._tol_for(accuracy, weights, float(np.abs(rewards).max()))
        rows, cycle, bound = self._solve_quotient(self._quotient, rewards, tol)
        if bound == np.inf and (cycle is None or cycle @ rewards <= 0):
            # Some cycle nearly breaks even, and only the finest solve can tell whether it loses.
            rows, cycle, bound = self._solve_quotient(self._quotient, rewards, FINEST_TOL)
        if bound == np.inf and cycle is None:
            cycle = self._new_even_cycle(self._quotient, rewards, weights)
        return self._column(rows) if cycle is None else self._ray(cycle), bound

    def _solve_quotient(
        self, quotient: Quotient, rewards: Floats, tol: float
    ) -> tuple[Ints, Floats | None, float]:
        """Return the best rows, the best cycle that they lead to if any, and the bound."""
        # Where values cancel, tol is relative to the lesser of 1 and the largest reward. So the
        # rewards are scaled to at most 1, by a power of two, which loses nothing.
        unit = 2.0 ** max(0, math.frexp(float(np.abs(rewards).max()))[1])
        chosen, bound = self._solve(quotient.paying(rewards / unit), tol)
        rows = quotient.lift(chosen)
        return rows, self._best_cycle(rows, rewards), bound * unit

    def _new_even_cycle(
        self, quotient: Quotient, rewards: Floats, weights: Floats
    ) -> Floats | None:
        """Return a cycle that breaks even, unless it was returned before. A bonus shows it."""
        bonus = _BONUS * (np.abs(weights) @ self.payoffs.sizes)
        _, cycle, _ = self._solve_quotient(quotient, rewards + bonus, _BONUS**2)
        if cycle is None or cycle.tobytes() in self._even_cycles:
            return None
        self._even_cycles.add(cycle.tobytes())
        return cycle

    def row_visits(self, rule: Rule) -> Floats:
        return self._part(1.0, rule).visits

    def _best_cycle(self, rows: Ints, rewards: Floats) -> Floats | None:
        """Return the best cycle that these rows lead to, as a share of the time for each row."""
        proper = self._proper
        if not (proper.circling[rows] & ~proper.resting[rows]).any():
            return None
        chain = with_sink(self.table.follow(rows))
        label, _ = Graph(chain).end_components()
        is_reached = reachable_from(chain, chain.padded(self.mdp.initial))
        pays = chain.padded(~proper.pays_nothing[rows])
        in_cycle = np.isin(label, label[(label >= 0) & is_reached & pays])
        if not in_cycle.any():
            return None

        # Started in the cycles, the chain has the stationary distribution of each, in proportion.
        cycles, states = reachable_part(chain, in_cycle.astype(float))
        start = np.full(len(states), 1 / len(states))
        names = Names(range(len(states)), range(self.mdp.n_actions))
        shares = stationary_distribution(assemble_model(cycles, names, start))
        _, cycle = np.unique(label[states], return_inverse=True)
        shares /= np.bincount(cycle, shares)[cycle]

        best = np.bincount(cycle, shares * rewards[rows[states]]).argmax()
        return scattered(self.table.n_rows, rows[states], np.where(cycle == best, shares, 0), 0.0)

    def _ray(self, cycle: Floats) -> Column[Rule]:
        means = self.payoffs.means @ cycle
        sizes = self.payoffs.sizes @ cycle
        means[np.abs(means) <= _CANCELS * sizes] = 0
        return Column(means, cycle, ray_sizes=sizes)

    def policies(self, mixture: Mixture[Rule], room: Floats) -> Iterator[Policy]:
        parts = [self._part(weight, each.plan) for weight, each in mixture if not each.is_ray]
        cycles = [steps * each.plan for steps, each in mixture if each.is_ray]
        for cycle in cycles:
            parts = self._with_cycle(parts, cycle, room / len(cycles))

        visits = np.sum([part.weight * part.visits for part in parts], axis=0)
        likeliest_last = sorted(parts, key=lambda part: part.weight)
        rule = likeliest_last[-1].rule.copy()
        for part in likeliest_last:
            resting = part.rests[self.table.row_state]
            rule[resting] = part.rule[resting]
        yield self.policy_of(self._in_proportion(visits, rule))
        if len(parts) > 1:
            yield self._drawn_at_start([(part.weight, part.rule) for part in parts])

    def _with_cycle(self, parts: list[_Part], visits: Floats, room: Floats) -> list[_Part]:
        """Add the ``visits`` of a cycle to a host. A new host may move the totals by ``room``."""
        in_cycle = self._by_state(visits) > 0
        passages = [part.weight * self._passages(part, in_cycle) for part in parts]
        if not max(passages):
            detour = self._detour(in_cycle)
            if detour is None:
                state = names_of(self.mdp).state(int(in_cycle.argmax()))
                self.advice = _NEEDS_MEMORY.format(state)
                return parts
            parts = self._with_a_little_of(detour, parts, room)
            passages.append(1.0)

        place = int(np.argmax(passages))
        host = parts[place]
        more = host.visits + visits / host.weight
        host = host._replace(visits=more, rule=self._in_proportion(more, host.rule))
        return [*parts[:place], host, *parts[place + 1 :]]

    def _passages(self, part: _Part, in_cycle: Bools) -> float:
        """Return its visits to a cycle; or 0 if it rests there, which it could then not keep to."""
        if (part.rests & in_cycle).any():
            return 0.0
        return float(self._by_state(part.visits)[in_cycle].sum())

    def _with_a_little_of(self, new: _Part, parts: list[_Part], room: Floats) -> list[_Part]:
        """Append a part, with a weight at which the value and the costs stay within ``room``."""
        visits = np.sum([part.weight * part.visits for part in parts], axis=0)
        harm = self.payoffs.means @ (new.visits - visits)
        harm[0] = -harm[0]
        weight = float((room[harm > 0] / harm[harm > 0]).min(initial=_MOST_DETOUR))
        # The cycles that the others are hosts to lose this weight too, which ``harm`` includes.
        others = [part._replace(weight=part.weight * (1 - weight)) for part in parts]
        return [*others, new._replace(weight=weight)]

    def _detour(self, in_cycle: Bools) -> _Part | None:
        """Return a proper policy that goes to a cycle and then on to an end, if one is found."""
        proper = self._proper
        elsewhere = proper.end_components(proper.resting & ~in_cycle[self.table.row_state]).rows
        can_end, leaving, _ = proper.ending(elsewhere)
        leaving = np.where(can_end, leaving, proper.rows)
        towards = proper.towards(np.flatnonzero(in_cycle), proper.usable)

        # First the visits on the way there, and then those on the way out.
        has_arrived = towards < 0
        there = np.where(has_arrived, leaving, towards)
        chain = with_sink(self.table.follow(there))
        start = chain.padded(self.mdp.initial)
        ends = np.append(has_arrived, np.ones(chain.n_states - len(there), bool))
        on_the_way = visits_until(chain, start, ends)
        inflow = np.bincount(chain.successor, chain.probability * on_the_way[chain.sources()])
        arrivals = np.where(ends, start + chain.padded(inflow), 0.0)[: len(there)]
        visits = scattered(self.table.n_rows, there, on_the_way[: len(there)], 0.0)
        visits += self._part(1.0, leaving, arrivals).visits

        detour = self._part(1.0, self._in_proportion(visits, self._row_probabilities(leaving)))
        resting_rows = detour.rests[self.table.row_state] & (detour.rule > 0)
        is_proper = proper.pays_nothing[resting_rows].all()
        return detour if is_proper and self._passages(detour, in_cycle) else None

    def _part(self, weight: float, rule: Rule, start: Floats | None = None) -> _Part:
        """Follow a rule from the model's start, or from this one."""
        n_states = self.table.n_states
        whole = with_sink(self._chain(rule))
        start = whole.padded(self.mdp.initial if start is None else start)
        chain, states = reachable_part(whole, start)
        probabilities = self._row_probabilities(rule)
        if probabilities[self._proper.circling].any():
            is_recurrent = Graph(chain).end_components()[0] >= 0
        else:
            is_recurrent = states == n_states  # Only the sink is.
        visits = visits_until(chain, start[states], ends=is_recurrent)

        by_state = scattered(whole.n_states, states, visits, 0.0)[:n_states]
        rests = np.zeros(whole.n_states, bool)
        rests[states] = is_recurrent
        by_row = by_state[self.table.row_state] * probabilities
        return _Part(weight, probabilities, by_row, rests[:n_states])

    def _chain(self, rule: Rule) -> Table:
        if rule.dtype.kind == "f":
            return table_of(following(self.mdp, self.policy_of(rule).rules[0]))
        return self.table.follow(rule)
