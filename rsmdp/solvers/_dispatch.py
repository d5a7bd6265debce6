"""Pick the criterion from a few options, as the command line does."""

from typing import Any

from rsmdp.measures import RiskMeasure
from rsmdp.solvers._discounted import solve_discounted
from rsmdp.solvers._horizon import solve_horizon
from rsmdp.solvers.average import solve_average
from rsmdp.solvers.total import solve_total


def solve(
    model: Any,
    measure: RiskMeasure | None = None,
    *,
    discount: float | None = None,
    horizon: int | None = None,
    total: bool = False,
    static: bool = False,
    **options: Any,
) -> Any:
    """Solve under the criterion that the arguments name; with none, the long-run average.

    Args:
        model: An `MDP` or a Gymnasium environment.
        measure: The risk measure. By default, the expectation.
        discount: Alone, this selects `solve_discounted`.
        horizon: Selects `solve_horizon`, with or without a discount.
        total: Selects `solve_total`.
        static: Selects `solve_static`, which needs a horizon or a discount.
        **options: Passed on to the solver.
    """
    given = {"discount": discount, "horizon": horizon}
    options |= {name: value for name, value in given.items() if value is not None}
    limited = discount is not None or horizon is not None
    if total:
        if limited or static:
            raise ValueError(
                "total is the undiscounted reward until termination, so it cannot be combined "
                "with discount, horizon or static"
            )
        return solve_total(model, measure, **options)
    if static:
        if not limited:
            raise ValueError(
                "static measures the whole return, so it needs a horizon or a discount"
            )
        from rsmdp.solvers.static import solve_static

        return solve_static(model, measure, **options)
    if horizon is not None:
        return solve_horizon(model, measure, **options)
    return (solve_discounted if limited else solve_average)(model, measure, **options)
