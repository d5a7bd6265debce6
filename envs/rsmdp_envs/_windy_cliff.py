"""A grid in which the wind blows towards a cliff."""

import numpy as np

from rsmdp import MDP
from rsmdp_envs._base import WITH_IMAGES, CatalogueEnv, Frame, Variables
from rsmdp_envs._grid import grid_image, grid_text
from rsmdp_envs._parameters import chance, check_size, number, whole


class WindyCliff(CatalogueEnv):
    """Walk along a cliff in the wind: the short way is the dangerous one.

    ## Description
    The bottom row holds the start on the left, the goal on the right and the cliff in between.
    After each move the wind pushes the walker down by k cells or more with probability ``wind``
    to the power k, up to ``max_gust`` cells. Walls stop a move. An averse walker keeps further
    from the edge. It renders as text and as ``"rgb_array"``.

    ## Action Space
    0 moves up, 1 right, 2 down and 3 left.

    ## Observation Space
    ``row * width + column``, labelled ``(row, column)``, with row 0 at the top.

    ## Rewards
    Minus ``step_cost`` for each move, plus ``goal_reward`` at the goal, minus ``fall_cost`` for
    a fall.

    ## Starting State
    The bottom left corner.

    ## Episode End
    It terminates at the goal or on a fall. The time limit is 200 steps.

    ## Arguments
    - ``height``: the number of rows.
    - ``width``: the number of columns.
    - ``wind``: the probability of a gust.
    - ``max_gust``: the most cells that a gust pushes.
    - ``step_cost``: the cost of a move.
    - ``goal_reward``: the reward for reaching the goal.
    - ``fall_cost``: the cost of a fall.
    """

    metadata = WITH_IMAGES

    @staticmethod
    def build(
        *,
        height: int = 5,
        width: int = 8,
        wind: float = 0.05,
        max_gust: int = 3,
        step_cost: float = 1.0,
        goal_reward: float = 30.0,
        fall_cost: float = 20.0,
    ) -> MDP:
        height, width = whole("height", height, 2), whole("width", width, 2)
        wind, step_cost = chance("wind", wind), number("step_cost", step_cost)
        goal_reward, fall_cost = number("goal_reward", goal_reward), number("fall_cost", fall_cost)
        max_gust = min(whole("max_gust", max_gust), height - 1)
        sizes = {"height": height, "width": width, "max_gust": max_gust}
        check_size(height * width, 4 * (max_gust + 1), **sizes)

        def move(s: Variables, a: Variables, w: Variables) -> tuple[object, ...]:
            row = np.clip(s.row + (a.to == "down") - (a.to == "up"), 0, height - 1)
            column = np.clip(s.column + (a.to == "right") - (a.to == "left"), 0, width - 1)
            over = (s.row == height - 1) & (s.column > 0)  # On the cliff, or at the goal.
            row = np.where(over, s.row, np.minimum(row + w.gust, height - 1))
            column = np.where(over, s.column, column)
            ends = (row == height - 1) & (column > 0)
            prize = ends * np.where(column == width - 1, goal_reward, -fall_cost)
            return {"row": row, "column": column}, np.where(over, 0, prize - step_cost), ends

        gusts = np.arange(max_gust + 1)
        return MDP.from_dynamics(
            move,
            states={"row": range(height), "column": range(width)},
            actions={"to": ("up", "right", "down", "left")},
            noise={"gust": (gusts, wind**gusts * np.where(gusts < max_gust, 1 - wind, 1))},
            initial=(height - 1, 0),
            merge=False,
            action_labels=("up", "right", "down", "left"),
        )

    def text(self, state: int) -> str:
        return grid_text(self._cells(), state)

    def frame(self, state: int) -> Frame:
        if self.render_mode == "rgb_array":
            return grid_image(self._cells(), state)
        return super().frame(state)

    def _cells(self) -> np.ndarray:
        cells = np.full((int(self.parameters["height"]), int(self.parameters["width"])), ".")
        cells[-1], cells[-1, 0], cells[-1, -1] = "C", "S", "G"
        return cells


vector = WindyCliff.vector
