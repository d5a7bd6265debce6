"""Policies that are stationary, timed or have memory, and the one reader of a user's policy."""

from rsmdp.policies._agents import ask_agent, is_agent
from rsmdp.policies._asking import Respondent
from rsmdp.policies._functions import ByLabel, arguments_of
from rsmdp.policies._matching import matched_policy
from rsmdp.policies._policy import Policy
from rsmdp.policies._predictors import Agent
from rsmdp.policies._reading import AgentInternals, PolicyLike, read_policy
from rsmdp.policies._rules import available_rows, followed_table, rows_under_rule, table_under_rule
from rsmdp.policies._static import MANY_DECISIONS, MixedPolicy, PolicyRun, StaticPolicy

__all__ = ["ByLabel", "MixedPolicy", "PolicyRun", "StaticPolicy"]
