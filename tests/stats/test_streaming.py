import pickle

import numpy as np
import pytest
from scipy.stats import norm

from rsmdp import stats

NORMAL = np.random.default_rng(0).normal(size=200_000)


@pytest.mark.parametrize("tail", [0.05, 0.01, 0.9])
@pytest.mark.parametrize(("mean", "deviation"), [(0, 1), (1e6, 1e3), (-1e-6, 1e-9)])
def test_normal_closed_forms_in_any_units(tail, mean, deviation):
    stream = stats.StreamingRisk(tail=tail).update(mean + deviation * NORMAL)
    standard = (np.array([stream.value_at_risk, stream.expected_shortfall]) + mean) / deviation
    assert standard == pytest.approx([-norm.ppf(tail), norm.pdf(norm.ppf(tail)) / tail], abs=0.03)


def test_an_atom_counts_in_part():
    x = np.random.default_rng(1).choice([-10, -2, 1], 200_000, p=[0.02, 0.18, 0.8])
    stream = stats.StreamingRisk(tail=0.05).update(x)
    assert stream.value_at_risk == pytest.approx(2, abs=0.02)
    assert stream.expected_shortfall == pytest.approx(0.4 * 10 + 0.6 * 2, abs=0.15)


def test_recovers_from_a_constant_start():
    stream = stats.StreamingRisk(tail=0.05).update([0.1] * 1500)
    assert (stream.value_at_risk, stream.expected_shortfall) == (-0.1, -0.1)
    assert stream.update(NORMAL).value_at_risk == pytest.approx(1.6449, abs=0.03)


def test_a_short_stream_gives_the_empirical_estimates():
    stream = stats.StreamingRisk(tail=0.1).update(range(100))
    assert (stream.count, stream.value_at_risk) == (100, -10)
    assert stream.expected_shortfall == pytest.approx(-4.5)


def test_the_split_into_updates_does_not_matter():
    whole, single = (
        stats.StreamingRisk(tail=0.25).update(NORMAL[:500]),
        stats.StreamingRisk(tail=0.25),
    )
    for x in NORMAL[:500]:
        single.update(x).update([])
    assert single.value_at_risk == whole.value_at_risk
    assert single.expected_shortfall == whole.expected_shortfall


def test_memory_is_constant_and_a_copy_carries_on():
    stream = stats.StreamingRisk(tail=0.05).update(NORMAL)
    saved = pickle.dumps(stream)
    assert len(saved) < 1000
    assert pickle.loads(saved).update(-3).value_at_risk == stream.update(-3).value_at_risk


def test_empty_short_and_invalid_streams():
    stream = stats.StreamingRisk(tail=0.05)
    with pytest.raises(ValueError, match=r"returns\[1\] is NaN"):
        stream.update([1, np.nan])
    with pytest.raises(ValueError, match="no returns yet"):
        _ = stream.value_at_risk
    with pytest.warns(stats.FewSamplesWarning) as caught:
        assert stream.update(3).expected_shortfall == -3
    assert caught[0].filename == __file__
