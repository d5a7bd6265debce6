"""The first times of a tree with their risks, node by node, for tables and pictures."""

from itertools import takewhile
from typing import NamedTuple

import numpy as np

from rsmdp._core import Floats, internals
from rsmdp.trees._consistency import Consistency, Violation
from rsmdp.trees._dynamic import Dynamic

_NOISE = 1e-14  # A risk within this share of the cash at stake is shown as 0.


class Row(NamedTuple):
    """What is shown of one node. ``payoff`` means something only at a leaf."""

    label: str | None
    is_leaf: bool
    payoff: float
    conditional: float
    nested: float
    violation: Violation | None


def outline(
    tree: Dynamic, conditional: list[Floats], nested: list[Floats], report: Consistency, depth: int
) -> list[list[Row]]:
    """Return the nodes of each time up to ``depth``, with rounding noise about 0 removed."""
    shown = takewhile(lambda violation: violation.time <= depth, report.violations)
    marked = {(each.time, each.position): each for each in shown}
    recursion = internals(tree).recursion
    stakes = recursion.stakes(every_branch=False)

    levels = []
    for time in range(depth + 1):
        inner = set(recursion.branches(time).sources.tolist()) if time < tree.depth else set()
        conditional_risks = _without_noise(conditional[time], stakes[time])
        nested_risks = _without_noise(nested[time], stakes[time])
        rows = [
            Row(
                label=recursion.label(time, position),
                is_leaf=position not in inner,
                payoff=0.0 - nested_risks[position],
                conditional=conditional_risks[position],
                nested=nested_risks[position],
                violation=marked.get((time, position)),
            )
            for position in range(len(nested_risks))
        ]
        levels.append(rows)
    return levels


def _without_noise(risks: Floats, stakes: Floats) -> Floats:
    return np.where(np.abs(risks) <= _NOISE * stakes, 0.0, risks)
