"""Trees, statistics, plots and environments read measures and counts as the solvers do."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import rsmdp
from rsmdp import plots, stats

TREE = rsmdp.ScenarioTree.from_nested([[-10, 12, 14], [-20, 22, 22]])
COIN = rsmdp.MDP.from_arrays([np.full((4, 4), 0.25)], [0, 1, 2, 3], state_labels=list("abcd"))
X = np.arange(-10.0, 30)


@pytest.mark.parametrize(
    "call",
    [
        lambda m: TREE.nested_risk(m)[0].tolist(),
        lambda m: TREE.conditional_risk([m, m])[0].tolist(),
        lambda m: stats.estimate(X, m, resamples=5),
        lambda m: stats.raroc(X, m),
        lambda m: stats.good_deal_prices(X, m),
        lambda m: stats.euler_allocation(np.c_[X, X], m).tolist(),
        lambda m: stats.scale_level(1, source=m, target="var:0.1"),
        lambda m: rsmdp.check_axioms(m, trials=1).holds,
    ],
)
def test_a_measure_may_be_text(call):
    assert call("es:0.5") == call(rsmdp.ExpectedShortfall(tail=0.5))


@pytest.mark.parametrize(
    "call",
    [
        lambda n: TREE.consistency(lookahead=n).lookahead,
        lambda n: rsmdp.ScenarioTree.from_mdp(COIN, horizon=n, start=n).names,
        lambda n: rsmdp.check_axioms(None, trials=n, n_outcomes=n, seed=n).holds,
        lambda n: rsmdp.MDPVectorEnv(COIN, n, max_episode_steps=n).reset(seed=n)[0].tolist(),
        lambda n: stats.expected_shortfall(X, tail=0.5, method=n),
        lambda n: plots.tree(TREE, depth=n, ax=Figure().subplots()).get_xlim(),
        lambda n: plots.policy([0, 1, 0], shape=(n, 1), ax=Figure().subplots()).get_ylim(),
    ],
)
def test_a_whole_float_is_a_count(call):
    assert call(3.0) == call(3)
    with pytest.raises(ValueError, match=r"2\.5"):
        call(2.5)


def test_a_plain_subclass_works_wherever_its_base_does():
    class Mine(rsmdp.Entropic):
        pass

    class Paths(rsmdp.WorstScenario):
        pass

    # The worst path has probability 2**-1200: only the tower property avoids underflow.
    lattice = rsmdp.BinomialLattice(np.arange(1201.0))
    risk = lattice.conditional_risk(Mine(aversion=50))[0][0]
    assert risk == pytest.approx(-1200 * np.log(2) / 50, rel=1e-12)
    assert TREE.conditional_risk(Paths(np.eye(6)))[0] == [20]
    impossible = rsmdp.ScenarioTree.from_nested([1, 5], [0, 1])
    assert impossible.nested_risk(Paths(np.eye(2)))[0] == [-1]
