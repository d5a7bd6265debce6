"""How large a grid of accumulated rewards a problem needs, and how large a one fits.

Everything here is decided before the grid is allocated.
"""

from fractions import Fraction
from typing import NamedTuple, TypeVar

import numpy as np

from rsmdp._core import EPS, Floats
from rsmdp.solvers.criteria.static._problem import StaticProblem

MAX_BYTES = 2**31
MAX_STEPS = 10**6
MAX_SWITCHES = MAX_BYTES // 40
LEAST_RESOLUTION = 4
# The default resolution is what this much work pays for, counted as outcomes times grid points.
# More is allowed where it is sure to give the exact answer.
_USUAL_WORK, _EXACT_WORK = 2e9, 1e10
# A problem with no room for the first resolution is refused; the second is the highest default.
_USEFUL, _HIGHEST = 128, 10**6
# Bytes for each grid point: of the functions of two successive times, and of the outcomes of the
# state being backed up. The plan's switches are counted as they come.
_FUNCTION, _OUTCOME = 64, 96
# A search holds this many plans at once.
_PLANS = 4
# A lattice divides the least reward into at most this many parts. Any numbers fit a finer one.
_MOST_PARTS = 10**6
# The least reward may be a difference of numbers this many times larger.
_MOST_CANCELLED = 1e3

_Steps = TypeVar("_Steps", float, Floats)


class Lattice(NamedTuple):
    """Every reward is within ``error`` of a whole multiple of ``step``."""

    step: float
    error: float
    multiples: int  # From the least reward to the greatest.

    def points(self, steps: _Steps) -> _Steps:
        """Return a resolution at which a plan of ``steps`` steps is sure to be exact."""
        return steps * float(self.multiples) + LEAST_RESOLUTION


def find_lattice(problem: StaticProblem) -> Lattice | None:
    """Return the lattice on which all undiscounted sums of rewards lie, if there is one."""
    if problem.discount != 1 or problem.horizon is None:
        return None
    rewards = np.unique(np.abs(problem.table.rewards()))
    largest, parts = float(rewards[-1]), 1
    # Finer than this, the rounding of a running sum could reach the next point.
    while parts <= min(1e9, 1e12 / problem.horizon**2):
        step = largest / parts
        misses = np.abs(rewards - step * np.rint(rewards / step))
        if misses.max() <= 64 * EPS * largest:
            multiples = round(np.ptp(problem.table.reward_range) / step)
            return Lattice(step, float(misses.max()) + 2 * EPS * largest, multiples)
        stray = Fraction(float(rewards[np.argmax(misses)]) / step)
        finer = stray.limit_denominator(10**6).denominator
        if finer == 1:
            break
        parts *= finer
    return None


def common_step(rewards: Floats) -> float | None:
    """Return the largest number of which all rewards are whole multiples, but for rounding."""
    sizes = np.unique(np.abs(rewards[rewards != 0]))
    if not len(sizes):
        return 1.0
    # A reward may be a difference of somewhat larger ones, and then has their rounding.
    noise = 64 * EPS * np.maximum(sizes, min(sizes[-1], _MOST_CANCELLED * sizes[0]))
    unit = float(sizes[0])
    parts = 1
    while parts <= _MOST_PARTS:
        # A larger reward gives the step to more digits.
        larger = float(sizes[sizes <= _MOST_CANCELLED * unit][-1])
        step = larger / round(larger * parts / unit)
        misses = np.abs(sizes - step * np.rint(sizes / step)) > noise
        if not misses.any():
            return step
        step = unit / parts
        misses = np.abs(sizes - step * np.rint(sizes / step)) > noise
        stray = Fraction(float(sizes[misses.argmax()]) / step)
        finer = stray.limit_denominator(_MOST_PARTS).denominator
        if finer == 1:
            break
        parts *= finer
    return None


def longest_plan(problem: StaticProblem) -> int:
    """Return the most steps whose plans take half of the memory."""
    return min(MAX_STEPS, MAX_BYTES // (2 * _bytes_per_step(problem)))


def _bytes_per_step(problem: StaticProblem) -> int:
    return _PLANS * problem.no_choices(1).nbytes


def choose_resolution(
    problem: StaticProblem, steps: int, lattice: Lattice | None, asked: int | None
) -> int:
    """Return the most grid points for one time and state, or refuse a problem that is too large."""
    table, planned = problem.table, min(steps, longest_plan(problem))
    # Entry i describes a plan of i + 1 steps. Later steps need fewer points, by the discount.
    states, outcomes = _reachable_sizes(problem, max(planned, 1))
    decay = np.cbrt(problem.discount) ** np.arange(len(states))
    point = _FUNCTION * np.maximum.accumulate(states)
    point += _OUTCOME * np.diff(table.outcome_ptr).max()
    lengths = np.arange(1.0, len(states) + 1)
    fits = (MAX_BYTES - _bytes_per_step(problem) * lengths) // point
    work = np.cumsum(outcomes * decay)
    exact = lattice.points(lengths) if lattice else np.full(len(states), np.inf)
    room = fits
    if asked is None:
        affordable = np.minimum(_USUAL_WORK // work, _HIGHEST)
        certain = (exact * work <= _EXACT_WORK) & (exact <= fits)
        room = np.minimum(fits, np.where(certain, np.maximum(exact, affordable), affordable))
    enough = room >= np.minimum(exact, asked or _USEFUL)
    if planned == steps and enough[-1]:
        return asked or int(room[-1])
    settings = []
    if planned == steps and fits[-1] >= LEAST_RESOLUTION:
        settings.append(f"resolution={int(min(fits[-1], asked or _USEFUL))}")
    if planned and enough.any():
        settings.append(f"horizon={np.count_nonzero(enough)}")
    advice = f"{' or '.join(settings)} would fit. " if settings else ""
    limit = f"what fits in {MAX_BYTES / 2**30:g} GiB of memory"
    if steps > MAX_STEPS:
        limit = f"the limit of {MAX_STEPS:,} steps"
    elif planned == steps and fits[-1] >= (asked or _USEFUL):
        limit = "what is attempted without an explicit resolution"
    raise ValueError(
        "the best plan looks at the reward so far, and adding the accumulated reward to the state "
        f"gives {steps:,} steps × {problem.mdp.n_states:,} states × {asked or _USEFUL:,} grid "
        f"points, more than {limit}. {advice}EVaR, a lower bound on ES, needs no grid. A plan "
        "until termination, with no horizon and no discount, is smaller too, since it does not "
        "change with time"
    )


def _reachable_sizes(problem: StaticProblem, steps: int) -> tuple[Floats, Floats]:
    """Bound the number of states in reach at each time, and of their outcomes."""
    table, counts = problem.table, np.diff(problem.table.outcome_ptr)
    states, outcomes = np.full(steps, float(table.n_states)), np.full(steps, float(counts.sum()))
    inside = np.zeros(table.n_states, bool)
    inside[problem.start.successor] = True
    for time in range(min(steps, 1000, 1 + 3 * 10**7 // table.n_outcomes)):
        states[time], outcomes[time] = np.count_nonzero(inside), counts[inside].sum()
        before, inside = inside, np.zeros(table.n_states, bool)
        inside[table.successor[np.repeat(before, counts)]] = True
        if np.array_equal(before, inside):
            states[time:], outcomes[time:] = states[time], outcomes[time]
            break
    return states, outcomes
