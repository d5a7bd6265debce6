"""Any model as a Gymnasium environment, single or vectorised."""

from rsmdp.gym._env import MDPEnv
from rsmdp.gym._vector import MDPVectorEnv

__all__ = ["MDPEnv", "MDPVectorEnv"]
