"""Rewards out of a state's reach, or paid only by a bad action, cost it no accuracy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rsmdp
from tests.solvers.models import forest, from_rows, garnet

NESTED = ["mean", "entropic:0.7", "entropic:-0.7", "es:0.4", "expectile:0.3"]
WHOLE = ["mean", "entropic:0.7", "entropic:-0.7", "es:0.4", "mean-es:0.4,0.5", "evar:0.3", "worst"]
CASES = [
    *(({}, text) for text in NESTED[:3]),
    *(({"total": True}, text) for text in NESTED[:3]),
    *(({"discount": discount}, text) for text in NESTED for discount in (0.6, 0.999)),
    *(({"horizon": 5, "discount": 0.9}, text) for text in NESTED),
    *(({"horizon": 3, "discount": 0.9, "static": True}, text) for text in WHOLE),
    *(({"discount": 0.5, "static": True}, text) for text in WHOLE[:3]),
]


def plain_rows(rng, size, unit, ends):
    rows = []
    for state, action in np.ndindex(size, 2):
        for k, p in enumerate(rng.dirichlet([1, 1, 1])):
            ended = ends and k == 0
            rows.append((state, action, rng.integers(size), p, unit * rng.normal(0, 0.3), ended))
    return rows


def with_irrelevant_rewards(rng, rows, size, unit):
    """Add a third action that is dominated, in one of three ways, and states out of reach."""

    def huge():
        return 10.0 ** rng.choice([6, 9, 12, 16, 20])

    pit, extra = size, []
    for state in range(size):
        copy = [(s, 2, *rest) for s, a, *rest in rows if (s, a) == (state, 0)]
        extra += [
            [(state, 2, state, 1, -huge())],
            [(*row[:4], row[4] - huge(), row[5]) for row in copy],
            [(state, 2, pit, 1, -10 * unit)],
            [],
        ][rng.integers(4)]
    extra.append((pit, 0, pit, 1, -huge()))
    for state in range(size + 1, size + 3):
        after = rng.choice([0, state, size + 2])
        extra.append((state, 0, after, 1, huge() * rng.choice([-1, 1]), rng.random() < 0.3))
    return rows + extra


def bounds(solution):
    return [np.atleast_2d(end)[0] for end in (solution.lower, solution.upper)]


@pytest.mark.parametrize(("criterion", "text"), CASES, ids=str)
@pytest.mark.parametrize(
    "seeds", [range(6), pytest.param(range(6, 100), marks=pytest.mark.exhaustive)]
)
def test_no_value_changes(seeds, criterion, text):
    for seed in seeds:
        rng, size, unit = np.random.default_rng(seed), 4, 1e-6 if seed % 3 == 2 else 1.0
        rows = plain_rows(rng, size, unit, ends="total" in criterion or seed % 2)
        measure = rsmdp.parse_measure(text)
        if isinstance(measure, rsmdp.Entropic):
            measure = rsmdp.Entropic(aversion=measure.aversion / unit)
        plain, burdened = (
            from_rows(each, initial=0)
            for each in (rows, with_irrelevant_rewards(rng, rows, size, unit))
        )
        expected, found = (rsmdp.solve(mdp, measure, **criterion) for mdp in (plain, burdened))
        for ours, theirs in zip(bounds(found), bounds(expected), strict=True):
            assert_allclose(ours[:size], theirs, rtol=1e-8, atol=1e-8 * unit, err_msg=f"{seed=}")
        assert "static" in criterion or rsmdp.verify(burdened, measure, found), seed


def forest_with(extra):
    rows = [(*row, False) for row in zip(*forest().to_outcomes()[:5], strict=True)]
    return from_rows(rows + extra, initial=0)


@pytest.mark.parametrize("penalty", [1e3, 1e10, 1e12, 1e20, 1e100])
@pytest.mark.parametrize("reachable", [True, False])
def test_the_forest_with_a_forbidden_action(penalty, reachable):
    extra = [(s, 2, s, 1, -penalty) for s in range(3)] if reachable else [(3, 0, 3, 1, -penalty)]
    found = rsmdp.solve_static(forest_with(extra), "es:0.1", horizon=20)
    assert [found.lower, found.upper] == pytest.approx([41.0705] * 2, abs=5e-5)
    assert found.upper - found.lower <= 1e-8 * found.value
    for text, discount in [("entropic:0.5", 0.9), ("evar:0.1", 1)]:
        found, expected = (
            rsmdp.solve_static(mdp, text, horizon=20, discount=discount)
            for mdp in (forest_with(extra), forest_with([]))
        )
        assert found.value == pytest.approx(expected.value, rel=2e-8)


@pytest.mark.parametrize("text", ["es:0.5", "evar:0.5", "entropic:-1"])
def test_a_penalty_that_the_best_plan_risks_is_counted_in_full(text):
    """The gamble pays 3, or rarely −1000; a seeker takes it, and at tail 0.5 so may others."""
    mdp = from_rows([(0, 0, 0, 1, 1), (0, 1, 0, 0.99, 3), (0, 1, 0, 0.01, -1000)])
    gamble = rsmdp.parse_measure(text).value([3, -1000], [0.99, 0.01])
    found = rsmdp.solve_static(mdp, text, horizon=1, discount=0.5)
    assert found.lower <= max(1, gamble) <= found.upper <= found.lower + 1e-7


@pytest.mark.parametrize("text", ["mean", "entropic:1", "expectile:0.3"])
def test_a_large_model_beside_a_ruinous_state(text):
    plain = garnet(1500, actions=2, successors=4)
    rows = [*zip(*plain.to_outcomes(), strict=True), (0, 2, 1500, 1, 0), (1500, 0, 1500, 1, -1e20)]
    found = rsmdp.solve_discounted(burdened := from_rows(rows), text, discount=0.99)
    assert_allclose(found.value[:-1], rsmdp.solve(plain, text, discount=0.99).value, rtol=1e-8)
    assert found.value[-1] == pytest.approx(-1e22)
    assert rsmdp.verify(burdened, text, found)


def test_the_long_run_under_expected_shortfall():
    found = rsmdp.solve_average(forest_with([(s, 2, s, 1, -1e20) for s in range(3)]), "es:0.5")
    assert_allclose(found.gain, rsmdp.solve_average(forest(), "es:0.5").gain, rtol=1e-8)
