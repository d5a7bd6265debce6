"""Solvers for every criterion, on one Bellman machinery."""

from rsmdp.solvers._discounted import solve_discounted
from rsmdp.solvers._dispatch import solve
from rsmdp.solvers._horizon import solve_horizon
from rsmdp.solvers.average import solve_average

__all__ = ["solve", "solve_average", "solve_discounted", "solve_horizon"]
