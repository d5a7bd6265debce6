"""What the solvers return. Solutions are plain data, so they can be stored without a solver."""

from rsmdp.solutions._average import AverageSolution, Certificate, on_demand
from rsmdp.solutions._constrained import ConstrainedSolution
from rsmdp.solutions._distribution import ReturnDistribution
from rsmdp.solutions._distributions import ReturnDistributions
from rsmdp.solutions._internals import Limit, SolutionInternals
from rsmdp.solutions._nested import DiscountedSolution, HorizonSolution, TotalSolution
from rsmdp.solutions._proof import Proof, Witness
from rsmdp.solutions._report import noun_of_rows
from rsmdp.solutions._solution import (
    ALL_POLICIES,
    DETERMINISTIC,
    PROPER_POLICIES,
    THIS_POLICY,
    Solution,
    noun_of,
)
from rsmdp.solutions._static import StaticSolution
from rsmdp.solutions._timed import TimedAverageSolution, TimedDiscountedSolution, TimedTotalSolution

__all__ = [
    "AverageSolution",
    "Certificate",
    "ConstrainedSolution",
    "DiscountedSolution",
    "HorizonSolution",
    "ReturnDistribution",
    "ReturnDistributions",
    "Solution",
    "StaticSolution",
    "TimedAverageSolution",
    "TimedDiscountedSolution",
    "TimedTotalSolution",
    "TotalSolution",
]
