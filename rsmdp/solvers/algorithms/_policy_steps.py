"""The steps of modified policy iteration on a problem that ends, and the choice of how to take them.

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

# A step that is meant to lower every value stops short of the last sweep's fall by this share.
_HELD_BACK = 0.1


class PolicySteps:
    """Moves the values of one problem, and watches their progress.

    Attributes:
        collected: The load that the latest policy collects until it exits.
        has_stalled: Whether the work has just doubled without halving the residuals.
        is_hopeless: Whether more steps are unlikely to help.
    """

    def __init__(self, operator: Operator, exits: Ints) -> None:
        self._operator = operator
        self._exits = exits
        self.collected = np.zeros(operator.table.n_states)
        self.has_stalled = False
        self.is_hopeless = False

        self._solver = LinearSolver()
        self._tangent: Tangent | None = None
        self._sweeps = float(tuning.FIRST_SWEEPS_IN_PLACE)
        self._work = 0.0
        self._n_rounds = 0
        self._n_solves = 0
        self._wants_solves = False
        self._last_residual = np.inf
        # The work, the largest residual and the largest relative one, when last reviewed.
        self._reviewed = 0.0, np.inf, np.inf

    @property
    def rounds_for_a_proof(self) -> int:
        """A bound starts near its solution, so it gets no more rounds than the values took."""
        return self._n_rounds + tuning.SPARE_ROUNDS

    def note(self, residual: float, relative_residual: float) -> None:
        """Take note of the largest residual, and decide how to go on."""
        self._n_rounds += 1
        is_slow = residual > tuning.SLOW_ROUND * self._last_residual
        if is_slow:
            self._sweeps = min(self._sweeps * tuning.MORE_SWEEPS, tuning.MOST_SWEEPS_IN_PLACE)
        self._last_residual = residual

        self.has_stalled = False
        work, earlier, earlier_relative = self._reviewed
        if self._work < 2 * work or self._n_rounds < tuning.FIRST_REVIEW:
            return
        self._reviewed = self._work, residual, relative_residual
        progress = min(residual / earlier, relative_residual / earlier_relative)
        self.has_stalled = progress > 1 / 2
        self._wants_solves |= progress > tuning.SLOW_DOUBLING
        self.is_hopeless = self.has_stalled and self._n_rounds > tuning.ROUNDS_TO_CROSS

    def change(self, iterate: Iterate, residual: Floats, load: Floats) -> Floats:
        """Return what to add to the values, so that the greedy policy's ``residual`` vanishes."""
        operator = self._operator
        tangent = operator.tangent(iterate.rows, iterate.w)
        assert isinstance(tangent, Tangent), "shared lotteries are spelled out for a total"
        self._tangent = tangent
        self._work += operator.sweep_cost * operator.table.n_outcomes + tuning.ROUND_OVERHEAD
        residual = residual.copy()
        residual[self._exits] = 0.0

        change = self._by_solving(iterate.rows, residual, load) if self._wants_solves else None
        if change is None:
            chain = Chain(tangent, operator.exponential_aversion)
            found = evaluate_in_place(chain, residual, load, self.collected, int(self._sweeps))
            change, self.collected = found.change, found.collected
            self._work += found.work
        change[self._exits] = 0.0
        return change

    def _by_solving(self, rows: Ints, residual: Floats, load: Floats) -> Floats | None:
        """Take an implicit step, each longer than the last, if the bet on solves is affordable."""
        assert self._tangent is not None
        budget = self._work / tuning.SETTLED_SOLVES
        if self._n_solves >= tuning.MOST_SOLVES_IN_A_BET:
            return None
        if not self._n_solves and not self._solver.can_afford(self._operator.table, rows, budget):
            return None

        self._n_solves += 1
        time = tuning.time_of_solve(self._n_solves, self._n_rounds * self._sweeps)
        policy = _as_table(self._tangent)
        system = assemble(policy, policy.probability, 1 / time)
        spent = self._solver.work
        found = self._solver.solve_roughly(system, [residual, load + self.collected / time])
        self._work += self._solver.work - spent
        if found is None:
            self._n_solves = tuning.MOST_SOLVES_IN_A_BET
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

    def falling_everywhere(self, iterate: Iterate) -> Floats:
        """Return values near those of ``iterate``, which ``T`` lowers wherever they keep falling.

        A sweep in place leaves many residuals at zero. Holding every step back a little makes them
        negative.
        """
        residual = iterate.residual
        held_back = _HELD_BACK * np.abs(residual[residual < 0].sum()) / len(residual)
        collected = self.collected
        w = iterate.w + self.change(iterate, residual + held_back, np.zeros(len(residual)))
        self.collected = collected
        return w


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
