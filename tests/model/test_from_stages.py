"""Stages, continuous noise, values off the grid, and the sharing that `from_dynamics` finds."""

import dataclasses
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

import rsmdp
from experiments.benchmarks.stages import savings
from rsmdp import MDP, ModelError
from rsmdp._core import SharedTable
from rsmdp.model import table_of
from rsmdp.model.build import _from_dynamics, _sharing, _size
from rsmdp.model.build._dynamics import Arguments, read_stages
from rsmdp.model.build._from_stages import in_one_stage
from tests.io.samples import folder


def listed(noise, **options):
    """Return the values and the probabilities that stand in for a distribution."""
    mdp = MDP.from_dynamics(
        lambda s, a, w: (0, w.e), {"x": [0]}, {"u": [0]}, {"e": noise}, **options
    )
    outcomes = mdp.to_outcomes()
    return outcomes.reward, outcomes.probability


def assert_same_outcomes(found, expected, rtol=0):
    for ours, theirs in zip(found.to_outcomes(), expected.to_outcomes(), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=rtol)


def test_the_savings_values_are_the_published_ones():
    mdp = savings(150, 100).build()
    values = {"mean": -57.7321902, "entropic:1": -77.0912597, "es:0.2": -99.4913996}
    for measure, value in values.items():
        assert rsmdp.solve(mdp, measure, discount=0.98).value[0] == pytest.approx(value, abs=1e-6)
    assert not {"successor", "probability"} & vars(table_of(mdp)).keys()


def test_the_regulator_converges_to_whittles_cost_at_second_order():
    def error(size):
        mdp = MDP.from_stages(
            lambda s, a: (0.9 * s.x + a.u, s.x**2 + a.u**2),
            lambda p, w: (p.x + w.e, 0),
            {"x": np.linspace(-3, 3, size)},
            {"u": np.linspace(-2, 2, size)},
            {"e": stats.norm(0, 0.3)},
            points={"e": 9},
            off_grid="split",
            minimize=True,
        )
        return -rsmdp.solve(mdp, "entropic:1").gain[0] / 0.163979 - 1

    coarse, middle, fine = map(error, (51, 101, 201))
    assert 0 < fine < 0.003
    assert [coarse / middle, middle / fine] == pytest.approx([4, 4], abs=0.5)


SEARCH = {
    "decide": lambda s, a: ({"mood": s.mood, "seen": s.offer > 1}, a.take * s.offer, a.take == 1),
    "chance": lambda p, w: ({"offer": w.offer, "mood": p.mood}, np.where(p.seen, -0.5, -0.25)),
    "states": {"offer": range(4), "mood": ["low", "high"]},
    "actions": {"take": [0, 1]},
    "noise": {"offer": (range(4), lambda p, w: np.where(p.mood == "low", w.offer < 2, 0.5) / 2)},
}


@pytest.mark.parametrize("chunk", [1, 5, 1000])
def test_a_decision_may_terminate_and_hold_text(chunk, monkeypatch):
    monkeypatch.setattr("rsmdp.model.build._dynamics._CHUNK", chunk)
    mdp = MDP.from_stages(**SEARCH)
    here = mdp.state_index((2, "low"))
    assert mdp.outcomes(here, 1) == [(1, here, 2, True)]
    assert mdp.outcomes(here, 0) == [(0.5, 0, -0.5, False), (0.5, 2, -0.5, False)]
    assert table_of(mdp).lotteries.n_rows == 4 + 8
    # In a low mood, waiting is worth v = −0.25 + (v + 1) / 2.
    assert rsmdp.solve_total(mdp).value[0] == pytest.approx(0.5)


def test_both_stages_as_one_function_give_the_same_model():
    given = Arguments(
        SEARCH["states"], SEARCH["actions"], SEARCH["noise"], *[None] * 4, True, None, False
    )
    dynamics = in_one_stage(
        SEARCH["decide"], read_stages(SEARCH["decide"], SEARCH["chance"], given)
    )
    table = _from_dynamics.build_states(dynamics, 0, 8).table
    assert table.checksum() == table_of(MDP.from_stages(**SEARCH)).checksum()


def test_a_stored_model_with_lotteries_still_loads():
    mdp = rsmdp.load(folder(3) / "stages.npz")
    assert mdp.outcomes(0, 1) == [(0.75, 0, 2, False), (0.25, 1, -1, False)]
    assert rsmdp.solve(mdp).gain == pytest.approx([1.5, 1.5])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"decide": 3}, r"decide must be a function of \(s, a\)"),
        ({"chance": None}, r"chance must be a function of \(p, w\)"),
        ({"decide": lambda s, a: s.x}, "decide returned ndarray"),
        ({"decide": lambda s, a: (s.y, 0)}, "decide raised.*no variable 'y'"),
        ({"decide": lambda s, a: ({1: s.x}, 0)}, "post-decision state by name"),
        ({"decide": lambda s, a: (s.x[:2], 0)}, r"decide: the post-decision x has shape \(2,\)"),
        (
            {"decide": lambda s, a: (s.x, np.where(s.x == 1, np.nan, 0))},
            r"decide: state \(x=1\), action.*the reward is nan",
        ),
        (
            {"decide": lambda s, a: ({"y": np.where(s.x == 2, np.inf, 0)}, 0)},
            r"decide: state \(x=2\).*post-decision y is inf",
        ),
        ({"chance": lambda s, a, w: (s.x, 0)}, r"with 2 arguments, which hold \(x\) and \(d\)"),
        ({"chance": lambda p, w: (len(None), 0)}, r"has no len\(\)\"\)$"),
        ({"chance": lambda p, w: {"x": p.x}}, r"pays nothing, return \(\{...\}, 0\)"),
        ({"decide": lambda s, a: ((s.x, a.u), 0)}, "post-decision state by name"),
        ({"noise": {"d": stats.norm()}, "points": 2.5}, "whole number from 1 to 10,000, not 2.5"),
        ({"chance": lambda p, w: (p.z, 0)}, "chance raised.*the variables are x"),
        ({"chance": lambda p, w: ({"y": 0}, 0)}, r"chance must return.*\(x\).*returned y"),
        (
            {"chance": lambda p, w: (p.x + w.d, 0)},
            r"chance: the post-decision state \(x=2\) of state.*d=1: the next x is 3.*split.*near",
        ),
        (
            {"noise": {"d": ([0, 1], lambda p, w: p.x / 2)}},
            r"chance: the post-decision state \(x=0\).*of d sum to 0",
        ),
        ({"chance": lambda p, w: (np.nan, 0), "off_grid": "split"}, "the next x is nan"),
        ({"off_grid": "round"}, "off_grid must be 'split', 'nearest' or None"),
        ({"off_grid": {"y": "split"}}, "off_grid has 'y'"),
        ({"noise": {"d": stats.norm()}}, r"continuous.*points=\{'d': 9\}"),
        ({"noise": {"d": stats.norm()}, "points": {"d": 0}}, r"points\['d'\]"),
        ({"noise": {"d": stats.norm()}, "points": {"e": 3}}, "points has 'e'"),
        ({"noise": {"d": stats.norm(0, -1)}, "points": 3}, "invalid parameters"),
        ({"noise": {"d": stats.norm([0, 1])}, "points": 3}, "arrays of them"),
        ({"noise": {"d": stats.multivariate_normal([0, 0])}, "points": 3}, "of one number"),
        ({"noise": {"d": stats.poisson(1)}, "points": {"d": 3}}, "discrete; to shorten"),
    ],
)
def test_errors_name_the_stage_the_state_and_the_variable(changes, message):
    usual = {
        "decide": lambda s, a: (s.x, 0),
        "chance": lambda p, w: (p.x, 0),
        "states": {"x": range(3)},
        "actions": {"u": [0]},
        "noise": {"d": ([0, 1], [0.5, 0.5])},
    }
    with pytest.raises(ModelError, match=message):
        MDP.from_stages(**usual | changes)


@pytest.mark.parametrize(
    "noise",
    [
        stats.norm(1, 2),
        stats.Normal(mu=1, sigma=2),
        stats.uniform(1, 2),
        stats.beta(2, 5, loc=1, scale=3),
        stats.gamma(2.5, loc=-1, scale=2),
        stats.expon(scale=3),
    ],
)
def test_a_quadrature_has_the_first_moments(noise):
    values, p = listed(noise, points=3)
    expected = [noise.moment(order) for order in range(1, 6)]
    assert [p @ values**order for order in range(1, 6)] == pytest.approx(expected, rel=1e-9)


def test_a_quadrature_has_the_fifth_moment_of_chi_squared():
    values, p = listed(stats.chi2(3), points=3)
    assert p @ values**5 == pytest.approx(3 * 5 * 7 * 9 * 11, rel=1e-12)


def test_other_distributions_get_the_means_of_equal_cells():
    values, p = listed(stats.laplace(), points=4)
    tail = 1 + math.log(2)  # Beyond ln 2, an exponential tail forgets where it began.
    assert values == pytest.approx([-tail, tail - 2, 2 - tail, tail])
    assert p == pytest.approx([0.25] * 4)
    assert listed(stats.pareto(2), points=2)[0] == pytest.approx([4 - 8**0.5, 8**0.5])
    assert listed(stats.cauchy(), points=2)[0] == pytest.approx([-1, 1])
    for count in (1, 2, 9, 500):
        for noise in (stats.lognorm(0.5, loc=1), stats.t(3, loc=2), stats.gamma(2), stats.norm(1)):
            values, p = listed(noise, points=count)
            assert p @ values == pytest.approx(noise.mean())


def test_points_beyond_a_cut_move_to_it():
    values, p = listed(stats.norm(), points=3, cuts={"e": (0, 1)})
    assert (values.tolist(), p.tolist()) == ([0, 1], pytest.approx([5 / 6, 1 / 6]))


def test_the_warning_covers_the_outermost_points(tmp_path):
    mdp = MDP.from_dynamics(
        lambda s, a, w: (0, w.e), {"x": [0]}, {"u": [0]}, {"e": stats.norm()}, points=9
    )
    rsmdp.save(mdp, tmp_path / "model.npz")
    for model in (mdp, rsmdp.load(tmp_path / "model.npz")):
        assert rsmdp.solve(model, "entropic:1").gain[0] == pytest.approx(-0.5)
        with pytest.warns(UserWarning, match=r"cut off \(e at -4.51275, e at 4.51275\).*points="):
            rsmdp.solve(model, "entropic:3")


@pytest.mark.parametrize(
    ("noise", "mean", "variance"),
    [
        (stats.binom(20, 0.5, loc=-0.7), 9.3, 5),
        (stats.binom(20, 0.5, 0.1), 10.1, 5),
        (stats.binom(n=20, p=0.5, loc=1 / 3), 10 + 1 / 3, 5),
        (stats.poisson(4, loc=0.1), 4.1, 4),
        (stats.poisson(0), 0, 0),
        (stats.geom(1), 1, 0),
        (stats.skellam(2, 3, loc=0.3), -0.7, 5),
        (stats.randint(0, 4, loc=-1.1), 0.4, 1.25),
        (stats.rv_discrete(values=([0.1, 2.1], [0.5, 0.5]))(loc=0.2), 1.3, 1),
    ],
)
def test_a_shifted_lattice_keeps_all_its_values(noise, mean, variance):
    values, p = listed(noise)
    assert (p @ values, p @ (values - mean) ** 2) == pytest.approx((mean, variance), abs=1e-7)


def test_a_cut_at_a_shifted_value_keeps_it():
    assert listed(stats.poisson(4, loc=0.1), cuts={"e": 4.1})[0][-1] == 4.1


def test_mass_that_was_not_cut_is_never_rescaled():
    class Halves(stats.rv_discrete):
        def _pmf(self, k):
            return np.full(np.shape(k), 0.2)

    with pytest.raises(ModelError, match=r"the probability 0\.\d+, not 1"):
        listed(Halves(a=0, b=2)())


def test_splitting_keeps_the_mean_of_every_variable():
    grids = {"x": [3.0, 0.0, 1.0, 7.0], "tag": ["a", "b"], "y": range(5), "z": [-1, 0.5, 2]}
    targets = np.random.default_rng(0).uniform([0, 0, -1], [7, 4, 2], (6, 3))
    targets[0] = 1, 2, 0.5

    def dynamics(s, a, w):
        x, y, z = np.moveaxis(targets[a.u], -1, 0)
        return {"x": x, "tag": s.tag, "y": y, "z": z}, 0

    mdp = MDP.from_dynamics(dynamics, grids, {"u": range(6)}, off_grid="split")
    for action, target in enumerate(targets):
        outcomes = mdp.outcomes(17, action)
        labels = [mdp.state_labels[each.next_state] for each in outcomes]
        points = np.array([(x, y, z) for x, _, y, z in labels])
        assert [each.probability for each in outcomes] @ points == pytest.approx(target)
        assert len(outcomes) == (8 if action else 1)
        assert {label[1] for label in labels} == {mdp.state_labels[17][1]}


@pytest.mark.parametrize(
    ("rule", "value", "ends", "expected"),
    [
        ("split", 2.25, False, {2: 0.75, 3: 0.25}),
        ("split", 2.25, True, {2: 1}),
        ("split", 9, False, {3: 1}),
        ("split", -1e300, False, {0: 1}),
        ("split", 1 + 1e-9, False, {1: 1}),
        ("nearest", 2.6, False, {3: 1}),
        ({"x": "nearest"}, 0.5, False, {0: 1}),
        ("nearest", -4, False, {0: 1}),
    ],
)
def test_where_a_value_off_the_grid_goes(rule, value, ends, expected):
    mdp = MDP.from_dynamics(
        lambda s, a, w: (value, 0, ends), {"x": range(4)}, {"u": [0]}, off_grid=rule
    )
    assert {each.next_state: each.probability for each in mdp.outcomes(0, 0)} == expected


def shop(price, **options):
    def day(s, a, w):
        shelf = s.stock + a.order
        profit = price * np.minimum(shelf, w.demand) - 0.7 * a.order - 0.1 * shelf
        return np.maximum(shelf - w.demand, 0), profit, (w.demand == 0) & (shelf > 150)

    return MDP.from_dynamics(
        day,
        {"stock": range(161)},
        {"order": range(161)},
        {"demand": stats.poisson(6)},
        available=lambda s, a: s.stock + a.order <= 160,
        **options,
    )


@pytest.mark.parametrize(("price", "shares"), [(3, True), (2.1, True), (1e9, False)])
def test_rows_are_shared_unless_small_rewards_would_lose_digits(price, shares, monkeypatch):
    shared = shop(price)
    assert (table_of(shared).lotteries.n_outcomes < shared.n_outcomes / 10) == shares
    monkeypatch.setattr(_sharing, "_FEWEST_OUTCOMES", math.inf)
    plain = shop(price)
    assert not isinstance(table_of(plain), SharedTable)
    assert_same_outcomes(shared, plain, rtol=0)
    found, expected = (rsmdp.solve(mdp, discount=0.9) for mdp in (shared, plain))
    assert np.all((found.lower <= expected.upper) & (expected.lower <= found.upper))


def test_a_model_with_nothing_to_share_is_only_sampled():
    sizes = []

    def dynamics(s, a, w):
        sizes.append(s.x.size)
        return (s.x * 31 + a.u * 7 + w.d) % 2000, s.x * w.d

    mdp = MDP.from_dynamics(
        dynamics, {"x": range(2000)}, {"u": range(10)}, {"d": stats.randint(0, 20)}
    )
    assert not isinstance(table_of(mdp), SharedTable)
    assert sum(sizes) < 1.01 * 20_000


def test_a_sample_that_misleads_leaves_the_model_spelled_out():
    def dynamics(s, a, w):
        return w.d, w.d * s.x * (abs(s.x - 1000) > 10)

    mdp = MDP.from_dynamics(dynamics, {"x": range(2000)}, {"u": [0]}, {"d": stats.randint(0, 200)})
    assert not isinstance(table_of(mdp), SharedTable)
    assert mdp.outcomes(3, 0)[5] == (pytest.approx(0.005), 5, 15, False)


def test_the_size_is_checked_before_anything_is_allocated(monkeypatch):
    monkeypatch.setattr(_size, "local_memory", lambda: 4e9)

    def same(s, *rest):
        return vars(s), 0

    for states in ({"x": range(40_000), "y": range(40_000)}, {"x": range(16 * 10**8)}):
        with pytest.raises(ModelError, match=r"1.6e\+09 states and take 64.0 GB.*has 4.0 GB"):
            MDP.from_dynamics(same, states, {"u": [0]})
    with pytest.raises(ModelError, match=r"1e\+09 pairs of a state and an action"):
        MDP.from_stages(same, same, {"x": range(10**6)}, {"u": range(1000)})
    with pytest.raises(ModelError, match="10,000 distinct post-decision states"):
        MDP.from_stages(
            same,
            lambda p, w: (p.x, w.d),
            {"x": range(10**4)},
            {"u": [0]},
            {"d": stats.randint(0, 10**5)},
        )


@dataclasses.dataclass(frozen=True)
class History:
    moves: tuple


@pytest.mark.parametrize(
    ("start", "grow"),
    [
        ((), lambda state: (*state, 0)),
        (((), 0), lambda state: ((*state[0], 0), 0)),
        ((), lambda state: (state, 0)),
        ((), lambda state: (state, state)),
        ("", lambda state: state + "left"),
        (1, lambda state: 16 * state),
        (2, lambda state: state * state),
        (Fraction(1, 3), lambda state: state * state),
        (History(()), lambda state: History((*state.moves, 0))),
    ],
)
def test_labels_that_keep_growing_are_stopped(start, grow, monkeypatch):
    monkeypatch.setattr("rsmdp.model.build._from_function.USUAL_STATES", 10_000)
    with pytest.raises(ModelError, match=r"keep growing.*cap what grows"):
        MDP.from_function(lambda state, _: [(1, grow(state), 0)], start, [0], max_states=10_000)


def test_large_labels_that_do_not_grow_are_kept(monkeypatch):
    monkeypatch.setattr("rsmdp.model.build._from_function.USUAL_STATES", 100)
    board = (0,) * 3000
    mdp = MDP.from_function(
        lambda state, _: [(1, (board, (state[1] + 1) % 50), 0)], (board, 0), [0], max_states=100
    )
    assert mdp.n_states == 50
