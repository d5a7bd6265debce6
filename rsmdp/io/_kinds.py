"""The permanent names under which files know each type of result, and what makes one valid."""

from typing import Any

import numpy as np

from rsmdp._types import Ints
from rsmdp.model import AverageSolution, DiscountedSolution, HorizonSolution, TotalSolution
from rsmdp.model._plans import StaticPolicy, StaticSolution
from rsmdp.model._solutions import Certificate

SOLUTIONS: dict[str, Any] = {
    "average": AverageSolution,
    "discounted": DiscountedSolution,
    "horizon": HorizonSolution,
    "total": TotalSolution,
    "static": StaticSolution,
}
PARTS: dict[str, Any] = {"certificate": Certificate, "static_policy": StaticPolicy}


def kind_of(value: object) -> str | None:
    """Return the name of a solution's type, or of a part's, or None."""
    return next((name for name, kind in (SOLUTIONS | PARTS).items() if type(value) is kind), None)


def check_indices(indices: Ints, name: str, count: int) -> None:
    if indices.size and not 0 <= indices.min() <= indices.max() < count:
        raise ValueError(f"{name} holds an index outside 0 to {count - 1}")


def check_solution(solution: Any) -> None:
    """Raise `ValueError` unless the fields of a solution fit together."""
    n_states, horizon = len(solution.state_labels), getattr(solution, "horizon", None)
    if isinstance(solution, StaticSolution):
        _check_plan(solution)
    else:
        shape = (n_states,) if horizon is None else (horizon + 1, n_states)
        _check_shapes(solution, shape, "value", "gain", "bias", "lower", "upper")
        _check_shapes(solution, shape if horizon is None else (horizon, n_states), "policy")
        check_indices(solution.policy, "policy", len(solution.action_labels))
    if not np.all(solution.lower <= solution.upper):
        raise ValueError("a lower bound is above its upper bound, or is not a number")
    if not 0 <= getattr(solution, "discount", 1) <= 1:
        raise ValueError(f"the discount is {solution.discount}")
    if hasattr(solution, "history"):
        _check_shapes(solution, (solution.history.size // 2, 2), "history")
    if certificate := getattr(solution, "certificate", None):
        size = n_states + (certificate.lower_potential.size == n_states + 1)
        _check_shapes(certificate, (size,), "lower_potential", "upper_potential")
        _check_shapes(certificate, (2, size), "lower_level", "upper_level")


def _check_plan(solution: StaticSolution) -> None:
    plan, n_states = solution.policy, len(solution.state_labels)
    _check_shapes(plan, (plan.actions.size // n_states, n_states), "actions")
    _check_shapes(plan, (plan.switch_cell.size,), "switch_cell", "switch_level", "switch_action")
    if (plan.horizon, plan.discount) != (solution.horizon, solution.discount):
        raise ValueError("the policy's horizon or discount is not the solution's")
    if plan.horizon != 0 and not (plan.actions.size and (plan.horizon or 1) > 0):
        raise ValueError("the policy covers no step")
    check_indices(plan.switch_cell, "switch_cell", plan.actions.size)
    for name in ("actions", "switch_action"):
        check_indices(getattr(plan, name), name, len(solution.action_labels))
    cell, level = plan.switch_cell, plan.switch_level
    if not ((cell[1:] > cell[:-1]) | ((cell[1:] == cell[:-1]) & (level[1:] >= level[:-1]))).all():
        raise ValueError("the policy's switches are out of order")


def _check_shapes(owner: Any, shape: tuple[int, ...], *names: str) -> None:
    for name in names:
        if hasattr(owner, name) and (found := np.shape(getattr(owner, name))) != shape:
            raise ValueError(f"{name} has the shape {found}; expected {shape}")
