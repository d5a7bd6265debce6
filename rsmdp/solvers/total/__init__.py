"""The total reward until termination."""

from rsmdp.solvers.total._solve import solve_total

__all__ = ["solve_total"]
