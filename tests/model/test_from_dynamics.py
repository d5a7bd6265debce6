import pickle
import warnings
from collections import Counter
from itertools import product

import numpy as np
import pytest
from scipy import stats

import rsmdp
from rsmdp import MDP, ModelError


def backlog(mean, low=-40, high=60, **options):
    def period(s, a, w):
        left = a.up_to - w.demand
        cost = 64 * (a.up_to > s.stock) + np.maximum(left, -9 * left)
        return {"stock": np.maximum(left, low)}, cost

    return MDP.from_dynamics(
        period,
        {"stock": range(low, high)},
        {"up_to": range(low, high)},
        {"demand": stats.poisson(mean)},
        available=lambda s, a: a.up_to >= s.stock,
        minimize=True,
        **options,
    )


@pytest.mark.parametrize("chunk", [1, 7, 10**6])
def test_it_matches_a_loop_over_all_combinations(chunk, monkeypatch):
    monkeypatch.setattr("rsmdp.model.build._dynamics._CHUNK", chunk)
    states = {"level": [0.3, 0.1, 0.2], "mood": ["up", "down"]}
    actions = {"push": range(-1, 2), "twice": [False, True]}

    def dynamics(s, a, w):
        level = s.level + 0.1 * a.push * w.slip
        mood = np.where(w.coin == "heads", "down", s["mood"])
        # The first states pay the same in all outcomes, and never end.
        return (
            {"level": level, "mood": mood},
            np.where(s.level < 0.25, w.slip * a.twice, 2),
            level < 0.05,
        )

    def slips(s, a, w):
        return np.where(w.slip == 1, s.level, (1 - s.level) / 2)

    def available(s, a):
        return s.level + 0.1 * a.push < 0.35

    noise = {"slip": ([0, 1, 0], slips), "coin": {"heads": 0.25, "tails": 0.75}}
    mdp = MDP.from_dynamics(dynamics, states, actions, noise, available=available)
    assert mdp.state_labels == tuple(product(*states.values()))
    assert (mdp.state_variables, mdp.action_variables) == (("level", "mood"), ("push", "twice"))
    expected = Counter()
    for (level, mood), (push, twice), slip, coin in product(
        product(*states.values()), product(*actions.values()), [0, 1], ["heads", "tails"]
    ):
        after = round(level + 0.1 * push * slip, 1), "down" if coin == "heads" else mood
        if level + 0.1 * push < 0.35:
            reward, ends = slip * twice if level < 0.25 else 2, after[0] == 0
            key = (level, mood), (push, twice), (level, mood) if ends else after, reward, ends
            expected[key] += (level if slip else 1 - level) * noise["coin"][coin]
    frame = mdp.to_frame()
    keys = zip(
        frame.state, frame.action, frame.next_state, frame.reward, frame.terminated, strict=True
    )
    assert len(frame) == len(expected)
    assert dict(zip(keys, frame.probability, strict=True)) == pytest.approx(dict(expected))


@pytest.mark.parametrize(
    ("mean", "s", "S", "cost"), [(10, 6, 40, 35.021555), (20, 14, 62, 49.173036)]
)
def test_published_inventory_policies(mean, s, S, cost):
    solution = rsmdp.solve_average(backlog(mean, -5, 70))
    assert -solution.gain[0] == pytest.approx(cost, abs=6e-7)
    assert [solution.action(stock) for stock in (-3, s, s + 1)] == [S, S, s + 1]


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (stats.poisson(5000), 5000),
        (stats.geom(0.3), 1 / 0.3),
        (stats.skellam(3, 5), -2),
        (stats.binom(4, 0.5, loc=0.5), 2.5),
        (stats.rv_discrete(values=([0.5, 7], [0.5, 0.5])), 3.75),
        (stats.rv_discrete(values=([1, 7], [0.5, 0.5]))(loc=2), 6),
    ],
)
def test_scipy_distributions_keep_their_mean(law, mean):
    mdp = MDP.from_dynamics(lambda s, a, w: (0, w.x), {"s": [0]}, {"a": [0]}, {"x": law})
    assert rsmdp.solve(mdp).gain[0] == pytest.approx(mean, rel=1e-9)


@pytest.mark.parametrize(
    "flags", [{}, {"discount": 0.5}, {"horizon": 2}, {"horizon": 2, "static": True}]
)
def test_a_worst_case_on_the_cut_is_noticed(flags, tmp_path):
    mdp = backlog(5, -5, 15, cuts={"demand": 25})
    rsmdp.save(mdp, tmp_path / "model.npz")
    for model in (mdp, pickle.loads(pickle.dumps(mdp)), rsmdp.load(tmp_path / "model.npz")):
        with pytest.warns(UserWarning, match=r"cut off \(demand at 25\)"):
            solution = rsmdp.solve(model, "entropic:0.5", **flags)
    with pytest.warns(UserWarning, match="cut off"):
        rsmdp.evaluate(mdp, solution, "entropic:0.5", **flags)
    for mild in ("mean", "entropic:0.01", "es:0.5"):
        rsmdp.solve(mdp, mild, **flags)


def test_a_cut_that_merges_away_or_is_the_users_own_is_no_matter():
    def sales(s, a, w):
        return 0, -np.minimum(w.demand, 8)

    mdp = MDP.from_dynamics(sales, {"s": [0]}, {"a": [0]}, {"demand": stats.poisson(5)})
    own = MDP.from_dynamics(
        lambda s, a, w: (0, -w.x), {"s": [0]}, {"a": [0]}, {"x": {0: 1 - 1e-9, 8: 1e-9}}
    )
    with warnings.catch_warnings(action="error"):
        assert [rsmdp.solve(each, "worst").gain[0] for each in (mdp, own)] == pytest.approx(
            [-8, -8]
        )
    assert mdp.n_outcomes == 9


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"dynamics": lambda s, a, w: ({"x": s.x + w.d}, 0)},
            r"\(x=2\), action \(u=0\), d=1: the next x is 3",
        ),
        (
            {"dynamics": lambda s, a, w: ({"x": s.x / 2}, 0)},
            "next x is 0.5, which is not on its grid",
        ),
        ({"dynamics": lambda s, a, w: ({"x": "a"}, 0)}, "next x is 'a'"),
        ({"dynamics": lambda s, a, w: ({"y": s.x}, 0)}, r"each state variable \(x\).*returned y"),
        ({"dynamics": lambda s, a, w: {"x": s.x}}, "returned dict"),
        ({"dynamics": lambda s, a, w: (s.x, np.where(s.x, np.nan, 0))}, r"\(x=1\).*reward is nan"),
        ({"dynamics": lambda s, a, w: (s.x, np.ones(2))}, r"shape \(2,\)"),
        ({"dynamics": lambda s, a, w: (max(s.x, 1), 0)}, "numpy.maximum"),
        ({"dynamics": lambda s, a, w: (s.y, 0)}, "no variable 'y'"),
        ({"available": lambda s, a: s.x < 2}, r"\(x=2\) has no available action"),
        ({"states": range(3)}, "must map the name"),
        ({"states": {"x": []}}, "from 1 to"),
        ({"states": {"x": [1, 1]}}, "more than once"),
        ({"states": dict.fromkeys("xyz", range(10**4))}, "combinations; the limit"),
        ({"states": {"x": range(10**6)}, "actions": {"u": range(10**6)}}, "to evaluate; the limit"),
        ({"noise": {"d": stats.norm()}}, "continuous"),
        ({"noise": {"d": stats.poisson}}, "no parameters"),
        ({"noise": {"d": stats.poisson(-1)}}, "invalid parameters"),
        ({"noise": {"d": ([0, 1], [0.5, 0.4])}}, "sum to 0.9"),
        ({"noise": {"d": ([0, 1], lambda s, a, w: s.x / 2)}}, r"\(x=0\).*of d sum to 0"),
        ({"cuts": {"e": 3}}, "cuts has 'e'"),
    ],
)
def test_errors(changes, message):
    usual = {
        "dynamics": lambda s, a, w: ({"x": s.x}, 0),
        "states": {"x": range(3)},
        "actions": {"u": [0]},
        "noise": {"d": ([0, 1], [0.5, 0.5])},
    }
    with pytest.raises(ModelError, match=message):
        MDP.from_dynamics(**usual | changes)


@pytest.mark.parametrize(
    ("cost", "cut", "measure", "flags"),
    [
        (lambda s, a, w: np.maximum(a.up - w.d, 100 * (w.d - a.up)), None, "entropic:0.5", {}),
        (lambda s, a, w: np.maximum(a.up - w.d, 100 * (w.d - a.up)), 40, "entropic:0.5", {}),
        (lambda s, a, w: w.d, 7, "es:0.05", {"discount": 0.5}),
        (lambda s, a, w: s.x, 25, "entropic:2", {"horizon": 3, "static": True}),
    ],
)
def test_cuts_that_are_covered_heavy_or_paid_later(cost, cut, measure, flags):
    variables = {"x": range(41)}, {"up": range(50)}, {"d": stats.poisson(5)}
    mdp = MDP.from_dynamics(
        lambda s, a, w: (w.d, cost(s, a, w)), *variables, cuts={"d": cut}, minimize=True
    )
    with pytest.warns(UserWarning, match="cut off"):
        rsmdp.solve(mdp, measure, **flags)
