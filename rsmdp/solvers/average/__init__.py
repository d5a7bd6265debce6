"""The long-run average criterion."""

from rsmdp.solvers.average._solve import solve_average

__all__ = ["solve_average"]
