"""The arguments that the constrained problems share."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from rsmdp._core import ConvergenceError, Floats, InfeasibleError, ModelError, check_number
from rsmdp._labels import did_you_mean, printable, some
from rsmdp.measures import RiskMeasure, as_measure
from rsmdp.model import MDP, as_model
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria._criterion import Criterion, variant_for
from rsmdp.solvers.criteria.static import StaticProblem, longest_episode


def plain_model(model: Any) -> MDP:
    mdp = as_model(model)
    variant_for("constrained", mdp)
    return mdp


def check_cost(mdp: MDP, name: Any) -> str:
    if name not in mdp._costs:
        known = list(mdp._costs)
        advice = f"it has {some(known)}" if known else "add one with with_costs"
        raise ModelError(f"the model has no cost {name!r}{did_you_mean(name, known)}; {advice}")
    return name


def read_limits(mdp: MDP, limits: Any) -> dict[str, float]:
    """An infinite limit is none."""
    if not isinstance(limits, Mapping | None):
        raise ValueError(
            f"limits must map names of costs to numbers, as in {{'fuel': 3}}, not {limits!r:.60}"
        )
    given = {check_cost(mdp, name): each for name, each in (limits or {}).items()}
    return {
        name: check_number(f"limits[{name!r}]", each)
        for name, each in given.items()
        if not (isinstance(each, Real) and each == math.inf)
    }


def read_risk_limit(given: Any) -> tuple[RiskMeasure, float]:
    if not (isinstance(given, tuple | list) and len(given) == 2):
        raise ValueError(
            f"risk_limit must be (measure, limit), as in ('es:0.1', 20), not {given!r:.60}"
        )
    return as_measure(given[0]), check_number("the limit on risk", given[1])


def whole_return(
    mdp: MDP, criterion: Criterion, tol: float | None, monitor: Monitor
) -> StaticProblem:
    """With neither a horizon nor a discount, the episodes must be of bounded length."""
    if (horizon := criterion.flags.get("horizon")) == 0:
        raise ValueError("horizon is 0, so there is no return to set a limit on")
    discount = criterion.flags.get("discount", 1.0)
    return StaticProblem(
        mdp, horizon or (longest_episode(mdp) if discount == 1 else None), discount, tol, monitor
    )


def infeasible(limits: Mapping[str, float], costs: Floats, is_proven: bool) -> Exception:
    closest = {
        name: max(limit, float(cost))
        for (name, limit), cost in zip(limits.items(), costs, strict=True)
    }
    asked, found = (
        ", ".join(f"{printable(name)} ≤ {each:.9g}" for name, each in both.items())
        for both in (limits, closest)
    )
    if not is_proven:
        return ConvergenceError(
            f"no policy was found with {asked}, nor proven impossible. {found} can be met"
        )
    return InfeasibleError(
        f"no policy has {asked}. The closest that can be met is {found}", closest
    )
