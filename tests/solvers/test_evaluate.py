"""The value of a given policy, and the value from a random start, against listing every path."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rsmdp
from rsmdp import MDP, plots
from rsmdp.cli import main
from tests.solvers.models import from_rows, transient_class
from tests.solvers.oracles import Enumeration, entropic, random_model

S, A, H = 3, 2, 3
CRITERIA = [{}, {"discount": 0.5}, {"horizon": 2}, {"total": True}, {"horizon": 2, "static": True}]
LOTTERY = from_rows([(0, 0, 0, 1, 0, True), (1, 0, 1, 1, 10, True)])


def model():
    rng = np.random.default_rng(0)
    state, action, _ = np.indices((S, A, 2)).reshape(3, -1)
    p, size = rng.dirichlet([1, 1], S * A).ravel(), len(state)
    ends = np.arange(size) % 4 == 1
    return MDP.from_outcomes(
        state, action, rng.integers(S, size=size), p, rng.normal(size=size), ends
    )


def some_policy(shape):
    """A policy of this shape, and its (H, S, A) probabilities."""
    rng = np.random.default_rng(1)
    policy = rng.dirichlet([1, 1], shape[:-1]) if shape[-1] == A else rng.integers(A, size=shape)
    return policy, np.broadcast_to(policy if shape[-1] == A else np.eye(A)[policy], (H, S, A))


def branches(mdp, rule, state):
    for action in range(A):
        for p, after, reward, ended in mdp.outcomes(state, action):
            yield rule[state, action] * p, after, reward, ended


def nested(mdp, rules, measure, discount):
    value = np.zeros(S)
    for rule in rules[::-1]:
        steps = [
            [(r + discount * value[t] * (not end), p) for p, t, r, end in branches(mdp, rule, s)]
            for s in range(S)
        ]
        value = np.array([measure.value(*zip(*step, strict=True)) for step in steps])
    return value


def paths(mdp, rules, state, discount):
    if not len(rules):
        return [(0.0, 1.0)]
    return [
        (reward + discount * rest, p * chance)
        for p, after, reward, ended in branches(mdp, rules[0], state)
        for rest, chance in paths(mdp, rules[:0] if ended else rules[1:], after, discount)
    ]


SHAPES = pytest.mark.parametrize("shape", [(S,), (S, A), (H, S), (H, S, A)])


@SHAPES
@pytest.mark.parametrize("text", ["mean", "entropic:1.5", "es:0.4"])
def test_a_horizon(shape, text):
    mdp, measure, (policy, rules) = model(), rsmdp.parse_measure(text), some_policy(shape)
    found = rsmdp.evaluate(mdp, policy, text, horizon=H, discount=0.8)
    exact = nested(mdp, rules, measure, 0.8)
    assert_allclose([found.value[0], found.lower[0], found.upper[0]], [exact] * 3, atol=1e-12)
    assert found.start_value == pytest.approx(measure.value(exact), abs=1e-12)
    assert_array_equal(found.policy, np.broadcast_to(policy, found.policy.shape))


@SHAPES
@pytest.mark.parametrize("text", ["mean", "entropic:1.5", "es:0.4", "var:0.3", "mean-variance:1"])
def test_the_whole_return(shape, text):
    mdp, (policy, rules) = model(), some_policy(shape)
    returns, p = np.array([path for s in range(S) for path in paths(mdp, rules, s, 0.8)]).T
    exact = rsmdp.parse_measure(text).value(returns, p / S)
    found = rsmdp.evaluate(mdp, policy, text, horizon=H, discount=0.8, static=True)
    assert found.lower - 1e-14 <= exact <= found.upper + 1e-14 <= found.lower + 1e-7
    law = rsmdp.return_distribution(mdp, policy, horizon=H, discount=0.8)
    assert rsmdp.parse_measure(text).value(*law) == pytest.approx(exact)
    sample = rsmdp.simulate(mdp, policy, horizon=H, discount=0.8, episodes=20_000)
    assert sample.returns.mean() == pytest.approx(returns @ p / S, abs=0.05)


@pytest.mark.parametrize("shape", [(S,), (S, A)])
@pytest.mark.parametrize("criterion", [{"discount": 0.5}, {"total": True}])
def test_no_horizon(shape, criterion):
    mdp, (policy, rules) = model(), some_policy(shape)
    exact = nested(mdp, [rules[0]] * 300, entropic(0.1), criterion.get("discount", 1))
    found = rsmdp.evaluate(mdp, policy, entropic(0.1), **criterion)
    assert (found.lower - 1e-13 <= exact).all()
    assert (exact <= found.upper + 1e-13).all()
    assert_allclose(found.value, exact, atol=1e-8)


@pytest.mark.parametrize("aversion", [-1, 0, 1])
def test_the_long_run(aversion):
    for seed in range(10):
        mdp = random_model(seed, "forward")
        policy = mdp.available.argmax(axis=1)
        found = rsmdp.evaluate(mdp, policy, entropic(aversion))
        assert_allclose(found.gain, Enumeration(mdp, aversion).gains(policy), atol=1e-8)
        assert rsmdp.verify(mdp, entropic(aversion), found)


def test_an_endless_plan_earns_what_its_solver_promised():
    mdp = model()
    for text in ("entropic:3", "entropic:-3", "evar:0.3"):
        plan = rsmdp.solve_static(mdp, text, discount=0.5)
        found = rsmdp.evaluate(mdp, plan, text, discount=0.5, static=True)
        assert max(found.lower, plan.lower) <= min(found.upper, plan.upper)


def test_a_square_plan_means_the_same_everywhere():
    mdp = MDP.from_arrays([np.eye(2)] * 2, [[0, 1], [10, 0]], initial=[1, 0])
    plan = rsmdp.solve_horizon(mdp, horizon=2).policy
    graded = rsmdp.grade(plan, mdp, horizon=2)
    assert (graded.value, graded.regret) == (2, 0)
    for policy, horizon, total in [(plan, 2, 2), (1 - plan, 2, 0), (plan * 1.0, 2, 0)]:
        assert_earns(mdp, policy, horizon, total)
    for policy, horizon, total in [(np.eye(2, dtype=int), 2, 1), (np.eye(2)[::-1], 2, 2)]:
        assert_earns(mdp, policy, horizon, total)
    for horizon in (1, 3):
        assert_earns(mdp, np.eye(2, dtype=int)[::-1], horizon, horizon)


def assert_earns(mdp, policy, horizon, total):
    assert [
        rsmdp.grade(policy, mdp, horizon=horizon).value,
        rsmdp.evaluate(mdp, policy, horizon=horizon).start_value,
        *rsmdp.simulate(mdp, policy, horizon=horizon, episodes=1).returns,
        *rsmdp.return_distribution(mdp, policy, horizon=horizon).outcomes,
        *rsmdp.ScenarioTree.from_mdp(mdp, policy, horizon=float(horizon)).payoffs,
    ] == [total] * 5


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("shape", [(S,), (S, A)])
def test_an_evaluation_is_stored_written_and_drawn(tmp_path, criterion, shape):
    found = rsmdp.evaluate(model(), some_policy(shape)[0], **criterion)
    rsmdp.save(found, tmp_path / "a.npz")
    again = rsmdp.load(tmp_path / "a.npz")
    assert (again.bounds_cover, again.start_value) == ("this policy", found.start_value)
    assert rsmdp.evaluate(model(), again, **criterion).start_value == found.start_value
    with np.load(tmp_path / "a.npz") as file:
        assert str(file["kind"]).endswith("_evaluation")
    rsmdp.write_csv(found, tmp_path / "a.csv")
    assert len((tmp_path / "a.csv").read_text().splitlines()) > S
    assert plots.solution(found).axes


def test_an_unfinished_evaluation_still_names_its_policy():
    with pytest.raises(rsmdp.ConvergenceError) as caught:
        rsmdp.evaluate(model(), [1, 0, 1], discount=0.9, max_iterations=1)
    assert caught.value.solution.policy.tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        ([[0] * S] * 2, {}, "needs a horizon"),
        ([[0] * S] * 2, {"horizon": 3}, "covers only 2"),
        ([0, 2, 0], {}, "state 1: the action is 2"),
        ([0] * S, {"discount": 0.5, "method": "rvi"}, "long-run average only"),
    ],
)
def test_bad_input(policy, options, message):
    with pytest.raises(ValueError, match=message):
        rsmdp.evaluate(model(), policy, **options)


@pytest.mark.parametrize("criterion", CRITERIA[1:])
def test_a_random_start_is_inside_the_measure(criterion):
    expected = {"mean": 5, "entropic:1": -math.log((1 + math.exp(-10)) / 2), "es:0.5": 0}
    for text, value in list(expected.items())[: 2 if "total" in criterion else 3]:
        found = rsmdp.solve(LOTTERY, text, **criterion)
        assert found.start_lower <= value <= found.start_upper <= found.start_lower + 1e-7
        graded = rsmdp.grade([0, 0], LOTTERY, text, **criterion)
        (row,) = rsmdp.sweep(LOTTERY, text, **criterion)
        starts = [found.start_value, graded.start_value, graded.start_optimum, row["start_value"]]
        assert starts == pytest.approx([value] * 4, abs=1e-8)
        assert graded.start_regret == 0
        if "static" not in criterion:
            assert [graded.value, row["value"]] == pytest.approx([5, 5])


@pytest.mark.parametrize(("aversion", "gain"), [(0.1, 0), (0, 5), (-0.1, 10)])
def test_in_the_long_run_a_random_start_is_its_limit(aversion, gain):
    mdp = from_rows([(0, 0, 0, 1, 0), (1, 0, 1, 1, 10)])
    assert entropic(aversion).value([0, 10 * 1e12]) / 1e12 == pytest.approx(gain, abs=1e-9)
    assert rsmdp.solve_average(mdp, entropic(aversion)).start_value == pytest.approx(gain, abs=1e-9)


@pytest.mark.parametrize(
    ("rewards", "aversion", "value"),
    [
        ([1, 0], 0, math.inf),
        ([1, 0], 1, math.log(2)),
        ([1, 0], -1, math.inf),
        ([-1, 0], 1, -math.inf),
        ([1, -1], 1, -math.inf),
        ([1, -1], 0, None),
    ],
)
def test_unbounded_starts(rewards, aversion, value):
    mdp = from_rows([(state, 0, state, 1, reward) for state, reward in enumerate(rewards)])
    assert rsmdp.solve_total(mdp, entropic(aversion)).start_value == pytest.approx(value)


def test_the_command_line_shows_the_start(tmp_path, capsys):
    rsmdp.write_csv(LOTTERY, tmp_path / "a.csv")
    assert main(["solve", str(tmp_path / "a.csv"), "--risk", "es:0.5", "--horizon", "1"]) == 0
    assert "\nStart      0 in [" in capsys.readouterr().out


def test_a_file_without_the_start_does_not_invent_one():
    from tests.io.samples import folder

    assert rsmdp.load(folder(1) / "discounted.npz").start_value is None
    assert rsmdp.load(folder(1) / "static.npz").start_value == pytest.approx(8 / 3)


@pytest.mark.parametrize("criterion", [*CRITERIA, {"discount": 0.5, "static": True}])
def test_a_subclass_of_entropic_works_wherever_entropic_does(criterion):
    class Cautious(rsmdp.Entropic):
        pass

    mdp = model() if criterion else transient_class()
    found, expected = (rsmdp.solve(mdp, m, **criterion) for m in (Cautious(aversion=1), "erm:1"))
    assert_array_equal(found.lower, expected.lower)
    assert found.measure == "Cautious(aversion=1.0)"
