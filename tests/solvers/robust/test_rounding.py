"""The bounds of games hold for nature's exact weights: checked in fractions, with no slack."""

import itertools
from decimal import Decimal, localcontext
from fractions import Fraction

import mpmath
import numpy as np
import pytest

import rsmdp
from rsmdp import MDP, ExpectedShortfall, Intervals, MeanES, TotalVariation

GAPS = [1e-2, 1e-4, 1e-7, 1e-10, 1e-13]


def exact(numbers):
    return [Fraction(float(each)) for each in numbers]


def natures_weights(order, p, sets, measure):
    """Return the weights of outcomes whose ``order`` runs from nature's favourite on."""
    q = [each / sum(p) for each in p]
    if isinstance(sets, Fraction):
        for k in order[:0:-1]:
            moved = min(sets, q[k])
            q[k], q[order[0]], sets = q[k] - moved, q[order[0]] + moved, sets - moved
    elif sets is not None:
        q = list(sets[0])
        for k in order:
            q[k] += min(sets[1][k] - q[k], 1 - sum(q))

    tail, share = exact([getattr(measure, "tail", 1), getattr(measure, "weight", 1)])
    room, weights = tail, [(1 - share) * each for each in q]
    for k in order:
        weights[k] += share * min(room, q[k]) / tail
        room -= min(room, q[k])
    return weights


def solve_exactly(matrix):
    """Gauss-Jordan elimination on rows that end with their right side."""
    for k in range(len(matrix)):
        pivot = [each / matrix[k][k] for each in matrix[k]]
        matrix = [[a - row[k] * b for a, b in zip(row, pivot, strict=True)] for row in matrix]
        matrix[k] = pivot
    return [row[-1] for row in matrix]


def exact_totals(mdp, measure, optimistic=False):
    """Of a model with one action: nature's extreme over every order of each state's outcomes."""
    outcomes, sets, size, rows = mdp.to_outcomes(), mdp.ambiguity, mdp.n_states, []
    for state in range(size):
        own = np.flatnonzero(outcomes.state == state)
        if isinstance(sets, Intervals):
            choice = exact(sets.lower[own]), exact(sets.upper[own])
        else:
            choice = None if sets is None else Fraction(sets.radius)
        equations = set()
        for order in itertools.permutations(range(len(own))):
            weights = natures_weights(order, exact(outcomes.probability[own]), choice, measure)
            row = [Fraction(state == other) for other in range(size + 1)]
            for k, weight in zip(own, weights, strict=True):
                row[outcomes.next_state[k]] -= 0 if outcomes.terminated[k] else weight
                row[-1] += weight * Fraction(outcomes.reward[k])
            equations.add(tuple(row))
        rows.append(equations)
    totals = [solve_exactly(list(each)) for each in itertools.product(*rows)]
    return [(max if optimistic else min)(each) for each in zip(*totals, strict=True)]


def assert_encloses(found, truth):
    for lower, value, upper in zip(found.lower.tolist(), truth, found.upper.tolist(), strict=True):
        assert lower <= value <= upper


def near_critical(kind, mdp, gap):
    """Return a model and a measure under which nature leaves ``gap`` of a probability of 0.1."""
    if kind == "shortfall":
        return mdp, ExpectedShortfall(tail=0.9 + gap)
    if kind == "both":
        return mdp.with_ambiguity(TotalVariation(radius=0.03)), ExpectedShortfall(tail=0.93 + gap)
    if kind == "box":
        outcomes = mdp.to_outcomes()
        upper = np.where(outcomes.terminated, 0.5, outcomes.probability * (1 - gap) / 0.9)
        return mdp.with_ambiguity(Intervals(lower=0, upper=upper)), rsmdp.Expectation()
    ball = TotalVariation(radius=0.1 - gap)
    return mdp.with_ambiguity(ball, optimistic=kind == "optimist"), rsmdp.Expectation()


KINDS = ["shortfall", "ball", "box", "both", "optimist"]


@pytest.mark.parametrize("gap", GAPS)
@pytest.mark.parametrize("kind", KINDS)
def test_one_state_that_nature_can_nearly_keep_from_ending(kind, gap):
    sign = 1 if kind == "optimist" else -1
    waiting = MDP.from_outcomes(0, 0, 0, [0.1, 0.9], sign, [True, False])
    mdp, measure = near_critical(kind, waiting, gap)
    found = rsmdp.solve_total(mdp, measure, tol=1e-10, strict=False)
    assert_encloses(found, exact_totals(mdp, measure, kind == "optimist"))
    assert found.upper[0] - found.lower[0] <= (1e-10 + 1e-14 / gap) * abs(found.value[0])
    assert found.converged or gap < 1e-10


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.exhaustive) for k in range(1, 20))]
)
@pytest.mark.parametrize("gap", GAPS[1::2])
@pytest.mark.parametrize("kind", KINDS)
def test_random_chains_that_nature_can_nearly_keep_from_ending(kind, gap, seed):
    random, sign = np.random.default_rng(seed), 1 if kind == "optimist" else -1
    share = random.uniform(0.1, 0.8, 3)
    chances = np.column_stack([np.full(3, 0.1), share, 0.9 - share]).ravel()
    rewards, ends = sign * random.uniform(0, 2, 9), np.tile([True, False, False], 3)
    chain = MDP.from_outcomes(
        np.arange(9) // 3, 0, random.integers(3, size=9), chances, rewards, ends
    )
    mdp, measure = near_critical(kind, chain, gap)
    found = rsmdp.solve_total(mdp, measure)
    assert_encloses(found, exact_totals(mdp, measure, kind == "optimist"))


@pytest.mark.parametrize(
    ("measure", "sign"),
    [(ExpectedShortfall(tail=0.3), 1), *((MeanES(tail=0.3, weight=0.4), s) for s in (1, -1))],
)
def test_a_rare_end_that_nature_cannot_bar_keeps_its_digits(measure, sign):
    mdp = MDP.from_outcomes(0, 0, 0, [1e-13, 1 - 1e-13], sign, [True, False])
    found = rsmdp.solve_total(mdp, measure)
    order = (0, 1) if sign > 0 else (1, 0)
    end, _ = natures_weights(order, exact([1e-13, 1 - 1e-13]), None, measure)
    assert_encloses(found, [sign / end])
    assert found.upper[0] - found.lower[0] <= 1e-10 * abs(found.value[0])


@pytest.mark.parametrize("length", [20, 45, 70])
def test_a_queue_whose_values_have_no_digits_left_for_their_differences(length):
    """It costs 1 a step and ends at 0. Nature favours growth, whatever rounding makes of it."""
    states = np.repeat(np.arange(length), 2)
    after = states + np.tile([1, -1], length)
    mdp = MDP.from_outcomes(
        states, 0, after.clip(0, length - 1), np.tile([0.7, 0.3], length), -1, after < 0
    )
    measure = ExpectedShortfall(tail=0.95)
    up, down = natures_weights((0, 1), exact([0.7, 0.3]), None, measure)
    steps_down = [1 / down]
    for _ in range(length - 1):
        steps_down.append((1 + up * steps_down[-1]) / down)
    truth = [-each for each in itertools.accumulate(reversed(steps_down))]
    assert_encloses(rsmdp.solve_total(mdp, measure), truth)


@pytest.mark.parametrize("gap", GAPS)
@pytest.mark.parametrize("kind", ["shortfall", "ball"])
def test_gains_that_rest_on_a_weight_that_nature_can_nearly_remove(kind, gap):
    """State 0 leaves for the gain 0 with probability 1e-6, or for 1 with what nature leaves."""
    chances = [0.9 - 1e-6, 1e-6, 0.1, 1, 1]
    chain = MDP.from_outcomes([0, 0, 0, 1, 2], 0, [0, 1, 2, 1, 2], chances, [0, 0, 0, 0, 1])
    mdp, measure = near_critical(kind, chain, gap)
    radius = None if mdp.ambiguity is None else Fraction(mdp.ambiguity.radius)
    p = exact(mdp.to_outcomes().probability[:3])
    _, bad, good = natures_weights((1, 0, 2), p, radius, measure)
    assert_encloses(rsmdp.solve_average(mdp, measure), [good / (good + bad), 0, 1])


@pytest.mark.parametrize("tail", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("back", [0, 1e-13, 0.5])
def test_a_long_run_with_a_probability_of_1e_13(tail, back):
    """State 0 pays 1 and falls rarely into state 1, which pays nothing."""
    chances = [1 - 1e-13, 1e-13, back, 1 - back]
    mdp = MDP.from_outcomes([0, 0, 1, 1], 0, [0, 1, 0, 1], chances, [1, 1, 0, 0])
    measure = ExpectedShortfall(tail=tail)
    down = natures_weights((1, 0), exact(chances[:2]), None, measure)[1]
    up = natures_weights((1, 0), exact(chances[2:]), None, measure)[0]
    found = rsmdp.solve_average(mdp, measure)
    assert_encloses(found, [up / (up + down)] * 2)
    assert (found.upper - found.lower <= 1e-8).all()


def test_a_cycle_that_is_left_with_a_probability_of_1e_13():
    """Nature cannot stay in state 1 alone, and sooner or later takes the way to state 2."""
    chances, rewards = [1 - 1e-13, 1e-13, 0.5, 0.5, 1], [1, 1, 2, 0.3, 0]
    mdp = MDP.from_outcomes([0, 0, 1, 1, 2], 0, [1, 2, 0, 1, 2], chances, rewards)
    assert_encloses(rsmdp.solve_average(mdp, ExpectedShortfall(tail=0.9)), [0, 0, 0])


@pytest.mark.parametrize("gap", GAPS[:4])
@pytest.mark.parametrize("as_measure", [False, True])
def test_a_divergence_that_can_nearly_keep_from_ending(gap, as_measure):
    """EVaR is the worst mean in the Kullback-Leibler ball of radius −ln(tail)."""
    waiting = MDP.from_outcomes(0, 0, 0, [0.1, 0.9], -1, [True, False])
    with localcontext(prec=60):
        if as_measure:
            radius = -Decimal(0.9 + gap).ln()
            found = rsmdp.solve_total(waiting, rsmdp.EVaR(tail=0.9 + gap), strict=False)
        else:
            ball = rsmdp.KullbackLeibler(radius=-np.log(0.9 + gap))
            radius = Decimal(ball.radius)
            found = rsmdp.solve_total(waiting.with_ambiguity(ball), strict=False)

        ending, staying = map(Decimal, (0.1, 0.9))
        p = ending / (ending + staying)
        low, high = Decimal(0), p
        for _ in range(120):
            q = (low + high) / 2
            divergence = q * (q / p).ln() + (1 - q) * ((1 - q) / (1 - p)).ln()
            low, high = (q, high) if divergence > radius else (low, q)
        assert_encloses(found, [-1 / Fraction(q)])
    assert found.converged or gap < 1e-7


@pytest.mark.parametrize("optimistic", [False, True])
@pytest.mark.parametrize("scale", [1, 1000])
def test_a_tilt_beside_an_infinite_total_keeps_its_digits(optimistic, scale):
    """Nature moves weight to an infinite total, whose utility is finite, up to the ball's edge."""
    sign = 1 if optimistic else -1
    rewards = sign * scale * np.array([3.0, 1, 1])
    model = MDP.from_outcomes([0, 0, 1], 0, 1, [0.75, 0.25, 1], rewards, [True, False, False])
    unsure = model.with_ambiguity(rsmdp.KullbackLeibler(radius=0.5), optimistic=optimistic)
    found = rsmdp.solve_total(unsure, rsmdp.Entropic(aversion=sign / 4))
    with mpmath.workdps(40):
        ends = mpmath.findroot(
            lambda q: q * mpmath.log(q / 0.75) + (1 - q) * mpmath.log((1 - q) / 0.25) - 0.5, 0.3
        )
        assert found.lower[0] <= sign * (3 * scale - 4 * mpmath.log(ends)) <= found.upper[0]
    assert found.converged


def test_a_game_that_is_lost_although_the_first_step_looks_good():
    """Against the next reward alone, nature would keep the process in the state that pays."""
    model = MDP.from_outcomes(
        [0, 0, 1, 1], 0, [0, 1, 0, 1], [0.75, 0.25, 0.5, 0.5], [12.0, 22, -10, -12]
    )
    found = rsmdp.solve_total(model.with_ambiguity(TotalVariation(radius=0.01)), "expectile:0.2")
    assert (found.upper == -np.inf).all()
