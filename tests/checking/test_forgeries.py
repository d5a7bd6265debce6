"""Certificates that are wrong in one way each, and solvers that are wrong on purpose."""

import pickle
import subprocess
import sys
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest

import rsmdp
from rsmdp import TimedMDP, TotalVariation
from rsmdp._core import internals
from rsmdp.certificates import _verify
from rsmdp.checking import check
from rsmdp.model import changed, table_of
from rsmdp.solutions import Witness
from rsmdp.solvers.criteria import NestedCriterion
from rsmdp.solvers.criteria.constrained import _solve as constrained
from tests.solvers.models import from_rows
from tests.solvers.robust.games import random_game, value_of_policy


def total_claiming(model, lower, upper, measure=None, policy=None):
    solution = rsmdp.solve_total(model, measure, strict=False)
    lower, upper = (np.broadcast_to(each, model.n_states) * 1.0 for each in (lower, upper))
    return replace(
        solution,
        value=lower,
        lower=lower,
        upper=upper,
        policy=solution.policy if policy is None else np.array(policy),
        converged=False,
        start_value=None,
        start_lower=None,
        start_upper=None,
    )


def accepts_any(model, measure, solution, witnesses):
    """Whether a proposer that offers these can get the solution accepted, in either arithmetic."""
    return any(
        check(model, measure, replace(solution), exact=exact, propose=lambda _: witnesses)
        for exact in (False, True)
    )


def all_ranks(size):
    return [np.array(each) for each in np.ndindex(*[size] * size)]


@pytest.mark.parametrize("measure", ["mean", "entropic:1", "entropic:-1", "es:0.5"])
@pytest.mark.parametrize(("lower", "upper"), [(1, np.inf), (-np.inf, -1)])
def test_no_ranks_make_a_free_cycle_pay(measure, lower, upper):
    cycle = from_rows([(0, 0, 1, 1, 0), (1, 0, 0, 1, 0)])
    solution = total_claiming(cycle, lower, upper, measure)
    potential = np.full(2, 1.0 if lower > 0 else -1.0)
    level = np.full(2, 1.0 if lower > 0 else -1.0)
    witnesses = [Witness(potential, each, rank) for rank in all_ranks(2) for each in (None, level)]
    assert not accepts_any(cycle, measure, solution, witnesses)


def test_no_ranks_give_cancelling_rewards_a_sum():
    """From state 0 the sums are -1, 0, -1, 0, ... and the potential (-1, 0) solves the equation."""
    cycle = from_rows([(0, 0, 1, 1, -1), (1, 0, 0, 1, 1)])
    solution = total_claiming(cycle, -np.inf, [-1, 0])
    witnesses = [Witness(np.array([-1.0, 0.0]), None, rank) for rank in all_ranks(2)]
    assert not accepts_any(cycle, None, solution, witnesses)


def test_a_way_down_that_nature_can_bar_is_no_progress():
    """Nature keeps the process waiting for ever, so it earns 0 and not the 1 at the end."""
    model = from_rows([(0, 0, 0, 0.6, 0), (0, 0, 0, 0.4, 1, True)])
    solution = total_claiming(model, 1, np.inf, "es:0.5")
    witnesses = [Witness(np.array([1.0, 0.0]), None, rank) for rank in all_ranks(2)]
    assert not accepts_any(model, "es:0.5", solution, witnesses)
    assert accepts_any(model, "mean", solution, witnesses)


@pytest.mark.parametrize("measure", ["mean", "entropic:0.1", "entropic:-1", "es:0.7"])
def test_a_loss_that_ends_is_not_infinite(measure):
    model = from_rows([(0, 0, 0, 0.5, -1), (0, 0, 0, 0.5, -1, True)])
    solution = total_claiming(model, -np.inf, -np.inf, measure)
    potentials = [np.array([each, 0.0]) for each in (0, 1e300, -1e300)]
    levels = [np.array([-1.0, each]) for each in (-1, 0, 1)]
    witnesses = [
        Witness(w, sign, rank) for w in potentials for sign in levels for rank in all_ranks(2)
    ]
    assert not accepts_any(model, measure, solution, witnesses)
    assert not rsmdp.verify(model, measure, solution)


def test_an_endless_loss_does_not_hide_an_endless_gain():
    rows = [(0, 0, 1, 0.5, 0), (0, 0, 2, 0.5, 0), (1, 0, 1, 1, -1), (2, 0, 2, 1, 5)]
    model = from_rows(rows)
    solution = total_claiming(model, -np.inf, [-np.inf, -np.inf, np.inf])
    witnesses = [Witness(np.zeros(3), np.array([-1.0, -1, 1]), rank) for rank in all_ranks(3)]
    assert not accepts_any(model, "mean", solution, witnesses)
    assert accepts_any(model, "entropic:1", solution, witnesses)


@pytest.mark.parametrize("measure", ["mean", "entropic:1", "entropic:-1", "es:0.9"])
def test_no_ranks_excuse_a_class_from_its_gain(measure):
    cycle = from_rows([(0, 0, 0, 0.5, 2), (0, 0, 1, 0.5, 2), (1, 0, 0, 1, 0)])
    solution = rsmdp.solve_average(cycle, measure)
    low = np.full(2, 0.5)
    levels = {
        name: np.array([low - 0.5 * (name < "m"), 0 * low])
        for name in ("lower_level", "upper_level")
    }
    forged = replace(
        solution,
        gain=low,
        lower=0 * low,
        upper=low,
        certificate=replace(solution.certificate, **levels),
        start_value=None,
        start_lower=None,
        start_upper=None,
    )
    witnesses = [
        Witness(np.zeros(2), np.array(level), rank)
        for level in ([0.5, 0.5], [0.5, 0.0], [0.0, 0.5])
        for rank in all_ranks(2)
    ]
    assert not accepts_any(cycle, measure, forged, witnesses)


@pytest.mark.parametrize(
    "witness",
    [
        Witness(np.full(2, np.nan)),
        Witness(np.zeros(5)),
        Witness(np.array([[1e308, 0], [1e308, 0]])),
        Witness(np.array([Decimal("NaN"), Decimal(0)])),
        Witness(np.array([-2.0, 0]), rank=np.array([-1, 2**40])),
        Witness(np.array([-9.0, -7.0])),  # It solves the equation, but the end is worth 0.
    ],
)
def test_a_damaged_witness_proves_nothing(witness):
    model = from_rows([(0, 0, 0, 0.5, -1), (0, 0, 0, 0.5, -1, True)])
    assert not accepts_any(model, None, total_claiming(model, -np.inf, -3), [witness])


@pytest.mark.parametrize("total", [False, True])
@pytest.mark.parametrize(("kind", "tail"), [(None, 0.5), ("ball", 1)])
def test_a_worse_policy_in_a_game_is_caught(kind, tail, total):
    game = random_game(3, ends=total, rewards=(-1, -2))
    game.after[:, :, 0] = 3 if total else game.after[:, :, 0]
    game.p[:] = [0.75, 0.125, 0.125]
    model, measure = game.model(kind), f"es:{tail}" if tail < 1 else "mean"
    solution = rsmdp.solve(model, measure, total=total)
    worse = [
        np.array(policy)
        for policy in np.ndindex(2, 2, 2)
        if (value_of_policy(game, policy, kind, tail, total) < solution.lower - 1e-6).any()
    ]
    assert worse
    for policy in worse[:3]:
        assert not rsmdp.verify(model, measure, replace(solution, policy=policy))


def episodes():
    rows = [(0, 0, 1, 0.5, -1), (0, 0, 0, 0.5, -2, True), (0, 1, 1, 1, -2)]
    return from_rows([*rows, (1, 0, 0, 0.3, -1), (1, 0, 1, 0.7, -1, True)], initial=0)


def in_time(build, **timing):
    return build(
        *episodes().to_outcomes()[:5], terminated=episodes().to_outcomes().terminated, **timing
    )


BALL = episodes().with_ambiguity(TotalVariation(radius=0.1))
RATES = in_time(TimedMDP.from_rates, reward_rate=-0.5)
DURATIONS = in_time(TimedMDP.from_outcomes, duration=[1, 2, 0.5, 1, 3])
ENDLESS = [{}, {"discount": 0.8}, {"total": True}]
PROBLEMS = [
    *((episodes(), measure, each) for measure in ("entropic:0.2", "es:0.8") for each in ENDLESS),
    *((model, "mean", each) for model in (BALL, RATES, DURATIONS) for each in ENDLESS),
    (episodes(), "es:0.8", {"horizon": 3}),
]


@pytest.mark.parametrize(("model", "measure", "criterion"), PROBLEMS)
@pytest.mark.parametrize("bias", [-1e-6, 5])
def test_a_biased_solver_is_caught(monkeypatch, model, measure, criterion, bias):
    """It solves a model that pays more at the end, so its certificates agree with its bounds."""
    run = NestedCriterion.run

    def biased(self, mdp, *arguments):
        table = table_of(mdp)
        paid = table.rewards() + bias * table.terminations()
        table = replace(table, row_reward=np.zeros(table.n_rows), outcome_reward=paid)
        return run(self, changed(mdp, table=table), *arguments)

    assert rsmdp.verify(model, measure, rsmdp.solve(model, measure, **criterion))
    monkeypatch.setattr(NestedCriterion, "run", biased)
    assert not rsmdp.verify(model, measure, rsmdp.solve(model, measure, **criterion))


@pytest.mark.parametrize("criterion", [{}, {"discount": 0.9}, {"horizon": 4}, {"total": True}])
@pytest.mark.parametrize(("bonus", "wear"), [(1e-5, 1), (-1e-5, 1), (0, 0.99), (0, 1.01)])
def test_a_biased_solver_of_limits_is_caught(monkeypatch, criterion, bonus, wear):
    """It solves a model that pays or wears a little more or less. The limit binds."""

    def model(bonus=0, wear=1):
        rows = [(0, a, 0, 0.5, 1 + a + bonus, ends) for a in (0, 1) for ends in (False, True)]
        return from_rows(rows).with_costs(wear=[[0.0, wear]])

    def solve():
        return rsmdp.solve_constrained(model(), limits={"wear": 0.5}, **criterion)

    assert rsmdp.verify(model(), None, solve())
    honest = constrained.within_costs
    monkeypatch.setattr(
        constrained, "within_costs", lambda _, *rest: honest(model(bonus, wear), *rest)
    )
    assert not rsmdp.verify(model(), None, solve())


@pytest.mark.parametrize("leak", [0, 1e-300])
def test_a_loss_is_out_of_reach_only_if_nothing_leads_there(leak):
    def model(leak):
        rows = [(0, 0, 0, 1, 1, True), (0, 0, 1, leak, 0), (1, 0, 1, 1, -1)]
        return from_rows(rows, initial=0).with_costs(wear=[[1.0], [0.0]])

    solution = rsmdp.solve_constrained(model(0), limits={"wear": 2}, total=True)
    assert rsmdp.verify(model(leak), None, solution) == (leak == 0)


def test_a_search_that_saving_cuts_short_goes_on_after_loading(monkeypatch, tmp_path):
    monkeypatch.setattr(_verify, "_WORK_WHEN_SAVING", 0)
    model = slow_queue(90)
    rsmdp.save(rsmdp.solve_total(model), tmp_path / "solution.npz")
    stored = rsmdp.load(tmp_path / "solution.npz")
    assert not check(model, None, stored)
    assert rsmdp.verify(model, None, stored)


def gamble(luck):
    rows = [(0, 0, 1, luck, 0), (0, 0, 2, 1 - luck, 0), (0, 1, 0, 1, 0, True)]
    return from_rows([*rows, (1, 0, 1, 1, 1), (2, 0, 2, 1, -1)])


@pytest.mark.parametrize(("luck", "total", "other"), [(0.8, np.inf, 0.7), (0.7, 0, 0.8)])
def test_a_gamble_under_shortfall_goes_by_its_worse_half(luck, total, other):
    solution = rsmdp.solve_total(gamble(luck), "es:0.5")
    assert solution.value[0] == total
    assert rsmdp.verify(gamble(luck), "es:0.5", solution)
    assert not rsmdp.verify(gamble(other), "es:0.5", solution)


@pytest.mark.parametrize(("luck", "total"), [(0.9, np.inf), (0.501, np.inf), (0.499, 0), (0.1, 0)])
@pytest.mark.parametrize("exact", [False, True])
def test_a_gamble_between_endless_gain_and_loss_goes_by_its_mean(luck, total, exact):
    solution = rsmdp.solve_total(gamble(luck))
    assert solution.value[0] == total
    assert rsmdp.verify(gamble(luck), None, solution, exact=exact)
    assert not rsmdp.verify(gamble(1 - luck), None, solution, exact=exact)
    if total:
        assert not rsmdp.verify(gamble(0.5), None, solution, exact=exact)


@pytest.mark.parametrize("seed", range(3))
def test_bounds_allow_for_the_accuracy_of_a_spectrum_given_as_a_function(seed):
    random = np.random.default_rng(seed)
    state, action, branch = np.indices((4, 2, 3)).reshape(3, -1)
    chance = random.dirichlet(np.ones(3), 8).ravel()
    after, reward = random.integers([0, -2], [4, 4], (24, 2)).T
    model = rsmdp.MDP.from_outcomes(state, action, after, chance, reward, branch == 0)
    measure = rsmdp.Spectral(lambda u: 2 * (1 - u))
    assert rsmdp.verify(model, measure, rsmdp.solve_total(model, measure))


@pytest.mark.parametrize(
    "slowly",
    [
        [(1, 0, 1, 0.75, 0), (1, 0, 1, 0.25, 2)],
        [(1, 0, 3, 1, 0), (3, 0, 4, 1, 0), (4, 0, 5, 1, 0), (5, 0, 1, 1, 0), (5, 1, 1, 1, 2)],
    ],
)
@pytest.mark.parametrize(("luck", "total"), [(0.6, 0), (0.7, np.inf)])
def test_free_steps_slow_an_endless_gain_down(slowly, luck, total):
    """State 1 earns 2 in four steps, and state 2 loses 1 in each. The gamble is even at 2/3."""
    rows = [(0, 0, 1, luck, 0), (0, 0, 2, 1 - luck, 0), (0, 1, 0, 1, 0, True), (2, 0, 2, 1, -1)]
    model = from_rows(rows + slowly, initial=0)
    solution = rsmdp.solve_total(model)
    assert solution.start_value == pytest.approx(total, abs=1e-12)
    assert rsmdp.verify(model, None, solution)


@pytest.mark.parametrize(("tail", "value"), [(0.5, 1), (0.75, 5 / 3), (0.8, np.inf)])
def test_a_start_with_an_endless_gain_counts_only_within_the_tail(tail, value):
    rows = [(0, 0, 0, 1, 1, True), (1, 0, 1, 1, 3, True), (2, 0, 2, 1, 1)]
    model = from_rows(rows, initial=[0.5, 0.25, 0.25])
    solution = rsmdp.solve_total(model, f"es:{tail}")
    assert (solution.start_lower, solution.start_upper) == pytest.approx((value, value))
    assert rsmdp.verify(model, f"es:{tail}", solution)


def test_a_gamble_needs_the_slowest_of_the_endless_losses():
    rows = [(0, 0, 1, 0.5, 0), (0, 0, 2, 0.5, 0), (1, 0, 1, 1, 2), (2, 0, 2, 1, -3)]
    model = from_rows([*rows, (2, 1, 2, 1, -1)], initial=0)
    solution = rsmdp.solve_total(model)
    assert (solution.start_value, solution.policy[2]) == (np.inf, 1)
    assert rsmdp.verify(model, None, solution)


def slow_queue(size=30):
    """It drifts away from its end, which takes about 3^size steps to reach."""
    rows = [(s, 0, min(s + 1, size - 1), 0.75, -2) for s in range(size)]
    return from_rows(
        rows + [(s, 0, max(s - 1, 0), 0.25, -2, s == 0) for s in range(size)], initial=0
    )


def hard_cases():
    dead_end = from_rows([(0, 0, 1, 1e-30, 0), (0, 0, 0, 1, 1, True), (1, 0, 1, 1, -1)])
    yield from ((*each[:2], rsmdp.solve(*each[:2], **each[2])) for each in PROBLEMS)
    yield dead_end, "mean", rsmdp.solve_total(dead_end)
    yield episodes(), "es:0.2", rsmdp.solve_total(episodes(), "es:0.2")
    yield slow_queue(90), "mean", rsmdp.solve_total(slow_queue(90))
    yield RATES, "entropic:0.2", rsmdp.evaluate(RATES, [[0.3, 0.7], [1, 0]], "entropic:0.2")
    costly = episodes().with_costs(wear=[[1.0, 0.0], [0.0, 0.0]])
    yield costly, "mean", rsmdp.solve_constrained(costly, limits={"wear": 0.5}, total=True)


def test_a_stored_solution_needs_only_the_checker(tmp_path):
    for model, measure, solution in hard_cases():
        rsmdp.save(solution, tmp_path / "solution.npz")
        stored = rsmdp.load(tmp_path / "solution.npz")
        assert check(model, measure, stored)
        assert check(model, measure, stored, exact=True)


def test_every_kind_verifies_where_no_solver_can_be_imported(tmp_path):
    (tmp_path / "cases").write_bytes(pickle.dumps(list(hard_cases())))
    script = (
        "import pickle, sys; sys.modules['rsmdp.solvers'] = None; import rsmdp;"
        "print({rsmdp.verify(*case) for case in pickle.loads(sys.stdin.buffer.read())})"
    )
    with (tmp_path / "cases").open("rb") as cases:
        assert (
            subprocess.check_output([sys.executable, "-c", script], stdin=cases).strip()
            == b"{True}"
        )


def test_a_stored_certificate_is_not_replaced(tmp_path):
    model = slow_queue(90)
    rsmdp.save(rsmdp.solve_total(model), tmp_path / "solution.npz")
    stored = rsmdp.load(tmp_path / "solution.npz")
    potential = internals(stored).proof.witnesses["upper"].potential
    assert isinstance(potential[0], Decimal)
    potential[50] = Decimal(float(potential[50]))
    assert not rsmdp.verify(model, None, stored)


@pytest.mark.parametrize("text", ['["1e999999999"]', '["NaN"]', '["one"]', "7"])
def test_a_damaged_certificate_is_refused_on_loading(tmp_path, text):
    rsmdp.save(rsmdp.solve_total(slow_queue(90)), tmp_path / "solution.npz")
    with np.load(tmp_path / "solution.npz") as file:
        entries = dict(file)
    entries["proof.upper.potential.decimals"] = np.frombuffer(text.encode(), np.uint8)
    np.savez(tmp_path / "damaged.npz", **entries)
    with pytest.raises(rsmdp.ModelError, match="damaged"):
        rsmdp.load(tmp_path / "damaged.npz")


def timed_gamble(timing, loss):
    """State 1 earns 1 a unit of time. State 2 makes 100 jumps in that time, each at a ``loss``."""
    moves = [0, 0, 0, 1, 2, 3], [0, 0, 1, 0, 0, 0], [1, 2, 0, 1, 3, 2]
    reward, ends = [0, 0, 7, 1, -loss, -loss], [False, False, True, False, False, False]
    instant = timing.startswith("instant")
    if timing.endswith("rates"):
        rate = [0.5, 0.5, 1, 1, *([50, 1] if instant else [100, 100])]
        options = {"instant": np.arange(6) == 5} if instant else {}
        return TimedMDP.from_rates(*moves, rate, reward, terminated=ends, initial=0, **options)
    duration = [1, 1, 1, 1, *([0.02, 0] if instant else [0.01, 0.01])]
    return TimedMDP.from_outcomes(*moves, [0.5, 0.5, 1, 1, 1, 1], reward, duration, ends, initial=0)


@pytest.mark.parametrize("timing", ["rates", "durations", "instant rates", "instant durations"])
@pytest.mark.parametrize(
    ("loss", "total", "other"), [(0.0101, 7, 0.0099), (0.0099, np.inf, 0.0101)]
)
def test_a_gamble_in_time_goes_by_the_gains_per_unit_of_time(timing, loss, total, other):
    solution = rsmdp.solve_total(timed_gamble(timing, loss))
    assert solution.start_value == pytest.approx(total)
    assert rsmdp.verify(timed_gamble(timing, loss), None, solution)
    assert not rsmdp.verify(timed_gamble(timing, other), None, solution)


@pytest.mark.parametrize("timing", ["rates", "durations", "instant rates", "instant durations"])
@pytest.mark.parametrize("loss", [0.01, 0.01 * (1 - 1e-10)])
def test_a_gamble_in_time_that_all_but_cancels_is_not_called_a_loss(timing, loss):
    found = rsmdp.solve_total(timed_gamble(timing, loss), strict=False)
    assert found.lower[0] <= (7 if loss == 0.01 else np.inf)
    assert found.upper.tolist() == [np.inf, np.inf, -np.inf, -np.inf]


def test_a_choice_between_endless_gain_and_loss_is_no_gamble():
    moves = [0, 0, 1, 2], [0, 1, 0, 0], [1, 2, 1, 2]
    model = TimedMDP.from_outcomes(*moves, 1.0, [0, 0, 1, -1], duration=[0, 1, 1e9, 1], initial=0)
    assert rsmdp.solve_total(model).start_value == np.inf


def test_room_for_a_proof_costs_a_small_value_no_digits():
    apart = [0, 1], 0, [0, 1], 1.0
    model = rsmdp.MDP.from_outcomes(*apart, [1, 1e-12])
    found = rsmdp.solve_discounted(model, "ph:0.5", discount=0.5)
    assert (found.lower[1], found.upper[1]) == pytest.approx((2e-12, 2e-12), rel=1e-7, abs=0)
    assert found.history[-1].tolist() == [found.lower[0], found.upper[0]]
    in_time = rsmdp.solve_average(TimedMDP.from_rates(*apart, reward_rate=[1, 1e-13]))
    assert in_time.lower[1] > 0


def test_an_action_that_never_jumps_is_never_drawn_again():
    """Sooner or later the process draws the action that pays 1 for ever."""

    def model(rate):
        paid = [[1.0, 5.0], [5.0, 0.0]]
        return TimedMDP.from_rates([0, 0, 1], [0, 1, 0], [0, 1, 0], [rate, 1, 1], reward_rate=paid)

    policy = [[0.5, 0.5], [1, 0]]
    stuck, redrawn = (rsmdp.evaluate(model(rate), policy) for rate in (0.0, 1.0))
    assert stuck.gain == pytest.approx([1, 1])
    assert redrawn.gain == pytest.approx([11 / 3, 11 / 3])
    assert rsmdp.verify(model(0.0), None, stuck)
    assert not rsmdp.verify(model(0.0), None, redrawn)
