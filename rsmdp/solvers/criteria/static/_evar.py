"""EVaR of the whole return: the greatest ``(entropic optimum at aversion 1/z) + z · ln(tail)``.

Each policy's curve is concave in z, but their maximum is not, so the search is branch and bound.
One pass gives a policy for the middle of an interval, and an upper bound over all of it.
"""

import heapq
import math
from typing import NamedTuple

from rsmdp._core import EPS, Bounded, Ints
from rsmdp.solvers.criteria.static._entropic import entropic_pass, planned_steps
from rsmdp.solvers.criteria.static._problem import StaticOptimum, StaticProblem

_MOST_PASSES = 5000


class _Probe(NamedTuple):
    """What the policy for an interval's middle earns, and a bound for the whole interval."""

    value: float
    lower: float
    upper: float
    rounding: float
    aversion: float
    choices: Ints


def solve_evar(problem: StaticProblem, tail: float) -> StaticOptimum:
    """Maximise EVaR for a ``tail`` below 1."""
    entropy = -math.log(tail)
    # The best tilt has this relative entropy. That of aversion a is at most a·span, and by
    # Hoeffding's lemma at most (a·span)²/8, so no policy's best z lies beyond:
    widest = problem.span / max(entropy, math.sqrt(8 * entropy)) * (1 + 8 * EPS)
    intervals = [(-problem.return_range[1], 0.0, widest)]
    best = None
    for _ in range(_MOST_PASSES):
        negated, left, right = heapq.heappop(intervals)
        # While the bounds are far apart, a shorter plan tells as much.
        gap = 0.0 if best is None else (-negated - best.lower) / 16
        found, middle = _probe(problem, entropy, left, right, gap), (left + right) / 2
        best = found if best is None or found.lower > best.lower else best
        for half in ((left, middle), (middle, right)):
            heapq.heappush(intervals, (max(negated, -found.upper), *half))
        if -intervals[0][0] - best.lower <= max(problem.allowed(best.value), 4 * found.rounding):
            break
    assert best is not None
    upper = -intervals[0][0]
    at_rounding = upper - best.lower <= 4 * found.rounding
    if entropy / best.aversion <= 4 * (upper - best.lower):
        # The optimum is a worst case, at z = 0, which halving approaches but never reaches.
        found = _probe(problem, entropy, 0.0, 1e-8 / best.aversion)
        best = found if found.lower > best.lower else best
    policy = problem.policy(problem.actions(best.choices))
    estimate = Bounded(min(best.value, upper), best.lower, upper)
    advice = (
        "EVaR is found by solving for many entropic aversions, and the search over aversions did "
        "not close. Raise tol."
    )
    return StaticOptimum(estimate, policy, problem.tolerance, at_rounding, advice, best.aversion)


def _probe(
    problem: StaticProblem, entropy: float, left: float, right: float, gap: float = 0.0
) -> _Probe:
    middle = max((left + right) / 2, 1e-305)
    aversion, reach = 1 / middle, min(1.0, (middle - left) / middle + EPS)
    found = entropic_pass(problem, aversion, planned_steps(problem, aversion, gap), reach)
    slop, price = 4 * EPS * (abs(found.value) + 2 * middle * entropy), middle * entropy
    upper = max(found.ends[0] - price * (1 - reach), found.ends[1] - price * (1 + reach)) + slop
    lower = found.lower - price - slop
    rounding = found.rounding + slop
    return _Probe(found.value - price, lower, upper, rounding, aversion, found.choices)
