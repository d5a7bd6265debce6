"""Another public name for a part of `rsmdp.solvers`."""

from rsmdp.certificates import verify
from rsmdp.solvers.criteria import PolicyStatistics, policy_statistics, solve_average

__all__ = ["PolicyStatistics", "policy_statistics", "solve_average", "verify"]
