"""Solvers for every criterion, on one Bellman machinery."""

from rsmdp.certificates import verify
from rsmdp.solvers import average, static, total
from rsmdp.solvers._dispatch import evaluate, evaluate_read, expected_costs, solve
from rsmdp.solvers._inspection import action_values, worst_case_model
from rsmdp.solvers.algorithms import check_method
from rsmdp.solvers.criteria import (
    CRITERIA,
    EXACT_TOL,
    MAX_ATOMS,
    MAX_EPISODE_STEPS,
    USUAL_ATOMS,
    AnySolution,
    Constrained,
    Criterion,
    Episodes,
    Option,
    OwnSolution,
    PolicyStatistics,
    all_return_distributions,
    constrained_frontier,
    criterion_for,
    criterion_of,
    expectations,
    follow_mixture,
    measure_of_return,
    policy_statistics,
    solve_average,
    solve_constrained,
    solve_discounted,
    solve_horizon,
    solve_static,
    solve_total,
)
from rsmdp.solvers.operators import aversion_of

__all__ = [
    "PolicyStatistics",
    "action_values",
    "constrained_frontier",
    "evaluate",
    "expected_costs",
    "policy_statistics",
    "solve",
    "solve_average",
    "solve_constrained",
    "solve_discounted",
    "solve_horizon",
    "solve_static",
    "solve_total",
    "verify",
    "worst_case_model",
]
