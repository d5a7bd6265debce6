"""The discounted reward."""

from rsmdp.solvers.criteria.discounted._solve import Discounted, solve_discounted
from rsmdp.solvers.criteria.discounted._values import (
    Values,
    discounted_equation,
    enclose,
    find_values,
    history_of,
    rate_of,
)
