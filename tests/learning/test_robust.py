"""The guarantee of an estimate, over seeded logs of a model with a rare disaster."""

import numpy as np
import pytest

import rsmdp
from rsmdp.learning import estimate_model

# Action 1 pays more, but one time in 50 it ruins the machine for good.
ROWS = [
    (0, 0, 0, 0.5, 1),
    (0, 0, 1, 0.5, 1),
    (0, 1, 0, 0.98, 2),
    (0, 1, 2, 0.02, -5),
    (1, 0, 0, 0.7, 0),
    (1, 0, 1, 0.3, 1),
    (2, 0, 2, 1, -1),
]
TRUE = rsmdp.MDP.from_outcomes(*zip(*ROWS, strict=True), initial=0)
MASK = np.zeros((3, 2, 3), bool)
MASK[tuple(np.array(ROWS, int).T[:3])] = True
KNOWN = [{"reward_range": (-5, 2)}, {"reward_range": (-5, 2), "support": MASK}, {"support": TRUE}]


def estimate(seed, length):
    rows = np.array(ROWS)
    log = rows[np.random.default_rng(seed).choice(len(rows), length, p=rows[:, 3] / 4)]
    return estimate_model(*log.T[:3].astype(int), log[:, 4], available=TRUE.available, initial=0)


@pytest.mark.filterwarnings("ignore:the policy profits")
@pytest.mark.parametrize("known", KNOWN)
@pytest.mark.parametrize("measure", ["mean", "es:0.5"])
def test_the_guarantee_holds_where_the_plug_in_promise_fails(known, measure):
    broken = np.zeros(2)
    for seed in range(40):
        found = estimate(seed, (3, 40, 200)[seed % 3])
        for k, mdp in enumerate([found.mdp, found.robust(confidence=0.9, **known)]):
            solution = rsmdp.solve_discounted(mdp, measure, discount=0.9)
            earned = rsmdp.evaluate(TRUE, solution.policy, measure, discount=0.9)
            broken[k] += (earned.upper < solution.lower).any()
    assert broken[1] <= 4 < broken[0]


def test_it_closes_on_the_truth_and_knowledge_tightens_it():
    truth = rsmdp.solve_discounted(TRUE, discount=0.9).start_value
    gaps = np.array(
        [
            [
                truth - rsmdp.solve_discounted(found.robust(**known), discount=0.9).start_lower
                for known in KNOWN
            ]
            for found in (estimate(0, length) for length in (10**2, 10**4, 10**6))
        ]
    )
    assert (gaps > 0).all()
    assert (np.diff(gaps, axis=0) < 0).all()
    assert (np.diff(gaps, axis=1) <= 1e-6).all()
    assert gaps[-1].max() < 0.05 * truth


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"confidence": 95}, "confidence"),
        ({"reward_range": (0, 2)}, "outside reward_range"),
        ({"support": ~MASK}, "state 0, action 0.*rules out"),
        ({"support": TRUE.with_policy([0, 0, 0])}, "other states or actions"),
    ],
)
def test_bad_knowledge(options, cause):
    with pytest.raises(ValueError, match=cause):
        estimate(0, 500).robust(**options)


def test_a_state_that_was_never_left_takes_its_actions_from_the_support():
    true = rsmdp.MDP.from_outcomes([0, 0, 1], [0, 0, 1], [0, 1, 0], [0.5, 0.5, 1], [1, 0, 0])
    log = rsmdp.learning.estimate_model([0], [0], [0], [1], n_states=2, n_actions=2, initial=0)
    assert log.robust(support=true).available.tolist() == true.available.tolist()
