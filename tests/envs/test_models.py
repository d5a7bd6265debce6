"""Each model against a closed form, a published figure, or its description written as loops."""

import itertools
import math
from collections import Counter

import gymnasium
import numpy as np
import pytest
from scipy.stats import chisquare, poisson

import rsmdp
import rsmdp_envs  # noqa: F401
from rsmdp import Entropic


def model(name, **parameters):
    return rsmdp.MDP.from_env(gymnasium.make(f"rsmdp/{name}-v0", **parameters))


def law(outcomes):
    """Merge equal outcomes, given as (probability, next state, reward, terminated)."""
    merged = Counter()
    for probability, after, reward, terminated in outcomes:
        merged[after, round(reward, 9), terminated] += probability
    return dict(+merged)


def assert_row(mdp, state, action, expected):
    assert law(mdp.outcomes(state, action)) == pytest.approx(law(expected), rel=1e-12)


def test_inventory_rows():
    mdp = model("Inventory", capacity=5, max_order=3, max_demand=7, shortage_cost=0.5)
    chances = [*poisson.pmf(range(7), 4), poisson.sf(6, 4)]
    for stock, order in itertools.product(range(6), range(4)):
        assert mdp.available[stock, order] == (stock + order <= 5)
        if stock + order <= 5:
            expected = []
            for demand, chance in enumerate(chances):
                sold = min(demand, stock + order)
                left = stock + order - sold
                cost = 2 * order + 2 * (order > 0) + 0.2 * left + 0.5 * (demand - sold)
                expected.append((chance, left, 4 * sold - cost, False))
            assert_row(mdp, stock, order, expected)


def test_machine_replacement_rows():
    mdp = model("MachineReplacement", levels=3)
    fine = 1 - 0.06 / 4
    expected = [(1 - fine, 0, -30.5, False), (fine * 0.4, 1, -0.5, False)]
    assert_row(mdp, 1, 0, [*expected, (fine * 0.6, 2, -0.5, False)])
    assert_row(mdp, 2, 0, [(0.06, 0, -31, False), (0.94, 2, -1, False)])
    assert_row(mdp, 2, 1, [(1, 0, -8, False)])


def test_a_queue_at_one_rate_has_a_geometric_length():
    mdp = model("Queue", capacity=9, service=[0.4], service_cost=[0.2])
    weights = (0.3 / 0.4) ** np.arange(10)
    expected = -0.2 - np.average(np.arange(10) / 10, weights=weights)
    assert rsmdp.solve_average(mdp).gain == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("aversion", "gain"), [(0, -0.0564159), (0.01, -0.4344726)])
def test_the_long_queue(aversion, gain):
    solution = rsmdp.solve_average(model("Queue", capacity=1999), Entropic(aversion=aversion))
    assert solution.gain == pytest.approx(gain, abs=1.5e-7)


def test_tandem_queue_rows():
    mdp = model("TandemQueue", capacity=2)
    index = mdp.state_labels.index
    for (x, y), i, j in itertools.product(mdp.state_labels, range(2), range(2)):
        first, second = (0.2, 0.35)[i], (0.2, 0.35)[j]
        events = [
            (0.2, (min(x + 1, 2), y)),
            (first, (x - 1, y + 1) if x > 0 and y < 2 else (x, y)),
            (second, (x, max(y - 1, 0))),
            (0.8 - first - second, (x, y)),
        ]
        reward = -0.2 * (i + j) - (x + y) / 3
        assert_row(mdp, index((x, y)), 2 * i + j, [(p, index(s), reward, False) for p, s in events])


def test_portfolio_rows():
    mdp = model("Portfolio")
    index = mdp.state_labels.index
    expected = [
        (chance / 2, index((regime, 0.3)), math.log(wealth * (1 - 0.002 * 0.2)), False)
        for regime, chance in enumerate([0.2, 0.8])
        for wealth in 0.3 * np.exp([-0.212, 0.188]) + 0.7 * math.exp(0.005)
    ]
    assert_row(mdp, index((1, 0.5)), mdp.action_labels.index("sell 0.2"), expected)
    assert mdp.available[index((0, 0.9))].tolist() == [True, True, True, False, True]


def test_one_regime_without_costs_grows_at_the_kelly_rate():
    # Doubling or halving with equal chance: half in the asset is best, and grows by √(9/8).
    market = {"drift": [0], "volatility": [math.log(2)], "switch": [0], "interest": 0}
    solution = rsmdp.solve_average(model("Portfolio", transaction_cost=0, **market))
    assert solution.gain == pytest.approx(math.log(9 / 8) / 2, abs=1e-8)


def test_forest_has_the_gain_of_pymdptoolbox():
    assert rsmdp.solve_average(model("Forest")).gain == pytest.approx(3.24, abs=1e-7)
    assert [model("Forest").outcomes(age, 1) for age in range(3)] == [
        [(1, 0, reward, False)] for reward in (0, 1, 2)
    ]


def test_river_swim_is_the_published_model(shared_data):
    mdp = model("RiverSwim")
    rows = np.loadtxt(shared_data / "craam2" / "riverswim_mdp.csv", delimiter=",", skiprows=1)
    for state, action in itertools.product(range(6), range(2)):
        listed = rows[(rows[:, 0] == state) & (rows[:, 1] == action), 2:]
        assert_row(mdp, state, action, [(p, after, pay, False) for after, p, pay in listed])


def test_river_swim_upstream_is_a_birth_and_death_chain():
    weights = np.cumprod([1, 3, 3, 3, 3, 3 / 7])
    expected = 10000 * 0.3 * weights[-1] / weights.sum()
    assert rsmdp.solve_average(model("RiverSwim")).gain == pytest.approx(expected, rel=1e-8)


def test_windy_cliff():
    mdp = model("WindyCliff")
    index = mdp.state_labels.index
    expected = [(0.95, index((3, 3)), -1, False), (0.05, index((4, 3)), -21, True)]
    assert_row(mdp, index((3, 2)), 1, expected)
    gusts = enumerate([0.95, 0.05 * 0.95, 0.05**2 * 0.95, 0.05**3])
    assert_row(mdp, index((0, 2)), 0, [(p, index((row, 2)), -1, False) for row, p in gusts])
    calm = rsmdp.solve_total(model("WindyCliff", wind=0))
    assert calm.value[index((4, 0))] == pytest.approx(30 - 9)


def test_timid_play_wins_with_the_classical_probability():
    wins = (1 - (2 / 3) ** np.arange(1, 10)) / (1 - (2 / 3) ** 10)
    solution = rsmdp.solve_total(model("GamblersRuin"))
    assert solution.value[1:10] == pytest.approx(10 * wins - np.arange(1, 10), abs=1e-7)
    assert (solution.policy[1:10] == 1).all()


def test_bold_play_is_best_against_the_odds():
    solution = rsmdp.solve_total(model("GamblersRuin", goal=8, win=0.4, can_stop=False))
    wins = np.array([0.4**2, 0.4, 0.4 + 0.6 * 0.4])
    assert solution.value[[2, 4, 6]] == pytest.approx(8 * wins - [2, 4, 6], abs=1e-7)


@pytest.mark.parametrize(("shift", "action"), [(-0.01, 1), (0.01, 0)])
def test_the_gambler_stops_above_the_log_odds(shift, action):
    measure = Entropic(aversion=math.log(0.6 / 0.4) + shift)
    assert rsmdp.solve_total(model("GamblersRuin"), measure).policy[5] == action


def test_american_put_by_recursion_over_paths():
    up, growth = math.exp(0.4 / math.sqrt(12)), math.exp(0.1 / 12)
    p = (growth - 1 / up) / (up - 1 / up)

    def put(price, left):
        later = left and p * put(price * up, left - 1) + (1 - p) * put(price / up, left - 1)
        return max(50 - price, later / growth)

    terms = {"spot": 50, "strike": 50, "maturity": 5 / 12, "volatility": 0.4, "interest": 0.1}
    value = rsmdp.solve_total(model("OptimalStopping", steps=5, **terms)).value[0]
    assert value == pytest.approx(put(50, 5), rel=1e-8)


def test_american_call_is_worth_the_european_one():
    up = math.exp(0.2 / math.sqrt(12))
    p = (math.exp(0.05 / 12) - 1 / up) / (up - 1 / up)
    expected = math.exp(-0.05) * sum(
        math.comb(12, k) * p**k * (1 - p) ** (12 - k) * max(100 * up ** (2 * k - 12) - 100, 0)
        for k in range(13)
    )
    value = rsmdp.solve_horizon(model("OptimalStopping", call=True), horizon=13).value[0, 0]
    assert value == pytest.approx(expected, rel=1e-10)


def test_nested_and_static_shortfall_disagree_on_the_tree():
    measure = rsmdp.ExpectedShortfall(tail=2 / 3)
    for outside, static in [(-2, -1), (0, 0)]:
        mdp = model("InconsistencyTree", outside_option=outside)
        assert rsmdp.solve_horizon(mdp, measure, horizon=2).value[0, 0] == pytest.approx(1)
        assert rsmdp.solve_static(mdp, measure, horizon=2).value == pytest.approx(static, abs=1e-6)


@pytest.mark.parametrize(("n_states", "branching"), [(5, 3), (12, 3), (4, 4), (9, 1)])
def test_garnet_successors_are_uniform_subsets(n_states, branching):
    mdp = model("Garnet", n_states=n_states, n_actions=1000, branching=branching)
    found = Counter(map(tuple, mdp.to_outcomes().next_state.reshape(-1, branching).tolist()))
    assert set(found) == set(itertools.combinations(range(n_states), branching))
    assert len(found) == 1 or chisquare(list(found.values())).pvalue > 1e-4


def test_garnet_seed_and_rewards():
    plain, again, other, varied = (
        model("Garnet", **arguments).to_outcomes()
        for arguments in ({}, {}, {"seed": 1}, {"outcome_rewards": True})
    )
    assert all(map(np.array_equal, plain, again))
    assert not np.array_equal(plain.next_state, other.next_state)
    assert np.array_equal(plain.probability, varied.probability)
    assert (len(set(plain.reward)), len(set(varied.reward))) == (250, 1250)


@pytest.mark.parametrize(
    ("name", "solver", "aversion"),
    [
        ("Inventory", "solve_average", 0.1),
        ("MachineReplacement", "solve_average", 0.1),
        ("Queue", "solve_average", 0.1),
        ("TandemQueue", "solve_average", 0.1),
        ("Portfolio", "solve_average", 1),
        ("Forest", "solve_average", 5),
        ("RiverSwim", "solve_average", 0.1),
        ("Garnet", "solve_average", 5),
        ("WindyCliff", "solve_total", 0.1),
        ("GamblersRuin", "solve_total", 0.5),
        ("OptimalStopping", "solve_total", 0.1),
        ("InconsistencyTree", "solve_total", 0.1),
    ],
)
def test_the_neutral_policy_is_not_optimal_under_aversion(name, solver, aversion):
    mdp, solve, measure = model(name), getattr(rsmdp, solver), Entropic(aversion=aversion)
    neutral = solve(mdp.with_policy(solve(mdp).policy), measure)
    start = mdp.initial.argmax()
    assert neutral.upper[start] < solve(mdp, measure).lower[start]


@pytest.mark.parametrize(
    ("measure", "cost"), [("mean", 58.381353), ("es:0.02", 95), ("es:0.2", 91.337584)]
)
def test_the_betting_game_has_the_known_optima(measure, cost):
    solution = rsmdp.solve_static(model("BettingGame"), measure)
    assert solution.value == pytest.approx(-cost, abs=1e-6)


def test_betting_rows():
    mdp = model("BettingGame")
    index = mdp.state_labels.index
    ends = [(0.7, 83, 3), (0.05, 100, 20), (0.25, 77, -3)]
    assert_row(mdp, index((4, 80)), 3, [(p, index((5, m)), r, False) for p, m, r in ends])
    assert_row(mdp, index((9, 80)), 3, [(p, index((10, m)), r - 95, True) for p, m, r in ends])
    assert mdp.available[index((3, 2))].tolist() == [True] * 3 + [False] * 3


def test_the_guard_is_normal_and_the_safe_way_eight_steps_longer():
    mdp = model("GuardedMaze")
    index = mdp.state_labels.index
    chances, _, rewards, _ = np.array(mdp.outcomes(index((4, 1)), 1)).T
    assert chances @ rewards == pytest.approx(-1)
    assert math.sqrt(chances @ (rewards + 1) ** 2) == pytest.approx(30, rel=1e-5)
    assert rsmdp.solve_total(mdp).start_value == pytest.approx(10 - 4)
    assert rsmdp.solve_total(mdp, "entropic:0.1").start_value == pytest.approx(10 - 12)
    # A normal reward costs aversion · variance / 2.
    assert rsmdp.solve_total(mdp, "entropic:0.01").start_value == pytest.approx(6 - 4.5, abs=1e-3)


def test_trading_has_the_moments_of_the_process_and_its_rewards():
    mdp = model("Trading")
    index = mdp.state_labels.index
    sell_two = mdp.action_labels.index("sell 2")
    for period in (3, 9):
        outcomes = mdp.outcomes(index((period, 1.5, 5)), sell_two)
        chances = np.array([each.probability for each in outcomes])
        periods, prices, held = np.array([mdp.state_labels[each[1]] for each in outcomes]).T
        mean = 1 + 0.5 * math.exp(-0.2)
        assert chances @ prices == pytest.approx(mean)
        assert chances @ (prices - mean) ** 2 == pytest.approx(-math.expm1(-0.4) / 4)
        assert (set(periods), set(held)) == ({period + 1}, {3})
        sale = (3 * prices - 4.5) * (period == 9)
        assert [each.reward for each in outcomes] == pytest.approx(3 - 0.02 + sale)
    assert mdp.available[index((0, 1, 4))].tolist() == [True, True, True, False, True]
