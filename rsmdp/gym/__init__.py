"""Any model as a Gymnasium environment, single or vectorised."""

from rsmdp.gym._env import Entries, MDPEnv, check_index
from rsmdp.gym._sampling import Sampler
from rsmdp.gym._vector import MDPVectorEnv

__all__ = ["MDPEnv", "MDPVectorEnv"]
