"""The long-run average criterion."""

from rsmdp.solvers.average._solve import solve_average
from rsmdp.solvers.average._statistics import PolicyStatistics, policy_statistics
from rsmdp.solvers.average._verify import verify

__all__ = ["PolicyStatistics", "policy_statistics", "solve_average", "verify"]
