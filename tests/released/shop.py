"""A model that `from_dynamics` now shares, and whose rewards do not survive that exactly.

The release of commit b494428 wrote ``shop.checkpoint`` and ``shop_sweep.csv`` by running this file.
The probabilities are powers of 2, so that every machine builds the same bits.
"""

from pathlib import Path

import numpy as np

import rsmdp

CHECKPOINT = Path(__file__).with_name("shop.checkpoint")
SWEEP = Path(__file__).with_name("shop_sweep.csv")
SIZE = 120


def day(s, a, w):
    shelf = s.stock + a.order
    left = np.maximum(shelf - w.demand, 0)
    return left, 3.3 * (shelf - left) - 5 * (a.order > 0) - 2.1 * a.order - 0.1 * left


def shop():
    return rsmdp.MDP.from_dynamics(
        day,
        {"stock": range(SIZE)},
        {"order": range(SIZE)},
        {"demand": (range(64), np.full(64, 1 / 64))},
        available=lambda s, a: s.stock + a.order < SIZE,
    )


if __name__ == "__main__":
    rsmdp.solve_discounted(shop(), discount=0.9, checkpoint=CHECKPOINT)
    rsmdp.sweep(shop(), aversions=[0], discount=0.9, out=SWEEP)
