"""A grid with hazards that cost nothing in reward, for safe reinforcement learning."""

import numpy as np

from rsmdp import MDP
from rsmdp_envs._base import WITH_IMAGES, CatalogueEnv, Frame, Variables
from rsmdp_envs._grid import grid_image, grid_text
from rsmdp_envs._parameters import chance, check_size, number, whole


class HazardGrid(CatalogueEnv):
    """Reach a goal quickly, within a limit on the steps that end on a hazard.

    ## Description
    The start and the goal are the bottom corners, and a triangle of hazards rises between them. So
    each row further up crosses two hazards fewer, and takes two steps more. A move slips to either
    side with probability ``slip`` / 2, and walls stop it. It renders as text and as an image.

    ## Action Space
    0 moves up, 1 right, 2 down and 3 left.

    ## Observation Space
    ``row * width + column``, labelled ``(row, column)``, with row 0 at the top.

    ## Rewards
    −1 for each move, plus ``goal_reward`` at the goal. The further cost ``hazard``, also in
    ``info["cost"]``, is 1 for each move that ends on a hazard.

    ## Starting State
    The bottom left corner.

    ## Episode End
    It terminates at the goal. The time limit is 200 steps.

    ## Arguments
    - ``height``: the number of rows.
    - ``width``: the number of columns.
    - ``slip``: the probability of moving at a right angle to the intended way.
    - ``goal_reward``: the reward for reaching the goal.
    """

    metadata = WITH_IMAGES

    @staticmethod
    def build(
        *, height: int = 5, width: int = 7, slip: float = 0.1, goal_reward: float = 20.0
    ) -> MDP:
        height, width = whole("height", height, 2), whole("width", width, 2)
        slip, goal_reward = chance("slip", slip), number("goal_reward", goal_reward)
        check_size(height * width, 12, height=height, width=width)
        cells = _cells(height, width)

        def move(s: Variables, a: Variables, w: Variables) -> tuple[object, ...]:
            way = (a.way + w.turn) % 4
            playing = cells[s.row, s.column] != "G"
            row = np.clip(s.row + playing * np.choose(way, [-1, 0, 1, 0]), 0, height - 1)
            column = np.clip(s.column + playing * np.choose(way, [0, 1, 0, -1]), 0, width - 1)
            arrives = cells[row, column] == "G"
            reward = playing * (goal_reward * arrives - 1)
            costs = {"hazard": cells[row, column] == "H"}
            return {"row": row, "column": column}, reward, arrives, costs

        return MDP.from_dynamics(
            move,
            states={"row": range(height), "column": range(width)},
            actions={"way": range(4)},
            noise={"turn": {0: 1 - slip, -1: slip / 2, 1: slip / 2}},
            initial=(height - 1, 0),
            action_labels=("up", "right", "down", "left"),
        )

    def text(self, state: int) -> str:
        return grid_text(self._picture(), state)

    def frame(self, state: int) -> Frame:
        if self.render_mode == "rgb_array":
            return grid_image(self._picture(), state)
        return super().frame(state)

    def _picture(self) -> np.ndarray:
        return _cells(int(self.parameters["height"]), int(self.parameters["width"]))


def _cells(height: int, width: int) -> np.ndarray:
    row, column = np.indices((height, width), sparse=True)
    cells = np.where(
        (height - 1 - row < np.minimum(column, width - 1 - column)) & (row > 0), "H", "."
    )
    cells[-1, 0], cells[-1, -1] = "S", "G"
    return cells


vector = HazardGrid.vector
