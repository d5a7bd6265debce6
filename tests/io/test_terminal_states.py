"""Terminal states come back from a table, also where they need a row of their own in it."""

import pytest
from numpy.testing import assert_array_equal

import rsmdp
from rsmdp import MDP, ModelError, TimedMDP


def errand(kind, order, initial):
    columns = ["out", "out", "back"], "go", ["back", "lost", "home"]
    options = {"terminated": [False, True, True], "initial": initial, "state_labels": order}
    if kind == "rates":
        return TimedMDP.from_rates(*columns, [3, 1, 2], reward=[1, 2, 3], **options)
    if kind == "durations":
        return TimedMDP.from_outcomes(*columns, [0.75, 0.25, 1], [1, 2, 3], [1, 2, 1], **options)
    mdp = MDP.from_outcomes(*columns, [0.75, 0.25, 1], [1, 2, 3], **options)
    if kind == "ball":
        return mdp.with_ambiguity(rsmdp.TotalVariation(radius=0.1))
    return mdp.with_costs(fuel=lambda *_: 1.0) if kind == "costs" else mdp


@pytest.mark.parametrize("kind", ["plain", "costs", "ball", "rates", "durations"])
@pytest.mark.parametrize("order", [["out", "lost", "back", "home"], None])
@pytest.mark.parametrize("initial", ["out", {"out": 0.5, "home": 0.5}], ids=["inside", "terminal"])
@pytest.mark.parametrize("way", ["file", "frame"])
def test_terminal_states_come_back(kind, order, initial, way, tmp_path):
    model = errand(kind, order, initial)
    if way == "file":
        rsmdp.write_csv(model, tmp_path / "model.csv")
        duration = {"duration": "duration"} if kind == "durations" else {}
        again = rsmdp.read_csv(tmp_path / "model.csv", **duration)
    else:
        pytest.importorskip("pandas")
        again = type(model).from_frame(model.to_frame())
    assert list(again.state_labels) == list(model.state_labels)
    assert {again.state_labels[k] for k in again.terminal_states} == {"home", "lost"}
    assert_array_equal(again.initial, model.initial)


def test_a_state_with_decisions_cannot_be_marked(tmp_path):
    path = tmp_path / "model.csv"
    path.write_text("state,action,next_state,probability,reward,no_decision\na,x,a,1,5,1\n")
    with pytest.raises(ModelError, match="state 'a' is marked no_decision"):
        rsmdp.read_csv(path)
