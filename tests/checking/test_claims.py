"""`verify` decides each claim to the last bit, and says which one fails."""

import json
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import mpmath
import numpy as np
import pytest

import rsmdp
from rsmdp import MDP, TimedMDP, TotalVariation
from rsmdp._core import Bounded
from rsmdp.solvers.criteria.timed._rates import _OneClock
from tests.checking.exact_values import DIGITS, entropic, neighbours, precise

# It pays -1 a step, and ends with probability 0.1. P is the chance of going on.
TOLL = MDP.from_outcomes(0, 0, 0, [0.9, 0.1], -1, [False, True])
P = Fraction(0.9) / (Fraction(0.9) + Fraction(0.1))
COIN = MDP.from_outcomes(0, 0, 0, [0.9, 0.1], [0, 1])
# It pays 0.7 a unit of time, and 1 on each jump. Jumps come at the rate 3.
CLOCK = TimedMDP.from_rates(0, 0, 0, [3.0], 1.0, reward_rate=0.7)
DELAY = TimedMDP.from_outcomes(0, 0, 0, [0.9, 0.1], 1.0, duration=[0.3, 7.0])
LAST_CALL = TimedMDP.from_rates(0, 0, 0, [3.0], 0.0, reward_rate=-1.0, terminated=[True])


def total_under_entropic_risk():
    growth = mpmath.exp(precise(0.05))
    return -mpmath.log((1 - precise(P)) * growth / (1 - precise(P) * growth)) / precise(0.05)


def discounted_delay():
    later = precise(P) * precise(0.5) ** precise(0.3) + precise(1 - P) * precise(0.5) ** 7
    return 1 / (1 - later)


TOTAL = {"total": True}
CLOSED_FORMS = {
    "total": (TOLL, "mean", TOTAL, lambda: -1 / (1 - P)),
    "entropic total": (TOLL, "entropic:0.05", TOTAL, total_under_entropic_risk),
    "game": (TOLL, "es:0.9001", TOTAL, lambda: -1 / (1 - P / Fraction(0.9001))),
    "ball": (
        TOLL.with_ambiguity(TotalVariation(radius=0.03)),
        "mean",
        TOTAL,
        lambda: -1 / (1 - P - Fraction(0.03)),
    ),
    "discounted": (TOLL, "mean", {"discount": 0.7}, lambda: -1 / (1 - Fraction(0.7) * P)),
    "horizon": (COIN, "mean", {"horizon": 1}, lambda: 1 - P),
    "long run": (COIN, "mean", {}, lambda: 1 - P),
    "long run game": (COIN, "es:0.97", {}, lambda: 1 - P / Fraction(0.97)),
    "rates": (CLOCK, "entropic:2", {}, lambda: precise(0.7) - 3 * mpmath.expm1(-2) / 2),
    "neutral rates": (CLOCK, "mean", {}, lambda: 3 + Fraction(0.7)),
    "rates, total": (LAST_CALL, "entropic:2", TOTAL, lambda: -mpmath.log(3) / 2),
    "rates, discounted": (
        CLOCK,
        "mean",
        {"discount": 0.5},
        lambda: (3 + precise(0.7)) / mpmath.log(2),
    ),
    "durations": (DELAY, "mean", {}, lambda: 1 / (P * Fraction(0.3) + 7 * (1 - P))),
    "durations, discounted": (DELAY, "mean", {"discount": 0.5}, discounted_delay),
}


def claiming(solution, lower, upper):
    """Return the solution of a one-state model with other bounds, and no other claims."""
    noun = "gain" if isinstance(solution, rsmdp.AverageSolution) else "value"
    fields = {name: getattr(solution, name).copy() for name in (noun, "lower", "upper")}
    fields[noun][0], fields["lower"][0], fields["upper"][0] = lower, lower, upper
    if noun == "gain" and solution.certificate is not None:
        levels = {"lower_level": np.array([[lower], [0]]), "upper_level": np.array([[upper], [0]])}
        fields["certificate"] = replace(solution.certificate, **levels)
    return replace(solution, **fields, start_value=None, start_lower=None, start_upper=None)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_the_nearest_floats_are_proven_and_the_next_are_not(name, exact):
    model, measure, criterion, truth = CLOSED_FORMS[name]
    with mpmath.workdps(DIGITS):
        value = truth()
        below, above = neighbours(precise(value) if isinstance(value, Fraction) else value)
    solution = rsmdp.solve(model, measure, **criterion)
    assert solution.lower.flat[0] <= below
    assert solution.upper.flat[0] >= above
    assert rsmdp.verify(model, measure, solution, exact=exact) is True
    assert rsmdp.verify(model, measure, claiming(solution, below, above), exact=exact)
    for wrong in (below, above):
        assert not rsmdp.verify(model, measure, claiming(solution, wrong, wrong), exact=exact)


@pytest.mark.parametrize("aversion", [0, 1e-3, 1, -1])
def test_bounds_with_rates_allow_for_the_rounding_of_the_clock(aversion):
    """With a gain near 0 among large terms, the discrete solve's own error is far too small."""
    for seed in range(12):
        rate, jump = np.random.default_rng(seed).uniform(0.5, 3, 2)
        with mpmath.workdps(DIGITS):
            a = precise(aversion)
            of_jumps = precise(rate) * (
                -mpmath.expm1(-a * precise(jump)) / a if a else precise(jump)
            )
            paid = -float(of_jumps) if seed % 2 else 1e3
            model = TimedMDP.from_rates(0, 0, 0, [rate], jump, reward_rate=paid)
            found = rsmdp.solve_average(model, f"entropic:{aversion}")
            assert precise(found.lower[0]) <= precise(paid) + of_jumps <= precise(found.upper[0])
        assert rsmdp.verify(model, f"entropic:{aversion}", found, exact=True)


@pytest.mark.parametrize("aversion", [0, 1, -1])
@pytest.mark.parametrize("clock", [7.3, 8.0])
def test_exact_gains_per_tick_still_need_a_margin_in_time(aversion, clock):
    """The discrete solve's own margin hides this one, so here the discrete gain has none."""
    for seed in range(20):
        rate, jump = np.random.default_rng(seed).uniform(0.5, 3, 2)
        reduction = _OneClock(TimedMDP.from_rates(0, 0, 0, [rate], jump), aversion, clock)
        ticks = reduction.ticks.to_outcomes()
        with mpmath.workdps(DIGITS):
            a = precise(aversion)
            p = [*map(precise, ticks.probability)]
            per_tick = entropic([*map(precise, ticks.reward)], [each / sum(p) for each in p], a)
            below, above = (np.array([each]) for each in neighbours(per_tick))
            found = reduction.gains_of(Bounded(below, below, above), np.zeros(1, int))
            gain = precise(rate) * (-mpmath.expm1(-a * precise(jump)) / a if a else precise(jump))
            assert precise(found.lower[0]) <= gain <= precise(found.upper[0])


def machine(start="good", **labels):
    rows = [
        ("good", "run", "good", 0.8, 10),
        ("good", "run", "worn", 0.2, 10),
        ("good", "service", "good", 1.0, 2),
        ("worn", "run", "worn", 1.0, 4),
        ("worn", "service", "good", 1.0, -2),
    ]
    return MDP.from_outcomes(*zip(*rows, strict=True), initial=start, **labels)


CRITERIA = [{}, {"discount": 0.9}, {"horizon": 3}]


@pytest.mark.parametrize("criterion", CRITERIA, ids=str)
@pytest.mark.parametrize("measure", ["mean", "entropic:0.1", "es:0.9"])
def test_every_field_is_a_claim(measure, criterion):
    solution = rsmdp.solve(machine(), measure, **criterion)
    noun = "value" if criterion else "gain"
    forgeries = {
        f"lower(s) ≤ {noun}(s) ≤ upper(s)": {noun: solution.lower * np.nan},
        "start_lower ≤ start_value ≤ start_upper": {"start_value": np.nan},
        "measure[lower(start)] ≥ start_lower": {
            "start_value": 999,
            "start_lower": 999,
            "start_upper": 999,
        },
        "measure[upper(start)] ≤ start_upper": {
            "start_value": -9,
            "start_lower": -9,
            "start_upper": -9,
        },
        "converged, so upper(s) − lower(s) < ∞": {"upper": solution.upper + np.inf},
        "the solution": {"state_labels": ("new", "old")},
    }
    for inequality, fields in forgeries.items():
        verdict = rsmdp.verify(machine(), measure, replace(solution, **fields), explain=True)
        assert (bool(verdict), verdict.inequality) == (False, inequality)


def test_the_solution_of_another_start_is_caught():
    solution = rsmdp.solve_discounted(machine("good"), discount=0.9)
    verdict = rsmdp.verify(machine().with_initial("worn"), None, solution, explain=True)
    assert verdict.inequality == "measure[lower(start)] ≥ start_lower"


@pytest.mark.parametrize("criterion", CRITERIA, ids=str)
def test_states_and_actions_are_matched_by_label(criterion):
    reversed_machine = machine(state_labels=["worn", "good"], action_labels=["service", "run"])
    solution = rsmdp.solve(machine(), "entropic:0.1", **criterion)
    assert rsmdp.verify(reversed_machine, "entropic:0.1", solution)
    assert not rsmdp.verify(reversed_machine, "entropic:0.2", solution)


def test_a_verdict_names_the_state_the_action_and_the_inequality():
    always_running = rsmdp.evaluate(machine(), [0, 0], discount=0.9)
    as_optimum = replace(always_running, bounds_cover="all policies")
    verdict = rsmdp.verify(machine(), None, as_optimum, explain=True)
    assert (verdict.holds, verdict.state, verdict.action) == (False, "worn", "service")
    # Running is worth 40 when worn and 430/7 when good, so a service earns -2 + 387/7 - 40 more.
    assert str(verdict) == (
        "Not proven. At state 'worn', action 'service': "
        "measure[reward + discount · upper(s′)] ≤ upper(s) fails by about 13."
    )
    assert json.dumps(rsmdp.verify(machine(), None, as_optimum)) == "false"
    assert rsmdp.verify(machine(), None, always_running, explain=True).inequality is None


def test_a_horizon_says_at_what_time():
    solution = rsmdp.solve_horizon(machine(), horizon=4)
    policy = solution.policy.copy()
    policy[2, 0] = 1
    verdict = rsmdp.verify(machine(), None, replace(solution, policy=policy), explain=True)
    assert (verdict.time, verdict.state, verdict.action) == (2, "good", "service")


def test_bounds_on_deterministic_policies_are_not_bounds_on_all():
    measure = rsmdp.MeanSemideviation(weight=0.5)
    solution = rsmdp.solve_discounted(machine(), measure, discount=0.9)
    assert rsmdp.verify(machine(), measure, solution)
    assert not rsmdp.verify(machine(), measure, replace(solution, bounds_cover="all policies"))
    with pytest.raises(ValueError, match="only in floats, so it cannot be checked exactly"):
        rsmdp.verify(machine(), measure, solution, exact=True)


def test_exact_arithmetic_refuses_a_large_model():
    ring = MDP.from_outcomes(np.arange(2000), 0, np.roll(np.arange(2000), 1), 1.0, 1.0)
    with pytest.raises(ValueError, match="600,000 outcomes, and its limit is 500,000"):
        rsmdp.verify(ring, None, rsmdp.solve_horizon(ring, horizon=300), exact=True)


@pytest.mark.parametrize("criterion", [*CRITERIA, TOTAL], ids=str)
def test_limits_on_costs(criterion):
    """Going fast pays 2 and wears 1. Going slowly pays 1. Either ends with probability 1/2."""
    model = MDP.from_outcomes(0, [0, 0, 1, 1], 0, 0.5, [2, 2, 1, 1], [False, True] * 2)
    model = model.with_costs(wear=[[1.0, 0.0]])
    solution = rsmdp.solve_constrained(model, limits={"wear": 0.4}, **criterion)
    assert rsmdp.verify(model, None, solution)
    assert rsmdp.verify(model, None, replace(solution), exact=True)
    off = 1e-6
    forgeries = [
        {
            "value": solution.upper + off,
            "lower": solution.upper + off,
            "upper": solution.upper + off,
        },
        {
            "value": solution.lower - off,
            "lower": solution.lower - off,
            "upper": solution.lower - off,
        },
        {"limits": {"wear": 0.4 - off}},
        {"limits": {"wear": 0.4 + off}},
        {"costs": {"wear": 0.39}},
        {"bound_prices": {"wear": -1.0}},
        {"policy": solution.policy[..., ::-1]},
    ]
    for fields in forgeries:
        assert not rsmdp.verify(model, None, replace(solution, **fields)), fields


@pytest.mark.parametrize(
    "measure",
    [
        "var:0.3",
        "worst",
        "evar:0.4",
        "expectile:0.2",
        "expectile:0.7",
        rsmdp.Spectral([0.5, 0.3, 0.2, 0]),
        rsmdp.Mixture([rsmdp.Entropic(aversion=-1), rsmdp.ExpectedShortfall(tail=0.3)]),
        rsmdp.WorstOf([rsmdp.Entropic(aversion=1), rsmdp.WorstCase()], penalties=[0, 0.5]),
    ],
    ids=str,
)
def test_each_exact_form_agrees_with_its_measure(measure):
    x, p = [0.3, -1.2, 2.5, 0.9], [0.1, 0.15, 0.35, 0.4]
    model = MDP.from_outcomes(0, 0, 0, p, x)
    value = (rsmdp.parse_measure(measure) if isinstance(measure, str) else measure).value(x, p)
    solution = rsmdp.solve_horizon(model, measure, horizon=1)
    for shift, holds in ((0, True), (-2e-13, False), (2e-13, False)):
        claim = claiming(solution, value + shift - 1e-13, value + shift + 1e-13)
        assert rsmdp.verify(model, measure, claim, exact=True) == holds


def test_solutions_stored_by_earlier_releases_verify():
    folder = Path(__file__).parents[1] / "io"
    stored = {path.stem: rsmdp.load(path) for path in folder.glob("format[12]/*.npz")}
    kinds = {
        "model": ["average", "discounted", "horizon", "total"],
        "rates": ["timed_average"],
        "durations": ["timed_discounted", "timed_total"],
        "costs": ["within_costs"],
    }
    for model, names in kinds.items():
        for name in names:
            assert rsmdp.verify(stored[model], None, stored[name], explain=True).holds, name
