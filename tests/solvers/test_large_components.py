"""Components too large to eliminate, endless losses, and routes that lose their bet."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import spsolve

import rsmdp
from experiments.benchmarks import _textbook as textbook
from experiments.benchmarks._loop import Loop
from rsmdp import MDP
from rsmdp.solvers.algorithms import tuning
from rsmdp.solvers.criteria.total import _against_nature, _totals


@pytest.fixture
def no_general_route(monkeypatch):
    """Trouble in some states must not send the whole model to the slow, general solvers."""

    def fail(*_):
        raise AssertionError("the general route was taken")

    monkeypatch.setattr(_totals, "totals_by_gains", fail)
    monkeypatch.setattr(_against_nature, "totals_of_game", fail)


def policy_totals(mdp, policy, aversion):
    """Solve the policy's linear system, in exp(-a v) under risk."""
    state, _, after, chance, reward, ends = mdp.with_policy(policy).to_outcomes()
    size = mdp.n_states
    weight = chance * np.exp(-aversion * reward)
    moves = sparse.csc_array((weight * ~ends, (state, after)), shape=(size, size))
    paid = weight * ends if aversion else chance * reward
    solved = spsolve(sparse.eye_array(size, format="csc") - moves, np.bincount(state, paid, size))
    return -np.log(solved) / aversion if aversion else solved


def nested_shortfall(mdp, tail, sweeps):
    """Plain value iteration, for a model whose rows all have the same length."""
    _, _, after, chance, reward, ends = mdp.to_outcomes()
    shape = mdp.n_states, mdp.n_actions, -1
    v = np.zeros(mdp.n_states)
    for _ in range(sweeps):
        x = (reward + v[after] * ~ends).reshape(shape)
        order = x.argsort(axis=2)
        mass = np.take_along_axis(chance.reshape(shape), order, 2).cumsum(axis=2).clip(max=tail)
        weights = np.diff(mass, axis=2, prepend=0) / tail
        v = (weights * np.take_along_axis(x, order, 2)).sum(axis=2).max(axis=1)
    return v


def joined(*models):
    return MDP.from_outcomes(*map(np.concatenate, zip(*models, strict=True)))


def columns(*outcomes):
    return [np.array(column) for column in zip(*outcomes, strict=True)]


@pytest.mark.parametrize("aversion", [0, 0.01, -0.02])
@pytest.mark.parametrize(
    "family", ["grid", "maze", "racetrack", "stopping", "draining", "scattered_exits"]
)
def test_large_totals_enclose_their_policy_and_match_the_loop(family, aversion, no_general_route):
    mdp = getattr(textbook, family)(700)
    solution = rsmdp.solve_total(mdp, f"entropic:{aversion}")
    earned = policy_totals(mdp, solution.policy, aversion)
    rounding = 1e-11 * (1 + np.abs(earned))
    assert (solution.lower - rounding <= earned).all()
    assert (earned <= solution.upper + rounding).all()
    assert (solution.upper - solution.lower <= 1e-8 * np.abs(earned).clip(min=1)).all()
    assert_allclose(solution.value, Loop(mdp, aversion, False).run(1.0, 60), rtol=1e-5, atol=1e-4)


def test_the_slippery_grid_has_its_published_cost(no_general_route):
    solution = rsmdp.solve_total(textbook.grid(100 * 100), "entropic:0.01")
    assert solution.start_value == pytest.approx(-267.170644, abs=1e-6)


def test_two_reservoirs_have_their_published_gain_at_the_cost_of_few_sweeps():
    solution = rsmdp.solve_average(textbook.reservoirs(120 * 120), "entropic:0.02")
    assert solution.start_value == pytest.approx(3.4660484, abs=1e-7)
    assert solution.iterations < 200


def test_nested_shortfall_needs_no_game_on_a_grid(no_general_route):
    mdp = textbook.grid(21 * 21)
    solution = rsmdp.solve_total(mdp, "es:0.5")
    expected = nested_shortfall(mdp, 0.5, 500)
    assert (solution.lower - 1e-11 <= expected).all()
    assert (expected <= solution.upper + 1e-11).all()


def test_a_ball_on_a_grid_is_a_mixture_with_the_worst_case(no_general_route):
    """Nature moves mass 0.1 from the best outcomes to the worst."""
    mdp = textbook.grid(21 * 21)
    robust = rsmdp.solve_total(mdp.with_ambiguity(rsmdp.TotalVariation(radius=0.1)))
    _, _, after, chance, reward, ends = mdp.to_outcomes()
    v = np.zeros(mdp.n_states)
    for _ in range(400):
        x = (reward + v[after] * ~ends).reshape(-1, 4, 4)
        order = x.argsort(axis=2)
        mass = np.take_along_axis(chance.reshape(x.shape), order, 2).cumsum(axis=2).clip(max=0.9)
        kept = np.diff(mass, axis=2, prepend=0) * np.take_along_axis(x, order, 2)
        v = (kept.sum(axis=2) + 0.1 * x.min(axis=2)).max(axis=1)
    assert_allclose(robust.value, v, rtol=1e-8)


@pytest.mark.parametrize("risk", ["mean", "entropic:0.01", "es:0.5"])
@pytest.mark.parametrize("cycle", [1, 2])
def test_an_avoidable_dead_end_changes_nothing_else(risk, cycle, no_general_route):
    grid = textbook.grid(21 * 21)
    size = grid.n_states
    trap = [(size + i, 0, size + (i + 1) % cycle, 1.0, -1.0, False) for i in range(cycle)]
    tempting = [(0, 4, size, 1e-9, 0.0, False), (0, 4, 0, 1 - 1e-9, 0.0, True)]
    solution = rsmdp.solve_total(joined(grid.to_outcomes(), columns(*trap, *tempting)), risk)
    assert (solution.upper[size:] == -np.inf).all()
    assert_allclose(solution.value[:size], rsmdp.solve_total(grid, risk).value, rtol=1e-8)


@pytest.mark.parametrize("degree", [2, 9])
@pytest.mark.parametrize("beyond", [False, True])
def test_a_large_component_diverges_exactly_beyond_its_critical_aversion(
    degree, beyond, no_general_route
):
    """Each step costs 1 and ends with chance 0.1, on a thin graph or a thick one."""
    size = 1200
    state, branch = np.indices((size, degree + 1)).reshape(2, -1)
    after = np.where(branch == 0, state + 1, state + branch**2) % size
    chance = np.where(branch == degree, 0.1, 0.9 / degree)
    mdp = MDP.from_outcomes(state, 0, after, chance, -1.0, branch == degree)
    aversion = -np.log(0.9) * (1.05 if beyond else 0.95)
    solution = rsmdp.solve_total(mdp, rsmdp.Entropic(aversion=aversion))
    growth = np.exp(aversion)
    expected = -np.inf if beyond else -np.log(0.1 * growth / (1 - 0.9 * growth)) / aversion
    assert_allclose([solution.lower, solution.upper], expected, rtol=1e-8)


def test_a_loss_in_one_corner_is_found_by_a_witness(no_general_route):
    """With long queues the cost of a step outweighs the drift towards empty."""
    assert (rsmdp.solve_total(textbook.draining(900), "entropic:0.1").upper == -np.inf).all()


def idling_queue(room, start):
    """It grows with chance 3/4 at cost 2 a step and ends at 0; or it idles at cost 1."""
    outcomes = [(0, 0, 0, 1.0, 0.0, True)]
    for length in range(1, room + 1):
        outcomes.append((length, 0, min(length + 1, room), 0.75, -2.0, False))
        outcomes.append((length, 0, length - 1, 0.25, -2.0, length == 1))
        outcomes.append((length, 1, length, 1.0, -1.0, False))
    return MDP.from_outcomes(*columns(*outcomes), initial=start)


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("room", [10, 20, 30, 60, 450])
def test_a_way_out_of_any_length_beats_idling_for_ever(room, start):
    mdp = idling_queue(room, start)
    solution = rsmdp.solve_total(mdp)
    exact = -4 * (3**room - 1)
    assert Fraction(solution.lower[1]) <= exact <= Fraction(solution.upper[1])
    assert solution.upper[1] - solution.lower[1] <= 1e-8 * abs(exact)
    assert not solution.policy.any()
    assert rsmdp.verify(mdp, None, solution)


@pytest.mark.parametrize("criterion", [{}, {"discount": 0.999}])
@pytest.mark.parametrize("family", ["reservoirs", "tandem", "maze"])
def test_the_sweeps_finish_what_lost_bets_began(family, criterion, monkeypatch):
    mdp = getattr(textbook, family)(900)
    expected = rsmdp.solve(mdp, "entropic:0.02", **criterion)
    monkeypatch.setattr(tuning, "OVERRUN", 0.05)
    monkeypatch.setattr(tuning, "OVERRUN_OF_BANDS", 0.05)
    monkeypatch.setattr(tuning, "CIRCLING", 0)
    monkeypatch.setattr(tuning, "FADING", 0)
    solution = rsmdp.solve(mdp, "entropic:0.02", **criterion)
    assert (solution.lower <= expected.upper).all()
    assert (expected.lower <= solution.upper).all()
    assert rsmdp.verify(mdp, "entropic:0.02", solution)


def test_sweeps_that_run_out_leave_valid_bounds():
    mdp = textbook.maze(900)
    exact = rsmdp.solve_total(mdp)
    for limit in (1, 3, 6):
        partial = rsmdp.solve_total(mdp, max_iterations=limit, strict=False)
        assert partial.iterations <= limit
        assert (partial.lower <= exact.upper).all()
        assert (exact.lower <= partial.upper).all()


def random_lattice(seed):
    """Rewards of any sign and scale, free rows, exits and dead ends, under each kind of measure."""
    random = np.random.default_rng(seed)
    side, n_actions, n_outcomes = random.integers([21, 1, 2], [30, 5, 5])
    size = side * side
    state, action, _ = np.indices((size, n_actions, n_outcomes)).reshape(3, -1)
    after = (state + random.choice([-side, -1, 0, 1, 1, side, side], len(state))).clip(0, size - 1)
    chance = random.dirichlet(np.ones(n_outcomes), size * n_actions).ravel()
    ends = (after == size - 1) | (random.random(size) < random.choice([0, 0.01]))[after]
    cost = random.uniform(0.1, 1, len(state)) * (
        random.random(len(state)) < random.choice([0.3, 1])
    )
    prize = ends * (after % 2)
    reward = [-cost, 20 * prize - cost, prize][seed % 3] * 10.0 ** random.integers(-3, 4)
    trapped = (random.random(size) < random.choice([0, 0.002]))[state]
    mdp = MDP.from_outcomes(
        state, action, np.where(trapped, state, after), chance, reward, ends & ~trapped
    )
    scale = np.abs(reward).max() or 1
    return mdp, ["mean", f"entropic:{0.05 / scale}", f"entropic:{-0.1 / scale}", "es:0.9"][seed % 4]


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(60))
def test_random_lattices_pass_the_checker(seed):
    mdp, risk = random_lattice(seed)
    solution = rsmdp.solve_total(mdp, risk)
    assert rsmdp.verify(mdp, risk, solution)
