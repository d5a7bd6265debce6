"""Solvers for every criterion, on one Bellman machinery."""

from rsmdp.solvers._analysis import action_values, worst_case_model
from rsmdp.solvers._discounted import solve_discounted
from rsmdp.solvers._dispatch import solve
from rsmdp.solvers._horizon import solve_horizon
from rsmdp.solvers.average import PolicyStatistics, policy_statistics, solve_average, verify
from rsmdp.solvers.static import solve_static
from rsmdp.solvers.total import solve_total

__all__ = [
    "PolicyStatistics",
    "action_values",
    "policy_statistics",
    "solve",
    "solve_average",
    "solve_discounted",
    "solve_horizon",
    "solve_static",
    "solve_total",
    "verify",
    "worst_case_model",
]
