"""Any model as a Gymnasium environment, single or vectorised, and what agents see of it."""

from rsmdp.gym._env import Entries, MDPEnv, check_index
from rsmdp.gym._observations import FeatureObservation, ReturnObservation
from rsmdp.gym._sampling import Sampler
from rsmdp.gym._vector import MDPVectorEnv
from rsmdp.gym._view import AgentView, view_of

__all__ = ["FeatureObservation", "MDPEnv", "MDPVectorEnv", "ReturnObservation"]
