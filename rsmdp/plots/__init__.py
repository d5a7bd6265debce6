"""Plots of solutions, sweeps and returns. Each takes ``ax=`` and returns matplotlib axes."""

from rsmdp.plots._curves import frontier, gain
from rsmdp.plots._policy import policy
from rsmdp.plots._quantiles import quantiles
from rsmdp.plots._regret import regret
from rsmdp.plots._returns import returns
from rsmdp.plots._rows import Rows
from rsmdp.plots._solution import convergence, solution
from rsmdp.plots._tree import tree
from rsmdp.plots._values import value

__all__ = [
    "convergence",
    "frontier",
    "gain",
    "policy",
    "quantiles",
    "regret",
    "returns",
    "solution",
    "tree",
    "value",
]
