"""Another public name for a part of `rsmdp.solvers`."""

from rsmdp.solvers._analysis import verify
from rsmdp.solvers.criteria import PolicyStatistics, policy_statistics, solve_average

__all__ = ["PolicyStatistics", "policy_statistics", "solve_average", "verify"]
