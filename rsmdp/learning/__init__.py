"""Tabular agents, models estimated from logs, and the exact grading of any agent."""

from rsmdp.learning._estimation import EstimatedModel, estimate_model
from rsmdp.learning._grade import Grade
from rsmdp.learning._grader import Grader
from rsmdp.learning._grading import grade, policy_table
from rsmdp.learning._q_learning import DiscountedQLearning, EntropicQLearning, RelativeQLearning
from rsmdp.simulation import Simulation, return_distribution, simulate
from rsmdp.solutions import ReturnDistribution

__all__ = [
    "DiscountedQLearning",
    "EntropicQLearning",
    "EstimatedModel",
    "Grade",
    "Grader",
    "RelativeQLearning",
    "ReturnDistribution",
    "Simulation",
    "estimate_model",
    "grade",
    "policy_table",
    "return_distribution",
    "simulate",
]
