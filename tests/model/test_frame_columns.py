"""Columns of data frames that are not plain numbers, and the frames of polars."""

import datetime

import numpy as np
import pytest

import rsmdp
from rsmdp import ModelError

HOUR = datetime.timedelta(hours=1)
# A cycle pays 6 in three hours.
TABLE = {
    "state": ["a", "b"],
    "action": ["go", "go"],
    "next_state": ["b", "a"],
    "probability": [1, 1],
    "reward": [6.0, 0.0],
    "Duration": [HOUR, 2 * HOUR],
}


@pytest.fixture(params=["pandas", "polars"])
def library(request):
    return pytest.importorskip(request.param)


def test_spans_of_time_need_a_unit(library):
    frame = library.DataFrame(TABLE)
    with pytest.raises(ModelError, match=r"'Duration' holds spans of time.*unit of time"):
        rsmdp.TimedMDP.from_frame(frame)
    in_hours = library.DataFrame(TABLE | {"Duration": frame["Duration"] / HOUR})
    assert rsmdp.solve_average(rsmdp.TimedMDP.from_frame(in_hours)).gain[0] == pytest.approx(2)


@pytest.mark.parametrize("dtype", ["timedelta64[s]", "category", object])
def test_spans_of_time_in_any_form(dtype):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(TABLE).astype({"Duration": dtype})
    with pytest.raises(ModelError, match="unit of time"):
        rsmdp.TimedMDP.from_frame(frame)


def test_spans_of_time_in_an_array():
    with pytest.raises(ModelError, match="unit of time"):
        rsmdp.TimedMDP.from_outcomes([0, 1], 0, [1, 0], 1, 0, np.array([1, 2], "m8[h]"))


def test_words_missing_cells_and_costs(library):
    table = {name: column for name, column in TABLE.items() if name != "Duration"}
    further = {"done": ["no", "Yes"], "initial": [None, 1], "Cost:Fuel": [1, 2]}
    mdp = rsmdp.MDP.from_frame(library.DataFrame(table | further))
    assert mdp.state_labels == ("a", "b")
    assert mdp.to_outcomes().terminated.tolist() == [False, True]
    assert mdp.initial.tolist() == [0, 1]
    assert mdp.costs["Fuel"].tolist() == [1, 2]
    with pytest.raises(ModelError, match="row 1: the state is missing"):
        rsmdp.MDP.from_frame(library.DataFrame(table | {"state": ["a", None]}))
    with pytest.raises(ModelError, match="row 0: the reward is 'six'"):
        rsmdp.MDP.from_frame(library.DataFrame(table | {"reward": ["six", "0"]}))
