"""Dynamic risk on scenario trees and binomial lattices."""

from rsmdp.trees._consistency import Consistency, Reversal, Violation, Violations
from rsmdp.trees._dynamic import Dynamic, Measures, TreeInternals
from rsmdp.trees._lattice import BinomialLattice
from rsmdp.trees._outline import Row, outline
from rsmdp.trees._pasting import Stability
from rsmdp.trees._recursion import Branches
from rsmdp.trees._tree import ScenarioTree

__all__ = [
    "BinomialLattice",
    "Consistency",
    "Reversal",
    "ScenarioTree",
    "Stability",
    "Violation",
    "Violations",
]
