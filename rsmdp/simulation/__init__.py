"""The return of a policy: sampled, or as its whole distribution."""

from rsmdp.simulation._distribution import return_distribution
from rsmdp.simulation._simulate import Simulation, simulate
from rsmdp.solutions import ReturnDistribution

__all__ = ["ReturnDistribution", "Simulation", "return_distribution", "simulate"]
