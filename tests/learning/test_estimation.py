import gymnasium
import numpy as np
import pytest

import rsmdp
import rsmdp_envs  # noqa: F401
from rsmdp.learning import estimate_model
from tests.gym.frequencies import vector_transitions

LOG = [
    (0, 0, 0, 1.0, False),
    (0, 0, 0, -9.0, False),
    (0, 0, 0, 1.0, False),
    (0, 0, 2, 1.0, True),
    (1, 1, 3, 4.0, False),
]
COLUMNS = list(zip(*LOG, strict=True))


def test_frequencies_keep_different_rewards_apart():
    estimate = estimate_model(*COLUMNS)
    expected = [(0.25, 0, -9, False), (0.5, 0, 1, False), (0.25, 2, 1, True)]
    assert estimate.mdp.outcomes(0, 0) == expected
    assert estimate.counts.tolist() == [[4, 0], [0, 1], [0, 0], [0, 0]]
    assert estimate.mdp.initial.tolist() == [0.5, 0.5, 0, 0]


def test_reports_what_was_never_tried():
    estimate = estimate_model(*COLUMNS, unvisited_reward=-50, initial=1)
    assert estimate.untried.tolist() == [[0, 1], [1, 0], [2, 0], [2, 1], [3, 0], [3, 1]]
    assert estimate.unvisited.tolist() == [2, 3]
    assert estimate.mdp.available[:2].tolist() == [[True, False], [False, True]]
    assert estimate.mdp.outcomes(3, 0) == [(1, 3, -50, True)]
    assert estimate.mdp.initial.tolist() == [0, 1, 0, 0]
    assert "untried pairs: 6, unvisited states: 2" in repr(estimate)


def test_sizes_and_masks_may_exceed_the_log():
    mdp = estimate_model(*COLUMNS, n_states=6, n_actions=4).mdp
    assert (mdp.n_states, mdp.n_actions) == (6, 4)
    available = [[1, 0, 0], [0, 1, 1], [0, 0, 1], [0, 1, 0]]
    estimate = estimate_model(*COLUMNS, available=available)
    assert estimate.untried.tolist() == [[1, 2], [2, 2], [3, 1]]
    assert not (estimate.mdp.available & ~np.array(available, bool)).any()


def test_a_long_log_recovers_the_averse_policy():
    envs = gymnasium.make_vec("rsmdp/Forest-v0", 200)
    estimate = estimate_model(*zip(*vector_transitions(envs, 200), strict=True))
    measure = rsmdp.Entropic(aversion=5)
    found, truth = (rsmdp.solve_average(mdp, measure) for mdp in (estimate.mdp, envs.mdp))
    assert not len(estimate.untried)
    assert found.policy.tolist() == truth.policy.tolist()
    assert found.gain == pytest.approx(truth.gain, abs=0.01)


@pytest.mark.parametrize(
    ("columns", "arguments", "message"),
    [
        (([], [], [], []), {}, "at least one"),
        (([0, 0], [0], [0], [1]), {}, r"state has shape \(2,\)"),
        (([0], [0], [0.5], [1]), {}, "transition 0: next_state is 0.5"),
        (([0], [-1], [0], [1]), {}, "transition 0: action is -1"),
        (([np.nan], [0], [0], [1]), {}, "transition 0: state is nan"),
        (([10**12], [0], [0], [1]), {}, "transition 0: state is 1000000000000"),
        (([10**6], [10**5], [0], [1]), {}, "too many to count"),
        (([0], [0], [0], [np.inf]), {}, "transition 0: the reward is inf"),
        (([0], [0], [0], None), {}, "reward is None"),
        (([0], [0], [0], [1], [2]), {}, "terminated is 2"),
        (([0], [0], [3], [1]), {"n_states": 3}, "next_state is 3"),
        (([0], [1], [0], [1]), {"available": [[1, 0]]}, "action 1 is not available"),
        (([0], [0], [0], [1]), {"available": [1]}, "available has shape"),
    ],
)
def test_bad_logs(columns, arguments, message):
    with pytest.raises(rsmdp.ModelError, match=message):
        estimate_model(*columns, **arguments)
