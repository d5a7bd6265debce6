"""A model whose rows are now shared is still the model that the release built and stored."""

import csv
import math
import pickle
import shutil

import numpy as np
import pytest

import rsmdp
from rsmdp._core import SharedTable, internals
from rsmdp.model import table_of
from rsmdp.model.build import _sharing
from rsmdp.sweeps._fingerprint import _median_exponent, fingerprint
from tests.released.shop import CHECKPOINT, SIZE, SWEEP, shop

#: What is made of the model, and the checksum that the release gave for that.
CHECKSUMS = [
    (lambda mdp: mdp, "f63608cd36e683ee"),
    (
        lambda mdp: mdp.with_ambiguity(rsmdp.TotalVariation(radius=0.125)),
        "5a75902355b7efbethe worst case within total variation radius 0.125",
    ),
    (lambda mdp: mdp.with_policy(np.maximum(70 - np.arange(SIZE), 0)), "a8ffd45dc54bdc93"),
]


@pytest.fixture(scope="module")
def shared():
    mdp = shop()
    table = table_of(mdp)
    assert isinstance(table, SharedTable)
    assert table.last_digits.far_rewards.size
    return mdp


@pytest.mark.parametrize(("change", "expected"), CHECKSUMS)
def test_the_checksum_is_the_releases_even_after_storing(shared, change, expected, tmp_path):
    mdp = change(shared)
    rsmdp.save(mdp, tmp_path / "model.npz")
    for each in (mdp, rsmdp.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(mdp))):
        assert internals(each).checksum() == expected


def test_a_solve_goes_on_from_the_releases_checkpoint(shared, tmp_path):
    path = shutil.copy(CHECKPOINT, tmp_path)
    assert rsmdp.solve_discounted(shared, discount=0.9, checkpoint=path).iterations <= 2


def test_a_sweep_takes_the_releases_rows(shared, tmp_path):
    with SWEEP.open() as file:
        (stored,) = csv.DictReader(file)
    assert fingerprint(shared) == stored["model"]
    (row,) = rsmdp.sweep(shared, aversions=[0], discount=0.9, out=shutil.copy(SWEEP, tmp_path))
    assert row["seconds"] == float(stored["seconds"])


@pytest.mark.parametrize("rewards", [[0], [0.3], [0.01, 0.9], [0, -0.2, 0.26], [1e-310, 1, 3]])
def test_a_fingerprints_scale_is_that_of_the_median(rewards):
    mdp = rsmdp.MDP.from_outcomes(0, 0, 0, 1 / len(rewards), rewards)
    sizes = [abs(each) for each in rewards if each] or [0]
    assert _median_exponent(table_of(mdp)) == math.frexp(np.median(sizes))[1]


def test_episodes_pay_the_given_rewards_to_the_last_digit(shared, monkeypatch):
    monkeypatch.setattr(_sharing, "_FEWEST_OUTCOMES", math.inf)
    orders = np.maximum(70 - np.arange(SIZE), 0)

    def rewards(mdp):
        env = rsmdp.MDPEnv(mdp)
        state, _ = env.reset(seed=0)
        paid = rsmdp.simulate(mdp, orders, episodes=2000, horizon=1).returns.tolist()
        for _ in range(2000):
            state, reward, *_ = env.step(orders[state])
            paid.append(reward)
        return paid

    assert rewards(shared) == rewards(shop())


@pytest.mark.parametrize(
    ("entry", "damage", "message"),
    [
        ("far_rewards", lambda each: each + 1, "more than rounding"),
        ("far_rewards", lambda each: each * np.nan, "more than rounding"),
        ("far_rewards", lambda each: each[1:], "far_rewards has the shape"),
        ("reward_steps", lambda each: each[1:], "reward_steps has the shape"),
        ("reward_steps", lambda each: each.astype(int), "expected int8"),
    ],
)
def test_damaged_last_digits_are_refused(shared, entry, damage, message, tmp_path):
    path = tmp_path / "model.npz"
    rsmdp.save(shared, path)
    with np.load(path) as archive:
        entries = dict(archive)
    np.savez(path, **entries | {entry: damage(entries[entry])})
    with pytest.raises(rsmdp.ModelError, match=message):
        rsmdp.load(path)
