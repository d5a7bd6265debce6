"""The long-run average criterion."""

from rsmdp.solvers.criteria.average._accuracy import Accuracy, Bound, Gains
from rsmdp.solvers.criteria.average._bias import gain_groups
from rsmdp.solvers.criteria.average._problem import GainProblem
from rsmdp.solvers.criteria.average._routes import gains_by_parts
from rsmdp.solvers.criteria.average._run import one_gain
from rsmdp.solvers.criteria.average._solve import (
    Average,
    average_solution,
    long_run,
    long_run_start,
    solve_average,
)
from rsmdp.solvers.criteria.average._statistics import (
    PolicyStatistics,
    policy_statistics,
    stationary_distribution,
)
