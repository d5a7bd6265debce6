"""Every way of building a model gives the same outcomes, and leaves the caller's arrays alone."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from rsmdp import MDP

P = np.array([[[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1.0, 0, 0]] * 3])
PAIR_REWARD = np.array([[0.0, 0], [0, 1], [4, 2]])
FULL_REWARD = np.arange(18.0).reshape(2, 3, 3)


def object_array(matrices):
    array = np.empty(len(matrices), object)
    array[:] = [sparse.csr_matrix(each) for each in matrices]
    return array


FORMS = {
    "array": np.array,
    "lists": lambda x: x.tolist(),
    "fortran": np.asfortranarray,
    "dense tuple": tuple,
    "csr": lambda x: [sparse.csr_array(each) for each in x],
    "csc matrix": lambda x: [sparse.csc_matrix(each) for each in x],
    "mixed": lambda x: [sparse.lil_array(x[0]), x[1]],
    "objects": object_array,
}


def rows(mdp):
    return sorted(zip(*(column.tolist() for column in mdp.to_outcomes()), strict=True))


def expected_rows(reward):
    places = np.argwhere(P).tolist()
    return sorted((s, a, t, P[a, s, t], reward(a, s, t), False) for a, s, t in places)


@pytest.mark.parametrize("form", FORMS)
def test_rewards_of_every_shape(form):
    matrices = FORMS[form](P)
    assert rows(MDP.from_arrays(matrices, [1, 2, 3])) == expected_rows(lambda a, s, t: s + 1)
    assert rows(MDP.from_arrays(matrices, PAIR_REWARD)) == expected_rows(
        lambda a, s, t: PAIR_REWARD[s, a]
    )
    for reward_form in FORMS.values():
        built = MDP.from_arrays(matrices, reward_form(FULL_REWARD))
        assert rows(built) == expected_rows(lambda *place: FULL_REWARD[place])


def test_unavailable_actions_may_hold_anything():
    broken, reward = P.copy(), PAIR_REWARD.copy()
    broken[1, 0], reward[0, 1] = np.nan, -np.inf
    available = [[True, False], [True, True], [False, True]]
    mdp = MDP.from_arrays(broken, reward, available)
    assert mdp.available.tolist() == available
    assert mdp.outcomes(2, 1) == [(1, 0, 2, False)]


def test_the_order_of_outcomes_does_not_matter_and_repeats_stay_apart():
    rng = np.random.default_rng(0)
    state, action, after = rng.integers(0, 3, (3, 500))
    columns = np.array([state, action, after, rng.integers(1, 3, 500), rng.integers(0, 3, 500)])
    first = MDP.from_outcomes(*columns, normalize=True)
    second = MDP.from_outcomes(*rng.permutation(columns, axis=1), normalize=True)
    assert first.n_outcomes == 500
    assert_array_equal(first.to_outcomes(), second.to_outcomes())
    assert_array_equal(MDP.from_outcomes(*first.to_outcomes()).to_outcomes(), first.to_outcomes())


def test_outcomes_of_probability_zero_are_dropped():
    mdp = MDP.from_outcomes([0, 0, 0], 0, [0, 0, 7], [1, 0, 0], [1, -100, 5])
    assert rows(mdp) == [(0, 0, 0, 1, 1, False)]


def test_a_state_reached_only_by_termination_needs_no_outcomes():
    mdp = MDP.from_outcomes([0], [0], [1], [1], [5], [True])
    assert rows(mdp) == [(0, 0, 1, 1, 5, True), (1, 0, 1, 1, 0, True)]
    assert mdp.initial.tolist() == [1, 0]


def test_float32_rounding_is_accepted_and_removed():
    rough = np.random.default_rng(0).random((2, 300, 300), np.float32)
    rough /= rough.sum(axis=2, keepdims=True)
    mdp = MDP.from_arrays(rough, np.zeros(300), initial=rough[0, 0])
    assert_allclose(mdp.to_outcomes().probability.reshape(600, 300).sum(axis=1), 1, atol=1e-14)
    assert mdp.initial.sum() == pytest.approx(1, abs=1e-14)


def test_normalize_rescales_rows():
    mdp = MDP.from_arrays([[[1, 3], [0, 2]]], [0, 0], normalize=True)
    assert mdp.to_outcomes().probability.tolist() == [0.25, 0.75, 1]


def test_the_callers_arrays_are_neither_changed_nor_shared():
    unsorted = sparse.csr_array(([0.5, 0.25, 2.0, 0.0], [1, 0, 1, 0], [0, 2, 4]), shape=(2, 2))
    reward, start = (
        sparse.csr_array(([1.0, 2.0], [1, 0], [0, 2, 2]), shape=(2, 2)),
        np.array([1.0, 0]),
    )
    columns = [np.array([0, 1], np.int32) for _ in range(3)] + [
        np.ones(2),
        np.ones(2),
        np.ones(2, bool),
    ]
    given = [unsorted.data, unsorted.indices, reward.data, reward.indices, start, *columns]
    before = copy.deepcopy(given)
    models = [
        MDP.from_arrays([unsorted], [reward], initial=start, normalize=True),
        MDP.from_outcomes(*columns, start),
    ]
    assert all((a == b).all() and a.flags.writeable for a, b in zip(given, before, strict=True))
    built = [(rows(mdp), mdp.initial.tolist()) for mdp in models]
    for array in given:
        array[:] = 0
    assert [(rows(mdp), mdp.initial.tolist()) for mdp in models] == built


def test_a_model_is_immutable_even_after_pickling():
    original = MDP.from_arrays(P, FULL_REWARD, state_labels=["young", "middle", "old"])
    for mdp in (original, pickle.loads(pickle.dumps(original)), copy.deepcopy(original)):
        assert (rows(mdp), mdp.state_labels) == (rows(original), ("young", "middle", "old"))
        with pytest.raises(AttributeError, match="immutable"):
            mdp.n_states = 4
        for array in (mdp.initial, mdp.available):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 0
        mdp.to_outcomes().probability[:] = 0
        assert rows(mdp) == expected_rows(lambda *place: FULL_REWARD[place])


def test_memory_is_linear_in_the_outcomes():
    size = 200_000
    matrices = [sparse.eye_array(size, format="csr")] * 2
    MDP.from_arrays([sparse.eye_array(2)], [sparse.eye_array(2)])
    tracemalloc.start()
    MDP.from_arrays(matrices, matrices).with_policy(np.zeros(size, int))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * size


def test_with_policy():
    mdp = MDP.from_arrays(P, PAIR_REWARD)
    assert mdp.with_policy([0, 1, 0]).outcomes(1, 0) == [(1, 0, 1, False)]
    mixed = mdp.with_policy([[1, 0], [0, 1], [0.5, 0.5]])
    assert mixed.n_actions == 1
    assert mixed.outcomes(2, 0) == [(0.05, 0, 4, False), (0.45, 2, 4, False), (0.5, 0, 2, False)]


def test_with_initial():
    mdp = MDP.from_arrays(P, PAIR_REWARD, state_labels=["a", (1, 2), 7])
    assert mdp.with_initial([0, 0.5, 0.5]).initial.tolist() == [0, 0.5, 0.5]
    assert mdp.with_initial({"a": 0.25, 7: 0.75}).initial.tolist() == [0.25, 0, 0.75]
    assert [mdp.with_initial(label).initial.argmax() for label in mdp.state_labels] == [0, 1, 2]
    assert_allclose(mdp.initial, 1 / 3)


def test_repr():
    assert repr(MDP.from_arrays(P, PAIR_REWARD)) == "MDP(3 states, 2 actions, 9 outcomes)"
    ending = MDP.from_outcomes(0, 0, 0, 1, 0, True)
    assert repr(ending) == "MDP(1 state, 1 action, 1 outcome, 1 terminating)"
