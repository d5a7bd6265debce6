"""Solve over grids of measures and parameters, and find where the optimal policy changes."""

from rsmdp.sweeps._grid import Row
from rsmdp.sweeps._models import as_source
from rsmdp.sweeps._sweep import sweep
from rsmdp.sweeps._switches import PolicySwitch, policy_switches

__all__ = ["PolicySwitch", "policy_switches", "sweep"]
