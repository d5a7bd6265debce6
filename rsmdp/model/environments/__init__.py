"""Read the model of a Gymnasium environment, and check it against what the environment does."""

from rsmdp.model.environments._env_check import checked_start
from rsmdp.model.environments._from_env import split_at_table, toy_text_arguments
