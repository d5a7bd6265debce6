"""The finite MDP, its graph structure, and the solutions that solvers return for it."""

from rsmdp.model._mdp import MDP
from rsmdp.model._plans import StaticPolicy, StaticSolution
from rsmdp.model._solutions import (
    AverageSolution,
    DiscountedSolution,
    HorizonSolution,
    TotalSolution,
)
from rsmdp.model._structure import Structure

__all__ = [
    "MDP",
    "AverageSolution",
    "DiscountedSolution",
    "HorizonSolution",
    "StaticPolicy",
    "StaticSolution",
    "Structure",
    "TotalSolution",
]
