import itertools

import numpy as np
import pytest
from scipy.optimize import brentq

from rsmdp import MDP, policy_switches
from tests.sweeps.models import bet, coin, random_arrays

CRITERIA = [{}, {"discount": 0.9}, {"horizon": 3}, {"total": True}]


def indifference(safe, prize=1.0):
    return brentq(lambda a: coin(a, prize) - safe, -50 / prize, 50 / prize, xtol=1e-15)


def from_rows(rows, **arguments):
    return MDP.from_outcomes(*zip(*rows, strict=True), **arguments)


@pytest.mark.parametrize("criterion", CRITERIA, ids=str)
@pytest.mark.parametrize("safe", [0.4, 0.5, 0.7])
def test_one_switch_at_the_point_of_indifference(criterion, safe):
    model = bet(safe, ends="total" in criterion)
    (switch,) = policy_switches(model, -3, 3, points=13, **criterion)
    assert switch.lower <= indifference(safe) <= switch.upper <= switch.lower + 1e-6
    assert switch.lower < switch.aversion < switch.upper
    assert (switch.before.min(), switch.after.max(), switch.states.tolist()) == (1, 0, [0])


@pytest.mark.parametrize("prize", [1e-4, 1, 1e6])
def test_the_tolerance_is_met_at_any_scale(prize):
    (switch,) = policy_switches(bet(0.4 * prize, prize), 0, 5 / prize, tol=1e-8 / prize, points=4)
    assert abs(switch.aversion - indifference(0.4) / prize) <= 1e-8 / prize


def test_a_tolerance_beyond_float64_gives_an_honest_interval():
    (switch,) = policy_switches(bet(), 0, 2, tol=1e-300, points=2)
    assert switch.lower <= indifference(0.4) <= switch.upper < switch.lower + 1e-9


@pytest.mark.parametrize("seed", [0, 1, 2, 3])
def test_switches_match_enumeration(seed):
    P, R = random_arrays(seed)
    states = np.arange(4)
    policies = np.array(list(itertools.product(range(2), repeat=4)))

    def gains(a):
        matrices = (P * np.exp(-a * R))[policies, states]
        return -np.log(np.abs(np.linalg.eigvals(matrices)).max(axis=1)) / a

    grid = np.linspace(-2, 2, 400)
    best = [gains(a).argmax() for a in grid]
    changes = np.flatnonzero(np.diff(best))
    found = policy_switches(MDP.from_arrays(P, R), -2, 2, points=10)
    assert len(found) == len(changes) > 0
    for switch, k in zip(found, changes, strict=True):
        pair = [best[k], best[k + 1]]
        exact = brentq(lambda a, pair=pair: np.diff(gains(a)[pair])[0], grid[k], grid[k + 1])
        assert abs(switch.aversion - exact) < 1e-6
        np.testing.assert_array_equal([switch.before, switch.after], policies[pair])


@pytest.mark.parametrize("criterion", CRITERIA, ids=str)
def test_actions_that_differ_only_by_rounding_never_switch(criterion):
    rng, rows = np.random.default_rng(0), []
    for state in range(3):
        outcomes = list(zip([0, 1, 2, 0], rng.dirichlet([3] * 4), rng.normal(size=4), strict=True))
        for action in range(3):
            for after, p, reward in [outcomes[k] for k in rng.permutation(4)]:
                share = rng.random()
                rows += [
                    (state, action, after, p * part, reward / 4, after == 0)
                    for part in (share, 1 - share)
                ]
    assert policy_switches(from_rows(rows), -0.3, 0.3, points=20, **criterion) == []


@pytest.mark.parametrize("criterion", CRITERIA, ids=str)
@pytest.mark.parametrize("ends", [(0, 1), (-1, 0)])
def test_a_tie_at_an_end_of_the_range_is_no_switch(criterion, ends):
    for safe, toss in [(0, 1), (1, 0)]:
        rows = [(0, safe, 0, 1, 0, True), (0, toss, 0, 0.5, -1, True), (0, toss, 0, 0.5, 1, True)]
        assert policy_switches(from_rows(rows), *ends, points=4, **criterion) == []


@pytest.mark.parametrize("criterion", CRITERIA, ids=str)
def test_close_switches_are_told_apart_and_name_their_states(criterion):
    rows, ends = [], "total" in criterion
    for state, safe in enumerate([0.4, 0.4001, 0.2]):
        rows += [(state, 0, state, 1, safe, ends), (state, 2, state, 1, safe, ends)]
        rows += [(state, 1, state, 0.5, prize, ends) for prize in (0, 1)]
    found = policy_switches(from_rows(rows), 0, 5, points=2, **criterion)
    assert [switch.states.tolist() for switch in found] == [[1], [0], [2]]
    expected = [indifference(safe) for safe in (0.4001, 0.4, 0.2)]
    assert [switch.aversion for switch in found] == pytest.approx(expected, abs=1e-6)


def test_a_free_loop_does_not_hide_a_switch_of_the_total_reward():
    rows = [(0, 0, 0, 1, 0, False), (0, 1, 0, 1, 0.4, True)]
    rows += [(0, 2, 0, 0.5, prize, True) for prize in (0, 1)]
    (switch,) = policy_switches(from_rows(rows), 0, 2, total=True, points=4)
    assert switch.aversion == pytest.approx(indifference(0.4), abs=1e-6)
    assert (switch.before[0], switch.after[0]) == (2, 1)


def test_a_state_that_is_almost_never_visited_is_located_as_well():
    rows = [(0, 0, 0, 1 - 1e-13, 0.0), (0, 0, 1, 1e-13, 0.0), (1, 0, 0, 1, 0.4)]
    rows += [(1, 1, 0, 0.5, prize) for prize in (0, 1)]
    (switch,) = policy_switches(from_rows(rows), 0, 2, points=4)
    assert switch.aversion == pytest.approx(indifference(0.4), abs=1e-6)
    assert "state 1)" in repr(switch)


def test_a_choice_between_closed_classes_of_equal_gain_is_a_tie():
    rows = [(0, 0, 1, 1, 0.4), (0, 1, 2, 0.5, 0), (0, 1, 2, 0.5, 1)]
    rows += [(state, 0, state, 0.5, prize) for state in (1, 2) for prize in (0, 1)]
    assert policy_switches(from_rows(rows), 0, 2, points=8) == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"low": 1, "high": 1}, "low < high"),
        ({"low": 0, "high": np.inf}, "finite"),
        ({"low": "0", "high": 1}, "finite"),
        ({"low": 0, "high": 1, "tol": 0}, "tol"),
        ({"low": 0, "high": 1, "points": 1}, "points"),
        ({"low": 0, "high": 1, "discount": [0.5, 0.6]}, "one discount"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        policy_switches(bet(), **arguments)
