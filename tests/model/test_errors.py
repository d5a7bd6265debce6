"""Bad input names its place and its cause."""

import numpy as np
import pytest
from scipy import sparse

from rsmdp import MDP, ModelError

P = np.array([[[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1.0, 0, 0]] * 3])
R = np.zeros((3, 2))
COLUMNS = {
    "state": [0, 0, 1],
    "action": [0, 0, 0],
    "next_state": [0, 1, 0],
    "probability": [0.5, 0.5, 1],
    "reward": [0, 1, 2],
}


def changed(array, place, value):
    array = np.array(array, float)
    array[place] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"P": changed(P, (1, 2, 0), np.nan)},
            "state 2, action 1, next state 0: the probability is nan",
        ),
        ({"P": changed(P, (0, 1), [-0.5, 0.5, 1])}, "state 1, action 0.*-0.5.*not negative"),
        ({"P": changed(P, (0, 1, 0), np.inf), "normalize": True}, "state 1, action 0.*inf"),
        ({"P": changed(P, (0, 2), 0.33)}, "state 2, action 0.* sum to 0.99, not 1.*normalize=True"),
        (
            {"P": changed(P, (1, 1), 0), "normalize": True},
            "state 1, action 1.* sum to 0,.*unavailable",
        ),
        ({"P": P.transpose(1, 0, 2)}, r"axis order looks like \(S, A, S\)"),
        ({"P": P.transpose(1, 2, 0)}, r"axis order looks like \(S, S, A\)"),
        ({"P": P.transpose(0, 2, 1)}, "columns sum to 1: check the axis order"),
        ({"P": P[0]}, r"pass \[P\]"),
        ({"P": sparse.csr_array(P[0])}, "one matrix"),
        ({"P": [P[0], np.eye(2)]}, r"P\[1\] has shape \(2, 2\)"),
        ({"P": []}, "empty"),
        ({"P": None}, "NoneType"),
        ({"P": [[[1, 0], [1]]]}, "differ in length"),
        ({"P": P.astype(complex)}, "real numbers"),
        (
            {"P": [sparse.csr_array(([1.0] * 3, [0, 1, 9], range(4)), (3, 3))] * 2},
            "state 2.*9 is out of range",
        ),
        ({"R": R.T}, r"R has shape \(2, 3\).*axis order"),
        ({"R": np.zeros(4)}, r"R has shape \(4,\), expected \(S,\) = \(3,\)"),
        ({"R": changed(R, (2, 1), np.nan)}, "state 2, action 1: the reward is nan"),
        ({"R": changed(R, (0, 1), -np.inf)}, "state 0, action 1.*make it unavailable"),
        ({"R": changed(R, (0, 1), 1e300)}, "beyond the limit"),
        ({"R": changed(P, (1, 2, 2), np.inf)}, "state 2, action 1: the reward is inf"),
        ({"R": [["a", "b"]] * 3}, "holds text"),
        ({"available": [[1, 1], [0, 0], [1, 1]]}, "state 1 has no available action"),
        ({"available": np.ones((2, 3))}, "axis order"),
        ({"available": np.full((3, 2), 0.5)}, "booleans"),
        ({"initial": [1, 0]}, r"initial has shape \(2,\)"),
        ({"initial": [0.5, 0.2, 0.2]}, "initial sums to 0.9"),
        ({"initial": [2, -1, 0]}, "initial, state 1: the probability is -1"),
        ({"initial": "start"}, "no state has the label 'start'"),
        ({"state_labels": ["a", "b"]}, "state_labels has 2 entries"),
        ({"action_labels": ["a", "a"]}, "'a' more than once"),
        ({"R": changed(R, (1, 1), np.nan), "action_labels": ["wait", "cut"]}, "action 'cut'"),
    ],
)
def test_arrays(arguments, message):
    with pytest.raises(ModelError, match=message):
        MDP.from_arrays(**{"P": P, "R": R} | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"reward": [0, 1]}, "same length.*reward has 2"),
        ({"reward": [0, np.nan, 0]}, r"outcome 1 \(state 0, action 0\): the reward is nan"),
        ({"probability": [1.5, -0.5, 1]}, "outcome 1 .*-0.5"),
        ({"probability": [0.5, 0.4, 1]}, "state 0, action 0.*sum to 0.9"),
        ({"probability": [0.5, 0.5, 0]}, "state 1, action 0.*sum to 0,"),
        ({"next_state": [0, 5, 0]}, "outcome 1 .*state 5 is out of range.*terminated"),
        ({"next_state": [0, -1, 0]}, "outcome 1: next_state is -1"),
        ({"next_state": [0, 10**15, 0]}, "outcome 1: next_state 1000000000000000 is out of range"),
        ({"state": [0, 0, 10**12]}, "outcome 2: state 1000000000000 is out of range"),
        ({"state": [0, 0, 10**30]}, "outcome 2: state 1e.30 is out of range"),
        ({"state": [0, 0, 2]}, "state 1 has no action"),
        ({"state": [0, 0.5, 1]}, "outcome 1: state is 0.5"),
        ({"state": [0, np.nan, 1]}, "outcome 1: state is nan"),
        ({"state": ["a", "a", "b"]}, "holds text"),
        ({"action": [0, 0, 10**9]}, "limit is 1,000,000 actions"),
        ({"terminated": [0, 2, 0]}, "outcome 1: terminated is 2"),
        ({name: [] for name in COLUMNS}, "0 outcomes"),
    ],
)
def test_outcomes(arguments, message):
    with pytest.raises(ModelError, match=message):
        MDP.from_outcomes(**COLUMNS | arguments)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ([0, 0], r"policy has shape \(2,\)"),
        ([0, 2, 0], "state 1: the action is 2"),
        ([0, -1, 0], "state 1: the action is -1"),
        ([0, 0.5, 0], "state 1: the action is 0.5"),
        ([1, 0, 0], "state 0, action 1: the action is not available"),
        ([[0.5, 0.5]] * 3, "state 0, action 1: the action is not available"),
        ([[1, 0], [0.5, 0.4], [1, 0]], "state 1: the probabilities sum to 0.9"),
        ([[1, 0], [2, -1], [1, 0]], "state 1, action 1: the probability is -1"),
    ],
)
def test_policies(policy, message):
    with pytest.raises(ModelError, match=message):
        MDP.from_arrays(P, R, [[1, 0], [1, 1], [1, 1]]).with_policy(policy)
