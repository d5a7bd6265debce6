import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import wasserstein_distance

import rsmdp
from rsmdp import MDP, ExpectedShortfall, ModelError, ValueAtRisk, return_distributions
from tests.solvers.static.paths import follow, random_model

COIN = MDP.from_outcomes(0, 0, 0, [0.5, 0.5], [0, 1])
ES = ExpectedShortfall(tail=0.3)


@pytest.mark.parametrize(
    ("whole", "discount", "atoms"), [(True, 1.0, None), (False, 0.8, 4096), (False, 1.0, 16)]
)
def test_matches_every_path(whole, discount, atoms):
    mdp, horizon = random_model(5, states=4, actions=3, whole=whole), 5
    scores = np.random.default_rng(0).random((horizon, *mdp.available.shape))
    rules = (scores * mdp.available).argmax(axis=2)
    plan = rsmdp.StaticPolicy(actions=rules, horizon=horizon, discount=discount)
    z = return_distributions(mdp, plan, max_atoms=atoms)
    assert (z.error == 0) == whole
    assert not mdp.available.all()
    assert np.array_equal(np.isnan(z.value()), ~mdp.available)

    critic = np.random.default_rng(1).normal(size=(*mdp.available.shape, 5))
    found = np.stack([z.value(ES), z.quantiles(0.37), z.distance(critic)], axis=-1)
    for state, action in np.argwhere(mdp.available).tolist():

        def choose(s, time, _, first=action):
            return rules[time, s] if time else first

        x, p = follow(mdp.with_initial(state), choose, horizon, discount)
        distance = wasserstein_distance(x, critic[state, action], p)
        expected = ES.value(x, p), ValueAtRisk(tail=0.37).value(x, p), distance
        assert found[state, action] == pytest.approx(expected, abs=z.error + 1e-12)
        assert ES.value(*z.at(state, action)) == pytest.approx(found[state, action, 0])


@pytest.mark.parametrize("discount", [0.5, 0.98])
def test_the_means_of_a_random_policy_are_its_action_values(discount):
    mdp = random_model(1, ending=0.05)
    policy = mdp.available / mdp.available.sum(axis=1, keepdims=True)
    z = return_distributions(mdp, policy, discount=discount, max_atoms=2048)
    values = rsmdp.evaluate(mdp, policy, discount=discount).value
    assert np.nansum(policy * z.value(), axis=1) == pytest.approx(values, abs=1e-6)
    assert z.error < 0.2 * np.ptp(z.outcomes)


def test_until_termination():
    mdp = MDP.from_outcomes(0, 0, 0, [0.5, 0.5], 1, [False, True])
    z = return_distributions(mdp, [0])
    assert z.value("es:0.8") == pytest.approx(1.4375)
    assert z.quantiles([0, 0.5, 0.8]).tolist() == [[[1, 2, 3]]]
    assert z.error == 0 < z.error_probability < 1e-11


def test_bad_input():
    with pytest.raises(ValueError, match="never end"):
        return_distributions(COIN, [0])
    with pytest.raises(ValueError, match="horizon must be"):
        return_distributions(COIN, [0], horizon=0)
    switches = {"switch_cell": np.array([0]), "switch_level": np.ones(1)}
    plan = rsmdp.StaticPolicy(
        actions=np.array([[0]]), horizon=3, discount=1, switch_action=np.array([0]), **switches
    )
    with pytest.raises(ModelError, match="reward so far"):
        return_distributions(COIN, plan)
    z = return_distributions(COIN, [0], horizon=2)
    with pytest.raises(ValueError, match="from 0 to 1"):
        z.quantiles([10, 50])
    with pytest.raises(ValueError, match=r"expected \(1, 1, n\)"):
        z.distance([0.0, 1.0])
    with pytest.raises(ValueError, match="not finite at state 0"):
        z.distance([[[np.nan]]])


def test_the_plot_sets_learnt_against_true_quantiles():
    z = return_distributions(COIN, [0], discount=0.5, max_atoms=1024)
    ax = rsmdp.plots.quantiles(z, [[[1.2, 0.8]]], ax=Figure().subplots())
    assert ax.lines[0].get_xydata() == pytest.approx(np.array([[0.5, 0.8], [1.5, 1.2]]), abs=0.01)
