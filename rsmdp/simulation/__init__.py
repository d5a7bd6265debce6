"""The return of a policy: sampled, or as its whole distribution."""

from rsmdp.simulation._distribution import return_distribution, return_distributions
from rsmdp.simulation._simulate import Simulation, simulate
from rsmdp.solutions import ReturnDistribution, ReturnDistributions

__all__ = [
    "ReturnDistribution",
    "ReturnDistributions",
    "Simulation",
    "return_distribution",
    "return_distributions",
    "simulate",
]
