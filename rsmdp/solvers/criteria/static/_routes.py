"""Send each measure of the whole return to its method."""

from functools import partial

from rsmdp.measures import EVaR, Expectation, RiskMeasure, ValueAtRisk
from rsmdp.solvers.criteria.static._capping import solve_with_capped_penalties
from rsmdp.solvers.criteria.static._entropic import solve_entropic
from rsmdp.solvers.criteria.static._evar import solve_evar
from rsmdp.solvers.criteria.static._far_horizon import solve_with_far_horizon
from rsmdp.solvers.criteria.static._lengths import counting_steps
from rsmdp.solvers.criteria.static._measures import as_shortfall, can_optimise, is_neutral
from rsmdp.solvers.criteria.static._nested import solve_nested
from rsmdp.solvers.criteria.static._problem import StaticOptimum, StaticProblem
from rsmdp.solvers.criteria.static._quantile import solve_quantile
from rsmdp.solvers.criteria.static._shortfall import effective_tail, solve_shortfall
from rsmdp.solvers.criteria.static.termination import solve_until_termination
from rsmdp.solvers.operators import aversion_of


def optimise(
    problem: StaticProblem, measure: RiskMeasure, resolution: int | None, progress: bool | None
) -> StaticOptimum:
    """Enclose the optimum, and find a plan that earns the lower bound."""
    if not can_optimise(measure):
        raise ValueError(
            f"the whole return cannot be optimised for {measure!r}. solve_static takes "
            "Expectation, Entropic, EVaR, ExpectedShortfall, MeanES, ValueAtRisk and WorstCase. "
            "solve_horizon and solve_discounted nest any monotone, cash-additive measure step by "
            "step, and evaluate, or return_distribution, scores a given policy under any measure"
        )
    if problem.is_until_termination:
        return solve_until_termination(problem, measure, resolution)
    if problem.is_certain or is_neutral(measure):
        return solve_nested(problem, Expectation(), progress)
    if isinstance(measure, ValueAtRisk):
        return _best_quantile(problem, measure, resolution)
    if as_shortfall(measure) is not None:
        return _best_shortfall(problem, measure, resolution)

    aversion = aversion_of(measure)
    if isinstance(measure, EVaR):
        solve = partial(solve_evar, tail=measure.tail)
    elif aversion is not None and problem.discount < 1:
        solve = partial(solve_entropic, aversion=aversion)
    else:
        return solve_nested(problem, measure, progress)
    return solve_with_capped_penalties(problem, solve)


def _best_quantile(
    problem: StaticProblem, measure: ValueAtRisk, resolution: int | None
) -> StaticOptimum:
    by_time = partial(solve_quantile, tail=measure.tail, resolution=resolution)
    if resolution is not None:
        return by_time(problem)
    lengths = counting_steps(problem)
    if lengths is not None:
        return lengths.solve_quantile(measure.tail)
    return solve_with_far_horizon(problem, measure, by_time)


def _best_shortfall(
    problem: StaticProblem, measure: RiskMeasure, resolution: int | None
) -> StaticOptimum:
    shortfall = as_shortfall(measure)
    assert shortfall is not None
    tail, weight = shortfall
    on_a_grid = partial(solve_shortfall, tail=tail, weight=weight, resolution=resolution)
    by_time = partial(solve_with_capped_penalties, solve=on_a_grid)
    if resolution is not None:
        return by_time(problem)
    lengths = counting_steps(problem)
    if lengths is not None:
        return lengths.solve_shortfall(effective_tail(problem, tail), weight)
    return solve_with_far_horizon(problem, measure, by_time)
