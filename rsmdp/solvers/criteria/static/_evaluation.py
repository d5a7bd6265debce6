"""The measure of the whole return of a given policy that changes with time or has memory.

Its paths are followed forward, which is exact while the returns are few. Beyond that, a policy
without memory goes through the solver's backward passes, with no choice left to make. A plan with
memory is enclosed by merging paths, and by the optimum.
"""

import math
from contextlib import suppress
from dataclasses import fields, replace
from functools import lru_cache

import numpy as np

from rsmdp._core import EPS, Bounded, internals
from rsmdp.measures import Entropic, EVaR, RiskMeasure, ValueAtRisk, WorstCase
from rsmdp.model import following
from rsmdp.policies import Policy, StaticPolicy
from rsmdp.solutions import ReturnDistribution
from rsmdp.solvers.algorithms import backward_induction
from rsmdp.solvers.criteria._horizon import operators_of
from rsmdp.solvers.criteria._start import start_bounds
from rsmdp.solvers.criteria.static._enclosure import Effort, Enclosure
from rsmdp.solvers.criteria.static._entropic import planned_steps
from rsmdp.solvers.criteria.static._episodes import Episodes
from rsmdp.solvers.criteria.static._evar import solve_evar
from rsmdp.solvers.criteria.static._measures import as_shortfall, can_optimise, is_neutral, tail_of
from rsmdp.solvers.criteria.static._paths import MANY_ATOMS, USUAL_ATOMS, follow_paths
from rsmdp.solvers.criteria.static._problem import StaticOptimum, StaticProblem
from rsmdp.solvers.criteria.static._quantile_grid import solve_quantile_on_grid
from rsmdp.solvers.criteria.static._routes import optimise
from rsmdp.solvers.criteria.static._shortfall import solve_shortfall
from rsmdp.solvers.criteria.static.termination import enclose_until_termination
from rsmdp.solvers.operators import aversion_of

# The steps that an enclosure does not follow may move a return by this share of the allowed gap.
_UNFOLLOWED_SHARE = 1 / 32
# Under ES and VaR, an atom with this share of the tail is not followed further.
_TOO_RARE = 1e-24
# A first enclosure has about this many atoms over all its steps, and at least so many at each.
_FIRST_WORK = 3 * 10**6
_FEWEST_ATOMS = 3000
# Likewise for the last enclosure.
_MOST_WORK = 2 * 10**8
# About the steps that are followed until termination.
_USUAL_STEPS = 100
_ADVICE = (
    "The policy has too many possible returns, or the measure depends on episodes of any length; "
    "rsmdp.simulate estimates its value."
)


def value_of_plan(
    problem: StaticProblem, policy: Policy, measure: RiskMeasure, resolution: int | None
) -> StaticOptimum:
    """Enclose the value of a policy."""
    if problem.is_until_termination:
        unknown = Bounded(math.nan, -math.inf, math.inf)
        best = StaticOptimum(unknown, policy.plan(), problem.tolerance, at_rounding=False)
        return _by_enclosures(best, problem, policy, measure, resolution)

    aversion = 0.0 if is_neutral(measure) else aversion_of(measure)
    if isinstance(measure, WorstCase):
        aversion = math.inf
    if aversion is not None and policy.memory is None:
        return _by_recursion(problem, policy, aversion)

    if can_optimise(measure):
        best = _by_listing(problem, policy, measure)
        if policy.memory is None and not _is_final(best):
            with suppress(ValueError):  # The problem is too large for the passes.
                best = _by_passes(problem, policy, measure, resolution)
    else:
        best = _by_distribution(problem, policy, measure)
    if _is_final(best) or not measure.monotone:
        return best
    return _by_enclosures(best, problem, policy, measure, resolution)


def _is_final(best: StaticOptimum) -> bool:
    return bool(best.at_rounding or best.tolerance.is_met(best.found))


def _by_recursion(problem: StaticProblem, policy: Policy, aversion: float) -> StaticOptimum:
    """As in `solve_entropic`. An infinite aversion is the worst case."""
    mdp, discount, steps = problem.mdp, problem.discount, problem.horizon
    if steps is not None:
        rest = problem.continuation
    else:  # An endless policy goes on with its last rule.
        chain = replace(problem, mdp=following(mdp, policy.rules[-1]))
        rest, risky = chain.continuation, aversion and chain.span
        steps = max(len(policy.rules) - 1, planned_steps(chain, aversion) if risky else 0)
    entropic = lru_cache(1)(lambda level: Entropic(aversion=level))
    worst_case = WorstCase()

    def measure_at(time: int) -> RiskMeasure:
        return worst_case if aversion == math.inf else entropic(aversion * discount**time)

    values, error = rest.value[: mdp.n_states], 0.0
    for stage in backward_induction(operators_of(policy, mdp, measure_at), values, steps, discount):
        values, error = stage.value, stage.error
        problem.monitor.add(1, 2 * error)
    weight, rounding = discount**steps, error
    error += weight * rest.error + rest.ignored_risk(aversion, weight)
    found = start_bounds(mdp, measure_at(0), Bounded(values, values - error, values + error))
    assert found is not None
    return StaticOptimum(found, policy.plan(), problem.tolerance, error <= 4 * rounding)


def _by_passes(
    problem: StaticProblem, policy: Policy, measure: RiskMeasure, resolution: int | None
) -> StaticOptimum:
    """Solve the problem in which each time has only the policy's own rule."""
    followed = replace(problem, rules=policy.rules[: problem.horizon])
    shortfall = as_shortfall(measure)
    if shortfall is not None:
        best = solve_shortfall(followed, *shortfall, resolution)
    elif isinstance(measure, EVaR):
        best = solve_evar(followed, measure.tail)
    else:
        best = solve_quantile_on_grid(followed, tail_of(measure))
    return StaticOptimum(best.found, policy.plan(), best.tolerance, best.at_rounding, best.advice)


def _by_distribution(problem: StaticProblem, policy: Policy, measure: RiskMeasure) -> StaticOptimum:
    """A monotone, cash-additive measure moves by no more than the returns have been moved."""
    run = Episodes.of(problem.mdp, policy, problem.horizon, problem.discount)
    # With a tol, give up as soon as the paths that were merged are too far apart to meet it.
    hopeless = problem.allowed(problem.largest_return) if problem.tol else math.inf
    # Doubt leaves no bounds, and a monotone measure then gets an enclosure instead.
    distribution, steps = follow_paths(run, most_error=hopeless, until_doubt=measure.monotone)
    problem.monitor.count += steps
    found = bounds_from_distribution(distribution, steps, measure)
    tolerance = problem.grid_tolerance
    if policy.memory and policy.memory.step:
        tolerance = problem.rounded_tolerance
    return StaticOptimum(found, policy.plan(), tolerance, distribution.exact, _ADVICE)


def _by_listing(problem: StaticProblem, policy: Policy, measure: RiskMeasure) -> StaticOptimum:
    """Follow the paths for as long as none need be merged."""
    rounds_rewards = policy.memory is not None and policy.memory.step is not None
    tolerance = problem.rounded_tolerance if rounds_rewards else problem.tolerance
    effort = Effort(
        USUAL_ATOMS, EPS * problem.tolerance.unit, _least_mass(measure), may_merge=False
    )
    found, rounding = _enclosed(problem, policy, measure, effort)
    at_rounding = found.upper - found.lower <= 4 * rounding
    return StaticOptimum(found, policy.plan(), tolerance, at_rounding, _ADVICE)


def _by_enclosures(
    best: StaticOptimum,
    problem: StaticProblem,
    policy: Policy,
    measure: RiskMeasure,
    resolution: int | None,
) -> StaticOptimum:
    """Narrow the ``best`` bounds so far with more and more atoms."""
    tolerance = problem.rounded_tolerance
    best = best._replace(tolerance=tolerance, advice=_ADVICE)
    negligible = _UNFOLLOWED_SHARE * float(tolerance.allowed(0.0))
    numbers_of_atoms = _numbers_of_atoms(problem, negligible)
    for max_atoms in numbers_of_atoms:
        if problem.is_until_termination:
            found, is_merged = enclose_until_termination(problem, policy, measure, max_atoms)
        else:
            effort = Effort(max_atoms, negligible, _least_mass(measure), may_merge=True)
            found, _ = _enclosed(problem, policy, measure, effort)
            is_merged = True
        best = _narrowed(best, found)
        if max_atoms == numbers_of_atoms[0] and not problem.grid_tolerance.is_met(best.found):
            best = _within_the_optimum(best, problem, measure, resolution)

        # The gap falls at best as the square of the atoms.
        least_gap = (found.upper - found.lower) * (max_atoms / numbers_of_atoms[-1]) ** 2
        is_hopeless = least_gap > tolerance.allowed(best.found.value)
        if tolerance.is_met(best.found) or is_hopeless or not is_merged:
            break
    return best


def _numbers_of_atoms(problem: StaticProblem, negligible: float) -> list[int]:
    """Return how many atoms to try, in turn."""
    steps = _USUAL_STEPS
    if not problem.is_until_termination:
        steps = problem.steps_until(negligible / problem.largest_return)
    few = max(_FIRST_WORK // steps, _FEWEST_ATOMS)
    many = min(_MOST_WORK // steps, MANY_ATOMS)
    numbers = [USUAL_ATOMS]
    if 2 * few < USUAL_ATOMS:
        numbers.insert(0, few)
    if many > 2 * USUAL_ATOMS:
        numbers.append(many)
    return numbers


def _least_mass(measure: RiskMeasure) -> float:
    """Other measures than ES and VaR may turn on the rarest paths."""
    is_robust = isinstance(measure, ValueAtRisk) or as_shortfall(measure) is not None
    return _TOO_RARE * tail_of(measure) if is_robust else 0.0


def _enclosed(
    problem: StaticProblem, policy: Policy, measure: RiskMeasure, effort: Effort
) -> tuple[Bounded[float], float]:
    """Return the bounds from one `Enclosure`, and what they allow for rounding."""
    run = Episodes.of(problem.mdp, policy, problem.horizon, problem.discount)
    enclosure = Enclosure(run, effort)
    problem.monitor.count += enclosure.steps
    return enclosure.bounds(measure)


def _within_the_optimum(
    best: StaticOptimum, problem: StaticProblem, measure: RiskMeasure, resolution: int | None
) -> StaticOptimum:
    """No plan earns more than the optimum, and the solver's own plan earns its lower bound.

    The problem is solved here, so both hold for this very model, start, criterion and measure.
    """
    try:
        optimum = optimise(problem, measure, resolution, progress=False)
    except ValueError:  # The measure cannot be optimised, or the problem is too large.
        return best
    if math.isnan(optimum.found.value):
        return best
    if _act_alike(best.policy, optimum.policy):
        return _narrowed(best, optimum.found)
    return _narrowed(best, Bounded(best.found.value, -math.inf, optimum.found.upper))


def _act_alike(plan: StaticPolicy, other: StaticPolicy) -> bool:
    """Whether two plans are the same, but for the number of steps that they say they cover."""
    names = [each.name for each in fields(plan) if each.name != "horizon"]
    return all(np.array_equal(getattr(plan, name), getattr(other, name)) for name in names)


def _narrowed(best: StaticOptimum, other: Bounded[float]) -> StaticOptimum:
    """Return the result within both bounds, with the estimate of the narrower ones."""
    found = best.found
    lower = max(found.lower, other.lower)
    upper = min(found.upper, other.upper)
    is_wider = other.upper - other.lower > found.upper - found.lower
    value = found.value if is_wider else other.value
    return best._replace(found=Bounded(min(max(value, lower), upper), lower, upper))


def bounds_from_distribution(
    distribution: ReturnDistribution, steps: int, measure: RiskMeasure
) -> Bounded:
    """Return the measure of a distribution that took ``steps`` to compute, with bounds."""
    value = float(measure.value(*distribution))
    rounding = (16 * EPS * (steps + 1) + internals(measure).accuracy) * float(
        np.abs(distribution.outcomes).max()
    )
    error = distribution.error + rounding
    if distribution.error_probability or (
        distribution.error and not (measure.monotone and measure.cash_additive)
    ):
        error = math.inf
    return Bounded(value, value - error, value + error)
