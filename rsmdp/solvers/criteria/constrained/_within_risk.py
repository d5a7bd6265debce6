"""The best mean within a limit on risk, or at the least risk.

Where returns are rounded, the policy meets a limit that is tighter by the rounding, and the bound
from above comes from one that is looser by as much.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rsmdp._core import EPS, Bounded, ConvergenceError, InfeasibleError, check_count
from rsmdp.measures import RiskMeasure, ValueAtRisk
from rsmdp.policies import Policy
from rsmdp.solvers.criteria.constrained._arguments import infeasible
from rsmdp.solvers.criteria.constrained._columns import ROUNDING_GAP, Column
from rsmdp.solvers.criteria.constrained._occupancy import RowMeans
from rsmdp.solvers.criteria.constrained._risk import RiskProblem
from rsmdp.solvers.criteria.constrained._scoring import expectations
from rsmdp.solvers.criteria.static import (
    EXACT_TOL,
    LEAST_RESOLUTION,
    Static,
    StaticProblem,
    Unrolled,
    tolerance_on,
    unrollings,
)

# The share of tol by which the policy keeps inside a limit.
_MARGIN = 1 / 16


def risk_problems(
    problem: StaticProblem, measure: RiskMeasure, limits: dict[str, float], resolution: Any
) -> Iterator[RiskProblem]:
    """Yield the problem on each of the `unrollings`."""
    paid, bounds = RowMeans(problem.mdp, list(limits)), np.array(list(limits.values()))
    if resolution is not None:
        resolution = check_count("resolution", resolution, LEAST_RESOLUTION)
    for graph in unrollings(problem, resolution):
        yield RiskProblem(graph, paid, measure, bounds, partial(_allowed, graph))


def _allowed(graph: Unrolled, at: float) -> float:
    """Where returns are rounded, most of the gap is left for that."""
    return float(tolerance_on(graph).allowed(at)) * (1 if graph.is_exact else _MARGIN)


def within_risk(
    problem: StaticProblem,
    measure: RiskMeasure,
    limit: float | None,
    mean: float,
    limits: dict[str, float],
    resolution: Any,
) -> tuple[dict[str, Any], str]:
    """Return the fields of the solution, and advice. With no ``limit``, minimise the risk first."""
    if limits and problem.horizon is None:
        raise ValueError("limits on costs go with one on risk only over a horizon")
    fields = None
    for risky in risk_problems(problem, measure, limits, resolution):
        if (fields := _on_graph(risky, limit, mean, limits)) and fields["converged"]:
            break
    advice = (
        f"Returns are rounded to multiples of {risky.graph.step:.2g}. Raise the resolution or tol."
    )
    if fields is None:
        raise ConvergenceError(
            f"no policy was found within the limit, nor proven impossible. {advice}"
        )
    return fields, "Raise tol." if risky.graph.is_exact else advice


def _on_graph(
    risky: RiskProblem, limit: float | None, mean: float, limits: dict[str, float]
) -> dict[str, Any] | None:
    graph, tolerance = risky.graph, tolerance_on(risky.graph)
    error, mdp = 0.0 if graph.is_exact else graph.error, graph.problem.mdp
    unplanned, least = graph.beyond * mdp._table.largest_reward, None
    if limit is None:
        level, most = _safest(risky, mean + unplanned, limits)
        least = Bounded(level, level - error, most + error)
    else:
        level = error - limit
    search, upper = risky.best_mean(level)
    if error:
        upper = risky.best_mean(level - 2 * error).upper
    if search is None:
        if upper > -np.inf or limit is None:
            return None
        closest = error - _safest(risky, -np.inf, limits)[0] + 0.0
        raise InfeasibleError(
            f"no policy has a risk of at most {limit:.9g} under {risky.measure!r}. The closest "
            f"that can be met is {closest:.9g}",
            limits | {"risk": closest},
        )
    mixture, prices = search.settled(_MARGIN * min(tolerance.tol, EXACT_TOL)), search.final_prices()
    policy = risky.policy_of(mixture)
    value, risk, *costs = np.sum([w * column.totals for w, column in mixture], axis=0).tolist()
    excess = (np.array([risk, *costs]) - search.limits).clip(min=0)
    size = _mean_size(risky, mixture)
    rounding = 8 * EPS * len(graph.time_ptr) * (mdp._table.longest_row + 2) * size
    found = Bounded(
        value, value - rounding - unplanned - float(prices @ excess), max(upper, value) + unplanned
    )
    gap, scale = found.upper - found.lower, size + float(prices @ search.scales)
    # At the least risk the best mean can be arbitrarily steep in the limit, so the risk decides.
    is_met = tolerance.is_met(found if least is None else least) or (
        least is None and not error and gap <= ROUNDING_GAP * scale
    )
    attained = dict(zip(limits, costs, strict=True))
    if len(attained) < len(mdp._costs):
        criterion = Static(graph.problem.horizon, graph.problem.discount)
        scored = expectations(mdp, Policy.of_plan(policy), criterion, EXACT_TOL)
        attained = {name: scored[name].value for name in mdp._costs} | attained
    measure = risky.measure
    if isinstance(measure, ValueAtRisk) and excess[0]:  # Rounding must not move it by a whole atom.
        risky = replace(risky, measure=ValueAtRisk(tail=min(risk, 1 - EPS)))
    return {
        "found": found,
        "policy": policy,
        "costs": attained,
        "prices": dict(zip(limits, prices[1:].tolist(), strict=True)),
        "risk_measure": repr(measure),
        "risk_limit": limit,
        "risk": error - risky.value_of(mixture) + 0.0,
        "risk_price": float(prices[0]),
        "least_risk": None if least is None else 0.0 - least.upper,
        "converged": bool(is_met),
    }


def _mean_size(risky: RiskProblem, mixture: list[tuple[float, Column]]) -> float:
    """Return the mixture's mean of the sum of the absolute rewards."""
    graph = risky.graph
    visits = sum(
        weight * graph.follow(graph.best(*column.plan[:2])[0]).visits for weight, column in mixture
    )
    return float(risky.paid.sizes[0] @ visits)


def _safest(risky: RiskProblem, mean: float, limits: dict[str, float]) -> tuple[float, float]:
    """Return `RiskProblem.safest`, or say which of the other limits is to blame."""
    exact = replace(risky, allowed=lambda at: risky.allowed(at) / 4)
    if (found := exact.safest(mean)) is not None:
        return found
    search = risky.search(0 * risky.graph.returns, 1.0)
    if not search.become_feasible(True):
        raise infeasible(limits, search.attained[2:], search.upper == -np.inf)
    best = search.run().value
    raise InfeasibleError(
        f"no policy has a mean of at least {mean:.9g}. The closest that can be met is {best:.9g}",
        limits | {"mean": best},
    )
