"""The criteria, and how flags or a solution name one."""

from dataclasses import fields, is_dataclass

from rsmdp.solutions import (
    AverageSolution,
    ConstrainedSolution,
    DiscountedSolution,
    HorizonSolution,
    StaticSolution,
    TotalSolution,
)
from rsmdp.solvers.criteria._criterion import Criterion
from rsmdp.solvers.criteria._families import TOTAL_STANDS_ALONE, family_for
from rsmdp.solvers.criteria._horizon import Horizon
from rsmdp.solvers.criteria.average import Average
from rsmdp.solvers.criteria.constrained import Constrained
from rsmdp.solvers.criteria.discounted import Discounted
from rsmdp.solvers.criteria.static import Static
from rsmdp.solvers.criteria.timed import TimedAverage, TimedDiscounted, TimedTotal
from rsmdp.solvers.criteria.total import Total

#: One for each type of solution, a subclass before its base.
CRITERIA: tuple[type[Criterion], ...] = (
    TimedAverage,
    TimedDiscounted,
    TimedTotal,
    Average,
    Discounted,
    Horizon,
    Total,
    Static,
    Constrained,
)

#: Whatever a solver returns.
AnySolution = (
    AverageSolution
    | DiscountedSolution
    | HorizonSolution
    | TotalSolution
    | StaticSolution
    | ConstrainedSolution
)


def criterion_for(
    discount: float | None = None,
    horizon: int | None = None,
    total: bool = False,
    static: bool = False,
) -> Criterion:
    """Return the criterion that the flags of `solve` select, after checking them."""
    if not static:
        return family_for(discount, horizon, total)
    if total:
        raise ValueError(
            f"{TOTAL_STANDS_ALONE}. static=True alone is the whole return until termination"
        )
    if horizon is None and discount == 1:  # Until termination, as for `solve_static`.
        discount = None
    flags = family_for(discount, horizon, False).flags
    return Static(flags.get("horizon"), flags.get("discount", 1.0))


def criterion_of(solution: object) -> Criterion:
    """Return the criterion under which a solution was found."""
    for kind in CRITERIA:
        if isinstance(solution, kind.solution_type):
            flags = {name: getattr(solution, name) for name in _flag_names(kind)}
            return kind(**flags)
    raise ValueError(f"expected the result of a solver, not {type(solution).__name__}")


def _flag_names(kind: type) -> list[str]:
    """A criterion's flags are its fields, and its solutions have fields of the same names."""
    assert is_dataclass(kind)
    return [field.name for field in fields(kind)]
