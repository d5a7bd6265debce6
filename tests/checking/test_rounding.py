"""No rounding term can be dropped: a row that fails by far less than one rounding never passes.

Each case makes one row, works out its value to 80 digits, and claims that value less a hair.
"""

from dataclasses import replace
from fractions import Fraction

import mpmath
import numpy as np
import pytest

import rsmdp
from rsmdp._core import INTERVALS, KULLBACK_LEIBLER, TOTAL_VARIATION, Ambiguity, SharedTable, Table
from rsmdp.checking import Inequality, Numbers, Process, Rounding
from rsmdp.checking._float_utilities import Terms, bound_utilities
from rsmdp.checking._limits import goals_within_limits
from rsmdp.solvers.criteria._residuals import row_residuals
from tests.checking import exact_values as exact
from tests.checking.exact_values import precise

SEEDS = [range(24), pytest.param(range(24, 400), marks=pytest.mark.exhaustive)]
MEASURES = ["mean", "entropic:0.7", "entropic:-0.7", "entropic:1e-9", "es:0.37"]
HAIR = 1e-24


@pytest.fixture(autouse=True)
def _many_digits():
    with mpmath.workdps(exact.DIGITS):
        yield


def random_row(rng):
    """One state with one row, whose successors are states of another vector.

    The rewards, the values and the probabilities each dominate the rounding in some seeds.
    """
    count = rng.choice([1, 2, 3, 7, 40])
    sizes = 10.0 ** rng.choice([-6, 0, 0], 3)
    sure, reward, later = (size * rng.normal(size=count) for size in sizes)
    if rng.random() < 0.3:  # Large terms that cancel.
        offset = 1e3 * rng.normal(size=count)
        reward, later = reward + offset, later - offset
    p = rng.dirichlet(np.full(count, 3.0))
    one = np.array([0, 1])
    return Table(one, one[:1], one * count, np.arange(count), p, sure[:1], reward), later


def outcomes(table, later, discount=1.0):
    sure = precise(table.row_reward[0])
    pairs = zip(table.outcome_reward, later, strict=True)
    x = [sure + precise(reward) + precise(discount) * precise(value) for reward, value in pairs]
    p = [*map(precise, table.probability)]
    return x, [each / sum(p) for each in p]


def value_of(text, x, p):
    measure = rsmdp.parse_measure(text)
    if isinstance(measure, rsmdp.ExpectedShortfall):
        return exact.shortfall(x, p, measure.tail)
    return exact.entropic(x, p, precise(getattr(measure, "aversion", 0)))


def two_floats(number):
    head = float(number)
    return Numbers.of(np.array([[head], [float(number - precise(head))]]))


def assert_decided(truth, inequality_at):
    """Floats may not accept a claim that is a hair too good. Fractions must tell both apart."""
    row = np.zeros(1, int)
    for side in (-1, 1):
        hair = side * HAIR * (1 + abs(truth))
        too_good, true, generous = (
            inequality_at(side, truth + each) for each in (-hair, hair, 1e15 * hair)
        )
        assert not too_good.excess(row)[0] <= 0
        assert too_good.sign(0) > 0
        assert true.sign(0) < 0
        assert generous.excess(row)[0] < 0


def as_value(process, later):
    return lambda side, claim: Inequality(process, side, two_floats(claim), Numbers.of(later))


def as_level(process, later):
    zero = Numbers.of(np.zeros(1))
    return lambda side, claim: Inequality(process, side, zero, Numbers.of(later), two_floats(claim))


def process_of(table, text, **fields):
    return Process(table, rsmdp.parse_measure(text), np.ones(1), **fields)


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("text", MEASURES)
@pytest.mark.parametrize("discount", [1.0, 0.3])
def test_a_step(text, discount, seeds):
    for seed in seeds:
        table, later = random_row(np.random.default_rng(seed))
        later = later if discount == 1 else later.clip(-3, 3)
        table = (
            table
            if discount == 1
            else replace(table, outcome_reward=table.outcome_reward.clip(-3, 3))
        )
        truth = value_of(text, *outcomes(table, later, discount))
        process = process_of(table, text, discount=discount)
        assert_decided(truth, as_value(process, later))
        if discount == 1:
            assert_decided(truth, as_level(process, later))


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("text", MEASURES)
@pytest.mark.parametrize("shared", [False, True])
def test_a_step_with_a_sure_reward(text, shared, seeds):
    for seed in seeds:
        discount = 0.9 if seed % 2 else 0.999
        rng = np.random.default_rng(seed)
        table, later = random_row(rng)
        later = later.clip(-3, 3) + rng.choice([0, 1e3])
        sure = table.row_reward + rng.choice([0, 1e6])
        table = replace(table, row_reward=sure, outcome_reward=0 * later)
        truth = value_of(text, *outcomes(table, later, discount))
        table = replace(table, outcome_reward=np.empty(0))
        if shared:
            lottery = replace(table, row_reward=np.zeros(1))
            table = SharedTable.of(table.state_ptr, [0], table.row_reward, [0], lottery)
        assert_decided(truth, as_value(process_of(table, text, discount=discount), later))


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("text", ["mean", "entropic:0.7", "es:0.37"])
@pytest.mark.parametrize("kind", [TOTAL_VARIATION, INTERVALS])
def test_natures_weights(kind, text, seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        table, later = random_row(rng)
        x, p = outcomes(table, later)
        if kind == INTERVALS:
            lower, upper = table.probability * 0.7, np.minimum(table.probability * 1.6, 1)
            sets = Ambiguity(kind, False, upper, lower)
            q = exact.worst_in_box(x, lower, upper)
        else:
            sets = Ambiguity(kind, False, np.full(len(x), rng.random() / 2))
            q = exact.worst_in_ball(x, p, sets.reach[0])
        process = process_of(replace(table, ambiguity=sets), text)
        assert_decided(value_of(text, x, q), as_value(process, later))


@pytest.mark.parametrize("radius", [1e-9, 0.01])
def test_a_ball_of_relative_entropy(radius):
    for seed in range(10):
        table, later = random_row(np.random.default_rng(seed))
        if 1 < len(later) < 40:
            truth = exact.least_mean_within(*outcomes(table, later), precise(radius))
            sets = Ambiguity(KULLBACK_LEIBLER, False, np.full(len(later), radius))
            assert_decided(
                truth, as_value(process_of(replace(table, ambiguity=sets), "mean"), later)
            )


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("aversion", [0, 0.7, -0.7])
def test_rates(aversion, seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        table, later = random_row(rng)
        rate, paid = 10.0 ** rng.choice([-4, 0, 2]), rng.normal(size=1) * rng.choice([0, 1e3])
        table = replace(table, probability=rate * table.probability)
        if seed % 4 == 0:  # All that a jump pays is sure.
            table, later = replace(table, outcome_reward=0 * later), 0 * later
        x, _ = outcomes(table, later)
        a = precise(aversion)
        utilities = [-mpmath.expm1(-a * each) / a if a else each for each in x]
        flow = precise(paid[0]) + mpmath.fdot(map(precise, table.probability), utilities)
        timed = {"reward_rates": paid, "waits": np.ones(1, bool)}
        assert_decided(flow, as_level(process_of(table, f"entropic:{aversion}", **timed), later))
        if not aversion:
            value = flow / (sum(map(precise, table.probability)) - mpmath.log(precise(0.3)))
            assert_decided(value, as_value(process_of(table, "mean", discount=0.3, **timed), later))


@pytest.mark.parametrize("seeds", SEEDS)
def test_durations(seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        table, later = random_row(rng)
        durations = rng.exponential(size=len(later)) + 0.01
        if seed % 3 == 0:  # The level takes back nearly all that is paid.
            table = replace(table, outcome_reward=table.outcome_reward + 1e3 * durations)
        x, p = outcomes(table, later)
        gain = mpmath.fdot(x, p) / mpmath.fdot(map(precise, durations), p)
        assert_decided(gain, as_level(process_of(table, "mean", durations=durations), later))

        pairs = zip(durations, later, strict=True)
        lost = [(1 - precise(0.3) ** precise(time)) * precise(value) for time, value in pairs]
        process = process_of(table, "mean", discount=0.3, durations=durations)
        assert_decided(mpmath.fdot(x, p) - mpmath.fdot(lost, p), as_value(process, later))


@pytest.mark.parametrize("text", ["mean", "entropic:1", "es:0.6"])
def test_what_underflows_still_counts(text):
    """A rare gain of 1e-30 adds 1e-330 to a row, which is no float."""
    one = np.array([0, 1])
    table = Table(one, [0], 2 * one, one, np.array([1e-300, 1.0]), np.zeros(1))
    zero, later = Numbers.of(np.zeros(1)), Numbers.of(np.array([-1e-30, 0.0]))
    inequality = Inequality(process_of(table, text), -1, zero, later)
    assert not inequality.excess(np.zeros(1, int))[0] <= 0
    assert inequality.sign(0) > 0


@pytest.mark.parametrize("text", MEASURES)
def test_the_residuals_by_which_a_solver_rules_out_rows(text):
    for seed in range(24):
        table, later = random_row(np.random.default_rng(seed))
        truth = value_of(text, *outcomes(table, later)) - precise(later[0])
        least, most = row_residuals(table, rsmdp.parse_measure(text), later)
        assert precise(least[0]) <= truth <= precise(most[0])


@pytest.mark.parametrize("side", [-1, 1])
def test_an_exponential_and_a_logarithm_are_bounded_on_the_right_side(side):
    rounding = Rounding(side, 12)
    for x in map(Fraction, np.random.default_rng(0).exponential(size=20) ** 5):
        assert side * (precise(rounding.exp(-x)) - mpmath.exp(-precise(x))) > 0
        assert side * (precise(rounding.ln(x)) - mpmath.log(precise(x))) > 0


def only_row(p, reward):
    one = np.array([0, 1])
    return Table(
        one, [0], one * len(p), np.arange(len(p)), np.array(p), np.zeros(1), np.array(reward)
    )


def test_a_tail_near_the_edge_of_an_atom():
    """In floats, the measure takes the tail to end at the atom. That is 14 roundings away."""
    table, later = only_row([0.5, 0.5], [-1.0, 1.0]), np.zeros(2)
    tail = 0.5 * (1 + 14 * 2.0**-52)
    truth = exact.shortfall(*outcomes(table, later), tail)
    assert_decided(truth, as_value(process_of(table, f"es:{tail!r}"), later))


def test_a_small_remainder_of_nature_has_few_digits():
    """The ball leaves 1e-11 of the best outcome, which a seeking measure magnifies."""
    table, later = only_row([0.7, 0.2, 0.1], [0.0, 30.0, 31.0]), np.zeros(3)
    radius = 0.3 - 1e-11
    x, p = outcomes(table, later)
    truth = exact.entropic(x, exact.worst_in_ball(x, p, radius), -1)
    sets = Ambiguity(TOTAL_VARIATION, False, np.full(3, radius))
    process = process_of(replace(table, ambiguity=sets), "entropic:-1")
    for side in (-1, 1):
        too_good = as_value(process, later)(side, truth - side * HAIR)
        assert not too_good.excess(np.zeros(1, int))[0] <= 0


@pytest.mark.parametrize("aversion", [0, 0.7])
def test_the_sum_of_a_long_row(aversion):
    """Equal terms round the same way again and again."""
    for count in range(2000, 2004):
        later = np.append(0.0, np.full(count, 0.1))
        table = only_row(np.full(count + 1, 1 / (count + 1)), [])
        truth = exact.entropic(
            [0, precise(0.1)],
            [precise(1) / (count + 1), precise(count) / (count + 1)],
            precise(aversion),
        )
        for side in (-1, 1):
            too_good = as_value(process_of(table, f"entropic:{aversion}"), later)(
                side, truth - side * HAIR
            )
            assert not too_good.excess(np.zeros(1, int))[0] <= 0


def test_utilities_that_have_all_but_reached_their_limit():
    """Moving such an outcome outward changes nothing, so the utility's own rounding must count."""
    none, no_grades, row = np.empty(0), np.empty(0, np.int64), np.zeros(1, np.int32)
    for seed in range(24):
        rng = np.random.default_rng(seed)
        table = only_row(rng.random(3), [200.0] * 3)
        truth = sum(map(precise, table.probability)) * -mpmath.expm1(-200 * precise(0.7))
        zeros = np.zeros(3)
        terms = Terms(zeros, none, zeros, none, none, none, no_grades, no_grades, 1.0, 1.0)
        bound = np.empty(1)
        bound_utilities(table.arrays, table.row_state, terms, 0.7, row, bound)
        assert precise(bound[0]) >= truth / precise(0.7)


def assert_floats_refuse(process, truth, side):
    later = np.zeros(process.table.n_outcomes)
    too_good = as_value(process, later)(side, truth - side * HAIR)
    assert not too_good.excess(np.zeros(1, int))[0] <= 0
    assert too_good.sign(0) > 0


def test_products_that_underflow_to_the_wrong_sign():
    """The mean is a fifth of the smallest float, and the rounded products add up to minus one."""
    table = only_row([0.2, 0.4, 0.4], [-3 * 5e-324, 5e-324, 5e-324])
    zero = Numbers.of(np.zeros(3))
    assert not Inequality(process_of(table, "mean"), 1, zero, zero).excess(np.zeros(1, int))[0] <= 0


@pytest.mark.parametrize(("text", "worst", "most"), [("mean", -1, 1), ("entropic:1", -40, 7e-14)])
def test_a_remainder_that_only_rounding_leaves_to_nature(text, worst, most):
    """The lower ends lack 500 roundings, which in a row of 513 outcomes counts as nothing."""
    lower = np.append(0.0, np.full(512, 2.0**-9))
    lower[1] -= 500 * 2.0**-52
    table = only_row(np.full(513, 1 / 513), np.append(worst, np.ones(512)))
    sets = Ambiguity(INTERVALS, False, np.append(most, lower[1:] * 2), lower)
    assert_floats_refuse(process_of(replace(table, ambiguity=sets), text), precise(1), side=1)


class PlainMean(rsmdp.RiskMeasure):
    def value(self, outcomes, probabilities):
        return np.cumsum(outcomes * probabilities)[-1]


class RoughMean(rsmdp.RiskMeasure):
    _accuracy = 1e-9

    def value(self, outcomes, probabilities):
        return outcomes @ probabilities - 5e-10 * np.abs(outcomes).max()


@pytest.mark.parametrize("side", [-1, 1])
def test_a_measure_in_floats_is_trusted_only_to_its_accuracy(side):
    table = only_row([0.5, 0.5], [0.25, -0.75])
    assert_floats_refuse(Process(table, RoughMean(), np.ones(1)), precise(-0.25), side)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_measure_in_floats_may_round_at_every_outcome(side):
    """Each small outcome is lost when it is added to the first."""
    count = 2**11
    small = side * 2.0**-43 * np.linspace(0.9, 0.99, count)
    chances = [0.25, *[0.5 / count] * count, 0.25]
    table = only_row(chances, [-2.0, *small, 2.0])
    truth = sum(map(precise, small)) / (2 * count)
    too_good = as_value(Process(table, PlainMean(), np.ones(1)), np.zeros(count + 2))
    assert not too_good(side, truth - side * HAIR).excess(np.zeros(1, int))[0] <= 0


def test_prices_are_rounded_against_the_upper_bound():
    model = rsmdp.MDP.from_outcomes(0, 0, 0, 1.0, 0.1, costs={"wear": [0.3]})
    solution = rsmdp.solve_constrained(model, limits={"wear": 0.7}, discount=0.5)
    for price in np.random.default_rng(0).exponential(size=24):
        priced = replace(solution, bound_prices={"wear": price})
        goals = goals_within_limits(model, rsmdp.Expectation(), priced)
        upper = next(goal for goal in goals if goal.name == "upper")
        paid = upper.process.table.rewards()[0]
        assert Fraction(paid) >= Fraction(0.1) - Fraction(price) * Fraction(0.3)
        assert Fraction(upper.start) <= Fraction(solution.upper) - Fraction(price) * Fraction(0.7)


def test_a_shared_lottery_whose_rewards_cancel_its_values():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        later = 1e3 * rng.normal(size=3)
        lottery = only_row(rng.dirichlet(np.ones(3)), rng.normal(size=3) - 0.9 * later)
        table = SharedTable.of(lottery.state_ptr, [0], np.zeros(1), [0], lottery)
        truth = value_of("mean", *outcomes(lottery, later, 0.9))
        assert_decided(truth, as_value(process_of(table, "mean", discount=0.9), later))
