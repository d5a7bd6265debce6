"""Real exports of other tools give the results that their sources list."""

import numpy as np
import pytest

import rsmdp
from rsmdp import ModelError


def total(path, **question):
    model = rsmdp.read(path, **question)
    return (-1 if model.minimize else 1) * rsmdp.solve_total(model).start_value


def gain(path, **question):
    model = rsmdp.read(path, **question)
    return rsmdp.solve_average(model).gain @ model.initial


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.exhaustive)


def least(reward, target):
    return {"reward": reward, "target": target, "minimize": True}


@pytest.mark.parametrize(
    ("name", "question", "expected"),
    [
        ("explicit/par.tra", least("r", "goal"), 3),
        *[(f"explicit/one.{end}", least("1", "goal"), 4) for end in ("drn", "pexp", "umb")],
        *[(f"explicit/one.{end}", least("fuel", "goal"), 40) for end in ("drn", "pexp", "umb")],
        *[(f"explicit/one.{end}", least(2, "goal"), 40) for end in ("drn", "pexp", "umb")],
        ("explicit/two.drn", least("1", "goal"), 4),
        ("explicit/two.drn", least("2", "goal"), 40),
        ("storm/leader4.tra", least("1", "elected"), 30 / 7),
        ("storm/leader4.trans.rew", least("default", "elected"), 30 / 7),
        ("storm/jobscheduler.drn", least("time", "all_jobs_finished"), 1.266667),
        ("intervals/multiObj_robotIMDP.tra", {"target": "reach"}, 0.894663),
        slow("qvbs_more/erlang.umb", least("time", "tgt"), 501),
        slow("qvbs_more/consensus4-steps.umb", least("steps", "tgt"), 768),
        slow("qvbs_more/wlan4.umb", least("cost", "tgt"), 7625),
        slow("qvbs_more/wlan4.umb", {"reward": "cost", "target": "tgt"}, 227297.0264498327),
        slow("qvbs_more/resource400.umb", least("steps", "tgt"), 387.77777777777777),
        slow("qvbs_more/exploding5.umb", {"target": "tgt"}, 0.9),
        slow("qvbs_more/herman13.umb", least("steps", "tgt") | {"initial": 0}, 18.34616),
    ],
)
def test_totals(shared_data, name, question, expected):
    assert total(shared_data / name, **question) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "label", "expected", "digits"),
    [
        ("storm/cluster2.drn", "premium", 0.999961, 6),
        # The listed figures are Storm's, which it computes to six digits.
        slow("qvbs_more/cluster32.umb", "tgt", 0.9992831, 6),
        slow("qvbs_more/dpm.umb", "tgt", 0.99999975, 6),
        # By power iteration on the file's arrays, in SciPy.
        slow("qvbs_more/cluster32.umb", "tgt", 0.99928336843, 8),
    ],
)
def test_shares_of_time(shared_data, name, label, expected, digits):
    assert gain(shared_data / name, reward=label) == pytest.approx(expected, abs=10.0**-digits)


def test_storms_compressed_drn(shared_data):
    model = rsmdp.read(shared_data / "storm" / "brp-16-2.drn.gz", target="deadlock")
    assert model.n_states == 677
    # The protocol gives up after a bounded number of tries, so it is sure to end.
    assert rsmdp.solve_total(model).start_value == pytest.approx(1)


def test_the_files_of_umbi(shared_data):
    folder = shared_data / "umbi"
    assert rsmdp.read(folder / "robot.umb", target="goal1").ambiguity is not None
    for name, reward in (("polling2", "waiting"), ("simple1", "1"), ("simple2", "rew1")):
        model = rsmdp.read(folder / f"{name}.umb", reward=reward)
        assert model.has_rates
        assert np.isfinite(rsmdp.solve_average(model).gain).all()
    assert rsmdp.read(folder.parent / "explicit" / "one.umb", target="goal").action_labels == (
        "go",
    )


def test_a_pomdp_is_named(shared_data):
    with pytest.raises(ModelError, match="POMDP"):
        rsmdp.read(shared_data / "explicit" / "maze2_sl0.drn")
