"""Tabular agents, models estimated from logs, and the exact grading of any agent."""

from rsmdp.learning._distribution import ReturnDistribution, return_distribution
from rsmdp.learning._estimation import EstimatedModel, estimate_model
from rsmdp.learning._grading import Grade, grade
from rsmdp.learning._q_learning import DiscountedQLearning, EntropicQLearning, RelativeQLearning
from rsmdp.learning._simulate import Simulation, simulate
from rsmdp.learning._tabulation import policy_table

__all__ = [
    "DiscountedQLearning",
    "EntropicQLearning",
    "EstimatedModel",
    "Grade",
    "RelativeQLearning",
    "ReturnDistribution",
    "Simulation",
    "estimate_model",
    "grade",
    "policy_table",
    "return_distribution",
    "simulate",
]
