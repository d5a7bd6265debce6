"""A maze whose short way passes a guard."""

import numpy as np

from rsmdp import MDP
from rsmdp_envs._base import WITH_IMAGES, CatalogueEnv, Frame, assemble, axes
from rsmdp_envs._grid import grid_image, grid_text
from rsmdp_envs._parameters import check_size, number, whole

# The guard's reward is cut this many deviations from 0. A normal has 6e-7 of its mass beyond.
_REACH = 5
_MOST_SIDE = 2000


class GuardedMaze(CatalogueEnv):
    """Reach a goal by a short way past a guard, or by a long and safe one.

    ## Description
    A corridor runs round a block of wall. The start and the goal are the bottom corners, and the
    guard stands between them. Moves are sure, and walls stop them. The guard costs nothing on
    average, so for the mean the short way is best. It renders as text and as an image.

    The task is that of Greenberg, Chow, Ghavamzadeh and Mannor (NeurIPS 2022), in the grid version
    of Mead, Costen, Lacerda and Hawes (ICML 2025). The layout is ours, and it is a discretisation:
    the guard's normal reward takes ``points`` evenly spaced values, out to five deviations, with
    probabilities in proportion to the density.

    ## Action Space
    0 moves up, 1 right, 2 down and 3 left.

    ## Observation Space
    The cells of the corridor, row by row, labelled ``(row, column)``, with row 0 at the top.

    ## Rewards
    −1 for each move, plus ``goal_reward`` at the goal, plus a draw of the guard's reward for each
    move that ends on the guard.

    ## Starting State
    The bottom left corner.

    ## Episode End
    It terminates at the goal. The time limit is 100 steps.

    ## Arguments
    - ``height``: the number of rows. The safe way takes 2 · (``height`` − 1) steps more.
    - ``width``: the number of columns.
    - ``goal_reward``: the reward for reaching the goal.
    - ``deviation``: the standard deviation of the guard's reward, whose mean is 0.
    - ``points``: the number of values of the guard's reward, at least 11.
    """

    metadata = WITH_IMAGES

    @staticmethod
    def build(
        *,
        height: int = 5,
        width: int = 5,
        goal_reward: float = 10.0,
        deviation: float = 30.0,
        points: int = 31,
    ) -> MDP:
        height = whole("height", height, 3, _MOST_SIDE)
        width = whole("width", width, 3, _MOST_SIDE)
        goal_reward = number("goal_reward", goal_reward)
        deviation = number("deviation", deviation, 0, 1e50)
        # With values more than a deviation apart, the variance would no longer be the normal's.
        points = whole("points", points, 2 * _REACH + 1)
        check_size(2 * (height + width), 4 * points, height=height, width=width, points=points)

        cells = _cells(height, width)
        rows, columns = np.nonzero(cells != "#")
        state_at = np.full(cells.shape, -1)
        state_at[rows, columns] = np.arange(len(rows))
        kind = cells[rows, columns]

        state, way, draw = axes(len(rows), 4, points)
        row = np.clip(rows[state] + np.choose(way, [-1, 0, 1, 0]), 0, height - 1)
        column = np.clip(columns[state] + np.choose(way, [0, 1, 0, -1]), 0, width - 1)
        after = np.where(cells[row, column] == "#", state, state_at[row, column])
        is_guarded = kind[after] == "X"
        arrives = kind[after] == "G"

        offsets = _REACH * (2 * draw - (points - 1))
        density = np.exp(-((offsets / (points - 1)) ** 2) / 2)
        guard_reward = deviation * offsets / (points - 1)
        return assemble(
            after,
            np.where(is_guarded, density / density.sum(), draw == 0),
            np.where(is_guarded, guard_reward, 0) + np.where(arrives, goal_reward, 0) - 1,
            arrives,
            available=kind[state] != "G",
            initial=kind == "S",
            state_labels=list(zip(rows.tolist(), columns.tolist(), strict=True)),
            state_variables=("row", "column"),
            action_labels=("up", "right", "down", "left"),
        )

    def text(self, state: int) -> str:
        return grid_text(*self._picture(state))

    def frame(self, state: int) -> Frame:
        if self.render_mode == "rgb_array":
            return grid_image(*self._picture(state))
        return super().frame(state)

    def _picture(self, state: int) -> tuple[np.ndarray, int]:
        """Return the cells, and the place of a state among them."""
        cells = _cells(int(self.parameters["height"]), int(self.parameters["width"]))
        return cells, int(np.flatnonzero(cells != "#")[state])


def _cells(height: int, width: int) -> np.ndarray:
    cells = np.full((height, width), ".")
    cells[1:-1, 1:-1] = "#"
    cells[-1, 0] = "S"
    cells[-1, width // 2] = "X"
    cells[-1, -1] = "G"
    return cells


vector = GuardedMaze.vector
