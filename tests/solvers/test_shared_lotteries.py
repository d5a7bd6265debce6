"""A model built in stages gives the answers of the same model spelled out, without spelling."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import stats

import rsmdp
from rsmdp import MDP, ModelError
from rsmdp._core import Graph, SharedTable
from rsmdp.model import table_of
from rsmdp.solvers.algorithms import tuning
from rsmdp.solvers.operators import _selection, bellman_operator
from rsmdp.solvers.operators._dense_lotteries import dense_lotteries

NESTED = [{}, {"discount": 0.9}, {"horizon": 4}]
MEASURES = [None, "entropic:0.7", "entropic:-0.7", "entropic:400", "es:0.3"]
FURTHER_MEASURES = [
    "var:0.3",
    "evar:0.3",
    rsmdp.MeanES(tail=0.2, weight=0.5),
    rsmdp.WorstCase(),
    rsmdp.Expectile(level=0.3),
]


@pytest.fixture
def always_shared(monkeypatch):
    """Sweep even the smallest table by its lotteries."""
    monkeypatch.setattr(_selection, "_is_better_spelled_out", lambda measure, table: False)
    monkeypatch.setattr(tuning, "TWO_STEP_SAVING", 0)
    monkeypatch.setattr(tuning, "SHARED_PATIENCE", 0)


@pytest.fixture
def never_spelled(monkeypatch, always_shared):
    """Fail if more than one policy's outcomes are spelled out."""

    def refuse(table):
        assert table.n_rows == table.n_states

    monkeypatch.setattr(SharedTable, "_require_room", refuse)


def random_pair(seed, ending=False):
    """Return a random model in stages, and the same one from a loop over its outcomes."""
    rng = np.random.default_rng(seed)
    n_states, n_actions, n_posts, n_noise = 6, 3, 5, int(rng.integers(2, 4))
    post = rng.integers(n_posts, size=(n_states, n_actions))
    sure = rng.integers(-4, 5, (n_states, n_actions)) / 4
    after = rng.integers(n_states, size=(n_posts, n_noise))
    paid = rng.integers(-4, 5, (n_posts, n_noise)) / 4 * (seed % 3 > 0)
    chances = rng.dirichlet(np.ones(n_noise), n_posts)
    ends = np.zeros((n_posts, n_noise), bool)
    ends[:, 0] = ending
    initial = np.array([0.5, 0.5, 0, 0, 0, 0]) if seed % 2 else np.eye(n_states)[0]

    staged = MDP.from_stages(
        lambda s, a: ({"k": post[s.x, a.u]}, sure[s.x, a.u]),
        lambda p, w: ({"x": after[p.k, w.d]}, paid[p.k, w.d], ends[p.k, w.d]),
        {"x": range(n_states)},
        {"u": range(n_actions)},
        {"d": (range(n_noise), lambda p, w: chances[p.k, w.d])},
        initial=initial,
    )
    outcomes = [
        (x, u, after[k, d], chances[k, d], sure[x, u] + paid[k, d], ends[k, d])
        for (x, u), k in np.ndenumerate(post)
        for d in range(n_noise)
    ]
    return staged, MDP.from_outcomes(*zip(*outcomes, strict=True), initial=initial)


def markov_pair(seed):
    """A decision sets one variable and a chain moves the other, so the lotteries are dense."""
    rng = np.random.default_rng(seed)
    chain = rng.dirichlet(np.ones(9), 9) * (rng.random((9, 9)) < 0.8) + np.eye(9) / 10
    chain /= chain.sum(axis=1, keepdims=True)
    sure = rng.normal(size=(5, 9, 5))
    grids = {"z": range(9), "k": range(5)}, {"to": range(5)}
    staged = MDP.from_stages(
        lambda s, a: ({"k": a.to, "z": s.z}, sure[s.k, s.z, a.to]),
        lambda p, w: ({"k": p.k, "z": w.z}, 0),
        *grids,
        {"z": (range(9), lambda p, w: chain[p.z, w.z])},
    )
    plain = MDP.from_dynamics(
        lambda s, a, w: ({"k": a.to, "z": w.z}, sure[s.k, s.z, a.to]),
        *grids,
        {"z": (range(9), lambda s, a, w: chain[s.z, w.z])},
    )
    assert dense_lotteries(table_of(staged).lotteries) is not None
    return staged, plain


def assert_same_answer(staged, plain, measure, **flags):
    expected = rsmdp.solve(plain, measure, strict=False, **flags)
    found = rsmdp.solve(staged, measure, strict=False, **flags)
    assert found.converged or not expected.converged
    assert np.all(found.lower <= expected.upper)
    assert np.all(expected.lower <= found.upper)
    return found


@pytest.mark.parametrize("flags", NESTED)
@pytest.mark.parametrize("measure", MEASURES)
def test_the_nested_criteria_agree_without_spelling_out(measure, flags, never_spelled):
    for seed, ending in [(0, False), (1, True), (2, False)]:
        assert_same_answer(*random_pair(seed, ending), measure, **flags)
    assert_same_answer(*markov_pair(0), measure, **flags)


@pytest.mark.exhaustive
@pytest.mark.parametrize("flags", NESTED)
@pytest.mark.parametrize("measure", MEASURES + FURTHER_MEASURES)
def test_many_seeds_agree_and_verify(measure, flags, always_shared):
    for seed in range(24):
        staged, plain = markov_pair(seed) if seed < 3 else random_pair(seed, seed % 5 < 2)
        limit = {} if "horizon" in flags else {"max_iterations": 3000}
        found = assert_same_answer(staged, plain, measure, **flags, **limit)
        assert not found.converged or rsmdp.verify(staged, measure, found), seed


@pytest.mark.parametrize("measure", FURTHER_MEASURES)
def test_any_measure_agrees(measure, never_spelled):
    assert_same_answer(*random_pair(4, ending=True), measure, discount=0.9)


@pytest.mark.parametrize(
    ("measure", "flags"),
    [
        (None, {"total": True}),
        ("entropic:0.1", {"total": True}),
        ("es:0.9", {"total": True}),
        ("es:0.3", {"static": True, "horizon": 3}),
        ("var:0.3", {"static": True, "horizon": 3}),
        ("entropic:1", {"static": True, "discount": 0.5}),
        ("entropic:1", {"method": "policy_iteration"}),
        (None, {"method": "rvi"}),
    ],
)
def test_the_other_criteria_and_methods_agree(measure, flags, always_shared):
    assert_same_answer(*random_pair(7, ending=True), measure, **flags)


def test_limits_on_the_costs_of_both_stages_agree(always_shared):
    grids = {"x": range(4)}, {"u": range(3)}, {"d": ([0, 1, 2], [0.3, 0.4, 0.3])}

    def decide(s, a):
        return np.minimum(s.x + a.u, 3), -a.u, {"trucks": a.u > 0, "fuel": a.u}

    def chance(p, w):
        return np.maximum(p.x - w.d, 0), 3 * np.minimum(p.x, w.d), {"fuel": w.d / 2}

    def dynamics(s, a, w):
        shelf = np.minimum(s.x + a.u, 3)
        costs = {"trucks": a.u > 0, "fuel": a.u + w.d / 2}
        return np.maximum(shelf - w.d, 0), 3 * np.minimum(shelf, w.d) - a.u, costs

    limits = {"trucks": 3, "fuel": 11}
    found, expected = (
        rsmdp.solve_constrained(mdp, limits=limits, discount=0.9)
        for mdp in (MDP.from_stages(decide, chance, *grids), MDP.from_dynamics(dynamics, *grids))
    )
    assert found.value == pytest.approx(expected.value, rel=1e-7)


@pytest.mark.parametrize("flags", NESTED)
@pytest.mark.parametrize("optimistic", [False, True])
@pytest.mark.parametrize(
    ("sets", "measure"),
    [
        (rsmdp.TotalVariation(radius=0.1), None),
        (rsmdp.TotalVariation(radius=0.1), "es:0.5"),
        (rsmdp.KullbackLeibler(radius=0.05), "entropic:0.5"),
    ],
)
def test_ambiguity_agrees_without_spelling_out(sets, measure, optimistic, flags, never_spelled):
    staged, plain = (mdp.with_ambiguity(sets, optimistic=optimistic) for mdp in markov_pair(1))
    assert staged.ambiguity.radius == sets.radius
    assert_same_answer(staged, plain, measure, **flags)


def test_sets_that_differ_between_the_rows_of_a_lottery_are_kept(always_shared, tmp_path):
    staged, plain = markov_pair(2)
    p = plain.to_outcomes().probability
    radius = np.random.default_rng(0).random((45, 5)) / 4
    for sets, stays_shared in [
        (rsmdp.TotalVariation(radius=radius), False),
        (rsmdp.Intervals(lower=p / 2, upper=2 * p), True),
        (rsmdp.Intervals(lower=p * np.linspace(0, 1, len(p)), upper=1), False),
    ]:
        rsmdp.save(staged.with_ambiguity(sets), tmp_path / "model.npz")
        loaded = rsmdp.load(tmp_path / "model.npz")
        assert isinstance(table_of(loaded), SharedTable) == stays_shared
        assert_same_answer(loaded, plain.with_ambiguity(sets), None, discount=0.9)


@pytest.mark.parametrize(("measure", "gains"), [(None, [0.5, 0, 1]), ("entropic:2", [0, 0, 1])])
@pytest.mark.parametrize("least_saving", [0, 100], ids=["in two steps", "spelled out"])
def test_gains_that_differ_are_proven(measure, gains, least_saving, always_shared, monkeypatch):
    """From state 0 a coin decides between two traps, which pay 0 and 1."""
    monkeypatch.setattr(tuning, "TWO_STEP_SAVING", least_saving)
    mdp = MDP.from_stages(
        lambda s, a: (s.x, (s.x == 2) - a.waste),
        lambda p, w: (np.where(p.x == 0, w.trap, p.x), 0),
        {"x": range(3)},
        {"waste": range(2)},
        {"trap": ([1, 2], [0.5, 0.5])},
    )
    solution = rsmdp.solve_average(mdp, measure)
    assert solution.gain == pytest.approx(gains, abs=1e-8)
    assert rsmdp.verify(mdp, measure, solution)


def test_a_users_measure_is_called_once_for_each_lottery_and_step():
    class Counting(rsmdp.RiskMeasure):
        calls = 0

        def value(self, outcomes, probabilities):
            Counting.calls += len(outcomes) > 3  # The check of its axioms has three.
            return outcomes @ probabilities

    staged, _ = markov_pair(0)
    rsmdp.solve_horizon(staged.with_initial((0, 0)), Counting(), horizon=3)
    assert 45 <= Counting.calls <= 3 * 45


@pytest.mark.parametrize("measure", [*MEASURES, "entropic:1e-12", "var:0.3"])
@pytest.mark.parametrize("build", [markov_pair, random_pair])
def test_a_sweep_encloses_the_measure_of_each_row(build, measure, always_shared):
    staged, plain = build(5)
    measure = rsmdp.measures.as_measure(measure)
    operator = bellman_operator(measure, table_of(staged))
    rng = np.random.default_rng(0)
    w = rng.normal(size=staged.n_states)
    for allowance, change in [
        (np.inf, 0),
        (0, 1),
        (0, 0.01),
        (1e-9, 1e-4),
        (1e-9, 1e-4),
        (1e-14, 1e-4),
        (1e-14, 1e-8),
    ]:
        w = w + change * rng.normal(size=len(w))
        residual, _, error = operator.sweep(w, allowance)
        values = np.empty((plain.n_states, plain.n_actions))
        for state, action in np.ndindex(values.shape):
            p, after, reward, _ = map(np.array, zip(*plain.outcomes(state, action), strict=True))
            values[state, action] = measure.value(reward + w[after] - w[state], p)
        assert np.all(np.abs(residual - values.max(axis=1)) <= error)
        assert np.max(error) < 1e-11


def test_the_graph_is_that_of_the_outcomes(never_spelled):
    for seed in range(6):
        shared, plain = (Graph(table_of(mdp)) for mdp in random_pair(seed))
        rng = np.random.default_rng(seed)
        alive = rng.random(18) < 0.6
        values = rng.permutation(6).astype(float)
        for method, arguments in [
            ("least_reachable", (values, alive)),
            ("successor_range", (values,)),
            ("stays_inside", (values // 4,)),
            ("rows_towards", (np.array([2]),)),
        ]:
            found = getattr(shared, method)(*arguments)
            assert np.array_equal(found, getattr(plain, method)(*arguments))
        (label, rows), (expected, its_rows) = (g.end_components(alive) for g in (shared, plain))
        assert np.array_equal(rows, its_rows)
        assert np.array_equal(label[:, None] == label, expected[:, None] == expected)


def test_its_users_need_no_spelling_out(never_spelled, tmp_path):
    staged, plain = markov_pair(3)
    rsmdp.save(staged, tmp_path / "model.npz")
    assert np.load(tmp_path / "model.npz")["format_version"] == 3
    staged = pickle.loads(pickle.dumps(rsmdp.load(tmp_path / "model.npz")))
    assert repr(staged) == repr(plain)
    assert staged._repr_html_() == plain._repr_html_()
    assert staged.outcomes(7, 2) == plain.outcomes(7, 2)

    for flags in NESTED:
        solution = rsmdp.solve(staged, "es:0.5", **flags)
        found, expected = (rsmdp.action_values(m, "es:0.5", solution) for m in (staged, plain))
        assert found == pytest.approx(expected, abs=1e-12)
        found, expected = (
            rsmdp.evaluate(m, solution, "entropic:1", **flags) for m in (staged, plain)
        )
        assert found.lower == pytest.approx(expected.upper, rel=1e-7)
        found, expected = (rsmdp.simulate(m, solution, horizon=4) for m in (staged, plain))
        assert np.array_equal(found.returns, expected.returns)

    def play(mdp):
        env = rsmdp.gym.MDPEnv(mdp)
        env.reset(seed=0)
        return [env.step(time % 5)[:3] for time in range(20)]

    assert play(staged) == play(plain)


def test_a_sweep_resumes_on_the_same_lotteries_only(always_shared, tmp_path):
    options = {"aversions": [0, 1], "discount": 0.5, "out": tmp_path / "sweep.csv"}
    first = rsmdp.sweep(markov_pair(3)[1], **options)
    assert rsmdp.sweep(markov_pair(3)[0], **options) == first
    with pytest.raises(ValueError, match="model"):
        rsmdp.sweep(markov_pair(4)[0], **options)


def test_a_small_value_beside_a_huge_penalty_keeps_its_digits(never_spelled):
    mdp = MDP.from_stages(
        lambda s, a: (s.x, np.where(s.x == 0, 1e-9, 1e9) - 1e12 * a.waste),
        lambda p, w: (p.x * w.side, 0),
        {"x": [0, -1, 1]},
        {"waste": range(2)},
        {"side": ([-1, 1], [0.5, 0.5])},
    )
    solution = rsmdp.solve_discounted(mdp, "entropic:1", discount=0.9)
    assert solution.value == pytest.approx([1e-8, 1e10, 1e10], rel=1e-8, abs=0)
    assert rsmdp.verify(mdp, "entropic:1", solution)


def test_the_checksum_is_that_of_the_outcomes():
    staged, plain = markov_pair(3)
    assert table_of(staged).checksum() == table_of(plain).checksum()


@pytest.mark.parametrize(
    ("entry", "change"),
    [
        ("lottery", lambda x: x + 1),
        ("lottery", lambda x: x * 0),
        ("sure_reward", lambda x: x * np.inf),
        ("next_state", lambda x: x + 1),
        ("probability", lambda x: x / 2),
    ],
)
def test_a_damaged_file_is_refused(entry, change, tmp_path):
    rsmdp.save(markov_pair(0)[0], tmp_path / "model.npz")
    entries = dict(np.load(tmp_path / "model.npz"))
    np.savez(tmp_path / "damaged.npz", **entries | {entry: change(entries[entry])})
    with pytest.raises(ModelError, match="damaged"):
        rsmdp.load(tmp_path / "damaged.npz")


def test_spelling_out_too_much_is_refused_with_the_size():
    mdp = MDP.from_stages(
        lambda s, a: ({}, a.u),
        lambda p, w: (w.d % 1000, w.d),
        {"x": range(1000)},
        {"u": range(100)},
        {"d": (range(30_000), np.full(30_000, 1 / 30_000))},
    )
    assert mdp.n_outcomes == 3 * 10**9
    assert rsmdp.solve_average(mdp).gain[0] == pytest.approx(99 + 29_999 / 2)
    with pytest.raises(ModelError, match=r"spelled out, which are 3,000,000,000 and take 60.0 GB"):
        mdp.to_outcomes()


@pytest.mark.parametrize("flags", NESTED)
def test_the_warning_about_cuts_is_the_same(flags, never_spelled):
    grids = {"x": range(3)}, {"u": range(3)}, {"d": stats.poisson(3)}
    models = [
        MDP.from_stages(lambda s, a: (a.u, -a.u), lambda p, w: (p.x, -w.d), *grids),
        MDP.from_dynamics(lambda s, a, w: (a.u, -a.u - w.d), *grids),
    ]
    messages = []
    for mdp in models:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            rsmdp.solve(mdp, "entropic:0.1", **flags)
        with pytest.warns(UserWarning, match="cut off") as caught:
            rsmdp.solve(mdp, "entropic:3", **flags)
        messages.append(str(caught[0].message))
    assert messages[0] == messages[1]
