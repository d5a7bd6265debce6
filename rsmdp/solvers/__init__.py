"""Solvers for every criterion, on one Bellman machinery."""

from rsmdp.solvers._horizon import solve_horizon

__all__ = ["solve_horizon"]
