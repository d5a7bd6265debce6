"""Nested coherent risk and ambiguity, as a game against nature, without a discount."""

from rsmdp.solvers.criteria.games._choices import Choices, Position, Rules, is_ranked
from rsmdp.solvers.criteria.games._game import Result, game_tol, patient_values, solve_game
