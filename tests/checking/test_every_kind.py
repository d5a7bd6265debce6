"""Whatever a solver answers, the checker proves; and a solver gives up only for a stated reason."""

import pytest

import rsmdp
from tests.checking.every_kind import LARGE, random_question

# Parts of the messages by which the manual's limits are reported.
STATED_LIMITS = (
    "takes no time",
    "probably depends on the start",
    "solve_total takes",
    "beyond the range of float64",
    "is sure to end or to come to rest",
    "The value is unbounded",
    "rewards have no sum",
    "rewards that cancel",
    "a stationary policy cannot do",
)
HARD = {
    "limits with a gain of exactly 0": [72, 86, 4278, 5094],
    "rates, a random policy, infinite totals": [128, 152, 519, 974, 1125, 1427, 2218, 3916],
    "rates, a random policy, gains": [1177, 1198, 2236, 4666, 5217],
    "rates and gains of up to 1e130": [5440, 8281],
    "rates at the edge of divergence, beside large rewards": [5423],
    "relative entropy beside an infinite total": [789, 1839, 2025],
    "a measure in floats and rare outcomes": [5848, 6457],
    "a game that is lost everywhere": [4355],
}
HARD_AND_LARGE = {
    "sure zeros and ties": [35, 62, 97, 137, 171, 266],
    "losses that only rare outcomes lead to": [74, 77, 127, 711, 974],
    "chains of gains": [60, 315, 390, 477, 601, 913, 1093],
    "little room within the bounds": [275, 381],
    "residuals of exactly 0, and values that underflow": [350, 559],
}


def assert_proven(seed):
    try:
        question = random_question(seed)
        solution = question.answer()
    except rsmdp.InfeasibleError:
        return
    except (ValueError, rsmdp.ConvergenceError) as error:
        if any(each in str(error) for each in STATED_LIMITS):
            return
        raise
    verdict = rsmdp.verify(question.model, question.measure, solution, explain=True)
    assert verdict, (seed, verdict)


@pytest.mark.parametrize("name", HARD)
def test_hard_questions(name):
    for seed in HARD[name]:
        question = random_question(seed)
        assert rsmdp.verify(question.model, question.measure, question.answer()), seed


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", [seed for seeds in HARD_AND_LARGE.values() for seed in seeds])
def test_hard_questions_on_larger_models(seed):
    question = random_question(seed, LARGE)
    assert rsmdp.verify(question.model, question.measure, question.answer())


@pytest.mark.exhaustive
@pytest.mark.xfail(
    strict=True, reason="the search does not settle where nature opposes the measure"
)
def test_the_best_case_under_expected_shortfall_on_a_larger_model():
    question = random_question(1232, LARGE)
    assert rsmdp.verify(question.model, question.measure, question.answer())


@pytest.mark.exhaustive
@pytest.mark.parametrize("first", range(0, 6000, 100))
def test_random_questions(first):
    for seed in range(first, first + 100):
        assert_proven(seed)
