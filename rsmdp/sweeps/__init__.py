"""Solve over grids of measures and parameters, and find where the optimal policy changes."""

from rsmdp.sweeps._sweep import sweep
from rsmdp.sweeps._switches import PolicySwitch, policy_switches

__all__ = ["PolicySwitch", "policy_switches", "sweep"]
