"""The steps of modified policy iteration on a problem that ends, and how to take them.

Each step evaluates the greedy policy: by ordered sweeps in place while those make progress, and by
a linear solve once the sweeps so far have cost more than solves would.
"""

import numpy as np

from rsmdp._core import Floats, Ints, Table
from rsmdp.solvers.algorithms import _tuning as tuning
from rsmdp.solvers.algorithms._equation import Iterate
from rsmdp.solvers.algorithms._in_place import Chain, evaluate_in_place
from rsmdp.solvers.linalg import LinearSolver, assemble
from rsmdp.solvers.operators import Operator, Tangent


class PolicySteps:
    """Moves the values of one problem, and watches their progress.

    Attributes:
        collected: The load that the latest policy collects until it exits.
        work: The outcomes touched so far.
        has_stalled: Whether the work has just doubled without halving the residuals.
        is_hopeless: Whether more steps are unlikely to help.
    """

    def __init__(self, operator: Operator, exits: Ints, rate: float = 0.0) -> None:
        self._rate = rate
        self._operator = operator
        self._exits = exits
        self.collected = np.zeros(operator.table.n_states)
        self.work = 0.0
        self.has_stalled = False
        self.is_hopeless = False

        self._tangent: Tangent | None = None
        self._sweeps = float(tuning.FIRST_SWEEPS_IN_PLACE)
        self._most_sweeps = float(tuning.MOST_SWEEPS_IN_PLACE)
        self._n_rounds = 0
        self._last_residual = np.inf
        # Whether the policy changes by a few states a round, though each is evaluated well.
        self._creeps = False
        self._is_unfinished = False
        # The work, the largest residual and the largest relative one, when last reviewed.
        self._reviewed = 0.0, np.inf, np.inf

        self._solver = LinearSolver()
        self._needs_solves = False
        self._has_just_solved = False
        self._solves_pay = False
        self._time = 0.0

    @property
    def rounds_for_a_proof(self) -> int:
        """A bound starts near its solution, so it gets no more rounds than the values took."""
        return self._n_rounds + tuning.SPARE_ROUNDS

    def note(self, residual: float, relative_residual: float) -> None:
        """Take note of the largest residual, and decide how to go on."""
        self._n_rounds += 1
        if not self._last_residual:  # Only rounding is left, which no further round can lessen.
            self.is_hopeless = True
            return
        progress = residual / self._last_residual
        self._last_residual = residual
        is_slow = progress > tuning.CREEPING and self._n_rounds > tuning.FIRST_REVIEW
        self._creeps = is_slow and not self._is_unfinished
        self._solves_pay = self._has_just_solved and progress < tuning.CREEPING
        if self._has_just_solved and progress < tuning.NARROWED:
            growth = tuning.TIME_GROWTH if self._solves_pay else tuning.CAUTIOUS_GROWTH
            self._time = min(self._time * growth, tuning.LONGEST_SOLVE)

        if self._operator.is_game:
            self._limit_sweeps(progress)
        self._review(residual, relative_residual)
        is_fading = relative_residual > tuning.FADING and self._n_rounds > tuning.ROUNDS_TO_SPREAD
        self.is_hopeless |= is_fading

    def _limit_sweeps(self, progress: float) -> None:
        """Long steps of both players at once can cycle. Short ones are nearly value iteration."""
        most = self._most_sweeps * (tuning.REGAINED_TRUST if progress < 1 else 1 / 2)
        self._most_sweeps = float(np.clip(most, tuning.FEWEST_SWEEPS, tuning.MOST_SWEEPS_IN_PLACE))
        self._sweeps = min(self._sweeps, self._most_sweeps)
        self._needs_solves &= self._most_sweeps == tuning.MOST_SWEEPS_IN_PLACE

    def _review(self, residual: float, relative_residual: float) -> None:
        self.has_stalled = False
        work, earlier, earlier_relative = self._reviewed
        if self.work < 2 * work or self._n_rounds < tuning.FIRST_REVIEW:
            return
        self._reviewed = self.work, residual, relative_residual
        self.has_stalled = residual > earlier / 2
        is_stuck = self.has_stalled and relative_residual > earlier_relative / 2
        self.is_hopeless = is_stuck and self._n_rounds > tuning.ROUNDS_TO_CROSS

    def change(self, iterate: Iterate, residual: Floats, load: Floats) -> Floats:
        """Return what to add to the values, so that the greedy policy's ``residual`` vanishes."""
        operator = self._operator
        tangent = self._tangent = operator.chain(iterate.rows, iterate.w)
        self.work += operator.sweep_cost * operator.table.n_outcomes + tuning.ROUND_OVERHEAD
        residual = residual.copy()
        residual[self._exits] = 0.0

        change = self._by_solving(tangent, residual, load) if self._is_solve_due(iterate) else None
        self._has_just_solved = change is not None
        if change is None:
            change = self._by_sweeping(tangent, residual, load)
        change[self._exits] = 0.0
        return change

    def improved(self, w: Floats, iterate: Iterate) -> Floats:
        """If the policy creeps, carry its improvements along by sweeps over all rows, in place."""
        if not self._creeps:
            return w
        self.work += tuning.COST_OF_IMPROVING * self._operator.table.n_outcomes
        source = np.full(len(w), -iterate.residual[self._exits[0]])
        return self._operator.gauss_seidel(w, np.full(len(w), self._rate), source)

    def _by_sweeping(self, tangent: Tangent, residual: Floats, load: Floats) -> Floats:
        chain = Chain(tangent, self._operator.exponential_aversion, self._rate)
        found = evaluate_in_place(chain, residual, load, self.collected, int(self._sweeps))
        self.collected = found.collected
        self.work += found.work

        self._is_unfinished = found.unfinished > tuning.UNFINISHED
        self._needs_solves = self._is_unfinished and self._sweeps >= tuning.MOST_SWEEPS_IN_PLACE
        factor = tuning.MORE_SWEEPS if self._is_unfinished else 1 / tuning.MORE_SWEEPS
        limits = tuning.FIRST_SWEEPS_IN_PLACE, tuning.MOST_SWEEPS_IN_PLACE
        self._sweeps = float(np.clip(self._sweeps * factor, *limits))
        return found.change

    def _is_solve_due(self, iterate: Iterate) -> bool:
        """Solves go on while they pay. Otherwise they get a share of the work of the sweeps."""
        solver = self._solver
        share = tuning.SHARE_OF_SOLVES * (self.work - solver.work)
        solver.limit = solver.work + share
        if self._solves_pay:
            return True
        table = self._operator.table
        return self._needs_solves and solver.can_afford(table, iterate.rows, share - solver.work)

    def _by_solving(self, tangent: Tangent, residual: Floats, load: Floats) -> Floats | None:
        """Take an implicit step. It is short until solves have paid, in case the values diverge."""
        self._time = max(self._time, tuning.FIRST_SOLVE * self._n_rounds * self._sweeps)
        policy = _as_table(tangent)
        system = assemble(policy, policy.probability, self._rate + 1 / self._time)
        spent = self._solver.work
        found = self._solver.solve_roughly(system, [residual, load + self.collected / self._time])
        self.work += self._solver.work - spent
        if found is None:
            return None
        change, self.collected = found
        self.collected[self._exits] = 0.0
        return change

    def load_error(self, load: Floats) -> float:
        """Return how far `collected` is from solving its equation, relative to the load."""
        if self._tangent is None:
            return np.inf
        errors = np.abs(load + self._tangent.mean_change(self.collected))
        return float(np.fmax.reduce(errors / load, where=load > 0, initial=0.0))


def _as_table(tangent: Tangent) -> Table:
    size = len(tangent.ptr) - 1
    used = tangent.ptr[-1]
    return Table(
        state_ptr=np.arange(size + 1),
        row_action=np.zeros(size, np.int32),
        row_ptr=tangent.ptr,
        successor=tangent.successor[:used],
        probability=tangent.weight[:used].astype(np.float64),
        row_reward=np.zeros(size),
    )
