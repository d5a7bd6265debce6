"""Lattices against their unfolded trees, and against closed forms when they are long."""

import numpy as np
import pytest

from rsmdp import ModelError
from rsmdp import measures as m
from rsmdp.trees import BinomialLattice
from tests.measures.cases import HalfWorst
from tests.trees import oracle

ES = m.ExpectedShortfall(tail=0.4)


@pytest.mark.parametrize(
    "measure",
    [ES, m.ValueAtRisk(tail=0.49), m.MaxVar(stress=1), m.Entropic(aversion=1), HalfWorst()],
    ids=repr,
)
@pytest.mark.parametrize("payoffs", [[0, 0, 0, 1, 3, 9], [7, 4, 2, 2, 0, -5], [3, -1, 4, 1, -5, 9]])
def test_same_as_the_tree_of_all_paths(measure, payoffs):
    lattice = BinomialLattice(payoffs, probability=0.3)
    tree = lattice.to_tree()
    ups = [np.bitwise_count(np.arange(2**time)) for time in range(6)]
    assert np.bincount(ups[5], tree.probabilities) == pytest.approx(lattice.probabilities)
    for method in ("nested_risk", "conditional_risk"):
        for remaining in (False, True):
            found, expected = (
                getattr(t, method)(measure, remaining=remaining) for t in (lattice, tree)
            )
            oracle.assert_levels([r[k] for r, k in zip(found, ups, strict=True)], expected)
    other = np.array([-1, 5, 0, 2, 4, 1])
    found, expected = lattice.consistency(measure, other), tree.consistency(measure, other[ups[5]])
    for kind in ("violations", "reversals"):
        places = {(v.time, ups[v.time][v.position], v.later) for v in getattr(expected, kind)}
        assert {(v.time, v.position, v.later) for v in getattr(found, kind)} == places
    if not isinstance(measure, m.ValueAtRisk):
        q, penalty = lattice.worst_case(measure)
        assert q @ payoffs + penalty == pytest.approx(-tree.nested_risk(measure)[0][0])


def test_long_random_walk():
    steps = 1200
    lattice = BinomialLattice(np.arange(steps + 1))
    assert lattice.nested_risk(m.ExpectedShortfall(tail=0.75))[0] == pytest.approx([-steps / 3])
    entropic = m.Entropic(aversion=50)
    assert lattice.conditional_risk(entropic)[0] == pytest.approx([steps * entropic.risk([0, 1])])
    static = ES.risk(lattice.payoffs, lattice.probabilities)
    assert lattice.conditional_risk(ES)[0] == pytest.approx([static], rel=1e-13)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: BinomialLattice([]), "shape"),
        (lambda: BinomialLattice([[1, 2]]), "shape"),
        (lambda: BinomialLattice([1, np.nan]), "NaN"),
        (lambda: BinomialLattice([1, 2], probability=1.5), "probability"),
        (lambda: BinomialLattice(range(10**12)), "limit is 20,000 steps"),
        (lambda: BinomialLattice(range(99)).to_tree(), "more than"),
    ],
)
def test_bad_lattices(build, message):
    with pytest.raises(ModelError, match=message):
        build()
