import csv

import gymnasium
import numpy as np
import pytest

import rsmdp
from experiments import betting_agents, deep_rl, q_learning
from experiments.benchmarks import environments


def regrets(path, learner):
    """Return each curve's regrets in order of time, by environment, measure, learner and seed."""
    curves = {}
    with path.open(newline="") as file:
        for row in csv.DictReader(file):
            key = row["environment"], row["measure"], row[learner], row["seed"]
            curves.setdefault(key, []).append(float(row["regret"]))
    return curves


def test_q_learning(tmp_path):
    q_learning.main(["--quick", "--out", str(tmp_path)])
    curves = regrets(tmp_path / "q_learning.csv", "learner").values()
    assert len(curves) == 16
    assert min(map(min, curves)) >= 0
    assert sum(curve[-1] for curve in curves) < sum(curve[0] for curve in curves)
    assert (tmp_path / "q_learning.png").stat().st_size


def test_environment_benchmark(capsys):
    environments.main(["--quick"])
    assert capsys.readouterr().out.count("rsmdp/Inventory-v0") == 3


def test_deep_rl_says_what_to_install(monkeypatch):
    monkeypatch.setattr(deep_rl, "find_spec", lambda name: None)
    with pytest.raises(SystemExit, match="rl extra"):
        deep_rl.main(["--quick"])


@pytest.mark.rl
def test_a_short_real_training_lowers_the_regret(tmp_path):
    deep_rl.main(["--quick", "--out", str(tmp_path)])
    curves = regrets(tmp_path / "deep_rl.csv", "agent")
    assert min(map(min, curves.values())) >= 0
    for agent in deep_rl.AGENTS:
        untrained, *_, trained = curves["rsmdp/Inventory-v0", "Expectation()", agent, "0"]
        assert trained < untrained / 2
    assert (tmp_path / "deep_rl.png").stat().st_size


def test_an_agent_that_is_greedy_on_shortfall_never_bets():
    # A last bet is lost a quarter of the time, which fills the tail; and so on, backwards.
    game = rsmdp.MDP.from_env(gymnasium.make(betting_agents.GAME))
    agent = betting_agents.GreedyAgent(game)
    agent.learn_exactly()
    assert not agent.bets().any()
    staked = agent.distributions[game.state_labels.index((9, 5)), 2]
    assert staked[[3, 7, 25]] == pytest.approx([0.25, 0.7, 0.05])
    assert betting_agents.shortfall(np.eye(101)[[3, 8]].T @ [0.1, 0.9]) == pytest.approx(5.5)


@pytest.mark.rl
def test_the_betting_experiment_runs(tmp_path):
    betting_agents.main(["--quick", "--out", str(tmp_path)])
    with (tmp_path / "betting_agents.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert len({row["agent"] for row in rows}) == 4
    assert all(0 <= float(row["regret"]) <= 100 - 91.3375 for row in rows)
    assert (tmp_path / "betting_agents.png").stat().st_size
