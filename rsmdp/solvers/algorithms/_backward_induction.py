"""Backward induction: ``v_t = T_t(discount · v_{t+1})``, from the horizon down (Puterman, §4.5).

The recursion is exact, so its bounds hold only rounding. A monotone, cash-additive operator passes
an error in its input on unchanged, so the errors of the steps add up, each discounted.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Floats, Ints
from rsmdp.solvers.operators import Operator

# The checker's floats allow more for nature's weights. With this room they decide most rows.
_ROOM_IN_A_GAME = 32


class Stage(NamedTuple):
    """The values at one time, a bound on their error, and the greedy rows."""

    time: int
    value: Floats
    error: float
    rows: Ints


def backward_induction(
    operator_at: Callable[[int], Operator],
    last: Floats,
    horizon: int,
    discount: float,
    allowance: float = 0.0,
    outward: int = 0,
    error: float = 0.0,
) -> Iterator[Stage]:
    """Yield the stages from time ``horizon - 1`` down to 0, given the values ``last`` at the end.

    An operator may have one more state than ``last``: the sink, which is worth nothing. With
    ``outward`` −1 or 1, each value is rounded down or up instead, and is itself a bound.
    ``error`` is that of ``last``.
    """
    value = last
    for time in reversed(range(horizon)):
        operator = operator_at(time)
        w = operator.table.padded(discount * value)
        if outward:
            w += outward * 2 * EPS * np.abs(w)

        sweep = operator.sweep(w, allowance)
        backed_up = w + sweep.residual
        rounding = sweep.error + 4 * EPS * (np.abs(w) + np.abs(backed_up))
        if operator.is_game:
            rounding *= _ROOM_IN_A_GAME
        if outward:
            backed_up += outward * 2 * rounding
        else:
            error = (discount * error + float(rounding.max())) * (1 + 2 * EPS)

        value = backed_up[: len(last)]
        yield Stage(time, value, error, sweep.rows)
