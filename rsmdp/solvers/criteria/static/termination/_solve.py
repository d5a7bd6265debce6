"""Settle the values that are infinite or do not exist, and send each measure to its method."""

import math

import numpy as np

from rsmdp._core import Bounded, Ints
from rsmdp.measures import EVaR, RiskMeasure, ValueAtRisk, WorstCase
from rsmdp.model import names_of
from rsmdp.solvers.criteria.static._measures import as_shortfall, check_tail, is_neutral
from rsmdp.solvers.criteria.static._problem import TAIL_SLACK, StaticOptimum, StaticProblem
from rsmdp.solvers.criteria.static.termination._evar import solve_evar
from rsmdp.solvers.criteria.static.termination._goals import Quantile, Shortfall
from rsmdp.solvers.criteria.static.termination._outlook import Outlook
from rsmdp.solvers.criteria.static.termination._plans import Choices, plan_of
from rsmdp.solvers.criteria.static.termination._reduced import Reduced, reduce_model
from rsmdp.solvers.criteria.static.termination._refinement import solve_by_levels
from rsmdp.solvers.criteria.static.termination._tables import rows_reaching, totals_of
from rsmdp.solvers.criteria.static.termination._worst_case import solve_worst_case
from rsmdp.solvers.operators import aversion_of


def solve_until_termination(
    problem: StaticProblem, measure: RiskMeasure, resolution: int | None
) -> StaticOptimum:
    """Maximise a measure of the sum of all rewards. A value that does not exist is NaN."""
    aversion = 0.0 if is_neutral(measure) else aversion_of(measure)
    may_accept_loss = isinstance(measure, ValueAtRisk) or (aversion is not None and aversion <= 0)
    reduced = reduce_model(problem, avoid_loss=not may_accept_loss)
    if reduced.without_sum is not None:
        state = names_of(problem.mdp).state(reduced.without_sum)
        return _unknown(
            reduced,
            f"The whole return does not exist: from {state} episodes can go on for ever, and "
            "their rewards oscillate and have no sum. Pass a horizon or a discount.",
        )
    if aversion is not None:
        return _by_tower_property(reduced, None if aversion == 0 else measure)
    if isinstance(measure, ValueAtRisk):
        return _solve_quantile(Outlook(reduced), check_tail(measure.tail), resolution)
    if reduced.may_reach(reduced.loss):
        return _infinite(reduced, -math.inf, Outlook(reduced).rule)
    return _solve_coherent(Outlook(reduced), measure, resolution)


def _by_tower_property(reduced: Reduced, measure: RiskMeasure | None) -> StaticOptimum:
    """The mean and the entropic measure of the whole return are the nested ones."""
    problem = reduced.problem
    found, rows = totals_of(reduced.endless(), measure, problem.tolerance.tol, problem.monitor)
    at_start = Bounded(*(float(each[reduced.start]) for each in found))
    if math.isnan(at_start.value):
        return _unknown(
            reduced,
            "The mean does not exist: endless gains and endless losses both have a chance. "
            "Pass a horizon or a discount.",
        )
    if at_start.value == -math.inf:  # Every row is as bad, but only some end.
        rows = Outlook(reduced).rule
    plan = plan_of(reduced, Choices.of_rule(rows))
    return StaticOptimum(at_start, plan, problem.tolerance, at_rounding=True)


def _solve_quantile(outlook: Outlook, tail: float, resolution: int | None) -> StaticOptimum:
    reduced = outlook.reduced
    most_missed = tail * (1 + TAIL_SLACK)
    if outlook.loss_chance.lower[reduced.start] > most_missed:
        return _infinite(reduced, -math.inf, outlook.rule)
    if 1 - outlook.gaining.found.lower[reduced.start] <= most_missed:
        return _infinite(reduced, math.inf, outlook.gaining.rows)
    return solve_by_levels(outlook, Quantile(tail), resolution)


def _solve_coherent(
    outlook: Outlook, measure: RiskMeasure, resolution: int | None
) -> StaticOptimum:
    """Solve for ES, mean–ES, EVaR or the worst case, on a model that avoids endless losses."""
    reduced = outlook.reduced
    shortfall = as_shortfall(measure)
    first_nodes = reduced.table.successor[reduced.table.sources() == reduced.start]
    weighs_mean = shortfall is not None and shortfall[1] < 1
    if (first_nodes == reduced.gain).all() or (weighs_mean and reduced.may_reach(reduced.gain)):
        return _infinite(reduced, math.inf, outlook.gaining.rows)
    if isinstance(measure, WorstCase):
        return solve_worst_case(outlook)

    tail = measure.tail if isinstance(measure, EVaR) else (shortfall or (1.0,))[0]
    _, least_gain, most_gain = (each[reduced.start] for each in outlook.gaining.found)
    if 1 - least_gain < tail * (1 - TAIL_SLACK):
        return _infinite(reduced, math.inf, outlook.gaining.rows)
    if most_gain > 0 and 1 - most_gain <= tail * (1 + TAIL_SLACK):
        return _unknown(
            reduced,
            "The chance of endless gains is within rounding of 1 − tail, beyond which the value "
            "is infinite. Change the tail a little.",
        )
    if shortfall is None:
        return solve_evar(outlook, tail)
    return solve_by_levels(outlook, Shortfall(check_tail(tail), shortfall[1]), resolution)


def _infinite(reduced: Reduced, value: float, rows: Ints) -> StaticOptimum:
    plan = plan_of(reduced, Choices.of_rule(rows))
    return StaticOptimum(Bounded(value, value, value), plan, reduced.problem.tolerance, True)


def _unknown(reduced: Reduced, advice: str) -> StaticOptimum:
    """Return no value, with a plan that heads for an end."""
    table = reduced.table
    is_special = np.arange(table.n_states) >= reduced.end
    rows = rows_reaching(reduced.graph, is_special, np.ones(table.n_rows, bool))
    plan = plan_of(reduced, Choices.of_rule(rows))
    found = Bounded(math.nan, -math.inf, math.inf)
    return StaticOptimum(found, plan, reduced.problem.tolerance, False, advice)
