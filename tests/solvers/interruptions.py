"""A small model, and ways to stop its solves and compare them."""

import numpy as np
import pytest

from rsmdp import MDP
from rsmdp.solvers.algorithms import Monitor


def shop(client=None, closes=False, each_day=lambda: None, **options):
    def day(s, a, w):
        each_day()
        sold = np.minimum(s.stock + a.order, w.demand)
        return (
            {"stock": s.stock + a.order - sold},
            3 * sold - a.order - 0.2 * s.stock,
            closes & (w.demand == 9),
        )

    noise = {"demand": ([0, 3, 9], [0.1, 0.2, 0.7])}
    variables = {"stock": range(10)}, {"order": range(4)}, noise
    return MDP.from_dynamics(
        day, *variables, available=lambda s, a: s.stock + a.order < 10, client=client, **options
    )


def agree(found, truth):
    assert type(found) is type(truth)
    assert (found.lower <= truth.upper).all()
    assert (truth.lower <= found.upper).all()
    assert found.start_value == pytest.approx(
        truth.start_value, rel=1e-8, abs=1e-8
    )  # The meaning of tol.


def at_sweep(monkeypatch, number, action):
    add = Monitor.add

    def counting(self, *args):
        add(self, *args)
        if self.count == number:
            monkeypatch.undo()
            action()

    monkeypatch.setattr(Monitor, "add", counting)


def interrupt():
    raise KeyboardInterrupt
