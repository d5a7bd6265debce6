"""Expected visits by components, against a dense solve."""

import numpy as np
import pytest

from rsmdp import MDP
from rsmdp.model import table_of, with_sink
from rsmdp.solvers.criteria import _visits


@pytest.mark.parametrize("discount", [1.0, 0.99])
@pytest.mark.parametrize("onward", [0.5, 1e-3])
def test_components_of_every_size(discount, onward, monkeypatch):
    monkeypatch.setattr(_visits, "_MANY_STATES", 0)
    rng = np.random.default_rng(0)
    sizes = [1, 3, 60, 1, 1, 7, 55, 2]
    n = sum(sizes)
    P = np.zeros((n, n + 1))  # The last column is the end.
    for stop, size in zip(np.cumsum(sizes), sizes, strict=True):
        members = np.arange(stop - size, stop)
        P[members, np.roll(members, 1)] += (1 - onward) * 0.7
        P[members, rng.choice(members, size)] += (1 - onward) * 0.3
        P[members, rng.integers(stop, n + 1, size)] += onward
    start = np.eye(n)[0] / 2 + np.eye(n)[4] / 2
    truth = np.linalg.solve(np.eye(n) - discount * P[:, :n].T, start)

    state, after = np.nonzero(P)
    mdp = MDP.from_outcomes(state, 0, after % n, P[state, after], 0, terminated=after == n)
    chain = with_sink(table_of(mdp))
    visits = _visits.expected_visits(chain, chain.padded(start), discount)
    assert visits[:n] == pytest.approx(truth, rel=1e-11, abs=1e-14)
