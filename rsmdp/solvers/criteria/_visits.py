"""How often a Markov chain visits each state.

Both kinds of visit frequency solve balance equations, "what flows in flows out":

    expected visits             x = start + discount · x P
    stationary distribution     x = x P,   Σ x = 1

`_BalanceSolver` solves them by a factorisation where that is cheap, and by BiCGSTAB otherwise.
"""

import itertools
from dataclasses import replace

import numpy as np
from scipy import sparse

from rsmdp._core import (
    Bools,
    ConvergenceError,
    Floats,
    Graph,
    Ints,
    Table,
    inlined_kernel,
    kernel,
    ordered_components,
    scattered,
)
from rsmdp.model import with_sink
from rsmdp.solvers.linalg import LinearSolver, assemble, bicgstab, bordered, eliminate
from rsmdp.solvers.operators import Blocks

# The error left in the expected visits, relative to their sum.
_ACCURACY = 1e-14
# Up to this many states a direct solve is quicker than power iteration.
_FEW_STATES = 200
# From this many on, a chain is first cut into its components. Those up to this size are solved as
# dense matrices.
_MANY_STATES = 5000
_SMALL_COMPONENT = 48
# On a larger one, slow Gauss–Seidel passes may cost as much as this many over the whole chain. A
# pass costs as much as this many further outcomes.
_FREE_PASSES = 20
_OUTCOMES_PER_CALL = 2000
# Power iteration takes at most this many steps. After the first few, each must shrink the error by
# this factor.
_MOST_POWER_STEPS = 150
_FIRST_POWER_STEPS = 20
_SLOWEST_RATE = 0.8
# One run of BiCGSTAB shrinks the defect by this factor. Restarts reach the digits that it loses.
_KRYLOV_REDUCTION = 1e-7
_REFINEMENTS = 6
_KRYLOV_RESTARTS = 5
_INVERSE_ITERATIONS = 6
# The defect, relative to the visits, above which BiCGSTAB has failed to find them.
_MOST_RELATIVE_DEFECT = 1e-13
# The defect for each block above which BiCGSTAB has failed to find a stationary distribution.
_MOST_DEFECT = 1e-11
# A stationary distribution is trusted if two first guesses lead this close together.
_AGREEMENT = 1e-9

# A chain's row_ptr, successor and probability; its states by component, where each component
# begins among those, and each state's place among them.
_OrderedChain = tuple[Ints, Ints, Floats, Ints, Ints, Ints]


class _BalanceSolver:
    """Solves ``x (rate + I − P) = defect`` for a row vector ``x``.

    Attributes:
        system: The matrix ``rate + I − P``, with each row's diagonal entry first.
        solve_directly: Solves by its factorisation. It is None while there is none.
    """

    def __init__(self, chain: Table, rate: float, *, ends_in_sink: bool = False) -> None:
        self.system = assemble(chain, chain.probability, rate)
        if ends_in_sink:
            self.system.data[self.system.ptr[-2]] = 1.0
        self._rate = rate
        self._solver = LinearSolver()
        self.solve_directly = self._solver.factorise(self.system, left=True)

    def exact_matrix(self) -> sparse.csr_array:
        """Return the matrix without the slight excess that keeps its diagonal dominant."""
        matrix = self.system.matrix().copy()
        diagonal = self.system.ptr[:-1]
        matrix.data[diagonal] = 0
        exact = self._rate - np.add.reduceat(matrix.data, diagonal)
        matrix.data[diagonal] = np.where(exact > 0, exact, self.system.data[diagonal])
        return matrix

    def force_factorisation(self) -> None:
        """Factorise the matrix although that is dear, unless it cannot be done at all."""
        self.solve_directly = self._solver.factorise(self.system, left=True, insist=True)

    def correction(
        self, transposed: sparse.sparray, visits: Floats, inflow: Floats
    ) -> Floats | None:
        """Return what to add to ``visits`` for ``transposed @ visits = inflow``, if it is found."""
        defect = inflow - transposed @ visits
        if self.solve_directly is not None:
            return self.solve_directly(defect)
        return bicgstab(transposed.tocsr(), defect, _KRYLOV_REDUCTION * np.abs(defect).max())


def expected_visits(
    chain: Table, start: Floats, discount: float, guess: Floats | None = None
) -> Floats:
    """Return the expected discounted number of visits to each state.

    Without a discount the chain must end in its last state, a sink, which gets no visits.
    """
    if discount == 0:
        return start

    if discount < 1:
        iterated = _by_power_iteration(chain, start, discount, guess)
        if iterated is not None:
            return iterated
    if chain.n_states >= _MANY_STATES:
        return _by_components(chain, start, discount)
    visits = _by_balance(chain, start, discount)
    return np.where(reachable_from(chain, start), visits, 0.0)


def visits_until(chain: Table, start: Floats, ends: Bools) -> Floats:
    """Return the expected visits to each state before the first of the ``ends``."""
    stopped = with_sink(replace(chain, terminated=ends[chain.sources()]))
    visits = expected_visits(stopped, stopped.padded(start), 1.0)
    return np.where(ends, 0.0, visits[: len(ends)])


def reachable_from(table: Table, start: Floats, rows: Bools | None = None) -> Bools:
    """Mark the states that can follow those of ``start``, by all rows or by the marked ``rows``."""
    from scipy.sparse.csgraph import breadth_first_order

    # One more node leads to all the starts.
    edges = Graph(table).adjacency(rows)
    origin = table.n_states
    columns = np.append(edges.indices, np.flatnonzero(start).astype(np.int32))
    ptr = np.append(edges.indptr, np.int32(len(columns)))
    graph = sparse.csr_array((np.ones(len(columns)), columns, ptr), shape=(origin + 1, origin + 1))

    reached = np.zeros(origin + 1, bool)
    reached[breadth_first_order(graph, origin, return_predecessors=False)] = True
    return reached[:origin]


def reachable_part(chain: Table, start: Floats) -> tuple[Table, Ints]:
    """Return the chain of the states that can follow ``start``, and their numbers in the whole."""
    is_reachable = reachable_from(chain, start)
    states = np.flatnonzero(is_reachable)
    if is_reachable.all():
        return chain, states
    part = chain.with_rows(np.arange(len(states) + 1), states)
    new_number = np.cumsum(is_reachable) - 1
    return replace(part, successor=new_number[part.successor]), states


def step_matrix(chain: Table) -> sparse.csc_array:
    """Return the transpose of P, which moves a distribution one step on."""
    shape = chain.n_states, chain.n_states
    return sparse.csc_array((chain.probability, chain.successor, chain.row_ptr), shape)


def _by_power_iteration(
    chain: Table, start: Floats, discount: float, guess: Floats | None
) -> Floats | None:
    """Return the expected visits, or None where a linear solve is quicker.

    A first guess with the visits' known sum converges as fast as the chain mixes.
    """
    if chain.n_states <= _FEW_STATES:
        return None

    matrix = step_matrix(chain)
    total = 1 / (1 - discount)
    # An old guess could leave a trace in states that are now unreachable.
    visits = guess if guess is not None and start.all() else start * total
    last_change = np.inf
    for count in range(_MOST_POWER_STEPS):
        before = visits
        visits = start + discount * (matrix @ before)
        change = np.abs(visits - before).sum()
        if change <= _ACCURACY * total:
            return visits
        if count > _FIRST_POWER_STEPS and change > _SLOWEST_RATE * last_change:
            break
        last_change = change
    return None


def _by_components(chain: Table, start: Floats, discount: float) -> Floats:
    """Return the expected visits, one strongly connected component at a time.

    Each is solved once all its inflow is known. Runs of small ones go to one kernel.
    """
    order, ptr = ordered_components(chain.row_ptr, chain.successor)
    place = np.empty(chain.n_states, np.int32)
    place[order] = np.arange(chain.n_states)
    arrays = (chain.row_ptr, chain.successor, chain.probability, order, ptr, place)
    work = np.zeros((_SMALL_COMPONENT + 1, _SMALL_COMPONENT + 1))

    # An entry is a state's inflow so far, until its component is solved, and then its visits.
    visits = start.astype(float)
    stop = len(ptr) - 1  # A component leads only to earlier ones.
    for large in np.flatnonzero(np.diff(ptr) > _SMALL_COMPONENT)[::-1]:
        _solve_small_components(arrays, discount, int(large) + 1, stop, visits, work)
        members = order[ptr[large] : ptr[large + 1]]
        if visits[members].any():
            _solve_large_component(chain, discount, members, visits)
        stop = int(large)
    _solve_small_components(arrays, discount, 0, stop, visits, work)
    return visits


def _solve_large_component(chain: Table, discount: float, members: Ints, visits: Floats) -> None:
    """Turn the inflow of the ``members`` into visits, and add their outflow to the rest."""
    part = chain.with_rows(np.arange(len(members) + 1), members)
    by_number = np.argsort(members)
    found = np.searchsorted(members, part.successor, sorter=by_number)
    local = by_number[found.clip(max=len(members) - 1)]
    leaves = members[local] != part.successor
    alone = with_sink(replace(part, successor=local, terminated=leaves))

    n_passes = _FREE_PASSES * chain.n_outcomes // (part.n_outcomes + _OUTCOMES_PER_CALL)
    own = _by_gauss_seidel(alone, alone.padded(visits[members]), discount, n_passes)[: len(members)]

    visits[members] = own
    outflow = discount * own[part.sources()] * part.probability
    np.add.at(visits, part.successor[leaves], outflow[leaves])


def _by_gauss_seidel(chain: Table, start: Floats, discount: float, free_passes: int) -> Floats:
    """Push mass along a chain until none is left, and solve for the rest if that is slow.

    The passes go from the last state to the first, which is the way that most edges point in a
    component. After the ``free_passes``, each must remove a good share of the mass.
    """
    waiting = start.copy()
    visits = np.zeros(chain.n_states)
    left = float(waiting.sum())
    negligible = _ACCURACY * left / chain.n_states
    for count in itertools.count():
        before = left
        _push_on(chain.row_ptr, chain.successor, chain.probability, discount, waiting, visits)
        if discount == 1:
            waiting[-1] = visits[-1] = 0  # The sink.
        left = float(waiting.sum())
        if left <= negligible:
            return visits
        if count > free_passes and left > _SLOWEST_RATE * before:
            break
    return visits + _by_balance(chain, waiting, discount)


@kernel
def _push_on(
    row_ptr: Ints,
    successor: Ints,
    probability: Floats,
    discount: float,
    waiting: Floats,
    visits: Floats,
) -> None:
    """Count the mass that is ``waiting`` in each state as a visit, and move it one step on."""
    for state in range(len(visits) - 1, -1, -1):
        mass = waiting[state]
        waiting[state] = 0.0
        visits[state] += mass
        for k in range(row_ptr[state], row_ptr[state + 1]):
            waiting[successor[k]] += discount * probability[k] * mass


@kernel
def _solve_small_components(
    chain: _OrderedChain, discount: float, first: int, stop: int, visits: Floats, work: Floats
) -> None:
    """Do as `_solve_large_component` for the components ``first:stop``, the last one first."""
    row_ptr, successor, probability, order, ptr, place = chain
    for component in range(stop - 1, first - 1, -1):
        begin = ptr[component]
        size = ptr[component + 1] - begin
        # Row i has member i's chance of each member, then of leaving. The last row is the inflow.
        for i in range(size):
            state = order[begin + i]
            for j in range(size):
                work[i, j] = 0.0
            work[i, size] = 1 - discount
            work[size, i] = visits[state]
            for k in range(row_ptr[state], row_ptr[state + 1]):
                j = place[successor[k]] - begin
                work[i, size if j < 0 else j] += discount * probability[k]

        _eliminate_members(work, size)
        for i in range(size):
            state = order[begin + i]
            visits[state] = work[size, i]
            for k in range(row_ptr[state], row_ptr[state + 1]):
                if place[successor[k]] < begin:
                    visits[successor[k]] += discount * probability[k] * work[size, i]


@inlined_kernel
def _eliminate_members(work: Floats, size: int) -> None:
    """Turn the inflow into visits without subtracting, as Grassmann, Taksar and Heyman do."""
    for k in range(size):
        way_out = 0.0
        for j in range(k + 1, size + 1):
            way_out += work[k, j]
        for i in range(k + 1, size + 1):
            work[i, k] = work[i, k] / way_out if way_out else 0.0  # A sink gets no visits.
            for j in range(k + 1, size + 1):
                work[i, j] += work[i, k] * work[k, j]
    for k in range(size - 2, -1, -1):
        for i in range(k + 1, size):
            work[size, k] += work[size, i] * work[i, k]


def _by_balance(chain: Table, start: Floats, discount: float) -> Floats:
    """Return the expected visits by one linear system."""
    if discount == 1:
        visits = _refined_visits(_BalanceSolver(chain, 0.0, ends_in_sink=True), start)
        visits[-1] = 0
    else:
        visits = _refined_visits(_BalanceSolver(chain, 1 / discount - 1), start / discount)
    return visits.clip(min=0)


def _refined_visits(solver: _BalanceSolver, inflow: Floats) -> Floats:
    """Solve for the visits by iterative refinement. Factorise after all if BiCGSTAB fails."""
    transposed = solver.exact_matrix().T
    visits = np.zeros(len(inflow))
    for _ in range(_REFINEMENTS):
        change = solver.correction(transposed, visits, inflow)
        if change is None:
            break
        visits += change
        if np.abs(change).sum() <= _ACCURACY * visits.sum():
            return visits

    defect = np.abs(inflow - transposed @ visits).sum()
    if solver.solve_directly is not None or defect <= _MOST_RELATIVE_DEFECT * visits.sum():
        return visits
    solver.force_factorisation()
    if solver.solve_directly is None:
        raise ConvergenceError(
            "a policy mixes too slowly for its visits to be computed: it takes too long to forget "
            "where it started. Use a discount further below 1, or a horizon"
        )
    return _refined_visits(solver, inflow)


def stationary_visits(chain: Table, blocks: Blocks, ill_conditioned: Ints | None = None) -> Floats:
    """Return the stationary distribution of each block, all of which are irreducible.

    State elimination, which is slow but never cancels, takes the blocks that are known to be
    ``ill_conditioned`` and those whose answer depends on the first guess.
    """
    solver = _BalanceSolver(chain, 0.0)
    visits = _stationary_from(solver, blocks, np.ones(chain.n_states))
    random_guess = np.random.default_rng(0).exponential(size=chain.n_states)
    other = _stationary_from(solver, blocks, random_guess)

    is_trusted = np.add.reduceat(np.abs(visits - other), blocks.ptr[:-1]) <= _AGREEMENT
    if ill_conditioned is not None:
        is_trusted[ill_conditioned] = False
    for block in np.flatnonzero(~is_trusted):
        states = np.arange(blocks.ptr[block], blocks.ptr[block + 1])
        exact = eliminate(chain, states)
        if exact is None:
            raise ConvergenceError(
                "parts of the policy's chain exchange probability too rarely for its stationary "
                "distribution to be computed in float64: it almost never moves between some groups "
                "of states. Remove those rare transitions, or estimate the shares with simulate"
            )
        visits[states] = exact.visits
    return visits


def _stationary_from(solver: _BalanceSolver, blocks: Blocks, guess: Floats) -> Floats:
    """Refine a guess at the stationary distributions, as far as it can be refined."""
    system = solver.system
    visits = _normalised(guess, blocks)
    if solver.solve_directly is None:
        # In each block, the last equation gives way to "the visits add up to 1".
        transposed = bordered(system, Blocks(blocks.ptr)).T.tocsr()
        totals = scattered(system.size, blocks.last, np.ones(len(blocks)), 0.0)
        for _ in range(_KRYLOV_RESTARTS):
            change = solver.correction(transposed, visits, totals)
            if change is not None:
                visits = _normalised(visits + change, blocks)
        if np.abs(transposed @ visits - totals).sum() > _MOST_DEFECT * len(blocks):
            solver.force_factorisation()

    if solver.solve_directly is not None:
        # Inverse iteration, on a matrix that is singular but for rounding.
        outflow = system.data[system.ptr[:-1]]
        for _ in range(_INVERSE_ITERATIONS):
            visits = _normalised(solver.solve_directly(visits * outflow), blocks)
    return visits


def _normalised(weights: Floats, blocks: Blocks) -> Floats:
    sizes = np.abs(weights)
    return sizes / blocks.spread(np.add.reduceat(sizes, blocks.ptr[:-1]))
