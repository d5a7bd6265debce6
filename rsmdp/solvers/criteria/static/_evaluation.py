"""The measure of the whole return of a given policy that changes with time or has memory."""

import math
from collections.abc import Callable
from dataclasses import fields, replace
from functools import cache, lru_cache

import numpy as np

from rsmdp._core import EPS, Bounded, internals
from rsmdp.measures import Entropic, RiskMeasure
from rsmdp.model import following
from rsmdp.policies import Policy, StaticPolicy
from rsmdp.solutions import ReturnDistribution
from rsmdp.solvers.algorithms import backward_induction
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._horizon import operators_of
from rsmdp.solvers.criteria._start import start_bounds
from rsmdp.solvers.criteria.static._atoms import HIGH, LOW, MASS
from rsmdp.solvers.criteria.static._entropic import planned_steps
from rsmdp.solvers.criteria.static._episodes import Episodes
from rsmdp.solvers.criteria.static._measures import can_optimise
from rsmdp.solvers.criteria.static._paths import (
    MANY_ATOMS,
    USUAL_ATOMS,
    enclose_returns,
    follow_paths,
)
from rsmdp.solvers.criteria.static._problem import ROUNDED_TOL, StaticOptimum, StaticProblem
from rsmdp.solvers.criteria.static.termination import value_until_termination
from rsmdp.solvers.operators import aversion_of

# The steps that an enclosure does not follow may move a return by this share of the allowed gap.
_UNFOLLOWED_SHARE = 1 / 32

_Optimise = Callable[[], StaticOptimum]


def value_of_plan(
    problem: StaticProblem, policy: Policy, measure: RiskMeasure, optimise: _Optimise
) -> StaticOptimum:
    """Enclose the value by a recursion where the measure has one, and else by following paths.

    ``optimise`` solves the problem, and is called only if the paths leave too wide a gap.
    """
    if problem.is_until_termination:
        return value_until_termination(problem, policy, measure)
    aversion = aversion_of(measure)
    if aversion is not None and policy.memory is None:
        return _by_recursion(problem, policy, aversion)
    best = _by_distribution(problem, policy, measure)
    if policy.memory is None or not measure.monotone or best.tolerance.is_met(best.found):
        return best
    if best.at_rounding:
        return best
    return _by_enclosure(problem, policy, measure, best.advice, cache(optimise))


def _by_recursion(problem: StaticProblem, policy: Policy, aversion: float) -> StaticOptimum:
    """As in `solve_entropic`. An endless policy goes on with its last rule."""
    mdp, discount, steps = problem.mdp, problem.discount, problem.horizon
    if steps is not None:
        rest = problem.continuation
    else:
        chain = replace(problem, mdp=following(mdp, policy.rules[-1]))
        rest, risky = chain.continuation, aversion and chain.span
        steps = max(len(policy.rules) - 1, planned_steps(chain, aversion) if risky else 0)
    measure_of = lru_cache(1)(lambda level: Entropic(aversion=level))
    operator_at = operators_of(policy, mdp, lambda time: measure_of(aversion * discount**time))
    values, error = rest.value[: mdp.n_states], 0.0
    for stage in backward_induction(operator_at, values, steps, discount):
        values, error = stage.value, stage.error
        problem.monitor.add(1, 2 * error)
    weight, rounding = discount**steps, error
    error += weight * rest.error + rest.ignored_risk(aversion, weight)
    found = start_bounds(mdp, measure_of(aversion), Bounded(values, values - error, values + error))
    assert found is not None
    return StaticOptimum(found, policy.plan(), problem.tolerance, error <= 4 * rounding)


def _by_distribution(problem: StaticProblem, policy: Policy, measure: RiskMeasure) -> StaticOptimum:
    """A monotone, cash-additive measure moves by no more than the returns have been moved."""
    run = Episodes.of(problem.mdp, policy, problem.horizon, problem.discount)
    # With a tol, give up as soon as the paths that were merged are too far apart to meet it.
    hopeless = problem.allowed(problem.largest_return) if problem.tol else math.inf
    # Doubt leaves no bounds, and a monotone measure then gets an enclosure instead.
    distribution, steps = follow_paths(run, most_error=hopeless, until_doubt=measure.monotone)
    problem.monitor.count += steps
    advice = "The policy has too many possible returns; rsmdp.simulate estimates its value."
    found = bounds_from_distribution(distribution, steps, measure)
    tolerance = problem.grid_tolerance
    if policy.memory and policy.memory.step and not problem.tol:
        tolerance = Tolerance(ROUNDED_TOL, tolerance.unit)
    return StaticOptimum(found, policy.plan(), tolerance, distribution.exact, advice)


def _by_enclosure(
    problem: StaticProblem, policy: Policy, measure: RiskMeasure, advice: str, optimise: _Optimise
) -> StaticOptimum:
    """A monotone measure lies between its values for returns that are all lower, and all higher."""
    run = Episodes.of(problem.mdp, policy, problem.horizon, problem.discount)
    tolerance = problem.tolerance
    if not problem.tol:
        tolerance = Tolerance(ROUNDED_TOL, problem.table.largest_reward)
    negligible = _UNFOLLOWED_SHARE * float(tolerance.allowed(0.0))
    for max_atoms in (USUAL_ATOMS, MANY_ATOMS):
        atoms, steps = enclose_returns(run, max_atoms, negligible)
        problem.monitor.count += steps
        chances = atoms[:, MASS] / atoms[:, MASS].sum()
        lower, upper = (float(measure.value(atoms[:, side], chances)) for side in (LOW, HIGH))
        rounding = (16 * EPS * (steps + 1) + internals(measure).accuracy) * problem.largest_return
        found = Bounded((lower + upper) / 2, lower - rounding, upper + rounding)
        if not tolerance.is_met(found) and can_optimise(measure):
            found = _within_the_optimum(found, policy.plan(), optimise)
        # The gap falls about in proportion to the atoms.
        is_hopeless = upper - lower > 2 * MANY_ATOMS / USUAL_ATOMS * tolerance.allowed(found.value)
        if tolerance.is_met(found) or is_hopeless:
            break
    return StaticOptimum(found, policy.plan(), tolerance, False, advice)


def _within_the_optimum(found: Bounded, plan: StaticPolicy, optimise: _Optimise) -> Bounded:
    """No plan earns more than the optimum, and the solver's own plan earns its lower bound."""
    try:
        best = optimise()
    except ValueError:  # The problem is too large to solve.
        return found
    lower = found.lower
    upper = min(found.upper, best.found.upper)
    names = [each.name for each in fields(plan)]
    if all(np.array_equal(getattr(plan, name), getattr(best.policy, name)) for name in names):
        lower = max(lower, best.found.lower)
    return Bounded((lower + upper) / 2, lower, upper)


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
