"""Problems that end, which the total reward and the long run's transient states both pose."""

from rsmdp.solvers.criteria.transient._by_sweeps import Exits, bounds_by_sweeps
from rsmdp.solvers.criteria.transient._ceiling import raise_to_ceiling
from rsmdp.solvers.criteria.transient._cutting import cut_out
from rsmdp.solvers.criteria.transient._quotient import Quotient, collapse
from rsmdp.solvers.criteria.transient._routes import (
    CRITICAL,
    LEAST_TOL,
    RunawayError,
    totals_by_components,
)
from rsmdp.solvers.criteria.transient._strict import solve_transient, strict_solution
from rsmdp.solvers.criteria.transient._witness import endless_losses, losses_under_a_discount
