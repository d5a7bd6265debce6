"""The total within limits where policies can go round in circles."""

import numpy as np
import pytest

import rsmdp
from rsmdp import MDP, solve_constrained
from tests.solvers.constrained.cycles import best_proper_total, question_of, random_cycles

PROPER = "policies that surely end or come to rest"
# All but the last three once ended in "Raise tol", or in limits that were "not proven impossible".
SEEDS = [1, 6, 33, 50, 55, 83, 93, 94, 135, 872, 2, 3, 42]
# These have paying cycles out of reach, or states that are worth exactly 0 at the prices.
HARD_TO_PROVE = [59, 105, 222, 241]
_OPTIMAL, _INFEASIBLE = 0, 2


def check_against_the_programme(seed):
    dense, limits, signs = random_cycles(seed)
    truth = best_proper_total(dense, limits, signs)
    question = question_of(limits, signs)
    if truth is None or truth.status == _INFEASIBLE:
        with pytest.raises(rsmdp.ModelError if truth is None else rsmdp.InfeasibleError):
            solve_constrained(dense.model(), **question)
        return
    if truth.status != _OPTIMAL:
        with pytest.raises(rsmdp.ConvergenceError, match=r"unbounded|resting terminate"):
            solve_constrained(dense.model(), **question)
        return

    found = solve_constrained(dense.model(), **question)
    assert found.lower - 1e-9 <= -truth.fun <= found.upper + 1e-9
    assert found.value == pytest.approx(-truth.fun, rel=2e-8, abs=2e-8)
    costs = np.array(list(found.costs.values()))
    assert (signs * costs <= signs * limits + 1e-9).all()
    assert rsmdp.verify(dense.model(), None, found), seed


@pytest.mark.parametrize("seed", SEEDS + HARD_TO_PROVE)
def test_models_full_of_cycles_match_the_programme(seed):
    check_against_the_programme(seed)


@pytest.mark.exhaustive
@pytest.mark.parametrize("first", range(0, 1200, 100))
def test_every_failure_names_its_cause(first):
    causes = []
    for seed in range(first, first + 100):
        try:
            check_against_the_programme(seed)
        except rsmdp.ConvergenceError as error:
            causes.append(str(error))
    assert len(causes) <= 3
    assert all("rewards cancel" in cause or "resting terminate" in cause for cause in causes)


def trap(reward, fuel):
    """Stopping takes 1 of fuel. The other action leads to a state that is never left."""
    return MDP.from_outcomes(
        [0, 0, 1], [0, 1, 0], 1, 1, [0, 0, reward], [1, 0, 0], 0, costs={"fuel": [1, 0, fuel]}
    )


def test_a_result_says_that_a_better_endless_policy_was_left_out():
    assert rsmdp.solve_total(trap(1, 0)).start_value == np.inf
    found = solve_constrained(trap(1, 0), limits={"fuel": 5}, total=True)
    assert (found.value, found.bounds_cover) == (0, PROPER)
    assert PROPER in repr(found)


@pytest.mark.parametrize(("reward", "fuel"), [(-1, 0), (1, 1), (0, 0)])
def test_endless_policies_that_lose_or_break_the_limit_are_covered(reward, fuel):
    found = solve_constrained(trap(reward, fuel), limits={"fuel": 5}, total=True)
    assert (found.value, found.bounds_cover) == (0, "all policies")


def test_an_error_says_that_an_endless_policy_was_left_out():
    with pytest.raises(rsmdp.InfeasibleError, match=r"that surely ends.*never end do not count"):
        solve_constrained(trap(-1, 0), limits={"fuel": 0.5}, total=True)
    with pytest.raises(rsmdp.InfeasibleError, match=r"that surely ends.*never end do not count"):
        solve_constrained(trap(0, 1), at_least={"fuel": 2}, total=True)


def test_a_limit_on_risk_that_only_an_endless_policy_meets_says_so():
    """Stopping costs 5. The other action is free nine times in ten, and else costs for ever."""
    mdp = MDP.from_outcomes(
        [0, 0, 0, 1], [0, 1, 1, 0], 1, [1, 0.9, 0.1, 1], [-5, 0, 0, -1], [1, 1, 0, 0], 0
    )
    with pytest.raises(rsmdp.InfeasibleError, match=r"that surely ends.*never end do not count"):
        solve_constrained(mdp, risk_limit=("var:0.2", 1), total=True)


def test_a_cycle_off_the_best_path_is_entered_rarely_and_left_late():
    """The way to the cycle loses 5. Each round then pays 2 for 1 of fuel, so 6 is a supremum."""
    mdp = MDP.from_outcomes(
        [0, 0, 1, 1],
        [0, 1, 0, 1],
        1,
        1,
        [0, -5, 2, 0],
        [1, 0, 0, 1],
        0,
        costs={"fuel": [0, 0, 1, 0]},
    )
    found = solve_constrained(mdp, limits={"fuel": 3}, total=True)
    (_, enter), (stay, leave) = found.policy
    assert enter * (2 * stay / leave - 5) == pytest.approx(6, rel=1e-8)
    assert found.lower <= 6 <= found.upper


def test_a_cycle_that_cancels_for_free_is_named():
    mdp = MDP.from_outcomes(
        [0, 0, 1], [0, 1, 0], [1, 0, 0], 1, [1, 3, -1], [0, 1, 0], 0, costs={"fuel": [0, 1, 0]}
    )
    with pytest.raises(rsmdp.ConvergenceError, match="rewards cancel") as caught:
        solve_constrained(mdp, limits={"fuel": 2}, total=True)
    assert caught.value.solution.value == pytest.approx(3)


def test_pricing_asks_for_no_more_digits_than_tol_needs(monkeypatch):
    from rsmdp.solvers.criteria.total import Total

    asked = []
    solve = Total.solve

    def recording(self, model, measure, **options):
        asked.append(options["tol"])
        return solve(self, model, measure, **options)

    monkeypatch.setattr(Total, "solve", recording)
    mdp = MDP.from_outcomes(0, [0, 1], 0, 1, [1e6, 3e6], terminated=True, costs={"fuel": [0, 2]})
    found = solve_constrained(mdp, limits={"fuel": 1}, total=True, tol=1e-4)
    assert found.value == pytest.approx(2e6, rel=1e-4)
    assert min(asked) >= 1e-7
