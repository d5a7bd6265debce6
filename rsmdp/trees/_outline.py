"""The first times of a tree with their risks, node by node, for tables and pictures."""

from itertools import takewhile
from typing import NamedTuple

import numpy as np

from rsmdp._core import Floats
from rsmdp.trees._consistency import Consistency, Violation
from rsmdp.trees._dynamic import Dynamic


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
    stakes = tree._stakes(False)
    rows = []
    for time in range(depth + 1):
        count, noise = len(nested[time]), 1e-14 * stakes[time]
        parents = set(tree._branches(time)[0].tolist()) if time < tree.depth else set()
        first, second = (
            np.where(np.abs(r[time]) <= noise, 0.0, r[time]) for r in (conditional, nested)
        )
        rows.append(
            [
                Row(
                    tree._label(time, k),
                    k not in parents,
                    0.0 - second[k],
                    first[k],
                    second[k],
                    marked.get((time, k)),
                )
                for k in range(count)
            ]
        )
    return rows
