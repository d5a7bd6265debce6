"""Labels, variables and costs, on the way in and on the way out."""

import json
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import rsmdp
from rsmdp import MDP, ModelError
from rsmdp.cli import main
from tests.model.test_from_dynamics import backlog
from tests.model.test_from_function import MACHINE

SHIFT = MDP.from_dynamics(
    lambda s, a, w: ({"x": np.clip(s.x + a.step, 1, 3), "cost": s.cost}, s.x + s.cost),
    {"x": [1, 2, 3], "cost": np.linspace(0.1, 0.4, 4)},
    {"step": [1, 0, -1]},
    initial={"x": 2, "cost": 0.3},
)
COSTS = MDP.from_outcomes(
    ["a", "b", "b"], ["go", "go", "stay"], ["b", "a", "b"], 1, [1, 5, 4], minimize=True
)
ODD = MDP.from_outcomes(
    [0, 1, 1],
    [0, 0, 2],
    [1, 0, 2],
    1,
    1,
    [0, 0, 1],
    state_labels=[None, 2.5, "<b>$x$"],
    action_labels=["z", (1, 2), None],
)


def test_integers_stay_indices_and_all_else_is_a_label():
    assert MACHINE.outcomes("worn", "repair") == MACHINE.outcomes(1, 1) == [(1, 0, -4, False)]
    assert (
        SHIFT.outcomes((2, 0.3), 0)
        == SHIFT.outcomes(6, {"step": 1})
        == [(1, 10, pytest.approx(2.3), False)]
    )
    assert (SHIFT.initial.argmax(), SHIFT.action_index(0)) == (6, 1)
    with pytest.raises(ModelError, match=r"did you mean 'worn'\? They differ only in case"):
        MACHINE.outcomes("Worn", "run")
    assert rsmdp.MDPEnv(MACHINE).reset(options={"state": "worn"})[0] == 1


@pytest.mark.parametrize(
    "policy",
    [
        {"new": "run", "worn": "repair"},
        {"new": 0, "worn": 1, "scrap": None},
        {0: "run", 1: "repair", 2: "run"},
        {"new": {"run": 1}, "worn": [0, 1]},
        ["run", "repair", None],
        lambda state: ["run", "repair", "run"][state],
    ],
)
def test_policies_by_label(policy):
    assert rsmdp.evaluate(MACHINE, policy).gain[0] == pytest.approx(-1)


def test_a_solution_reads_back_as_a_mapping():
    solution = rsmdp.solve_discounted(SHIFT, discount=0.5)
    mapping = {label: solution.action(label) for label in SHIFT.state_labels}
    assert set(mapping.values()) == {1}
    np.testing.assert_allclose(rsmdp.evaluate(SHIFT, mapping, discount=0.5).value, solution.value)
    mixed = rsmdp.evaluate(MACHINE, {"new": "run", "worn": {"run": 0.25, "repair": 0.75}})
    assert mixed.action("worn") == mixed.to_frame().action[1] == {"run": 0.25, "repair": 0.75}
    with pytest.raises(ModelError, match="no action for state 'worn'"):
        rsmdp.evaluate(MACHINE, {"new": "run"})


def test_actions_by_time_and_by_reward():
    solution = rsmdp.solve_horizon(MACHINE, horizon=2, terminal_reward={"new": 10, "scrap": 99})
    assert [solution.action("worn", time) for time in (0, 1)] == ["repair", "repair"]
    assert solution.to_frame().query("time == 1").value.tolist() == pytest.approx([20 / 3, 6, 0])
    with pytest.raises(ValueError, match="from 0 to 1"):
        solution.action("worn", time=2)
    bets = MDP.from_outcomes("s", ["safe", "bet", "bet"], "s", [1, 0.5, 0.5], [1, 0, 3])
    plan = rsmdp.solve_static(bets, "es:0.6", horizon=4)
    for row in plan.to_frame().itertuples():
        assert plan.action("s", row.time, max(row.accumulated_from, -1e9)) == row.action
    assert len(plan.to_frame()) > 4


def test_costs_show_as_costs_and_fields_keep_their_sign(tmp_path, capsys):
    solution = rsmdp.solve(COSTS)
    assert solution.gain == pytest.approx([-3, -3])
    assert "cost per step 3," in repr(solution)
    frame = solution.to_frame()
    assert ((frame.lower <= 3) & (frame.upper >= 3) & np.isclose(frame.cost, 3)).all()
    assert COSTS.to_frame().cost.tolist() == [1, 5, 4]
    path = str(tmp_path / "costs.csv")
    rsmdp.write_csv(COSTS, path)
    assert main(["solve", path, "--out", str(tmp_path / "out.csv")]) == 0
    assert "Cost       3\n" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "out.csv")[["gain", "cost"]].mean().tolist() == pytest.approx(
        [-3, 3]
    )
    assert main(["solve", path, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["gain"] == pytest.approx([-3, -3])
    assert main(["sweep", path, "--aversion", "0,1"]) == 0
    text = capsys.readouterr().out
    assert "1: go in state a; go in state b" in text
    assert "cost per step" in text
    assert "-3" not in text
    assert [(row["gain"], row["cost"]) for row in rsmdp.sweep(COSTS)] == [pytest.approx((-3, 3))]


@pytest.mark.parametrize("mdp", [MACHINE, SHIFT, COSTS, ODD, backlog(1, -2, 3)], ids=repr)
@pytest.mark.parametrize("way", ["frame", "csv", "npz"])
def test_a_model_comes_back_in_its_own_terms(mdp, way, tmp_path):
    if way == "frame":
        back = MDP.from_frame(mdp.to_frame().sample(frac=1, random_state=0))
    else:
        (rsmdp.write_csv if way == "csv" else rsmdp.save)(mdp, tmp_path / "model")
        back = rsmdp.read(tmp_path / "model")
    for name in ("state_variables", "action_variables", "minimize"):
        assert getattr(back, name) == getattr(mdp, name)
    assert (list(back.state_labels), list(back.action_labels)) == (
        list(mdp.state_labels),
        list(mdp.action_labels),
    )
    np.testing.assert_array_equal(back.initial, mdp.initial)
    np.testing.assert_array_equal(back.to_outcomes(), mdp.to_outcomes())
    solution = rsmdp.solve(mdp)
    rsmdp.save(solution, tmp_path / "solution")
    pd.testing.assert_frame_equal(rsmdp.load(tmp_path / "solution").to_frame(), solution.to_frame())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.drop(columns="probability"), "no probability column"),
        (lambda f: f.assign(state=["a", None, "b"]), "row 1: the state is missing"),
        (lambda f: f.assign(cost=[1, "x", 2]), "row 1: the cost is 'x'"),
        (lambda f: f.assign(next_state=["B", "a", "b"]), "only in case or punctuation"),
        (lambda f: f.iloc[:0], "no rows"),
        (lambda f: f.to_dict(), "expected a pandas data frame"),
    ],
)
def test_bad_frames(change, message):
    with pytest.raises(ModelError, match=message):
        MDP.from_frame(change(COSTS.to_frame()))


def test_html_is_escaped_and_compact():
    for thing in (ODD, rsmdp.solve(ODD), rsmdp.solve(ODD, horizon=1, static=True)):
        assert "&lt;b&gt;$x$" in thing._repr_html_()
        assert "<b>" not in thing._repr_html_()
    large = backlog(2, -20, 20)
    assert [each._repr_html_().count("<tr>") for each in (large, rsmdp.solve(large))] == [17, 17]


# Puterman, §3.1, in the layout of QuantEcon's documentation; the values are −60/7 and −20.
R, Q = np.array([[5, 10], [-1, -np.inf]]), np.array([[[0.5, 0.5], [0, 1]], [[0, 1], [0.5, 0.5]]])


@pytest.mark.parametrize(
    "model",
    [
        lambda: MDP.from_arrays(Q, R, axes="state, action, next"),
        lambda: MDP.from_arrays(
            Q.transpose(0, 2, 1), -R, axes=("state", "next", "action"), minimize=True
        ),
        lambda: SimpleNamespace(Q=Q, R=R, beta=0.95),
        lambda: SimpleNamespace(
            Q=sparse.csr_matrix(Q.reshape(4, 2)),
            R=R.ravel(),
            beta=0.95,
            s_indices=[0, 0, 1, 1],
            a_indices=[0, 1, 0, 1],
        ),
    ],
)
def test_quantecon_layouts(model):
    assert rsmdp.solve_discounted(model(), discount=0.95).value == pytest.approx([-60 / 7, -20])


def test_only_an_ambiguous_cube_warns():
    cube = np.array([[[1, 0], [1, 0]], [[0, 1], [0, 1]]])
    with pytest.warns(UserWarning, match="ambiguous"):
        MDP.from_arrays(cube, [0, 1])
    with warnings.catch_warnings(action="error"):
        MDP.from_arrays(list(cube), [0, 1])
        MDP.from_arrays(cube, [0, 1], axes="action, state, next")
        MDP.from_arrays(np.full((2, 2, 2), 0.5), [0, 1])
    with pytest.raises(ModelError, match="axes is"):
        MDP.from_arrays(cube, [0, 1], axes="state, state, next")


def test_integers_that_are_both_indices_and_labels():
    mdp = MDP.from_function(lambda s, a: [(1, s, a)], [0, 1], [-1, 0, 1])
    solution = rsmdp.solve(mdp)
    with pytest.warns(UserWarning, match="also labels"):
        assert rsmdp.evaluate(mdp, {0: 1, 1: 1}).gain == pytest.approx([0, 0])
    for policy in (solution.action, {0: {1: 1}, 1: {1: 1}}):
        assert rsmdp.evaluate(mdp, policy).gain == pytest.approx([1, 1])


def test_other_results_print_as_costs():
    mdp = COSTS.with_initial("a")
    assert "mean cost 6," in repr(rsmdp.simulate(mdp, [0, 0], horizon=2))
    assert "costs from 6 to 6" in repr(rsmdp.return_distribution(mdp, [0, 0], horizon=2))
    assert "cost 4, optimum 3, regret 1" in repr(rsmdp.grade([0, 1], mdp))
    assert (
        MDP.from_frame(mdp.to_frame().assign(done=["no", "Yes", "no"])).outcomes(1, 0)[0].terminated
    )
