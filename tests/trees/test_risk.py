"""Conditional and nested risk, worst cases and time consistency."""

import numpy as np
import pytest

from rsmdp import measures as m
from rsmdp.trees import ScenarioTree
from tests.measures.cases import HalfWorst
from tests.trees import oracle

ES = m.ExpectedShortfall(tail=2 / 3)
PITERA = [[-10, 12, 14], [-20, 22, 22]]
CONVEX = [
    ES,
    m.Expectation(),
    m.WorstCase(),
    m.Entropic(aversion=0.4),
    m.EVaR(tail=0.5),
    m.MinVar(stress=1),
    HalfWorst(),
]
MEASURES = [*CONVEX, m.ValueAtRisk(tail=0.3), m.Entropic(aversion=-2)]


def random_trees(count, **options):
    for seed in range(count):
        root = oracle.random_tree(np.random.default_rng(seed), **options)
        yield root, ScenarioTree.from_nested(root)


def test_pitera_example():
    tree = ScenarioTree.from_nested(PITERA)
    leaves = [10, -12, -14, 20, -22, -22]
    assert [r.tolist() for r in tree.conditional_risk(ES)] == [[1], [-1, -1], leaves]
    assert [r.tolist() for r in tree.nested_risk(ES)] == [[-1], [-1, -1], leaves]
    report = tree.consistency(ES)
    assert not report.consistent
    assert report.violations == ((0, 0, 0, None, 1, 1, -1, 2),)
    assert "time 0, root: the risk is 1, but -1 when composed through time 1" in str(report)
    assert tree.worst_case(ES).probabilities @ tree.payoffs == pytest.approx(1)


@pytest.mark.parametrize("measure", MEASURES, ids=repr)
def test_against_recursion(measure):
    for root, tree in random_trees(5):
        levels = oracle.levels(root)
        expected = [[oracle.conditional(*node, measure) for node in level] for level in levels]
        oracle.assert_levels(tree.conditional_risk(measure), expected)
        ahead = [
            [oracle.conditional(n, -n["payoff"], measure) for n, _ in level] for level in levels
        ]
        oracle.assert_levels(tree.conditional_risk(measure, remaining=True), ahead)
        expected = [[oracle.nested(*node, [measure] * 4) for node in level] for level in levels]
        oracle.assert_levels(tree.nested_risk(measure), expected)


def test_one_measure_per_stage():
    stages = [ES, m.Entropic(aversion=1), m.WorstCase(), m.Expectation()]
    for root, tree in random_trees(4):
        assert tree.nested_risk(stages)[0] == pytest.approx([oracle.nested(root, 0, stages)])
        expected = [oracle.conditional(*node, stages[1]) for node in oracle.levels(root)[1]]
        assert tree.conditional_risk(stages)[1] == pytest.approx(expected)
    with pytest.raises(ValueError, match="found 2 measures, expected one measure or 4"):
        tree.nested_risk(stages[:2])
    with pytest.raises(ValueError, match="found the number"):
        tree.nested_risk(0.5)


def test_past_cash_stays_inside_a_measure_that_is_not_cash_additive():
    tree = ScenarioTree.from_nested({"cash_flow": 1, "children": [[0, 3], [8, 0]]})
    measure = m.CertaintyEquivalent(np.log)
    oracle.assert_levels(tree.nested_risk(measure)[:2], [[-(6**0.5)], [-2, -3]])
    assert tree.consistency(measure).consistent


@pytest.mark.parametrize("measure", CONVEX, ids=repr)
def test_worst_case_attains_the_nested_value_and_bounds_other_payoffs(measure):
    rng = np.random.default_rng(0)
    for _, tree in random_trees(5):
        q, penalty = tree.worst_case(measure)
        assert q.sum() == pytest.approx(1)
        assert (q >= 0).all()
        assert not q[tree.probabilities == 0].any()
        assert q @ tree.payoffs + penalty == pytest.approx(-tree.nested_risk(measure)[0][0])
        other = tree.payoffs + rng.normal(0, 0.1, tree.n_leaves)
        assert -tree.with_payoffs(other).nested_risk(measure)[0][0] <= q @ other + penalty + 1e-8
    with pytest.raises(ValueError, match="no dual"):
        tree.worst_case(m.ValueAtRisk(tail=0.1))


def test_nested_entropic_is_static_entropic():
    for _, tree in random_trees(10):
        for measure in (m.Entropic(aversion=a) for a in (-30, 1e-9, 0.5, 1e4)):
            static = measure.risk(tree.payoffs, tree.probabilities)
            assert tree.nested_risk(measure)[0][0] == pytest.approx(static, rel=1e-12)
            assert tree.consistency(measure).consistent


@pytest.mark.parametrize("step", [ES, m.EVaR(tail=0.5), m.Expectile(level=0.2)], ids=repr)
def test_nested_measures_are_coherent_and_consistent(step):
    rng = np.random.default_rng(1)
    for _, tree in random_trees(3):

        class Root(m.RiskMeasure):
            def value(self, outcomes, probabilities, tree=tree):
                return -tree.with_payoffs(outcomes).nested_risk(step)[0][0]

        assert m.check_axioms(Root(), trials=8, n_outcomes=tree.n_leaves).coherent
        for _ in range(5):
            assert tree.consistency(step, rng.normal(0, 5, tree.n_leaves), nested=True).consistent


def test_violations_against_the_definition():
    seen = set()
    for root, tree in random_trees(8):
        expected = {}
        for time, level in enumerate(oracle.levels(root)):
            for index, node in enumerate(level):
                risk = oracle.conditional(*node, ES)
                gaps = [risk - oracle.composed(*node, ES, steps) for steps in range(1, 5 - time)]
                gap = max(gaps, key=abs, default=0)
                if abs(gap) > 1e-9:
                    expected[time, index] = gap
        found = tree.consistency(ES).violations
        assert {(v.time, v.position): v.gap for v in found} == pytest.approx(expected)
        assert {v.later - v.time for v in tree.consistency(ES, lookahead=1).violations} <= {1}
        seen |= {v.later - v.time for v in found}
    assert seen == {1, 2, 3}


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_preference_reversal(scale):
    half = m.ExpectedShortfall(tail=0.5)
    steady, venture = scale * np.array([[[0, 0], [10, 10]], [[-2, 20], [8, 20]]])
    tree = ScenarioTree.from_nested(steady)
    for other in (venture, venture.ravel(), ScenarioTree.from_nested(venture)):
        report = tree.consistency(half, other)
        (reversal,) = report.reversals
        assert reversal[:6] == (0, 0, 0, None, 1, "second")
        assert reversal[6:] == pytest.approx((0, -3 * scale), rel=1e-12, abs=0)
        assert not report.violations
        assert not report
    assert "the second payoff is preferred" in str(report)
    assert tree.with_payoffs(venture).consistency(half, steady).reversals[0].preferred == "first"
    assert tree.consistency(half, steady + scale).consistent
    assert tree.consistency(half, venture, nested=True).consistent
    with pytest.raises(ValueError, match="nested like the tree"):
        tree.consistency(half, PITERA)
    with pytest.raises(ValueError, match="must be the same"):
        tree.consistency(half, ScenarioTree.from_nested(venture, [[0.1, 0.9], [0.5, 0.5]]))


def test_a_large_payoff_elsewhere_hides_no_violation():
    report = ScenarioTree.from_nested([PITERA, 1e15]).consistency(ES)
    assert [(v.time, v.position) for v in report.violations] == [(1, 0)]


def test_deep_tree_whose_path_probabilities_underflow():
    node = -1.0
    for _ in range(1200):
        node = [0.0, node]
    tree = ScenarioTree.from_nested(node)
    assert tree.nested_risk(m.WorstCase())[0] == [1]
    assert tree.conditional_risk(m.Mixture([m.WorstCase(), m.Expectation()]))[0] == [0.5]
    risk = tree.conditional_risk(m.Entropic(aversion=2000))[0][0]
    assert risk == pytest.approx(1 - 1200 * np.log(2) / 2000)
    assert "Times up to 1 apart" in str(tree.consistency(ES))


def test_single_node():
    tree = ScenarioTree.from_nested(3)
    assert tree.nested_risk(ES) == tree.conditional_risk(ES) == [[-3]]
    assert tree.consistency(ES, [4]).consistent
    assert tree.worst_case(ES).probabilities == [1]


def coin_scenarios(triples):
    return [[a * b, a * (1 - b), (1 - a) * c, (1 - a) * (1 - c)] for a, b, c in triples]


def test_independent_choices_at_each_node_are_stable():
    tree = ScenarioTree.from_nested([[3, -1], [0, 8]])
    corners = [(a, b, c) for a in (0.25, 0.75) for b in (0.25, 0.75) for c in (0.25, 0.75)]
    scenarios = m.WorstScenario(coin_scenarios([*corners, (0.5, 0.4, 0.3)]))
    assert tree.stability(scenarios).stable
    assert tree.consistency(scenarios).consistent
    step = m.WorstScenario([[0.25, 0.75], [0.75, 0.25]])
    for risks in (
        tree.conditional_risk(scenarios),
        tree.nested_risk(scenarios),
        tree.nested_risk(step),
    ):
        oracle.assert_levels(risks[:2], [[-0.5], [0, -2]])
    expected = coin_scenarios([(0.75, 0.25, 0.75)])[0]
    assert tree.worst_case(scenarios).probabilities == pytest.approx(expected)
    assert tree.worst_case(step).probabilities == pytest.approx(expected)


@pytest.mark.parametrize(
    "rows",
    [
        coin_scenarios([(0.25,) * 3, (0.75,) * 3]),
        # The corners of the set behind expected shortfall at tail 1/2.
        [np.isin(range(4), (i, j)) / 2 for i in range(4) for j in range(i)],
    ],
)
def test_unstable_scenarios_come_with_a_payoff_that_shows_it(rows):
    tree = ScenarioTree.from_nested(np.zeros((2, 2)))
    found, measure = tree.stability(rows), m.WorstScenario(rows)
    assert not found.stable
    assert "not stable" in str(found)
    assert found.pasted.sum() == pytest.approx(1)
    assert found.pasted @ found.payoffs < (np.array(rows) @ found.payoffs).min() - 1e-3
    witness = tree.with_payoffs(found.payoffs)
    assert witness.conditional_risk(measure)[0] == pytest.approx([measure.risk(found.payoffs)])
    assert witness.nested_risk(measure)[0] > witness.conditional_risk(measure)[0] + 1e-3
    assert not witness.consistency(measure).consistent
