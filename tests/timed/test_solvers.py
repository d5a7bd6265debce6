import dataclasses
import math
from dataclasses import replace

import gymnasium
import mpmath
import numpy as np
import pytest

import rsmdp
import rsmdp_envs  # noqa: F401
from rsmdp import Entropic, ModelError, TimedMDP
from tests.solvers import oracles as discrete
from tests.timed import oracles

QUEUE = gymnasium.make("rsmdp/AdmissionControl-v0").unwrapped.mdp
MACHINE = gymnasium.make("rsmdp/Maintenance-v0", levels=4).unwrapped.mdp


def assert_encloses(solution, truth, own):
    room = 1e-10 * (1 + np.abs(truth))
    assert (solution.lower - room <= own).all()
    assert (truth <= solution.upper + room).all()
    np.testing.assert_allclose([solution.lower, solution.upper], [truth, truth], 2e-8, 2e-8)


@pytest.mark.parametrize(
    "seeds", [range(2), pytest.param(range(2, 60), marks=pytest.mark.exhaustive)]
)
@pytest.mark.parametrize("family", discrete.FAMILIES)
@pytest.mark.parametrize("rates", [True, False])
def test_against_enumeration(rates, family, seeds):
    for seed in seeds:
        model = oracles.random_model(seed, family, rates)
        for a in (0, 0.3, -0.7, 2):
            solution = rsmdp.solve_average(model, Entropic(aversion=a))
            best = np.max(
                [oracles.gains(model, each, a) for each in oracles.policies(model)], axis=0
            )
            assert_encloses(solution, best, oracles.gains(model, solution.policy, a))
            assert rsmdp.verify(model, Entropic(aversion=a), solution)
            assert np.isfinite(solution.bias).all()
        solution = rsmdp.solve_discounted(model, discount=0.8)
        best = np.max(
            [oracles.discounted(model, each, 0.8) for each in oracles.policies(model)], axis=0
        )
        assert_encloses(solution, best, oracles.discounted(model, solution.policy, 0.8))
        assert rsmdp.verify(model, None, solution)


@pytest.mark.parametrize(("a", "gain"), [(0.05, 5.914), (0.5, 2.223)])
def test_the_admission_queue(a, gain):
    assert rsmdp.solve_average(QUEUE, Entropic(aversion=a)).gain[0] == pytest.approx(gain, abs=5e-4)


@pytest.mark.parametrize("rate", [1e-6, 3, 1e5])
@pytest.mark.parametrize("a", [0, 1e-300, 1e-12, -1e-9, 1e-4, 2, -3, 800, -200])
def test_a_poisson_stream(rate, a):
    solution = rsmdp.solve_average(TimedMDP.from_rates(0, 0, 0, rate, 1), Entropic(aversion=a))
    truth = rate * (-mpmath.expm1(-a) / a if a else 1)
    assert solution.lower[0] <= truth <= solution.upper[0]
    assert solution.gain[0] == pytest.approx(float(truth), rel=1e-8)


@pytest.mark.parametrize("family", discrete.FAMILIES)
def test_unit_durations_give_the_discrete_answer(family):
    mdp = discrete.random_model(3, family)
    *columns, ends = mdp.to_outcomes()
    timed = TimedMDP.from_outcomes(*columns, 1, ends, mdp.initial)
    for measure, flags in [
        ("mean", {}),
        ("entropic:1", {}),
        ("entropic:-1", {}),
        ("mean", {"discount": 0.9}),
    ]:
        ours, theirs = (rsmdp.solve(each, measure, **flags) for each in (timed, mdp))
        np.testing.assert_allclose(ours.lower, theirs.upper, 1e-7, 1e-7)


@pytest.mark.parametrize("unit", [1e-7, 60, 1e7])
def test_the_unit_of_time_scales_the_gain(unit):
    o, d = QUEUE.to_outcomes(), MACHINE.to_outcomes()
    faster = TimedMDP.from_rates(*o._replace(rate=o.rate * unit, reward_rate=o.reward_rate * unit))
    shorter = TimedMDP.from_outcomes(*d._replace(duration=d.duration / unit))
    for model, scaled in ((QUEUE, faster), (MACHINE, shorter)):
        for measure in ("mean", "entropic:0.2"):
            np.testing.assert_allclose(
                rsmdp.solve(scaled, measure).gain,
                unit * rsmdp.solve(model, measure).gain,
                2e-7,
                1e-11 * unit,
            )


@pytest.mark.parametrize(
    ("a", "flow"), [(0, -3), (0.5, -3), (0.7, -3), (-0.5, -3), (1, 3), (-0.7, 3), (0.5, 0)]
)
def test_the_total_of_one_exponential_wait(a, flow):
    model = TimedMDP.from_rates(0, 0, 1, 2, 5, [flow, 0], terminated=True)
    solution = rsmdp.solve_total(model, Entropic(aversion=a))
    wait = (
        flow / 2
        if not a
        else math.log1p(a * flow / 2) / a
        if a * flow > -2
        else math.copysign(np.inf, flow)
    )
    assert solution.value.tolist() == pytest.approx([5 + wait, 0], rel=1e-8, abs=1e-300)
    assert solution.lower[0] <= 5 + wait <= solution.upper[0]
    assert rsmdp.verify(model, Entropic(aversion=a), solution)


def test_a_random_action_is_kept_until_the_next_jump():
    """Half the stays last 1 and pay 1 a unit, and half last 1/4 and pay nothing."""
    model = TimedMDP.from_rates(0, [0, 1], 0, [1, 4], 0, [[1, 0]])
    solution = rsmdp.evaluate(model, [[0.5, 0.5]])
    assert solution.gain.tolist() == pytest.approx([1 / (1 + 1 / 4)])
    assert rsmdp.verify(model, None, solution)
    g = rsmdp.evaluate(model, [[0.5, 0.5]], "entropic:2").gain[0]
    assert 0.5 / (1 + 2 * (1 - g)) + 0.5 * 4 / (4 - 2 * g) == pytest.approx(1)
    value = rsmdp.evaluate(model, [[0.5, 0.5]], discount=math.exp(-1)).value[0]
    assert value == pytest.approx(0.5 * (1 + value) / 2 + 0.5 * 4 * value / 5)
    assert rsmdp.simulate(
        model, [[0.5, 0.5]], horizon=200, episodes=50
    ).returns.mean() / 200 == pytest.approx(0.8, abs=0.02)
    assert rsmdp.grade([[0.5, 0.5]], model).regret == pytest.approx(0.2)


@pytest.mark.parametrize("model", [QUEUE, MACHINE], ids=repr)
def test_verify_refuses_what_is_false(model):
    solution = rsmdp.solve_average(model, "entropic:0.1")
    moved = {name: getattr(solution, name) + 1e-5 for name in ("gain", "lower", "upper")}
    assert not rsmdp.verify(model, "entropic:0.1", replace(solution, **moved))
    assert not rsmdp.verify(model, "entropic:0.1", replace(solution, policy=0 * solution.policy))
    assert not rsmdp.verify(model, "entropic:0.2", solution)
    assert not rsmdp.verify(model, "es:0.2", solution)
    assert not rsmdp.verify(
        rsmdp.MDP.from_arrays([np.eye(model.n_states)], np.zeros(model.n_states)),
        "entropic:0.1",
        solution,
    )


@pytest.mark.parametrize(
    ("measure", "flags", "message"),
    [
        ("es:0.5", {}, "takes Expectation or Entropic"),
        ("worst", {"total": True}, "takes Expectation or Entropic"),
        ("entropic:1", {"discount": 0.9}, "only under Expectation"),
        (None, {"horizon": 3}, "counts steps"),
        (None, {"horizon": 3, "static": True}, "whole return of a TimedMDP"),
    ],
)
def test_other_combinations_are_refused(measure, flags, message):
    with pytest.raises(ValueError, match=message):
        rsmdp.solve(QUEUE, measure, **flags)
    with pytest.raises(ValueError, match=message):
        rsmdp.evaluate(QUEUE, np.zeros(21), measure, **flags)


def test_a_restart_must_take_time_in_the_long_run():
    model = TimedMDP.from_outcomes(0, 0, 0, 1, 3, 0, True)
    assert rsmdp.solve_total(model).value[0] == pytest.approx(3)
    assert rsmdp.solve_discounted(model, discount=0.5).value[0] == pytest.approx(3)
    with pytest.raises(ModelError, match="takes no time, through 0 and a restart"):
        rsmdp.solve_average(model)


@pytest.mark.parametrize("rates", [True, False])
def test_stiff_discounting(rates):
    build = [TimedMDP.from_outcomes, TimedMDP.from_rates][rates]
    numbers = ([1e3, 1e3], 0, [1, 3]) if rates else (1, [1e-3, 3e-3], 1e-3)
    solution = rsmdp.solve_discounted(build([0, 1], 0, [1, 0], *numbers), discount=math.exp(-1e-6))
    # The two states take turns, so their mean is that of a steady 2 a unit of time.
    assert solution.value.mean() == pytest.approx(2 / -math.log(solution.discount), rel=1e-6)


def test_an_action_whose_only_jump_has_rate_0_waits_even_if_that_would_terminate():
    jumps = [0, 0], [0, 1], [0, 0], [1, 0]
    costly = rsmdp.TimedMDP.from_rates(*jumps, [-10, 0], reward_rate=[[-1, 0]], terminated=True)
    paying = rsmdp.TimedMDP.from_rates(*jumps, reward_rate=[[1, 5]], terminated=True)
    assert rsmdp.solve_total(costly).value[0] == 0
    for model in (paying, rsmdp.TimedMDP.from_frame(paying.to_frame())):
        assert rsmdp.solve_average(model).gain[0] == pytest.approx(5)


def test_pandas_objects_are_read_by_their_labels():
    pd = pytest.importorskip("pandas")
    jumps, up = (["up", "down"], "go", ["down", "up"], [1, 9]), pd.Series({"up": 1, "down": 0})
    for given in (up, up.to_frame("go")):
        model = rsmdp.TimedMDP.from_rates(*jumps, reward_rate=given, initial=up)
        assert rsmdp.solve_average(model).gain == pytest.approx(0.9)
        assert model.initial[model.state_index("up")] == 1
    for bad in (lambda state: 1, [[1], [1, 2]]):
        with pytest.raises(rsmdp.ModelError, match="reward_rate"):
            rsmdp.TimedMDP.from_rates(*jumps, reward_rate=bad)


def test_a_discount_lost_in_rounding_does_not_count_as_converged():
    model = rsmdp.TimedMDP.from_outcomes([0], [0], [0], [1], [1], [1])
    found = rsmdp.solve_discounted(model, discount=1 - 2**-46, strict=False)
    assert found.lower[0] <= 2**46 <= found.upper[0]
    assert not found.converged


@pytest.mark.parametrize("name", ["AdmissionControl", "Maintenance"])
@pytest.mark.parametrize("tol", [1e-10, 1e-11, 1e-12])
def test_fine_discounted_solutions_verify(name, tol):
    model = gymnasium.make(f"rsmdp/{name}-v0").unwrapped.mdp
    found = rsmdp.solve_discounted(model, discount=0.9, tol=tol)
    assert rsmdp.verify(model, None, found)
    moved = {name: getattr(found, name) + 1e-7 for name in ("value", "lower", "upper")}
    assert not rsmdp.verify(model, None, dataclasses.replace(found, **moved))
