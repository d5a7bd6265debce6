"""Checks that the fields of a solution fit together, as they may not in a damaged file."""

import numpy as np

from rsmdp._core import check_indices
from rsmdp._labels import Labels, Names, parts_of
from rsmdp.policies import StaticPolicy

# So many labels are enough to notice damage, and keep the loading of a large solution quick.
_LABELS_CHECKED = 1000


def check_shapes(owner: object, shape: tuple[int, ...], *names: str) -> None:
    """Check that each of the named fields has this shape."""
    for name in names:
        found = np.shape(getattr(owner, name))
        if found != shape:
            raise ValueError(f"{name} has the shape {found}; expected {shape}")


def check_rules(owner: object, name: str, shape: tuple[int, ...], n_actions: int) -> None:
    """Check that a field holds action indices of this shape, or a distribution in place of each."""
    rules = getattr(owner, name)
    if rules.dtype.kind == "f":
        check_shapes(owner, (*shape, n_actions), name)
    else:
        check_shapes(owner, shape, name)
        check_indices(name, rules, n_actions)


def check_variables(labels: Labels, variables: tuple[str, ...] | None) -> None:
    """Check that the labels have one part for each variable, if there are variables."""
    if not variables:
        return
    for label in labels[:_LABELS_CHECKED]:
        if len(parts_of(label)) != len(variables):
            raise ValueError("the labels do not have a part for each variable")


def check_plan(plan: StaticPolicy, names: Names, horizon: int | None, discount: float) -> None:
    """Check that a plan is whole, and fits its solution's labels, horizon and discount."""
    if plan.step is not None and not 0 < plan.step < np.inf:
        raise ValueError(f"the policy's step is {plan.step}")

    n_actions = len(names.actions)
    check_rules(plan, "actions", (len(plan.actions), len(names.states)), n_actions)
    check_shapes(plan, (plan.switch_cell.size,), "switch_cell", "switch_level", "switch_action")

    if (plan.horizon, plan.discount) != (horizon, discount):
        raise ValueError("the policy's horizon or discount is not the solution's")
    is_negative = plan.horizon is not None and plan.horizon < 0
    lacks_rules = plan.horizon != 0 and plan.actions.size == 0
    if is_negative or lacks_rules:
        raise ValueError("the policy covers no step")

    check_indices("switch_cell", plan.switch_cell, plan.actions.size)
    check_indices("switch_action", plan.switch_action, n_actions)
    if not _switches_are_sorted(plan):
        raise ValueError("the policy's switches are out of order")


def _switches_are_sorted(plan: StaticPolicy) -> bool:
    """Whether they are in order of cell, and within a cell in order of level."""
    cell = plan.switch_cell
    level = plan.switch_level
    later_cell = cell[1:] > cell[:-1]
    later_level = (cell[1:] == cell[:-1]) & (level[1:] >= level[:-1])
    return bool((later_cell | later_level).all())
