"""The aversions at which the optimal policy changes.

A scan holds on to one policy until it is beaten, and bisects for the place. That place is a switch
only if the next policy was itself beaten earlier; otherwise the two were tied, and the next one
serves throughout.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real

import numpy as np

from rsmdp._core import Floats, Ints, check_count, check_tol, progress_bar
from rsmdp.model import ModelLike
from rsmdp.solvers import criterion_for
from rsmdp.sweeps._grid import MAX_CELLS, read_criteria
from rsmdp.sweeps._models import as_source
from rsmdp.sweeps._optimality import OptimalityTest

_STATES_SHOWN = 6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PolicySwitch:
    """A change of the optimal policy as the aversion rises.

    Attributes:
        aversion: Where it happens: the middle of ``lower`` and ``upper``.
        lower: An aversion at which ``before`` is optimal and ``after`` is not.
        upper: One at which ``after`` is optimal and ``before`` is not. It is within ``tol`` of
            ``lower``, unless float64 cannot tell the policies apart in between.
        states: The indices of the states whose action changes, at any time.
        before: The policy up to here.
        after: The policy from here on.
    """

    aversion: float
    lower: float
    upper: float
    states: Ints
    before: Ints
    after: Ints

    def __repr__(self) -> str:
        shown = ", ".join(map(str, self.states[:_STATES_SHOWN]))
        if len(self.states) > _STATES_SHOWN:
            shown += ", ..."
        noun = "states" if len(self.states) > 1 else "state"
        return (
            f"PolicySwitch(aversion {self.aversion:.8g} ± {(self.upper - self.lower) / 2:.1g}, "
            f"{noun} {shown})"
        )


@dataclass
class _Stretch:
    """A policy, the rising aversions at which it was found optimal, and the last where it lost."""

    policy: Ints
    checked: list[float]
    lost_at: float


def policy_switches(
    model: ModelLike | str,
    low: float,
    high: float,
    *,
    discount: float | None = None,
    horizon: int | None = None,
    total: bool = False,
    tol: float | None = None,
    points: int = 50,
    progress: bool | None = None,
) -> list[PolicySwitch]:
    """Find the entropic aversions from ``low`` to ``high`` at which the optimal policy changes.

    A choice between tied actions is not a change. A policy that takes over and gives way again to
    the same one, both between two points of the scan, is missed.

    Args:
        model: An `MDP`, an environment or a Gymnasium id.
        low: The least aversion; it may be negative.
        high: The greatest.
        discount: The criterion is chosen as in `solve`; by default, the long-run average.
        horizon: The number of steps.
        total: Add up the rewards until termination.
        tol: The width of the interval around each switch. By default 1e-6, or a millionth of
            ``high - low`` if that is less.
        points: The number of aversions in the scan, half evenly spaced and half geometrically.
        progress: Show a progress bar; by default, only on a terminal.

    Returns:
        The switches in order of aversion, each with the policies before and after it.

    Raises:
        ValueError: ``low`` is not below ``high``, or the arguments do not name one criterion.
        ModelError: The model is not valid, or the environment is unknown.
        ConvergenceError: The model could not be solved at some aversion.

    Examples:
        Action 0 pays 1 for sure, and action 1 pays 0 or 3 on the toss of a coin.

        >>> import rsmdp
        >>> bet = rsmdp.MDP.from_outcomes(
        ...     state=0, action=[0, 1, 1], next_state=0,
        ...     probability=[1, 0.5, 0.5], reward=[1, 0, 3],
        ... )
        >>> (switch,) = rsmdp.policy_switches(bet, 0, 1, tol=1e-4, points=2)
        >>> round(switch.aversion, 2), switch.before.tolist(), switch.after.tolist()
        (0.48, [1], [0])
    """
    are_numbers = isinstance(low, Real) and isinstance(high, Real)
    if not (are_numbers and 0 < float(high) - float(low) < math.inf):
        raise ValueError(f"expected finite aversions with low < high, not {low!r} and {high!r}")
    tol = 1e-6 * min(1.0, float(high) - float(low)) if tol is None else check_tol(tol)
    points = check_count("points", points, 2, MAX_CELLS)
    flags, *others = read_criteria(discount, horizon, total, False)
    if others:
        raise ValueError("policy_switches takes one discount and one horizon, not several")
    test = OptimalityTest(as_source(model, ()).build({}), criterion_for(**flags))
    first, *scan = _scan(float(low), float(high), points).tolist()
    stretches = [_Stretch(test.optimum(first).policy, [first], -math.inf)]
    with progress_bar("switches", len(scan), 0, progress, "cells") as bar:
        for aversion in scan:
            while test.is_beaten(stretches[-1].policy, aversion):
                _move_on(test, stretches, aversion, tol)
            stretches[-1].checked.append(aversion)
            bar.update()
    return [
        PolicySwitch(
            aversion=(new.lost_at + new.checked[0]) / 2,
            lower=new.lost_at,
            upper=new.checked[0],
            states=np.flatnonzero(np.atleast_2d(old.policy != new.policy).any(axis=0)),
            before=old.policy.copy(),
            after=new.policy.copy(),
        )
        for old, new in pairwise(stretches)
        if not np.array_equal(old.policy, new.policy)
    ]


def _move_on(test: OptimalityTest, stretches: list[_Stretch], beaten_at: float, tol: float) -> None:
    """Find where the last policy stops being optimal, and go on from there with another."""
    last = stretches[-1]
    old = last.policy
    below, above = _bisect(lambda a: test.is_beaten(old, a), last.checked[-1], beaten_at, tol / 2)
    new = test.mend(old, above)
    trials = sorted({*last.checked, below, max(above - 0.99 * tol, last.checked[0])}, reverse=True)
    lost_at = next((each for each in trials if test.is_beaten(new, each)), None)
    if lost_at is not None:
        if above - lost_at > tol:
            lost_at, _ = _bisect(lambda a: not test.is_beaten(new, a), lost_at, above, tol / 2)
        stretches.append(_Stretch(new, [above], lost_at))
        return
    last.policy = new
    last.checked.append(above)
    for stretch in reversed(stretches[:-1]):  # The tie may be older than the last switch.
        revised = np.where(stretch.policy == old, new, stretch.policy)
        if any(test.is_beaten(revised, each) for each in stretch.checked):
            break
        stretch.policy = revised


def _bisect(
    is_past: Callable[[float], bool], below: float, above: float, width: float
) -> tuple[float, float]:
    while above - below > width:
        middle = below + (above - below) / 2
        if not below < middle < above:  # They are neighbouring floats.
            break
        if is_past(middle):
            above = middle
        else:
            below = middle
    return below, above


def _scan(low: float, high: float, points: int) -> Floats:
    """Return rising aversions, denser near 0, where a wide range has most of its switches."""
    scale = max(1e-4 * max(abs(low), abs(high)), 1e-300)
    ends = np.arcsinh([low / scale, high / scale])
    dense = scale * np.sinh(np.linspace(ends[0], ends[1], points // 2 + 1))[1:-1]
    return np.union1d(np.linspace(low, high, points - len(dense)), dense.clip(low, high))
