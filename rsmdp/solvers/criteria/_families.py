"""The criterion that a discount, a horizon and ``total`` select."""

from rsmdp._core import check_count, check_discount
from rsmdp.solvers.criteria._criterion import Criterion
from rsmdp.solvers.criteria._horizon import Horizon
from rsmdp.solvers.criteria.average import Average
from rsmdp.solvers.criteria.discounted import Discounted
from rsmdp.solvers.criteria.total import Total

TOTAL_STANDS_ALONE = (
    "total=True is the undiscounted reward until termination, so it cannot be combined with a "
    "discount, a horizon or static=True"
)


def family_for(discount: float | None, horizon: int | None, total: bool) -> Criterion:
    """Check the flags, and return the nested criterion of plain models that they select."""
    if discount is None and horizon is None:
        return Total() if total else Average()
    if total:
        raise ValueError(TOTAL_STANDS_ALONE)
    if horizon is None:
        return Discounted(check_discount(discount, allow_one=False))
    horizon = check_count("horizon", horizon)
    return Horizon(horizon, check_discount(1 if discount is None else discount))
