"""The best mean at every limit, on a cost or on the risk."""

from typing import NotRequired, TypedDict

from rsmdp._core import check_count, check_tol, internals
from rsmdp.measures import MeasureLike
from rsmdp.model import ModelLike, table_of
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._families import family_for
from rsmdp.solvers.criteria.constrained._arguments import (
    plain_model,
    read_limited_measure,
    read_resolution,
    whole_return_problem,
)
from rsmdp.solvers.criteria.constrained._curves import corners
from rsmdp.solvers.criteria.constrained._limits import check_cost
from rsmdp.solvers.criteria.constrained._within_costs import OCCUPANCIES
from rsmdp.solvers.criteria.constrained.risk import risk_frontier
from rsmdp.solvers.criteria.static import EXACT_TOL


class FrontierRow(TypedDict):
    """One point of a frontier. ``cost`` is minus the mean, for a model given as costs."""

    on: str
    limit: float
    mean: float
    gap: float | None
    cost: NotRequired[float]


def constrained_frontier(
    model: ModelLike,
    *,
    cost: str | None = None,
    risk: MeasureLike = None,
    discount: float | None = None,
    horizon: int | None = None,
    total: bool = False,
    tol: float = EXACT_TOL,
    max_points: int = 500,
    resolution: int | None = None,
    progress: bool | None = None,
) -> list[FrontierRow]:
    """Return the best mean against a limit, from the least that can be met to one that is slack.

    Each row has the ``"limit"``, the ``"mean"``, what is limited as ``"on"``, and as ``"gap"`` how
    far the truth may lie above. Straight lines between the rows give the mean at any limit, and two
    rows with one limit are a jump. Under the entropic measure the rows are points on a curve.

    Args:
        cost: The name of a further cost.
        risk: Or a measure of the whole return, as in `solve_constrained`.
        tol: The default asks as much of rounded returns as that of `solve_constrained` does.
        max_points: The most corners of one curve. Beyond that the flattest are left out.
        resolution: Round the returns to this many points. By default they are rounded only if they
            are too many. Each row can still be attained then, and ``"gap"`` is None.

    The other arguments are those of `solve_constrained`.

    Returns:
        The rows, in order of the limit. `plots.frontier` draws them.

    Raises:
        ModelError: The model has no such cost, or is timed, has ambiguity or is on a cluster.
        ValueError: Not exactly one of ``cost`` and ``risk`` is given, or the frontier has no end.

    Examples:
        Driving slowly pays 1 and burns 2 units of fuel. Driving fast pays 3 and burns 5.

        >>> import rsmdp
        >>> mdp = rsmdp.MDP.from_outcomes(0, [0, 1], 0, 1, [1, 3], costs={"fuel": [2, 5]})
        >>> rows = rsmdp.constrained_frontier(mdp, cost="fuel")
        >>> [(round(row["limit"], 6), round(row["mean"], 6)) for row in rows]
        [(2.0, 1.0), (5.0, 3.0)]
    """
    if (cost is None) == (risk is None):
        raise ValueError("pass either cost= or risk=, to say what the limit is on")
    mdp = plain_model(model)
    criterion = family_for(discount, horizon, total)
    tol = check_tol(tol)
    max_points = check_count("max_points", max_points, 2)

    gap: float | None
    with Monitor(progress=progress) as monitor:
        if cost is not None:
            limited = check_cost(mdp, cost)
            amounts = internals(mdp).costs[limited]
            occupancy = OCCUPANCIES[criterion.family](mdp, criterion, [amounts])
            tolerance = Tolerance.of(tol, table_of(mdp))
            points, gap = corners(occupancy.pricing, tolerance, max_points)
        else:
            measure = read_limited_measure(risk)
            limited = repr(measure)
            own_tol = None if tol == EXACT_TOL else tol
            problem = whole_return_problem(mdp, criterion, own_tol, monitor)
            points, gap = risk_frontier(problem, measure, read_resolution(resolution), max_points)

    rows = []
    for limit, mean in points.tolist():
        # Adding to 0.0 turns −0.0 into 0.0.
        row = FrontierRow(on=limited, limit=limit + 0.0, mean=mean, gap=gap)
        if mdp.minimize:
            row["cost"] = 0.0 - mean
        rows.append(row)
    return rows
